"""An SDE's coefficients and the derivatives of its Hamiltonian, at many points from NumPy.

The Hamiltonian is H(t, x, p) = p·b + ½|σᵀp|², and the noise that goes with a costate p is u = σᵀp.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwsolve.action.structure import Structure
from fwsolve.arrays import Bools, Floats
from fwsolve.compiled import launch
from fwsolve.sde.trace.branches import branch
from fwsolve.sde.trace.program import STATE, Program

CHUNK = 128  # points to a launch: one compilation then serves every mesh


class Samples(NamedTuple):
    """The little that is needed at very many points."""

    drift: Floats  # (n, m)
    variance: Floats  # (n, m): the diagonal of σσᵀ
    branch: Floats  # (n,), which differs on the two sides of a kink


class Coefficients(NamedTuple):
    drift: Floats  # (n, m)
    noise: Floats  # (n, m) or (n, m, k)
    jacobian: Floats  # (n, entries of `Structure.uses`): ∂b/∂x, with 0 where it is undefined

    @property
    def variance(self) -> Floats:
        """The diagonal of σσᵀ, (n, m)."""
        return self.noise**2 if self.noise.ndim == 2 else (self.noise**2).sum(2)

    @property
    def covariance(self) -> Floats:
        """σσᵀ, (n, m, m)."""
        if self.noise.ndim == 3:
            return self.noise @ self.noise.mT
        return self.variance[..., None] * np.eye(self.noise.shape[1])

    def noise_for(self, p: Floats) -> Floats:
        """u = σᵀp."""
        return self.noise * p if self.noise.ndim == 2 else np.einsum("nik,ni->nk", self.noise, p)

    def push(self, u: Floats) -> Floats:
        """σu."""
        return self.noise * u if self.noise.ndim == 2 else np.einsum("nik,nk->ni", self.noise, u)

    def hamiltonian(self, p: Floats) -> Floats:
        return (p * self.drift).sum(1) + (self.noise_for(p) ** 2).sum(1) / 2


class Derivatives(NamedTuple):
    """Of H at n points."""

    h_x: Floats  # (n, m)
    h_px: Floats  # (n, entries of `Structure.coupling`)
    h_xx: Floats  # (n, entries of its square)


@dataclass(frozen=True)
class Model:
    """What compiled code knows of an SDE.

    Its numbers are the program's, then x0, then a mask of frozen coordinates. Those never move,
    and their noise may have no derivative where they stand, so the program is shown x0 for them.
    """

    program: Program
    any_frozen: bool = False
    mixed: Program | None = None  # `Structure.mixed_program`, if there is a mixing

    @property
    def key(self) -> tuple[str, bool, bool]:
        return self.program.key, self.any_frozen, self.mixed is not None

    @property
    def size(self) -> int:
        return self.program.shapes[STATE][0]

    def start(self, numbers: jax.Array) -> jax.Array:
        return numbers[-2 * self.size : -self.size]

    def seen(self, numbers: jax.Array, x: jax.Array) -> jax.Array:
        """The state (m,), or states (m, n), as the program is shown them."""
        if not self.any_frozen:
            return x
        return jnp.where(numbers[-self.size :] > 0, self.start(numbers), x.T).T

    def coefficients(self, numbers: jax.Array, t: jax.Array, x: jax.Array) -> list[jax.Array]:
        return self.program(numbers, t, self.seen(numbers, x))

    def branch(self, numbers: jax.Array, t: jax.Array, x: jax.Array) -> jax.Array:
        """It differs on the two sides of a kink in x. Kinks in t alone are `TimeMesh`'s."""
        values = self.program.values(numbers, t, self.seen(numbers, x))
        return branch(self.program, values, by=(STATE,))

    def hamiltonian(
        self, numbers: jax.Array, t: jax.Array, x: jax.Array, p: jax.Array
    ) -> jax.Array:
        if self.mixed:  # its derivatives then need no matrix σ for each direction
            drift, scale, mixing = self.mixed(numbers, t, self.seen(numbers, x))
            return p @ drift + jnp.sum(((p * scale[:, 0]) @ mixing) ** 2) / 2
        drift, noise = self.coefficients(numbers, t, x)
        return p @ drift + jnp.sum((noise * p if noise.ndim == 1 else p @ noise) ** 2) / 2


def _samples(model: Model, numbers: jax.Array, points: jax.Array) -> tuple[jax.Array, ...]:
    def at(point: jax.Array) -> tuple[jax.Array, ...]:
        drift, noise = model.coefficients(numbers, point[0], point[1:])
        variance = jnp.sum(noise.reshape(model.size, -1) ** 2, 1)
        return drift, variance, model.branch(numbers, point[0], point[1:])

    return jax.vmap(at)(points)


def _coefficients(
    model: Model, numbers: jax.Array, seeds: jax.Array, points: jax.Array
) -> tuple[jax.Array, ...]:
    def at(point: jax.Array) -> tuple[jax.Array, ...]:
        def drift_at(x: jax.Array) -> jax.Array:
            return model.coefficients(numbers, point[0], x)[0]

        # Through the transpose, since a jax.custom_vjp rule has no forward mode.
        drift, back = jax.vjp(drift_at, point[1:])
        forward = jax.linear_transpose(back, drift)
        columns = jax.vmap(lambda seed: forward((seed,))[0])(seeds)
        return drift, model.coefficients(numbers, point[0], point[1:])[1], columns

    return jax.vmap(at)(points)


def _derivatives(
    model: Model, numbers: jax.Array, seeds: jax.Array, points: jax.Array
) -> tuple[jax.Array, ...]:
    def at(point: jax.Array) -> tuple[jax.Array, ...]:
        t, (x, p) = point[0], point[1:].reshape(2, -1)
        gradient = jax.grad(model.hamiltonian, (2, 3))
        (h_x, _), vary = jax.linearize(lambda x: gradient(numbers, t, x, p), x)
        h_xx, h_px = jax.vmap(vary)(seeds)
        return h_x, h_px, h_xx

    return jax.vmap(at)(points)


def _number_gradients(model: Model, numbers: jax.Array, points: jax.Array) -> tuple[jax.Array]:
    def at(point: jax.Array) -> tuple[jax.Array]:
        return (jax.grad(model.hamiltonian)(numbers, point[0], *point[1:].reshape(2, -1)),)

    return jax.vmap(at)(points)


def at_points(
    function: Callable[..., Any], static: object, fixed: tuple[Floats, ...], *columns: Floats
) -> list[Floats]:
    """Launch `function(static, *fixed, points)` on any number of points, a chunk at a time."""
    points = np.column_stack(columns)
    count = len(points)
    points = np.concatenate([points, points[:1].repeat(-count % CHUNK, 0)])
    chunks = [
        launch(function, (static,), *fixed, points[first : first + CHUNK])
        for first in range(0, count, CHUNK)
    ]
    if len(chunks) == 1:
        return [part[:count] for part in chunks[0]]
    return [np.concatenate(parts)[:count] for parts in zip(*chunks, strict=True)]


@dataclass(frozen=True, eq=False)
class Dynamics:
    """An SDE with its numbers."""

    structure: Structure
    program: Program  # the structure's, or that with its kinks rounded off
    own_numbers: Floats
    x0: Floats
    frozen: Bools

    @cached_property
    def model(self) -> Model:
        structure = self.structure
        mixes = structure.mixing and self.program.key == structure.program.key
        return Model(
            self.program, bool(self.frozen.any()), structure.mixed_program if mixes else None
        )

    @cached_property
    def numbers(self) -> Floats:
        return np.concatenate([self.own_numbers, self.x0, self.frozen])

    def samples(self, ts: Floats, xs: Floats) -> Samples:
        return Samples(*at_points(_samples, self.model, (self.numbers,), ts, xs))

    def coefficients(self, ts: Floats, xs: Floats) -> Coefficients:
        pattern = self.structure.uses
        fixed = self.numbers, pattern.seeds
        drift, noise, compressed = at_points(_coefficients, self.model, fixed, ts, xs)
        rows, columns = pattern.entries
        jacobian = compressed[:, pattern.colours[columns], rows]
        return Coefficients(drift, noise, np.where(np.isfinite(jacobian), jacobian, 0))

    def derivatives(self, ts: Floats, xs: Floats, ps: Floats) -> Derivatives:
        first = self.structure.coupling
        second = first.squared
        fixed = self.numbers, second.seeds
        h_x, *compressed = at_points(_derivatives, self.model, fixed, ts, xs, ps)
        h_px, h_xx = (
            matrix[:, second.colours[pattern.entries[1]], pattern.entries[0]]
            for matrix, pattern in zip(compressed, (first, second), strict=True)
        )
        return Derivatives(h_x, h_px, h_xx)

    def number_gradients(self, ts: Floats, xs: Floats, ps: Floats) -> Floats:
        """∂H with respect to each of the SDE's numbers."""
        return at_points(_number_gradients, self.model, (self.numbers,), ts, xs, ps)[0]
