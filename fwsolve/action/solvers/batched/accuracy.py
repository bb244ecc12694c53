"""From a rough minimum to a rate with an error: double the cells until it stops changing."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fwsolve.action.events.conditions import Conditions
from fwsolve.action.solution import Solution
from fwsolve.action.solvers.batched import basis, runs
from fwsolve.action.solvers.batched.landing import Landing
from fwsolve.action.solvers.batched.loop.descent import OF_ACCURACY
from fwsolve.action.solvers.batched.loop.states import Effort
from fwsolve.action.solvers.batched.shots import (
    Resolution,
    Shot,
    could_meet_a_wall,
    crowded,
    noise_may_fade,
)
from fwsolve.action.window import Window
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


class Minimum:
    """One that has not `converged` is a start for the refining solver."""

    def __init__(self, rough: Landing) -> None:
        self.rough = self.landing = rough
        self.rate, self.error, self.converged = _rate(rough), math.inf, False
        self.steps = 0
        self.next: Shot | None = rough.shot  # to go on from, while finer meshes may help
        self.outgrown = False  # whether that needs the wide basis
        self.kinked = False
        self._change, self._softness = math.inf, rough.end.softness

    def solution(self) -> Solution:
        status = Status.CONVERGED if self.converged else Status.INACCURATE
        return replace(self.landing.solution(), rate=self.rate, error=self.error, status=status)

    def take_in(
        self, window: Window, conditions: Conditions, finer: Landing, tolerance: float
    ) -> None:
        """The error adds the change from the last mesh, and what more steps or modes could gain.

        On a smooth path the change far exceeds the error that is left. Across a kink the error
        falls erratically, as the square of the cells' width, so two changes are used.
        """
        end, resolution, rate = finer.end, finer.shot.resolution, _rate(finer)
        self.steps += int(end.steps)
        self.next, self.outgrown = None, False
        if not 0 < rate < math.inf:
            self.landing, self.rate, self.error = self.rough, _rate(self.rough), math.inf
            return
        doubled = resolution.cells > self.landing.shot.resolution.cells
        change = abs(rate - self.rate) / rate if doubled else math.inf
        self.kinked = end.kinked > 0 or _straddles_a_kink(conditions, finer.shot)
        self._softness = max(self._softness, end.softness)
        if end.kinked:
            self._softness = min(self._softness, _SOFTEST_BY_KINK)
        gain = 2 * self._softness * end.steepness + 4 * end.shortfall * end.shortfall
        error = max(2 * change, self._change / 2) if self.kinked else change
        error += gain + end.unresolved + _ROUNDING
        self.landing, self.rate, self._change = finer, rate, change
        self.error, self.converged = rate * min(1, error), error <= tolerance and end.slope > 0
        finest = resolution.cells == resolution.size(window.size).most_cells
        if self.converged or (finest and resolution.wide):
            return
        # More cells do not help a noise that the basis cannot hold, nor a descent that stalls.
        cramped = end.unresolved > tolerance / 2
        # Across a kink the gradient falls with the cells' width. Along one it does not.
        stalled = not gain < _HOPELESS * tolerance + self.kinked * _CROSSING / resolution.cells**2
        walled = could_meet_a_wall(window, resolution) and not (self.kinked or finest)
        if walled and (cramped or stalled):
            self.next = crowded(finer.shot)
        elif not (stalled or (cramped and resolution.wide and change < end.unresolved)):
            self.next = finer.shot
            self.outgrown = not resolution.wide and (cramped or self.kinked or finest)


def confirmed(
    window: Window,
    conditions: Conditions,
    rough: Sequence[Landing],
    tolerance: float,
    accuracy: float = math.inf,
) -> list[Minimum]:
    """Solve each rough minimum again on finer meshes.

    `accuracy` bounds the gradient more tightly, for those who need the path as well as the rate.
    """
    accuracy = min(accuracy, math.sqrt(_GRADIENT_SHARE * tolerance))
    effort = Effort(_MOST_STEPS, accuracy, tolerance=min(OF_ACCURACY * accuracy, _FINAL))
    minima = going_on = [Minimum(landing) for landing in rough]
    while going_on:
        shots = [_doubled(window, one.next, one.outgrown) for one in going_on if one.next]
        landings = runs.descend(window, conditions, shots, effort)
        for one, landing in zip(going_on, landings, strict=True):
            one.take_in(window, conditions, landing, tolerance)
        compiled = any(shot.resolution.wide for shot in shots)
        widened = _worth_widening(window, going_on, compiled=compiled)
        going_on = [one for one in going_on if one.next and not one.outgrown] + widened
    return minima


def _doubled(window: Window, shot: Shot, widen: bool) -> Shot:
    warp, cells, wide = shot.resolution
    if not (wide or widen or cells == basis.NARROW.most_cells):
        return shot.on_cells(2 * cells)
    size = basis.wide(window.size)
    cells = min(max(2 * cells, size.fewest_cells), size.most_cells)
    return shot._replace(resolution=Resolution(warp, cells, True))


def _worth_widening(window: Window, minima: list[Minimum], *, compiled: bool) -> list[Minimum]:
    """Which of those that need the wide basis get it. The others go to the refining solver."""
    outgrown = [one for one in minima if one.outgrown]
    if not outgrown:
        return []
    degenerate = window.unforced.any()
    if noise_may_fade(window) and not degenerate:
        # Beside a wall that solver is as quick, and more accurate.
        outgrown = [one for one in outgrown if one.kinked]
    if compiled or (degenerate and any(one.landing.end.kinked for one in minima)):
        return outgrown
    in_state = any(one.landing.end.kinked for one in outgrown)
    by_time = any(one.kinked for one in minima) and not in_state
    return outgrown if len(outgrown) >= (_FEWEST_BY_TIME if by_time else _FEWEST_TO_WIDEN) else []


def _straddles_a_kink(conditions: Conditions, shot: Shot) -> bool:
    """Whether the coefficients have a kink in time that is not at the edge of a cell."""
    kinks, (warp, cells, _) = conditions.timing.kinks, shot.resolution
    if not len(kinks):
        return False
    places = kinks[kinks < shot.time * (1 - _AT_EDGE)] * (cells / shot.time)
    return bool(((np.abs(places - np.rint(places)) > _AT_EDGE) | (warp > 0)).any())


def _rate(landing: Landing) -> float:
    """A noise that also had the part outside the basis would cost less by that part's share."""
    return landing.rate / (1 + landing.end.unresolved)
