"""The refining and geometric solvers' part of a search, one problem at a time."""

from dataclasses import replace

import numpy as np

from fwsolve.action.events.constraint import Constraint
from fwsolve.action.mesh import Mesh
from fwsolve.action.search import screening, starts, times
from fwsolve.action.search.findings import ALONG_A_KINK, Pending
from fwsolve.action.search.outcomes import Outcomes
from fwsolve.action.solution import WITH_PATH, Solution, without_path
from fwsolve.action.solvers import geometric
from fwsolve.action.solvers.refining import adaptive, sliding
from fwsolve.action.solvers.refining.newton import NO_PATH
from fwsolve.action.solvers.refining.sensitivity import with_slope
from fwsolve.action.window import Window
from fwsolve.arrays import Floats
from fwsolve.progress import Progress, out_of_time
from fwsolve.sde.trace.corners import corners
from fwsolve.status import Route, Status

LONG = 8.0  # relaxation times, within which a path can climb one barrier at little extra cost
_VERY_LONG = 3 * LONG  # from here on, a horizon goes to the geometric solver
_ROUGH = 1e-4  # the tolerance on the first mesh
_MIRRORED = 1e-7  # two minima whose rates are this close are taken as mirror images
_GENEROUS = 30  # times the ceiling, for a start whose time or length is still to be found
_ALIKE = 0.02  # of how far a path moves
_NEARING = 0.05  # the same, for a descent that is about to end at a known minimum
_STEADY = 2.0  # the most that a slope in time may differ from its chord's, for a rate with no dip
_MOST_ROUNDINGS = 3
# Shares of the way to the event. Beside a wall, the last millionth can hold much of the action.
_STAGES = (0.1, 0.3, 0.5, 0.7, *(1 - 0.4 ** np.arange(2, 20)), 1.0)


class Refinement:
    """Collects `results`: minima, ABOVE for a start that came out too dear, and failures."""

    def __init__(
        self, outcomes: Outcomes, problem: int, known: list[Solution], progress: Progress | None
    ) -> None:
        self.outcomes, self.problem, self.results = outcomes, problem, list(known)
        self.window, self.conditions = outcomes.window, outcomes.conditions
        self.request, self.progress = outcomes.request, progress
        self.known = known  # the batched solver's minima
        self.tried: list[Solution] = []
        self.roundings = 0

    @property
    def ceiling(self) -> float:
        """The cost above which a path no longer matters."""
        rates = [one.rate + one.error for one in self.results if one.status in WITH_PATH]
        best = min(rates, default=np.inf)
        return min(
            self.request.ceiling(best) if self.request.keeps_rivals else best,
            self.request.cutoff,
        )

    @property
    def long(self) -> bool:
        time_free = self.window.structure.time_free and self.conditions.time_free
        very_long = self.window.horizon * self.window.paces.slowest > _VERY_LONG
        return self.request.forever or (time_free and very_long)

    def has_answer(self, row: int) -> bool:
        """Whether a start of this row has ended in a way that more starts would not improve on."""
        settled = (Status.CONVERGED, Status.ABOVE, Status.CERTAIN)
        ends = (one for one in self.results if one.row == row)
        return any(one.status in settled or one.reason == adaptive.JUMPS for one in ends)

    def is_excluded(self, row: int) -> bool:
        """Whether a row is proved to be dearer than the ceiling."""
        budget = (
            2 ** np.ceil(np.log2(self.ceiling))
            if self.ceiling < self.request.cutoff
            else self.ceiling
        )
        rows, forever = np.array([row]), self.request.forever
        return bool(screening.excluded(self.window, self.conditions, rows, budget, forever)[0])

    def descend(self, pending: list[Pending]) -> None:
        """Bring each start to rest on a first mesh, then refine the distinct ones."""
        resting: list[Solution] = []
        pending = sorted(pending, key=lambda one: np.nan_to_num(one.start.rate, nan=np.inf))
        for index, (floor, start) in enumerate(pending):
            self._report(index, 2 * len(pending))
            if out_of_time():
                return
            if floor >= self._ceiling_with(resting):
                self.results.append(replace(start, status=Status.ABOVE))
            elif found := self._on_first_mesh(start, resting):
                resting.append(found)
        resting.sort(key=lambda start: start.rate)
        for index, start in enumerate(resting):
            before = resting[index - 1]
            mirrored = (
                index and start.row == before.row and start.rate < before.rate * (1 + _MIRRORED)
            )
            mirrored = mirrored and start.status is Status.CONVERGED
            if not self.request.keeps_rivals and (mirrored or self._runs_into_a_minimum(start)):
                continue
            self._report(len(resting) + index, 2 * len(resting))
            found = self._settled(start)
            if found.status is Status.FAILED and start.status is Status.CONVERGED:
                found = replace(start, status=Status.INACCURATE, error=np.inf, reason=found.reason)
            self.outcomes.iterations[self.problem] += found.iterations
            self.results.append(found)

    def follow(self, start: Solution) -> bool:
        """Solve from the minimum of a nearby problem, and say if that worked.

        A rough solve only guides a search, so its mesh is refined but its rate is not confirmed.
        """
        constraint = self.outcomes.constraint(start.row)
        if start.rounding or self.long or self.conditions.free_time[start.row]:
            return False
        first = constraint.first_mesh(start.time)
        if start.route is not Route.REFINING:
            start = adaptive.fitted(start, first)
        else:
            start = adaptive.coarser(start, first) if start.confirmed else start.on(start.mesh)
        tolerance = self.request.tolerance
        found = adaptive.solve(
            constraint, start, tolerance, self.ceiling, confirm=tolerance < _ROUGH
        )
        self.outcomes.iterations[self.problem] += found.iterations - start.iterations
        if found.status is Status.CONVERGED:
            self.results.append(found)
        return found.status is Status.CONVERGED

    def descend_from_drawn(self, row: int) -> None:
        window, constraint = self.window, self.outcomes.constraint(row)
        moments = [window.horizon]
        if self.conditions.free_time[row] and not self.long:
            moments = times.likely_times(constraint).tolist()
        elif self.long:
            pace = min(window.paces.slowest, constraint.decay or np.inf)
            longest = np.inf if self.request.forever else window.horizon
            # Some routes, such as a front's, pay only if there is time for them.
            roomy = window.size > 1 and not window.unforced.any()
            moments = [min((2 if roomy else 1) * LONG / pace, longest)]
        paths = [start for time in moments for start in starts.drawn(constraint, time)]
        self.outcomes.starts[self.problem] += len(paths)
        self.descend([Pending(0.0, start) for start in paths])

    def approach_by_stages(self, row: int) -> None:
        """Move the event out from the noise-free path in steps, each from the last one's path."""
        constraint = self.outcomes.constraint(row)
        mesh = constraint.first_mesh(self.window.horizon)
        start = Solution(mesh, self.window.reference(mesh.ts), row)
        depth = -constraint.excess(mesh, start.path)[0]
        self.outcomes.starts[self.problem] += 1
        for share in _STAGES:
            pull = np.inf if start.multiplier is None else start.multiplier[0]
            if 0.99 < share < 1 and pull * (1 - share) * depth < 0.01 * start.rate:
                continue  # the rest of the way adds little
            if share == 1:
                found = self._settled(start)
                break
            found = adaptive.solve(replace(constraint, relief=(1 - share) * depth), start, 1e-3)
            if found.status is not Status.CONVERGED:
                found = replace(
                    without_path(Status.FAILED, np.nan, found.reason or NO_PATH), row=row
                )
                break
            if found.rate - found.error > self.ceiling and not self.conditions.free_time[row]:
                found = replace(found, status=Status.ABOVE)
                break
            start = found.on(mesh) if share < 0.9 else adaptive.coarser(found, mesh)
        self.outcomes.iterations[self.problem] += max(found.iterations, start.iterations)
        self.results.append(found)

    def _ceiling_with(self, resting: list[Solution]) -> float:
        """The ceiling, given also some minima on first meshes."""
        least = min((one.rate for one in resting if one.status is Status.CONVERGED), default=np.inf)
        return min(self.ceiling, self.request.ceiling(least))

    def _runs_into_a_minimum(self, start: Solution) -> bool:
        """Whether its rate falls steadily with the time of the event, to a known minimum."""
        if not self.conditions.free_time[start.row] or start.status is not Status.CONVERGED:
            return False
        known = [o for o in self.results if o.row == start.row and o.status is Status.CONVERGED]
        slope = with_slope(self.outcomes.constraint(start.row), start).slope if known else np.nan
        gains = [(start.rate - one.rate, slope * (start.time - one.time)) for one in known]
        return any(0 < gain / _STEADY < promised < _STEADY * gain for gain, promised in gains)

    def _report(self, done: int, total: int) -> None:
        if self.progress:
            self.progress(done, total)

    def _on_first_mesh(self, start: Solution, resting: list[Solution]) -> Solution | None:
        """None if it repeats another start, or has ended already."""
        constraint = self.outcomes.constraint(start.row)
        if start.rounding is not None:  # it runs along a kink, where this would stall
            return start
        if start.reason == ALONG_A_KINK:
            if any(alike(self.window, start, other, _NEARING) for other in self.tried):
                return None
            if (found := self._along_kinks(constraint, start, start)) is not start:
                self.tried.append(start)
                self.outcomes.iterations[self.problem] += found.iterations
                return found
        if self.long and not self.conditions.free_time[start.row] and np.isfinite(start.rate):
            start = geometric.without_wait(constraint, start)
        first = constraint.first_mesh(start.time)
        start = adaptive.coarser(start, first) if start.confirmed else adaptive.fitted(start, first)
        start = starts.reaching(constraint, start)
        if any(alike(self.window, start, other) for other in self.tried):
            return None
        ceiling = self._ceiling_with(resting)
        # A longer or a better time may yet bring the cost down a long way.
        generous = _GENEROUS if self.long or self.conditions.free_time[start.row] else 3

        minima = [*resting, *self.known]

        def is_known(path: Floats, mesh: Mesh = start.mesh) -> bool:
            moved = replace(start, mesh=mesh, path=path, rate=np.nan)
            return any(alike(self.window, moved, other, _NEARING) for other in minima)

        found = adaptive.minimize_without_leaps(
            constraint, start, _ROUGH, generous * ceiling, is_known
        )
        self.tried += [start, found] if found.status in WITH_PATH else [start]
        known = found.status in WITH_PATH and is_known(found.path, found.mesh)
        if found.status in WITH_PATH and not known:
            return found
        if found.status is Status.FAILED and np.isfinite(start.rate):
            found = self._along_kinks(
                constraint, replace(start, iterations=found.iterations), found
            )
        self.outcomes.iterations[self.problem] += found.iterations
        if found.status not in WITH_PATH or found.rounding:
            self.results.append(found)
        elif all(other.row != found.row for other in resting):
            self.results.append(replace(found, status=Status.ABOVE))  # its row has been answered
        return None

    def _settled(self, start: Solution) -> Solution:
        constraint, request = self.outcomes.constraint(start.row), self.request
        tolerance, horizon = request.tolerance, self.window.horizon

        def at_its_time(start: Solution, ceiling: float = np.inf) -> Solution:
            if start.rounding and start.confirmed and start.error <= tolerance * start.rate:
                return start  # `sliding` has finished it
            found = adaptive.solve(constraint, start, tolerance, ceiling)
            if found.status in (Status.INACCURATE, Status.FAILED):
                return self._along_kinks(
                    constraint, found if found.status in WITH_PATH else start, found
                )
            return found

        if request.forever or (self.long and start.time < horizon):
            # A path that is still cheaper for having more time is the geometric solver's.
            lengthen = not with_slope(constraint, start).slope * start.time > 1e-3 * start.rate
        else:
            lengthen = self.long and not self.conditions.free_time[start.row]
        if not lengthen and (self.conditions.free_time[start.row] or request.forever):
            first = at_its_time(start, _GENEROUS * self.ceiling)
            return times.at_best_time(constraint, first, at_its_time, tolerance)
        if self.long:
            longest = np.inf if request.forever else horizon
            known = [one for one in self.results if one.status is Status.CONVERGED]
            return geometric.solve(constraint, start, tolerance, longest, self.ceiling, known)
        return at_its_time(start, self.ceiling)

    def _along_kinks(self, constraint: Constraint, start: Solution, stalled: Solution) -> Solution:
        """Solve again with the kinks rounded off, if there are any and the path may matter."""
        hopeless = stalled.rate - stalled.error > 2 * self.ceiling
        if hopeless or self.roundings >= _MOST_ROUNDINGS or not corners(self.window.traced.program):
            return stalled
        found = sliding.solve(constraint, start, self.request.tolerance)
        self.roundings += found is None or found.status is not Status.CONVERGED
        return found if found and not found.error > stalled.error else stalled


def alike(window: Window, one: Solution, other: Solution, within: float = _ALIKE) -> bool:
    """Whether two paths are the same, up to a coarse mesh's error."""
    if abs(one.time / other.time - 1) > within:
        return False
    path = other.path if other.mesh is one.mesh else other.on(one.mesh).path
    extent = np.abs(one.path - window.reference(one.mesh.ts)).max(0)
    scale = np.maximum(extent, np.nan_to_num(0.1 * window.spread * np.sqrt(abs(one.rate))))
    return bool((np.abs(one.path - path) <= within * scale).all())
