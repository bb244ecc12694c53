"""Turning [[injection]] and [[line]] entries, with their lists and CSV files, into single rows."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from fwsolve.errors import InputError
from fwsolve.reading.csv_file import Column, Table, column_key, read_table
from fwsolve.reading.origin import KeyPath, Origin, suggestion
from fwsolve.reading.quantities import FRACTION_UNITS, POWER_UNITS, TIME_UNITS, split_unit
from fwsolve.reading.time_columns import is_row_number
from fwsolve.study.file.equations import VOLATILITY_PARAMETERS
from fwsolve.study.file.expression import NAME
from fwsolve.study.file.schema import FIXED_UNITS, Injection, Line, Options

MAX_INJECTIONS = 5000

Row = tuple[dict[str, object], Origin]

_ALIASES = {
    **dict.fromkeys(("from", "fbus", "f_bus", "frombus"), "from_bus"),
    **dict.fromkeys(("to", "tbus", "t_bus", "tobus"), "to_bus"),
}
_UNITS: dict[str, Mapping[str, float]] = {
    **dict.fromkeys(("mean", "capacity", "start", "std", "limit"), POWER_UNITS),
    "tau": TIME_UNITS,
    "initial_temperature": FRACTION_UNITS,
}
_UNIT_SUFFIX = re.compile(rf"({'|'.join([*_UNITS, *FIXED_UNITS])})_(\w+)")


def beside(study: Path, name: str) -> Path:
    """The path `name`, written on any system, relative to the study file."""
    if not name.isprintable():
        raise InputError(f"{name!r:.200} is not a path. Write it with / or in single quotes.")
    try:
        return study.parent / Path(name.replace("\\", "/")).expanduser()
    except RuntimeError:
        raise InputError(f"cannot find the home folder in {name!r:.200}.") from None


class EntryReader:
    """Reads the entries of one study file."""

    def __init__(
        self, path: Path, content: Mapping[str, object], lines: Mapping[KeyPath, int], top: Options
    ) -> None:
        self.path, self.content, self.top = path, content, top
        self.entry_lines: dict[KeyPath, dict[KeyPath, int]] = {}
        for key, line in lines.items():
            depth = 2 if key[1:] and isinstance(key[1], int) else 1
            self.entry_lines.setdefault(key[:depth], {})[key[depth:]] = line

    def injections(self) -> tuple[Injection, ...]:
        injections: list[Injection] = []
        for values, origin in self._rows("injection"):
            if len(injections) == MAX_INJECTIONS:
                raise origin.error(f"the limit is {MAX_INJECTIONS:,} injections.")
            if "kind" not in values and values.keys() <= Injection.model_fields.keys():
                raise origin.error(
                    "the key 'kind' is missing. Say \"generator\" (one of the case's), "
                    '"fluctuation" (around the bus\'s present injection) or "new" (added to it).'
                )
            injections.append(Injection.checked(values, origin))
        if not injections:
            raise self.top.error("a study needs at least one [[injection]].", "injection")
        return tuple(injections)

    def lines(self) -> tuple[Line, ...]:
        return tuple(Line.checked(values, origin) for values, origin in self._rows("line"))

    def _rows(self, name: str) -> Iterator[Row]:
        entries = self.content.get(name, [])
        is_single = not isinstance(entries, list)
        for index, entry in enumerate(entries if isinstance(entries, list) else [entries]):
            if not isinstance(entry, dict):
                raise self.top.error(f"write each {name} as a table under [[{name}]].", name)
            lines = self.entry_lines.get((name,) if is_single else (name, index), {})
            origin = Origin(str(self.path), lines)
            if "file" in entry:
                yield from self._file_rows(name, entry, origin)
            else:
                yield from _spread(entry, origin)

    def _file_rows(self, name: str, entry: dict[str, object], origin: Origin) -> Iterator[Row]:
        """The file's rows. The entry's other keys fill the cells that are empty or absent."""
        shared = {key: value for key, value in entry.items() if key != "file"}
        if not isinstance(entry["file"], str):
            raise origin.error("file must be a path in quotes.", "file")
        marks = ("bus",) if name == "injection" else ("from_bus", "branch", *_ALIASES)
        try:
            path = beside(self.path, entry["file"].strip())
            table = read_table(path, marked_by=marks, decimal=self.top.decimal)
        except InputError as error:
            raise origin.error(error, "file") from None
        keys = list((Injection if name == "injection" else Line).model_fields)
        parameters = _parameter_names(shared, table) if name == "injection" else set()
        columns = {
            index: _identify(column, keys, parameters, table.origin)
            for index, column in enumerate(table.columns)
            if not is_row_number(table, index)
        }
        if len({key for key, _ in columns.values()}) < len(columns):
            raise table.origin.error("two columns mean the same thing.")
        for row in range(len(table.lines)):
            own: dict[str, object] = {
                key: with_unit(table.text(row, index), unit)
                for index, (key, unit) in columns.items()
                if table.cells[index][row]
            }
            extra = {key: own.pop(key) for key in list(own) if key not in keys}
            if extra and isinstance(given := shared.get("parameters", {}), dict):
                own["parameters"] = given | extra
            inherited = dict.fromkeys(shared.keys() - own.keys(), origin)
            yield shared | own, replace(table.place(row), inherited=inherited)


def with_unit(cell: str, unit: str) -> str:
    """Give a bare number the unit in its column's heading."""
    parts = split_unit(cell) if unit else None
    return f"{cell} {unit}" if parts and not parts[1] else cell


def _spread(entry: dict[str, object], origin: Origin) -> Iterator[Row]:
    """One row for each item of the entry's lists, which must be equally long."""
    lengths = {key: len(value) for key, value in entry.items() if isinstance(value, list)}
    parameters = entry.get("parameters")
    if isinstance(parameters, dict):
        lengths |= {key: len(v) for key, v in parameters.items() if isinstance(v, list)}
    count = 1
    for key in ("bus", "branch", "from_bus", "to_bus"):
        count = max(count, lengths.get(key, 1))
    for key, length in lengths.items():
        if length != count:
            raise origin.error(f"{key} lists {length} values, but this entry is for {count}.", key)

    def pick(values: dict[str, object], index: int) -> dict[str, object]:
        return {key: v[index] if isinstance(v, list) else v for key, v in values.items()}

    for index in range(count):
        row = pick(entry, index)
        if isinstance(parameters, dict):
            row["parameters"] = pick(parameters, index)
        yield row, origin


def _parameter_names(shared: Mapping[str, object], table: Table) -> set[str]:
    """The words in an entry's formulas or its model's, any of which a column may give a value."""
    texts = {key: {str(shared.get(key, ""))} for key in Injection.model_fields}
    for column, cells in zip(table.columns, table.cells, strict=True):
        if column.key in texts:
            texts[column.key].update(cells)
    formulas = (texts[key] for key in texts.keys() - {"name", "kind", "model"})
    names = {word for text in set().union(*formulas) for word in re.findall(NAME, text)}
    if "random_volatility" in map(column_key, texts["model"]):
        names.update(VOLATILITY_PARAMETERS)
    return names


def _identify(
    column: Column, keys: list[str], parameters: set[str], origin: Origin
) -> tuple[str, str]:
    """The key or parameter that a column holds, and the unit of its bare numbers."""
    key, unit = _ALIASES.get(column.key, column.key), column.unit
    if not unit and key not in (*keys, *parameters) and (suffixed := _UNIT_SUFFIX.fullmatch(key)):
        key, unit = suffixed.groups()
    units = _UNITS.get(key, {})
    if key not in keys:
        matches = [name for name in parameters if column_key(name) == key]
        if column.heading not in matches and len(matches) != 1:
            raise origin.error(
                f"unknown column {column.heading!r:.60}. {suggestion(key, keys)} "
                "A column whose heading starts with # is ignored."
            )
        key, units = column.heading if column.heading in matches else matches[0], TIME_UNITS
    is_parameter_in_mw = unit == "mw" and key not in keys
    if (key, unit) == ("gamma", "1/h") or is_parameter_in_mw or unit in FIXED_UNITS.get(key, ()):
        unit = ""
    if unit and unit not in units:
        known = [*units, *FIXED_UNITS.get(key, ())[:1]]
        advice = suggestion(unit, known) if known else "Leave it out."
        raise origin.error(f"the column {column.heading!r:.60} cannot be in {unit!r:.20}. {advice}")
    return key, unit
