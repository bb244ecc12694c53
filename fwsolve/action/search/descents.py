"""Descents by the batched solver, under each problem's ceiling, and what they have found."""

import math

from fwsolve.action.events.conditions import Conditions
from fwsolve.action.search.findings import Findings
from fwsolve.action.search.outcomes import Request
from fwsolve.action.solvers.batched import runs, shots
from fwsolve.action.solvers.batched.landing import Landing
from fwsolve.action.solvers.batched.loop.states import Effort, Stop
from fwsolve.action.solvers.batched.shots import Shot
from fwsolve.action.window import Window

# The gradient is taken far below what the rate needs. A start that was nudged off a saddle cannot
# get there unless the saddle's negative curvature is below about 0.003.
_ACCURACY = 2e-5
_MOST_STEPS = 60
_MOST_RETRIES = 3


class Descents:
    def __init__(
        self, window: Window, conditions: Conditions, request: Request, rows: list[int]
    ) -> None:
        self.window, self.conditions, self.request = window, conditions, request
        # Otherwise its minima are only starts for another solver.
        self.is_final = not request.forever and shots.is_faithful(window, conditions)
        problems = [conditions.problem.item(row) for row in rows]
        self.findings = {problem: Findings(request) for problem in dict.fromkeys(problems)}
        self.of_row = {
            row: self.findings[problem] for row, problem in zip(rows, problems, strict=True)
        }

    def descend(self, batch: list[Shot], *, beside_minima: bool = False) -> None:
        """Run, and run again whatever needs the whole event or a finer mesh."""
        for shot in batch:
            self.of_row[shot.row].starts += 1
        batch = self._with_minima(batch) if beside_minima else batch
        effort = Effort(_MOST_STEPS, _ACCURACY, self.request.factor, self.request.slack)
        for retries_left in range(_MOST_RETRIES, -1, -1):
            if not batch:
                return
            owners = [self.of_row[shot.row] for shot in batch]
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
        if landing.merged or self.of_row[shot.row].falls_short(landing):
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
        for found in dict.fromkeys(self.of_row[shot.row] for shot in batch):
            for one in found.landings:
                if one.at_rest and one.rate <= found.best and not one.shot.relaxed:
                    known[found] = one.shot._replace(optional=True)
        result = list(known.values())
        for shot in batch:
            minimum = known.get(self.of_row[shot.row], shot).resolution
            walled = shots.could_meet_a_wall(self.window, shot.resolution)
            if walled and minimum.warp == shots.BY_WALL:
                cells = min(max(minimum.cells, shot.resolution.cells), shots.ROOM_TO_DOUBLE)
                result.append(shots.crowded(shot.on_cells(cells)))
            else:
                result.append(shot)
        return result
