"""What the random-volatility SDE shares with its simulation in NumPy. JAX is not needed."""

import numpy as np
from numpy.typing import ArrayLike

from fwsolve.arrays import Floats, finite, require
from fwsolve.errors import InputError

# The noise vanishes this fraction of capacity outside [0, capacity], so that it is smooth at a
# start of exactly 0 or capacity, where wind often is.
MARGIN = 0.002

_ROUNDING = 1e-8  # by which a correlation matrix may miss symmetry or definiteness


def correlation_matrix(name: str, value: ArrayLike | None, count: int) -> Floats:
    """A checked (count, count) matrix, from None, one number for all pairs, or a matrix."""
    matrix = finite(name, 0.0 if value is None else value)
    require(name, matrix, abs(matrix) <= 1 + _ROUNDING, "between -1 and 1")
    if matrix.ndim == 0:
        matrix = np.where(np.eye(count, dtype=bool), 1.0, matrix)
    if matrix.shape != (count, count):
        raise InputError(
            f"{name} must be one number or a {count} × {count} matrix, "
            f"but has shape {matrix.shape}."
        )
    if abs(matrix - matrix.T).max() > _ROUNDING or abs(np.diag(matrix) - 1).max() > _ROUNDING:
        raise InputError(f"{name} must be symmetric, with 1 on its diagonal.")
    least = np.linalg.eigvalsh(matrix)[0]
    if least < -_ROUNDING:
        raise InputError(f"{name} must be positive semidefinite, but has eigenvalue {least:.3g}.")
    return matrix


def square_root(correlation: Floats) -> Floats:
    """The symmetric matrix whose square is `correlation`, which may be singular."""
    values, vectors = np.linalg.eigh(correlation)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def noise_factor(correlation: Floats, volatility_correlation: Floats, leverage: Floats) -> Floats:
    """The (2m, 2m) matrix that turns independent noises into (dW, ρ dW + √(1 − ρ²) dB)."""
    outputs, volatilities = square_root(correlation), square_root(volatility_correlation)
    rho = leverage[:, None]
    return np.block(
        [[outputs, np.zeros_like(outputs)], [rho * outputs, np.sqrt(1 - rho**2) * volatilities]]
    )
