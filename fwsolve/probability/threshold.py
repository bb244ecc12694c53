"""The probability that f(X) reaches a level, at the horizon or at any time before."""

import warnings

import numpy as np

from fwsolve.action import search
from fwsolve.action.events import Threshold
from fwsolve.action.goal import Candidate
from fwsolve.action.minimize import minimize_action
from fwsolve.action.threshold import ThresholdGoal
from fwsolve.arrays import finite
from fwsolve.errors import ConvergenceWarning, InputError
from fwsolve.overload.screen import linear_variance
from fwsolve.probability.approaches import threshold_approach
from fwsolve.probability.methods import Estimator, Report
from fwsolve.probability.results import CERTAIN, Probability
from fwsolve.probability.watch import watch_threshold
from fwsolve.sde.equation import SDE
from fwsolve.status import Status


def threshold_probability(
    estimator: Estimator, sde: SDE, event: Threshold, report: Report
) -> Probability:
    window = estimator.window
    goal = ThresholdGoal(window, event._traced(window.size), finite("level", event.level).item())
    if estimator.any_time:
        (start,), *_ = goal.observe(np.zeros((1, window.size)))
        if np.isnan(start):
            raise InputError("Threshold's f(x) returned NaN at x0. Make it defined there.")
        if start >= goal.level:
            return CERTAIN
    watch = watch_threshold(goal, estimator.any_time)
    if estimator.method == "direct":
        return estimator.sample(watch, [], report)[-1]
    known = _first_path(sde, event, goal, estimator.any_time)
    return estimator.from_path(known, lambda: [threshold_approach(goal)], watch, report).result


def _first_path(sde: SDE, event: Threshold, goal: ThresholdGoal, any_time: bool) -> Candidate:
    """The likeliest path for the time that the linearised SDE favours."""
    window, time = goal.window, goal.window.horizon
    if any_time and not window.steady:
        ts = window.dense.ts
        values, slopes, *_ = goal.observe(window.reference(ts))
        if (values >= goal.level).any():
            return search.noise_free(window, ts[(values >= goal.level).argmax()])
        variances = [
            linear_variance(slope[None], covariance)[0]
            for slope, covariance in zip(slopes, window.covariances, strict=True)
        ]
        ease = np.nan_to_num(variances / (goal.level - values) ** 2)
        time = ts[ease.argmax()] if ease.any() else ts[::-1][np.nanargmax(values[::-1])]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the probability's status tells of it
        found = minimize_action(sde, event, horizon=time)._found
    if found.status is Status.UNREACHABLE and any_time and not window.steady:
        drifting = window.silent & window.path.any(0)
        if drifting.any():
            reason = f"the event is out of reach at t = {time:.4g}, but perhaps not at other times"
            return search.without_path(Status.FAILED, np.nan, reason)
    return found
