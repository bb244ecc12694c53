"""The cheapest noise that meets an event, from a batch of starts in step. This is compiled code.

A noise is z = radius × direction, with the action ½ radius². Newton's method in the radius keeps
the margin near 0, while L-BFGS turns the direction, and moves the time, so as to shrink the radius.
For a linear problem the first step is exact: it is that of Hasofer, Lind, Rackwitz and Fiessler.

The radius never passes a cap, which is a little more than the best radius known for the same
problem. There the same steps raise the margin instead, until it is clear that it stays below 0.
The public functions see the whole batch, along the first axis, and the private ones one start.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fwsolve.action.solvers.batched.loop import lbfgs, ray
from fwsolve.action.solvers.batched.loop.products import dot
from fwsolve.action.solvers.batched.loop.states import ON_SURFACE, Effort, End, Start, Stop
from fwsolve.arrays import Floats

_NUDGED_MODES = 3
LEAD = 1.5  # times the least linearised radius of its problem: the most that a start begins at
_MET = 1e-3  # of its margin: the depth that is given to a linearised event that is met already
_HISTORY = 5
_LONGEST_STEP = 0.7  # in the direction (radians), the time's variable, or the radius's logarithm
_NEAR_CAP = 0.01  # a cap that fell by less than this is not worth a step
_LEAST_CURVATURE = 0.025  # that is allowed for when a capped start is given up
_SAME = 0.1  # two starts this close, relatively, will end at one minimum
_ROUNDING = 1e-12
_STAGNANT, _MOST_IDLE = 0.02, 6  # a share of the gain that the gradient promises, and steps
_RETREAT = 0.5  # of log(radius), for each radian of the step after one that had no path
_STEEP = 0.3  # a gradient's square from which the radius does not grow
_MOST_LOST = 8  # halvings of a noise whose path cannot be followed
# The tolerance of a path, as a share of the last gradient and of the one that is wanted.
_OF_GRADIENT, OF_ACCURACY = 1e-2, 0.03


class Trial(NamedTuple):
    """What to evaluate next."""

    log_radius: Array
    time: Array
    tolerance: Array  # of the path
    direction: Array  # (modes × k,)


class Response(NamedTuple):
    """What a trial gave."""

    margin: Array
    by_time: Array
    squares: Array  # of the gradient in the noise, outside the basis too
    by_noise: Array  # (modes × k,)
    shifted: Array  # the part of the margin that is due to a shift of the path, to first order


class Iterate(NamedTuple):
    end: Array  # the fields of `End`
    direction: Array
    gradient: Array  # of the log(radius) that meets the event, in the direction and then the time


class State(NamedTuple):
    """Arrays have the starts along their first axis."""

    now: Iterate
    memory: lbfgs.Memory
    trial: Trial

    @property
    def end(self) -> End:
        return End(*self.now.end.T)


class _Step(NamedTuple):
    new: Iterate
    s: Array  # the change in the direction, and then in the time
    taken: Array
    telling: Array  # whether the change of the gradient shows a curvature


def begin(start: Start, noise: Array, effort: Effort) -> State:
    count, size = noise.shape
    radius, log_cap = jnp.sqrt(dot(noise, noise)) + 1e-300, jnp.log(2 * start.cap) / 2
    unknown = End(*np.zeros(len(End._fields)))._replace(
        margin=np.nan, lowest=np.inf, flattest=np.inf
    )
    ends = _with(_with(jnp.array(unknown), "log_cap", log_cap), "depth", start.depth)
    log_radius = jnp.minimum(jnp.log(radius), log_cap)
    return State(
        Iterate(ends, jnp.zeros((count, size)), jnp.zeros((count, size + 1))),
        lbfgs.Memory.empty(count, size + 1, _HISTORY),
        Trial(log_radius, start.time, jnp.full(count, effort.tolerance), noise / radius[:, None]),
    )


@cache
def random_turn(modes: int, noises: int) -> Floats:
    """A unit noise (modes, k), which takes a start off any saddle that it sits on by symmetry."""
    values = np.random.default_rng(0).normal(size=(_NUDGED_MODES, noises))
    values = np.sign(values) * (0.5 + np.abs(values))  # no entry is nearly 0
    return np.pad(values / np.linalg.norm(values), [(0, modes - _NUDGED_MODES), (0, 0)])


def advance(
    starts: Array, effort: Effort, state: State, responses: Response, turn: Floats
) -> State:
    """Take in the responses to the trials, and choose the next. `starts` has a row for each.

    Each stage is a loop of its own, or XLA would work out its results anew for every use.
    """
    steps = _for_each(partial(_tried, turn), starts, state, responses)
    now, lesson = _for_each(_taken_in, state.now, state.memory, steps)
    memory = lbfgs.remembered(state.memory, lesson)
    judged = partial(_stood, effort, Start(*starts.T), now)
    ends, radii = _for_each(judged, jnp.arange(len(starts)), starts, now, memory.length)
    now = now._replace(end=ends)
    return State(now, memory, _for_each(partial(_next_trial, effort), starts, now, memory, radii))


def _for_each(function: Callable[..., Any], *batches: Any) -> Any:
    return jax.lax.map(lambda one: function(*one), batches)


def _needed(end: End) -> Array:
    """The logarithm of the radius that meets the event, as far as one step can tell."""
    return end.log_radius + jnp.clip(end.shortfall, -_LONGEST_STEP, _LONGEST_STEP)


def _tried(turn: Floats, row: Array, state: State, response: Response) -> _Step:
    (old, _, trial), start, before = state, Start(*row), state.end
    after, gradient = _measured(start, before, trial, response)
    running = before.stop == Stop.NOT_YET
    lost, defined = jnp.isnan(before.margin), jnp.isfinite(after.margin)
    taken = running & (lost | (defined & _is_better(after, before)) | (start.along_ray > 0))
    delay = jnp.log(trial.time / before.time) / (start.time_scale + 1e-300)
    s = jnp.append(trial.direction - old.direction, delay)
    # A large change of the radius changes the gradient too, and hides the curvature.
    radial = (trial.log_radius - before.log_radius) ** 2 > 4 * jnp.sum(s * s)
    blank = (start.blank > 0) & (before.steps == 0)
    optimum = _linearised(after, response), start.nudge * turn - gradient[:-1]
    after, direction = jax.tree.map(partial(jnp.where, blank), optimum, (after, trial.direction))
    new = Iterate(jnp.stack(after), direction, gradient)
    return _Step(new, s, taken, defined & running & ~(lost | radial))


def _taken_in(old: Iterate, memory: lbfgs.Memory, step: _Step) -> tuple[Iterate, lbfgs.Lesson]:
    """Move to the trial if it is better, and learn from it either way."""
    new, before = step.new, End(*old.end)
    fine = step.taken | (before.stop != Stop.NOT_YET)
    lesson = lbfgs.lesson(memory, step.s, new.gradient - old.gradient, fine, step.telling)
    new = new._replace(end=_with(new.end, "softness", lesson.softness))
    old = old._replace(end=_with(old.end, "overshot", ~jnp.isfinite(End(*new.end).margin)))
    return jax.tree.map(partial(jnp.where, step.taken), new, old), lesson


def _with(ends: Array, field: str, values: Array) -> Array:
    return jnp.where(np.array(End._fields) == field, values[..., None], ends)


def _linearised(end: End, response: Response) -> End:
    """Where the margin, as it is without noise, would reach 0. A flat one gives the radius 0."""
    depth = response.shifted - end.margin
    depth = jnp.maximum(depth, -_MET * depth)
    usable = end.slope * depth > 0
    return end._replace(
        log_radius=jnp.where(usable, jnp.log(depth / end.slope), -jnp.inf),
        slope=jnp.where(usable, end.slope, 0),
        margin=np.nan,  # as its path is still to be found
        shortfall=np.nan,
        depth=depth,
    )


def _measured(start: Start, before: End, trial: Trial, response: Response) -> tuple[End, Array]:
    """The trial as a point of the descent, and the gradient there."""
    radius, depth = jnp.exp(trial.log_radius), before.depth
    norm = jnp.sqrt(jnp.sum(response.by_noise**2)) + 1e-300
    outward = jnp.sum(response.by_noise * trial.direction)
    # Newton's step for a margin that grows like a power of the radius.
    margin = response.margin + 0 * norm
    power = -jnp.log1p(margin / depth) * (margin + depth)
    by_delay = -response.by_time * trial.time * start.time_scale / (norm * radius)
    movable = (start.time_scale > 0) & ((trial.time < start.latest) | (by_delay > 0))
    gradient = jnp.append(
        (outward * trial.direction - response.by_noise) * (1 / norm),
        jnp.where(movable, by_delay.clip(-10, 10), 0),
    )
    end = before._replace(
        log_radius=trial.log_radius,
        time=trial.time,
        margin=margin,
        shortfall=jnp.where(margin > -0.9 * depth, power, -margin) / (norm * radius),
        steepness=jnp.sum(gradient**2),
        slope=jnp.where(norm > 1e-300, jnp.where(outward < 0, -norm, norm), 0 * margin),
        by_time=response.by_time,
        overshot=jnp.zeros(()),
        unresolved=jnp.maximum(response.squares / norm**2 - 1, 0),
    )
    return end, gradient


def _is_better(new: End, old: End) -> Array:
    """By the radius that is needed, with a penalty for missing the event or the cap."""
    log_cap = old.log_cap
    new_miss, old_miss = (jnp.minimum(_needed(i), log_cap) - i.log_radius for i in (new, old))
    # Where the margin saturates, a point far from the event seems nearer than it is.
    steeper = jnp.abs(new.slope / old.slope) * jnp.exp(new.log_radius - old.log_radius)
    hidden = jnp.maximum(new.shortfall, 0) * jnp.maximum(steeper - 1, 0)
    lower = _needed(new) + new_miss**2 + hidden < _needed(old) + old_miss**2 + _ROUNDING
    short = (new.margin < 0) & (old.margin < 0)
    capped = short & (new.log_radius >= log_cap) & (old.log_radius >= log_cap - _NEAR_CAP)
    higher = new.margin > old.margin - _ROUNDING * old.depth
    nearer = short & higher & (old_miss > ON_SURFACE)
    cheaper = (new.margin > 0) & (old_miss < -ON_SURFACE) & (new.log_radius < old.log_radius)
    closer = (new_miss**2 < old_miss**2 / 4) & (old_miss**2 > old.steepness)
    better = jnp.where(capped, higher, lower | nearer | cheaper | closer)
    return better | (old.log_radius > log_cap)


def _stood(
    effort: Effort,
    everyone: Start,
    now: Iterate,
    index: Array,
    row: Array,
    own: Iterate,
    length: Array,
) -> tuple[Array, Array]:
    """Its `End` after this step; and its next log(radius), or NaN if the descent is to choose."""
    start, end, rivals = Start(*row), End(*own.end), End(*now.end.T)
    joined, best = _compete(start, end, index, everyone, rivals, now.direction @ own.direction)
    on_ray, log_radius = ray.narrowed(start, end)
    end = _judged(effort, start, end, length, joined, best)
    rival = (everyone.problem == start.problem) & (everyone.competes > 0) & (rivals.slope > 0)
    lead = jnp.where(rival, rivals.log_radius, jnp.inf).min() + np.log(LEAD)
    first = jnp.minimum(jnp.minimum(end.log_radius, end.log_cap), lead)
    downhill = jnp.stack(end), jnp.where((start.blank > 0) & (end.steps == 1), first, np.nan)
    along = jnp.stack(on_ray), log_radius
    return jax.tree.map(partial(jnp.where, start.along_ray > 0), along, downhill)


def _compete(
    start: Start, end: End, index: Array, starts: Start, rivals: End, cosines: Array
) -> tuple[Array, Array]:
    """Whether it has joined a better start, and the least action that its problem has."""
    leading = (starts.problem == start.problem) & (starts.competes > 0) & rivals.near
    best = jnp.exp(2 * jnp.where(leading, _needed(rivals), jnp.inf).min()) / 2
    # Of two starts at one minimum, the one that is nearer to converging goes on.
    merits = _needed(rivals) + rivals.steepness
    merit = jnp.where(end.near, merits[index], jnp.inf)
    better = (merits < merit) | ((merits == merit) & (jnp.arange(len(merits)) < index))
    delays = (rivals.time / end.time - 1) / (start.time_scale + 1e-9)
    close = 2 - 2 * cosines + delays**2 < _SAME**2
    leading &= rivals.stop != Stop.MERGED
    return (leading & better & close).any() & (start.competes > 0), best


def _judged(
    effort: Effort, start: Start, end: End, length: Array, joined: Array, best: Array
) -> End:
    """Lower the cap, and stop a descent that has come to an end."""
    running, steps = end.stop == Stop.NOT_YET, end.steps + 1
    log_cap = jnp.log(2 * jnp.minimum(start.cap, best * effort.cap_factor + effort.cap_slack)) / 2
    at_cap = jnp.abs(end.log_radius - log_cap) < _NEAR_CAP
    gain = end.steepness / (2 * _LEAST_CURVATURE)
    beaten = at_cap & (end.slope > 0) & (gain < jnp.minimum(end.shortfall, 2))
    residual = end.steepness + end.shortfall**2
    # Beside a kink the gradient never vanishes, but the radius stops falling.
    flatter = residual < end.flattest / 2
    fell = flatter | ~end.near | (_needed(end) < end.lowest - _STAGNANT * end.steepness)
    idle = jnp.where(fell, 0, end.idle + 1)
    stalled = (length < lbfgs.SHORTEST) | ((end.slope == 0) & (end.margin < 0))
    stalled |= (jnp.isnan(end.margin) & (steps > _MOST_LOST + start.blank)) | (idle > _MOST_IDLE)
    stalled |= end.log_radius == -jnp.inf
    stop = jnp.where(stalled, Stop.STALLED, Stop.NOT_YET)
    stop = jnp.where(end.near & (residual < effort.accuracy**2), Stop.CONVERGED, stop)
    stop = jnp.where(joined, Stop.MERGED, jnp.where(beaten, Stop.BEATEN, stop))
    return end._replace(
        steps=end.steps + running,
        stop=jnp.where(running, stop, end.stop),
        log_cap=jnp.where(at_cap, jnp.maximum(log_cap, end.log_radius), log_cap),
        idle=idle,
        lowest=jnp.where(fell, _needed(end), end.lowest),
        flattest=jnp.where(flatter, residual, end.flattest),
    )


def _next_trial(
    effort: Effort, row: Array, now: Iterate, memory: lbfgs.Memory, log_radius: Array
) -> Trial:
    """A `log_radius` other than NaN is taken, in the direction that it has."""
    start, end, chosen = Start(*row), End(*now.end), ~jnp.isnan(log_radius)
    lost, running = jnp.isnan(end.margin), end.stop == Stop.NOT_YET
    change = jnp.where(running & ~lost & ~chosen, lbfgs.step(memory, now.gradient), 0)
    change *= jnp.minimum(1, _LONGEST_STEP / jnp.sqrt(jnp.sum(change**2) + 1e-300))
    direction = now.direction + change[:-1]
    time = end.time * jnp.exp(start.time_scale * jnp.where(now.gradient[-1] == 0, 0, change[-1]))
    gain = jnp.maximum(jnp.sum(now.gradient * change) / 2, -_LONGEST_STEP)
    # While there is much to gain by turning, the radius that this direction needs is far too large.
    trust = jnp.where(end.shortfall > 0, jnp.maximum(1 - end.steepness / _STEEP, 0), 1)
    growth = memory.length * trust * (_needed(end) - end.log_radius) + gain
    # A path is mostly lost by being driven hard against a bound, so turn with a weaker noise.
    growth -= _RETREAT * end.overshot * jnp.sqrt(jnp.sum(change**2))
    growth = jnp.where(lost, -_LONGEST_STEP, growth)  # with no path yet, try a weaker noise
    # A start that has stopped in trouble is given no noise, so that it holds up no other.
    resting = jnp.where(end.stop == Stop.STALLED, -jnp.inf, end.log_radius)
    wanted = jnp.maximum(_OF_GRADIENT * jnp.sqrt(end.steepness), OF_ACCURACY * effort.accuracy)
    own = jnp.where(running, jnp.minimum(end.log_radius + growth, end.log_cap), resting)
    return Trial(
        jnp.where(chosen, log_radius, own),
        jnp.minimum(time, start.latest),
        jnp.fmin(wanted, effort.tolerance),
        direction / jnp.sqrt(jnp.sum(direction**2)),
    )
