"""The least action for each line to overload at one given time, over both sides and all starts."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fwsolve.action import search, shooting
from fwsolve.action.descents import Descents
from fwsolve.action.goal import Candidate
from fwsolve.action.mesh import Mesh
from fwsolve.action.window import Window
from fwsolve.arrays import Bools, Floats, Ints
from fwsolve.overload import screen
from fwsolve.overload.batch import Batch, other_aims
from fwsolve.overload.limit import SIGNS, LimitGoal, Limits
from fwsolve.status import Status


class Lanes(NamedTuple):
    """Descents of the fast solver, with the line and side of each."""

    rows: Ints
    sides: Ints
    ends: Descents

    def joined(self, other: "Lanes") -> "Lanes":
        ends = Descents(np.concatenate([self.ends.table, other.ends.table]))
        return Lanes(np.r_[self.rows, other.rows], np.r_[self.sides, other.sides], ends)


class Swept(NamedTuple):
    """The outcome of the fast solver for some lines."""

    lanes: Lanes
    winner: Ints  # for each line, its cheapest certified lane, or -1
    settled: Bools  # whether nothing else can be cheaper than the winner, or than the cutoff
    doubtful: Bools  # the lanes that leave their line unsettled


@dataclass(frozen=True, eq=False)
class Overloads:
    """One kind of overload of a set of lines."""

    window: Window
    limits: Limits
    tolerance: float
    cutoff: float  # rates above this need not be found
    accuracy: float  # of the fast solver's gradient
    guess: Candidate | None = None

    @cached_property
    def floors(self) -> Floats:
        return screen.floors(self.window, self.limits.sensitivity, self.gaps)

    @cached_property
    def gaps(self) -> Floats:
        return screen.flow_gaps(self.limits, self.window.horizon)

    @cached_property
    def batch(self) -> Batch:
        return Batch(self.window, self.limits, self.window.horizon, self.tolerance, self.accuracy)

    @cached_property
    def convex_below(self) -> float:
        """Below this rate, no side of a line has a second minimum for other starts to find."""
        if not self.window.form.independent:
            return 0.0
        return min(side.convex_below for side in self.window.sides)

    def sweep(self, rows: Ints) -> Swept:
        """The fast solver at the horizon, on every side and start that could win."""
        floors, bar = self.floors[rows], np.full(len(self.gaps), self.cutoff)
        tried = floors < self.cutoff
        if len(bar) > 1:  # the likelier side first; one line has room for both in its launch
            tried &= np.lexsort((self.gaps[rows], floors))[:, :1] == np.arange(2)
        lanes = self._plain(rows, tried, bar)
        if np.count_nonzero(missed := (floors < bar[rows, None]) > tried):
            lanes = lanes.joined(self._plain(rows, missed, bar))
        plain_count, own_bar = len(lanes.rows), bar[lanes.rows]
        if np.count_nonzero(tangled := own_bar > self.convex_below):
            lanes = self._with_other_starts(lanes, tangled, bar)
            own_bar = bar[lanes.rows]
        ends, winner = lanes.ends, np.full(len(bar), -1)
        (best,) = (ends.certified <= own_bar).nonzero()
        winner[lanes.rows[best]] = best
        settled = np.full(len(bar), self.guess is None)
        if np.count_nonzero(doubtful := ends.floor < own_bar * (1 - self.tolerance)):
            doubtful &= self.floors[lanes.rows, lanes.sides] < own_bar
            # A further start that is still far dearer, or has no action at all, shows nothing.
            doubtful[plain_count:] &= (ends.rate < 2 * own_bar)[plain_count:]
            settled[lanes.rows[doubtful]] = False
        return Swept(lanes, winner[rows], settled[rows], doubtful)

    def _plain(self, rows: Ints, chosen: Bools, bar: Floats) -> Lanes:
        positions, sides = chosen.nonzero()
        rows = rows[positions]
        return self._lanes(rows, sides, self.batch.plain(rows, sides, bar[rows]), bar)

    def _with_other_starts(self, lanes: Lanes, tangled: Bools, bar: Floats) -> Lanes:
        tangled = tangled & (self.floors[lanes.rows, lanes.sides] < bar[lanes.rows])
        rows, sides = lanes.rows[tangled], lanes.sides[tangled]
        if not len(rows):
            return lanes
        owner, ends = self.batch.others(rows, sides, self.gaps, bar[rows])
        return lanes.joined(self._lanes(rows[owner], sides[owner], ends, bar))

    def _lanes(self, rows: Ints, sides: Ints, ends: Descents, bar: Floats) -> Lanes:
        """Also lowers `bar`, the rate that a path of each line has to beat."""
        np.fmin.at(bar, rows, ends.certified)
        return Lanes(rows, sides, ends)

    def at_horizon(self, row: int, swept: Swept | None) -> Candidate:
        """One line through the adaptive solver, from wherever the fast one left it."""
        outcomes: list[Candidate] = []
        starts: list[list[Candidate]] = [[], []]
        open_sides = np.argsort(self.gaps[row])
        if swept is not None:
            lanes, frames = swept.lanes, self.batch.frames
            own = np.flatnonzero(lanes.rows == row)
            for lane in own[np.argsort(lanes.ends.rate[own])]:
                found = lanes.ends.candidate(lane, frames)
                if found.status is Status.CONVERGED:
                    outcomes.append(found)
                elif swept.doubtful[lane] and np.isfinite(found.rate):
                    starts[lanes.sides[lane]].append(found)
            if self.guess is None:
                open_sides = open_sides[np.isin(open_sides, lanes.sides[own[swept.doubtful[own]]])]
        for side in open_sides:
            ceiling = self.ceiling(outcomes)
            if self.floors[row, side] < ceiling:
                outcomes.append(self.on_side(row, side, self.window.horizon, starts[side], ceiling))
        return search.least(outcomes or [self.above_cutoff(row)], self.tolerance)

    def ceiling(self, outcomes: list[Candidate]) -> float:
        """The rate above which a further path would not change the answer."""
        kinds = (Status.CONVERGED, Status.CERTAIN)
        return min([self.cutoff, *(found.rate for found in outcomes if found.status in kinds)])

    def above_cutoff(self, row: int) -> Candidate:
        return search.without_path(Status.ABOVE, max(self.cutoff, self.floors[row].min()))

    def on_side(
        self, row: int, side: int, time: float, starts: list[Candidate], ceiling: float
    ) -> Candidate:
        """The adaptive solver for one side and time, from `starts` or else from shots."""
        goal = self.limits.goal(row, side)
        mesh = self.window.starting_mesh(time, goal.layer, both_ends=not self.window.steady)
        if goal.excess(mesh, self.window.reference(mesh.ts))[0] >= 0:
            return search.noise_free(self.window, time)
        if self.window.walled and ceiling < np.inf:
            c = goal.sign * goal.sensitivity
            if (shared := screen.shared_floor(self.window, c, self.gaps[row, side])) > ceiling:
                return search.without_path(Status.ABOVE, shared)

        def shots() -> list[Candidate]:
            return self.shots(goal, mesh, self.gaps[row, side])

        guesses = []
        if self.guess and goal.sign * (self.guess.path[-1] @ goal.sensitivity) >= 0:
            guesses = [self.guess]
        first, more = (starts, shots) if starts else (shots(), list)
        found = search.best_of(
            self.window, goal, mesh, first + guesses, more, self.tolerance, ceiling
        )
        floor = self.floors[row, side]
        if floor > 0 and found.status in (Status.FAILED, Status.ABOVE) and not found.rate > floor:
            return search.without_path(Status.ABOVE, floor, found.reason)
        return found

    def shots(self, goal: LimitGoal, mesh: Mesh, gap: float) -> list[Candidate]:
        window, c = self.window, goal.sign * goal.sensitivity
        aims = np.vstack([c, other_aims(window, c, gap)])
        forces = goal.weights(mesh)[:, None] * aims[:, None]
        noises = [shooting.linear_noise(window, mesh, forces)]
        if not window.form.independent:
            noises.append(shooting.plain_noises(window, mesh, 3))

        def margins(paths: Floats) -> Floats:
            on_side = (paths - window.reference(mesh.ts)) @ c @ goal.weights(mesh) > 0
            return np.where(on_side, goal.margins(mesh, paths), np.nan)

        found = shooting.shoot(window, mesh, np.vstack(noises), margins)
        return found[: 1 if found and found[0].rate < self.convex_below else 4]


def side_of(limits: Limits, row: int, found: Candidate) -> int:
    """The side on which a path overloads."""
    return int(
        np.searchsorted(SIGNS, np.sign(limits.flow[row] + found.path[-1] @ limits.sensitivity[row]))
    )
