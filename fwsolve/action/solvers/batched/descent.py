"""The cheapest noise that meets an event, from many starts in step.

A noise is z = radius × direction, with the action ½ radius². Newton's method in the radius keeps
the margin near 0, while L-BFGS turns the direction, and moves the time, so as to shrink the radius.
For a linear problem the first step is exact: it is that of Hasofer, Lind, Rackwitz and Fiessler.

The radius never passes a cap, which is a little more than the best radius known for the same
problem. There the same steps raise the margin instead, until it is clear that it stays below 0.
Arrays have the starts along their first axis.
"""

from typing import NamedTuple

import numpy as np

from fwsolve.action.solvers.batched import lbfgs
from fwsolve.action.solvers.batched.kernel import Kernel
from fwsolve.action.solvers.batched.shooting import Margin
from fwsolve.arrays import Bools, Floats, Ints
from fwsolve.progress import out_of_time

ON_SURFACE = 0.02  # of the radius: near enough to the event for a start to set a cap
_HISTORY = 5
_LONGEST_STEP = 0.7  # in the direction (radians), the time's variable, or the radius's logarithm
_NEAR_CAP = 0.01  # a cap that fell by less than this is not worth a step
_LEAST_CURVATURE = 0.025  # that is allowed for when a capped start is given up
_SAME = 0.1  # two starts this close, relatively, will end at one minimum
_ROUNDING = 1e-12
_STAGNANT, _MOST_IDLE = 0.02, 6  # a share of the gain that the gradient promises, and steps
_MOST_LOST = 8  # halvings of a noise whose path cannot be followed
# The tolerance of a path: at most, as a share of the last gradient, and of the one that is wanted.
_LOOSEST, _OF_GRADIENT, _OF_ACCURACY = 1e-4, 1e-3, 0.03
_FINAL = 1e-7  # the same for a path that users will see


class Effort(NamedTuple):
    most_steps: int
    accuracy: float = 0.0  # of the gradient; the rate's relative error is about its square
    cap_factor: float = np.inf  # the cap on the action is the best one times this,
    cap_slack: float = 0.0  # plus this
    checking: bool = False  # whether the starts are nearly minima, and kinks must be noticed


class Start(NamedTuple):
    problem: Ints  # starts with the same number compete
    competes: Bools
    noise: Floats  # (n, modes × k)
    time: Floats
    time_scale: Floats  # log(time) moves by this for a unit step; 0 for a fixed time
    cap: Floats  # on the action
    depth: Floats  # roughly minus the margin without noise


class End(NamedTuple):
    radius: Floats
    time: Floats
    margin: Floats
    shortfall: Floats  # the growth of log(radius) that would bring the margin to 0
    steepness: Floats  # the gradient's squared norm
    slope: Floats  # |∂margin/∂z|; negative if more of the same noise lowers the margin
    by_time: Floats  # ∂margin/∂T
    unresolved: Floats  # the share of slope² that lies outside the basis
    softness: Floats  # the largest inverse curvature that was seen
    steps: Floats
    beaten: Floats  # 1 if it came to rest at its cap, short of the event
    merged: Floats  # 1 if it joined a better start
    kinked: Floats


class _Iterate(NamedTuple):
    point: Floats  # (n, modes × k + 1): the direction, then the time's variable
    gradient: Floats  # of the logarithm of the radius that meets the event
    log_radius: Floats
    needed: Floats  # that logarithm, as far as one step can tell
    margin: Floats
    shortfall: Floats
    steepness: Floats
    slope: Floats
    by_time: Floats
    unresolved: Floats


def _dots(one: Floats, other: Floats) -> Floats:
    return np.einsum("ni,ni->n", one, other)


class Descent:
    def __init__(self, kernel: Kernel, start: Start, effort: Effort, horizon: float) -> None:
        self.kernel, self.start, self.effort, self.horizon = kernel, start, effort, horizon
        count, self.free = len(start.time), start.time_scale > 0
        self.latest = np.where(self.free, np.log(horizon / start.time) / start.time_scale, 0)
        self.problem = np.unique(start.problem, return_inverse=True)[1]
        self.log_cap = np.log(2 * start.cap) / 2
        self.steps, self.idle = np.zeros((2, count))
        # log(radius) and the gradient's square, when they last fell by a fair amount.
        self.lowest, self.flattest = np.full((2, count), np.inf)
        self.done, self.failed, self.beaten, self.merged = np.zeros((4, count), bool)

        radius = np.sqrt(_dots(start.noise, start.noise))
        point = np.column_stack([start.noise / radius[:, None], np.zeros(count)])
        self.memory = lbfgs.Memory.empty(point, _HISTORY)
        first = min(_OF_ACCURACY * effort.accuracy, _FINAL) if effort.checking else _LOOSEST
        self.now = self._at(point, np.minimum(np.log(radius), self.log_cap), np.full(count, first))
        self._judge()

    def run(self) -> tuple[End, Floats]:
        """Where each start ends, and its noise there."""
        for _ in range(self.effort.most_steps):
            if self.done.all() or out_of_time():
                break
            self._advance()
            self._judge()
        now, radius = self.now, np.exp(self.now.log_radius)
        stale = self.failed | ~self.done
        if (stale & np.isfinite(now.margin)).any():  # the kernel holds the path of a failed step
            noise, tolerance = radius[:, None] * now.point[:, :-1], np.full(len(radius), _LOOSEST)
            self.kernel.evaluate(noise, self._time(now.point), tolerance, stale, kinks=True)
        end = End(
            *(radius, self._time(now.point), now.margin, now.shortfall, now.steepness, now.slope),
            *(now.by_time, now.unresolved, self.memory.softness, self.steps),
            *(self.beaten, self.merged, self.kernel.kinked),
        )
        return end, radius[:, None] * now.point[:, :-1]

    def _time(self, point: Floats) -> Floats:
        time = self.start.time * np.exp(self.start.time_scale * point[:, -1])
        return np.where(self.free & (point[:, -1] >= self.latest), self.horizon, time)

    def _at(self, point: Floats, log_radius: Floats, tolerance: Floats) -> _Iterate:
        radius, direction, time = np.exp(log_radius), point[:, :-1], self._time(point)
        # A start that has stopped in trouble is given no noise, so that it holds up no other.
        noise = np.where(self.failed, 0, radius)[:, None] * direction
        self.steps += ~self.done
        margin: Margin = self.kernel.evaluate(
            noise, time, tolerance, ~self.done, kinks=self.effort.checking
        )
        norm = np.sqrt(_dots(margin.by_noise, margin.by_noise)) + 1e-300
        outward = _dots(margin.by_noise, direction)
        # Newton's step for a margin that grows like a power of the radius.
        value, depth = margin.value + 0 * norm, self.start.depth
        power = -np.log1p(value / depth) * (value + depth)
        shortfall = np.where(value > -0.9 * depth, power, -value) / (norm * radius)
        gradient = np.empty_like(point)
        gradient[:, :-1] = (outward / norm)[:, None] * direction - margin.by_noise / norm[:, None]
        delay = -margin.by_time * time * self.start.time_scale / (norm * radius)
        movable = self.free & ((point[:, -1] < self.latest) | (delay > 0))
        gradient[:, -1] = np.where(movable, delay.clip(-10, 10), 0)
        return _Iterate(
            point,
            gradient,
            log_radius,
            log_radius + shortfall.clip(-_LONGEST_STEP, _LONGEST_STEP),
            value,
            shortfall,
            _dots(gradient, gradient),
            np.where(norm > 1e-300, np.copysign(norm, outward), 0 * value),
            margin.by_time,
            margin.unresolved / norm**2,
        )

    def _advance(self) -> None:
        old, lost = self.now, np.isnan(self.now.margin)
        moving = ~(lost | self.done)
        change = lbfgs.steps_from_numpy(self.memory, old.gradient, moving, self.kernel.width)
        change *= np.minimum(1, _LONGEST_STEP / np.sqrt(_dots(change, change) + 1e-300))[:, None]
        point = old.point + change
        point[:, :-1] /= np.sqrt(_dots(point[:, :-1], point[:, :-1]))[:, None]
        held = old.gradient[:, -1] == 0
        point[:, -1] = np.where(held, old.point[:, -1], np.minimum(point[:, -1], self.latest))
        gain = np.maximum(_dots(old.gradient, change) / 2, -_LONGEST_STEP)
        growth = self.memory.length * (old.needed - old.log_radius) + gain
        growth = np.where(lost, -_LONGEST_STEP, growth)  # with no path yet, try a weaker noise
        log_radius = np.minimum(old.log_radius + growth, self.log_cap)
        wanted = np.maximum(
            _OF_GRADIENT * np.sqrt(old.steepness), _OF_ACCURACY * self.effort.accuracy
        )
        new = self._at(
            point, np.where(self.done, old.log_radius, log_radius), np.fmin(wanted, _LOOSEST)
        )

        defined = np.isfinite(new.margin)
        taken = ~self.done & (lost | (defined & self._is_better(new, old)))
        # A large change of the radius changes the gradient too, and hides the curvature.
        s, y = new.point - old.point, new.gradient - old.gradient
        radial = (new.log_radius - old.log_radius) ** 2 > 4 * _dots(s, s)
        self.memory = lbfgs.learn(self.memory, s, y, taken | self.done, defined & moving & ~radial)
        self.now = (
            new
            if taken.all()
            else _Iterate(*(np.where(taken, a.T, b.T).T for a, b in zip(new, old, strict=True)))
        )

    def _is_better(self, new: _Iterate, old: _Iterate) -> Bools:
        """By the radius that is needed, with a penalty for missing the event or the cap."""
        log_cap = self.log_cap
        new_miss, old_miss = (np.minimum(i.needed, log_cap) - i.log_radius for i in (new, old))
        lower = new.needed + new_miss**2 < old.needed + old_miss**2 + _ROUNDING
        short = (new.margin < 0) & (old.margin < 0)
        capped = short & (new.log_radius >= log_cap) & (old.log_radius >= log_cap - _NEAR_CAP)
        higher = new.margin > old.margin - _ROUNDING * self.start.depth
        nearer = short & higher & (old_miss > ON_SURFACE)
        cheaper = (new.margin > 0) & (old_miss < -ON_SURFACE) & (new.log_radius < old.log_radius)
        closer = (new_miss**2 < old_miss**2 / 4) & (old_miss**2 > old.steepness)
        return np.where(capped, higher, lower | nearer | cheaper | closer) | (
            old.log_radius > log_cap
        )

    def _judge(self) -> None:
        """Lower the caps, and stop the starts that have come to an end."""
        now, start, effort, active = self.now, self.start, self.effort, ~self.done
        near = (np.abs(now.shortfall) < ON_SURFACE) & (now.slope > 0)
        cap = start.cap
        if len(self.problem) > self.problem.max() + 1:
            cap = np.minimum(cap, self._compete(near & start.competes, active))
        log_cap = np.log(2 * cap) / 2
        at_cap = np.abs(now.log_radius - log_cap) < _NEAR_CAP
        self.log_cap = np.where(at_cap, np.maximum(log_cap, now.log_radius), log_cap)
        gain = now.steepness / (2 * _LEAST_CURVATURE)
        self.beaten |= active & at_cap & (now.slope > 0) & (gain < np.minimum(now.shortfall, 2))
        converged = near & (now.steepness + now.shortfall**2 < effort.accuracy**2)
        self.done |= converged | self.beaten | self.merged
        stalled = (self.memory.length < lbfgs.SHORTEST) | ((now.slope == 0) & (now.margin < 0))
        stalled |= np.isnan(now.margin) & (self.steps > _MOST_LOST)
        # Beside a kink the gradient never vanishes, but the radius stops falling.
        fell = ~near | (now.needed < self.lowest - _STAGNANT * now.steepness)
        flatter = now.steepness + now.shortfall**2 < self.flattest / 2
        self.lowest = np.where(fell | flatter, now.needed, self.lowest)
        self.flattest = np.where(flatter, now.steepness + now.shortfall**2, self.flattest)
        self.idle = np.where(fell | flatter, 0, self.idle + 1)
        self.failed |= (stalled | (self.idle > _MOST_IDLE)) & ~self.done
        self.done |= self.failed

    def _compete(self, near: Bools, active: Bools) -> Floats:
        """Stop the starts that have joined their problem's best, and return its cap."""
        now = self.now
        # Of two starts at one minimum, the one that is nearer to converging leads.
        merit = np.where(near & ~self.merged, now.needed + now.steepness, np.inf)
        order = np.lexsort((merit, self.problem))
        leader = order[np.searchsorted(self.problem[order], self.problem)]
        led = np.isfinite(merit[leader])
        log_time = np.log(self._time(now.point))
        apart = 2 - 2 * _dots(now.point[:, :-1], now.point[leader, :-1])
        apart += ((log_time - log_time[leader]) / (self.start.time_scale + 1e-9)) ** 2
        others = leader != np.arange(len(leader))
        self.merged |= active & led & others & self.start.competes & (apart < _SAME**2)
        best = np.where(led, np.exp(2 * now.needed[leader]) / 2, np.inf)
        return best * self.effort.cap_factor + self.effort.cap_slack
