"""How far the linear temperature map ξ_τ is from linerate's transient, on the likeliest paths.

Each path is fwsolve's optimal one to a line's overload, so the linear model ends exactly at the
maximum temperature. linerate's heat balance is integrated along the same flow. Scaling the path's
noise until that reaches the maximum too gives an upper bound on the real conductor's rate, of
which fwsolve's is a lower bound.
"""

from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

import fwsolve as fw
from benchmarks.timing import markdown
from fwsolve.arrays import Floats
from fwsolve.grid.conductors import Standard, Weather, find_conductor, rate_line
from fwsolve.grid.conductors.heat_balance import thermal_model
from fwsolve.grid.outages import time_to_overload

WEATHERS = {
    "40 °C, 0.61 m/s, sun": Weather(),
    "40 °C, no wind, sun": Weather(wind_speed=0),
    "20 °C, 0.2 m/s, night": Weather(ambient=20, wind_speed=0.2, sun=0),
    "0 °C, 5 m/s, night": Weather(ambient=0, wind_speed=5, sun=0),
}
CONDUCTORS = ("Linnet", "Drake", "Bluebird")
STANDARDS: tuple[Standard, ...] = ("ieee738", "cigre601")
MAX_TEMPERATURES = (75, 100)
HORIZONS = (0.25, 1.0)
# The flow before time 0, which sets θ₀, and after it: steady, stepping up, and a hot start.
STARTS = ((0.3, 0.3), (0.6, 0.6), (0.9, 0.9), (0.4, 0.9), (0.95, 0.5))
# The same for outages that overload a line without noise.
OVERLOADS = tuple(product((0.3, 0.6, 0.9), (1.1, 1.3, 2.0)))
NOISE_SCALES = np.linspace(1, 1.6, 13)
STEPS = 200


class Errors(NamedTuple):
    """One entry for each path or outage. The safe side is positive in all three."""

    kelvin: Floats  # the maximum temperature less the real conductor's peak
    rate: Floats  # a bound on the real rate over fwsolve's, less 1
    time: Floats  # how long the real conductor lasts over fwsolve's figure, less 1


def measure(name: str, weather: Weather, max_temperature: float, standard: Standard) -> Errors:
    """Compare the two models for one conductor in one weather."""
    rating = rate_line(
        name, weather, voltage_kv=230, max_temperature=max_temperature, standard=standard
    )
    model = thermal_model(find_conductor(name), weather, standard)

    def transient(before: Floats, flows: Floats, hours: Floats) -> Floats:
        """°C (STEPS + 1, n) by Heun's method, for flows (STEPS + 1, n) from a steady start."""
        currents, step = rating.ampacity * flows, 3600 * hours / STEPS

        def slope(celsius: Floats, current: Floats) -> Floats:
            heat = model.compute_heat_balance(celsius, current)
            return heat / model.compute_heat_capacity_per_unit_length(celsius)

        start = model.compute_conductor_temperature(
            rating.ampacity * before, np.full(len(before), weather.ambient), 300, tolerance=1e-6
        )
        celsius = [start]
        for now, then in pairwise(currents):
            first = slope(celsius[-1], now)
            second = slope(celsius[-1] + step * first, then)
            celsius.append(celsius[-1] + step * (first + second) / 2)
        return np.array(celsius)

    sde = fw.ou(0.0, gamma=1, volatility=1)
    before, after = np.transpose(STARTS)
    lines = fw.Lines(np.ones((len(STARTS), 1)), after, rating.tau, before**2)
    flows, hours = [], []
    for horizon in HORIZONS:
        rates = fw.temperature_rate(sde, lines, horizon=horizon)
        for line, flow in enumerate(after):
            path = rates.paths[line]
            noise = np.interp(np.linspace(0, path.ts[-1], STEPS + 1), path.ts, path.flow) - flow
            flows.append(flow + np.outer(noise, NOISE_SCALES))
            hours.append(path.ts[-1])
    each = len(NOISE_SCALES)
    starts = np.tile(before, len(HORIZONS)).repeat(each)
    peaks = transient(starts, np.hstack(flows), np.repeat(hours, each)).max(0).reshape(-1, each)
    scales = np.array(
        [np.interp(max_temperature, row, NOISE_SCALES, right=np.inf) for row in peaks]
    )

    before, after = np.transpose(OVERLOADS)
    lasts = time_to_overload(after, before**2, rating.tau)
    curves = transient(before, np.tile(after, (STEPS + 1, 1)), 2 * lasts)
    multiples = np.linspace(0, 2, STEPS + 1)
    real = [np.interp(max_temperature, curve, multiples, right=np.inf) for curve in curves.T]
    # The action of an Ornstein–Uhlenbeck path is quadratic in its noise.
    return Errors(max_temperature - peaks[:, 0], scales**2 - 1, np.array(real) - 1)


def _spread(values: Floats, style: str) -> str:
    return " / ".join(format(value, style) for value in np.percentile(values, [0, 50, 100]))


def run() -> str:
    rows = []
    for label, weather in WEATHERS.items():
        cases = product(CONDUCTORS, [weather], MAX_TEMPERATURES, STANDARDS)
        errors = Errors(*map(np.concatenate, zip(*(measure(*c) for c in cases), strict=True)))
        spreads = _spread(errors.kelvin, ".2f"), _spread(errors.rate, ".1%")
        rows.append([label, len(errors.kelvin), *spreads, _spread(errors.time, ".1%")])
    head = [
        "weather",
        "paths",
        "real peak below the maximum, K",
        "real rate higher by at most",
        "real time to overload longer by",
    ]
    return f"Least / median / most.\n\n{markdown(head, rows)}"


if __name__ == "__main__":
    print(run())
