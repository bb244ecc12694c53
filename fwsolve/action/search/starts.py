"""Every start of every search.

For an event with a margin, starts are noises: the optimum of the linearised problem at each time
at which that has a dip, and then the probes that did better than the linearisation can explain.
Paths are drawn directly for a fixed end, and where no noise has led to the event.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from fwsolve.action.bounds.walls import noise_walls
from fwsolve.action.events.conditions import Conditions
from fwsolve.action.events.constraint import Constraint
from fwsolve.action.mesh import Mesh
from fwsolve.action.search import times
from fwsolve.action.search.probes import Probes
from fwsolve.action.solution import Solution
from fwsolve.action.solvers.batched import runs, shots
from fwsolve.action.solvers.batched.shots import Shots
from fwsolve.action.window import Window
from fwsolve.arrays import Bools, Floats, Ints

_NUDGE = 0.03  # of a start, at random, so that none sits on a saddle by symmetry
_NUDGED_MODES = 3
_DIP_RANGE = 4.0  # of radii: a dip of the linearised rate that is dearer than this is left out
_WORTH = 0.25  # of the way to the event, that a probe must come to be a start
_HELPS = 0.01  # the same, to be part of one
_FEW, _MANY = 3, 12  # probes that become starts: for a row among others, and for a lone event
_RIVAL = 0.8  # of the way that the best probe comes
_LEAP = 1.6  # a probe's gain, from which it has passed a barrier or a flat stretch
_WELL = 0.9  # of the way that such a probe came, which a weaker one must still come
_MOST_LEAPS = 48
_MOST_COMBINED = 6
_BOWS = np.array([0.0, 0.3, -0.3, 0.8, 0.3, -0.3, -0.8, 0.15])  # relative to the distance
_MOST_MOMENTS = 12  # at which a drawn path may cross, if the time matters
_RAY_LENGTHS = 2.0 ** np.arange(-24, 40, 0.5)  # in spreads
_MOST_RAYS = 6
_SHORT = 0.5  # of the way to the event
_ENLARGEMENTS = 2 ** (np.arange(1, 32) / 4)


def linearised(
    window: Window, conditions: Conditions, rows: Ints, relaxed: Bools | None = None
) -> Shots:
    """The optima of the problems linearised about the noise-free path. A flat row has none.

    Rows that are `relaxed` aim only at their half-spaces.
    """
    free = conditions.free_time[rows]
    scan = times.scan_times(window, conditions) if free.any() else np.array([window.horizon])
    wanted = free[:, None] | (scan == scan[-1])
    which, when = np.nonzero(wanted)
    blank = shots.blank(window, conditions, rows[which], scan[when])
    shifts = np.zeros((len(blank), window.size))
    if conditions.half_spaces is not None:
        # The event is linearised where it happens: at the nearest point of its half-space.
        normals, gaps = (values[blank.row] for values in conditions.half_spaces)
        left = gaps - (normals * window.reference(blank.time)).sum(1)
        shifts = normals * (left / ((normals**2).sum(1) + 1e-300))[:, None]
    if relaxed is not None:
        blank, shifts = replace(blank, relaxed=relaxed[which]), shifts * ~relaxed[which, None]
    margin, gradient, by_shift = runs.linearise(window, conditions, blank, shifts)
    depth = (by_shift * shifts).sum(1) - margin
    norm = np.sqrt((gradient**2).sum((1, 2)))
    # The linearised event may be met already, though the event itself is not.
    depth = np.maximum(depth, 1e-3 * np.abs(depth))
    radii = np.full(wanted.shape, np.inf)
    radii[which, when] = np.where(norm * depth > 0, depth / (norm + 1e-300), np.inf)
    chosen = times.dips(radii) if free.any() else np.isfinite(radii)
    chosen = (chosen & (radii <= _DIP_RANGE * radii.min(1, keepdims=True)))[which, when]
    radius = radii[which, when][chosen, None, None]
    noise = radius * gradient[chosen] / norm[chosen, None, None]
    if not (window.structure.linear and conditions.affine):
        noise[:, :_NUDGED_MODES] += radius * _nudge(noise.shape[2])
    return replace(blank[chosen], noise=noise, depth=depth[chosen])


@cache
def _nudge(noises: int) -> Floats:
    values = np.random.default_rng(0).normal(size=(_NUDGED_MODES, noises))
    values = np.sign(values) * (0.5 + np.abs(values))  # no entry is nearly 0
    return _NUDGE * values / np.linalg.norm(values)


def progress_of(
    window: Window, conditions: Conditions, probes: Probes, rows: Ints
) -> tuple[Floats, Floats]:
    """For each row and probe: the share of the way to the event that it comes, and when."""
    ts, noise_free = probes.mesh.ts, window.reference(probes.mesh.ts)
    if conditions.half_spaces is None:
        paths = np.vstack([probes.paths, noise_free[None]])
        margins = np.array(
            [conditions.margins(row, probes.mesh, window.x0 + paths) for row in rows]
        )
    else:
        normal, gap = (values[rows] for values in conditions.half_spaces)
        moves = np.vstack([probes.paths, noise_free[None]]) @ normal.T - gap
        margins = moves.transpose(2, 0, 1)
    depth = np.maximum(-margins[:, -1:], 1e-300)
    shares = np.nan_to_num(1 + margins[:, :-1] / depth, nan=-np.inf)
    if not conditions.any_time:  # a probe that ran away may well have met the event
        lost = np.isnan(probes.paths[:, -1]).any(1)
        return np.where(lost, shares.max(2), shares[..., -1]), np.full(
            shares.shape[:2], window.horizon
        )
    best = np.minimum(shares, 1.5).argmax(2)
    when = np.where(conditions.free_time[rows, None], ts[best], window.horizon)
    when[best == len(ts) - 1] = window.horizon
    return shares.max(2), when


def from_probes(
    window: Window,
    conditions: Conditions,
    probes: Probes,
    rows: Ints,
    radii: Floats,
    depths: Floats,
    eager: bool,
) -> tuple[Shots, Bools] | None:
    """Starts at these radii. Unless `eager`, only probes that respond more than linearly count.

    A probe that leaps to the event, as over a barrier, is weakened until it just meets it. These
    are marked in the second result.
    """
    pushes = probes.pushes
    if not len(pushes.kind) or not (eager or probes.amplified.any()):
        return None
    shares, when = progress_of(window, conditions, probes, rows)
    leaps = ((shares >= 1) & (probes.gain > _LEAP)) | ((shares >= _WORTH) & probes.stay(window))
    chosen = [
        (index, team)
        for index in range(len(rows))
        for team in _teams(
            probes, shares[index], leaps[index], eager, conditions.half_spaces is None
        )
    ]
    if not chosen:
        return None

    def summed(team: Ints) -> Callable[[Floats], Floats]:
        return lambda ts: pushes.shapes(ts, team).T @ pushes.direction[team]

    which, first = np.array([(index, team[0]) for index, team in chosen]).T
    blank = shots.blank(
        window, conditions, rows[which], when[which, first], anywhen=not window.steady
    )
    noise = shots.with_noises(blank, [summed(team) for _, team in chosen]).noise
    noise /= np.sqrt((noise**2).sum((1, 2), keepdims=True)) + 1e-300
    noise[:, :_NUDGED_MODES] += _nudge(noise.shape[2])
    strengths, leaping = radii[which], leaps[which, first]
    if leaping.any():
        unit = replace(blank, noise=noise)[leaping]
        # One that stops short of the event, in another well, need only get into that well.
        share = shares[which, first][leaping]
        relief = np.where(share < 1, (1 - _WELL * share) * depths[which][leaping], 0)
        weakest = runs.weakest(window, conditions, unit, 1.2 * probes.radius, relief)
        leaping[leaping] = np.isfinite(weakest)
        strengths[leaping] = weakest[np.isfinite(weakest)]
    return replace(blank, noise=noise * strengths[:, None, None]), leaping


def _teams(probes: Probes, shares: Floats, leaps: Bools, eager: bool, alone: bool) -> list[Ints]:
    """For one row, the probes whose sum is a start."""
    pushes = probes.pushes
    order = np.argsort(-shares, kind="stable")
    order = order[(shares[order] >= _HELPS) & (eager | probes.amplified[order])]
    # The best time for each kind of push, and every time at which one leaps to the event.
    helpers = order[np.sort(np.unique(pushes.kind[order], return_index=True)[1])]
    order, leaders = order[shares[order] >= _WORTH], helpers[shares[helpers] >= _WORTH]
    others = order[leaps[order] & ~np.isin(order, leaders)][:_MOST_LEAPS]
    if alone:  # a curved event misleads the linearisation about the time, too
        early = pushes.centre[order] < pushes.centre.max()
        close = shares[order] >= _RIVAL * min(shares.max(), 1)
        others = np.r_[others, order[early & close][: 2 * _MANY]]
    amplified = leaders[probes.amplified[leaders]]
    most = _MANY if alone else _FEW
    teams = [
        probe[None]
        for probe in np.union1d(np.r_[leaders[:most], others], amplified[:_MOST_COMBINED])
    ]
    # Farms that each have a barrier or a dead band to pass may do it together.
    team = helpers[probes.gain[helpers] > _LEAP]
    if len(team) < 2 or shares[team].sum() < _WORTH:
        return teams
    team = team[~np.triu(pushes.direction[team] @ pushes.direction[team].T < -0.99).any(0)]
    counts = {*range(2, min(len(team), _MOST_COMBINED) + 1), len(team)} - {1}
    teams += [team[:count] for count in sorted(counts)]
    return teams + [team[[index, 2]] for index in (0, 1) if len(team) > 2]


def to_fixed_end(window: Window, target: Floats, mesh: Mesh) -> Floats:
    """Paths (n, N, m): straight at different paces and, in more dimensions, bowed or staggered."""
    even = mesh.ts / mesh.horizon
    late = even * np.exp((mesh.ts - mesh.horizon) * window.paces.slowest / 2)
    reference = window.reference(mesh.ts)
    miss = target - reference[-1]
    if window.size == 1:
        paces = np.array([late, even, np.sqrt(even), even**3])
        return reference + paces[..., None] * miss
    count = 4 if window.size == 2 else len(_BOWS)
    spread = np.where(window.spread > 0, window.spread, np.abs(miss) + 1e-300)
    heading = miss / spread
    length = np.linalg.norm(heading)
    sides = _sideways(window.size)[:count]
    sides = sides - np.outer(sides @ heading, heading) / (length**2 or 1)
    bows = sides * (length * _BOWS[:count] / np.linalg.norm(sides, axis=1))[:, None] * spread
    paces = np.array([late, *[even] * (count - 1)])
    bowed = paces[..., None] * miss + np.sin(np.pi * even)[:, None] * bows[:, None]
    # One coordinate after another, in either order, as a front crosses a field.
    turns = np.linspace([0.25, 0.75], [0.75, 0.25], window.size).T[:, None]
    ramps = np.tanh((np.r_[0, even][:, None] - turns) * min(4 + window.size, 10))
    staggered = (ramps[:, 1:] - ramps[:, :1]) / (ramps[:, -1:] - ramps[:, :1]) * miss
    return reference + np.vstack([bowed, staggered])


@cache
def _sideways(size: int) -> Floats:
    """In pairs. Half are smooth across the coordinates, as the cheap modes of a field are."""
    values = np.random.default_rng(0).normal(size=(4, size))
    values[0] = np.cos(np.pi * (np.arange(size) + 0.5) / size) + 0.1 * values[0]
    values[1] = values[1].cumsum()
    return values[[3, 0, 0, 1, 2, 2, 1, 3]]


def drawn(constraint: Constraint, time: float) -> list[Solution]:
    """Paths to states at which the event holds, with no regard for what they cost."""
    window, conditions, mesh = constraint.window, constraint.conditions, constraint.first_mesh(time)
    reference = window.reference(mesh.ts)
    if conditions.target is not None:
        ends, paths = conditions.target[None], list(to_fixed_end(window, conditions.target, mesh))
    else:
        ends = _states_in_event(constraint, mesh)
        late = mesh.ts / time * np.exp((mesh.ts - time) * window.paces.slowest / 2)
        if conditions.has_memory(constraint.row):  # the state must be held, for as long as that
            pace = window.paces.slowest
            late = np.expm1(-pace * mesh.ts) / np.expm1(-pace * time)
            late *= np.exp((mesh.ts - time) * min(pace, constraint.decay) / 2)
        paths = [reference + np.outer(late, end - reference[-1]) for end in ends]
        # With no noise in some coordinates, a drawn path may be far from any that can be driven.
        paths += [reference] * bool(window.unforced.any() or not paths)
        convex = window.structure.linear and conditions.affine and window.steady
        if convex and not shots.applies(window, conditions):
            paths = [reference]  # in a stiff field, a drawn path is a spike of enormous cost
    if not window.structure.time_free and time * window.paces.slowest > 4:
        # Under a forcing, one crossing may be cheaper than another, and the path can then wait.
        count = int(min(time * window.paces.slowest / 3, _MOST_MOMENTS))
        for centre in (np.arange(count) + 0.5) * time / count:
            share = np.clip((mesh.ts - centre) * count / time + 0.5, 0, 1)
            paths += [reference + share[:, None] * (end - reference) for end in ends[:1]]
    return [Solution(mesh, path, constraint.row) for path in paths]


def reaching(constraint: Constraint, start: Solution) -> Solution:
    """A start that falls far short of the event, enlarged until it meets it within the walls."""
    if constraint.fixed_end or start.costate is not None:
        return start
    mesh, (low, high) = start.mesh, noise_walls(constraint.window)
    reference = constraint.window.reference(mesh.ts)
    if not constraint.excess(mesh, start.path) < _SHORT * constraint.excess(mesh, reference):
        return start
    for factor in _ENLARGEMENTS:
        path = reference + factor * (start.path - reference)
        if ((path < low) | (path > high)).any():
            break
        if constraint.excess(mesh, path) >= 0:
            return Solution(mesh, path, start.row, iterations=start.iterations)
    return start


def _states_in_event(constraint: Constraint, mesh: Mesh) -> Floats:
    """The nearest along some rays from the end of the noise-free path, as x − x0."""
    window, conditions, row = constraint.window, constraint.conditions, constraint.row
    time = np.array([mesh.horizon])
    origin = window.reference(time)
    spread = np.where(window.spread > 0, window.spread, 1e-3 * np.abs(window.x0) + 1e-3)
    if conditions.half_spaces is not None:
        normal, gap = (values[row] for values in conditions.half_spaces)
        aim = normal * spread**2
        return origin + aim * (gap - origin @ normal) / (aim @ normal + 1e-300)
    gradient = np.nan_to_num(conditions.terms(row, time, window.x0 + origin).gradients[0].sum(0))
    axes = np.eye(window.size)[np.argsort(-np.abs(gradient * spread), kind="stable")[:_MANY]]
    rays = np.vstack([axes, -axes, np.ones((2, window.size)) * [[1], [-1]]])
    if gradient.any():
        uphill = gradient * spread / np.linalg.norm(gradient * spread)
        rays = np.vstack([uphill, rays[rays @ uphill < 0.999]])
    states = origin + (rays[:, None] * _RAY_LENGTHS[:, None] * spread).reshape(-1, window.size)
    terms = conditions.terms(row, np.resize(time, len(states)), window.x0 + states).values
    # As if the state were held there for the last part of the time.
    held = min(constraint.weights(mesh)[:, 1].sum(), 2 / window.paces.slowest)
    inside = (terms @ [1, held] >= 0).reshape(len(rays), -1)
    first = np.where(inside.any(1), inside.argmax(1), len(_RAY_LENGTHS))
    order = np.argsort(first, kind="stable")[:_MOST_RAYS]
    order = order[inside.any(1)[order]]
    order = order[np.unique(np.round(rays[order], 6), axis=0, return_index=True)[1]]
    return states.reshape(len(rays), -1, window.size)[order, first[order]]
