"""Derivatives of a rate, by the envelope theorem.

At a minimum, dI/dθ is the partial derivative of Σ w (p·x' − H) − λ·margin, with x, p and λ held.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fwsolve.action.events.constraint import Constraint
from fwsolve.action.mesh import DEGREE, Mesh
from fwsolve.action.solution import Solution
from fwsolve.action.solvers.refining import adaptive
from fwsolve.arrays import Floats
from fwsolve.status import Status

_FINER = 1e-3  # of the tolerance. An error in the path enters a derivative at first order.
_FINEST = 1e-10
_STEP = 1e-5  # of a finite difference, relative


class Sensitivities(NamedTuple):
    sde_numbers: Floats
    x0: Floats
    event_numbers: Floats
    data: Floats  # of the row or, for a fixed end, of that end


def polished(
    constraint: Constraint, found: Solution, tolerance: float, *, confirm: bool = True
) -> Solution:
    """The same minimum, solved for more finely. See `adaptive.solve` for `confirm`."""
    if found.mesh.degree != DEGREE:
        found = found.on(constraint.first_mesh(found.time))
    finer = adaptive.solve(constraint, found, max(_FINER * tolerance, _FINEST), confirm=confirm)
    if finer.error > tolerance * finer.rate or finer.status is Status.FAILED:
        return adaptive.solve(constraint, found, tolerance, confirm=confirm)
    return finer


def by_time(constraint: Constraint, found: Solution) -> float:
    """dI/dT, by stretching the part of the mesh that lies after the last kink in time."""
    assert found.costate is not None and found.multiplier is not None
    constraint, edges = constraint.rounded(found.rounding), found.mesh.edges
    kinks, xs = constraint.conditions.timing.kinks, constraint.window.x0 + found.path
    fixed = kinks[kinks < edges[-2] * (1 + 1e-9)].max(initial=0.0)
    length, values = found.time - fixed, []
    share = np.maximum(edges - fixed, 0) / length
    step = max(_STEP * length, min(0.01 * length, 1e-8 * found.time))
    for change in (0, -step, -2 * step):  # one-sided, as the coefficients may switch at the end
        mesh = Mesh(edges + change * share)
        energy = constraint.dynamics.coefficients(mesh.ts, xs).hamiltonian(found.costate)
        values.append(
            -mesh.weights @ energy - found.multiplier @ constraint.excess(mesh, found.path)
        )
    return float(np.dot(values, [1.5, -2, 0.5]) / step)


def with_slope(constraint: Constraint, found: Solution) -> Solution:
    """The solution with its dI/dT, if it has a costate to take that from."""
    if found.costate is None or found.multiplier is None or np.isfinite(found.slope):
        return found
    return replace(found, slope=by_time(constraint, found))


def by_numbers(constraint: Constraint, found: Solution) -> Sensitivities:
    """For a `polished` solution."""
    assert found.costate is not None and found.multiplier is not None
    window, conditions, mesh = constraint.window, constraint.conditions, found.mesh
    dynamics, xs = constraint.rounded(found.rounding).dynamics, window.x0 + found.path
    of_sde = -mesh.weights @ dynamics.number_gradients(mesh.ts, xs, found.costate)
    of_sde = of_sde[: len(window.traced.numbers)]
    of_x0 = -mesh.weights @ dynamics.derivatives(mesh.ts, xs, found.costate).h_x
    if constraint.fixed_end:
        return Sensitivities(of_sde, of_x0 - found.multiplier, np.zeros(0), found.multiplier)
    (multiplier,) = found.multiplier
    of_x0 -= multiplier * constraint.expand(mesh, found.path).gradient.sum(0)
    weights, decay = constraint.weights(mesh), constraint.decay
    step = _STEP * (decay + 1 / found.time)
    change = mesh.discounted_weights(decay + step) - mesh.discounted_weights(decay - step)
    by_decay = change @ conditions.terms(found.row, mesh.ts, xs).values[:, 1] / (2 * step)
    parts = []
    for gradients in conditions.number_gradients(found.row, mesh.ts, xs):
        direct = np.where(weights[..., None] != 0, gradients[:, :2], 0) * weights[..., None]
        parts.append(-multiplier * (direct.sum((0, 1)) + by_decay * gradients[-1, 2]))
    return Sensitivities(of_sde, of_x0, *parts)
