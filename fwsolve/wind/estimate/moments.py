"""OU and Jacobi for one farm, from the mean and the variance of its changes over the horizon."""

import numpy as np
from scipy.optimize import nnls

from fwsolve.arrays import Floats, Ints
from fwsolve.wind.estimate.jackknife import group_sums, groups, jackknife
from fwsolve.wind.parameters import FORECAST_NAMES, Model, Parameters
from fwsolve.wind.simulation import window_means
from fwsolve.wind.windows import Windows

# The share of the way to the mean that is covered in a horizon is kept within these, since data
# cannot tell a rate of reversion beyond them.
_LEAST_PULL, _MOST_PULL = 1e-3, 0.99
_RIDGE = 1e-10  # relative; it settles the regression when a forecast is constant


def fit_moments(model: Model, windows: Windows) -> Parameters:
    """Fit "ou" or "jacobi" to the windows of one farm."""
    starts, capacity = windows.starts, windows.capacity.item()
    values, errors = _regress_drift(windows, starts)
    drift = Parameters.of_one_farm(model, capacity, values, errors)

    # Itô's isometry: the squared residual has mean l² ∫ e^(−2γ(T − t)) (σ/l)² dt.
    gamma = values["gamma"]
    paths = windows.paths(windows.outputs, starts)[..., 0]
    mean = _time_average(window_means(drift, windows, starts)[..., 0], windows)
    residual = paths[-1] - mean - np.exp(-gamma * windows.horizon) * (paths[0] - mean)
    shape = paths * (capacity - paths) if model == "jacobi" else np.ones_like(paths)
    weights = np.diff(np.exp(-2 * gamma * (windows.horizon - windows.times))) / (2 * gamma)
    exposure = weights @ (shape[1:] + shape[:-1]) / 2
    exposure += _RIDGE * capacity**2 * (model == "jacobi")  # for a farm that is only on or off

    sums = group_sums(groups(windows, starts), np.column_stack([residual**2, exposure]))
    volatility, error = jackknife(lambda total: np.sqrt(total[0] / max(total[1], 1e-300)), sums)
    values["volatility"], errors["volatility"] = float(volatility), float(error)
    return Parameters.of_one_farm(model, capacity, values, errors)


def _time_average(values: Floats, windows: Windows) -> Floats:
    return np.trapezoid(values, windows.times, axis=0) / windows.horizon


def _regress_drift(windows: Windows, starts: Ints) -> tuple[dict[str, float], dict[str, float]]:
    """Regress the change on pulls towards 0, capacity and the forecast, none of them negative.

    That keeps the mean within the bounds.
    """
    capacity, horizon = windows.capacity.item(), windows.horizon
    now = windows.outputs[starts, 0]
    columns = [-now, capacity - now]
    names: tuple[str, ...] = ("gamma", "mean")
    if windows.forecast is not None:
        forecast = windows.paths(windows.forecast, starts)[..., 0]
        columns += [_time_average(forecast, windows) - now, (forecast[-1] - forecast[0]) / horizon]
        names += FORECAST_NAMES
    change = windows.outputs[starts + windows.length, 0] - now
    table = np.column_stack([*columns, change]) / capacity
    usual = now.mean() / capacity

    def estimate(products: Floats) -> Floats:
        gram, right = products[:-1, :-1], products[:-1, -1]
        lower = np.linalg.cholesky(gram + _RIDGE * (1 + np.trace(gram)) * np.eye(len(gram)))
        slopes = nnls(lower.T, np.linalg.solve(lower, right))[0]
        down = slopes[0] + _LEAST_PULL * (1 - usual)
        up = slopes[1] + _LEAST_PULL * usual
        pull = down + up + slopes[2:3].sum()
        gamma = -np.log1p(-min(pull, _MOST_PULL)) / horizon
        return np.array([gamma, capacity * up / (down + up), *slopes[2:] / pull])

    group = groups(windows, starts)
    parts = (table[group == one] for one in range(group.max() + 1))
    values, errors = jackknife(estimate, np.array([part.T @ part for part in parts]))
    return dict(zip(names, values, strict=True)), dict(zip(names, errors, strict=True))
