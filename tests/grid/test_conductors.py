"""Ratings against published ones, and the linear temperature against linerate's transient."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from benchmarks.conductors import measure
from fwsolve import InputError
from fwsolve.grid.conductors import CONDUCTORS, Conductor, Weather, rate_line
from fwsolve.grid.conductors.heat_balance import thermal_model

LINE = {"voltage_kv": 230, "max_temperature": 100}


def test_the_worked_examples_of_the_standards():
    ieee = rate_line("Drake", Weather(sun=22.44 / (0.8 * 0.02814)), **LINE)  # 22.44 W/m of sun
    assert ieee.ampacity == pytest.approx(1025, abs=2)
    weather = Weather(wind_angle=60, sun=27.2 / (0.8 * 0.02814))  # CIGRE 601, example A
    cigre = rate_line("drake", weather, **LINE, standard="cigre601", bundle=2, power_factor=0.9)
    assert cigre.ampacity == pytest.approx(2 * 976, abs=4)
    assert cigre.limit == pytest.approx(3**0.5 * 230e3 * 2 * 976 * 0.9 / 1e6, rel=2e-3)


def test_the_catalogue_gives_tabulated_ampacities():
    """Tables rate at 75 °C, in air at 25 °C and 2 ft/s, in the sun, with a surface of 0.5."""
    published = [455, 529, 587, 660, 730, 790, 907, 996, 1047, 1184, 1354, 1623]
    for conductor, ampacity in zip(CONDUCTORS.values(), published, strict=True):
        grey = replace(conductor, emissivity=0.5, absorptivity=0.5)
        rating = rate_line(grey, Weather(ambient=25), voltage_kv=230, max_temperature=75)
        assert rating.ampacity == pytest.approx(ampacity, rel=0.015)
        # Round strands fill three quarters of the section, and their lay adds 2%.
        metal_mm2 = conductor.aluminium_mass / 2.703 + conductor.steel_mass / 7.78
        assert metal_mm2 / (np.pi / 4 * conductor.diameter_mm**2) == pytest.approx(0.77, abs=0.01)


@pytest.mark.parametrize("standard", ["ieee738", "cigre601"])
def test_degrees_are_linerates_steady_temperatures(standard):
    rating = rate_line("Hawk", **LINE, standard=standard)
    model = thermal_model(CONDUCTORS["Hawk"], Weather(), standard)
    for flow in (0, 0.4, 1, 1.7):
        steady = model.compute_conductor_temperature(flow * rating.ampacity, 40, 400, 1e-4)
        assert rating.celsius(flow**2) == pytest.approx(steady, abs=0.01)
        assert rating.theta(steady) == pytest.approx(flow**2, abs=1e-4)
    assert rating.theta(0) == 0 and rating.celsius(1e3) == np.inf


@pytest.mark.parametrize("seed", range(16))
def test_the_real_conductor_is_never_the_first_to_overheat(seed):
    """A hot or cold start, a lull and then a surge, until the linear model reaches its limit."""
    rng = np.random.default_rng(seed)
    name, standard = rng.choice(list(CONDUCTORS)), ("ieee738", "cigre601")[seed % 2]
    wind, hottest = rng.choice([0, 0.15, 0.6, 2, 8]), rng.choice([70, 100, 200])
    weather = Weather(rng.uniform(-20, 35), wind, rng.uniform(0, 90), rng.uniform(0, 1000))
    rating = rate_line(name, weather, voltage_kv=1, max_temperature=hottest, standard=standard)
    model = thermal_model(CONDUCTORS[name], weather, standard)

    def after(celsius, flow, taus):
        def slope(t, y):
            heat = model.compute_heat_balance(y[0], flow * rating.ampacity)
            return [heat / model.compute_heat_capacity_per_unit_length(y[0])]

        return solve_ivp(slope, (0, 3600 * rating.tau * taus), [celsius], rtol=1e-7).y[0, -1]

    for before, lull, surge in [(0.99, 0, 1.1), (0.99, 0.3, 4), (0.1, 0.1, 4), (0.9, 0, 1.02)]:
        theta = before**2 * np.exp(-lull)
        cooled = after(rating.celsius(before**2), 0, lull)
        real = after(cooled, surge, np.log((surge**2 - theta) / (surge**2 - 1)))
        assert rating.celsius(0.7) < real < hottest + 0.001


def test_tau_is_no_smaller_than_safety_needs():
    """Near the limit, a line lasts as long as linerate's own stepping says."""
    rating = rate_line("Drake", **LINE)
    model = thermal_model(CONDUCTORS["Drake"], Weather(), "ieee738")
    seconds = 3600 * rating.tau * np.log((1.05**2 - 0.98) / (1.05**2 - 1))
    start, current = rating.celsius(0.98), 1.05 * rating.ampacity
    early, late = (
        model.compute_temperature_after_heating(start, np.timedelta64(int(t), "s"), current)
        for t in (seconds, 1.02 * seconds)
    )
    assert early < 100 < late


def test_optimal_paths_end_just_short_of_the_real_limit():
    errors = measure("Drake", Weather(wind_speed=0), 100, "ieee738")
    assert 0 < errors.kelvin.min() < errors.kelvin.max() < 2
    assert 0 < errors.time.min() < errors.time.max() < 0.07


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rate_line("Drak", **LINE), "Did you mean Drake"),
        (lambda: rate_line("Drake", voltage_kv=230e3, max_temperature=75), "voltage_kv .* kV"),
        (lambda: rate_line("Drake", voltage_kv=230, max_temperature=45), "no current at all"),
        (lambda: rate_line("Drake", voltage_kv=230, max_temperature=348), "from 40 to 300 °C"),
        (lambda: rate_line("Drake", **LINE, bundle=1.5), "whole number"),
        (lambda: rate_line("Drake", **LINE, standard="iec"), "cigre601"),
        (lambda: Weather(ambient=298), "ambient .* °C"),
        (lambda: Weather(wind_speed=np.nan), "wind_speed"),
        (lambda: Conductor(0.028, 0.07, 0.09, 1116), "diameter_mm"),
        (lambda: Conductor(28, 7e-5, 9e-5, 1116), "resistance_25 .* Ω/km"),
        (lambda: Conductor(28, 0.09, 0.07, 1116), "resistance_75"),
        (lambda: Conductor(28, 0.07, 0.09, 1.116), "aluminium_mass .* kg/km"),
    ],
)
def test_wrong_values_and_units_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
