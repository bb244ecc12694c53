"""The element tables of a network, from the object or from its JSON."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fwsolve.arrays import Bools, Floats
from fwsolve.errors import InputError


@dataclass(frozen=True, eq=False)
class Table:
    """One kind of element. Without a default, a column must be there and be finite."""

    place: str
    index: Floats
    columns: Mapping[str, list[object]]

    def __len__(self) -> int:
        return len(self.index)

    def numbers(self, column: str, default: float | Floats | None = None) -> Floats:
        values = np.full(len(self), np.nan)
        for row, value in enumerate(self.columns.get(column, ())):
            try:
                values[row] = np.nan if value is None else value
            except (TypeError, ValueError):
                raise self.error(row, f"{column} must be a number, but is {value!r:.40}") from None
        if default is None:
            self.refuse(~np.isfinite(values), f"{column} must be a finite number")
            return values
        return np.where(np.isnan(values), default, values)

    def flags(self, column: str, default: bool = False) -> Bools:
        return self.numbers(column, default) != 0

    def words(self, column: str) -> NDArray[np.str_]:
        values = self.columns.get(column, [None] * len(self))
        return np.array([value if isinstance(value, str) else "" for value in values], dtype=str)

    @property
    def in_service(self) -> Bools:
        return self.flags("in_service", True)

    def refuse(self, wrong: Bools, problem: str) -> None:
        if wrong.any():
            raise self.error(int(wrong.argmax()), problem)

    def error(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.place} {self.index[row]:.15g}: {problem}.")


class Net:
    """A network's tables by name; one that is absent is empty."""

    def __init__(self, name: str, entries: Mapping[str, object]) -> None:
        self.name = name
        self.entries = entries
        self._tables: dict[str, Table] = {}

    def __getitem__(self, kind: str) -> Table:
        if kind not in self._tables:
            try:
                index, names, rows = _split(self.entries.get(kind))
                columns = {name: [row[i] for row in rows] for i, name in enumerate(names)}
                numbers = np.array(index, dtype=float).reshape(len(rows))
            except (TypeError, ValueError, LookupError, AttributeError):
                raise InputError(f"{self.name}: `{kind}` is not a pandapower table.") from None
            self._tables[kind] = Table(f"{self.name}, {kind}", numbers, columns)
        return self._tables[kind]

    def number(self, key: str, default: float) -> object:
        value = self.entries.get(key, default)
        return value.get("_object") if isinstance(value, dict) else value


def _split(frame: Any) -> tuple[list[object], list[str], list[list[object]]]:
    """Return the index, column names and rows of a DataFrame, or of its form in JSON."""
    if frame is None:
        return [], [], []
    if isinstance(frame, dict):
        parts = json.loads(frame["_object"])
        return parts["index"], parts["columns"], parts["data"]
    rows = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    return list(frame.index), list(frame.columns), rows


def parse_json(name: str, text: str) -> Mapping[str, object]:
    """Return the entries of a file from pandapower's to_json, building none of its objects."""
    try:
        document = json.loads(text)
        if isinstance(document, dict) and document.get("_class") == "pandapowerNet":
            document = document.get("_object")
            document = json.loads(document) if isinstance(document, str) else document
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not valid JSON: {error}.") from None
    if not isinstance(document, dict) or "ext_grid" not in document:
        raise InputError(f"{name} is JSON, but not a network from pandapower's to_json.")
    return document
