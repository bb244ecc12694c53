"""Refine the mesh where the path is rough, then confirm the rate by halving every cell."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fwsolve.action.events.constraint import Constraint
from fwsolve.action.mesh import Mesh
from fwsolve.action.solution import WITH_PATH, Solution
from fwsolve.action.solvers.refining.newton import NO_PATH, minimize_on_mesh
from fwsolve.arrays import Bools, Floats
from fwsolve.progress import OUT_OF_TIME, out_of_time
from fwsolve.status import Route, Status

JUMPS = (
    "the path crosses a jump in the drift or diffusion, where gradients do not find the minimum; "
    "replace the jump by a steep ramp"
)
_MOST_ROUNDS = 40
_MOST_ADDED_CELLS = 600
_MANY_CELLS = 400  # from which more of them do not cure a stall
_MOST_SETBACKS = 5  # meshes on which the minimisation may stall
_MOST_DIVERGENCES = 2  # meshes in a row on which a path that is too dear only gets dearer
_FIT, _MOST_FITTINGS = 3e-3, 4  # see `fitted`
_LEAPS, _MOST_REFITS = 0.15, 5  # of how far a path moves; see `_leaps`
_AT_REST = 0.2  # of the tolerance: a start with no more error than this needs no descent
_IDLE, _MOST_IDLE = 1e-3, 3  # of the tolerance, and meshes in a row that change the rate less
_UNCONFIRMED = 10  # the error after refining only some cells is taken as this times the change


def solve(
    constraint: Constraint,
    start: Solution,
    tolerance: float,
    ceiling: float = np.inf,
    *,
    confirm: bool = True,
) -> Solution:
    """Descend from `start`, whose mesh is the first one, until the error is within `tolerance`.

    A path that is clearly dearer than `ceiling` is given up early, with the status ABOVE. Without
    `confirm` it stops once no cell is rough, and the error leaves out that of the mesh.
    """
    if start.rounding is None:
        return _solve(constraint, start, tolerance, ceiling, confirm)
    bias = start.rounding.bias
    wanted = max(tolerance - bias, tolerance / 2)
    found = _solve(constraint.rounded(start.rounding), start, wanted, ceiling, confirm)
    return replace(found, error=found.error + bias * abs(found.rate), rounding=start.rounding)


def _solve(
    constraint: Constraint, start: Solution, tolerance: float, ceiling: float, confirm: bool
) -> Solution:
    most_cells = 2 * len(start.mesh.widths) + _MOST_ADDED_CELLS
    current = start
    at_rest = start.status is Status.CONVERGED and start.route is Route.REFINING
    if not (at_rest and start.error <= _AT_REST * tolerance * start.rate):
        current = minimize_without_leaps(constraint, start, tolerance, 2 * ceiling)
    if current.status not in WITH_PATH:
        return current
    best, setbacks, divergences, jumps = _unconfirmed(current, np.inf), 0, 0, False
    idle = 0
    for _ in range(_MOST_ROUNDS):
        if out_of_time():
            return replace(best, reason=OUT_OF_TIME)
        mesh, jumps = _refined(constraint, current, tolerance)
        if jumps and best.error < 0.1 * best.rate:
            break
        # A path that hugs a kink crosses it anew on every mesh, to no effect on the rate.
        confirming = len(mesh.widths) == len(current.mesh.widths) or idle >= _MOST_IDLE
        if confirming and not (confirm or jumps) and current.status is Status.CONVERGED:
            return current
        if confirming:
            mesh = mesh.halved()
        finer = minimize_on_mesh(constraint, current.on(mesh), tolerance, 2 * ceiling)
        if finer.status is Status.ABOVE:
            return finer
        if finer.status is Status.FAILED:
            if out_of_time():
                return replace(best, reason=OUT_OF_TIME)
            if jumps:
                break
            # The coarser path may have been an artefact of its mesh.
            return best if best.error < 1e-2 * best.rate else finer
        diverging = np.isinf(finer.error) and finer.rate > 2 * max(current.rate, ceiling)
        divergences = divergences + 1 if diverging else 0
        if divergences == _MOST_DIVERGENCES:
            return replace(finer, status=Status.FAILED, reason=NO_PATH)
        error = abs(finer.rate - current.rate) + finer.error + 1e-12 * finer.rate
        if finer.rate - _UNCONFIRMED * error > ceiling:
            return replace(finer, status=Status.ABOVE)
        settled = finer.status is Status.CONVERGED and error <= tolerance * finer.rate
        idle = idle + 1 if settled and error <= _IDLE * tolerance * finer.rate else 0
        if confirming and settled and not jumps:
            return replace(finer, error=error, confirmed=True)
        latest = _unconfirmed(finer, error if confirming else _UNCONFIRMED * error)
        # A finer mesh that stalls at the same rate takes nothing from what was known.
        agrees = abs(latest.rate - best.rate) <= best.error < latest.error
        best, current = best if agrees else latest, finer
        if agrees and finer.reason and len(mesh.widths) > _MANY_CELLS:
            break
        can_only_tie = 2 * abs(finer.rate - ceiling) + best.error < tolerance * ceiling
        setbacks += bool(finer.reason)
        if (finer.reason and can_only_tie) or setbacks > _MOST_SETBACKS:
            break
        if len(mesh.widths) > most_cells:
            break
    return replace(best, error=np.inf, reason=JUMPS) if jumps else best


def minimize_without_leaps(
    constraint: Constraint,
    start: Solution,
    tolerance: float,
    ceiling: float,
    is_known: Callable[[Floats], bool] = lambda path: False,
) -> Solution:
    """The minimum on the mesh of `start`, or on a finer one if it makes use of a cell too wide."""
    found = minimize_on_mesh(constraint, start, tolerance, ceiling, is_known)
    # Where the noise depends on x, the descent itself stops at a leap.
    for _ in range(_MOST_REFITS * constraint.window.structure.additive):
        if found.status not in WITH_PATH or not _leaps(found).any():
            break
        found = minimize_on_mesh(constraint, fitted(found, found.mesh), tolerance, ceiling)
    return found


def _leaps(found: Solution) -> Bools:
    """The cells whose polynomial is far from resolved.

    Collocation sees the action at the nodes alone, so a path can leap a barrier between them for
    nothing.
    """
    extent = np.abs(found.path).max(0)
    return (found.mesh.tails(found.path) > _LEAPS * np.maximum(extent, 1e-3 * extent.max())).any(1)


def fitted(start: Solution, mesh: Mesh) -> Solution:
    """The start on `mesh`, with the cells halved in which it would lose its shape."""
    extent = np.abs(start.path).max(0) + 1e-300
    for _ in range(_MOST_FITTINGS):
        rough = np.flatnonzero((mesh.tails(start.on(mesh).path) / extent).max(1) > _FIT)
        if not len(rough):
            break
        mesh = mesh.halved(rough)
    return start.on(mesh)


def coarser(found: Solution, first: Mesh) -> Solution:
    """A start on the refined mesh of `found`, less the halving that confirmed it."""
    return found.on(Mesh(np.r_[found.mesh.edges[:-1:2], found.time]).with_edges(first.edges))


def _unconfirmed(found: Solution, error: float) -> Solution:
    reason = found.reason or "refining the mesh did not settle the rate"
    return replace(found, error=error, status=Status.INACCURATE, reason=reason)


def _refined(constraint: Constraint, found: Solution, tolerance: float) -> tuple[Mesh, bool]:
    """Halve the rough cells and put a thin one round each kink. Say if a coefficient jumps."""
    window, mesh = constraint.window, found.mesh
    assert found.costate is not None
    noise = constraint.dynamics.coefficients(mesh.ts, window.x0 + found.path).noise_for(
        found.costate
    )
    # The action in the last Legendre mode of each cell's noise, relative to the whole.
    roughness = (mesh.series(noise)[:, -1] ** 2).sum(1) * mesh.widths / abs(found.rate)
    if window.unforced.any() or not window.structure.additive:
        # Noise can be smooth while a coordinate that it drives is not resolved.
        tails = mesh.tails(found.path)
        extent = np.abs(found.path).max(0) + window.spread * np.sqrt(abs(found.rate)) + 1e-300
        roughness += ((tails / extent)[:, ~window.frozen] ** 2).sum(1) / 10
    if window.structure.additive:
        roughness += _leaps(found)
    rough = roughness > max(tolerance, 1e-3 * roughness.max())
    middles = (mesh.edges[:-1] + mesh.widths / 2)[rough]
    brackets, jumps = _around_kinks(constraint, found, tolerance)
    return mesh.with_edges(np.r_[middles, brackets]), jumps


def _around_kinks(constraint: Constraint, found: Solution, tolerance: float) -> tuple[Floats, bool]:
    mesh = found.mesh
    # The error from a kink inside a cell goes as the square of the cell's width.
    half = 0.1 * np.sqrt(tolerance) * min(1 / constraint.window.paces.fastest, mesh.horizon)
    ts = np.sort(np.r_[mesh.ts, mesh.ts - np.diff(mesh.ts, prepend=0.0) / 2])
    ts = np.r_[min(half, ts[0] / 2), ts[:-1], mesh.horizon - min(half, mesh.weights[-1] / 4)]
    times, jumps = constraint.kinks_along(mesh, found.path, ts)
    loose = times[mesh.widths[mesh.cell_of(times)] > 3 * half]
    return np.r_[loose - half, loose + half], bool(jumps.any())
