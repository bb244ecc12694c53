"""Keeping a dispatch safe after single outages, by adding the pairs that bind as they appear.

A pair's rate depends on two flows: ν′ after the outage, and ν before it, which sets θ₀ = ν². Along
any one path the heat is convex in both, so the safe (ν, ν′) form a convex set. Each round cuts off
the present dispatch with a line that touches this set, which is Kelley's method (J. SIAM 8, 1960).
So the OPF may also cool a line beforehand, where that is cheaper than relieving it afterwards.
"""

from dataclasses import dataclass, replace

import numpy as np

from fwsolve.arrays import Bools, Floats, Ints
from fwsolve.capacity.dispatch import Dispatch, DispatchFailed, InfeasibleDispatch
from fwsolve.capacity.ends import End, Ends
from fwsolve.capacity.free_lines import FreeLines
from fwsolve.capacity.intervals import find_ends
from fwsolve.capacity.outage_limits import NO_OUTAGE_LIMITS, OutageLimits
from fwsolve.overload.events import SIGNS
from fwsolve.study.limits import free_lines
from fwsolve.study.model.pairs import INTACT, Pairs
from fwsolve.study.study import Study
from fwsolve.table import first_few

_AT_TARGET = 3e-6  # a rate may fall this far short, relatively; verdicts allow 1e-5
_SOLVED_UP_TO = 1.5  # times the target rate: a pair beyond that only needs to be known as safe
_FIRST_OF_A_LINE = 2  # of its pairs
_PAIRS_AT_ONCE = 100  # whose intervals are found in one round
_COOLER = 1e-3  # the relative step in ν for a cut's slope. The cut errs by about its square.
_INSIDE = 1e-7  # of the limit: cuts lie this far inside, so that finitely many are enough
_STALE = 2e-6  # of the limit: a binding cut that leaves this much room came from other noise
_BISECTIONS = 14  # for the warmest start that leaves any flow safe


@dataclass(eq=False)
class Security:
    """The cuts so far that keep every pair's rate of this `kind` at `rate` or above."""

    study: Study
    kind: str
    rate: float
    limits: OutageLimits = NO_OUTAGE_LIMITS

    def accepts(self, dispatch: Dispatch) -> bool:
        """Whether `dispatch`, made under `limits`, is final. If not, `limits` are renewed."""
        if not len(self.study.outages):
            return True
        study = self.study.at(dispatch.grid)
        is_current = not self.study.noise_depends_on_dispatch or self._keep_binding(study, dispatch)
        return self._cut_off_unsafe(study) and is_current

    def _cut_off_unsafe(self, study: Study) -> bool:
        # The screen for current also holds for the lower bound, which is never less.
        pairs = study.pairs(
            self.rate, kind="temperature" if self.kind == "temperature" else "current"
        )
        # One cut often settles a line, so its other pairs wait until the likeliest pass.
        ranks = pairs.ranks()
        likeliest = (ranks > 0) & (ranks <= _FIRST_OF_A_LINE)
        groups = np.flatnonzero(likeliest), np.flatnonzero(ranks > _FIRST_OF_A_LINE)
        return all(self._pass_or_cut(study, pairs, rows) for rows in groups if len(rows))

    def _pass_or_cut(self, study: Study, pairs: Pairs, rows: Ints) -> bool:
        flows = pairs.lines.flow[rows]
        lines = free_lines(study, pairs).select(rows)
        found = lines.rates(self.kind, flows, _SOLVED_UP_TO * self.rate)
        worst_first = np.lexsort((-np.abs(flows), np.nan_to_num(found.rate)))
        is_short = ~found.at_least(self.rate * (1 - _AT_TARGET))
        short = rows[worst_first][is_short[worst_first]]
        for first in range(0, len(short), _PAIRS_AT_ONCE):
            cuts, room = self._cuts(study, pairs, short[first : first + _PAIRS_AT_ONCE])
            if (room < 0).any():
                self.limits = self.limits.joined(cuts.where(room < 0))
                return False
        return True

    def _keep_binding(self, study: Study, dispatch: Dispatch) -> bool:
        """Whether the cuts that bind still hold under this dispatch's noise. Replace any other."""
        old = dispatch.binding_after_outage
        if not len(old.lines):
            return True
        pairs = study._pair_builder().chosen(old.lines, old.outages)
        cuts, room = self._cuts(study, pairs, np.flatnonzero(pairs.outages != INTACT))
        count = len(study.grid.flows)
        codes = cuts.lines * count + cuts.outages
        stale = np.setdiff1d(codes, codes[room <= _STALE])
        is_kept = ~np.isin(self.limits.lines * count + self.limits.outages, stale)
        self.limits = self.limits.where(is_kept).joined(cuts.where(np.isin(codes, stale)))
        return not len(stale)

    def _cuts(self, study: Study, pairs: Pairs, rows: Ints) -> tuple[OutageLimits, Floats]:
        """Cuts for these pairs, and the room that each leaves now, in units of the limit."""
        lines = free_lines(study, pairs).select(rows)
        before = study.lines.flow[np.searchsorted(study.branches, pairs.branches[rows])]
        follows = np.isnan(study._all_branches.theta0[pairs.branches[rows]]) & (lines.tau > 0)
        follows &= (self.kind != "current") & (before != 0)
        ends = self._ends(lines, pairs, rows)
        is_empty = (ends.status == End.EMPTY).any(axis=1)

        # Outwards, each end is a concave function of ν. A chord of it lies above it elsewhere.
        slope = np.zeros((len(rows), 2))
        if len(moving := np.flatnonzero(follows & ~is_empty)):
            cooler = _started_at(lines.select(moving), (1 - _COOLER) * before[moving])
            change = ends.flow[moving] - self._ends(cooler, pairs, rows[moving]).flow
            slope[moving] = SIGNS * change / (_COOLER * before[moving, None])
        own, lost = SIGNS - slope, SIGNS * pairs.factors[rows, None]
        room = SIGNS * (ends.flow - pairs.lines.flow[rows, None])

        if len(empty := np.flatnonzero(is_empty)):  # then only a cooler start can help
            warmest = self._warmest_start(lines.select(empty), before[empty], follows[empty])
            self._require_some_flow(pairs, rows[empty[np.isnan(warmest)]])
            own[empty], lost[empty] = SIGNS, 0
            room[empty] = warmest[:, None] - SIGNS * before[empty, None]

        both = np.repeat(rows, 2)
        cuts = OutageLimits(
            pairs.branches[both],
            pairs.outages[both],
            own.ravel(),
            lost.ravel(),
            np.zeros(len(both)),
        )
        most = cuts.values(study.grid.flows) + (room.ravel() - _INSIDE) * pairs.limits[both]
        return cuts._replace(most=most), room.ravel()

    def _ends(self, lines: FreeLines, pairs: Pairs, rows: Ints) -> Ends:
        ends = find_ends(lines, self.kind, self.rate)
        if len(unsettled := rows[ends.having(End.FAILED, End.INACCURATE)]):
            names = first_few([pairs.describe(row) for row in unsettled])
            raise DispatchFailed(f"The {self.kind} interval of {names} did not converge.")
        return ends

    def _warmest_start(self, lines: FreeLines, before: Floats, follows: Bools) -> Floats:
        """The largest |ν| that leaves some flow after the outage safe, or NaN if none does."""

        def leaves_room(flow: Floats) -> Bools:
            ends = find_ends(_started_at(lines, flow), self.kind, self.rate)
            return np.isfinite(ends.flow.sum(axis=1))

        low, high = np.zeros(len(lines)), np.abs(before)
        if not (possible := follows & leaves_room(low)).all():
            return np.where(possible, low, np.nan)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_cool = leaves_room(middle)
            low, high = np.where(is_cool, middle, low), np.where(is_cool, high, middle)
        return low

    def _require_some_flow(self, pairs: Pairs, hopeless: Ints) -> None:
        if len(hopeless):
            names = first_few([pairs.describe(row) for row in hopeless])
            raise InfeasibleDispatch(
                f"No flow is safe on {names} under the {self.kind} rate.",
                pairs.branches[hopeless].tolist(),
                pairs.outages[hopeless].tolist(),
            )


def _started_at(lines: FreeLines, flow: Floats) -> FreeLines:
    return replace(lines, measured=flow**2)
