"""The most likely path to an event, with its rate and how the solve ended."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from fwsolve.action.bounds.walls import noise_walls
from fwsolve.action.solution import Solution
from fwsolve.action.window import Window
from fwsolve.arrays import Floats
from fwsolve.errors import ConvergenceWarning
from fwsolve.sde.equation import SDE
from fwsolve.sde.layout import PyTree
from fwsolve.sde.trace.tracing import concrete
from fwsolve.status import SETTLED, Route, Status
from fwsolve.table import Table, rate_text

if TYPE_CHECKING:
    import pandas

_POINTS = 400


@dataclass(frozen=True, eq=False, repr=False)
class Path:
    """The path x(t) and noise u(t), with x' = b + σu, that least cost the rate I = ½∫|u|² dt.

    Attributes:
        rate: I. Read it with `status`: unless `converged`, it is a lower bound ("above"), the best
            that was found ("inaccurate") or NaN ("failed").
        error: An estimate of |rate − I|.
        status: How the solve ended.
        reason: Why it did not converge; empty if it did.
        sde: The SDE that was given.
        starts: How many starts the search descended from.
        iterations: How many steps they took in all.
    """

    rate: float
    error: float
    status: Status
    reason: str
    sde: SDE
    starts: int = field(default=0, kw_only=True)
    iterations: int = field(default=0, kw_only=True)
    _window: Window = field(kw_only=True)
    _found: Solution = field(kw_only=True)
    _minima: Callable[[], list[Solution]] = field(default=list, kw_only=True)

    @property
    def converged(self) -> bool:
        """Whether `rate` is the rate, within `error`."""
        return self.status in SETTLED

    @property
    def route(self) -> Route:
        """What the rate came from."""
        return self._found.route

    @property
    def local(self) -> bool:
        """Whether this is a bound ("above") that rests on local solves, and not on a proof."""
        return self.status == Status.ABOVE and self.route != Route.BOUND

    @property
    def time(self) -> float:
        """Of the event; NaN if there is no path. For `horizon=inf`, where the path was cut off."""
        return self._found.time if self._found.path.size else np.nan

    @cached_property
    def other_minima(self) -> tuple[Self, ...]:
        """The other local minima of the action up to ten times the rate, cheapest first.

        They are searched for on first use, from the same starts. Mirror images count. One that
        did not converge is there too, with its status.
        """
        return tuple(
            replace(
                self,
                rate=one.rate,
                error=one.error,
                status=one.status,
                reason=one.reason,
                _found=one,
                _minima=list,
            )
            for one in self._minima()
        )

    @cached_property
    def ts(self) -> Floats:
        """Times from 0 to the event, denser where the path is fast. Empty if there is no path."""
        mesh = self._found.mesh
        if not self._found.path.size:
            return np.zeros(0)
        if not mesh.horizon:
            return np.zeros(1)
        each = max(-(-_POINTS // len(mesh.widths)), mesh.degree)
        ts = np.r_[0.0, mesh.times(np.arange(1, each + 1) / each)]
        # Cut the steps that hold more than their share of the action.
        spent = np.diff(ts) * np.nan_to_num(mesh.values_at(self._node_noise, ts[1:]) ** 2).sum(1)
        pieces = 1 + np.floor(_POINTS / 4 * spent / (spent.sum() + 1e-300))
        places = np.r_[0, np.cumsum(np.nan_to_num(pieces, nan=1))]
        return np.interp(np.arange(places[-1] + 1), places, ts)

    @cached_property
    def xs(self) -> PyTree:
        """The states at `ts`: (n, m), or the structure of x0 with a first axis n on each leaf."""
        return self.sde._layout.restored(self._states)

    @cached_property
    def noise(self) -> Floats:
        """u at `ts`, (n, k). Independent noises are in the order of the flattened state."""
        if len(self.ts) < 2:
            return np.zeros((len(self.ts), self._window.structure.noises))
        return self._found.mesh.values_at(self._node_noise, self.ts)

    @cached_property
    def _states(self) -> Floats:
        window = self._window
        moved = np.zeros((len(self.ts), window.size))
        if len(self.ts) > 1:
            moved[1:] = self._found.path_at(self.ts[1:]) * ~window.frozen
        return window.x0 + np.clip(moved, *noise_walls(window))

    @cached_property
    def _node_noise(self) -> Floats:
        return self._found.noise_in(self._window)

    def _columns(self) -> dict[str, Floats]:
        states = dict(zip(self.sde._layout.names, self._states.T, strict=True))
        return {"t": self.ts} | states | {f"u{i + 1}": u for i, u in enumerate(self.noise.T)}

    def to_pandas(self) -> "pandas.DataFrame":
        """The path as a DataFrame, a row for each time."""
        return Table(self._columns()).to_pandas()

    @property
    def _text(self) -> str:
        return rate_text(concrete(self.rate), self.error, self.status, local=self.local)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(rate {self._text}, error {self.error:.1g}, {self.status})"

    def _repr_html_(self) -> str:
        cells = {"rate": self._text, "error": f"{self.error:.1g}", "status": self.status}
        return Table({name: [cell] for name, cell in cells.items()})._repr_html_()


def warn_unconverged(what: str, status: str, reason: str) -> None:
    warnings.warn(f"{what}: {status}; {reason}.", ConvergenceWarning, stacklevel=3)
