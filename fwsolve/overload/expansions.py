"""The two expansions in τ, from K(t) = ½|u(t)|² along the path to current overload.

Values of u at single times are far less accurate than the rate. So K(T) = ½λ²|σᵀc|² is taken from
the multiplier λ, and K(0) from the Hamiltonian, which is constant: at rest it is K(0), and it is
also −dI/dT. The gap between its two values is the error.
"""

from typing import NamedTuple

import numpy as np

from fwsolve.action.bounds.envelope import OCTAVES, envelope
from fwsolve.action.bounds.walls import walls_of
from fwsolve.action.search.outcomes import Outcomes
from fwsolve.action.solution import Solution
from fwsolve.action.solvers.refining import sensitivity
from fwsolve.action.window import Window
from fwsolve.arrays import Floats
from fwsolve.overload.lines import Lines
from fwsolve.status import Status

PATH_ACCURACY = 2e-5  # of the gradient, over the root of the tolerance: K is of first order in it
_POLISHINGS = 4  # each on twice the cells. Across a kink the costate settles slowly.


class Expansion(NamedTuple):
    """Arrays are (L,)."""

    rate: Floats
    error: Floats
    status: np.ndarray
    reasons: dict[int, str]


def restoring(window: Window) -> bool:
    """Whether every farm is proved to be independent, with a drift that opposes each move.

    Then K(T) ≥ K(0), so a bound on the current rate is one on both expansions.
    """

    def proved() -> bool:
        if not (window.steady and window.structure.uncoupled and window.structure.diagonal):
            return False
        walls = walls_of(window).distance
        distances = np.outer(OCTAVES, 2 ** (np.arange(8) / 8)).ravel()
        grid = np.minimum(distances, walls[..., None])
        drift = envelope(window, walls, grid[..., :-1], grid[..., 1:], window.horizon).drift
        # Right beside x0 the drift is only rounding.
        beside = grid[..., 1:] < 1e-6 * (np.abs(window.x0) + window.spread)[:, None]
        return bool(((drift <= 0) | beside).all())

    return window.derived("restoring", proved)


def _obstacles(current: Outcomes, lines: Lines) -> dict[int, str]:
    """For each line to which the expansions do not apply, why not."""
    window = current.window
    if not window.steady:
        reason = "the SDE starts away from rest, where the drift is not 0"
        if not window.structure.time_free:
            reason = "the drift or the diffusion depends on time"
        return dict.fromkeys(range(len(lines)), reason)
    measured = np.flatnonzero(np.abs(lines._start - lines.flow**2) > 1e-12)
    found = dict.fromkeys(measured.tolist(), "the initial temperature is not the flow squared")
    bounded = np.flatnonzero((current.status == Status.ABOVE) & (lines.tau > 0))
    if len(bounded) and not restoring(window):
        reason = "the current rate is only bounded, and the drift may help the overload"
        return dict.fromkeys(bounded.tolist(), reason) | found
    return found


@np.errstate(all="ignore")
def expansions(current: Outcomes, lines: Lines, near: float | None = None) -> dict[str, Expansion]:
    """`taylor` and `first_order`. With `near`, `taylor` is accurate only close to that value."""
    obstacles, tolerance = _obstacles(current, lines), current.request.tolerance
    applies = np.ones(len(lines), bool)
    applies[list(obstacles)] = False
    rows = np.flatnonzero(applies & (current.status == Status.CONVERGED) & (lines.tau > 0))
    tau, found = lines.tau[rows], [current.best(row) for row in rows.tolist()]
    energies = _energies(current, found)
    allowed = 0.3 * tolerance * (current.rate[rows] + tau * energies[1] / 2)
    too_rough = ~(tau * energies[2] <= allowed)
    if near is not None:
        miss = np.abs(current.rate[rows] + tau * (energies[1] - energies[0]) - near)
        too_rough &= ~(miss > 3 * tau * energies[2] + 10 * tolerance * near)
    for index in np.flatnonzero(too_rough).tolist():
        finer = _finer_energies(current, found[index], allowed[index] / tau[index])
        energies[:, index] = energies[:, index] if finer[2] > energies[2, index] else finer
    first, last, doubt = energies

    results = {}
    for name, slope in (("taylor", last - first), ("first_order", first + last / 2)):
        rate, error, status = current.rate.copy(), current.error.copy(), current.status.copy()
        rate[rows] += tau * slope
        error[rows] = error[rows] * np.abs(rate[rows] / current.rate[rows]) + tau * doubt
        rough = rows[~(error[rows] <= tolerance * np.abs(rate[rows]))]
        status[rough] = np.where(np.isnan(rate[rough]), Status.FAILED, Status.INACCURATE)
        unknown = (current.status == Status.INACCURATE) & (lines.tau > 0)
        rate[unknown], error[unknown], status[unknown] = np.nan, np.inf, Status.FAILED
        rate[~applies], error[~applies], status[~applies] = np.nan, np.nan, Status.NOT_APPLICABLE
        reasons = dict.fromkeys(rough.tolist(), "the noise at the end of the path did not settle")
        results[name] = Expansion(rate, error, status, current.reasons | reasons | obstacles)
    return results


def _finer_energies(current: Outcomes, found: Solution, allowed: float) -> Floats:
    """`_energies` of one path, solved for again. Their error is ∞ if that fails."""
    constraint, tolerance = current.constraint(found.row), current.request.tolerance
    best = np.array([np.nan, np.nan, np.inf])
    for _ in range(_POLISHINGS):
        sharp = sensitivity.polished(constraint, found, tolerance, confirm=False)
        if sharp.status is Status.FAILED:
            break
        best = min(best, _energies(current, [sharp])[:, 0], key=lambda energies: energies[2])
        if best[2] <= allowed:
            break
        found = sharp.on(sharp.mesh.halved())
    return best


def _energies(current: Outcomes, solutions: list[Solution]) -> Floats:
    """K(0), K(T), and the error of either: (3, n)."""
    if not solutions:
        return np.zeros((3, 0))
    window, halves = current.window, current.conditions.half_spaces
    assert halves is not None
    solutions = [sensitivity.with_slope(current.constraint(one.row), one) for one in solutions]
    multipliers = [np.nan if one.multiplier is None else one.multiplier[0] for one in solutions]
    costates = np.array(multipliers)[:, None] * halves.normal[[one.row for one in solutions]]
    ends = window.x0 + np.array([one.path[-1] for one in solutions])
    values = window.dynamics.coefficients(np.zeros(len(ends)), ends)
    energy = -np.array([one.slope for one in solutions])
    last = (values.noise_for(costates) ** 2).sum(1) / 2
    doubt = 2 * np.abs(values.hamiltonian(costates) - energy)
    for index, one in enumerate(solutions):
        if one.rounding:  # it is the rounded problem's Hamiltonian that is constant
            rounded = one.rounding.dynamics.coefficients(np.zeros(1), ends[index, None])
            gap = abs(rounded.hamiltonian(costates[index, None])[0] - energy[index])
            doubt[index] = 2 * (gap + one.rounding.bias * (abs(energy[index]) + last[index]))
    return np.array([np.maximum(energy, 0), last, doubt])
