"""Changing a study's parameters by key, and the [sweep] table that lists values for them."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from operator import attrgetter

import numpy as np

from fwsolve.errors import InputError
from fwsolve.grid import Grid
from fwsolve.reading.origin import KeyPath, Origin, suggestion
from fwsolve.reading.quantities import whole
from fwsolve.study.file.equations import NUMERIC_KEYS, VOLATILITY_PARAMETERS
from fwsolve.study.file.expression import Expression
from fwsolve.study.file.schema import Injection, Options
from fwsolve.study.file.settings import Settings
from fwsolve.study.model.branches import BranchIndex

MAX_POINTS = 1_000_000
MAX_AXIS_VALUES = 10_000

_OPTION_KEYS = (
    *("tau", "horizon", "epsilon", "probability", "correlation", "load_level", "outage"),
    *("limits.factor", "dispatch.region", "dispatch.margin", "outages", "balancing", "measure"),
    *("weather.ambient", "weather.wind_speed", "weather.wind_angle", "weather.sun"),
)
_FORMULAS_TRIED = 10  # of an axis, when a study is loaded
_RANGE_KEYS = ("start", "stop", "count", "spacing")

Axis = tuple[float | str, ...]


def changed(settings: Settings, values: Mapping[str, object], source: Origin) -> Settings:
    """The settings with `values` put in. A key for one injection wins over a key for all."""
    options, injections = settings.options, list(settings.injections)
    # Keys with fewer dots are more general, so they go first. So does a region before its margin.
    for key in sorted(values, key=lambda key: (str(key).count("."), key == "dispatch.margin")):
        if key in _OPTION_KEYS:
            options = _changed_option(options, key, values[key], source)
        else:
            name, positions = _targets(settings, key, source)
            for position in positions:
                injections[position] = _changed_injection(
                    injections[position], name, values[key], source
                )
    return replace(settings, options=options, injections=tuple(injections))


def _changed_option(options: Options, key: str, value: object, source: Origin) -> Options:
    table, _, name = key.partition(".")
    if name:
        value = {**dict(getattr(options, table) or {}), name: value}
    return options.replaced({table: value}, source)


def _changed_injection(injection: Injection, name: str, value: object, source: Origin) -> Injection:
    if value is None:
        raise source.error(f"{name} must be a number, but is None.")
    if name not in NUMERIC_KEYS:
        return injection.replaced({"parameters": injection.parameters | {name: value}}, source)
    displaced = {"std": {"volatility": None}, "volatility": {"std": None}}.get(name, {})
    return injection.replaced({name: value, **displaced}, source)


def _targets(settings: Settings, key: str, source: Origin) -> tuple[str, list[int]]:
    """The parameter that an "injection." key names, and the injections that it is set for."""
    injections = settings.injections
    table, _, rest = str(key).partition(".")
    who, _, name = rest.rpartition(".")
    names = dict.fromkeys((*NUMERIC_KEYS, *(name for i in injections for name in _parameters(i))))
    if table != "injection" or name not in names:
        prefix = f"injection.{who}." if who else "injection."
        valid = (*_OPTION_KEYS, *(prefix + name for name in names))
        raise source.error(f"{key!r:.80} cannot be varied. {suggestion(str(key), valid)}")
    try:
        candidates = [settings.names.find(who)] if who else range(len(injections))
    except InputError as error:
        raise source.error(error) from None
    positions = [position for position in candidates if _has(injections[position], name)]
    if not positions:
        raise source.error(f"{key} has no effect: no injection that it names uses {name}.")
    return name, positions


def _has(injection: Injection, name: str) -> bool:
    if name in ("std", "volatility") and injection.model:
        return True
    if name == "capacity" and injection.kind == "generator":
        return True
    return name in ("mean", "start", *_parameters(injection), *injection.given())


def _parameters(injection: Injection) -> tuple[str, ...]:
    """Those that it gives, and those that its model has."""
    own = VOLATILITY_PARAMETERS if injection.model == "random_volatility" else ()
    return (*injection.parameters, *own)


def read_axes(table: object, settings: Settings, case: Grid) -> dict[str, tuple[Axis, Origin]]:
    """Each key of [sweep] with its checked values, in hours and MW, and its place in the file."""
    options = settings.options
    if not isinstance(table, dict):
        raise options.error("write the sweep as one table under [sweep].", "sweep")
    axes: dict[str, tuple[Axis, Origin]] = {}
    for path, written in _flatten(table, ()):
        key, source = ".".join(map(str, path)), Origin(options.place("sweep", *path))
        if key in axes:
            raise source.error(f"{key} is given twice.")
        if key == "outages":
            raise source.error("outages cannot be swept. Give it at the top, or sweep outage.")
        if key == "measure":
            raise source.error("measure cannot be swept. Give it at the top.")
        if key == "outage":
            axis = _outages(written, options, case, source)
        else:
            axis = _axis(key, written, settings, source)
        if not axis or len(set(axis)) < len(axis):
            raise source.error(f"{key} must list one or more values, each of them once.")
        axes[key] = axis, source
        if (points := math.prod(len(axis) for axis, _ in axes.values())) > MAX_POINTS:
            raise source.error(f"the sweep has {points:,} points; the limit is {MAX_POINTS:,}.")
    return axes


def _flatten(table: dict[str, object], path: KeyPath) -> Iterator[tuple[KeyPath, object]]:
    """TOML nests an unquoted dotted key, which here means the same as a quoted one."""
    for key, value in table.items():
        if isinstance(value, dict) and value and not value.keys() & {"stop", "count"}:
            yield from _flatten(value, (*path, key))
        else:
            yield (*path, key), value


def _axis(key: str, written: object, settings: Settings, source: Origin) -> Axis:
    name, positions = (key, []) if key in _OPTION_KEYS else _targets(settings, key, source)

    def checked(value: object) -> float | str:
        if isinstance(value, list | dict):
            raise source.error(f"each value of {key} must be a single number.")
        if positions:
            injection = _changed_injection(settings.injections[positions[0]], name, value, source)
            result = (dict(injection) | injection.parameters)[name]
            return result.text if isinstance(result, Expression) else result
        return attrgetter(key)(_changed_option(settings.options, key, value, source))

    if isinstance(written, dict):
        if unknown := sorted(written.keys() - _RANGE_KEYS):
            advice = suggestion(unknown[0], _RANGE_KEYS)
            raise source.error(f"unknown key {unknown[0]!r:.60}. {advice}")
        if not written.keys() >= set(_RANGE_KEYS[:3]):
            raise source.error("a range needs start, stop and count.")
        return _spaced(checked(written["start"]), checked(written["stop"]), written, source)
    return tuple(map(checked, _listed(written, source)))


def _listed(written: object, source: Origin) -> list[object]:
    if isinstance(written, list) and len(written) > MAX_AXIS_VALUES:
        raise source.error(f"the limit is {MAX_AXIS_VALUES:,} values for one key.")
    return written if isinstance(written, list) else [written]


def _spaced(
    start: float | str, stop: float | str, written: dict[str, object], source: Origin
) -> Axis:
    try:
        count = whole(written["count"])
    except InputError as error:
        raise source.error(f"count {error}") from None
    spacing = str(written.get("spacing", "linear")).lower()
    if not 2 <= count <= MAX_AXIS_VALUES:
        raise source.error(f"count must be from 2 to {MAX_AXIS_VALUES:,}, but is {count}.")
    if isinstance(start, str) or isinstance(stop, str):
        raise source.error("the start and stop of a range must be numbers.")
    if spacing != "linear" and (spacing != "log" or min(start, stop) <= 0):
        raise source.error('spacing must be "linear", or "log" with start and stop above 0.')
    values = (np.geomspace if spacing == "log" else np.linspace)(start, stop, count)
    return tuple(float(f"{value:.15g}") for value in values)  # 0.9, not 0.8999999999999999


def _outages(written: object, options: Options, case: Grid, source: Origin) -> Axis:
    """Labels of branches, and "none" for the intact grid."""
    index = BranchIndex(case)
    labels: list[str] = []
    for value in _listed(written, source):
        if len(labels) > MAX_POINTS:
            break
        if isinstance(value, str) and value.strip().lower() == "all":
            labels += map(index.label, np.flatnonzero(case.in_service).tolist())
            continue
        outage = options.replaced({"outage": value}, source).outage
        try:
            labels.append("none" if outage is None else index.label(index.one(outage)))
        except InputError as error:
            raise source.error(error) from None
    return tuple(labels)


def extremes(axis: Axis) -> list[float | str]:
    """The few values of an axis that are likeliest to clash with the other settings."""
    numbers = [value for value in axis if isinstance(value, float)]
    formulas = [value for value in axis if isinstance(value, str)]
    ends = sorted({min(numbers), max(numbers)}) if numbers else []
    return [*ends, *formulas[:_FORMULAS_TRIED]]
