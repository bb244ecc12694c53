"""Which columns of a table hold the farms' outputs, in what unit, and which one names the farm."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from fwsolve.arrays import Floats, Ints
from fwsolve.reading.csv_file import Column, Table, column_key
from fwsolve.reading.origin import suggestion
from fwsolve.reading.quantities import POWER_UNITS
from fwsolve.reading.time_columns import is_row_number

UNITS = {**POWER_UNITS, "w": 1e6}  # how many of each make one MW
ENERGY_UNITS = {"mwh": 1.0, "kwh": 1e3}  # in each row's interval

_NAMES_FARMS = re.compile(
    r"(wind_?)?(farm|turbine|plant|site|unit|generator|asset|park)(_?(id|name))?"
)
_MEANS_POWER = re.compile(r"(active)?power|output|generation|production|p|pow")
_MEANS_OTHER = re.compile(
    r"(wind)?(speed|direction|dir)|ws|wd|temp(erature)?|pressure|humidity|pitch|yaw|rpm|price|"
    r"status|flag|quality|availability|theoretical|reactive|capacity|total|sum|id|index|std|min|max|"
    r"setpoint|voltage|frequency|year|month|day|week|weekday|lat(itude)?|lon(gitude)?"
)
_ROWS_SEEN = 2000  # spread through the table, to tell what a column holds
_REPEATED = 0.25  # with a larger share of repeated times, look for a column that explains them


def find_column(table: Table, heading: str) -> int | None:
    """The column with this heading, given with or without its unit."""
    for index, column in enumerate(table.columns):
        if column_key(heading) in (column.key, column_key(f"{column.heading} ({column.unit})")):
            return index
    return None


def require_column(table: Table, heading: str) -> int:
    index = find_column(table, heading)
    if index is None:
        advice = suggestion(heading, (column.heading for column in table.columns))
        raise table.origin.error(f"there is no column {heading!r:.60}. {advice}")
    return index


def farm_column(table: Table, free: Collection[int], hours: Floats) -> int | None:
    """The column that names each row's farm, if there is a row for each farm and time."""
    times = np.unique(hours, return_inverse=True)[1]
    repeats = 1 - (times.max() + 1) / len(times)
    free = [index for index in free if index != _unit_column(table)]
    headed = [index for index in free if _NAMES_FARMS.fullmatch(table.columns[index].key)]
    if repeats < _REPEATED:  # farms measured one after another, or a single one
        return next((index for index in headed if not _holds_numbers(table, index)), None)
    for index in sorted(free, key=lambda index: index not in headed):
        is_label = index in headed or "id" in _words(table.columns[index])
        if is_label or not _holds_numbers(table, index):
            names, farm = farm_numbers(table, index)
            distinct = len(np.unique(times * len(names) + farm))
            if len(names) < distinct / 2 and 1 - distinct / len(times) < repeats / 2:
                return index
    return None


def farm_numbers(table: Table, index: int) -> tuple[list[str], Ints]:
    """The names in a column as they first appear, and the position among them of each row's.

    Names that differ only in case or spacing are one.
    """
    spellings: dict[str, int] = {}
    numbers = (spellings.setdefault(cell, len(spellings)) for cell in table.cells[index])
    spelling = np.fromiter(numbers, np.int64, len(table.lines))
    names: dict[str, str] = {}
    for text in spellings:
        names.setdefault(column_key(text), text)
    positions = {key: position for position, key in enumerate(names)}
    position_of_spelling = np.array([positions[column_key(text)] for text in spellings])
    return list(names.values()), position_of_spelling[spelling]


def output_columns(table: Table, free: Collection[int]) -> list[int]:
    """Those of numbers that may be powers; or, if some of them say that they are, only those."""
    possible = [
        index
        for index in free
        if not is_row_number(table, index)
        and _unit(table.columns[index]) in ("", *UNITS, *ENERGY_UNITS)
        and not any(map(_MEANS_OTHER.fullmatch, _words(table.columns[index])))
        and _holds_numbers(table, index)
    ]
    declared = [index for index in possible if _says_power(table.columns[index])]
    return declared or possible


def megawatts(table: Table, index: int, unit: str | None, step: float) -> Floats:
    """A column in MW. `unit` is for one whose heading has none."""
    column = table.columns[index]
    scales = UNITS | {name: scale * step for name, scale in ENERGY_UNITS.items()}
    own = _unit(column)
    if own and own not in scales and not unit:
        raise table.origin.error(f"{column.heading} is in {own!r:.20}, which is no unit of power.")
    if own in scales and unit and own != unit:
        raise table.origin.error(f"{column.heading} is headed {own}, but the unit given is {unit}.")
    columns = list(table.columns)
    columns[index] = replace(column, unit=unit or own)
    values = replace(table, columns=columns).numbers(index, scales)
    if not (own or unit) and (units := _unit_column(table)) is not None:
        names, numbers = farm_numbers(table, units)
        values /= np.array([scales.get(name.lower(), np.nan) for name in names])[numbers]
    return values


def ignored_note(table: Table, used: Sequence[int]) -> list[str]:
    ignored = [
        column.heading
        for index, column in enumerate(table.columns)
        if index not in used and column.heading and index != _unit_column(table)
    ]
    return [f"Ignored these columns: {', '.join(ignored)}."] if ignored else []


def _words(column: Column) -> list[str]:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", column.heading)
    return re.findall(r"[^\W_]+", spaced.casefold())


def _unit(column: Column) -> str:
    """From "power (kW)" or "power_kw". A lone "W" is likelier to mean west."""
    last = "".join(_words(column)[-1:])
    return column.unit or (last if last in (*POWER_UNITS, *ENERGY_UNITS) else "")


def _says_power(column: Column) -> bool:
    return _unit(column) in UNITS or any(map(_MEANS_POWER.fullmatch, _words(column)))


def _unit_column(table: Table) -> int | None:
    for index, column in enumerate(table.columns):
        if (
            column.key in ("unit", "units")
            and table.cells[index][0].lower() in UNITS | ENERGY_UNITS
        ):
            return index
    return None


def _holds_numbers(table: Table, index: int) -> bool:
    """Whether a sample has more kinds of number than of text, so that "n/a" does not count much."""
    cells = table.cells[index]
    rows = np.flatnonzero(cells != "")
    rows = rows[:: max(len(rows) // _ROWS_SEEN, 1)]
    sample = replace(
        table, columns=[table.columns[index]], cells=[cells[rows]], lines=table.lines[rows]
    )
    is_number = np.isfinite(sample.numbers(0, UNITS))
    return bool(is_number.any()) and len(set(cells[rows][is_number])) >= len(
        set(cells[rows][~is_number])
    )
