"""What a simulation watches for: the chance that each path met an event during a time step.

Arrays have the paths along their last axis. An observer's `look` is what it remembers of one
moment.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fwsolve.action.bounds.walls import noise_walls
from fwsolve.action.events.conditions import Conditions
from fwsolve.action.mesh import Mesh
from fwsolve.action.window import Window
from fwsolve.arrays import Bools, Floats
from fwsolve.overload.events import AT_LIMIT
from fwsolve.overload.lines import Lines
from fwsolve.sde.trace.program import Program

Look = tuple[Array, ...]


class Noise(NamedTuple):
    """√ε σ on each path: (m, paths) or (m, k, paths), or else s (m, paths) and F (m, k) of s·F."""

    values: Array
    mixing: Array | None = None

    def pushed(self, normals: Array) -> Array:
        """σ times normals (k, paths)."""
        if self.mixing is not None:
            return self.values * (self.mixing @ normals)
        return self.values * normals if self.values.ndim == 2 else (self.values * normals).sum(1)

    @property
    def variances(self) -> Array:
        """The diagonal of σσᵀ, (m, paths)."""
        if self.mixing is not None:
            return self.values**2 * (self.mixing**2).sum(1, keepdims=True)
        return self.values**2 if self.values.ndim == 2 else (self.values**2).sum(1)

    def variance_along(self, c: Array) -> Array:
        """|cᵀσ|² for each row of c, (rows, paths)."""
        if self.mixing is not None:
            mixed = (c[:, None] * self.mixing.T).reshape(-1, len(self.values)) @ self.values
            return (mixed.reshape(len(c), self.mixing.shape[1], -1) ** 2).sum(1)
        if self.values.ndim == 2:
            return _product(c**2, self.values**2)
        return (jnp.tensordot(c, self.values, 1) ** 2).sum(1)

    def variance_of(self, slopes: Array) -> Array:
        """The same for each path's own direction, from (m, paths) to (paths,)."""
        felt = (
            slopes * self.values
            if self.values.ndim == 2
            else (slopes[:, None] * self.values).sum(0)
        )
        return ((felt if self.mixing is None else self.mixing.T @ felt) ** 2).sum(0)


class Observer(Protocol):
    """The compiled half of a monitor."""

    @property
    def key(self) -> Hashable: ...

    def look(self, data: Array, t: Array, x: Array, noise: Noise) -> Look: ...

    def step(
        self, data: Array, before: Look, after: Look, memory: Array, start: Array, end: Array
    ) -> tuple[Array, Array]:
        """The chance (events, paths) of each event during the step, and the new memory."""


class Monitor(NamedTuple):
    observer: Observer
    data: Floats
    memory: Floats  # (events,), at the start
    mesh: Mesh  # whose edges the steps must keep to
    time_scale: float  # that the steps must resolve


def _crossing(gap: Array, next_gap: Array, variance: Array) -> Array:
    """The chance that a Brownian bridge closes a gap, when its step has this variance."""
    between = jnp.nan_to_num(jnp.exp(-2 * gap * next_gap / variance))
    return jnp.where((gap <= 0) | (next_gap <= 0), 1, between)


@dataclass(frozen=True)
class _LineObserver:
    any_instant: bool
    any_thermal: bool

    @property
    def key(self) -> tuple[bool, bool]:
        return self.any_instant, self.any_thermal

    def look(self, data: Array, t: Array, x: Array, noise: Noise) -> Look:
        return data[:, :1] + _product(data[:, 4:], x), noise.variance_along(data[:, 4:])

    def step(
        self, data: Array, before: Look, after: Look, memory: Array, start: Array, end: Array
    ) -> tuple[Array, Array]:
        width, tau, start, end = end - start, data[:, 1:2], before[0], after[0]
        # In Θ the variance is only a correction, for which its first value will do.
        variance = width * ((before[1] + after[1]) / 2 if self.any_instant else before[1])
        chance = jnp.zeros_like(start)
        if self.any_instant:
            side = jnp.where(start + end < 0, -1, 1)  # no step comes near both limits
            passable = jnp.where(side < 0, data[:, 2:3], data[:, 3:4])
            chance = _crossing(1 - side * start, 1 - side * end, passable * variance)
        if self.any_thermal:
            ratio = width / jnp.where(tau > 0, tau, 1)
            heat = _heated(memory, start, end, variance, ratio)
            rise, fall = start**2 - memory, heat - end**2
            turns = (rise > 0) & (fall > 0)  # Θ peaks inside the step
            peak = jnp.where(turns, memory + ratio * rise**2 / (2 * (rise + fall)), heat)
            chance, memory = jnp.where(tau > 0, jnp.maximum(peak, heat) >= 1, chance), heat
        return chance, memory


def _product(matrix: Array, columns: Array) -> Array:
    """A small product written out fuses with its neighbours, and is several times faster."""
    if matrix.size > 64:
        return matrix @ columns
    return reduce(jnp.add, (matrix[:, i : i + 1] * columns[i] for i in range(len(columns))))


def _moments(ratio: Array) -> tuple[Array, Array, Array]:
    """Of the kernel over a step of `ratio` times τ, in the share of it that is still to come."""
    m0, kept, short = -jnp.expm1(-ratio), jnp.exp(-ratio), ratio < 1e-3
    m1 = jnp.where(short, ratio / 2 - ratio**2 / 3, m0 / ratio - kept)
    return m0, m1, jnp.where(short, ratio / 3 - ratio**2 / 4, 2 * m1 / ratio - kept)


def _heated(theta: Array, start: Array, end: Array, variance: Array, ratio: Array) -> Array:
    """Θ after a step of `ratio` times τ, averaged over the Brownian bridges of the flow."""
    (m0, m1, m2), kept = _moments(ratio), jnp.exp(-ratio)
    back = start - end
    return kept * theta + end**2 * m0 + 2 * end * back * m1 + back**2 * m2 + variance * (m1 - m2)


def overloaded_at_start(lines: Lines) -> Bools:
    return np.sqrt(lines._start) >= 1 - AT_LIMIT


def monitor_lines(lines: Lines, window: Window) -> Monitor:
    """Monitor for Θ = 1, which is |Y| = 1 where τ = 0."""
    # Copies of the last line fill up, so that few sizes are ever compiled.
    count = len(lines)
    padded = 1 if count == 1 else -(-count // 4) * 4
    rows = np.minimum(np.arange(padded), count - 1)
    c, (low, high) = lines.sensitivity, np.clip(noise_walls(window), -1e150, 1e150)
    # A bridge knows nothing of walls, so it must not be asked about a limit that lies beyond them.
    passable = [
        side * lines.flow + np.maximum(side * c * low, side * c * high).sum(1) > 1 + 1e-12
        for side in (-1, 1)
    ]
    data = np.column_stack([lines.flow - c @ window.x0, lines.tau, *passable, c])
    thermal = lines.tau > 0
    observer = _LineObserver(not thermal.all(), bool(thermal.any()))
    shortest = lines.tau[thermal].min(initial=np.inf)
    return Monitor(observer, data[rows], lines._start[rows], window.mesh, shortest)


@dataclass(frozen=True)
class _MarginObserver:
    """For any event. Its memory is the integral of the running part."""

    program: Program
    any_time: bool

    @property
    def key(self) -> tuple[str, bool]:
        return self.program.key, self.any_time

    def look(self, data: Array, t: Array, x: Array, noise: Noise) -> Look:
        def terms(x: Array) -> tuple[Array, Array]:
            terminal, running, _ = self.program(data[4:], t, x, data[3:4])
            return terminal, running

        (terminal, running), slopes = jax.vmap(jax.value_and_grad(terms, has_aux=True), -1, -1)(x)
        variance = noise.variance_of(slopes)
        return terminal, running, jnp.where(jnp.isfinite(variance), variance, 0)

    def step(
        self, data: Array, before: Look, after: Look, memory: Array, start: Array, end: Array
    ) -> tuple[Array, Array]:
        (horizon, passable, decay), width = data[:3], end - start
        first, second, _ = _moments(decay * width)
        weight = jnp.where(decay > 0, 1 / decay, width)
        first, second = jnp.where(decay > 0, first, 1), jnp.where(decay > 0, second, 0.5)
        integral = jnp.exp(-decay * width) * memory
        integral += weight * (first * after[1] + second * (before[1] - after[1]))
        counts = self.any_time | (end >= horizon)
        chance = counts * (after[0] + integral >= 0) * 1.0
        if self.any_time:
            variance = passable * (before[2] + after[2]) * (width / 2)
            chance = _crossing(-before[0] - memory, -after[0] - integral, variance)
        # An undefined margin marks the path as lost.
        return chance, jnp.where(counts & jnp.isnan(after[0]), jnp.nan, integral)


def monitor_event(window: Window, conditions: Conditions, passable: bool) -> Monitor:
    """Watch for an event of one row. A bridge is not asked about one that is not `passable`."""
    (decay,), traced = conditions.decay, conditions.traced
    data = np.r_[window.horizon * (1 - 1e-12), passable, decay, conditions.data[0], traced.numbers]
    observer = _MarginObserver(traced.program, conditions.any_time)
    return Monitor(
        observer, data, np.zeros(1), conditions.timing.mesh, 1 / decay if decay else np.inf
    )
