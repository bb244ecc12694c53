"""The time of each row of a table: a duration, a time on the clock, or a date with its time."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from fwsolve.arrays import Floats, Ints
from fwsolve.errors import InputError
from fwsolve.reading import bare_numbers
from fwsolve.reading.bare_numbers import Meaning, past_midnight
from fwsolve.reading.csv_file import Table
from fwsolve.reading.dates import midnights, possible_midnights
from fwsolve.reading.quantities import TIME_UNITS
from fwsolve.reading.stamps import DAY, HOUR, MINUTE, Stamps, is_stamp, split_stamps, with_century
from fwsolve.reading.time_columns import time_columns
from fwsolve.reading.time_options import TIME_FORMATS, TimeOptions
from fwsolve.reading.timeline import Times
from fwsolve.reading.zones import find_zone, utc_offsets

HOW_TO_WRITE = "must be written one way throughout, as 0.25, 15 min, 12:15 or 2030-06-01 12:15"

_UNIX_SECONDS = (6e8, 1.9e9)  # 1989 to 2030; later ones look like dates with an hour, 2030060112
_SPREADSHEET_DAYS = (25_569, 73_051)  # 1970 to 2100, counted from 30 December 1899
_NOT_UNITS = ("utc", "gmt", "local", "hh")  # in brackets, as in "time (hh:mm)"
_ROWS_SEEN = 20  # to tell how a column is written


def read_times(
    table: Table,
    options: TimeOptions,
    *,
    taken: Collection[int] = (),
    series: Ints | None = None,
) -> Times:
    """Read the time of each row. Times that could be read in two ways are an `InputError`.

    The columns `taken` are known to hold something else. If the rows belong to several series,
    such as one for each farm, `series` (rows,) numbers them.
    """
    parts = time_columns(table, taken)
    if not parts.keys() - {"second"}:
        raise table.origin.error("there is no column of times. Give one the heading 'time'.")
    reader = _TimeReader(table, options, parts, series)
    times = replace(reader.read(), notes=tuple(reader.notes))
    if np.isnan(times.hours).all():
        raise unreadable(table, times, 0)
    return times


def written(table: Table, columns: Collection[int], row: int) -> str:
    """A row's time as the file has it."""
    return " ".join(table.cells[column][row] for column in columns)


def unreadable(table: Table, times: Times, row: int) -> InputError:
    text = written(table, times.columns, row)
    return table.place(row).error(f"time {HOW_TO_WRITE}, but is {text!r:.60}.")


@dataclass(eq=False)
class _TimeReader:
    table: Table
    options: TimeOptions
    parts: dict[str, int]
    series: Ints | None
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._columns = tuple(sorted(set(self.parts.values())))

    def read(self) -> Times:
        parts = self.parts
        if list(parts) in (["time"], ["date"]) and (counted := self._counted(self._columns[0])):
            return counted
        dates, stamps = self._dates()
        if dates:
            return self._dated(dates, stamps)
        if "date" in parts and len(parts) > 1:
            text = self.table.cells[parts["date"]][0]
            raise self.table.place(0).error(f"{text!r:.60} is not a date such as 2030-06-01.")
        if "date" in parts:
            return self._undated(parts["date"])
        if "time" in parts:
            return self._undated(parts["time"])
        if "hour" in parts and "minute" not in parts:
            return self._undated(parts["hour"], is_hour_of_day=True)
        if "hour" not in parts and "period" not in parts:
            return self._undated(parts["minute"])
        clock, _ = self._time_of_day(np.zeros(len(self.table.lines)))
        return self._counting_from_first("clock", {"": past_midnight(clock)})

    def _texts(self, column: int) -> list[str]:
        return self.table.cells[column].tolist()

    def _has_stamps(self, column: int) -> bool:
        return any(map(is_stamp, self.table.cells[column][:_ROWS_SEEN]))

    def _has_dates(self, column: int) -> bool:
        """Eight digits may be a date, but only if most of the first few are valid as one."""
        stamps = split_stamps(self.table.cells[column][:_ROWS_SEEN].tolist())
        if self._has_stamps(column):
            return bool(stamps.has_date.any())
        return bool(np.isfinite(midnights(stamps.year, stamps.month, stamps.day)).mean() > 0.5)

    def _counted(self, column: int) -> Times | None:
        """The times, if the column counts seconds since 1970 or a spreadsheet's days."""
        if self._has_stamps(column) or self.options.time_format == "duration":
            return None
        values = self.table.numbers(column)
        if np.isnan(values).all():
            return None
        for per_second in (1, 1000):
            if _UNIX_SECONDS[0] <= np.nanmin(values) / per_second < _UNIX_SECONDS[1]:
                utc = np.zeros(len(values))
                return self._counting_from_first("date", {"year_first": values / per_second}, utc)
        seconds = self._serial_dates(column)
        if seconds is None:
            return None
        return self._counting_from_first("date", {"year_first": seconds})

    def _serial_dates(self, column: int) -> Floats | None:
        """Seconds since 1970, if the column counts days as a spreadsheet does."""
        heading, days = self.table.columns[column], self.table.numbers(column)
        first, last = _SPREADSHEET_DAYS
        if _unit(heading.key, heading.unit) or not first <= np.fmin.reduce(days) <= last:
            return None
        self.notes.append("The dates are read as a spreadsheet's serial numbers.")
        return np.round(DAY * (days - first))

    def _dates(self) -> tuple[dict[str, Floats], Stamps | None]:
        """Each row's midnight under each possible order, and the stamps that gave them."""
        for part in ("time", "date"):
            if part in self.parts and self._has_dates(self.parts[part]):
                stamps = split_stamps(self._texts(self.parts[part]))
                return possible_midnights(stamps, self.options.date_order), stamps
        if "date" in self.parts and (serial := self._serial_dates(self.parts["date"])) is not None:
            return {"year_first": DAY * (serial // DAY)}, None
        if "year" not in self.parts:
            return {}, None
        year, month, day = (self.table.numbers(self.parts[p]) for p in ("year", "month", "day"))
        return {"year_first": midnights(with_century(year), month, day)}, None

    def _dated(self, dates: dict[str, Floats], stamps: Stamps | None) -> Times:
        offsets: Floats | None
        has_own_clock = stamps is not None and bool((stamps.clock > 0).any())
        if stamps is not None and (has_own_clock or not self._has_time_of_day()):
            clock, offsets = stamps.clock, stamps.offset
        else:
            clock, offsets = self._time_of_day(next(iter(dates.values())))
        readings = {order: midnight + clock for order, midnight in dates.items()}
        if len(readings) > 1:
            readings = self._without_doubt(readings)
        return self._counting_from_first("date", readings, offsets)

    def _has_time_of_day(self) -> bool:
        """Whether a column beside the dates gives the time of day."""
        if "time" in self.parts and self._has_dates(self.parts["time"]):
            self.parts["date"] = self.parts.pop("time")
        return bool(self.parts.keys() & {"time", "hour", "period"})

    def _time_of_day(self, days: Floats) -> tuple[Floats, Floats | None]:
        """Seconds since midnight, and their offsets from UTC if the column can have any."""
        table, parts = self.table, self.parts
        column = parts.get("time", parts.get("hour"))
        if column is None:
            return (self._periods(days) if "period" in parts else 0 * days), None
        if self._has_stamps(column):
            stamps = split_stamps(self._texts(column))
            return stamps.clock, stamps.offset
        values = self._durations(column)
        heading = table.columns[column]
        may_be_clock = TIME_UNITS.get(_unit(heading.key, heading.unit), 1) == 1
        if may_be_clock and self._is_clock(column, values, within_a_day=True):
            return bare_numbers.as_clock(self._texts(column)), None
        clock = HOUR * values
        for part, seconds in (("minute", MINUTE), ("second", 1)):
            if part in parts:
                clock += seconds * table.numbers(parts[part])
        return clock, None

    def _periods(self, days: Floats) -> Floats:
        """Seconds from midnight to the start of each row's period."""
        periods, length = self.table.numbers(self.parts["period"]), self.options.period
        if length is None and (count := bare_numbers.periods_in_a_day(periods, days)):
            length = 24 / count
        if length is None:
            advice = self.options.advice("period", "5min")
            if (periods > 24).any():
                raise self.table.origin.error(
                    f"the file does not show how long a period is. Set {advice}, or its length."
                )
            self.notes.append(f"A period is taken to be an hour. If it is not, set {advice}.")
            length = 1.0
        first_period = 0 if (periods == 0).any() else 1
        return np.round(HOUR * length * (periods - first_period), 3)

    def _undated(self, column: int, is_hour_of_day: bool = False) -> Times:
        if self._has_stamps(column):
            stamps = split_stamps(self._texts(column))
            is_bare = np.strings.isdecimal(self.table.cells[column])
            clock = np.where(stamps.has_date | is_bare, np.nan, stamps.clock)
            return self._counting_from_first("clock", {"": past_midnight(clock)}, stamps.offset)
        values, heading = self._durations(column), self.table.columns[column]
        unit = _unit(heading.key, heading.unit)
        if TIME_UNITS.get(unit, 1) == 1 and self._is_clock(column, values):
            clock = bare_numbers.as_clock(self._texts(column))
            return self._counting_from_first("clock", {"": past_midnight(clock)})
        if is_hour_of_day and self.options.time_format != "duration":
            clock = past_midnight(HOUR * values)
            are_whole = (values % 1 == 0).all()
            if are_whole and (values[0] > 0 or (clock != HOUR * values).any()):
                return self._counting_from_first("clock", {"": clock})
        return Times(values, "duration", self._columns, (), self.options)

    def _durations(self, column: int) -> Floats:
        """A column of numbers, in hours."""
        table, heading = self.table, self.table.columns[column]
        columns, cells = list(table.columns), list(table.cells)
        unit = _unit(heading.key, heading.unit)
        if heading.unit and unit not in TIME_UNITS and not unit.startswith(_NOT_UNITS):
            raise table.origin.error(f"times cannot be in {unit!r:.20}. Use h, min or s.")
        columns[column] = replace(heading, unit=unit)
        cells[column] = np.strings.lstrip(cells[column], "HEhe ")  # hour ending, as in HE01
        return replace(table, columns=columns, cells=cells).numbers(column, TIME_UNITS)

    def _is_clock(self, column: int, values: Floats, within_a_day: bool = False) -> bool:
        """Whether bare numbers such as 0030 and 0.30 are times on the clock."""
        if self.options.time_format:
            return self.options.time_format == "clock"
        known = np.flatnonzero(np.isfinite(values))
        if within_a_day:  # the same times come every day
            known = known[np.unique(values[known], return_index=True)[1]]
        texts = self.table.cells[column][known].tolist()
        if within_a_day and (values[known] >= 100).any():  # too many to be hours
            return True
        meaning = bare_numbers.meaning_of(texts, values[known]) if texts else Meaning.DURATION
        if meaning in (Meaning.CLOCK, Meaning.DURATION):
            return meaning is Meaning.CLOCK
        if meaning is Meaning.PROBABLY_DURATION:
            advice = self.options.advice("time_format", "clock")
            self.notes.append(f"{texts[-1]} is read as hours. If it is a clock time, set {advice}.")
            return False
        row = known[min(1, len(known) - 1)]
        raise self.table.place(row).error(
            f"{self.table.cells[column][row]} could be a time on the clock or a number of hours. "
            f"Set {self.options.advice('time_format', *TIME_FORMATS)}."
        )

    def _without_doubt(self, readings: dict[str, Floats]) -> dict[str, Floats]:
        """The orders of day and month that fit, provided that they agree on the time elapsed."""
        rising = {o: t for o, t in readings.items() if not (np.diff(t) < -DAY).any()}
        readings = rising or readings
        first, *others = (seconds - np.fmin.reduce(seconds) for seconds in readings.values())
        for other in others:
            if not np.array_equal(first, other, equal_nan=True):
                row = int(np.argmax(first != other))
                raise self.table.place(row).error(
                    f"{written(self.table, self._columns, row)!r:.60} could have its day or its "
                    f"month first. Set {self.options.advice('date_order', *readings)}."
                )
        return readings

    def _counting_from_first(
        self,
        kind: Literal["clock", "date"],
        readings: dict[str, Floats],
        offsets: Floats | None = None,
    ) -> Times:
        """`readings` are local seconds under each order of day and month, all equally spaced."""
        local = next(iter(readings.values()))
        offsets = self._offsets(local, offsets, has_dates=kind == "date")
        shift = np.zeros(len(local)) if offsets is None else offsets
        seconds = local - shift
        first = int(np.argmax(np.isfinite(seconds)))
        zeros = {order: float(each[first] - shift[first]) for order, each in readings.items()}
        elapsed = np.round(seconds - seconds[first], 6) / HOUR
        in_utc = offsets is not None
        return Times(elapsed, kind, self._columns, (), self.options, in_utc, zeros, offsets)

    def _offsets(self, local: Floats, given: Floats | None, has_dates: bool) -> Floats | None:
        """Seconds ahead of UTC: as written, or else in the time zone, or else None."""
        is_given = np.zeros(len(local), bool) if given is None else np.isfinite(given)
        if self.options.timezone and has_dates:
            in_zone = utc_offsets(local, find_zone(self.options.timezone), self.series)
            return in_zone if given is None else np.where(is_given, given, in_zone)
        if not is_given.any():
            return None
        for row in np.flatnonzero(np.isfinite(local) & ~is_given)[:1]:
            raise self.table.place(row).error(
                "this time has no offset from UTC, but others do. Add it, or set "
                f"{self.options.advice('timezone', 'Europe/Berlin')}."
            )
        return given


def _unit(key: str, bracketed: str) -> str:
    """The unit of a column of bare numbers, from a heading such as "minutes" or "time_s"."""
    named = key.removeprefix("time_")
    return bracketed or (named if named in TIME_UNITS else "")
