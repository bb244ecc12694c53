"""Which columns of a table give the time, and the headings by which such a table is found."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path

from fwsolve.reading.csv_file import Column, CsvOptions, Table, column_of, read_csv
from fwsolve.reading.quantities import TIME_UNITS
from fwsolve.reading.stamps import is_stamp

# The part of the time that a column holds, by a pattern for its heading.
_PARTS = {
    "time": rf"t|time(_({'|'.join(TIME_UNITS)}))?|time_?stamp|date[_/]?time|hours|minutes|clock",
    "date": r"((delivery|settlement|trading|operating|opr|local)_?)?date|oper(ating)?_?day",
    "year": r"year|yr|yyyy",
    "month": r"month|mm",
    "day": r"day|dd",
    "hour": r"hour|hr|hh|he|hour_?(ending|beginning|starting)",
    "minute": r"minute|min",
    "second": r"second|sec",
    "period": r"((settlement|trading)_?)?period|interval",
}
_ROWS_SEEN = 5  # in which a column with any other heading must show a date or a clock time


def read_timed_table(path: Path, options: CsvOptions) -> Table:
    """Read a CSV file in which each row has a time."""
    tests = [_names_times_above_numbers, _names_times, _lies_above_stamps]
    return read_csv(path, tests, "a column 'time'", options)


def time_columns(table: Table, taken: Collection[int] = ()) -> dict[str, int]:
    """The column of each part of the time, such as "date" and "hour". Those `taken` are none."""
    free = [index for index in range(len(table.columns)) if index not in taken]
    parts: dict[str, int] = {}
    for index in free:
        if part := _part(table.columns[index]):
            parts.setdefault(part, index)
    if "day" in parts and "date" not in parts and _holds_stamps(table, parts["day"]):
        parts["date"] = parts.pop("day")
    if not parts.keys() >= {"year", "month", "day"}:
        parts = {part: i for part, i in parts.items() if part not in ("year", "month", "day")}

    stamped = [i for i in free if i not in parts.values() and _holds_stamps(table, i)]
    if stamped and not parts.keys() & {"time", "date", "year"}:
        parts["date"] = stamped.pop(0)
    if stamped and not parts.keys() & {"time", "hour", "period"}:
        parts["time"] = stamped[0]
    return parts


def is_row_number(table: Table, index: int) -> bool:
    """Whether a column is the index that pandas writes beside a table that has none of its own."""
    is_unnamed = re.fullmatch(r"|unnamed:_[0-9]+", table.columns[index].key) is not None
    return is_unnamed and all(cell.isdecimal() for cell in table.cells[index])


def _part(column: Column) -> str | None:
    return next((p for p, pattern in _PARTS.items() if re.fullmatch(pattern, column.key)), None)


def _holds_stamps(table: Table, index: int) -> bool:
    return any(map(is_stamp, table.cells[index][:_ROWS_SEEN]))


def _names_times(row: Sequence[str], _: Sequence[str]) -> bool:
    """A title such as "Date, 2030-06-01" names a time too, but also holds one."""
    return any(_part(column_of(cell)) for cell in row) and not any(map(is_stamp, row))


def _names_times_above_numbers(row: Sequence[str], below: Sequence[str]) -> bool:
    pairs = zip(row, below, strict=False)
    return _names_times(row, below) and any(
        _part(column_of(cell)) and re.search(r"[0-9]", under) for cell, under in pairs
    )


def _lies_above_stamps(row: Sequence[str], below: Sequence[str]) -> bool:
    return len(row) == len(below) and any(map(is_stamp, below)) and not any(map(is_stamp, row))
