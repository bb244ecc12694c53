"""The forecast file: the times, and a column of MW for each injection that has one."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fwsolve.arrays import Floats
from fwsolve.errors import InputError
from fwsolve.reading.csv_file import CsvOptions, Table
from fwsolve.reading.quantities import POWER_UNITS, megawatts
from fwsolve.reading.time_columns import is_row_number, read_timed_table
from fwsolve.reading.timeline import Times
from fwsolve.reading.times import read_times, unreadable, written
from fwsolve.study.file.entries import beside, with_unit
from fwsolve.study.file.names import Names
from fwsolve.study.file.schema import Options
from fwsolve.table import first_few

_GAP = 3  # times the usual step: rows are missing there


@dataclass(frozen=True)
class Forecast:
    times: Floats  # hours from the start of the window
    means: Mapping[int, Floats]  # MW at those times, by the injection's position
    notes: tuple[str, ...] = ()
    ending: str = ""  # why the rest of a longer file could not be used
    is_excerpt: bool = False  # it starts at a named moment, and may run far past the horizon

    def until(self, horizon: float) -> "Forecast":
        """The rows that the window needs, with a note if some seem to be missing."""
        count = int(np.searchsorted(self.times, horizon)) + 1
        times, notes = self.times[:count], self.notes
        longest = np.diff(times).max(initial=0)
        if longest and longest > _GAP * np.median(np.diff(self.times)):
            notes += (f"The forecast is interpolated across a gap of {longest:g} h.",)
        means = {position: mean[:count] for position, mean in self.means.items()}
        return replace(self, times=times, means=means, notes=notes)


def read_forecast(study: Path, options: Options, names: Names, now: str | None) -> Forecast:
    """The forecast that a study names, from the row at or before the start of its window.

    Without `window_start`, a forecast with dates starts at `now`, if that is known.
    """
    assert options.forecast
    try:
        path = beside(study, options.forecast)
        table = read_timed_table(path, CsvOptions(decimal=options.decimal))
        named = [i for i, column in enumerate(table.columns) if names.has(column.heading)]
        times = read_times(table, options.time_options, taken=named)
        columns, ignored = _columns(table, times, names)
    except InputError as error:
        raise options.error(error, "forecast") from None
    moment = options.window_start or (now if times.kind == "date" else None)
    try:
        start = 0.0 if moment is None else times.locate(moment)
    except InputError as error:
        first, last = (written(table, times.columns, row) for row in (0, -1))
        what = "window_start" if options.window_start else "the time of the latest output"
        problem = f"{what} {error} The forecast runs from {first} to {last}."
        raise options.error(
            problem, "window_start" if options.window_start else "forecast"
        ) from None
    try:
        forecast = _usable_rows(table, times, columns, start, needs_all=moment is None)
    except InputError as error:
        raise options.error(error, "forecast") from None

    notes = [f"In {path.name}: {note}" for note in times.notes]
    if ignored:
        listed = first_few(ignored)
        notes.append(f"Ignored in {path.name}, as no injection has that name: {listed}.")
    return replace(forecast, notes=tuple(notes), is_excerpt=moment is not None)


def _columns(table: Table, times: Times, names: Names) -> tuple[dict[int, int], list[str]]:
    """The column of each injection that has one, and the headings of those that fit none."""
    columns: dict[int, int] = {}
    ignored = []
    for index, column in enumerate(table.columns):
        if index in times.columns or is_row_number(table, index):
            continue
        if not names.has(column.heading):
            ignored.append(column.heading or "the first column")
            continue
        position = _position(table, names, column.heading)
        if columns.setdefault(position, index) != index:
            raise table.origin.error(f"two columns are for {names.shown[position]}.")
        if column.unit and column.unit not in POWER_UNITS:
            raise table.origin.error(f"a forecast is in MW, not in {column.unit!r:.20}.")
    for heading in ignored:
        if meant := names.near_miss(heading, besides=columns):
            raise table.origin.error(
                f"no injection is called {heading!r:.60}. Did you mean {meant!r}? "
                "A column whose heading starts with # is ignored."
            )
    if not columns:
        for heading in ignored:
            _position(table, names, heading)
        raise table.origin.error("a forecast needs a column of times and one of MW beside it.")
    return dict(sorted(columns.items())), ignored


def _position(table: Table, names: Names, heading: str) -> int:
    try:
        return names.find(heading)
    except InputError as error:
        raise table.origin.error(error) from None


def _usable_rows(
    table: Table, times: Times, columns: dict[int, int], start: float, needs_all: bool
) -> Forecast:
    """The rows from `start` to the first faulty one, which is an error if the study `needs_all`."""
    hours = times.hours - start
    first = 0 if needs_all else int(np.argmax(hours >= 0))
    if first and hours[first] > 0:
        first -= 1
    means = {position: table.numbers(index, POWER_UNITS) for position, index in columns.items()}
    is_sound = np.isfinite(hours) & np.isfinite(list(means.values())).all(axis=0)
    is_sound[first + 1 :] &= np.diff(hours[first:]) > 0
    faulty = first + np.flatnonzero(~is_sound[first:])
    end, ending = len(hours), ""
    if len(faulty):
        end = int(faulty[0])
        fault = _fault(table, times, columns, end)
        if needs_all or end == first:
            raise fault
        ending = str(fault)
    if hours[first] > 0:
        raise table.place(first).error(
            f"the forecast must start at time 0, but starts at "
            f"{written(table, times.columns, first)}. Or name its start with window_start."
        )
    kept = {position: mean[first:end] for position, mean in means.items()}
    return Forecast(hours[first:end], kept, ending=ending)


def _fault(table: Table, times: Times, columns: dict[int, int], row: int) -> InputError:
    if np.isnan(times.hours[row]):
        return unreadable(table, times, row)
    for index in columns.values():
        column = table.columns[index]
        try:
            megawatts(with_unit(table.text(row, index), column.unit))
        except InputError as error:
            return table.place(row).error(f"the forecast for {column.heading} {error}")
    this, before = (written(table, times.columns, each) for each in (row, row - 1))
    problem = f"times must rise, but {this} follows {before}."
    if times.kind == "date" and not times.in_utc and times.hours[row - 1] - times.hours[row] <= 1:
        advice = times.options.advice("timezone", "Europe/Berlin")
        problem += f" If the clocks go back there, set {advice}."
    return table.place(row).error(problem)
