"""A CSV file of farms' outputs, as it really comes, read into evenly spaced rows."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import compress
from pathlib import Path

import numpy as np

from fwsolve.arrays import Floats, Ints, positive
from fwsolve.errors import InputError
from fwsolve.reading.csv_file import CsvOptions, Table
from fwsolve.reading.time_columns import read_timed_table
from fwsolve.reading.time_options import DATE_ORDERS, TIME_FORMATS, TimeOptions
from fwsolve.reading.timeline import Times
from fwsolve.reading.times import read_times, written
from fwsolve.reading.zones import find_zone
from fwsolve.wind.cleaning import MOST_READINGS
from fwsolve.wind.series import layout
from fwsolve.wind.series.spacing import Spacing, even_spacing, place, usual_step

MOST_BYTES = 4_000_000_000  # ten years of 5-minute rows for each of 50 farms, at 75 bytes a row
_STRAY = 0.01  # a name with a smaller share of another's rows is a slip, and not a farm
_MOST_MISPLACED = 0.5  # of the rows; with more, the series has no regular step


@dataclass(frozen=True, eq=False, repr=False)
class Series:
    """Evenly spaced readings of m farms, from `read_series`."""

    outputs: Floats  # (n, m) MW, with NaN for a gap
    step: float  # hours
    names: tuple[str, ...]
    start: np.datetime64 | None  # of the first row, if the file has dates
    in_utc: bool  # whether `start` is in UTC, and not on the file's own clock
    notes: tuple[str, ...]  # what was dropped or assumed
    first_hour: float = 0.0  # of the first row, if the file gives times as hours

    def __repr__(self) -> str:
        return f"<Series: {len(self.outputs):,} rows of {60 * self.step:g} min, {self.names}>"


@dataclass(frozen=True)
class SeriesOptions:
    columns: Sequence[str] | None = None  # that hold outputs; by default they are found
    farm_column: str | None = None  # that names each row's farm; by default it is found
    unit: str | None = None  # of columns whose heading has none
    decimal: str | None = None
    times: TimeOptions = field(default_factory=TimeOptions)

    def advice(self, key: str, value: str) -> str:
        """How to give one of these options, to follow the word "set"."""
        return self.times.advice(key, value).removesuffix(" at the top of the study")


def read_series(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    farm_column: str | None = None,
    unit: str | None = None,
    decimal: str | None = None,
    timezone: str | None = None,
    date_order: str | None = None,
    time_format: str | None = None,
    period: float | None = None,
) -> Series:
    """Read farms' outputs from a CSV file with a column, or a row, for each farm.

    Rows are sorted and put on the file's usual step. Readings for one time that disagree are
    dropped. A file may hold up to 100 million readings and 4 GB.

    Args:
        path: of the file.
        columns: the headings of those that hold outputs. By default, all that seem to.
        farm_column: the heading of the one that names each row's farm, if it is not found.
        unit: "MW", "kW", "W" or "GW", or "MWh" or "kWh" in each step, if the headings do not say.
        decimal: "." or ",", if the file leaves that open.
        timezone: such as "Europe/Berlin", for local times with clock changes.
        date_order: "day_first", "month_first" or "year_first", if the dates leave that open.
        time_format: "clock" or "duration", for times such as 0030.
        period: the hours in one step of a column of periods.

    Returns:
        A record with `outputs` (n, m) in MW with NaN for gaps, `step` in hours, `names`, `start`
        and `notes`, which say what was dropped or assumed.

    Examples:
        >>> with open("north.csv", "w") as file:
        ...     print("time,north (kW)\\n12:00,900\\n12:15,1200\\n12:30,800", file=file)
        >>> series = fw.read_series("north.csv")
        >>> series.step, series.outputs.ravel()
        (0.25, array([0.9, 1.2, 0.8]))
    """
    length = None if period is None else positive("period", period)
    times = TimeOptions(date_order, time_format, length, timezone)
    chosen = [columns] if isinstance(columns, str) else columns
    return read_file(Path(path), SeriesOptions(chosen, farm_column, unit, decimal, times))


def read_file(
    path: Path, options: SeriesOptions, farms: Sequence[str] = (), lone_step: float | None = None
) -> Series:
    """`farms` are taken as the columns if all are there. `lone_step` is for a single row."""
    _check(options)
    advice = f"Set {options.advice('decimal', '.')} or {options.advice('decimal', ',')}."
    table = read_timed_table(
        path, CsvOptions(MOST_BYTES, MOST_READINGS, True, options.decimal, advice)
    )
    chosen = [layout.require_column(table, heading) for heading in options.columns or ()]
    found = [layout.find_column(table, name) for name in farms]
    if not chosen and None not in found:
        chosen = [index for index in found if index is not None]
    times = read_times(table, options.times, taken=chosen)

    free = [index for index in range(len(table.columns)) if index not in (*times.columns, *chosen)]
    if options.farm_column:
        label: int | None = layout.require_column(table, options.farm_column)
    else:
        label = layout.farm_column(table, free, times.hours) if len(chosen) <= 1 else None
    chosen = chosen or layout.output_columns(table, [index for index in free if index != label])
    if label is not None and len(chosen) > 1 and len(set(table.cells[label])) == 1:
        label = None  # it names the site of all the columns
    _check_columns(table, chosen, label, options)
    if label is None:
        names, farm = [table.columns[index].heading for index in chosen], None
    else:
        names, farm = layout.farm_numbers(table, label)
        times = read_times(table, options.times, taken=[*chosen, label], series=farm)

    spacing = _spacing(table, times, farm, len(names), lone_step)
    used = [*times.columns, *chosen, *([] if label is None else [label])]
    notes = [*times.notes, *layout.ignored_note(table, used), *_row_notes(table, times, spacing)]
    outputs, placing_notes = _placed(table, chosen, farm, spacing, options, times.in_utc)
    if farm is not None:
        rows = np.bincount(farm)
        is_stray = (rows < _STRAY * rows.max()) | np.array([not name for name in names])
        if is_stray.all():
            raise table.origin.error("the rows do not name their farms.")
        if strays := list(compress(names, is_stray)):
            notes.append(f"Dropped the rows of names that are empty or rare: {strays!r:.200}.")
            outputs, names = outputs[:, ~is_stray], list(compress(names, ~is_stray))
    start = _start(times, spacing)
    all_notes = (*notes, *placing_notes)
    return Series(
        outputs, spacing.step, tuple(names), start, times.in_utc, all_notes, spacing.first
    )


def _check(options: SeriesOptions) -> None:
    for name, value, allowed in (
        ("unit", options.unit and options.unit.lower(), (*layout.UNITS, *layout.ENERGY_UNITS)),
        ("decimal", options.decimal, (".", ",")),
        ("date_order", options.times.date_order, DATE_ORDERS),
        ("time_format", options.times.time_format, TIME_FORMATS),
    ):
        if value is not None and value not in allowed:
            raise InputError(f"{name} must be one of {allowed}, but is {value!r:.60}.")
    if options.times.timezone is not None:
        try:
            find_zone(options.times.timezone)
        except InputError as error:
            raise InputError(f"timezone {error}") from None


def _check_columns(
    table: Table, chosen: Sequence[int], label: int | None, options: SeriesOptions
) -> None:
    advice = options.advice("columns", "HEADING")
    if not chosen:
        raise table.origin.error(f"no column seems to hold a farm's output. Set {advice}.")
    if label is not None and len(chosen) > 1:
        headings = ", ".join(table.columns[index].heading for index in chosen)
        raise table.origin.error(
            f"each row is for one farm, but its output could be in any of {headings:.200}. "
            f"Set {advice}."
        )


def _spacing(
    table: Table, times: Times, farm: Ints | None, farms: int, lone_step: float | None
) -> Spacing:
    one_farm = times.hours if farm is None else times.hours[farm == np.bincount(farm).argmax()]
    step = usual_step(one_farm) or lone_step
    if step is None:
        raise table.origin.error("too little data: a series needs more than one time.")
    spacing = even_spacing(times.hours, step)
    if np.mean(spacing.row < 0) > _MOST_MISPLACED:
        raise table.place(int(np.argmax(spacing.row < 0))).error(
            f"this time, like most, is unreadable or off the usual step of {60 * step:g} min."
        )
    if (int(spacing.row.max()) + 1) * farms > MOST_READINGS:
        ends = (int(np.nanargmin(times.hours)), int(np.nanargmax(times.hours)))
        first, last = (f"{written(table, times.columns, r)} (line {table.lines[r]})" for r in ends)
        raise InputError(
            f"{table.origin.source}: {farms} farms every {60 * step:g} min from {first} to {last} "
            f"make more than the limit of {MOST_READINGS:,} readings."
        )
    return spacing


def _row_notes(table: Table, times: Times, spacing: Spacing) -> list[str]:
    unreadable = np.isnan(times.hours)
    dropped = {
        "with too few cells": np.array(table.skipped),
        "whose time cannot be read": table.lines[unreadable],
        f"off the step of {60 * spacing.step:g} min": table.lines[(spacing.row < 0) & ~unreadable],
    }
    return [
        f"Dropped rows {why}: {len(lines):,}, the first on line {lines[0]}."
        for why, lines in dropped.items()
        if len(lines)
    ]


def _placed(
    table: Table,
    chosen: Sequence[int],
    farm: Ints | None,
    spacing: Spacing,
    options: SeriesOptions,
    in_utc: bool,
) -> tuple[Floats, list[str]]:
    """The outputs in their rows, and notes on the readings that found no place."""
    rows, unit = int(spacing.row.max()) + 1, options.unit and options.unit.lower()
    members: Sequence[slice | Ints] = [slice(None)] if farm is None else _rows_of_each(farm)
    outputs = np.empty((rows, len(chosen) * len(members)))
    repeats = conflicts = words = 0
    for position, index in enumerate(chosen):
        values = layout.megawatts(table, index, unit, spacing.step)
        words += int(np.sum(np.isnan(values) & (table.cells[index] != "")))
        for offset, member in enumerate(members):
            placed = place(values[member], spacing.row[member], rows)
            outputs[:, position + offset] = placed.column
            repeats, conflicts = repeats + placed.repeats, conflicts + placed.conflicts

    zone = options.advice("timezone", "Europe/Berlin")
    advice = "" if in_utc else f" If the clocks went back there, set {zone}."
    notes = (
        (words, f"Dropped readings that are not numbers: {words:,}."),
        (repeats, f"Dropped readings that repeat another: {repeats:,}."),
        (conflicts, f"Dropped where readings for one time disagree: {conflicts:,}.{advice}"),
    )
    return outputs, [note for count, note in notes if count]


def _rows_of_each(farm: Ints) -> list[Ints]:
    return np.split(np.argsort(farm, kind="stable"), np.cumsum(np.bincount(farm))[:-1])


def _start(times: Times, spacing: Spacing) -> np.datetime64 | None:
    with suppress(InputError):  # there are no dates, or their day and month could be swapped
        row = int(np.argmax(spacing.row == 0))
        shift = np.timedelta64(round(3600 * (spacing.first - times.hours[row])), "s")
        return times.stamps()[row].astype("datetime64[s]") + shift
    return None
