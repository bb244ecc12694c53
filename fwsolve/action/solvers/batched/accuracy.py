"""From a rough minimum to a rate with an error: double the cells until it stops changing."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fwsolve.action.events.conditions import Conditions
from fwsolve.action.solution import Solution
from fwsolve.action.solvers.batched import basis
from fwsolve.action.solvers.batched.descent import OF_ACCURACY, Effort
from fwsolve.action.solvers.batched.runs import Ends, run
from fwsolve.action.solvers.batched.shots import could_meet_a_wall, crowded
from fwsolve.action.window import Window
from fwsolve.arrays import Bools, Floats
from fwsolve.status import Status

_MOST_STEPS = 25  # on each finer mesh
_FEWEST_TO_WIDEN = 4  # paths. For fewer, the refining solver is quicker than compiling again.
_FEWEST_BY_TIME = 48  # the same for kinks in time alone, on which that solver has cells end
_GRADIENT_SHARE = 0.02  # of the tolerance, that the gradient's square may be
_HOPELESS = 10  # times the tolerance: a gain that a descent has failed to collect
_CROSSING = 0.02  # the most of such a gain that crossing a kink explains, on one cell
_SOFTEST_BY_KINK = 10.0  # curvatures that are measured across a kink are mostly noise
_FINAL = 1e-7  # the tolerance, at most, of a path that users will see
_AT_EDGE = 1e-9  # of a cell
_ROUNDING = 1e-11


class Confirmed(NamedTuple):
    """Arrays are (n,)."""

    ends: Ends
    rate: Floats
    error: Floats
    good: Bools  # whether it converged; the others are starts for the refining solver
    steps: Floats

    def solution(self, index: int) -> Solution:
        return replace(
            self.ends.solution(index),
            rate=float(self.rate[index]),
            error=float(self.error[index]),
            status=Status.CONVERGED if self.good[index] else Status.INACCURATE,
            iterations=0,
        )


def confirmed(
    window: Window, conditions: Conditions, rough: Ends, tolerance: float, accuracy: float = np.inf
) -> Confirmed:
    """Solve each rough end again on finer meshes.

    The error adds the change from the last mesh, what a further descent could gain, and what a
    larger basis could. On a smooth path the change far exceeds the error that is left. Across a
    kink the error falls erratically, as the square of the cells' width, so two changes are used.
    `accuracy` bounds the gradient more tightly, for those who need the path as well as the rate.
    """
    accuracy = min(accuracy, np.sqrt(_GRADIENT_SHARE * tolerance))
    effort = Effort(_MOST_STEPS, accuracy, tolerance=min(OF_ACCURACY * accuracy, _FINAL))
    largest = basis.wide(window.size)
    count, parts, order = len(rough), [], []
    result = Confirmed(
        rough, _rates(rough), np.full(count, np.inf), np.zeros(count, bool), np.zeros(count)
    )
    members, shots, rate = np.arange(count), rough.shots, _rates(rough)
    earlier, softness = np.full(count, np.inf), rough.end.softness
    while len(members):
        wide = shots.wide | (shots.cells == basis.NARROW.most_cells)
        cells = np.maximum(2 * shots.cells, wide * largest.fewest_cells)
        cells = np.minimum(cells, largest.most_cells)
        ends = run(window, conditions, replace(shots, cells=cells, wide=wide), effort)
        end, finer = ends.end, _rates(ends)
        change = np.where(cells > shots.cells, np.abs(finer / rate - 1), np.inf)
        softness = np.fmax(softness, end.softness)
        result.steps[members] += end.steps
        in_state = end.kinked > 0
        kinked = in_state | _straddles_a_kink(conditions, ends)
        softness = np.where(in_state, np.minimum(softness, _SOFTEST_BY_KINK), softness)
        gain = 2 * softness * end.steepness + 4 * end.shortfall**2
        error = np.where(kinked, np.maximum(2 * change, earlier / 2), change)
        error += gain + end.unresolved + _ROUNDING
        good = (error <= tolerance) & (end.slope > 0)
        # More cells do not help a noise that the basis cannot hold, nor a descent that stalls.
        cramped = end.unresolved > tolerance / 2
        # Across a kink the gradient falls with the cells' width. Along one it does not.
        stuck = ~(gain < _HOPELESS * tolerance + kinked * _CROSSING / cells**2) | (
            cramped & wide & (change < end.unresolved)
        )
        finest, going_on = cells == basis.NARROW.most_cells, ~good & ~wide
        walled = could_meet_a_wall(window, ends.shots) & ~kinked & ~finest
        crowd = going_on & walled & (cramped | stuck)
        stuck &= ~(crowd & np.isfinite(finer))
        outgrown = going_on & ~stuck & ~crowd & (cramped | kinked | finest)
        widen = _worth_widening(window, outgrown, kinked, in_state, compiled=bool(wide.any()))
        stuck |= outgrown & ~widen
        last = good | stuck | (cells == largest.most_cells)
        found, lost = last & np.isfinite(finer), last & ~np.isfinite(finer)
        rows = members[found]
        result.rate[rows], result.good[rows] = finer[found], good[found]
        result.error[rows] = (finer * np.fmin(error, 1))[found]
        parts += [ends[found], rough[members[lost]]] if lost.any() else [ends[found]]
        order += [rows, members[lost]]
        if last.all():
            break
        shots = crowded(replace(ends.shots, wide=wide | widen), crowd)[~last]
        members, rate, earlier, softness = (a[~last] for a in (members, finer, change, softness))
    if not count:
        return result
    return result._replace(ends=Ends.joined(parts)[np.argsort(np.concatenate(order))])


def _worth_widening(
    window: Window, outgrown: Bools, kinked: Bools, in_state: Bools, *, compiled: bool
) -> Bools:
    """Which of those that need the wide basis get it. The others go to the refining solver."""
    structure, degenerate = window.structure, window.unforced.any()
    if structure.time_free and not (structure.additive or degenerate):
        outgrown = outgrown & kinked  # beside a wall that solver is as quick, and more accurate
    if compiled or (in_state.any() and degenerate):
        return outgrown
    by_time = kinked.any() and not (outgrown & in_state).any()
    return outgrown & (outgrown.sum() >= (_FEWEST_BY_TIME if by_time else _FEWEST_TO_WIDEN))


def _straddles_a_kink(conditions: Conditions, ends: Ends) -> Bools:
    """Whether the coefficients have a kink in time that is not at the edge of a cell."""
    shots, shares = ends.shots, conditions.timing.kinks / ends.shots.time[:, None]
    places = shares * shots.cells[:, None]
    off_edge = (np.abs(places - np.rint(places)) > _AT_EDGE) | (shots.warp[:, None] > 0)
    return np.asarray((off_edge & (shares < 1 - _AT_EDGE)).any(1))


def _rates(ends: Ends) -> Floats:
    """A noise that also had the part outside the basis would cost less by that part's share."""
    return ends.rate / (1 + ends.end.unresolved)
