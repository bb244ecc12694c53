"""The adaptive solver: refine where the path is rough, then confirm by halving every cell."""

from dataclasses import replace

import numpy as np

from fwsolve.action.goal import Candidate, Goal
from fwsolve.action.kinks import find_kinks
from fwsolve.action.mesh import Mesh
from fwsolve.action.newton import minimize_on_mesh
from fwsolve.action.window import Window
from fwsolve.arrays import Floats
from fwsolve.status import Status

_MOST_ROUNDS = 40
_MOST_ADDED_CELLS = 600
_FOUND = (Status.CONVERGED, Status.INACCURATE)


def solve(
    window: Window, goal: Goal, start: Candidate, tolerance: float, ceiling: float = np.inf
) -> Candidate:
    """Descend from `start`, whose mesh is the first one, until the error is within `tolerance`.

    A path that is clearly dearer than `ceiling` is given up early, with the status ABOVE.
    """
    if start.rounding is None:
        return _solve(window, goal, start, tolerance, ceiling)
    bias = start.rounding.bias
    wanted = max(tolerance - bias, tolerance / 2)
    found = _solve(window.using(start.rounding), goal, start, wanted, ceiling)
    return replace(found, error=found.error + bias * abs(found.rate), rounding=start.rounding)


def _solve(
    window: Window, goal: Goal, start: Candidate, tolerance: float, ceiling: float
) -> Candidate:
    most_cells = 2 * len(start.mesh.widths) + _MOST_ADDED_CELLS
    current = minimize_on_mesh(window, goal, start, tolerance, 2 * ceiling)
    if current.status not in _FOUND:
        return current
    best, setbacks = _unconfirmed(current, np.inf), 0
    for _ in range(_MOST_ROUNDS):
        mesh, jumps = _refined(window, current, tolerance)
        if jumps and best.error < 0.1 * best.rate:
            return replace(best, error=np.inf, reason=_JUMPS)
        confirming = len(mesh.widths) == len(current.mesh.widths)
        if confirming:
            mesh = mesh.halved()
        finer = minimize_on_mesh(window, goal, current.on(mesh), tolerance, 2 * ceiling)
        if finer.status is Status.ABOVE:
            return finer
        if finer.status is Status.FAILED:
            # The coarser path may have been an artefact of its mesh.
            return best if best.error < 1e-2 * best.rate else finer
        error = abs(finer.rate - current.rate) + finer.error + 1e-12 * finer.rate
        if finer.rate - 10 * error > ceiling:
            return replace(finer, status=Status.ABOVE)
        settled = finer.status is Status.CONVERGED and error <= tolerance * finer.rate
        if confirming and settled and not jumps:
            return replace(finer, error=error)
        best, current = _unconfirmed(finer, error if confirming else 10 * error), finer
        gap = 2 * abs(finer.rate - ceiling) + best.error
        if finer.reason and gap < tolerance * ceiling:
            break  # it stalled, but can only tie with a rate that is known already
        setbacks += bool(finer.reason)
        if len(mesh.widths) > most_cells or setbacks > 5:
            break
    return replace(best, error=np.inf, reason=_JUMPS) if jumps else best


_JUMPS = (
    "the path crosses a jump in the drift or diffusion, where gradients do not find the minimum; "
    "replace the jump by a steep ramp"
)


def _unconfirmed(candidate: Candidate, error: float) -> Candidate:
    reason = candidate.reason or "refining the mesh did not settle the rate"
    return replace(candidate, error=error, status=Status.INACCURATE, reason=reason)


def _refined(window: Window, found: Candidate, tolerance: float) -> tuple[Mesh, bool]:
    """Halve the rough cells and put a thin one round each kink. Say if a coefficient jumps."""
    mesh = found.mesh
    assert found.costate is not None
    values = window.dynamics.coefficients(mesh.ts, window.x0 + found.path)
    noise = values.noise_for(found.costate)
    roughness = (mesh.series(noise)[:, -1] ** 2).sum(1) * mesh.widths / found.rate
    if window.degenerate:
        # Noise can be smooth while a coordinate that it drives is not resolved.
        tails = np.abs(mesh.series(mesh.slopes(found.path))[:, -1]) * mesh.widths[:, None]
        extent = np.abs(found.path).max(0) + window.spread * np.sqrt(found.rate) + 1e-300
        roughness += ((tails / extent) ** 2).sum(1) / 10
    rough = roughness > max(tolerance, 1e-3 * roughness.max())
    middles = (mesh.edges[:-1] + mesh.widths / 2)[rough]
    brackets, jumps = _around_kinks(window, found, tolerance)
    return mesh.with_edges(np.r_[middles, brackets]), jumps


def _around_kinks(window: Window, found: Candidate, tolerance: float) -> tuple[Floats, bool]:
    mesh = found.mesh
    # The error from a kink inside a cell goes as the square of the cell's width.
    half = 0.1 * np.sqrt(tolerance) * min(window.response_time, mesh.horizon)
    ts = np.sort(np.r_[mesh.ts, mesh.ts - np.diff(mesh.ts, prepend=0.0) / 2])
    ts = np.r_[min(half, ts[0] / 2), ts[:-1], mesh.horizon - min(half, mesh.weights[-1] / 4)]
    times, jumps = find_kinks(
        window.dynamics, ts, lambda t: window.x0 + mesh.path_at(found.path, t)
    )
    of_state = window.off_kinks(times)
    loose = times[of_state & (mesh.widths[mesh.cell_of(times)] > 3 * half)]
    return np.r_[loose - half, loose + half], bool((jumps & of_state).any())
