"""Every start of every search.

For an event with a margin, starts are noises: the optimum of the linearised problem at each time
at which that has a dip, and then the probes that did better than the linearisation can explain.
Paths are drawn directly for a fixed end, and where no noise has led to the event.
"""

import math
from collections.abc import Container
from functools import cache, partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from fwsolve.action.bounds.walls import noise_walls
from fwsolve.action.events.conditions import Conditions
from fwsolve.action.events.constraint import Constraint
from fwsolve.action.mesh import Mesh
from fwsolve.action.search import times
from fwsolve.action.search.probes import Probes
from fwsolve.action.solution import Solution
from fwsolve.action.solvers.batched import runs, shots
from fwsolve.action.solvers.batched.landing import Landing
from fwsolve.action.solvers.batched.loop.descent import random_turn
from fwsolve.action.solvers.batched.loop.states import Effort
from fwsolve.action.solvers.batched.shots import Shot
from fwsolve.action.window import Window
from fwsolve.arrays import Floats

_DIP_RANGE = 4.0  # of radii: a dip of the linearised rate that is dearer than this is left out
_WORTH = 0.25  # of the way to the event, that a probe must come to be a start
_HELPS = 0.01  # the same, to be part of one
_FEW, _MANY = 3, 12  # probes that become starts: for a row among others, and for a lone event
_RIVAL = 0.8  # of the way that the best probe comes
_LEAP = 1.6  # a probe's gain, from which it has passed a barrier or a flat stretch
_WELL = 0.9  # of the way that such a probe came, which a weaker one must still come
_OPPOSITE = -0.99  # the cosine of two pushes that undo each other
_MOST_LEAPS = 48
_MOST_COMBINED = 6
_BOWS = np.array([0.0, 0.3, -0.3, 0.8, 0.3, -0.3, -0.8, 0.15])  # relative to the distance
_MOST_MOMENTS = 12  # at which a drawn path may cross, if the time matters
_RAY_LENGTHS = 2.0 ** np.arange(-24, 40, 0.5)  # in spreads
_MOST_RAYS = 6
_SHORT = 0.5  # of the way to the event
_ENLARGEMENTS = 2 ** (np.arange(1, 32) / 4)


class Aim(NamedTuple):
    """What starts are wanted from some probes."""

    row: int
    radius: float
    depth: float  # roughly minus the margin without noise
    eager: bool  # if not, only probes that respond more than linearly count


def linearised(
    window: Window, conditions: Conditions, rows: list[int], relaxed: Container[int] = ()
) -> list[Shot]:
    """The optima of the problems linearised about the noise-free path. A flat row has none.

    Rows that are `relaxed` aim only at their half-spaces. If no time is free the shots are left
    blank, as a descent finds the optimum with its first step.
    """
    free, silence = conditions.free_time[rows].tolist(), np.zeros((0, window.structure.noises))
    scan = times.scan_times(window, conditions).tolist() if any(free) else [window.horizon]
    resolutions: dict[tuple[float, float], shots.Resolution] = {}
    blanks = []
    for row, decay, is_free in zip(rows, conditions.decay[rows].tolist(), free, strict=True):
        for time in scan if is_free else scan[-1:]:
            if (time, decay) not in resolutions:
                resolutions[time, decay] = shots.resolution_for(window, conditions, time, decay)
            blanks.append(Shot(row, time, resolutions[time, decay], silence, 1.0, row in relaxed))
    if not any(free):
        return blanks
    optima = []
    landings = runs.descend(window, conditions, blanks, Effort(most_steps=0))
    for _, members in groupby(landings, lambda landing: landing.shot.row):
        own = list(members)
        radii = [landing.radius or math.inf for landing in own]
        optima += [own[i].shot for i in times.dips(radii) if radii[i] <= _DIP_RANGE * min(radii)]
    return optima


def from_probes(
    window: Window, conditions: Conditions, probes: Probes, aims: list[Aim]
) -> tuple[list[Shot], list[Landing]]:
    """Starts at the aims' radii; and probes that leap to the event, weakened until they just do."""
    pushes = probes.pushes
    if not len(pushes.kind):
        return [], []
    shares, when = probes.progress(window, conditions, [aim.row for aim in aims])
    leaps = (shares >= 1) & (probes.gain > _LEAP)
    if probes.stay.any():
        leaps |= (shares >= _WORTH) & probes.stay
    plain, units, reliefs = [], [], []
    for index, aim in enumerate(aims):
        decay, alone = conditions.decay.item(aim.row), conditions.half_spaces is None
        share, leaping = shares[index].tolist(), leaps[index].tolist()
        for team in _teams(probes, share, leaping, aim.eager, alone):
            time = when.item(index, team[0])
            resolution = shots.resolution_for(
                window, conditions, time, decay, anywhen=not window.steady
            )
            noise = shots.projected(partial(pushes.summed, team), time, resolution)
            noise /= math.sqrt(np.vdot(noise, noise)) + 1e-300
            noise += runs.NUDGE * random_turn(*noise.shape)
            shot = Shot(aim.row, time, resolution, aim.radius * noise, aim.depth, optional=True)
            if leaping[team[0]]:
                units.append((shot, shot._replace(noise=probes.radius * noise)))
                # One that stops short of the event, in another well, need only get into that well.
                reliefs.append((1 - _WELL * share[team[0]]) * aim.depth * (share[team[0]] < 1))
            else:
                plain.append(shot)
    weakest = runs.weakened(window, conditions, [shot for _, shot in units], reliefs)
    plain += [shot for (shot, _), leap in zip(units, weakest, strict=True) if leap is None]
    return plain, [leap for leap in weakest if leap]


def _teams(
    probes: Probes, shares: list[float], leaps: list[bool], eager: bool, alone: bool
) -> list[list[int]]:
    """For one row, the probes whose sum is a start."""
    pushes, amplified = probes.pushes, probes.amplified.tolist()
    order = [p for p, share in enumerate(shares) if share >= _HELPS and (eager or amplified[p])]
    order.sort(key=lambda probe: -shares[probe])
    # The best time for each kind of push, and every time at which one leaps to the event.
    best_of_kind: dict[int, int] = {}
    for probe in order:
        best_of_kind.setdefault(pushes.kind.item(probe), probe)
    helpers = list(best_of_kind.values())
    order, leaders = ([p for p in some if shares[p] >= _WORTH] for some in (order, helpers))
    chosen = leaders[: _MANY if alone else _FEW]
    chosen += [probe for probe in leaders if amplified[probe]][:_MOST_COMBINED]
    chosen += [probe for probe in order if leaps[probe] and probe not in leaders][:_MOST_LEAPS]
    if alone:  # a curved event misleads the linearisation about the time, too
        close, centres = _RIVAL * min(max(shares), 1), pushes.centre.tolist()
        last = max(centres)
        chosen += [p for p in order if shares[p] >= close and centres[p] < last][: 2 * _MANY]
    teams = [[probe] for probe in sorted(set(chosen))]
    # Farms that each have a barrier or a dead band to pass may do it together.
    team = [probe for probe in helpers if probes.gain[probe] > _LEAP]
    if len(team) < 2 or sum(shares[probe] for probe in team) < _WORTH:
        return teams
    cosines = (pushes.direction[team] @ pushes.direction[team].T).tolist()
    team = [probe for i, probe in enumerate(team) if min(cosines[i][: i + 1]) > _OPPOSITE]
    counts = {*range(2, min(len(team), _MOST_COMBINED) + 1), len(team)} - {1}
    teams += [team[:count] for count in sorted(counts)]
    return teams + [[team[index], team[2]] for index in (0, 1) if len(team) > 2]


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
