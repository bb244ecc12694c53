"""The monitored branches as `Lines`, in units of their limits. Importing this imports JAX."""

import numpy as np

from fwsolve.arrays import Floats, Ints
from fwsolve.overload.lines import Lines
from fwsolve.study.model.branches import BranchSettings

_ROWS_AT_ONCE = 4096


def build_lines(
    flows: Floats,
    sensitivity: Floats,
    settings: BranchSettings,
    branches: Ints,
    labels: tuple[str, ...],
    states: int,
) -> Lines:
    """The lines `branches`, from the MW `flows` and the `sensitivity` of every branch.

    `sensitivity` is used up. `states` counts the SDE's coordinates, with the hidden ones.
    """
    limits = settings.limits[branches]
    # Rows only move up, so the matrix, which can be hundreds of MB, is compacted in place.
    for first in range(0, len(branches), _ROWS_AT_ONCE):
        block = sensitivity[branches[first : first + _ROWS_AT_ONCE]]
        sensitivity[first : first + len(block)] = block
    sensitivity = sensitivity[: len(branches)]
    sensitivity /= limits[:, None]
    return lines_with(
        with_hidden_states(sensitivity, states),
        flows[branches] / limits,
        settings.tau[branches],
        settings.theta0[branches],
        list(labels),
    )


def with_hidden_states(sensitivity: Floats, states: int) -> Floats:
    hidden = states - sensitivity.shape[1]
    return np.pad(sensitivity, ((0, 0), (0, hidden))) if hidden else sensitivity


def lines_with(
    sensitivity: Floats, flow: Floats, tau: Floats, known: Floats, labels: list[str] | None = None
) -> Lines:
    """Lines whose θ₀ is `known`, or where that is NaN follows the flow, whatever it becomes."""
    theta0 = None if np.isnan(known).all() else np.where(np.isnan(known), flow**2, known)
    return Lines(sensitivity, flow, tau, theta0, labels=labels)._measuring(known)
