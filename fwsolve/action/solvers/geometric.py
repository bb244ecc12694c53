"""Long and infinite horizons, for time-free coefficients.

A path that lingers at a point of rest can slide in time at almost no cost, which stalls a solver
that works on a fixed timing. But the best timing of a curve is known: by Maupertuis's principle it
keeps the Hamiltonian at a constant E, so that |x'| = √(|b|² + 2E) in the metric of the noise.

As in the geometric minimum action method (Heymann and Vanden-Eijnden, Comm. Pure Appl. Math. 61,
2008), this solver alternates between timing the curve so and relaxing it, here by Newton's method
on an adaptive mesh. It lowers E towards 0, which is the quasipotential, or until the horizon is
used up. Degenerate noise has no such metric, and an event with a memory has its own timing. Then
the path is lengthened by pauses where it is nearly at rest, as in Wan's method (Commun. Comput.
Phys. 18, 2015). Either way, the last lengthening's change of the rate joins the error.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from fwsolve.action.events.constraint import Constraint
from fwsolve.action.mesh import Mesh
from fwsolve.action.solution import WITH_PATH, Solution
from fwsolve.action.solvers.refining import adaptive
from fwsolve.action.solvers.refining.sensitivity import by_time
from fwsolve.arrays import Floats
from fwsolve.progress import OUT_OF_TIME, out_of_time
from fwsolve.status import Route, Status

_MOST_ROUNDS = 24
_ENERGY_CUT = 1 / 30  # of E in each round. Near a hyperbolic point, the rate's excess follows suit.
_SAMPLES = 48  # to a cell, for the timing
_NEAR_REST = 0.3  # of how far a path moves
_NEWTON_STEPS = 6  # to find a point of rest from there
_GROWTH, _MOST_PIECES = 3, 8  # of a cell in one round
_PAUSE, _PAUSE_GROWTH = 2.0, 1.2  # relaxation times in the first round, and from round to round
_NO_GAIN = 0.05  # of the tolerance
_LOOSEST = 1e-3  # tolerance, of the first rounds
_VANISHED = 1e-11  # of the first rate: below this the event needs no noise
_SAME_CURVE, _CURVE_POINTS = 0.08, 400  # a distance, relative to how far the paths move
_AT_REST = 10  # times the root of the tolerance: the distance from a point of rest, relatively
_BESIDE = 0.1  # of how far a path moves
_UNSETTLED = "the rate was still falling as the horizon grew"


def solve(
    constraint: Constraint,
    start: Solution,
    tolerance: float,
    longest: float,
    ceiling: float,
    known: Sequence[Solution],
) -> Solution:
    """Lengthen a path until its rate stops falling, or until it lasts for `longest`.

    It is given up, as ABOVE, once it cannot get below `ceiling` or has joined a `known` curve.
    """
    if start.time >= longest * (1 - 1e-9):
        return adaptive.solve(constraint, start, tolerance, ceiling)
    found = (
        start if start.status is Status.CONVERGED else adaptive.solve(constraint, start, _LOOSEST)
    )
    first, gain, energy = found.rate, np.inf, np.inf
    for index in range(_MOST_ROUNDS):
        if found.status not in WITH_PATH or out_of_time():
            break
        if found.rate < _VANISHED * first:
            return replace(found, error=found.rate, rate=0.0, status=Status.CERTAIN, reason="")
        slope = abs(by_time(constraint, found))
        # If the rate fell as slowly as 1/T from here on, it would lose T·|dI/dT|.
        dear = found.rate * (1 - _LOOSEST) - found.error - 2 * slope * found.time > ceiling
        if dear or any(_same_curve(found, other) for other in known if other.rate <= found.rate):
            return replace(found, status=Status.ABOVE)
        energy = _ENERGY_CUT * min(slope, energy, found.rate / found.time)
        longer = _lengthened(constraint, found, energy, index, longest)
        last = longer.time >= longest * (1 - 1e-9)
        wanted = np.clip(_ENERGY_CUT**2 * gain / found.rate, tolerance / 4, _LOOSEST / 10)
        better = adaptive.solve(constraint, longer, tolerance if last else wanted, confirm=last)
        if last or better.status not in WITH_PATH:
            found = better if better.status in WITH_PATH or last else _unsettled(found, np.inf)
            return replace(found, route=Route.GEOMETRIC)
        before, gain = gain, abs(found.rate - better.rate)
        # The gains fall geometrically, so what is left is a small share of the last one.
        left = gain * (np.clip(5 * gain / (before + 1e-300), 0.2, 1) if np.isfinite(before) else 1)
        error, shorter, found = left + better.error + found.error, found, better
        if error <= 0.7 * tolerance * found.rate and index:
            # The longer a path, the more freely it slides, and the sooner a solver stalls on it.
            if gain <= _NO_GAIN * tolerance * found.rate:
                found, error = shorter, error + gain
            found = adaptive.solve(constraint, found, 0.3 * tolerance)
            found = replace(found, error=error + found.error, route=Route.GEOMETRIC)
            if found.status is not Status.CONVERGED:
                return found
            return found if longest == np.inf else _padded(constraint, found, longest, tolerance)
    if found.status not in WITH_PATH:
        return found
    return _unsettled(replace(found, route=Route.GEOMETRIC), 10 * gain + found.error)


def _same_curve(one: Solution, other: Solution) -> bool:
    """Whether each passes near every point of the other, whatever their timing."""
    scale = np.maximum(np.abs(one.path).max(0), np.abs(other.path).max(0))
    scale = np.maximum(scale, 1e-6 * scale.max())

    def evenly_spaced(path: Floats) -> Floats:
        points = np.vstack([0 * scale, path / scale])
        lengths = np.r_[0, np.abs(np.diff(points, axis=0)).max(1).cumsum()]
        places = np.linspace(0, lengths[-1], _CURVE_POINTS)
        return np.column_stack([np.interp(places, lengths, column) for column in points.T])

    distances = cdist(evenly_spaced(one.path), evenly_spaced(other.path), "chebyshev")
    return bool(max(distances.min(0).max(), distances.min(1).max()) < _SAME_CURVE)


def _unsettled(found: Solution, error: float) -> Solution:
    reason = OUT_OF_TIME if out_of_time() else found.reason or _UNSETTLED
    return replace(found, error=error, status=Status.INACCURATE, reason=reason)


def _lengthened(
    constraint: Constraint, found: Solution, energy: float, index: int, longest: float
) -> Solution:
    """A start that follows the same curve with more time."""
    window, mesh = constraint.window, found.mesh
    ts = np.r_[0.0, mesh.times(np.arange(1, _SAMPLES + 1) / _SAMPLES)]
    middles, steps = (ts[1:] + ts[:-1]) / 2, np.diff(ts)
    states = window.x0 + found.path_at(middles)
    if window.unforced.any() or constraint.conditions.has_memory(found.row):
        durations = steps + _pauses(constraint, states) * _PAUSE * _PAUSE_GROWTH**index
    else:
        values = constraint.dynamics.coefficients(middles, states)
        both = np.diff(found.path_at(ts), axis=0), values.drift
        if values.noise.ndim == 2:
            squares = [(v**2 / values.variance).sum(1) for v in both]
        else:
            metric = np.linalg.inv(values.covariance)
            squares = [np.einsum("ni,nij,nj->n", v, metric, v) for v in both]
        durations = np.sqrt(squares[0] / (squares[1] + 2 * energy)) + 1e-6 * steps
    if durations.sum() > longest:
        share = (longest - found.time) / (durations.sum() - found.time)
        durations = steps + share * (durations - steps)
    new_ts = np.r_[0.0, np.cumsum(durations)]
    # The old cells, with those that grew cut into pieces of about their neighbours' old width.
    timed = Mesh(np.r_[new_ts[:-1:_SAMPLES], min(new_ts[-1], longest)])
    widest = np.maximum(_GROWTH * mesh.widths, 2 / window.paces.gentlest)
    counts = np.minimum(np.ceil(timed.widths / widest), _MOST_PIECES)
    if window.unforced.any():  # an oscillation goes on through a pause
        counts = np.minimum(np.ceil(timed.widths * window.paces.gentlest / 3), 4 * _MOST_PIECES)
    places = np.r_[0, np.cumsum(counts)]
    timed = Mesh(np.interp(np.arange(places[-1] + 1), places, timed.edges))
    old = np.interp(timed.ts, new_ts, ts)
    assert found.costate is not None
    path, costate = found.path_at(old), mesh.values_at(found.costate, old)
    return replace(found.on(timed), path=path, costate=costate)


def _pauses(constraint: Constraint, states: Floats) -> Floats:
    """At the state nearest to each point of rest that the path visits, its relaxation time."""
    dynamics, pattern = constraint.dynamics, constraint.window.structure.uses
    scale, zeros = np.ptp(states, axis=0) + 1e-300, np.zeros(len(states))
    speed = np.abs(dynamics.coefficients(zeros, states).drift / scale).max(1)
    padded = np.r_[np.inf, speed, np.inf]
    slow = np.flatnonzero((speed <= padded[:-2]) & (speed < padded[2:]))
    rests = states[slow]
    for _ in range(_NEWTON_STEPS):
        values = dynamics.coefficients(zeros[slow], rests)
        jacobians = pattern.dense(values.jacobian)
        steps = (np.linalg.pinv(jacobians) @ np.nan_to_num(values.drift)[..., None])[..., 0]
        rests = rests - steps
    distances = np.abs((states[slow] - rests) / scale).max(1)
    found = (np.abs(steps / scale).max(1) < 1e-3) & (distances < _NEAR_REST)
    slow, rests, distances, jacobians = (a[found] for a in (slow, rests, distances, jacobians))
    pauses, usual = zeros.copy(), constraint.window.paces.slowest
    # A spiral comes near the same point again and again.
    visits = np.cumsum(np.abs(np.diff(rests, axis=0, prepend=np.inf) / scale).max(1) > 1e-2)
    for visit in np.unique(visits):
        nearest = np.where(visits == visit, distances, np.inf).argmin()
        pace = np.abs(np.linalg.eigvals(jacobians[nearest]).real).min()
        pauses[slow[nearest]] = 1 / min(max(pace, usual / 10), constraint.decay or np.inf)
    if not pauses.any():
        pauses[speed.argmin()] = 1 / usual
    return pauses


def _padded(constraint: Constraint, found: Solution, horizon: float, tolerance: float) -> Solution:
    """The same rate for a longer horizon, which is spent where the path is at rest."""
    assert found.costate is not None
    window, mesh = constraint.window, found.mesh
    at_edges = np.pad(found.path[mesh.degree - 1 :: mesh.degree], ((1, 0), (0, 0)))
    drift = constraint.dynamics.coefficients(mesh.edges, window.x0 + at_edges).drift
    distance = np.abs(drift / (np.abs(found.path).max(0) + 1e-300)).max(1) / window.paces.slowest
    edge = 0 if window.steady else int(distance.argmin())
    longer = Mesh(
        np.r_[mesh.edges[: edge + 1], mesh.edges[edge:-1] + horizon - found.time, horizon]
    )
    node = [edge * mesh.degree] * mesh.degree
    path, costate = (
        np.insert(found.path, node, at_edges[edge], 0),
        np.insert(found.costate, node, 0, 0),
    )
    padded = replace(found, mesh=longer, path=path, costate=costate, slope=0.0)
    if window.steady or distance[edge] < _AT_REST * np.sqrt(tolerance):
        return padded
    return adaptive.solve(constraint, padded.on(constraint.first_mesh(horizon)), tolerance)


def without_wait(constraint: Constraint, start: Solution) -> Solution:
    """A start that leaves out the time that this one spends beside x0, and is shifted to fit."""
    mesh, extent = start.mesh, np.abs(start.path).max(0)
    away = (np.abs(start.path) > _BESIDE * extent).any(1)
    wait = max(mesh.ts[away.argmax()] - 2 / constraint.window.paces.slowest, 0)
    shorter = constraint.first_mesh(start.time - wait)
    path = start.path_at(start.time - shorter.horizon + shorter.ts)
    path -= np.outer(
        np.exp(-shorter.ts * constraint.window.paces.slowest),
        start.path_at(np.array([wait])),
    )
    return Solution(shorter, path, start.row, start.rate, iterations=start.iterations)
