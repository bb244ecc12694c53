"""Paths that run along a kink, where Newton's method stalls: round it off, then sharpen it."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from fwsolve.action.dynamics import CHUNK
from fwsolve.action.events.constraint import Constraint
from fwsolve.action.solution import Rounding, Solution
from fwsolve.action.solvers.refining import adaptive
from fwsolve.compiled import launch
from fwsolve.sde.trace import corners
from fwsolve.sde.trace.program import Program
from fwsolve.status import Status

_WIDTHS = 10.0 ** -np.arange(2, 13)  # relative to how far each corner's argument travels
_IDLE = 0.01  # of the largest coefficient: the least scale of one that stays near 0
_FADED = 1e-3  # the most that rounding may change a coefficient along the last path, relatively


def _travel(program: Program, numbers: jax.Array, ts: jax.Array, xs: jax.Array) -> jax.Array:
    values, parts = program.values(numbers, ts, xs), []
    for corner in corners.corners(program):
        z = 1.0 * corner.switch(corners.operands(program, values, corner.inputs))
        travel = jnp.maximum(jnp.ptp(z, axis=-1), 1e-3 * jnp.abs(z).max(-1)) + 1e-100
        parts.append(jnp.broadcast_to(travel, program.shapes[corner.output]).ravel())
    return jnp.concatenate(parts)


def solve(constraint: Constraint, stalled: Solution, tolerance: float) -> Solution | None:
    """The limit of ever sharper problems, from a path that `stalled`; None if it is not found.

    The rate's bias goes as the width, so it is a ninth of the last change. A third is reported.
    """
    if _crosses_a_jump(constraint, stalled):
        return None
    window, exact = constraint.window, constraint.window.dynamics
    first, ts = constraint.first_mesh(stalled.time), np.linspace(0, stalled.time, CHUNK)
    xs = window.x0 + stalled.path_at(ts)
    travel = np.nan_to_num(launch(_travel, (exact.program,), exact.numbers, ts, xs.T), nan=1.0)
    program = corners.rounded(exact.program)
    start, best = Solution(first, stalled.on(first).path, stalled.row, stalled.rate), None
    rates: list[float] = []
    for width in _WIDTHS:
        numbers = np.r_[exact.own_numbers, width * travel]
        dynamics = replace(exact, program=program, own_numbers=numbers)
        start = replace(start, rounding=Rounding(dynamics, 0.0))
        found = adaptive.solve(constraint, start, max(0.1 * tolerance, 1e-2 * width), confirm=False)
        if not found.error < max(1e-4, width) * found.rate:
            if rates or width < 1e-3:
                break
            continue
        rates.append(found.rate)
        changes = np.abs(np.diff(rates))
        if len(rates) > 1 and _crosses_a_jump(constraint, found):
            return None
        if len(rates) > 2:
            bias = max(changes[-1], changes[-2] / 10) / 3 / found.rate
            error = found.error + bias * found.rate
            if best is None or error < best.error:
                best = replace(found, error=error, rounding=Rounding(dynamics, bias))
            if error <= 0.3 * tolerance * found.rate and _alike_when_rounded(constraint, best):
                break
        start = found.on(found.mesh)
    if best is None or not _alike_when_rounded(constraint, best):
        return None
    if best.error <= tolerance * best.rate:
        best = adaptive.solve(constraint, best, tolerance)
    if best.status is Status.FAILED:
        return None
    if best.status is Status.CONVERGED and best.error <= tolerance * best.rate:
        return best
    return replace(best, status=Status.INACCURATE, reason="the best path runs along a kink")


def _crosses_a_jump(constraint: Constraint, found: Solution) -> bool:
    """At a jump, the limit of the rounded rates need not be the rate."""
    return bool(constraint.kinks_along(found.mesh, found.path, found.mesh.ts).jumps.any())


def _alike_when_rounded(constraint: Constraint, found: Solution) -> bool:
    """Whether the rounding has faded along the path, as it does not if the path rides a jump."""
    ts, xs = found.mesh.ts, constraint.window.x0 + found.path
    true, near = (
        one.dynamics.coefficients(ts, xs)[:2]
        for one in (constraint, constraint.rounded(found.rounding))
    )
    return all(
        (np.abs(a - b) <= _FADED * (np.abs(a).max(0) + _IDLE * np.abs(a).max())).all()
        for a, b in zip(true, near, strict=True)
    )
