"""Paths that run along a kink, where Newton's method stalls: round it off, then sharpen it."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from fwsolve.action import adaptive
from fwsolve.action.dynamics import CHUNK, Dynamics
from fwsolve.action.goal import Candidate, Goal, Rounding
from fwsolve.action.kinks import find_kinks
from fwsolve.action.mesh import Mesh
from fwsolve.action.window import Window
from fwsolve.compiled import launch, on_device
from fwsolve.sde import corners
from fwsolve.sde.program import Program
from fwsolve.status import Status

_WIDTHS = 10.0 ** -np.arange(2, 13)  # relative to how far each corner's argument travels


def _travel(program: Program, numbers: jax.Array, ts: jax.Array, xs: jax.Array) -> jax.Array:
    values, parts = program.values(numbers, ts, xs), []
    for corner in corners.corners(program):
        z = 1.0 * corner.switch(corners.operands(program, values, corner.inputs))
        travel = jnp.maximum(jnp.ptp(z, axis=-1), 1e-3 * jnp.abs(z).max(-1)) + 1e-100
        parts.append(jnp.broadcast_to(travel, program.shapes[corner.output]).ravel())
    return jnp.concatenate(parts)


def solve(
    window: Window, goal: Goal, mesh: Mesh, stalled: Candidate, tolerance: float
) -> Candidate | None:
    """The limit of ever sharper problems, from a path that `stalled`; None if it is not found.

    The rate's bias goes as the width, so it is a ninth of the last change. A third is reported.
    """
    program, exact = window.form.program, window.dynamics
    ts = np.linspace(0, mesh.horizon, CHUNK)
    xs = window.x0 + stalled.mesh.path_at(stalled.path, ts)
    travel = np.nan_to_num(launch(_travel, (program,), exact.numbers, ts, xs.T), nan=1.0)
    form = replace(window.form, program=corners.rounded(program), structure=program)
    own, state = np.split(np.asarray(exact.numbers), [-2 * window.size])
    start, best = Candidate(mesh, stalled.on(mesh).path), None
    rates: list[float] = []
    for width in _WIDTHS:
        dynamics = Dynamics(form, on_device(np.r_[own, width * travel, state]), window.x0)
        start = replace(start, rounding=Rounding(dynamics, 0.0))
        found = adaptive.solve(window, goal, start, max(0.1 * tolerance, 1e-2 * width))
        if not found.error < max(1e-4, width) * found.rate:
            if rates or width < 1e-3:
                break
            continue
        rates.append(found.rate)
        changes = np.abs(np.diff(rates))
        if len(rates) > 1 and _crosses_a_jump(window, found):
            return None
        if len(rates) > 2:
            bias = max(changes[-1], changes[-2] / 10) / 3 / found.rate
            error = found.error + bias * found.rate
            if best is None or error < best.error:
                best = replace(found, error=error, rounding=Rounding(dynamics, bias))
            if error <= 0.3 * tolerance * found.rate:
                break
        # The next needs the refined mesh, less the halving that confirmed it.
        start = found.on(Mesh(np.union1d(found.mesh.edges[::2], mesh.edges)))
    if best is None or not _alike_when_rounded(window, best):
        return None
    if best.status is Status.CONVERGED and best.error <= tolerance * best.rate:
        return best
    return replace(best, status=Status.INACCURATE, reason="the best path runs along a kink")


def _alike_when_rounded(window: Window, found: Candidate) -> bool:
    """Whether the rounding has faded along the path, as it does not if the path rides a jump."""
    assert found.rounding is not None
    ts, xs = found.mesh.ts, window.x0 + found.path
    true, near = (
        one.coefficients(ts, xs)[:2] for one in (window.dynamics, found.rounding.dynamics)
    )
    return all(
        (np.abs(a - b) <= 1e-3 * np.abs(a).max(0) + 1e-9 * np.abs(a).max()).all()
        for a, b in zip(true, near, strict=True)
    )


def _crosses_a_jump(window: Window, found: Candidate) -> bool:
    """At a jump, the limit of the rounded rates need not be the rate."""
    mesh = found.mesh
    times, jumps = find_kinks(
        window.dynamics, mesh.ts, lambda t: window.x0 + mesh.path_at(found.path, t)
    )
    return bool((jumps & window.off_kinks(times)).any())
