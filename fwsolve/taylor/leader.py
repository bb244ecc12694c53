"""The most exposed line at a given τ, without solving the lines that cannot be it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fwsolve.arrays import Bools, Floats, Ints
from fwsolve.overload.lines import Lines
from fwsolve.overload.rates import solve
from fwsolve.overload.solve import AT_LIMIT
from fwsolve.status import SETTLED, Status
from fwsolve.taylor.curves import Model, with_tau

_PILOTS = 2  # likely lines, whose least rate is the cutoff for all others
_NO_SOLVE = 1e-300  # a cutoff that any floor above 0 passes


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
    def _floors(self) -> Floats:
        """Under the temperature rate at any τ: a line that starts cool must overload in current."""
        rate, _, status = self._solve("current", self._rows, self.lines.tau, _NO_SOLVE)
        floors = np.where(np.isin(status, [*SETTLED, Status.ABOVE]), rate, 0)
        if self.lines.theta0 is not None:
            floors[np.sqrt(self.lines.theta0[self._rows]) >= 1 - AT_LIMIT] = 0
        return floors

    def leader(self, taus: Floats, incumbent: int | None = None) -> Leader:
        """With these τ, one for each line. A tie goes to `incumbent`, or else to the first line."""
        slack = 1 + 4 * self.model.tolerance
        rows, rate, error, status = self._contenders(taus, slack**2)
        settled = np.isin(status, SETTLED)
        least = rate[settled].min(initial=np.inf)
        with np.errstate(invalid="ignore"):
            cleared = np.where(status == Status.ABOVE, rate, rate - error) >= least
        doubtful = tuple(rows[~settled & ~cleared].tolist())
        if doubtful and np.isinf(least):
            return Leader(doubtful[0], np.nan, doubtful)
        tied = rows[settled & (rate <= least * slack)].tolist()
        if incumbent in tied:
            return Leader(tied[tied.index(incumbent)], float(least), doubtful)
        # If no line can overload, the likeliest stands for all.
        return Leader(tied[0] if np.isinf(least) else min(tied), float(least), doubtful)

    def _contenders(self, taus: Floats, margin: float) -> tuple[np.ndarray, ...]:
        """Rows, rates, errors and statuses of all lines that a floor does not rule out."""
        order = np.lexsort((-np.abs(self.lines.flow[self._rows]), self._floors))
        pilots, rest = self._rows[order[:_PILOTS]], order[_PILOTS:]
        first = rate, _, status = self._solve("temperature", pilots, taus, None)
        cutoff = max(margin * rate[np.isin(status, SETTLED)].min(initial=np.inf), _NO_SOLVE)
        others = self._rows[rest[self._floors[rest] <= cutoff]]
        second = self._solve("temperature", others, taus, cutoff)
        return tuple(map(np.concatenate, zip((pilots, *first), (others, *second), strict=True)))

    def _solve(
        self, kind: str, rows: Ints, taus: Floats, cutoff: float | None
    ) -> tuple[Floats, Floats, np.ndarray]:
        sde, horizon, tolerance = self.model
        found = solve(kind, sde, with_tau(self.lines, rows, taus[rows]), horizon, tolerance, cutoff)
        return found.rate[: len(rows)], found.error[: len(rows)], found.status[: len(rows)]
