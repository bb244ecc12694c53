"""One branch of minima at other times, which is what a probability needs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fwsolve.action.events.constraint import Constraint
from fwsolve.action.search import starts
from fwsolve.action.search.probes import probes_at
from fwsolve.action.search.times import retimed
from fwsolve.action.solution import WITH_PATH, Solution
from fwsolve.action.solvers.batched import runs, shots
from fwsolve.action.solvers.batched.accuracy import confirmed
from fwsolve.action.solvers.batched.descent import Effort
from fwsolve.action.solvers.refining import adaptive
from fwsolve.action.solvers.refining.sensitivity import with_slope
from fwsolve.status import Route, Status

_EFFORT = Effort(most_steps=40, accuracy=1e-3)
_STEPS_TO_EDGE, _NEAR_EDGE = 3, 0.05


@np.errstate(all="ignore")
def at_times(
    constraint: Constraint,
    sources: Sequence[Solution],
    times: Sequence[float],
    tolerance: float,
    ceiling: float,
) -> list[Solution]:
    """From each source, the minimum for an event at just that time, with its dI/dt.

    One that is dearer than `ceiling` comes back as ABOVE.
    """
    window, conditions = constraint.window, constraint.conditions.at_horizon()
    results: list[Solution | None] = [None] * len(sources)
    if shots.applies(window, conditions) and shots.is_faithful(window, conditions):
        batch = shots.like(window, conditions, sources, np.array(times))
        ends = runs.run(
            window, conditions, batch, _EFFORT, np.full(len(batch), ceiling), compete=False
        )
        end = ends.end
        for index in np.flatnonzero(end.beaten).tolist():
            results[index] = replace(sources[index], status=Status.ABOVE)
        near = np.flatnonzero((np.abs(end.shortfall) < 0.02) & (end.slope > 0) & ~end.beaten)
        finer = confirmed(window, conditions, ends[near], tolerance)
        for position, index in enumerate(near.tolist()):
            # A steep margin marks a barrier, past which a descent may have changed its route.
            if finer.good[position] and (
                sources[index].route is Route.BATCHED or end.steps[index] < 15
            ):
                results[index] = finer.solution(position)
    return [
        found or _refined(constraint, source, time, tolerance, ceiling)
        for found, source, time in zip(results, sources, times, strict=True)
    ]


def _refined(
    constraint: Constraint, source: Solution, time: float, tolerance: float, ceiling: float
) -> Solution:
    found = adaptive.solve(constraint, retimed(constraint, source, time), tolerance, ceiling)
    return with_slope(constraint, found) if found.status in WITH_PATH else found


def along_valley(constraint: Constraint, ceiling: float) -> list[Solution]:
    """Paths that just meet the event for less than `ceiling`, from all sides. They are no minima.

    Where the action is nearly flat along the event's edge, they show where else paths meet it.
    """
    window, conditions, rows = constraint.window, constraint.conditions, np.array([constraint.row])
    if not shots.applies(window, conditions):
        return []
    radius = np.sqrt([2 * ceiling])
    depth = np.abs(constraint.excess(window.mesh, window.path))
    probes = probes_at(window, conditions, radius[0])
    found = starts.from_probes(window, conditions, probes, rows, radius, depth, True)
    if found is None:
        return []
    batch = replace(found[0], depth=np.resize(depth, len(found[0])))
    for _ in range(_STEPS_TO_EDGE):  # one at a time, or L-BFGS would learn to slide down the valley
        ends = runs.run(window, conditions, batch, Effort(1))
        batch = ends.shots
    near = (np.abs(ends.end.shortfall) < _NEAR_EDGE) & (ends.rate < ceiling)
    return [ends.solution(index) for index in np.flatnonzero(near).tolist()]
