"""The probability of an overload, or of any event with a level."""

import warnings
from collections.abc import Sequence
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np

from fwsolve.action import gradients
from fwsolve.action.bounds import exclusion
from fwsolve.action.bounds.reach import reach_of
from fwsolve.action.events.protocol import Event
from fwsolve.action.search import screening
from fwsolve.action.search.pipeline import search
from fwsolve.action.window import Window, window_of
from fwsolve.arrays import positive
from fwsolve.errors import ConvergenceWarning, InputError
from fwsolve.overload.events import checked_lines
from fwsolve.overload.lines import Lines
from fwsolve.probability import network
from fwsolve.probability.methods import METHODS, Estimator, Report
from fwsolve.probability.results import CERTAIN, OverloadProbability, Probability
from fwsolve.probability.sampling.monitor import monitor_event
from fwsolve.probability.sampling.tally import Budget
from fwsolve.progress import Progress
from fwsolve.sde.equation import SDE

_TICKS = 1000
_INSTANT = 3e-8  # of the drift's time scale. A shorter τ drowns in rounding, and changes nothing.

Result = TypeVar("Result", bound=Probability)


def overload_probability(
    sde: SDE,
    lines: Lines | Event,
    *,
    horizon: float,
    epsilon: float,
    kind: str = "temperature",
    method: str = "importance",
    relative_error: float = 0.01,
    max_samples: int | None = None,
    seed: int = 0,
    most_exposed: int = 5,
    progress: Progress | None = None,
) -> OverloadProbability:
    """The probability that any line overloads at some time in [0, horizon], and that each does.

    The SDE is read as Itô's, dX = b dt + √ε σ dW.

    Args:
        sde: The injections, with m coordinates.
        lines: L lines. With an event in their place, this is `event_probability`.
        horizon: T, in the SDE's unit of time.
        epsilon: ε.
        kind: "temperature" (Θ = 1) or "current" (|Y| = 1).
        method: "importance" samples along the likeliest paths. "sharp" is the limit of small ε
            with its prefactor. "direct" is plain sampling, which does not use the optimiser.
        relative_error: Sampling stops once one standard error is this share of the estimate. A
            line that adds less than about 1% to the network is sampled to five times this.
        max_samples: For each estimate; by default about a million.
        seed: The same seed gives the same result.
        most_exposed: So many lines are estimated even if they do not matter to the network.
        progress: Called with `(done, total)` on the way.

    Returns:
        The network's probability with its interval and status, and in `lines` that of each line.

    Examples:
        >>> sde, lines = fw.ou(0, gamma=1, volatility=1), fw.Lines([[1.0]], flow=[0.6], tau=0.5)
        >>> found = fw.overload_probability(sde, lines, horizon=1, epsilon=0.05, method="sharp")
        >>> f"{found.probability:.1e}"
        '2.8e-05'
    """
    _choice("kind", kind, ("temperature", "current"))
    most_exposed = _whole("most_exposed", most_exposed, 0)
    estimator = _estimator(sde, horizon, epsilon, method, relative_error, max_samples, seed)
    if isinstance(lines, Event):
        whole = _of_event(estimator, sde, lines, False, progress)
        return _warned(_with_lines(whole, [], []))
    lines, report = _as_temperature(estimator.window, sde, lines, kind), _reporter(progress)
    if method == "direct":
        whole, each = network.simulated(estimator, lines, report)
    else:
        whole, each = network.from_rates(estimator, sde, lines, most_exposed, report)
    report(1)
    return _warned(_with_lines(whole, each, lines._names), method)


def event_probability(
    sde: SDE,
    event: Event,
    *,
    horizon: float,
    epsilon: float,
    method: str = "importance",
    any_time: bool = False,
    relative_error: float = 0.01,
    max_samples: int | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Probability:
    """The probability of an event: of f(X(T)) ≥ level, for a `Threshold`.

    Args:
        sde: The SDE, read as Itô's.
        event: A `Threshold`, an `Integral`, or your own kind of `Event`.
        horizon: T, in the SDE's unit of time.
        epsilon: ε.
        method: As for `overload_probability`.
        any_time: Count the event at any time up to T, even if the event itself does not say so.
        relative_error: The standard error at which sampling stops, over the estimate.
        max_samples: By default about a million.
        seed: The same seed gives the same result.
        progress: Called with `(done, total)` on the way.

    Returns:
        The probability, with its interval and status.

    Examples:
        >>> sde, event = fw.ou(0, gamma=1, volatility=1), fw.Threshold(lambda x: x[0], 1.0)
        >>> found = fw.event_probability(sde, event, horizon=1, epsilon=0.01, method="sharp")
        >>> round(found.log_probability)
        -119
    """
    if not isinstance(event, Event):
        raise InputError(
            f"event must be fw.Threshold(f, level) or fw.Integral(g, level), not {event!r:.60}."
        )
    if not isinstance(any_time, bool | np.bool_):
        raise InputError(f"any_time must be True or False, not {any_time!r:.60}.")
    estimator = _estimator(sde, horizon, epsilon, method, relative_error, max_samples, seed)
    return _warned(_of_event(estimator, sde, event, bool(any_time), progress))


def _with_lines(
    whole: Probability, each: list[Probability], names: Sequence[Any]
) -> OverloadProbability:
    values = {field.name: getattr(whole, field.name) for field in fields(whole)}
    return OverloadProbability(**values, lines=tuple(each), _names=names)


def _of_event(
    estimator: Estimator, sde: SDE, event: Event, any_time: bool, progress: Progress | None
) -> Probability:
    window, report = estimator.window, _reporter(progress)
    conditions = event._conditions(window, sde._layout, any_time)
    if conditions.target is not None:
        raise InputError(
            "An Endpoint has probability 0. The event must be one with a level, such as a "
            "fw.Threshold on the distance to that state."
        )
    _refuse_derivatives(sde, *(value for _, value in conditions.traced.followed))
    met = screening.met_without_noise(window, conditions)
    if met and not met[0].time:
        return CERTAIN
    passable = not exclusion.beyond(window, reach_of(window, np.inf), conditions, np.zeros(1, int))[
        0
    ]
    monitor = monitor_event(window, conditions, passable)
    if estimator.method == "direct":
        result = estimator.sample(monitor, [], report).results[-1]
    else:
        minima = search(window, conditions, estimator.request)
        result = estimator.from_minima(minima, 0, monitor, report).result
    report(1)
    return result


def _estimator(
    sde: SDE,
    horizon: float,
    epsilon: float,
    method: str,
    relative_error: float,
    max_samples: int | None,
    seed: int,
) -> Estimator:
    _choice("method", method, METHODS)
    if positive("relative_error", relative_error) >= 1:
        raise InputError(f"relative_error must be below 1 (0.01 is 1%), but is {relative_error}.")
    most = None if max_samples is None else _whole("max_samples", max_samples, 1)
    budget = Budget(float(relative_error), most, _whole("seed", seed, 0))
    if isinstance(sde, SDE):
        _refuse_derivatives(sde, horizon, epsilon)
    epsilon, window = positive("epsilon", epsilon), window_of(sde, positive("horizon", horizon))
    if window.lost:
        raise window.lost
    return Estimator(window, epsilon, method, budget)


def _as_temperature(window: Window, sde: SDE, lines: Lines, kind: str) -> Lines:
    """The same event in terms of Θ: a current is a temperature with τ = 0."""
    if not isinstance(lines, Lines):
        raise InputError(
            f"lines must be fw.Lines(sensitivity, flow, tau) or a fw.Threshold, not {lines!r:.60}."
        )
    _refuse_derivatives(sde, *lines._given.values())
    checked_lines(lines, window.size)
    if kind == "current":
        return Lines(lines.sensitivity, lines.flow, 0.0, labels=lines.labels)
    instant = (lines.tau < _INSTANT / window.paces.fastest) & (lines._start < 1)
    tau = np.where(instant, 0, lines.tau)
    return Lines(lines.sensitivity, lines.flow, tau, lines.theta0, labels=lines.labels)


def _refuse_derivatives(sde: SDE, *others: Any) -> None:
    if gradients.follows(sde, *others):
        raise InputError("jax.grad cannot follow a probability. It can follow the decay rates.")


def _choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(f'"{choice}"' for choice in choices)
        raise InputError(f"{name} must be one of {listed}, not {value!r:.60}.")


def _whole(name: str, value: Any, least: int) -> int:
    number = isinstance(value, int | float | np.integer | np.floating)
    if not (number and value >= least and value % 1 == 0):
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r:.60}.")
    return int(value)


def _reporter(progress: Progress | None) -> Report:
    """Progress that never goes back, though sampling may start again with shorter steps."""
    done = 0

    def report(share: float) -> None:
        nonlocal done
        done = max(done, int(share * _TICKS))
        if progress:
            progress(done, _TICKS)

    return report


def _warned(result: Result, method: str = "") -> Result:
    for line, one in result._unsettled(method)[:1]:
        what = "The probability" if one is result else f"The probability of line {line}"
        warnings.warn(f"{what}: {one.status}; {one.reason}.", ConvergenceWarning, stacklevel=3)
    return result
