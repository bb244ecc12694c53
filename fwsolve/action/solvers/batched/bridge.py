"""Paths to a fixed end, for independent noises that never vanish, from a batch of starts.

The unknown is the path: a given start plus a polynomial that is 0 at both ends. Its noise is
u = (x' − b)/σ, so there is no constraint left. The polynomials are scaled so that the action of an
OU process has the identity as its Hessian. The same launch checks each end on a finer mesh with
more polynomials, and the curvature that the descent has seen bounds what is left to gain.
"""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from fwsolve.action.dynamics import Model
from fwsolve.action.events.conditions import Conditions
from fwsolve.action.mesh import Mesh
from fwsolve.action.solution import Solution
from fwsolve.action.solvers.batched.loop import lbfgs
from fwsolve.action.window import Window
from fwsolve.arrays import Floats
from fwsolve.compiled import launch, on_device
from fwsolve.status import Route, Status

MESH = Mesh(np.array([0.0, 1.0]), 32)
_FINE_MESH = Mesh(np.array([0.0, 1.0]), 64)
_MODES, _FINE_MODES = 24, 48
_LONGEST = 30.0  # the horizon times the drift's fastest rate, up to which one cell may do
_HISTORY = 4
_MOST_STEPS = 150
_ACCURACY = 0.03  # of the gradient, over the root of the tolerance
_LEAST_CURVATURE = 0.025  # that is allowed for when a dearer start is given up
_LONGEST_STEP = 0.5  # relative to the start's own noise


class _Basis(NamedTuple):
    """Values, then slopes, at the nodes of a mesh in unit time."""

    of_start: jax.Array  # (nodes of MESH, 2N)
    of_modes: jax.Array  # (modes, 2N)


@lru_cache(maxsize=64)
def _bases(pace: float) -> tuple[_Basis, _Basis]:
    def polynomials(mesh: Mesh) -> Floats:
        values = legendre.legvander(2 * mesh.ts - 1, _FINE_MODES + 1)
        return np.vstack([ends := values[:, 2:] - values[:, :-2], mesh.slopes(ends)])

    # The Cholesky factor is triangular, so the first modes are the same for both meshes.
    fine, weights = polynomials(_FINE_MESH), _FINE_MESH.weights
    root = np.linalg.cholesky(fine.T * np.r_[pace**2 * weights, weights] @ fine)
    bases = []
    for mesh, count in ((MESH, _MODES), (_FINE_MESH, _FINE_MODES)):
        values = MESH.path_at(np.eye(len(MESH.ts)), mesh.ts)
        modes = np.linalg.solve(root, fine.T)[:count]
        if mesh is MESH:
            at_nodes = _FINE_MESH.path_at(modes[:, : len(weights)].T, mesh.ts)
            modes = np.vstack([at_nodes, mesh.slopes(at_nodes)]).T
        bases.append(
            _Basis(on_device(np.vstack([values, mesh.slopes(values)]).T), on_device(modes))
        )
    return bases[0], bases[1]


def _descend(model: Model, numbers: jax.Array, *arrays: jax.Array) -> tuple[jax.Array, ...]:
    *bases, (horizon, accuracy, cap_factor), scales, starts = arrays
    coarse, fine, batch = _Basis(*bases[:2]), _Basis(*bases[2:]), starts.shape[1]

    def states(basis: _Basis, mesh: Mesh, moves: jax.Array) -> tuple[jax.Array, ...]:
        """t, x and x' at every node of every path."""
        values, slopes = jnp.split(starts @ basis.of_start + moves @ basis.of_modes, 2, axis=2)
        xs = model.start(numbers)[:, None] + values.reshape(model.size, -1)
        return horizon * np.tile(mesh.ts, batch), xs, slopes.reshape(xs.shape) / horizon

    def actions(basis: _Basis, mesh: Mesh, moves: jax.Array) -> jax.Array:
        ts, xs, speeds = states(basis, mesh, moves)
        drift, noise = model.coefficients(numbers, ts, xs)
        squares = jnp.sum(((speeds - drift) / noise) ** 2, 0).reshape(batch, -1)
        return horizon / 2 * squares @ mesh.weights

    # In units of the cheapest start's noise, the logarithm of the action has a Hessian near 1.
    first = actions(coarse, MESH, jnp.zeros((model.size, batch, _MODES)))
    units = scales[:, None, None] * jnp.sqrt(2 * horizon * jnp.nanmin(first))

    def moves_of(points: jax.Array) -> jax.Array:
        return units * points.reshape(batch, model.size, -1).swapaxes(0, 1)

    def merit(basis: _Basis, mesh: Mesh, points: jax.Array) -> tuple[jax.Array, jax.Array]:
        value, back = jax.vjp(lambda z: jnp.log(actions(basis, mesh, moves_of(z))) / 2, points)
        return value, back(jnp.ones(batch))[0]

    def resting(value: jax.Array, gradient: jax.Array) -> jax.Array:
        steepness = jnp.sum(gradient**2, 1)
        excess = value - jnp.nanmin(value) - jnp.log(cap_factor) / 2
        return (steepness < accuracy**2) | (steepness < 2 * _LEAST_CURVATURE * excess)

    def advance(carry: tuple) -> tuple:
        count, old, old_value, old_gradient, memory, done = carry
        change = jax.vmap(lbfgs.step)(memory, old_gradient)
        change *= jnp.minimum(1, _LONGEST_STEP / jnp.linalg.norm(change, axis=1))[:, None]
        value, gradient = merit(coarse, MESH, old + change)
        valid = jnp.isfinite(value + gradient.sum(1))
        taken = valid & ~done & (value < old_value + 1e-13)
        learnt = (change, gradient - old_gradient, taken | done, valid & (count > 0))
        memory = lbfgs.remembered(memory, jax.vmap(lbfgs.lesson)(memory, *learnt))
        point, value, gradient = (
            jnp.where(taken, a.T, b.T).T
            for a, b in ((old + change, old), (value, old_value), (gradient, old_gradient))
        )
        done = resting(value, gradient) | jnp.isinf(value) | (memory.length < lbfgs.SHORTEST)
        return count + 1, point, value, gradient, memory, done

    zero = jnp.zeros((batch, model.size * _MODES))
    memory = lbfgs.Memory.empty(batch, zero.shape[1], _HISTORY)
    carry = jnp.zeros(()), zero, jnp.full(batch, jnp.inf), zero, memory, jnp.zeros(batch, bool)
    count, point, value, gradient, memory, _ = jax.lax.while_loop(
        lambda carry: (carry[0] < _MOST_STEPS) & ~carry[-1].all(), advance, carry
    )
    padding = (0, 0), (0, 0), (0, _FINE_MODES - _MODES)
    longer = jnp.pad(point.reshape(batch, model.size, -1), padding).reshape(batch, -1)
    fine_value, fine_gradient = merit(fine, _FINE_MESH, longer)
    ts, xs, _ = states(fine, _FINE_MESH, moves_of(longer))
    branches = jax.vmap(model.branch, (None, 0, 1))(numbers, ts, xs).reshape(batch, -1)
    # Where the noise is louder than at the start, a step gains more than its gradient says.
    noise = jnp.broadcast_to(model.coefficients(numbers, ts, xs)[1], xs.shape)
    relative = (noise / scales[:, None]).reshape(model.size, batch, -1)
    louder = jnp.maximum(jnp.max(relative**2, (0, 2)), 1)
    beyond = fine_gradient.reshape(batch, model.size, -1)
    gain = louder * jnp.sum(beyond[..., _MODES:] ** 2, (1, 2))
    gain += memory.softness * jnp.sum(beyond[..., :_MODES] ** 2, (1, 2))
    error = 2 * jnp.abs(fine_value - value) + 3 * gain + 1e-11
    sound = (jnp.ptp(branches, axis=1) == 0) & (relative > 0).all((0, 2))
    error = jnp.where(sound, error, jnp.maximum(error, 1e-2))
    paths = starts + moves_of(point) @ coarse.of_modes[:, : len(MESH.ts)]
    steps = jnp.full(batch, count)
    converged = jnp.sum(gradient**2, 1) < accuracy**2
    return jnp.stack(
        [jnp.exp(2 * fine_value), error, resting(value, gradient), converged, steps]
    ), paths


def applies(window: Window, conditions: Conditions) -> bool:
    smooth = len(conditions.timing.mesh.widths) <= 4 and not len(conditions.timing.kinks)
    short = window.horizon * window.paces.fastest <= _LONGEST
    return window.structure.diagonal and smooth and short and not window.unforced.any()


def solve(
    window: Window, starts: Floats, tolerance: float, cap_factor: float
) -> tuple[list[Solution], int]:
    """From paths (n, N, m) on `MESH`: the ends that are not clearly dearer, and the steps taken.

    An end is CONVERGED, or else a start for the refining solver.
    """
    pace = np.expm1(np.rint(4 * np.log1p(window.horizon * window.paces.slowest)) / 4)
    coarse, fine = _bases(float(pace))
    settings = np.array([window.horizon, _ACCURACY * np.sqrt(tolerance), cap_factor])
    table, paths = launch(
        _descend,
        (window.dynamics.model,),
        *(window.dynamics.numbers, *coarse, *fine),
        *(settings, window.start.noise[0], starts.transpose(2, 0, 1)),
    )
    mesh, rows = MESH.stretched(window.horizon), table.T.tolist()
    least = min((rate * (1 + error) for rate, error, *_ in rows if rate > 0), default=np.inf)
    ends = []
    for index, (rate, error, rests, converged, _) in enumerate(rows):
        if rests and rate * (1 - min(error, 0.2)) > cap_factor * least:
            continue
        status = Status.CONVERGED if converged and error <= tolerance else Status.INACCURATE
        if rests and not converged and rate > least:
            continue
        path = paths[:, index].T
        ends.append(Solution(mesh, path, 0, rate, rate * error, status, route=Route.BATCHED))
    return ends, int(table[-1].sum())
