"""What the batched solver has found for one problem: an answer, or starts for the other solvers."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from fwsolve.action.search.outcomes import Request
from fwsolve.action.solution import Solution
from fwsolve.action.solvers.batched import basis
from fwsolve.action.solvers.batched.accuracy import Minimum
from fwsolve.action.solvers.batched.landing import Landing

FAR = 0.25  # a shortfall at the cap, from which a start that stalled is given up
ALONG_A_KINK = "the path runs along a kink"
_BELOW_CAP = 0.2  # in log(radius): so near its cap, a start shows what would happen there
_NEAR_MISS = 0.1  # a shortfall that, in a narrow valley, calls for the refining solver
_COARSE = 1.02  # the factor by which a cost on a coarse mesh may be off
_SLIDING = 1e-3  # a gradient's square on one cell, that merely crossing a kink does not explain
_SAME = 0.05  # the relative distance between two noises that are one minimum
_MIRRORED = 1e-8  # two minima whose rates are this close are taken as mirror images


class Pending(NamedTuple):
    """A start for the refining solver."""

    floor: float  # roughly the least that it could lead to
    start: Solution


@dataclass(eq=False, slots=True)
class Findings:
    request: Request
    landings: list[Landing] = field(default_factory=list)
    minima: list[Minimum] = field(default_factory=list)
    asked: list[int] = field(default_factory=list)  # rows, each of which must end with evidence
    excluded: float = math.inf  # a budget that its other rows are proved to pass
    best: float = math.inf  # the least rate on a coarse mesh
    witness: float = math.inf  # the cost of the cheapest driven path that met the event
    starts: int = 0
    steps: int = 0

    @property
    def ceiling(self) -> float:
        return self.request.ceiling(min(self.best, self.witness))

    def note(self, landing: Landing) -> None:
        self.steps += int(landing.end.steps)
        if not landing.shot.relaxed:
            if landing.near:
                self.best = min(self.best, landing.rate)
            if landing.end.margin >= 0:
                self.witness = min(self.witness, landing.cost)

    def falls_short(self, landing: Landing) -> bool:
        """Whether it was beaten, or has stalled near its cap and well short of the event."""
        end = landing.end
        if landing.beaten or not (end.margin < 0 and end.slope != 0 and end.shortfall > FAR):
            return landing.beaten
        room = max(np.log(2 * self.ceiling) / 2 - end.log_radius, 0)
        return bool(room < _BELOW_CAP and end.shortfall > FAR + 2 * room)

    def contenders(self) -> list[Landing]:
        """The distinct rough minima that are within the ceiling, cheapest first."""
        kept: list[Landing] = []
        for landing in sorted(filter(self._contends, self.landings), key=lambda one: one.rate):
            if not (landing.merged or any(self._repeats(landing, other) for other in kept)):
                kept.append(landing)
        return kept

    def answer(self) -> list[Minimum] | None:
        """The converged minima, cheapest first; [] if they are above the cutoff; None in doubt."""
        request = self.request
        good = sorted((one for one in self.minima if one.converged), key=lambda one: one.rate)
        shown = {landing.shot.row for landing in self.landings if landing.end.slope != 0}
        if not (good and shown.issuperset(self.asked)) or request.guess is not None:
            return None
        least = good[0].rate
        wanted = request.ceiling(least) / Request.factor if request.keeps_rivals else least
        floors = [self.excluded, *map(self._floor, self.landings)]
        floors += [one.rate - 3 * one.error for one in self.minima if not one.converged]
        floors.append(_COARSE * self.witness + request.slack + (wanted - least))
        if not all(floor >= min(wanted, request.cutoff) for floor in floors):
            return None
        return good if least < request.cutoff else []

    def leftovers(self, *, final: bool) -> tuple[list[Solution], list[Pending]]:
        """The converged minima, and the starts that may still matter.

        Unless the batched solver is `final`, its minima too are only starts.
        """
        known, pending = [], []
        for minimum in self.minima:
            one = minimum.solution()
            if not final:
                pending.append(Pending(0.0, one))
            elif minimum.converged:
                known.append(one)
            else:
                floor = max(0.0, one.rate - 3 * one.error)
                pending.append(Pending(floor, _marked(one, minimum.landing)))
        return known, [*pending, *self._unfinished()]

    def answered_rows(self) -> set[int]:
        """Those from which a descent came to rest, or joined another."""
        return {one.shot.row for one in self.landings if one.merged or self._contends(one)}

    def _unfinished(self) -> Iterator[Pending]:
        for landing in self.landings:
            floor = self._floor(landing)
            if floor < math.inf and math.isfinite(landing.end.margin) and landing.end.slope != 0:
                start = _marked(landing.solution(), landing)
                if np.isfinite(start.path).all():
                    yield Pending(0.0 if self.request.forever else floor, start)

    def _contends(self, landing: Landing) -> bool:
        if landing.shot.relaxed or not landing.at_rest:
            return False
        return landing.rate <= self.request.ceiling(self.best)

    def _floor(self, landing: Landing) -> float:
        """Roughly the least that it could still lead to; ∞ if it has been dealt with."""
        end = landing.end
        if landing.merged or self._contends(landing):
            return math.inf
        if landing.at_rest and not landing.shot.relaxed:
            return landing.rate / _COARSE
        if self.falls_short(landing):
            # Past a barrier a descent follows a narrow valley, and may stop well short of its end.
            if landing.narrow and end.shortfall < _NEAR_MISS:
                return 0.0
            return landing.cost * math.exp(min(max(end.shortfall, 0), 1))
        promising = end.margin >= 0 or end.shortfall < FAR
        return math.inf if landing.shot.optional and not promising else 0.0

    def _repeats(self, landing: Landing, other: Landing) -> bool:
        if not self.request.keeps_rivals and landing.rate <= other.rate * (1 + _MIRRORED):
            return True
        ours, theirs, noise = landing.shot.resolution, other.shot.resolution, landing.shot.noise
        if ours.warp != theirs.warp:
            if ours.wide or theirs.wide:
                return False
            noise = basis.change_of_warp(ours.warp, theirs.warp) @ noise
        shared = min(len(noise), len(other.shot.noise))
        overlap = np.vdot(noise[:shared], other.shot.noise[:shared])
        close = np.vdot(noise, noise) / 2 + other.cost - overlap < _SAME**2 * other.rate
        return bool(close and abs(landing.shot.time / other.shot.time - 1) < _SAME)


def _marked(start: Solution, landing: Landing) -> Solution:
    """A descent that stalls on the event, with a kink on its path, most likely runs along that."""
    stalled = landing.end.steepness * landing.shot.resolution.cells**2 > _SLIDING
    sliding = landing.end.kinked and landing.near and stalled
    return replace(start, reason=ALONG_A_KINK) if sliding else start
