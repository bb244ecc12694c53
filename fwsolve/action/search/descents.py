"""The batched solver's part of a search: from rows of conditions to minima, and to what is left."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fwsolve.action.search import screening, starts
from fwsolve.action.search.outcomes import Outcomes
from fwsolve.action.search.probes import probes_at
from fwsolve.action.solution import Solution
from fwsolve.action.solvers.batched import basis, runs, shots
from fwsolve.action.solvers.batched.accuracy import Confirmed, confirmed
from fwsolve.action.solvers.batched.descent import ON_SURFACE, Effort, Stop
from fwsolve.action.solvers.batched.runs import Ends
from fwsolve.action.solvers.batched.shots import Shots
from fwsolve.arrays import Bools, Floats, Ints
from fwsolve.status import Route, Status

# The gradient is taken far below what the rate needs. A start that was nudged off a saddle cannot
# get there unless the saddle's negative curvature is below about 0.003.
_ACCURACY = 2e-5
_MOST_STEPS = 60
_ROUGH = 1e-3  # a gradient's square from which finer meshes can take over, as beside a kink
_FOR_A_START = 1e-3  # the tolerance of a minimum that another solver will finish
_FAR = 0.25  # a shortfall at the cap, from which a start that stalled is given up
_BELOW_CAP = 0.2  # in log(radius): so near its cap, a start shows what would happen there
_RELAXED = 1.5  # times the best linearised radius: a dearer side first tries only its half-space
_PROBED = 1.3  # times the best radius, since a probe is far from the best noise of its kind
_MOST_PROBINGS = 3
_WORTH_PROBING = 0.7  # the shortfall of a row at the cap, below which all its probes count
_RADII = 4.0 ** np.arange(7)  # that are tried in turn if nothing has met the event
_STEEP = 6.0  # the margin's slope in log(radius), over its depth; about 1 if it is linear
_NARROW, _NEAR_MISS = 2.5, 0.1  # such a slope, and a shortfall, that call for the refining solver
_LEAP_EXCESS = 2.5  # the most that a probe's cost is taken to exceed that of its minimum
_SLIDING = 1e-3  # a gradient's square on one cell, that merely crossing a kink does not explain
ALONG_A_KINK = "the path runs along a kink"
_FEW_ROWS = 400  # up to which descents on the far sides are quicker than bounds on them
_SAME = 0.05  # the relative distance between two noises that are one minimum


class Pending(NamedTuple):
    """A start for the refining solver."""

    floor: float  # roughly the least that it could lead to
    start: Solution


class Descents:
    """Run on some rows. Afterwards, `settle` and `leftovers` hand over the results."""

    def __init__(self, outcomes: Outcomes, rows: Ints) -> None:
        self.outcomes, self.rows = outcomes, rows
        self.window, self.conditions = outcomes.window, outcomes.conditions
        self.request = outcomes.request
        # Otherwise its minima are only starts for another solver.
        self.is_final = not self.request.forever and shots.is_faithful(self.window, self.conditions)
        self.best = np.full(self.conditions.problems, np.inf)  # on a coarse mesh
        self.witness = self.best.copy()  # the cheapest driven path that met the event

        # The budget that each row is proved to pass.
        self.excluded = np.zeros(len(self.conditions.problem))

        followed = np.zeros(self.conditions.problems, bool)
        followed[list(self.request.nearby)] = True
        followed = followed[self.conditions.problem[rows]]
        parts = [self._first(rows[~followed])] if not followed.all() else []
        if followed.any():
            parts.append(self._follow(np.unique(self.conditions.problem[rows[followed]])))
        first = Ends.joined(parts)
        self._exclude_flat(rows[~followed], first)
        self.asked = rows[~followed & (self.excluded[rows] == 0)]  # each must end with evidence
        further, probed = [], self.asked[:0] if self._convex else self.asked
        if self.request.guiding:  # but what may end as ABOVE needs its evidence
            probed = probed[2 * self.best[self.conditions.problem[probed]] >= self.request.cutoff]
        for _ in range(_MOST_PROBINGS):
            if not len(probed):
                break
            before = self._ceilings(self.conditions.problem[probed])
            further += self._further(probed, first)
            # Probes that were far stronger than the best path have said little about its rivals.
            after = self._ceilings(self.conditions.problem[probed])
            probed = probed[np.isfinite(before) & (after < before / _PROBED**4)]
        self.ends = Ends.joined([first, *further])
        self.essential = np.arange(len(self.ends)) < len(first)
        self.problem = self.conditions.problem[self.ends.shots.row]
        self.chosen = self._contenders()
        tolerance = self.request.tolerance if self.is_final else _FOR_A_START
        self.minima: Confirmed = confirmed(
            self.window, self.conditions, self.ends[self.chosen], tolerance, self.request.accuracy
        )
        np.add.at(outcomes.iterations, self.problem[self.chosen], self.minima.steps.astype(int))
        self.floors = self._floors()

    @property
    def _convex(self) -> bool:
        """Whether the linearised optima are the only minima."""
        plain = self.conditions.affine or self.conditions.half_spaces is not None
        return self.window.structure.linear and plain

    def _exclude_flat(self, rows: Ints, first: Ends) -> None:
        """A row with no start may be impossible, and its probes would mislead the others' then."""
        is_open = self.excluded == 0
        is_open[first.shots.row] = False
        if len(flat := rows[is_open[rows]]):
            forever = self.request.forever
            out = screening.excluded(self.window, self.conditions, flat, np.inf, forever)
            self.excluded[flat[out]] = np.inf

    def _run(self, batch: Shots, most_steps: int = _MOST_STEPS) -> Ends:
        request, problem = self.request, self.conditions.problem[batch.row]
        effort = Effort(most_steps, _ACCURACY, request.factor, request.slack)
        caps = self._ceilings(problem) if most_steps else None
        ends = runs.run(self.window, self.conditions, batch, effort, caps)
        end, exact = ends.end, ~batch.relaxed
        np.minimum.at(self.best, problem, np.where(_on_surface(ends) & exact, ends.rate, np.inf))
        np.minimum.at(
            self.witness, problem, np.where((end.margin >= 0) & exact, end.radius**2 / 2, np.inf)
        )
        np.add.at(self.outcomes.iterations, problem, end.steps.astype(int))
        return ends

    def _with_minima(self, batch: Shots, known: Ends) -> Shots:
        """Add the best known minimum of each problem, so that starts stop once they come to it.

        Where that one needed a crowded mesh, so will they.
        """
        problem, wanted = self.conditions.problem, np.zeros(len(self.best), bool)
        wanted[problem[batch.row]] = True
        owner, ended = problem[known.shots.row], known.shots
        is_best = (
            _at_rest(known) & ~ended.relaxed & (known.rate <= self.best[owner]) & wanted[owner]
        )
        warp, cells = np.zeros((2, len(self.best)), int)
        warp[owner[is_best]], cells[owner[is_best]] = ended.warp[is_best], ended.cells[is_best]
        warp, cells = warp[problem[batch.row]], cells[problem[batch.row]]
        walled = shots.could_meet_a_wall(self.window, batch) & (warp == shots.BY_WALL)
        cells = np.where(
            walled, np.clip(cells, batch.cells, basis.NARROW.most_cells // 2), batch.cells
        )
        return Shots.joined([ended[is_best], shots.crowded(replace(batch, cells=cells), walled)])

    def _descend(self, batch: Shots, known: Ends | None = None) -> Ends:
        """Run, and run again whatever needs the whole event or a finer mesh."""
        np.add.at(self.outcomes.starts, self.conditions.problem[batch.row], 1)
        batch = batch if known is None else self._with_minima(batch, known)
        ends, finished = self._run(batch), []
        for _ in range(3):
            end, now = ends.end, ends.shots
            given_up = end.beaten | end.merged | self._hopeless(ends)
            whole = now.relaxed & ~given_up
            finer = ~(given_up | _at_rest(ends) | whole) & (end.slope != 0)
            finest = (
                np.where(now.wide, basis.wide(self.window.size).most_cells, basis.NARROW.most_cells)
                // 2
            )
            walled = finer & shots.could_meet_a_wall(self.window, now) & ~(end.kinked > 0)
            # One that ran out of steps may only need a fresh start.
            finer &= (now.cells < finest) | walled | ((end.stop == Stop.NOT_YET) & ~now.wide)
            finer &= ~((end.kinked > 0) & _on_surface(ends))
            again = whole | finer
            if not again.any():
                break
            # From a narrow valley the next run may slip back over the barrier, so keep this one.
            cheap = ends.rate < self._ceilings(self.conditions.problem[now.row])
            finished.append(ends[~again | (cheap & _on_surface(ends) & _narrow(ends))])
            # A start that found no path has had its noise weakened to nothing, so it begins anew.
            lost = np.isnan(end.margin)[:, None, None]
            noise = np.where(lost, shots.with_modes(batch.noise, now.noise.shape[1]), now.noise)
            cells = np.where(finer, finest, now.cells)
            batch = replace(now, noise=noise, cells=cells, relaxed=now.relaxed & False)
            batch = shots.crowded(batch, walled)[again]
            ends = self._run(batch)
        return Ends.joined([*finished, ends])

    def _first(self, rows: Ints) -> Ends:
        """Descend from the linearised optima."""
        halves, problem = self.conditions.half_spaces, self.conditions.problem[rows]
        if halves is None or len(rows) <= _FEW_ROWS:
            return self._from_linearised(rows)
        # With many lines it pays to do the nearer sides first. Bounds then rule out most far ones.
        nearest = np.full(len(self.best), np.inf)
        np.minimum.at(nearest, problem, halves.gap[rows])
        near = halves.gap[rows] == nearest[problem]
        ends, far = self._from_linearised(rows[near]), rows[~near]
        budgets = 2 ** np.ceil(np.log2(self.request.ceiling(self.best[problem[~near]])))
        for budget in np.unique(budgets).tolist():
            some = far[budgets == budget]
            out = screening.excluded(
                self.window, self.conditions, some, budget, self.request.forever, quickly=True
            )
            self.excluded[some[out]] = budget
        far = far[self.excluded[far] == 0]
        return Ends.joined([ends, self._from_linearised(far)]) if len(far) else ends

    def _from_linearised(self, rows: Ints) -> Ends:
        halves, conditions = self.conditions.half_spaces, self.conditions
        if halves is None:
            return self._descend(starts.linearised(self.window, conditions, rows))
        # From rest, the gaps tell which side is much the dearer. Else the linearised optima do.
        gap, nearest = halves.gap[rows], np.full(len(self.best), np.inf)
        np.minimum.at(nearest, conditions.problem[rows], gap)
        relaxable = (halves.gap > 0) & (conditions.decay > 0)
        far = (gap > _RELAXED * nearest[conditions.problem[rows]]) & ~conditions.free_time[rows]
        batch = starts.linearised(self.window, conditions, rows, far & relaxable[rows])
        problem, radius = conditions.problem[batch.row], np.sqrt((batch.noise**2).sum((1, 2)))
        least = np.sqrt(2 * np.minimum(self.best, self.request.cutoff))
        np.minimum.at(least, problem, np.where(batch.relaxed, np.inf, radius))
        dearer = radius > _RELAXED * least[problem]
        # A dearer side begins just beyond the nearer one, where its cap will be.
        share = np.where(dearer, _RELAXED * least[problem] / radius, 1)
        relaxed = batch.relaxed | (dearer & relaxable[batch.row])
        return self._descend(
            replace(batch, noise=batch.noise * share[:, None, None], relaxed=relaxed)
        )

    def _follow(self, problems: Ints) -> Ends:
        sources = [self.request.nearby[problem] for problem in problems.tolist()]
        batch = shots.like(
            self.window, self.conditions, sources, np.array([s.time for s in sources])
        )
        return self._descend(batch)

    def _further(self, rows: Ints, first: Ends) -> list[Ends]:
        """Descend from the probes that may lead to another minimum."""
        window, conditions = self.window, self.conditions
        shortfall, depth = np.full((2, len(conditions.problem)), np.nan)
        np.fmin.at(
            shortfall, first.shots.row, np.where(first.end.slope > 0, first.end.shortfall, np.nan)
        )
        np.fmin.at(depth, first.shots.row, first.shots.depth)
        for row in rows[np.isnan(depth[rows])].tolist():
            depth[row] = abs(self.outcomes.constraint(row).excess(window.mesh, window.path)[0])
        # Independent farms that respond no more than linearly have a convex cost for a line.
        simple = window.structure.uncoupled and (
            conditions.affine or conditions.half_spaces is not None
        )
        eager = np.isnan(shortfall[rows]) | ((shortfall[rows] < _WORTH_PROBING) & (not simple))
        radii = np.sqrt(2 * self._ceilings(conditions.problem[rows]))
        unknown = np.isinf(radii)
        if unknown.any():
            radii[unknown], eager[unknown] = self._radii_that_meet(rows[unknown]), True
        levels, parts = np.ceil(2 * np.log2(_PROBED * radii)), []
        for level, keen in sorted(set(zip(levels.tolist(), eager.tolist(), strict=True))):
            some = (levels == level) & (eager == keen)
            probes = probes_at(window, conditions, 2 ** ((level - 0.01) / 2))
            strengths = np.where(unknown[some], probes.radius, radii[some])
            own = rows[some]
            if part := starts.from_probes(
                window, conditions, probes, own, strengths, depth[own], keen
            ):
                parts.append(part)
        if not parts:
            return []
        batch, leaping = (
            Shots.joined([one for one, _ in parts]),
            np.concatenate([one for _, one in parts]),
        )
        batch = replace(batch, depth=depth[batch.row])
        if not leaping.any():
            return [self._descend(batch, first)]
        # Past a barrier the margin is too steep in the noise for a descent. Those paths are kept
        # as they are, as starts for the refining solver.
        leaps = self._run(batch[leaping], most_steps=0)
        end = leaps.end
        steep = np.abs(end.slope) * end.radius > _STEEP * leaps.shots.depth
        steep |= (end.margin < 0) | ~(np.abs(end.shortfall) < _FAR)
        cheap = end.radius**2 / 2 < _LEAP_EXCESS * self._ceilings(
            conditions.problem[leaps.shots.row]
        )
        self.outcomes.starts += np.bincount(
            conditions.problem[leaps.shots.row[steep & cheap]], minlength=len(self.best)
        )
        rest = Shots.joined([batch[~leaping], leaps.shots[~steep & cheap]])
        return [leaps[steep & cheap], *([self._descend(rest, first)] if len(rest) else [])]

    def _ceilings(self, problems: Ints) -> Floats:
        return self.request.ceiling(np.minimum(self.best, self.witness)[problems])

    def _radii_that_meet(self, rows: Ints) -> Floats:
        """For each row, the first radius at which a probe of its problem meets the event."""
        radii, problem = np.full(len(rows), np.inf), self.conditions.problem[rows]
        nearest, at = np.zeros(len(rows)), np.ones(len(rows))
        for radius in _RADII:
            probes = probes_at(self.window, self.conditions, radius)
            shares = starts.progress_of(self.window, self.conditions, probes, rows)[0].max(
                1, initial=0
            )
            at = np.where(shares > 1.1 * nearest, radius, at)
            nearest = np.maximum(nearest, shares)
            radii = np.where(
                np.isin(problem, problem[shares >= 1]), np.minimum(radii, radius), radii
            )
            if np.isfinite(radii).all():
                break
        return np.where(np.isinf(radii), at, radii) / _PROBED

    def _hopeless(self, ends: Ends) -> Bools:
        """It stalled near its cap, and well short of the event even there."""
        end = ends.end
        ceiling = self._ceilings(self.conditions.problem[ends.shots.row])
        room = np.maximum(np.log(2 * ceiling) / 2 - end.log_radius, 0)
        short = (end.slope != 0) & (end.margin < 0) & (end.shortfall > _FAR + 2 * room)
        return short & (room < _BELOW_CAP)

    def _contenders(self) -> Ints:
        """The distinct minima that are within their ceilings."""
        ends, rates = self.ends, self.ends.rate
        within = rates <= self.request.ceiling(self.best[self.problem])
        usable = _at_rest(ends) & within & ~ends.shots.relaxed & ~ends.end.merged
        order = np.flatnonzero(usable)
        order = order[np.lexsort((rates[order], self.problem[order]))]
        kept: dict[int, list[int]] = {}
        for index, problem in zip(order.tolist(), self.problem[order].tolist(), strict=True):
            rivals = kept.setdefault(problem, [])
            if not any(self._repeats(index, other, rates) for other in rivals):
                rivals.append(index)
        return np.array([index for rivals in kept.values() for index in rivals], int)

    def _repeats(self, index: int, other: int, rates: Floats) -> bool:
        batch = self.ends.shots
        if not self.request.keeps_rivals and rates[index] <= rates[other] * (1 + 1e-8):
            return True  # a mirror image
        noise, warps = batch.noise[index], batch.warp[[index, other]].tolist()
        if warps[0] != warps[1]:
            if batch.wide[index] or batch.wide[other]:
                return False
            noise = basis.change_of_warp(*warps) @ noise[: basis.NARROW.modes]
        apart = np.sum((noise - batch.noise[other, : len(noise)]) ** 2) / (2 * rates[other])
        return bool(max(np.sqrt(apart), abs(batch.time[index] / batch.time[other] - 1)) < _SAME)

    def _floors(self) -> Floats:
        """Roughly the least that each end could still lead to; ∞ if it has been dealt with."""
        ends, end = self.ends, self.ends.end
        cost = end.radius**2 / 2
        promising = (end.margin >= 0) | (end.shortfall < _FAR)
        floors = np.where(self.essential | promising, 0, np.inf)
        short = end.beaten | self._hopeless(ends)
        floors = np.where(short, cost * np.exp(np.clip(end.shortfall, 0, 1)), floors)
        # Past a barrier, a descent follows a narrow valley, and may stop well short of its end.
        floors = np.where(short & _narrow(ends) & (end.shortfall < _NEAR_MISS), 0, floors)
        resting = _at_rest(ends) & ~ends.shots.relaxed
        repeated = resting & (ends.rate <= self.request.ceiling(self.best[self.problem]))
        floors = np.where(resting, ends.rate / 1.02, floors)
        return np.where(repeated | end.merged, np.inf, floors)

    def settle(self) -> Ints:
        """Record the problems that need nothing more, and return the others."""
        outcomes, minima, request = self.outcomes, self.minima, self.request
        owner, count = self.problem[self.chosen], len(self.best)
        least, doubt = np.full((2, count), np.inf)
        np.minimum.at(least, owner, np.where(minima.good, minima.rate, np.inf))
        np.minimum.at(doubt, owner, np.where(minima.good, np.inf, minima.rate - 3 * minima.error))
        np.minimum.at(doubt, self.problem, self.floors)
        np.minimum.at(
            doubt, self.conditions.problem, np.where(self.excluded > 0, self.excluded, np.inf)
        )
        doubt[self.conditions.problem[self._rows_without_evidence()]] = 0
        wanted = request.ceiling(least) / type(request).factor if request.keeps_rivals else least
        done = np.minimum(
            doubt, 1.02 * self.witness + request.slack + (wanted - least)
        ) >= np.minimum(wanted, request.cutoff)
        done &= (request.guess is None) & (np.minimum(least, request.cutoff) < np.inf)
        above = np.flatnonzero(done & (least >= request.cutoff))
        problems = np.unique(self.conditions.problem[self.rows])
        above = above[np.isin(above, problems)] if len(above) else above
        if not self.is_final:
            return problems
        outcomes.mark(above, Status.ABOVE, Route.BATCHED, request.cutoff, np.inf)
        order = np.flatnonzero(minima.good & (done & (least < request.cutoff))[owner])
        order = order[np.lexsort((minima.rate[order], owner[order]))]
        solved, first = np.unique(owner[order], return_index=True)
        winners = order[first]
        outcomes.mark(
            solved, Status.CONVERGED, Route.BATCHED, minima.rate[winners], minima.error[winners]
        )
        outcomes.time[solved] = minima.ends.shots.time[winners]
        for problem, members in zip(solved.tolist(), np.split(order, first[1:]), strict=False):
            outcomes.defer(problem, partial(_solutions, minima, members))
        return problems[~done[problems]]

    def _rows_without_evidence(self) -> Ints:
        shown = np.zeros(len(self.conditions.problem), bool)
        shown[self.ends.shots.row[self.ends.end.slope != 0]] = True
        return self.asked[~shown[self.asked]]

    def leftovers(self, problem: int) -> tuple[list[Solution], list[Pending]]:
        """Of one problem: its converged minima, and the starts that may still matter."""
        found, pending = [], []
        for index in np.flatnonzero(self.problem[self.chosen] == problem).tolist():
            one = self.minima.solution(index)
            if not self.is_final:
                pending.append(Pending(0.0, one))
            elif one.status is Status.CONVERGED:
                found.append(one)
            else:
                one = _marked(one, self.minima.ends, index)
                pending.append(Pending(np.fmax(one.rate - 3 * one.error, 0), one))
        usable = (
            (self.problem == problem) & np.isfinite(self.floors) & np.isfinite(self.ends.end.margin)
        )
        for index in np.flatnonzero(usable & (self.ends.end.slope != 0)).tolist():
            start = _marked(replace(self.ends.solution(index), iterations=0), self.ends, index)
            if np.isfinite(start.path).all():
                pending.append(Pending(self.floors[index] * (not self.request.forever), start))
        return found, pending

    def answered_rows(self, problem: int) -> Ints:
        """The rows of a problem from which a descent came to rest, or joined another."""
        ends = self.ends
        rested = np.isinf(self.floors) & (_at_rest(ends) | ends.end.merged)
        return np.unique(ends.shots.row[rested & (self.problem == problem)])


def _marked(start: Solution, ends: Ends, index: int) -> Solution:
    """A descent that stalls on the event, with a kink on its path, most likely runs along that."""
    end = ends.end
    sliding = (
        end.kinked[index]
        and _on_surface(ends)[index]
        and end.steepness[index] * ends.shots.cells[index] ** 2 > _SLIDING
    )
    return replace(start, reason=ALONG_A_KINK) if sliding else start


def _solutions(minima: Confirmed, members: Ints) -> list[Solution]:
    return [minima.solution(index) for index in members.tolist()]


def _narrow(ends: Ends) -> Bools:
    depth = np.where(ends.shots.relaxed, 1, ends.shots.depth)
    return ends.end.slope * ends.end.radius > _NARROW * depth


def _on_surface(ends: Ends) -> Bools:
    return (
        (np.abs(ends.end.shortfall) < ON_SURFACE)
        & (ends.end.slope > 0)
        & np.isfinite(ends.end.margin)
    )


def _at_rest(ends: Ends) -> Bools:
    end = ends.end
    return _on_surface(ends) & (end.steepness < _ROUGH) & ~end.beaten
