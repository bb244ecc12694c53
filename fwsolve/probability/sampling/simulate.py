"""Itô paths from given Brownian increments, a batch and a few steps at a time.

A step is diffrax's Heun method with the Itô term taken out of the drift. Its error in the exponent
I/ε is of second order, which rare events need. Next to a wall, where σ is like a square root, the
noise takes a plain Euler step, and a path that overshoots is seen at the wall (full truncation).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fwsolve.action.bounds.walls import noise_walls
from fwsolve.action.one_kernel import as_one_kernel
from fwsolve.action.structure import Structure
from fwsolve.action.window import Window
from fwsolve.arrays import Bools, Floats
from fwsolve.compiled import launch
from fwsolve.probability.sampling.monitor import Monitor, Noise, Observer

CHUNK = 16  # steps to a launch: one compilation then serves every number of steps
KEPT = 4  # of those steps, whose states come back
_NEAR_WALL = 3  # standard deviations of a step


class State(NamedTuple):
    """The paths are along the last axis."""

    x: Floats
    memory: Floats  # the monitor's
    met: Floats  # (events + 1, paths): the chance of each event so far and, last, of any


def _ito_term(structure: Structure, noise_at: Callable[[Array], Noise], x: Array) -> Array:
    """½ Σⱼₖ σⱼₖ ∂σᵢₖ/∂xⱼ, by which the Stratonovich drift falls short of the Itô one."""
    if structure.additive:
        return jnp.zeros_like(x)
    mixing = noise_at(x).mixing
    noise, vary = jax.linearize(lambda x: noise_at(x).values, x)
    if structure.uncoupled:
        terms = noise * vary(jnp.ones_like(x))
        terms = terms.sum(1) if terms.ndim == 3 else terms
        terms = (terms if mixing is None else terms * (mixing**2).sum(1, keepdims=True))[None]
    elif noise.ndim == 3:
        terms = jnp.einsum("kikp->kip", jax.vmap(vary, 1)(noise))
    else:
        # For σ = s·F it is ½ Σⱼ sⱼ (FFᵀ)ᵢⱼ ∂sᵢ/∂xⱼ, and each row i meets one j of each colour.
        pattern, each = structure.uses, np.arange(len(x))
        met = pattern.mask & (pattern.seeds[:, None] > 0)
        overlap = np.eye(len(x)) if mixing is None else mixing @ mixing.T
        weights = overlap[each, met.argmax(2)] * met.any(2)
        slopes = jax.vmap(lambda seed: vary(seed[:, None] + 0 * x))(pattern.seeds)
        terms = slopes * noise[met.argmax(2)] * weights[..., None]
    return jnp.where(jnp.isfinite(terms), terms, 0).sum(0) / 2


@as_one_kernel
def _advance(structure: Structure, observer: Observer, *arrays: Array) -> tuple[Array, ...]:
    import diffrax

    numbers, root, walls, data, ts, normals, *state = arrays
    low, high = walls[..., None]
    # With σ = s·F, a step deals in s alone, and F mixes the normals once.
    program = structure.mixed_program
    mixing = program(numbers, ts[0], state[0][:, 0])[2] if structure.mixing else None

    def within_walls(t: Array, x: Array) -> tuple[Array, Noise]:
        drift, noise, *_ = program(numbers, t, x)
        noise = noise if mixing is None else noise[:, 0]
        noise = jnp.broadcast_to(noise, noise.shape[:-1] + x.shape[-1:])
        # Just past an edge that is no known wall, a square root is NaN where it should be 0.
        return drift, Noise(root * jnp.where(jnp.isnan(noise), 0, noise), mixing)

    def at(t: Array, x: Array) -> tuple[Array, Noise]:
        return within_walls(t, jnp.clip(x, low, high))

    def step(
        state: tuple[Array, ...], inputs: tuple[Array, ...]
    ) -> tuple[tuple[Array, ...], Array]:
        (x, memory, met), (start, end, normal) = state, inputs
        width, seen = end - start, jnp.clip(x, low, high)
        inside = start + 1e-6 * width, end - 1e-6 * width  # the coefficients may jump at either end
        noise, slope = at(inside[0], x)[1], normal / jnp.sqrt(width)

        ito = _ito_term(structure, lambda x: within_walls(inside[0], x)[1], seen)
        near = jnp.minimum(seen - low, high - seen) ** 2 <= _NEAR_WALL**2 * width * noise.variances
        fixed = jnp.where(near, noise.pushed(slope), -ito)
        slope = slope if mixing is None else mixing @ slope

        def field(t: Any, y: Array, _: None) -> Array:
            drift, here = at(jnp.clip(t, *inside), y)
            return drift + fixed + jnp.where(near, 0, Noise(here.values).pushed(slope))

        solver, term = diffrax.Heun(scan_kind="lax"), diffrax.ODETerm(field)
        moved = solver.step(term, start, end, x, None, None, False)[0]
        before = observer.look(data, inside[0], seen, noise)
        after = observer.look(data, inside[1], jnp.clip(moved, low, high), at(inside[1], moved)[1])
        chance, memory = observer.step(data, before, after, memory, start, end)
        # Parallel lines share one bridge, so the chance of any event is the largest, not the sum.
        chance = jnp.vstack([chance, chance.max(0)])
        return (moved, memory, met + (1 - met) * chance), moved

    last, states = jax.lax.scan(step, tuple(state), (ts[:-1], ts[1:], normals))
    return *last, states[CHUNK // KEPT - 1 :: CHUNK // KEPT]


@dataclass(frozen=True, eq=False)
class Simulator:
    window: Window
    epsilon: float
    monitor: Monitor

    @property
    def noises(self) -> int:
        return self.window.structure.noises

    @property
    def batch(self) -> int:
        """Paths at a time, such that no array has many more than a million numbers."""
        structure, events = self.window.structure, len(self.monitor.memory)
        rows = (structure.size + events) * (1 if structure.diagonal else self.noises)
        return int(np.clip(2 ** int(np.log2(2**20 / max(rows, CHUNK * self.noises))), 16, 2048))

    @cached_property
    def _fixed(self) -> tuple[Floats, ...]:
        window = self.window
        walls = window.x0 + noise_walls(window) * (1 - 1e-12)
        return window.dynamics.numbers, np.sqrt(np.array(self.epsilon)), walls, self.monitor.data

    def times(self, steps: int) -> Floats:
        """At least `steps` steps, in equal pairs, with an end at each kink of the coefficients."""
        mesh = self.window.mesh.with_edges(self.monitor.mesh.edges)
        counts = np.ceil(mesh.widths / mesh.horizon * steps / 2 - 1e-9).astype(int)
        counts = np.maximum(counts, 1)
        for _ in range(-counts.sum() % CHUNK):
            counts[np.argmax(mesh.widths / counts)] += 1
        places = np.r_[0, np.cumsum(2 * counts)]
        return np.interp(np.arange(places[-1] + 1), places, mesh.edges)

    def start(self) -> State:
        memory = self.monitor.memory
        columns = self.window.x0, memory, np.zeros(len(memory) + 1)
        return State(*(np.repeat(column[:, None], self.batch, 1) for column in columns))

    def advance(self, state: State, ts: Floats, normals: Floats) -> tuple[State, Floats]:
        """Step through `ts`, with increments √Δt × `normals`, (steps, k, paths).

        The second result holds the states at `KEPT` even steps of each chunk.
        """
        statics, visited = (self.window.structure, self.monitor.observer), []
        for first in range(0, len(normals), CHUNK):
            some = ts[first : first + CHUNK + 1], normals[first : first + CHUNK]
            *last, states = launch(_advance, statics, *self._fixed, *some, *state)
            state = State(*last)
            visited.append(states)
        return state, np.concatenate(visited)

    def finish(self, state: State) -> tuple[Floats, Bools]:
        """Each path's chance of each event and, last, of any; and which paths were lost."""
        lost = ~np.isfinite(state.x).all(0) | np.isnan(state.memory).any(0)
        return np.nan_to_num(state.met), np.asarray(lost)
