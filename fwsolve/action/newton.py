"""Minimising on one mesh: a trust-region Newton method on an augmented Lagrangian.

A point is accepted only if the Hessian has no negative direction; otherwise that way is taken.
"""

from dataclasses import replace

import numpy as np

from fwsolve.action import krylov
from fwsolve.action.augmented import Augmented, Point, inside
from fwsolve.action.banded import Factor
from fwsolve.action.goal import Candidate, Goal
from fwsolve.action.window import Window
from fwsolve.status import Status
from fwsolve.threads import one_thread

_MOST_STEPS = 250
_MOST_STALLS = 8
# The largest penalty, in units of the action. Beside a wall the action itself is far stiffer.
_STIFFEST, _STIFFEST_BY_WALL = 1e8, 1e16


def minimize_on_mesh(
    window: Window, goal: Goal, start: Candidate, tolerance: float, ceiling: float = np.inf
) -> Candidate:
    """Descend from `start`, and stop early, as ABOVE, on proof that the minimum passes `ceiling`.

    The error is that of the minimisation alone. INACCURATE means that the descent stalled
    or, with an infinite error, that it needs a finer mesh to go on.
    """
    with np.errstate(all="ignore"), one_thread():
        problem = Augmented(window, goal, inside(window, start))
        point = problem.at(problem.start.path)
        if np.isinf(point.merit):
            return replace(start, status=Status.FAILED, reason=UNDEFINED)
        try:
            found = _descend(problem, point, tolerance, ceiling)
        except np.linalg.LinAlgError:
            return replace(start, status=Status.FAILED, reason=UNDEFINED)
    blocked = found.reason and problem.refusals > _MOST_STALLS
    return replace(found, reason=UNDEFINED) if blocked else found


UNDEFINED = (
    "the drift, the diffusion or a derivative of theirs is NaN or infinite on the way to the "
    "event; define them wherever the noise can take x"
)


def _descend(problem: Augmented, point: Point, tolerance: float, ceiling: float) -> Candidate:
    radius, last_violation, stalls = np.sqrt(problem.typical), np.inf, 0
    stiffest, all_stalls = _STIFFEST_BY_WALL if problem.window.walled else _STIFFEST, 0

    def ended(status: Status, error: float, reason: str = "") -> Candidate:
        return Candidate(
            problem.mesh, point.path, point.merit, error, status, point.local.p, point.pull, reason
        )

    for _ in range(_MOST_STEPS):
        size = abs(point.merit) + 1e-12 * problem.typical
        full_radius, enough = 0.5 * np.sqrt(size), 2e-3 * tolerance * size
        factor, gradient, hessian = problem.quadratic(point)
        gradient += 1e-30 * full_radius  # an exact zero gives Lanczos nothing to grow from
        space = krylov.model(hessian, gradient, full_radius)
        remaining, violation = space.step(full_radius)[2], problem.violation(point)
        stalled = False
        if remaining > 1e-6 * enough:
            trial, radius = _step(problem, point, factor, space, min(radius, 4 * full_radius))
            stalled = trial is None or point.merit - trial.merit < 1e-3 * min(enough, remaining)
            point = trial or point
            violation = problem.violation(point)
        if stalled and remaining > enough:
            stalls, all_stalls, radius = stalls + 1, all_stalls + 1, full_radius / 100
            if all_stalls > _MOST_STALLS:
                break
        if remaining > max(enough, min(1e-2 * violation, 1e-3 * size)) and stalls < 2:
            continue
        if (
            point.merit > ceiling
            and problem.barrier < 1e-2
            and not stalls
            and problem.resolves(point)
        ):
            return ended(Status.ABOVE, np.inf)
        if (
            violation <= 0.05 * tolerance * size
            and not problem.barrier
            and (remaining <= enough or stalls)
        ):
            if remaining > enough:
                return ended(Status.INACCURATE, 10 * remaining + violation, _STALLED)
            trial = _leave_saddle(problem, point, factor, hessian, full_radius, enough)
            if trial is None:
                return ended(Status.CONVERGED, 2 * remaining + violation)
            point, radius, last_violation = trial, full_radius, np.inf
            continue
        if problem.window.walled and problem.stiffness > 1e4 and not problem.resolves(point):
            return ended(Status.INACCURATE, np.inf)
        if violation > 0.05 * last_violation:
            if problem.stiffness >= stiffest and violation > 0.7 * last_violation:
                break
            growth = 100 if violation > 0.7 * last_violation else 10
            problem.stiffness = min(growth * problem.stiffness, stiffest)
        problem.barrier *= 0.03 * (problem.barrier > 1e-5)
        problem.multiplier, problem.anchor = point.pull, point.local.p
        problem.typical = max(problem.typical / 10, min(size, 10 * problem.typical))
        last_violation, stalls, radius = violation, 0, max(radius, full_radius / 10)
        point = problem.at(point.path)
    if violation < 1e-2 * size and remaining < 1e-2 * size:
        return ended(Status.INACCURATE, 10 * (remaining + violation), _STALLED)
    return ended(Status.FAILED, np.inf, "no path that meets the event was found")


_STALLED = "the minimisation stalled, as it does where the best path runs along a kink or a wall"


def _step(
    problem: Augmented, point: Point, factor: Factor, space: krylov.Subspace, radius: float
) -> tuple[Point | None, float]:
    """Shrink the radius until a step lowers the merit. Return the new point and the next radius."""
    for _ in range(12):
        z, length, promised = space.step(radius)
        trial = problem.at(problem.moved(point.path, factor.path(z)))
        gained = point.merit - trial.merit
        if promised < 1e-12 * abs(point.merit):  # too small to see in the merit
            return (trial if gained > -1e-10 * abs(point.merit) else None), radius
        if gained > 0.05 * promised:
            return trial, max(radius, 2.5 * length) if gained > 0.6 * promised else length
        radius = length / 4
    return None, radius


def _leave_saddle(
    problem: Augmented,
    point: Point,
    factor: Factor,
    hessian: krylov.Operator,
    radius: float,
    enough: float,
) -> Point | None:
    """A clearly lower point along a direction of negative curvature, if there is one."""
    curvature, z = krylov.least_curvature(
        hessian, np.random.default_rng(0).normal(size=point.path.size)
    )
    while -curvature * radius**2 / 2 > enough:
        steps = (problem.moved(point.path, factor.path(s * radius * z)) for s in (1, -1))
        trial = min(map(problem.at, steps), key=lambda trial: trial.merit)
        if trial.merit < point.merit + 0.1 * curvature * radius**2 / 2:
            return trial
        radius /= 3
    return None
