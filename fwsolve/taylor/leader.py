"""The most exposed line at a given τ, without solving the lines that cannot be it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fwsolve.action.window import window_of
from fwsolve.arrays import Bools, Floats, Ints
from fwsolve.overload.events import AT_LIMIT
from fwsolve.overload.lines import Lines
from fwsolve.overload.rates import solve
from fwsolve.status import SETTLED, Status
from fwsolve.taylor.curves import Model, with_tau

_PILOTS = 2  # likely lines, whose least rate is the cutoff for all others
_TIE = 4  # tolerances within which two rates are equal: the errors of both, twice over
_LEAST_CUTOFF = 1e-9  # for when a pilot overloads without noise


class Leader(NamedTuple):
    row: int
    rate: float  # NaN if the only lines that may overload did not converge
    doubtful: tuple[int, ...]  # lines that did not converge, and may have a lesser rate


@dataclass(frozen=True, eq=False)
class Contest:
    model: Model
    lines: Lines

    @cached_property
    def at_limit(self) -> Bools:
        """The lines that start overloaded, so that every rate is 0 at every τ."""
        lines = self.lines
        heat = lines.flow**2 if lines.theta0 is None else np.minimum(lines.theta0, lines.flow**2)
        return np.sqrt(heat) >= 1 - AT_LIMIT

    @cached_property
    def _rows(self) -> Ints:
        return np.flatnonzero(~self.at_limit | self.at_limit.all())

    @cached_property
    def _likeliest_first(self) -> Ints:
        """By the current rate that a Gaussian flow would have."""
        lines, window = self.lines, window_of(self.model.sde, self.model.horizon)
        deviation = np.sqrt(window.variance_along(lines.sensitivity)) + 1e-300
        loading = np.abs(lines.flow[self._rows])
        room = (1 - loading) / deviation[self._rows]
        return self._rows[np.lexsort([-loading, room])]  # by room, and a tie by loading

    def leader(self, taus: Floats, incumbent: int | None = None) -> Leader:
        """With these τ, one for each line. A tie goes to `incumbent`, or else to the first line."""
        slack = 1 + _TIE * self.model.tolerance
        rows, rate, error, status = self._contenders(taus, slack**2)
        settled = np.isin(status, SETTLED)
        least = rate[settled].min(initial=np.inf)
        with np.errstate(invalid="ignore"):
            cleared = np.where(status == Status.ABOVE, rate, rate - error) >= least
        doubtful = tuple(rows[~settled & ~cleared].tolist())
        if doubtful and np.isinf(least):
            return Leader(doubtful[0], np.nan, doubtful)
        tied = rows[settled & (rate <= least * slack)].tolist()
        if incumbent is not None and incumbent in tied:
            return Leader(incumbent, float(least), doubtful)
        # If no line can overload, the likeliest stands for all.
        return Leader(tied[0] if np.isinf(least) else min(tied), float(least), doubtful)

    def _contenders(self, taus: Floats, margin: float) -> tuple[np.ndarray, ...]:
        """Rows, rates, errors and statuses of all lines. Most are only shown to be dearer."""
        pilots, others = np.split(self._likeliest_first, [_PILOTS])
        first = rate, _, status = self._solve(pilots, taus, None)
        if not len(others):
            return pilots, *first
        cutoff = max(margin * rate[np.isin(status, SETTLED)].min(initial=np.inf), _LEAST_CUTOFF)
        second = self._solve(others, taus, cutoff)
        return tuple(map(np.concatenate, zip((pilots, *first), (others, *second), strict=True)))

    def _solve(
        self, rows: Ints, taus: Floats, cutoff: float | None
    ) -> tuple[Floats, Floats, np.ndarray]:
        sde, horizon, tolerance = self.model
        found = solve(
            "temperature", sde, with_tau(self.lines, rows, taus[rows]), horizon, tolerance, cutoff
        )
        return found.rate, found.error, found.status
