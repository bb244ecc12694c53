"""One branch of minima at other times, which is what a probability needs."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fwsolve.action.events.constraint import Constraint
from fwsolve.action.search.probes import probes_at
from fwsolve.action.search.starts import Aim, from_probes
from fwsolve.action.search.times import retimed
from fwsolve.action.solution import WITH_PATH, Solution
from fwsolve.action.solvers.batched import runs, shots
from fwsolve.action.solvers.batched.accuracy import confirmed
from fwsolve.action.solvers.batched.loop.states import Effort
from fwsolve.action.solvers.refining import adaptive
from fwsolve.action.solvers.refining.sensitivity import with_slope
from fwsolve.status import Route, Status

_EFFORT = Effort(most_steps=40, accuracy=1e-3)
_FEW_STEPS = 15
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
        batch = [shots.like(window, conditions, *pair) for pair in zip(sources, times, strict=True)]
        landings = runs.descend(window, conditions, batch, _EFFORT, [ceiling] * len(batch))
        near = {}
        for index, landing in enumerate(landings):
            # A steep margin marks a barrier, past which a descent may have changed its route.
            on_course = sources[index].route is Route.BATCHED or landing.end.steps < _FEW_STEPS
            if landing.beaten:
                results[index] = replace(sources[index], status=Status.ABOVE)
            elif landing.near and on_course:
                near[index] = landing
        minima = confirmed(window, conditions, list(near.values()), tolerance)
        for index, minimum in zip(near, minima, strict=True):
            results[index] = minimum.solution() if minimum.converged else None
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
    window, conditions = constraint.window, constraint.conditions
    if not shots.applies(window, conditions):
        return []
    radius, depth = math.sqrt(2 * ceiling), abs(constraint.noise_free_margin)
    probes, aim = probes_at(window, conditions, radius), Aim(constraint.row, radius, depth, True)
    batch, landings = from_probes(window, conditions, probes, [aim])
    batch += [landing.shot for landing in landings]
    for _ in range(_STEPS_TO_EDGE):  # one at a time, or L-BFGS would learn to slide down the valley
        landings = runs.descend(window, conditions, batch, Effort(1))
        batch = [landing.shot for landing in landings]
    near = (one for one in landings if abs(one.end.shortfall) < _NEAR_EDGE)
    return [landing.solution() for landing in near if landing.rate < ceiling]
