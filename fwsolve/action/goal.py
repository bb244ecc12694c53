"""An event as the adaptive solver sees it, and the paths that pass between solvers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, runtime_checkable

from fwsolve.action.dynamics import Dynamics
from fwsolve.action.mesh import Mesh
from fwsolve.arrays import Floats
from fwsolve.status import Status


class Expansion(NamedTuple):
    """A scalar goal to second order about a path."""

    gradient: Floats  # (N, m)
    bend: Callable[[Floats], Floats]  # the Hessian times a change of path


class Goal(Protocol):
    """A condition on a path (N, m), given as x − x0."""

    @property
    def layer(self) -> float:
        """The width of a boundary layer at the end of the path, or 0 if there is none."""

    def excess(self, mesh: Mesh, path: Floats) -> Floats:
        """(1,), at least 0 once the goal is met; for a fixed end, the miss in each coordinate."""

    def expand(self, mesh: Mesh, path: Floats) -> Expansion | None:
        """None for a fixed end."""


@runtime_checkable
class LevelGoal(Goal, Protocol):
    """A goal that is met by passing a level."""

    def margins(self, mesh: Mesh, paths: Floats) -> Floats:
        """For each of many paths, a number that is at least 0 if it meets the goal."""

    def nearer(self, shortfall: float) -> "Goal":
        """The same goal with its level lowered by `shortfall`, in the units of `excess`."""


class Rounding(NamedTuple):
    """The SDE with its kinks rounded off, on which a path that runs along one is solved."""

    dynamics: Dynamics
    bias: float  # the relative error that this brings to the rate


@dataclass(frozen=True, eq=False)
class Candidate:
    """A path with what is known of it. A start needs only the first two fields."""

    mesh: Mesh
    path: Floats  # (N, m), as x − x0
    rate: float = float("nan")
    error: float = float("inf")
    status: Status = Status.FAILED
    costate: Floats | None = None  # (N, m)
    multiplier: Floats | None = None  # −∂I/∂ excess
    reason: str = ""
    rounding: Rounding | None = None

    def on(self, mesh: Mesh) -> "Candidate":
        """A start on another mesh; on a mesh of another length, stretched to fit."""
        ts = mesh.ts * (self.mesh.horizon / mesh.horizon)
        costate = None if self.costate is None else self.mesh.values_at(self.costate, ts)
        path = self.mesh.path_at(self.path, ts)
        start = replace(self, mesh=mesh, path=path, costate=costate)
        return replace(start, error=float("inf"), status=Status.FAILED, reason="")
