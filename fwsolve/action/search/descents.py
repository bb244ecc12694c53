"""The batched solver's part of a search: from rows of conditions to each problem's findings."""

import math
from collections import defaultdict

import numpy as np

from fwsolve.action.events.conditions import Conditions
from fwsolve.action.events.constraint import Constraint
from fwsolve.action.search import screening, starts
from fwsolve.action.search.findings import FAR, Findings
from fwsolve.action.search.outcomes import Request
from fwsolve.action.search.probes import PROBED, Probes, probes_at, radii_that_meet
from fwsolve.action.solvers.batched import runs, shots
from fwsolve.action.solvers.batched.accuracy import confirmed
from fwsolve.action.solvers.batched.descent import LEAD
from fwsolve.action.solvers.batched.kernel import BATCH
from fwsolve.action.solvers.batched.landing import Landing
from fwsolve.action.solvers.batched.shots import Shot
from fwsolve.action.solvers.batched.states import Effort, Stop
from fwsolve.action.window import Window

# The gradient is taken far below what the rate needs. A start that was nudged off a saddle cannot
# get there unless the saddle's negative curvature is below about 0.003.
_ACCURACY = 2e-5
_MOST_STEPS = 60
_MOST_RETRIES = 3
_FOR_A_START = 1e-3  # the tolerance of a minimum that another solver will finish
_MOST_PROBINGS = 3
_WORTH_PROBING = 0.7  # the shortfall of a row at the cap, below which all its probes count
_STEEP = 6.0  # the margin's slope in log(radius), over its depth; about 1 if it is linear
_LEAP_EXCESS = 2.5  # the most that a probe's cost is taken to exceed that of its minimum
# Up to so many rows, descents on the far sides are quicker than a bound on them.
_FEW_ROWS, _FEW_COUPLED_ROWS = 48, 400


class Descents:
    """All problems go through each stage together, so that their starts share launches."""

    def __init__(self, window: Window, conditions: Conditions, request: Request) -> None:
        self.window, self.conditions, self.request = window, conditions, request
        # Otherwise its minima are only starts for another solver.
        self.is_final = not request.forever and shots.is_faithful(window, conditions)
        self.findings: dict[int, Findings] = {}  # by problem
        self._of_row: dict[int, Findings] = {}

    def explore(self, rows: list[int]) -> None:
        window, conditions, request = self.window, self.conditions, self.request
        fresh = []
        for row, problem in zip(rows, conditions.problem[rows].tolist(), strict=True):
            if problem not in self.findings:
                self.findings[problem] = Findings(request)
            self._of_row[row] = self.findings[problem]
            if problem not in request.nearby:
                fresh.append(row)
        asked = self._from_linearised(fresh) if fresh else []
        nearby = [source for problem, source in request.nearby.items() if problem in self.findings]
        self._descend([shots.like(window, conditions, source, source.time) for source in nearby])
        for row in asked:
            self._of_row[row].asked.append(row)
        if not (window.structure.linear and conditions.is_flat):  # else there is no other minimum
            self._probe(asked)
        rough = [one for found in self.findings.values() for one in found.contenders()]
        tolerance = request.tolerance if self.is_final else _FOR_A_START
        for minimum in confirmed(window, conditions, rough, tolerance, request.accuracy):
            found = self._of_row[minimum.rough.shot.row]
            found.minima.append(minimum)
            found.steps += minimum.steps

    def _from_linearised(self, rows: list[int]) -> list[int]:
        """Descend from the linearised optima. Returns the rows that no bound has excluded."""
        window, conditions, halves = self.window, self.conditions, self.conditions.half_spaces
        if halves is None:
            self._descend(starts.linearised(window, conditions, rows))
            return self._possible(rows)
        gaps = dict(zip(rows, halves.gap[rows].tolist(), strict=True))
        nearest = {self._of_row[row]: row for row in sorted(rows, key=lambda row: -gaps[row])}
        # From rest, the gaps tell which side is much the dearer.
        far = {row for row in rows if gaps[row] > LEAD * gaps[nearest[self._of_row[row]]]}
        few = len(rows) <= (_FEW_ROWS if window.structure.uncoupled else _FEW_COUPLED_ROWS)
        if len(rows) <= BATCH or (few and not window.steady):
            self._descend(self._aimed(rows, far))
            return self._possible(rows)
        # The nearer sides go first, and the dear lines together. The others then have their caps.
        distances = halves.gap[rows] ** 2 / window.variance_along(halves.normal[rows])
        rows = [rows[index] for index in np.argsort(-distances).tolist()]
        near = [row for row in rows if row == nearest[self._of_row[row]]]
        self._descend(self._aimed(near, far))
        others = [row for row in rows if row != nearest[self._of_row[row]]]
        others = others if few else self._not_excluded(others)
        others.sort(key=lambda row: -self._of_row[row].best)
        self._descend(self._aimed(others, far) if others else [])
        return self._possible(near + others)

    def _aimed(self, rows: list[int], far: set[int]) -> list[Shot]:
        """The linearised optima of half-spaces. A much dearer side is relaxed, if it can be."""
        conditions, halves = self.conditions, self.conditions.half_spaces
        assert halves is not None
        relaxable = {r for r in rows if halves.gap.item(r) > 0 and conditions.decay.item(r) > 0}
        relaxed = {row for row in far & relaxable if not conditions.free_time[row]}
        optima = starts.linearised(self.window, conditions, rows, relaxed)
        if not (optima and optima[0].noise.size):
            return optima
        radii = [shot.radius for shot in optima]
        least: dict[Findings, float] = {}
        for shot, radius in zip(optima, radii, strict=True):
            found = self._of_row[shot.row]
            least.setdefault(found, math.sqrt(2 * min(found.best, self.request.cutoff)))
            if not shot.relaxed:
                least[found] = min(least[found], radius)
        for index, (shot, radius) in enumerate(zip(optima, radii, strict=True)):
            # It begins just beyond the nearer side, where its cap will be.
            if radius > (limit := LEAD * least[self._of_row[shot.row]]):
                noise = shot.noise * (limit / radius)
                optima[index] = shot._replace(noise=noise, relaxed=shot.row in relaxable)
        return optima

    def _possible(self, rows: list[int]) -> list[int]:
        """A row with no start may be impossible, and its probes would mislead the others' then."""
        started = {one.shot.row for found in self.findings.values() for one in found.landings}
        if len(flat := np.array([row for row in rows if row not in started], int)):
            out = screening.excluded(
                self.window, self.conditions, flat, np.inf, self.request.forever
            )
            started.update(flat[~out].tolist())
        return [row for row in rows if row in started]

    def _not_excluded(self, rows: list[int]) -> list[int]:
        """The half-spaces that no bound shows to be dearer than their problems' best."""
        budgets = [self.request.ceiling(self._of_row[row].best) for row in rows]
        arrays, kept = (np.array(rows, int), np.array(budgets)), []
        out = screening.dearer_than(self.window, self.conditions, *arrays, self.request.forever)
        for row, budget, is_out in zip(rows, budgets, out.tolist(), strict=True):
            if is_out:
                self._of_row[row].excluded = min(self._of_row[row].excluded, budget)
            else:
                kept.append(row)
        return kept

    def _probe(self, rows: list[int]) -> None:
        if self.request.guiding:  # but what may end as ABOVE needs its evidence
            rows = [row for row in rows if 2 * self._of_row[row].best >= self.request.cutoff]
        for _ in range(_MOST_PROBINGS):
            before = {row: self._of_row[row].ceiling for row in rows}
            if not (rows and self._from_probes(before)):
                return
            # Probes that were far stronger than the best path have said little about its rivals.
            rows = [r for r in rows if PROBED**4 * self._of_row[r].ceiling < before[r] < math.inf]

    def _from_probes(self, ceilings: dict[int, float]) -> bool:
        """Descend from the probes that may lead each row to another minimum, if there are any."""
        window, conditions = self.window, self.conditions
        unknown = [row for row, ceiling in ceilings.items() if ceiling == math.inf]
        meeting = radii_that_meet(window, conditions, unknown) if unknown else {}
        # Independent farms that respond no more than linearly have a convex cost for a line.
        convex = window.structure.uncoupled and conditions.is_flat
        aims: dict[Probes, list[starts.Aim]] = defaultdict(list)
        for row, ceiling in ceilings.items():
            radius = meeting.get(row) or PROBED * math.sqrt(2 * ceiling)
            probes = probes_at(window, conditions, radius)
            landings = self._of_row[row].landings
            own = [one for one in landings if one.shot.row == row and not one.shot.optional]
            shortfalls = [one.end.shortfall for one in own if one.end.slope > 0]
            eager = row in meeting or not shortfalls
            eager = eager or (not convex and min(shortfalls) < _WORTH_PROBING)
            if eager or probes.any_amplified:
                depths = [one.shot.depth for one in own]
                depth = min(depths or [abs(Constraint(window, conditions, row).noise_free_margin)])
                strength = probes.radius if row in meeting else radius / PROBED
                aims[probes].append(starts.Aim(row, strength, depth, eager))
        batch = []
        for probes, some in aims.items():
            plain, leaps = starts.from_probes(window, conditions, probes, some)
            for leap in leaps:
                self._of_row[leap.shot.row].note(leap)
            batch += plain + [leap.shot for leap in leaps if self._wants_descent(leap)]
        self._descend(batch, beside_minima=True)
        return bool(aims)

    def _wants_descent(self, leap: Landing) -> bool:
        """Past a barrier the margin is too steep. Such a path is kept for the refining solver."""
        end, found = leap.end, self._of_row[leap.shot.row]
        if not leap.cost < _LEAP_EXCESS * found.ceiling:
            return False
        steep = abs(end.slope) * leap.radius > _STEEP * leap.shot.depth
        if end.margin >= 0 and abs(end.shortfall) < FAR and not steep:
            return True
        found.landings.append(leap)
        found.starts += 1
        return False

    def _descend(self, batch: list[Shot], *, beside_minima: bool = False) -> None:
        """Run, and run again whatever needs the whole event or a finer mesh."""
        if not batch:
            return
        for shot in batch:
            self._of_row[shot.row].starts += 1
        batch = self._with_minima(batch) if beside_minima else batch
        effort = Effort(_MOST_STEPS, _ACCURACY, self.request.factor, self.request.slack)
        for retries_left in range(_MOST_RETRIES, -1, -1):
            if not batch:
                return
            owners = [self._of_row[shot.row] for shot in batch]
            caps = [found.ceiling for found in owners]
            landings = runs.descend(self.window, self.conditions, batch, effort, caps, compete=True)
            for found, landing in zip(owners, landings, strict=True):
                found.note(landing)
            tried, batch = batch, []
            for found, shot, landing in zip(owners, tried, landings, strict=True):
                if not landing.radius:  # a flat row has no linearised optimum
                    found.starts -= 1
                    continue
                again = self._retry(shot, landing) if retries_left else None
                if again:
                    batch.append(again)
                # From a narrow valley the next run may slip back over the barrier.
                if not again or (landing.near and landing.narrow and landing.rate < found.ceiling):
                    found.landings.append(landing)

    def _retry(self, shot: Shot, landing: Landing) -> Shot | None:
        end, resolution = landing.end, shot.resolution
        if not shot.relaxed and (landing.at_rest or end.slope == 0):
            return None
        if landing.merged or self._of_row[shot.row].falls_short(landing):
            return None
        # A start that found no path has had its noise weakened to nothing, so it begins anew.
        again = shot if math.isnan(end.margin) else landing.shot
        if shot.relaxed:
            return again._replace(relaxed=False)
        if end.kinked and landing.near:
            return None
        finest = resolution.size(self.window.size).most_cells // 2
        if shots.could_meet_a_wall(self.window, resolution) and not end.kinked:
            return shots.crowded(again.on_cells(finest))
        # One that ran out of steps may only need a fresh start.
        if resolution.cells < finest or (end.stop == Stop.NOT_YET and not resolution.wide):
            return again.on_cells(finest)
        return None

    def _with_minima(self, batch: list[Shot]) -> list[Shot]:
        """Add the best known minimum of each problem, so that starts stop once they come to it.

        Where that one needed a crowded mesh, so will they.
        """
        known: dict[Findings, Shot] = {}
        for found in dict.fromkeys(self._of_row[shot.row] for shot in batch):
            for one in found.landings:
                if one.at_rest and one.rate <= found.best and not one.shot.relaxed:
                    known[found] = one.shot._replace(optional=True)
        result = list(known.values())
        for shot in batch:
            minimum = known.get(self._of_row[shot.row], shot).resolution
            walled = shots.could_meet_a_wall(self.window, shot.resolution)
            if walled and minimum.warp == shots.BY_WALL:
                cells = min(max(minimum.cells, shot.resolution.cells), shots.ROOM_TO_DOUBLE)
                result.append(shots.crowded(shot.on_cells(cells)))
            else:
                result.append(shot)
        return result
