"""The probability of an overload, or of any threshold event."""

import warnings
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np

from fwsolve.action import envelope
from fwsolve.action.events import Threshold
from fwsolve.action.window import Window, window_of
from fwsolve.arrays import positive
from fwsolve.errors import ConvergenceWarning, InputError
from fwsolve.overload.lines import Lines
from fwsolve.probability import network
from fwsolve.probability.methods import METHODS, Estimator, Report
from fwsolve.probability.results import OverloadProbability, Probability
from fwsolve.probability.sampling import Budget
from fwsolve.probability.threshold import threshold_probability
from fwsolve.progress import Progress
from fwsolve.sde.equation import SDE

_TICKS = 1000
_INSTANT = 3e-8  # of the drift's time scale. A shorter τ drowns in rounding, and changes nothing.

Result = TypeVar("Result", bound=Probability)


def overload_probability(
    sde: SDE,
    lines: Lines | Threshold,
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

    The SDE is read as Itô's, dX = b dt + √ε σ dW. `kind` is "temperature" (Θ = 1) or "current"
    (|Y| = 1). `method` is one of:

    - "importance": sampling, tilted along the likeliest paths;
    - "sharp": the limit of small ε with its prefactor, and no sampling;
    - "direct": plain sampling, which does not use the optimiser.

    Sampling stops once one standard error is `relative_error` of the estimate, or at `max_samples`
    (by default about a million). The first two methods estimate every line that matters to the
    network, and the `most_exposed` lines in any case; one that adds less than about 1% is sampled
    to five times the error. `progress(done, total)` is called on the way.

    With a `Threshold` in place of `lines`, this is `event_probability` with its defaults.
    """
    _choice("kind", kind, ("temperature", "current"))
    most_exposed = _whole("most_exposed", most_exposed, 0)
    estimator = _estimator(sde, horizon, epsilon, method, relative_error, max_samples, seed, True)
    if isinstance(lines, Threshold):
        whole = _of_event(replace(estimator, any_time=False), sde, lines, progress)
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
    event: Threshold,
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
    """P(f(X(T)) ≥ level) at the horizon T or, with `any_time`, P(f(X(t)) ≥ level for some t ≤ T).

    The other options are those of `overload_probability`.
    """
    if not isinstance(event, Threshold):
        raise InputError(f"event must be fw.Threshold(f, level), not {event!r:.60}.")
    if not isinstance(any_time, bool | np.bool_):
        raise InputError(f"any_time must be True or False, not {any_time!r:.60}.")
    estimator = _estimator(
        sde, horizon, epsilon, method, relative_error, max_samples, seed, bool(any_time)
    )
    return _warned(_of_event(estimator, sde, event, progress))


def _with_lines(
    whole: Probability, each: list[Probability], names: Sequence[Any]
) -> OverloadProbability:
    values = {field.name: getattr(whole, field.name) for field in fields(whole)}
    return OverloadProbability(**values, lines=tuple(each), _names=names)


def _of_event(
    estimator: Estimator, sde: SDE, event: Threshold, progress: Progress | None
) -> Probability:
    _refuse_derivatives(sde, event.level, *(v for _, v in event._traced(len(sde.x0)).followed))
    report = _reporter(progress)
    result = threshold_probability(estimator, sde, event, report)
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
    any_time: bool,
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
    return Estimator(window, epsilon, method, budget, any_time)


def _as_temperature(window: Window, sde: SDE, lines: Lines, kind: str) -> Lines:
    """The same event in terms of Θ: a current is a temperature with τ = 0."""
    if not isinstance(lines, Lines):
        raise InputError(
            f"lines must be fw.Lines(sensitivity, flow, tau) or a fw.Threshold, not {lines!r:.60}."
        )
    _refuse_derivatives(sde, *lines._given.values())
    if lines.sensitivity.shape[1] != len(sde.x0):
        raise InputError(
            f"sensitivity has {lines.sensitivity.shape[1]} columns, but the SDE has "
            f"{len(sde.x0)} coordinates. Give shape (lines, coordinates)."
        )
    if kind == "current":
        return Lines(lines.sensitivity, lines.flow, 0.0, labels=lines.labels)
    instant = (lines.tau < _INSTANT * window.response_time) & (lines._start < 1)
    tau = np.where(instant, 0, lines.tau)
    return Lines(lines.sensitivity, lines.flow, tau, lines.theta0, labels=lines.labels)


def _refuse_derivatives(sde: SDE, *others: Any) -> None:
    if envelope.follows(sde, *others):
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
