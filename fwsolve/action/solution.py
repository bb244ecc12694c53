"""A path with what is known of it, as it passes between the search and the solvers."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fwsolve.action.chart import Chart
from fwsolve.action.dynamics import Dynamics
from fwsolve.action.mesh import Mesh
from fwsolve.action.window import Window
from fwsolve.arrays import Floats
from fwsolve.status import Route, Status

WITH_PATH = (Status.CONVERGED, Status.INACCURATE, Status.CERTAIN)


class Rounding(NamedTuple):
    """The SDE with its kinks rounded off, on which a path that runs along one is solved."""

    dynamics: Dynamics
    bias: float  # the relative error that this brings to the rate


@dataclass(frozen=True, eq=False)
class Solution:
    """A start needs only the first three fields."""

    mesh: Mesh  # which ends at the time of the event
    path: Floats  # (N, m), as x − x0
    row: int = 0  # of the conditions that it meets
    rate: float = np.nan
    error: float = np.inf
    status: Status = Status.FAILED
    reason: str = ""
    route: Route = Route.REFINING
    iterations: int = 0
    costate: Floats | None = None  # (N, m)
    multiplier: Floats | None = None  # (1,): −∂I/∂ margin. For a fixed end, (m,): ∂I/∂ end.
    noise: Floats | None = None  # (N, k), if the solver has it more accurately than σᵀp
    slope: float = np.nan  # dI/dT, if the solver has it
    rounding: Rounding | None = None
    confirmed: bool = False  # whether every cell was halved to confirm the rate
    chart: Chart | None = None  # if it is in this that the path is a polynomial

    @property
    def time(self) -> float:
        return self.mesh.horizon

    def path_at(self, ts: Floats) -> Floats:
        if self.chart is None:
            return self.mesh.path_at(self.path, ts)
        return self.chart.to_path(self.mesh.path_at(self.chart.to_y(self.path), ts))

    def on(self, mesh: Mesh) -> "Solution":
        """A start on another mesh; on a mesh of another length, stretched to fit."""
        ts = mesh.ts * (self.time / mesh.horizon)
        return replace(
            self,
            mesh=mesh,
            path=self.path_at(ts),
            costate=None if self.costate is None else self.mesh.values_at(self.costate, ts),
            noise=None,
            slope=np.nan,
            error=np.inf,
            status=Status.FAILED,
            reason="",
            confirmed=False,
        )

    def noise_in(self, window: Window) -> Floats:
        """u at the nodes, (N, k)."""
        if self.noise is not None:
            return self.noise
        values = window.dynamics.coefficients(self.mesh.ts, window.x0 + self.path)
        if self.costate is not None:
            return values.noise_for(self.costate)
        needed = self.mesh.slopes(self.path) - values.drift
        if values.noise.ndim == 2:
            return np.divide(needed, values.noise, out=0 * needed, where=values.noise != 0)
        return (np.linalg.pinv(np.nan_to_num(values.noise)) @ needed[..., None])[..., 0]


def without_noise(window: Window, time: float, row: int = 0) -> Solution:
    """The answer when the event needs no noise."""
    mesh = window.mesh.until(time) if time else Mesh(np.zeros(2))
    path = window.reference(mesh.ts)
    return Solution(
        mesh, path, row, 0.0, 0.0, Status.CERTAIN, route=Route.NOISE_FREE, costate=0 * path
    )


def without_path(
    status: Status, rate: float, reason: str = "", route: Route = Route.REFINING
) -> Solution:
    error = 0.0 if status is Status.UNREACHABLE else np.inf
    return Solution(Mesh(np.zeros(2)), np.zeros((0, 0)), 0, rate, error, status, reason, route)
