"""Euler–Maruyama paths of a fitted model from the starts of windows.

These are the equations of `sde/wind_models.py` in NumPy, so that a fit needs no compilation.
Single precision is ample for counting ramps, and twice as fast.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from fwsolve.arrays import Floats, Ints
from fwsolve.sde.wind_noise import MARGIN, noise_factor, square_root
from fwsolve.wind.parameters import Parameters
from fwsolve.wind.windows import Windows

STATES_AT_ONCE = 2**14  # paths times farms, few enough to stay in the processor's cache


def substeps(windows: Windows, steps: int) -> int:
    """The Euler steps between two points of a window that make at least `steps` in all."""
    return -(-steps // (len(windows.offsets) - 1))


def white_noise(
    random: np.random.Generator, parameters: Parameters, paths: int
) -> Iterator[Floats]:
    """Standard normal numbers for one Euler step after another, without end."""
    noises = len(parameters.capacity) * (2 if parameters.model == "random_volatility" else 1)
    while True:
        yield random.standard_normal((noises, paths), dtype=np.float32)


def window_means(parameters: Parameters, windows: Windows, starts: Ints) -> Floats:
    """The mean to which outputs revert, in a shape that broadcasts to (points, starts, m)."""
    if windows.forecast is None:
        return np.tile(parameters.values["mean"], (len(windows.offsets), 1, 1))
    forecast = np.nan_to_num(windows.paths(windows.forecast, starts))
    return parameters.moving_mean(forecast, (forecast[-1] - forecast[0]) / windows.horizon)


def simulate(
    parameters: Parameters, windows: Windows, starts: Ints, noise: Iterable[Floats], substeps: int
) -> Floats:
    """One path from each start, in MW: (points, starts, m). A farm in a gap starts from 0."""
    now = np.nan_to_num(windows.outputs[starts])
    means = _by_farm(window_means(parameters, windows, starts))
    if parameters.model == "random_volatility":
        start_volatility = parameters.start_volatility(now, windows.recent[starts])
        state: _Plain | _RandomVolatility = _RandomVolatility(parameters, now, start_volatility)
    else:
        state = _Plain(parameters, now)

    path, draws = [state.x], iter(noise)
    for point, interval in enumerate(np.diff(windows.times).tolist()):
        for substep in range(substeps):
            mean = means[point] + substep / substeps * (means[point + 1] - means[point])
            state.advance(mean, interval / substeps, next(draws))
        path.append(state.x)
    return np.swapaxes(np.array(path), 1, 2)


def _by_farm(values: Floats) -> Floats:
    """With the farms on the last axis but one, so that NumPy's inner loops run over paths."""
    return np.ascontiguousarray(np.swapaxes(np.atleast_2d(values), -1, -2), dtype=np.float32)


class _Plain:
    """OU or Jacobi."""

    def __init__(self, parameters: Parameters, outputs: Floats) -> None:
        self.x = _by_farm(outputs)
        self.bounded = parameters.model == "jacobi"
        self.capacity = _by_farm(parameters.capacity)
        self.values = {name: _by_farm(value) for name, value in parameters.values.items()}
        self.factor = square_root(parameters.correlation).astype(np.float32)

    def advance(self, mean: Floats, dt: float, noise: Floats) -> None:
        x, scale = self.x, self.values["volatility"] * dt**0.5
        if self.bounded:
            scale = scale * np.sqrt(np.maximum(x * (self.capacity - x), 0))
        self.x = x + self.values["gamma"] * dt * (mean - x) + scale * np.dot(self.factor, noise)


class _RandomVolatility:
    def __init__(self, parameters: Parameters, outputs: Floats, log_volatility: Floats) -> None:
        self.x, self.v = _by_farm(outputs), _by_farm(log_volatility)
        self.bottom = _by_farm(-MARGIN * parameters.capacity)
        self.top = _by_farm((1 + MARGIN) * parameters.capacity)
        self.values = {name: _by_farm(value) for name, value in parameters.values.items()}
        self.factor = noise_factor(
            parameters.correlation, parameters.volatility_correlation, parameters.values["leverage"]
        ).astype(np.float32)

    def advance(self, mean: Floats, dt: float, noise: Floats) -> None:
        x, v, values = self.x, self.v, self.values
        mixed = np.dot(self.factor, noise)
        precision = np.exp(-2 * v) * values["volatility"] ** -2 + values["max_volatility"] ** -2
        variance = dt / precision
        room = np.maximum((x - self.bottom) * (self.top - x), 0)
        reversion = values["gamma"] * dt + values["mixing"] * variance
        self.x = x + reversion * (mean - x) + np.sqrt(variance * room) * mixed[: len(x)]
        self.v = (1 - values["kappa"] * dt) * v + values["eta"] * dt**0.5 * mixed[len(x) :]
