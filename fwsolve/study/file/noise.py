"""Correlation between the injections' Brownian motions."""

from collections.abc import Sequence

import numpy as np

from fwsolve.arrays import Floats
from fwsolve.errors import InputError
from fwsolve.study.file.checks import Points

_ROUNDING = 1e-10


def check_correlation(correlation: float | Points, count: int) -> None:
    if isinstance(correlation, float):
        if count > 1 and correlation < (least := -1 / (count - 1)):
            raise InputError(f"{count} injections cannot all be correlated below {least:.4g}.")
        return
    matrix = np.array(correlation)
    if len(matrix) != count:
        raise InputError(f"correlation has {len(matrix)} rows, but there are {count} injections.")
    wrong = np.abs(matrix - matrix.T) + np.diag(np.abs(np.diag(matrix) - 1)) > _ROUNDING
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise InputError(
            f"correlation must be symmetric with 1 on its diagonal, but row {row + 1}, "
            f"column {column + 1} is {matrix[row, column]:g}."
        )
    if (least := np.linalg.eigvalsh(matrix)[0]) < -_ROUNDING:
        raise InputError(f"no noise has this correlation: it has the eigenvalue {least:.3g}.")


def correlation_matrix(correlation: float | Points, count: int) -> Floats | None:
    """The matrix over `count` injections, or None if they are independent."""
    if correlation == 0:
        return None
    matrix = np.where(np.eye(count, dtype=bool), 1.0, correlation)
    return matrix if np.count_nonzero(matrix) > count else None


def noise_factor(matrix: Floats, states: Sequence[tuple[int, str]]) -> Floats:
    """F of full column rank with F Fᵀ the correlation of `states`, each (injection, name).

    States of the same name are correlated as their injections are, and others not at all.
    """
    blocks = []
    for name in dict.fromkeys(name for _, name in states):
        rows = [row for row, state in enumerate(states) if state[1] == name]
        owners = [states[row][0] for row in rows]
        values, vectors = np.linalg.eigh(matrix[np.ix_(owners, owners)])
        kept = values > _ROUNDING
        root = vectors[:, kept] * np.sqrt(values[kept])
        # The symmetric root keeps each noise as close as can be to one injection.
        root = root @ vectors.T if kept.all() else root
        blocks.append(np.zeros((len(states), root.shape[1])))
        blocks[-1][rows] = root
    return np.hstack(blocks)
