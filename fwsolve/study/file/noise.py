"""Correlation between the injections' Brownian motions."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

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


def noise_factor(
    matrix: Floats | None,
    volatility_matrix: Floats | None,
    states: Sequence[tuple[int, str]],
    leverages: Mapping[int, float],
) -> Floats:
    """F with F Fᵀ the correlation of `states`, each (injection, name). Outputs come first.

    States of the same name are correlated as their injections are, by `matrix`, and others not at
    all. But the injections in `leverages` have a random volatility, whose own noises are correlated
    by `volatility_matrix`, and which shares a part of its output's noise.
    """
    groups = defaultdict(list)
    for row, (owner, name) in enumerate(states):
        groups[name, owner in leverages and name != "x"].append(row)
    blocks = []
    for (_, is_volatility), rows in groups.items():
        owners = [states[row][0] for row in rows]
        whole = volatility_matrix if is_volatility else matrix
        root = np.eye(len(rows)) if whole is None else _root(whole[np.ix_(owners, owners)])
        blocks.append(np.zeros((len(states), root.shape[1])))
        blocks[-1][rows] = root
    factor = np.hstack(blocks)
    for row, (owner, name) in enumerate(states):
        if owner in leverages and name != "x":
            rho = leverages[owner]
            factor[row] = rho * factor[owner] + np.sqrt(1 - rho**2) * factor[row]
    return factor


def _root(correlation: Floats) -> Floats:
    """A square root of full column rank."""
    values, vectors = np.linalg.eigh(correlation)
    kept = values > _ROUNDING
    root = vectors[:, kept] * np.sqrt(values[kept])
    # The symmetric root keeps each noise as close as can be to one injection.
    return root @ vectors.T if kept.all() else root
