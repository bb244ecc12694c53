"""The time of an event that may come at any time: where to start, and how to find the best."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fwsolve.action.events.conditions import Conditions
from fwsolve.action.events.constraint import Constraint
from fwsolve.action.solution import WITH_PATH, Solution
from fwsolve.action.solvers.refining import adaptive
from fwsolve.action.solvers.refining.sensitivity import with_slope
from fwsolve.action.window import Window
from fwsolve.arrays import Floats
from fwsolve.progress import out_of_time
from fwsolve.status import Status

_EARLY = np.array([1 / 512, 1 / 32])  # of the horizon, for a start beside the event
_EVEN = 8
_MOST_TIMES = 96
_DIP_RANGE, _MOST_DIPS = 10, 6
_SMALL_MOVE = 0.05  # of the time
_FIRST_STEP = 0.01  # of the time
_BESIDE = 1e-3  # of a bracket: the nearest to its end that a trial may be
_MOST_SOLVES = 40


def scan_times(window: Window, conditions: Conditions) -> Floats:
    """Times so close that each dip of a rate lies beside one. The last is the horizon."""
    mesh = window.mesh.with_edges(conditions.timing.mesh.edges)
    even = np.arange(1, _EVEN + 1) / _EVEN
    # Each cell of that mesh holds about one change of the coefficients, or of the noise-free path.
    own = mesh.times(np.array([0.5, 1]))[np.repeat(mesh.widths < 2 * window.horizon / _EVEN, 2)]
    own = own[own > _EARLY[0] * window.horizon]
    times = np.union1d(own[:: len(own) // _MOST_TIMES + 1], np.r_[_EARLY, even] * window.horizon)
    return times[np.diff(times, append=np.inf) > 1e-6 * window.horizon]


def dips(rates: list[float]) -> list[int]:
    """The places of the finite local minima, the ends included."""
    padded = [np.inf, *rates, np.inf]
    return [place for place, rate in enumerate(rates) if padded[place] >= rate < padded[place + 2]]


def likely_times(constraint: Constraint) -> Floats:
    """Where the noise-free path comes nearest the event, for how loud the noise has been.

    This is for SDEs that cannot be driven, and so have no linearised rate to go by.
    """
    window, conditions, row = constraint.window, constraint.conditions, constraint.row
    mesh = window.dense.with_edges(conditions.timing.mesh.edges)
    xs = window.x0 + window.reference(mesh.ts)
    loudness = window.dynamics.samples(mesh.ts, xs).variance / (window.spread**2 + 1e-300)
    gathered = mesh.integrated(loudness.sum(1, keepdims=True), 2 * window.paces.slowest)[:, 0]
    rates = conditions.margins(row, mesh, xs) ** 2 / np.abs(gathered)
    rates = np.nan_to_num(rates, nan=np.inf)
    found = np.array(dips(rates.tolist()), int)
    found = found[rates[found] < _DIP_RANGE * rates.min()]
    return np.union1d(mesh.ts[found[np.argsort(rates[found])[:_MOST_DIPS]]], [window.horizon])


def retimed(constraint: Constraint, found: Solution, time: float) -> Solution:
    """A start for an event at `time`: the same departure from the noise-free path, moved to fit."""
    window, mesh = constraint.window, constraint.first_mesh(time)
    if abs(time / found.time - 1) < _SMALL_MOVE:  # the refined cells still lie about right
        mesh = adaptive.coarser(found.on(found.mesh.stretched(time)), mesh).mesh
    # The last few relaxation times are shifted, and what comes before is stretched.
    kept = min(4 / window.paces.slowest, time / 2, found.time / 2)
    old = np.interp(mesh.ts, [0, time - kept, time], [0, found.time - kept, found.time])
    path = found.path_at(old) - window.reference(old) + window.reference(mesh.ts)
    costate = None if found.costate is None else found.mesh.values_at(found.costate, old)
    return replace(found.on(mesh), path=path, costate=costate)


def _is_below_tangent(one: Solution, other: Solution, tolerance: float) -> bool:
    tangent = other.rate + other.slope * (one.time - other.time)
    return one.rate < tangent - 2 * tolerance * one.rate


def at_best_time(
    constraint: Constraint, first: Solution, solve: Callable[[Solution], Solution], tolerance: float
) -> Solution:
    """Follow a minimum down dI/dt, by the secant method within a bracket.

    Between the two ends of the bracket the rate is taken as convex, so it lies above the meeting
    point of their tangents. What that leaves to gain joins the error.
    """
    horizon, kinks = constraint.window.horizon, constraint.conditions.timing.kinks
    best = latest = with_slope(constraint, first)
    earlier = later = None  # the nearest solutions at which the rate falls, and rises
    step, gain, steps = _FIRST_STEP, np.inf, first.iterations
    for count in range(_MOST_SOLVES):
        if latest.status in WITH_PATH and np.isfinite(latest.slope):
            best = min(best, latest, key=lambda found: found.rate)
            earlier, later = (latest, later) if latest.slope < 0 else (earlier, latest)
            other = later if latest.slope < 0 else earlier
            if other and latest is best and _is_below_tangent(latest, other, tolerance):
                # The path has changed to another branch, of which the bracket knows nothing.
                earlier, later = (latest, None) if latest.slope < 0 else (None, latest)
                step = _FIRST_STEP
        elif count:
            step /= 16
        else:
            return first
        if earlier and later:
            width = later.time - earlier.time
            meeting = (earlier.rate - later.rate + later.slope * width) / (
                later.slope - earlier.slope
            )
            gain = best.rate - (earlier.rate + earlier.slope * np.clip(meeting, 0, width))
            convex = gain >= -2 * tolerance * best.rate  # which across a gust it is not
            if not convex:
                gain = max(-earlier.slope, later.slope) * width
            secant = -earlier.slope / (later.slope - earlier.slope)
            share = 0.5 if count % 3 == 2 else np.clip(secant, 0.02, 0.98)
            if np.isclose(kinks, best.time, rtol=1e-7, atol=0).any():  # the slope jumps there
                share = np.clip(meeting / width, _BESIDE, 1 - _BESIDE)
            time = earlier.time + width * (share if convex else 0.5)
            between = kinks[(kinks > earlier.time * (1 + 1e-7)) & (kinks < later.time * (1 - 1e-7))]
            time = between[np.abs(between - time).argmin()] if len(between) else time
        else:
            last = earlier or later
            assert last is not None
            room = horizon - last.time if earlier else last.time
            gain = abs(last.slope) * room
            time = min(last.time * (1 + step), horizon) if earlier else last.time / (1 + step)
            step = min(4 * step, 3)
        if gain <= 0.3 * tolerance * best.rate or out_of_time():
            break
        start = retimed(constraint, replace(best, iterations=steps), time)
        latest = with_slope(constraint, solve(start))
        steps = latest.iterations
    error = best.error + max(gain, 0)
    if best.status is Status.CONVERGED and gain > 0.3 * tolerance * best.rate:
        best = replace(
            best, status=Status.INACCURATE, reason="the time of the event did not settle"
        )
    return replace(best, error=error, iterations=steps)
