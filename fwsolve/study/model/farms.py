"""The injections as numbers at one operating point: means, starts and calibrated volatilities."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fwsolve.arrays import Floats
from fwsolve.errors import InputError
from fwsolve.grid import Grid
from fwsolve.sde.calibration import cir_volatility, jacobi_volatility, ou_volatility
from fwsolve.study.file.equations import (
    BOUNDED_MODELS,
    LOG_VOLATILITY,
    VOLATILITY_DEFAULTS,
    Equation,
    equations,
    variables,
)
from fwsolve.study.file.schema import Injection
from fwsolve.study.file.settings import Settings
from fwsolve.study.model.sites import Site, amount, constants

_ROUNDING = 1e-6  # MW by which a dispatch may stray past a bound
_CALIBRATIONS: dict[str, tuple[Callable[..., Floats], tuple[str, ...]]] = {
    "ou": (ou_volatility, ("gamma",)),
    "cir": (cir_volatility, ("mean", "gamma")),
    "jacobi": (jacobi_volatility, ("mean", "capacity", "gamma")),
}


@dataclass(frozen=True, eq=False)
class Farm:
    model: str | None
    equations: tuple[Equation, ...]
    values: dict[str, float]  # of the constants in the equations; the mean is that at time 0
    starts: dict[str, float]  # of each state
    forecast: Floats | None


def build_farms(settings: Settings, sites: tuple[Site, ...], grid: Grid) -> tuple[Farm, ...]:
    if settings.wind:
        return _fitted_farms(settings.wind.state, len(sites))
    injections = settings.injections
    forecasts = settings.forecast.means if settings.forecast else {}
    values = [
        _values(injections[i], site, forecasts.get(i), grid, settings)
        for i, site in enumerate(sites)
    ]
    for model in _CALIBRATIONS:
        chosen = [i for i, v in enumerate(values) if "std" in v and injections[i].model == model]
        _calibrate(model, [injections[i] for i in chosen], [values[i] for i in chosen], settings)
    return tuple(_farm(injections[i], v, forecasts.get(i), settings) for i, v in enumerate(values))


def _fitted_farms(state: Floats, count: int) -> tuple[Farm, ...]:
    """Only their start: the equations are the fit's. The flows are those at the present output."""
    farms = []
    for own in state.reshape(-1, count).T.tolist():
        starts = dict(zip(("x", LOG_VOLATILITY), own, strict=False))
        farms.append(Farm(None, (), {"mean": starts["x"]}, starts, None))
    return tuple(farms)


def state_order(farms: tuple[Farm, ...]) -> list[tuple[int, str]]:
    """(farm, state name) for each coordinate of the SDE: all outputs, then the hidden states."""
    hidden = [(i, name) for i, farm in enumerate(farms) for name in farm.starts if name != "x"]
    return [(i, "x") for i in range(len(farms))] + hidden


def noise_follows_dispatch(injection: Injection, site: Site) -> bool:
    """Whether a new dispatch may change how the injection strays from its mean."""
    only_shifts = injection.model == "ou" and injection.start is None
    return site.mean is None and (not only_shifts or "mean" in variables(injection))


def _values(
    injection: Injection, site: Site, forecast: Floats | None, grid: Grid, settings: Settings
) -> dict[str, float]:
    """The injection's numeric keys and parameters, with formulas worked out."""
    values = constants(injection, site.capacity)
    mean = float(grid.generators.output[site.generator]) if site.mean is None else site.mean
    what = "the generator's dispatch" if site.mean is None else "mean"
    for extreme in () if forecast is None else (forecast.min(), forecast.max()):
        _within_bounds(injection, site, extreme, "the forecast", "bus")
    values["mean"] = values["start"] = _within_bounds(injection, site, mean, what, "mean")
    for key in ("start", "std", "volatility"):
        if (given := getattr(injection, key)) is not None:
            values[key] = amount(injection, (key,), given, values, settings)
            if key != "start" and values[key] < 0:
                raise injection.error(f"{key} must be 0 or more, but is {values[key]:g}.", key)
    values["start"] = _within_bounds(injection, site, values["start"], "start", "start")
    if injection.model == "random_volatility":
        if not values["volatility"] > 0:
            raise injection.error("volatility must be above 0 in this model.", "volatility")
        values = VOLATILITY_DEFAULTS | values
        values["least_precision"] = values["max_volatility"] ** -2
    return values


def _farm(
    injection: Injection, values: dict[str, float], forecast: Floats | None, settings: Settings
) -> Farm:
    starts = {"x": values["start"]}
    if injection.model == "random_volatility":
        starts[LOG_VOLATILITY] = values["v0"]
    for name, state in injection.hidden.items():
        starts[name] = amount(injection, ("hidden", name, "start"), state.start, values, settings)
    farm = Farm(injection.model, equations(injection), values, starts, forecast)
    for name, drift, diffusion in farm.equations:
        table = () if name == "x" else ("hidden", name)
        for key, formula in (("drift", drift), ("diffusion", diffusion)):
            amount(injection, (*table, key), formula, {"t": 0.0, **values, **starts}, settings)
    return farm


def _within_bounds(injection: Injection, site: Site, mw: float, what: str, key: str) -> float:
    low = 0.0 if injection.model in (*BOUNDED_MODELS, "cir") else -np.inf
    high = site.capacity if injection.model in BOUNDED_MODELS else np.inf
    assert high is not None
    if injection.model in BOUNDED_MODELS and not 0 < high < np.inf:
        raise injection.error(f"give a capacity: the generator's maximum is {high:g} MW.", "bus")
    if not low - _ROUNDING <= mw <= high + _ROUNDING:
        raise injection.error(
            f"{what} is {mw:g} MW at bus {site.bus}, outside the range of the {injection.model} "
            f"model, 0 to {high:g} MW.",
            key,
        )
    if site.mean is None and mw < low + _ROUNDING:  # an OPF's zero
        return low
    return min(max(mw, low), high)


def _calibrate(
    model: str, injections: list[Injection], values: list[dict[str, float]], settings: Settings
) -> None:
    """Put into each of `values` the volatility that gives its std."""
    calibration, needs = _CALIBRATIONS[model]

    def volatility(read: Callable[[str], object]) -> Floats:
        arrays = [np.array(read(name)) for name in ("std", *needs)]
        with np.errstate(all="ignore"):
            return calibration(*arrays, settings.options.horizon, settings.options.epsilon)

    try:
        for row, result in zip(values, volatility(lambda k: [v[k] for v in values]), strict=True):
            row["volatility"] = float(result)
    except InputError:
        for injection, row in zip(injections, values, strict=True):  # find the one at fault
            try:
                volatility(row.get)
            except InputError as error:
                advice = f"The mean is {row['mean']:g} MW. Change std, or give volatility instead."
                raise injection.error(f"at bus {injection.bus}, {error} {advice}", "std") from None
        raise
