"""Following one dip of the rate against time down to its minimum, with the derivative dI/dt."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fwsolve.action import adaptive, envelope, search
from fwsolve.action.goal import Candidate
from fwsolve.overload.at_time import Overloads
from fwsolve.status import Status

_MOST_STEPS = 40


def retimed(problem: Overloads, found: Candidate, time: float, tau: float) -> Candidate:
    """A start for an overload at another time: the same departure from the noise-free path."""
    window = problem.window
    mesh = window.starting_mesh(time, tau, both_ends=not window.steady)
    start = found.on(mesh)
    old = window.reference(mesh.ts * found.mesh.horizon / time)
    return replace(start, path=start.path - old + window.reference(mesh.ts))


class _Sample(NamedTuple):
    time: float
    slope: float
    found: Candidate


def follow(
    problem: Overloads, row: int, side: int, found: Candidate, known: list[Candidate]
) -> Candidate:
    """Walk down the rate in time until the slope turns, then close in on the turn."""
    window, tolerance = problem.window, problem.tolerance
    goal = problem.limits.goal(row, side)
    latest = _Sample(found.mesh.horizon, envelope.by_duration(window, goal, found), found)
    samples = [latest]
    stride = min(latest.time / 4, window.horizon / 32, window.response_time / 2)
    ceiling, doubt = problem.ceiling(known), np.inf
    for _ in range(_MOST_STEPS):
        best = min(samples, key=lambda sample: sample.found.rate)
        ahead = [s for s in samples if (s.time - best.time) * best.slope < 0]
        allowed = 0.2 * tolerance * best.found.rate
        if best.time == window.horizon and best.slope <= 0:
            return best.found
        if ahead:
            other = min(ahead, key=lambda sample: abs(sample.time - best.time))
            time, doubt = _between(best, other, samples)
            if (
                doubt <= allowed
                or best.found.rate - 3 * abs(best.slope * (other.time - best.time)) > ceiling
            ):
                return replace(best.found, error=best.found.error + min(doubt, allowed))
            # Where the forecast jumps, the minimum may lie on the jump itself.
            kinks = window.kinks[(window.kinks - best.time) * (window.kinks - other.time) <= 0]
            if len(kinks) == 1 and len(samples) > 3:
                just_past = best.time - 0.9 * allowed / best.slope
                time = {best.time: just_past, other.time: time}.get(kinks[0], kinks[0])
        elif abs(best.slope) * window.horizon <= allowed:
            return replace(best.found, error=best.found.error + abs(best.slope) * window.horizon)
        else:
            time = float(
                np.clip(best.time - np.sign(best.slope) * stride, best.time / 3, window.horizon)
            )
            stride *= 2
        start = retimed(problem, best.found, time, goal.tau)
        if goal.excess(start.mesh, window.reference(start.mesh.ts))[0] >= 0:
            return search.noise_free(window, time)
        found = adaptive.solve(window, goal, start, 0.7 * tolerance)
        if found.status is not Status.CONVERGED:
            found = problem.on_side(row, side, time, [], 2 * best.found.rate)
        if found.status is Status.CONVERGED:
            samples.append(_Sample(time, envelope.by_duration(window, goal, found), found))
        elif found.status is Status.ABOVE and found.rate > best.found.rate:
            samples.append(_Sample(time, np.nan, found))
        else:
            break
    reason = "the search for the time of overload did not settle"
    error = min(best.found.error + doubt, best.found.rate)
    return replace(best.found, error=error, status=Status.INACCURATE, reason=reason)


def _between(best: _Sample, other: _Sample, samples: list[_Sample]) -> tuple[float, float]:
    """The next time to try between two samples, and how far the minimum may lie below the best."""
    width = other.time - best.time
    fall, rise = best.slope * width, other.slope * width
    gain = other.found.rate - best.found.rate
    doubt = -fall
    if not rise > 0:
        return best.time + width / 2, doubt
    # The minimum of the cubic through both values and slopes; at a kink, where the tangents meet.
    bend, twist = 3 * gain - 2 * fall - rise, fall + rise - 2 * gain
    share = -fall / (bend + np.sqrt(max(bend**2 - 3 * twist * fall, 0)) + 1e-300)
    nearest = min((s for s in samples if s is not best), key=lambda s: abs(s.time - best.time))
    curvature = (nearest.slope - best.slope) / (nearest.time - best.time)
    if curvature > 0 and abs(best.slope) < 0.1 * abs(nearest.slope):
        doubt = min(doubt, 2 * best.slope**2 / min(curvature, (rise - fall) / width**2))
    elif len(samples) > 4:
        share = (rise - gain) / (rise - fall)
    return best.time + width * float(np.clip(share, 1e-3, 0.95)), doubt
