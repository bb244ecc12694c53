"""The two expansions in τ, from K(t) = ½|u(t)|² along the path to current overload.

Values of u at single times are far less accurate than the rate. So K(T) = ½λ²|σᵀc|² is taken from
the multiplier λ, and K(0) from the Hamiltonian, which is constant and equals K(0) at rest.
"""

from typing import NamedTuple

import numpy as np

from fwsolve.action import envelope
from fwsolve.action.window import Window
from fwsolve.arrays import Floats, Ints
from fwsolve.overload.at_time import side_of
from fwsolve.overload.lines import Lines
from fwsolve.overload.solve import Solved
from fwsolve.status import Status


class Energies(NamedTuple):
    first: Floats  # K(0)
    last: Floats  # K(T)
    error: Floats  # in either


def obstacles(solved: Solved, lines: Lines) -> dict[int, str]:
    """For each line to which the expansions do not apply, why not."""
    window = solved.problem.window
    if not window.steady:
        reason = "the SDE starts away from rest, where the drift is not 0"
        if not window.form.time_free:
            reason = "the drift or the diffusion depends on time"
        return dict.fromkeys(range(len(lines)), reason)
    measured = np.flatnonzero(np.abs(lines._start - lines.flow**2) > 1e-12)
    found = dict.fromkeys(measured.tolist(), "the initial temperature is not the flow squared")
    bounded = np.flatnonzero((solved.status == Status.ABOVE) & (lines.tau > 0))
    if len(bounded) and not (window.form.independent and restoring(window)):
        reason = "the current rate is only bounded, and the drift may help the overload"
        return dict.fromkeys(bounded.tolist(), reason) | found
    return found


def restoring(window: Window) -> bool:
    """Whether the drift opposes every move. Then K(T) ≥ K(0), so the heuristic exceeds current."""
    return all(side.restoring for side in window.sides)


def energies(solved: Solved, rows: Ints, tau: Floats) -> Energies:
    """K at both ends for these converged lines, solving again where the path is too rough."""
    problem = solved.problem
    window, limits = problem.window, problem.limits
    ends = np.array([solved.candidate(row).path[-1] for row in rows]).reshape(-1, window.size)
    by_size, by_duration = solved.slopes[rows].T
    pulls = by_size / np.einsum("li,li->l", limits.sensitivity[rows], ends)
    result = _from_multipliers(solved, rows, ends, pulls, -by_duration / window.horizon)
    allowed = 0.3 * problem.tolerance * (solved.rate[rows] + tau * result.last / 2)
    for position in np.flatnonzero(~(tau * result.error <= allowed)):
        row, found = rows[position], solved.candidate(rows[position])
        goal = limits.goal(row, side_of(limits, row, found))
        found = envelope.polished(window, goal, found, problem.tolerance)
        one = Energies(*np.full((3, 1), np.nan))
        if found.status is not Status.FAILED and found.multiplier is not None:
            mean = np.array([-envelope.by_duration(window, goal, found)])
            one = _from_multipliers(
                solved, row[None], found.path[-1:], goal.sign * found.multiplier, mean
            )
        for column, value in zip(result, one, strict=True):
            column[position] = value[0]
    return result


def _from_multipliers(
    solved: Solved, rows: Ints, ends: Floats, pulls: Floats, mean: Floats
) -> Energies:
    """`mean` is the Hamiltonian averaged over the path. Its gap to the final one is the error."""
    window = solved.problem.window
    costates = pulls[:, None] * solved.problem.limits.sensitivity[rows]
    values = window.dynamics.coefficients(np.zeros(len(rows)), window.x0 + ends)
    last = (values.noise_for(costates) ** 2).sum(1) / 2
    return Energies(np.maximum(mean, 0), last, 2 * np.abs(values.hamiltonian(costates) - mean))
