"""The decay rates of line overloads."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fwsolve.action import envelope
from fwsolve.action.guess import Guess, guessed
from fwsolve.action.minimize import TOLERANCE, checked_tolerance
from fwsolve.action.path import warn_unconverged
from fwsolve.action.window import window_of
from fwsolve.arrays import positive
from fwsolve.errors import InputError
from fwsolve.overload import expansions, gradients
from fwsolve.overload.at_time import Overloads
from fwsolve.overload.heating import needed_flow
from fwsolve.overload.limit import Limits
from fwsolve.overload.lines import Lines
from fwsolve.overload.results import DecayRates, LineRates, _Paths
from fwsolve.overload.solve import Solved, solve_lines
from fwsolve.progress import Progress
from fwsolve.sde.equation import SDE
from fwsolve.sde.program import concrete, is_followed
from fwsolve.status import Status

# The expansions need the path itself, whose error is of first order in the gradient. For them
# the fast solver goes on to this gradient, times √tolerance.
_FOR_RATE, _FOR_PATH = np.inf, 2e-5


def current_rate(
    sde: SDE,
    lines: Lines,
    *,
    horizon: ArrayLike,
    tolerance: float = TOLERANCE,
    cutoff: float | None = None,
    guess: Guess | None = None,
    progress: Progress | None = None,
) -> LineRates:
    """For each line, the least action ½∫|u|² dt with which |Y| reaches 1 within the horizon.

    `tolerance` is relative. A line shown to have a rate above `cutoff` is reported as such and not
    solved. `guess` is a further start for every line. `progress(done, total)` is told of the work.
    """
    solved = solve("current", sde, lines, horizon, tolerance, cutoff, guess, progress)
    return _result("current", solved, sde, lines, horizon)


def temperature_rate(
    sde: SDE,
    lines: Lines,
    *,
    horizon: ArrayLike,
    tolerance: float = TOLERANCE,
    cutoff: float | None = None,
    guess: Guess | None = None,
    progress: Progress | None = None,
) -> LineRates:
    """For each line, the least action with which Θ = ξ_τ(Y) reaches 1 within the horizon.

    The options are those of `current_rate`.
    """
    solved = solve("temperature", sde, lines, horizon, tolerance, cutoff, guess, progress)
    return _result("temperature", solved, sde, lines, horizon)


def decay_rates(
    sde: SDE,
    lines: Lines,
    *,
    horizon: ArrayLike,
    tolerance: float = TOLERANCE,
    cutoff: float | None = None,
    guess: Guess | None = None,
    progress: Progress | None = None,
) -> DecayRates:
    """All five rates of each line. The options are those of `current_rate`."""
    results, solved = {}, {}
    for stage, kind in enumerate(("current", "lower_bound", "temperature")):

        def report(done: int, total: int, stage: int = stage) -> None:
            if progress:
                progress(stage * total + done, 3 * total)

        accuracy = _FOR_PATH if kind == "current" else _FOR_RATE
        solved[kind] = solve(kind, sde, lines, horizon, tolerance, cutoff, guess, report, accuracy)
        results[kind] = _result(kind, solved[kind], sde, lines, horizon)
    return DecayRates(results | _expansions(solved["current"], results["current"], lines))


def solve(
    kind: str,
    sde: SDE,
    lines: Lines,
    horizon: Any,
    tolerance: float = TOLERANCE,
    cutoff: float | None = None,
    guess: Guess | None = None,
    progress: Progress | None = None,
    accuracy: float = _FOR_RATE,
) -> Solved:
    """Check the input and solve for "current", "lower_bound" or "temperature", with no warning."""
    window = window_of(sde, positive("horizon", concrete(horizon)))
    if not isinstance(lines, Lines):
        raise InputError(f"lines must be fw.Lines(sensitivity, flow, tau), not {lines!r:.60}.")
    if lines.sensitivity.shape[1] != window.size:
        raise InputError(
            f"sensitivity has {lines.sensitivity.shape[1]} columns, but the SDE has "
            f"{window.size} coordinates. Give shape (lines, coordinates)."
        )
    if window.lost:
        raise window.lost
    sensitivity = (
        lines.sensitivity * ~window.frozen if window.form.any_frozen else lines.sensitivity
    )
    limits = Limits(sensitivity, lines.flow, lines.tau, lines._start, np.ones(len(lines)))
    if kind == "lower_bound":
        limits = limits._replace(level=needed_flow(lines.tau, lines._start, window.horizon))
    if kind != "temperature":
        limits = limits._replace(tau=np.zeros(len(lines)), theta0=lines.flow**2)
    tolerance = checked_tolerance(tolerance)
    problem = Overloads(
        window,
        limits,
        tolerance,
        np.inf if cutoff is None or cutoff == np.inf else positive("cutoff", cutoff),
        accuracy * np.sqrt(tolerance),
        None if guess is None else guessed(window, guess),
    )
    return solve_lines(problem, progress)


def _result(kind: str, solved: Solved, sde: SDE, lines: Lines, horizon: Any) -> LineRates:
    reasons = {row: found.reason for row, found in solved.found.items() if found.reason}
    cutoff = solved.problem.cutoff
    unsure = [r for r in reasons if solved.status[r] != Status.ABOVE or solved.rate[r] < cutoff]
    if unsure:
        others = f" (and {len(unsure) - 1} more)" * (len(unsure) > 1)
        what = f"The {kind} rate of line {lines._names[unsure[0]]}{others}"
        warn_unconverged(what, solved.status[unsure[0]], reasons[unsure[0]])
    rate = solved.rate
    if envelope.follows(sde, horizon, *lines._given.values()):
        rate = gradients.differentiable(kind, solved, sde, lines, horizon)
    paths = _Paths(sde, lines, solved)
    return LineRates(
        rate, solved.error, solved.status, solved.time, paths, _lines=lines, _reasons=reasons
    )


def _expansions(solved: Solved, current: LineRates, lines: Lines) -> dict[str, LineRates]:
    obstacles = expansions.obstacles(solved, lines)
    applies = np.ones(len(lines), bool)
    applies[list(obstacles)] = False
    rows = np.flatnonzero(applies & (solved.status == Status.CONVERGED) & (lines.tau > 0))
    tau, results = lines.tau[rows], {}
    first, last, doubt = expansions.energies(solved, rows, tau) if len(rows) else np.zeros((3, 0))
    for name, slope in (("taylor", last - first), ("first_order", first + last / 2)):
        rate, error, status = solved.rate.copy(), solved.error.copy(), solved.status.copy()
        rate[rows] += tau * slope
        error[rows] = error[rows] * np.abs(rate[rows] / solved.rate[rows]) + tau * doubt
        rough = rows[~(error[rows] <= solved.problem.tolerance * np.abs(rate[rows]))]
        status[rough] = np.where(np.isnan(rate[rough]), Status.FAILED, Status.INACCURATE)
        unknown = np.flatnonzero((solved.status == Status.INACCURATE) & (lines.tau > 0))
        rate[unknown], error[unknown], status[unknown] = np.nan, np.inf, Status.FAILED
        rate[~applies], error[~applies], status[~applies] = np.nan, np.nan, Status.NOT_APPLICABLE
        reasons = dict.fromkeys(rough.tolist(), "the noise at the end of the path did not settle")
        linked: Any = rate
        if is_followed(current.rate):  # these have no envelope, so their derivatives are NaN
            linked = envelope.attach(rate, [], [(current.rate, np.full(len(rate), np.nan))])
        reasons = current._reasons | reasons | obstacles
        results[name] = replace(current, rate=linked, error=error, status=status, _reasons=reasons)
    return results
