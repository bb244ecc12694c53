"""The forecast file: a column of times, and a column of MW for each injection that has one."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from fwsolve.arrays import Floats
from fwsolve.errors import InputError
from fwsolve.study.file.csv_file import Column, read_table
from fwsolve.study.file.entries import with_unit
from fwsolve.study.file.names import Names
from fwsolve.study.file.origin import Origin
from fwsolve.study.file.quantities import POWER_UNITS, TIME_UNITS, hours, megawatts

_TIME_HEADINGS = {
    **dict.fromkeys(("time", "t", "timestamp", "datetime"), ""),
    **{unit: unit for unit in ("hour", "hours", "minute", "minutes")},
    **{f"time_{unit}": unit for unit in TIME_UNITS},
}
_CLOCK = re.compile(r"([0-9]{1,3}):([0-5][0-9])(?::([0-5][0-9]))?")


@dataclass(frozen=True)
class Forecast:
    times: Floats  # hours from the start of the window
    means: Mapping[int, Floats]  # MW at those times, by the injection's position


def read_forecast(path: Path, names: Names, decimal: str | None) -> Forecast:
    table = read_table(path, marked_by=_TIME_HEADINGS, decimal=decimal)
    origins = [origin for origin, _ in table.rows]
    times: Floats | None = None
    means: dict[int, Floats] = {}
    for index, column in enumerate(table.columns):
        cells = [row[index] for _, row in table.rows]
        if times is None and column.key in _TIME_HEADINGS:
            times = _times(cells, column.unit or _TIME_HEADINGS[column.key], origins)
            continue
        try:
            position = names.find(column.heading)
        except InputError as error:
            advice = "A column whose heading starts with # is ignored."
            raise table.origin.error(f"{error} {advice}") from None
        if position in means:
            raise table.origin.error(f"two columns are for {names.shown[position]}.")
        if column.unit and column.unit not in POWER_UNITS:
            raise table.origin.error(f"a forecast is in MW, not in {column.unit!r:.20}.")
        means[position] = _powers(cells, column, origins)
    if times is None or not means:
        raise table.origin.error("a forecast needs a column of times and one of MW beside it.")
    return Forecast(times, dict(sorted(means.items())))


def _powers(cells: list[str], column: Column, origins: list[Origin]) -> Floats:
    powers = np.empty(len(cells))
    for index, cell in enumerate(cells):
        try:
            powers[index] = megawatts(with_unit(cell, column.unit))
        except InputError as error:
            raise origins[index].error(f"the forecast for {column.heading} {error}") from None
    return powers


def _times(cells: list[str], unit: str, origins: list[Origin]) -> Floats:
    """Hours from the start. Clock times and dates count from the first row."""
    times = np.empty(len(cells))
    for index, cell in enumerate(cells):
        try:
            is_clock = ":" in cell or ":" in cells[0]
            times[index] = _since(cells[0], cell) if is_clock else hours(with_unit(cell, unit))
        except InputError as error:
            raise origins[index].error(f"time {error}") from None
        if index and times[index] <= times[index - 1]:
            raise origins[index].error(f"times must rise, but {cell} follows {cells[index - 1]}.")
    if times[0] > 0:
        raise origins[0].error(f"the forecast must start at time 0, but starts at {cells[0]}.")
    return times


def _since(first: str, cell: str) -> float:
    clocks = [_CLOCK.fullmatch(text) for text in (first, cell)]
    if clocks[0] and clocks[1]:
        start, end = (3600 * int(c[1]) + 60 * int(c[2]) + int(c[3] or 0) for c in clocks if c)
        return (end - start) / 3600
    with suppress(ValueError, TypeError):
        return (datetime.fromisoformat(cell) - datetime.fromisoformat(first)).total_seconds() / 3600
    raise InputError(
        f"must be written one way throughout, as 0.25, 15 min, 12:15 or 2030-06-01 12:15, "
        f"but is {cell!r:.60}."
    )
