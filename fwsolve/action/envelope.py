"""Derivatives of a rate by the envelope theorem, and handing them to `jax.grad`.

At a minimum, dI/dθ is the partial derivative of Σ w (p·x' − H) − λ·g with x, p and λ held fixed.
"""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fwsolve.action import adaptive
from fwsolve.action.goal import Candidate, Goal
from fwsolve.action.mesh import Mesh
from fwsolve.action.window import Window
from fwsolve.arrays import Floats
from fwsolve.errors import InputError
from fwsolve.sde.equation import SDE
from fwsolve.sde.program import Traced, is_followed
from fwsolve.status import Status


def polished(window: Window, goal: Goal, found: Candidate, tolerance: float) -> Candidate:
    """Solve more finely: an error in the path enters a derivative at first order, not second."""
    if found.costate is None:
        found = found.on(window.starting_mesh(found.mesh.horizon, goal.layer))
    finer = adaptive.solve(window, goal, found, max(1e-3 * tolerance, 1e-10))
    if finer.error > tolerance * finer.rate or finer.status is Status.FAILED:
        return adaptive.solve(window, goal, found, tolerance)
    return finer


def by_duration(window: Window, goal: Goal, found: Candidate) -> float:
    """dI/dT, by stretching the part of the mesh that lies after the last kink in time."""
    assert found.costate is not None and found.multiplier is not None
    window, edges, p = window.using(found.rounding), found.mesh.edges, found.costate
    fixed = window.kinks[window.kinks < edges[-2] * (1 + 1e-9)].max(initial=0.0)
    share = np.maximum(edges - fixed, 0) / (edges[-1] - fixed)
    length, values = edges[-1] - fixed, []
    step = max(1e-5 * length, min(0.01 * length, 1e-8 * edges[-1]))
    for change in (0, -step, -2 * step):  # one-sided, as the coefficients may switch at the end
        mesh = Mesh(edges + change * share)
        energy = window.dynamics.coefficients(mesh.ts, window.x0 + found.path).hamiltonian(p)
        values.append(-mesh.weights @ energy - found.multiplier @ goal.excess(mesh, found.path))
    return float(np.dot(values, [1.5, -2, 0.5]) / step)


def by_model(window: Window, found: Candidate) -> tuple[Floats, Floats]:
    """dI with respect to the SDE's numbers, and to x0 with the event fixed relative to x0."""
    assert found.costate is not None
    count = len(window.dynamics.numbers) - 2 * window.size
    window, mesh, xs = window.using(found.rounding), found.mesh, window.x0 + found.path
    numbers = -mesh.weights @ window.dynamics.number_gradients(mesh.ts, xs, found.costate)
    slack = 1.0 * window.unforced
    values = window.dynamics.coefficients(mesh.ts, xs)
    speeds = values.drift + values.push(values.noise_for(found.costate))
    local = window.dynamics.local(mesh.ts, xs, speeds, slack, found.costate)
    return numbers[:count], -mesh.weights @ local.h_x


def follows(sde: SDE, *others: Any) -> bool:
    """Whether `jax.grad` is following the SDE or any of the other inputs."""
    return bool(sde._traced.followed) or any(map(is_followed, (sde._given_x0, *others)))


def links(traced: Traced, jacobian: Floats) -> list[tuple[Any, Floats]]:
    """Pair each followed number of a function with its columns of `jacobian`."""
    return [(value, jacobian[..., place]) for place, value in traced.followed]


def attach(
    rates: Any, dense: Iterable[tuple[Any, Any]], own: Iterable[tuple[Any, Any]] = ()
) -> jax.Array:
    """Give `rates` their derivatives with respect to each followed input.

    A `dense` pair is an input and a Jacobian (..., input.size). An `own` pair is an input that
    has a row for each rate, or one for all, and each rate's derivative with respect to its row.
    """
    shape = np.shape(rates)
    pairs = [(v, d, False) for v, d in dense if is_followed(v)]
    pairs += [(v, d, True) for v, d in own if is_followed(v)]

    @jax.custom_vjp
    def linked(*inputs: jax.Array) -> jax.Array:
        return jnp.asarray(rates)

    def forward(*inputs: jax.Array) -> tuple[jax.Array, None]:
        if any(map(is_followed, inputs)):
            raise InputError("Rates have first derivatives only. Difference jax.grad for more.")
        return jnp.asarray(rates), None

    def backward(_: None, weights: jax.Array) -> tuple[jax.Array, ...]:
        gradients = []
        column = weights.reshape(-1, 1)
        for value, derivative, by_row in pairs:
            # A rate that failed has NaN derivatives, which must not reach the others.
            terms = jnp.where(column == 0, 0, column * np.reshape(derivative, (len(column), -1)))
            terms = terms if by_row and terms.size == value.size else terms.sum(0)
            gradients.append(terms.reshape(value.shape).astype(value.dtype))
        return tuple(gradients)

    linked.defvjp(forward, backward)
    return linked(*(value for value, _, _ in pairs)).reshape(shape)
