"""A branch's thermal rating, from its conductor and the weather in the study file."""

from collections.abc import Mapping

from fwsolve.grid import Grid
from fwsolve.grid.case import BASE_KV, F_BUS, T_BUS
from fwsolve.grid.conductors import Conductor, ThermalRating, Weather, find_conductor, rate_line
from fwsolve.grid.grid import network_of
from fwsolve.study.file.schema import Line, Options, WeatherKeys
from fwsolve.study.model.sites import blamed_on

_BUILD_KEYS = ("max_temperature", "bundle", "power_factor")
_NEED_A_CONDUCTOR = (*_BUILD_KEYS, "voltage", "initial_celsius", *WeatherKeys.model_fields)
_HOTTEST_START = 2  # Θ, as for initial_temperature


def base_kv(grid: Grid, branch: int) -> float:
    """The voltage of a branch in the case, or 0 if it has none or its two ends differ."""
    case = network_of(grid).case
    start, end = case.bus[case.rows(case.branch[branch, [F_BUS, T_BUS]]), BASE_KV]
    return float(start) if start == end else 0.0


def conductor_rating(
    sources: Mapping[str, Line], options: Options, case_kv: float
) -> ThermalRating | None:
    """The rating of a branch, given the entry that sets each of its keys, if it has a conductor."""
    values = {key: getattr(line, key) for key, line in sources.items()}
    if "conductor" not in values:
        for key in _NEED_A_CONDUCTOR:
            if key in values:
                raise sources[key].error(f"{key} has no effect without a conductor.", key)
        return None

    line = sources["conductor"]
    if "limit" in values:
        raise sources["limit"].error(
            "a line's conductor sets its limit. Give one of them.", "limit"
        )
    if "initial_celsius" in values and "initial_temperature" in values:
        raise line.error("give one of initial_celsius and initial_temperature.")
    if "max_temperature" not in values:
        raise line.error("a line with a conductor needs its max_temperature, in °C.")
    if "voltage" not in values and not case_kv > 0:
        raise line.error(
            "give this line's voltage in kV. The case has none for it, or has it as a transformer."
        )

    weather = options.weather.given() if options.weather else {}
    standard = values.get("standard", weather.pop("standard", "ieee738"))
    with blamed_on(options, "weather"):
        Weather(**weather)
    weather |= {key: values[key] for key in Weather.__dataclass_fields__ if key in values}
    conductor = _find(line, options)
    with blamed_on(line):
        rating = rate_line(
            conductor,
            Weather(**weather),
            voltage_kv=values.get("voltage", case_kv),
            standard=standard,
            **{key: values[key] for key in _BUILD_KEYS if key in values},
        )
    if "initial_celsius" in values and rating.theta(values["initial_celsius"]) > _HOTTEST_START:
        problem = f"initial_celsius is far above the maximum of {rating.max_temperature:g} °C."
        raise sources["initial_celsius"].error(problem, "initial_celsius")
    return rating


def _find(line: Line, options: Options) -> Conductor:
    """The study's own conductor of that name, or else the catalogue's."""
    name = str(line.conductor)
    for own_name, own in (options.conductors or {}).items():
        if own_name.casefold() == name.casefold():
            with blamed_on(options, "conductors", own_name):
                return Conductor(**own.given())
    with blamed_on(line, "conductor"):
        return find_conductor(name)
