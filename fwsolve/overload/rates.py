"""The decay rates of line overloads."""

from collections.abc import Mapping
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from fwsolve.action import gradients
from fwsolve.action.guess import Guess, guessed
from fwsolve.action.minimize import checked_tolerance, window_for
from fwsolve.action.path import warn_unconverged
from fwsolve.action.search.outcomes import TOLERANCE, Outcomes, Request
from fwsolve.action.search.pipeline import search
from fwsolve.action.solution import Solution
from fwsolve.arrays import positive
from fwsolve.overload import events
from fwsolve.overload.events import Kind
from fwsolve.overload.expansions import PATH_ACCURACY, expansions
from fwsolve.overload.lines import Lines
from fwsolve.overload.results import DecayRates, LineRates
from fwsolve.progress import Progress, limited_to
from fwsolve.sde.equation import SDE, checked_sde
from fwsolve.sde.trace.tracing import is_followed
from fwsolve.status import Status

_KINDS: tuple[Kind, ...] = ("current", "lower_bound", "temperature")
_THIN_LAYER = 1e-6  # of the drift's time scale: the τ at which the slope at τ = 0 is taken


def current_rate(
    sde: SDE,
    lines: Lines,
    *,
    horizon: ArrayLike,
    tolerance: float = TOLERANCE,
    cutoff: float | None = None,
    guess: Guess | None = None,
    progress: Progress | None = None,
    time_limit: float | None = None,
) -> LineRates:
    """For each line, the least action ½∫|u|² dt with which |Y| reaches 1 within the horizon.

    Args:
        sde: The injections, with m coordinates.
        lines: L lines, with a sensitivity to each coordinate.
        horizon: T, in the SDE's unit of time. `math.inf` gives the long-run rate.
        tolerance: On each rate, relative, from 1e-10 to 1e-2.
        cutoff: A line whose rate is above this is only shown to be so, which is much quicker.
        guess: One more start for every line, as for `minimize_action`.
        progress: Called with `(done, total)` on the way.
        time_limit: In seconds. Lines that are unfinished then come back as not converged.

    Returns:
        The rates (L,), with their errors, statuses and paths.

    Examples:
        >>> lines = fw.Lines([[1.0]], flow=[0.6], tau=0.5)
        >>> fw.current_rate(fw.ou(0, gamma=1, volatility=1), lines, horizon=1).rate.round(5)
        array([0.18504])
    """
    with limited_to(time_limit):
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
    time_limit: float | None = None,
) -> LineRates:
    """For each line, the least action with which Θ reaches 1 in time, where τΘ' + Θ = Y².

    The arguments and the result are those of `current_rate`.

    Examples:
        >>> lines = fw.Lines([[1.0]], flow=[0.6], tau=0.5)
        >>> fw.temperature_rate(fw.ou(0, gamma=1, volatility=1), lines, horizon=1).rate.round(5)
        array([0.40986])
    """
    with limited_to(time_limit):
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
    time_limit: float | None = None,
) -> DecayRates:
    """All five rates of each line: of current, of temperature, and three approximations to that.

    The arguments are those of `current_rate`.

    Returns:
        The five rates, each (L,). `DecayRates` gives their formulas.

    Examples:
        >>> lines = fw.Lines([[1.0]], flow=[0.6], tau=0.5)
        >>> rates = fw.decay_rates(fw.ou(0, gamma=1, volatility=1), lines, horizon=1)
        >>> rates.taylor.round(3), rates.temperature.round(3)
        (array([0.37]), array([0.41]))
    """
    solved: dict[Kind, Outcomes] = {}
    with limited_to(time_limit):
        # The exact rate goes first, so that a time limit cuts the others short.
        for stage, kind in enumerate(_KINDS[::-1]):

            def report(done: int, total: int, stage: int = stage) -> None:
                if progress:
                    progress(stage * total + done, len(_KINDS) * total)

            accuracy = PATH_ACCURACY if kind == "current" else np.inf
            solved[kind] = solve(
                kind, sde, lines, horizon, tolerance, cutoff, guess, report, accuracy
            )
        expanded = expansions(solved["current"], lines)
    results: dict[str, LineRates] = {}
    for kind in _KINDS:
        results[kind] = _result(kind, solved[kind], sde, lines, horizon)
    current = results["current"]
    for name, (rate, error, status, reasons) in expanded.items():
        if is_followed(current.rate):  # these are no minima, so their derivatives are NaN
            rate = gradients.attach(rate, [], [(current.rate, np.full(len(rate), np.nan))])  # type: ignore[assignment]
        results[name] = replace(current, rate=rate, error=error, status=status, _reasons=reasons)
    return DecayRates(results)


def solve(
    kind: Kind,
    sde: SDE,
    lines: Lines,
    horizon: ArrayLike,
    tolerance: float = TOLERANCE,
    cutoff: float | None = None,
    guess: Guess | None = None,
    progress: Progress | None = None,
    accuracy: float = np.inf,
    nearby: Mapping[int, Solution] | None = None,
    rivals: float = 0.0,
    guiding: bool = False,
) -> Outcomes:
    """Check the input and search, with no warning. See `Request` for the last four arguments.

    Other minima are kept if they cost more by no more than the share `rivals`.
    """
    events.checked_lines(lines, len(checked_sde(sde)._start))
    window, forever = window_for(sde, horizon, lines.tau.max() if kind == "temperature" else 0.0)
    tolerance = checked_tolerance(tolerance)
    request = Request(
        tolerance,
        np.inf if cutoff is None or cutoff == np.inf else positive("cutoff", cutoff),
        accuracy * np.sqrt(tolerance),
        factor=Request.factor * (1 + rivals),
        forever=forever,
        guiding=guiding,
        guess=None if guess is None else guessed(window, sde._layout, guess, forever),
        nearby=nearby or {},
    )
    return search(window, events.overloads(kind, window, lines, forever), request, progress)


def _result(kind: Kind, solved: Outcomes, sde: SDE, lines: Lines, horizon: ArrayLike) -> LineRates:
    def screened(row: int) -> bool:
        return bool(
            solved.status[row] == Status.ABOVE and solved.rate[row] >= solved.request.cutoff
        )

    if unsure := [row for row in solved.reasons if not screened(row)]:
        others = f" (and {len(unsure) - 1} more)" * (len(unsure) > 1)
        what = f"The {kind} rate of line {lines._names[unsure[0]]}{others}"
        warn_unconverged(what, solved.status[unsure[0]], solved.reasons[unsure[0]])
    result = LineRates._of(solved, sde, lines)
    if gradients.follows(sde, horizon, *lines._given.values()):
        return replace(result, rate=_differentiable(kind, solved, sde, lines, horizon))  # type: ignore[arg-type]
    return result


def _differentiable(
    kind: Kind, solved: Outcomes, sde: SDE, lines: Lines, horizon: ArrayLike
) -> jax.Array:
    rates, window, request = solved.rate, solved.window, solved.request
    given = {name: value for name, value in lines._given.items() if is_followed(value)}
    if kind == "temperature" and "tau" in given and not lines.tau.all():
        # The slope at τ = 0 comes from a boundary layer, so there has to be one.
        layer = np.where(lines.tau > 0, 0, _THIN_LAYER / window.paces.fastest)
        given["tau"] = given["tau"] + layer
        theta0 = None if lines.theta0 is None else lines._start
        lines = Lines(lines.sensitivity, lines.flow, lines.tau + layer, theta0)
        solved = search(window, events.overloads(kind, window, lines, request.forever), request)
    rows = events.rows_of(jnp, kind, lines, sde._given_start, horizon, given)
    solved.conditions = replace(solved.conditions, followed=rows)
    return gradients.differentiable(rates, solved, sde, solved.conditions.traced, horizon)
