"""The least action of one event."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from fwsolve.action import gradients
from fwsolve.action.events.protocol import Event, checked_event
from fwsolve.action.guess import Guess, guessed
from fwsolve.action.path import Path, warn_unconverged
from fwsolve.action.search.outcomes import TOLERANCE, Outcomes, Request
from fwsolve.action.search.pipeline import search
from fwsolve.action.search.refinement import LONG, alike
from fwsolve.action.solution import WITH_PATH, Solution
from fwsolve.action.structure import structure_of
from fwsolve.action.window import Window, relaxation_time, window_of
from fwsolve.arrays import positive
from fwsolve.errors import InputError
from fwsolve.progress import Progress, limited_to
from fwsolve.sde.equation import SDE, checked_sde
from fwsolve.sde.trace.tracing import concrete
from fwsolve.status import SETTLED, Status

_OTHER_MINIMA = 10.0  # times the rate, up to which they are looked for


def minimize_action(
    sde: SDE,
    event: Event,
    *,
    horizon: ArrayLike,
    guess: Guess | None = None,
    tolerance: float = TOLERANCE,
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> Path:
    """Minimise S = ½∫|u|² dt over the paths x' = b + σu from x0 that meet an event.

    The least action is the event's rate I, and its probability is about exp(−I/ε).

    Args:
        sde: The SDE.
        event: An `Endpoint`, `Threshold` or `Integral`, or your own kind of `Event`.
        horizon: T, in the SDE's unit of time. With `math.inf`, the action is minimised over all
            times too, which gives the quasipotential. That needs time-free coefficients.
        guess: One more start: a `Path`, a function of t, a pair (ts, xs), or states at even times.
        tolerance: On the rate, relative, from 1e-10 to 1e-2.
        time_limit: In seconds. At the limit the best path so far comes back, as not converged.
        progress: Called with `(done, total)` on the way.

    Returns:
        The rate with its error and status, and the path.

    Examples:
        >>> well = fw.SDE(lambda t, x, args: x - x**3, lambda t, x, args: 1.0, x0=[-1.0])
        >>> path = fw.minimize_action(well, fw.Endpoint([1.0]), horizon=math.inf)
        >>> round(path.rate, 5), path.converged
        (0.5, True)
    """
    with limited_to(time_limit):
        window, forever = window_for(sde, horizon)
        conditions = checked_event(event)._conditions(window, sde._layout, forever)
        if forever:
            _require_a_long_run(conditions.time_free, conditions.has_memory(0), conditions.decay[0])
        start = None if guess is None else guessed(window, sde._layout, guess, forever)
        request = Request(checked_tolerance(tolerance), forever=forever, guess=start)
        outcomes = search(window, conditions, request, progress)
    found = outcomes.best(0)
    if found.status not in SETTLED:
        warn_unconverged("minimize_action", found.status, found.reason)
    rate = float(found.rate)
    if conditions.traced.followed or gradients.follows(sde, horizon, conditions.followed):
        rate = gradients.differentiable(outcomes.rate, outcomes, sde, conditions.traced, horizon)[0]  # type: ignore[assignment]
    return Path(
        rate,
        float(found.error),
        found.status,
        found.reason,
        sde,
        starts=int(outcomes.starts[0]),
        iterations=int(outcomes.iterations[0]),
        _window=window,
        _found=found,
        _minima=partial(other_minima, outcomes, 0),
    )


def checked_tolerance(tolerance: float) -> float:
    if not 1e-10 <= positive("tolerance", tolerance) <= 1e-2:
        raise InputError(f"tolerance must lie between 1e-10 and 1e-2, but is {tolerance:g}.")
    return float(tolerance)


def window_for(sde: SDE, horizon: ArrayLike, memory: float = 0.0) -> tuple[Window, bool]:
    """The window to search in, and whether the horizon is infinite.

    If it is, the search begins with a few of the start's relaxation times, and of the event's
    `memory`. The geometric solver goes on from there.
    """
    given = concrete(horizon)
    if np.size(given) != 1 or np.ravel(given)[0] != np.inf:
        return window_of(sde, positive("horizon", given)), False
    if not structure_of(checked_sde(sde)._traced).time_free:
        raise InputError(
            "horizon=inf needs a drift and a diffusion that do not depend on t. Give a finite "
            "horizon, or make the forcing's phase one more coordinate."
        )
    return window_of(sde, LONG * (relaxation_time(sde) + memory)), True


def _require_a_long_run(time_free: bool, has_memory: bool, decay: float) -> None:
    if not time_free:
        raise InputError("horizon=inf needs an event that does not depend on t.")
    if has_memory and not decay:
        raise InputError("An integral over the horizon needs a finite horizon.")


def other_minima(outcomes: Outcomes, problem: int) -> list[Solution]:
    """Search one problem again, and keep every other minimum up to a multiple of its rate."""
    if outcomes.status[problem] != Status.CONVERGED:
        return []
    best, rows = outcomes.best(problem), outcomes.conditions.rows_of(problem)
    request = replace(outcomes.request, factor=_OTHER_MINIMA, cutoff=np.inf, nearby={})
    found = search(outcomes.window, outcomes.conditions.of_rows(rows), request).solutions(0)
    kept = [one for one in found if one.status in WITH_PATH]
    return [one for one in kept if not alike(outcomes.window, one, best)]
