"""The path without noise, on a mesh that resolves it."""

import numpy as np

from fwsolve.action.dynamics import Coefficients, Dynamics
from fwsolve.action.mesh import DEGREE, Mesh
from fwsolve.arrays import Floats
from fwsolve.errors import InputError

_TOLERANCE = 1e-5  # on a cell's last Legendre coefficient; the path itself is far more accurate
_SETTLED = 1e-7  # the last step of Newton's method, relative to how far the path moves
_THIN = 1e-9  # of the horizon: a cell that is not halved again
_MOST_CELLS = 20_000
_MOST_STEPS = 12
_DENSE = 24  # coordinates, up to which a dense solve is quicker than a sparse one


class NoiseFreePathError(InputError):
    """The drift alone takes the state to infinity, or to where the SDE is not defined."""


def require_finite(start: Coefficients) -> None:
    """Refuse coefficients that are not numbers at the start."""
    for name, (value,) in (("drift", start.drift), ("diffusion", start.noise)):
        if not np.isfinite(value).all():
            entry = tuple(np.argwhere(~np.isfinite(value))[0])
            raise InputError(
                f"{name} returned {'NaN' if np.isnan(value[entry]) else 'infinity'} in "
                f"entry {entry[0]} at t = 0, x = x0. Look for a square root or "
                "logarithm of a negative number, or a division by zero, and check that x0 lies "
                "where the model is defined."
            )


def integrate(dynamics: Dynamics, mesh: Mesh) -> tuple[Mesh, Floats]:
    """Solve x' = b a cell at a time, halving cells as needed. The path is given as x − x0."""
    edges, ends, pieces = [0.0], list(mesh.edges[:0:-1]), []
    reached, extent = np.zeros_like(dynamics.x0), _SETTLED * np.abs(dynamics.x0)
    while ends:
        cell = Mesh(np.array([edges[-1], ends[-1]]))
        thin = cell.widths[0] < _THIN * mesh.horizon
        rise = _cross_cell(dynamics, cell, dynamics.x0 + reached, extent, thin)
        if rise is not None:
            pieces.append(reached + rise)
            reached, extent = pieces[-1][-1], np.maximum(extent, np.abs(pieces[-1]).max(0))
            edges.append(ends.pop())
        elif thin or len(edges) > _MOST_CELLS:
            raise NoiseFreePathError(
                f"The path without noise cannot be followed past t = {edges[-1]:g}, where x = "
                f"{np.array2string(dynamics.x0 + reached, precision=4, threshold=6)}: the drift "
                "or diffusion becomes NaN, infinite or discontinuous there. Keep both finite "
                "wherever the drift leads, or shorten the horizon."
            )
        else:
            ends.append((edges[-1] + ends[-1]) / 2)
    return Mesh(np.array(edges)), np.concatenate(pieces)


def _cross_cell(
    dynamics: Dynamics, cell: Mesh, start: Floats, extent: Floats, thin: bool
) -> Floats | None:
    """Newton's method on one cell. None if it fails, or if the cell is too wide."""
    rise = np.zeros((DEGREE, len(start)))
    for _ in range(_MOST_STEPS):
        values = dynamics.coefficients(cell.ts, start + rise)
        if not (np.isfinite(values.drift).all() and np.isfinite(values.noise).all()):
            return None
        try:
            step = _newton_step(dynamics, cell, values.jacobian, values.drift - cell.slopes(rise))
        except (np.linalg.LinAlgError, RuntimeError):  # singular
            return None
        rise = rise + step
        scale = np.maximum(extent, np.abs(rise).max(0))
        scale += _SETTLED * scale.max()  # or rounding decides for coordinates that stay at 0
        if (np.abs(step) <= _SETTLED * scale).all():
            tail = np.abs(cell.series(cell.slopes(rise))[0, -2:]).max(0) * cell.widths[0]
            return rise if thin or (tail <= _TOLERANCE * scale).all() else None
    return None


def _newton_step(dynamics: Dynamics, cell: Mesh, jacobian: Floats, residual: Floats) -> Floats:
    """Solve (D − ∂b/∂x) step = residual."""
    size, derivative = len(dynamics.x0), cell.stencil[0, :, 1:]
    if dynamics.structure.uncoupled:
        matrices = derivative - jacobian.T[..., None] * np.eye(DEGREE)
        return np.linalg.solve(matrices, residual.T[..., None])[..., 0].T
    first = size * np.arange(DEGREE)[:, None]
    rows, columns = ((first + index).ravel() for index in dynamics.structure.uses.entries)
    if size <= _DENSE:
        matrix = np.kron(derivative, np.eye(size))
        matrix[rows, columns] -= jacobian.ravel()
        return np.linalg.solve(matrix, residual.ravel()).reshape(residual.shape)
    from scipy import sparse
    from scipy.sparse.linalg import splu

    matrix = sparse.kron(derivative, sparse.eye(size))
    matrix -= sparse.coo_array((jacobian.ravel(), (rows, columns)))
    return splu(sparse.csc_array(matrix)).solve(residual.ravel()).reshape(residual.shape)
