"""Reading PSS/E RAW files, revisions 29 to 35, with the conventions of MATPOWER's psse2mpc."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from fwsolve.errors import InputError
from fwsolve.grid import case as mp

_FIELD = re.compile(r"""\s*(?:(/.*)|('[^']*'|"[^"]*"|[^\s,/]+)\s*,?|,)""")
_UNMODELLED = ("two-terminal DC", "VSC DC", "multi-terminal DC", "FACTS", "induction machine")


@dataclass(frozen=True)
class _Record:
    place: str
    fields: list[str]

    def get(self, index: int, default: float | None = None) -> float:
        text = self.fields[index] if index < len(self.fields) else ""
        if not text and default is not None:
            return default
        try:
            if math.isfinite(value := float(text)):
                return value
        except ValueError:
            pass
        raise self.error(f"field {index + 1} must be a number, but is {text!r:.40}")

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.place}: {problem}.")


def read_raw(name: str, text: str) -> dict[str, Any]:
    """Return MATPOWER's tables. Branches come first, then two- and three-winding transformers."""
    return _Reader(name, text).read()


def _record(name: str, number: int, line: str) -> _Record:
    fields = [field for comment, field in _FIELD.findall(line.rstrip()) if not comment]
    return _Record(f"{name}, line {number}", fields)


def _sections(revision: int) -> list[str]:
    sections = ["bus", "load", "fixed shunt", "generator", "branch", "switch", "transformer"]
    sections += ["area", "two-terminal DC", "VSC DC", "correction", "multi-terminal DC"]
    sections += ["multi-section", "zone", "transfer", "owner", "FACTS"]
    if revision < 34:
        sections.remove("switch")
    if revision < 31:
        sections.remove("fixed shunt")
        sections.insert(sections.index("correction"), "switched shunt")
        return sections
    return [*sections, "switched shunt", "GNE", "induction machine"]


class _Reader:
    def __init__(self, name: str, text: str) -> None:
        self.name = name
        lines = [pair for pair in enumerate(text.split("\n"), 1) if pair[1].lstrip()[:2] != "@!"]
        while lines and not lines[0][1].strip():
            del lines[0]
        first = lines[0] if lines else (1, "")
        header = _record(name, *first)
        stated = re.search(r"(?:PSS\S*E-|rawd?)(\d\d)", first[1], re.IGNORECASE)
        self.revision = int(header.get(2, int(stated[1]) if stated else 0))
        if not 29 <= self.revision <= 35:
            raise header.error(
                "the third field must give a PSS/E revision from 29 to 35, as in `0, 100.0, 33`"
            )
        if header.get(0, 0) != 0:
            raise header.error("the file holds changes to another case (IC is not 0)")
        self.base = header.get(1, 100)
        records = [record for pair in lines[3:] if (record := _record(name, *pair)).fields]
        if self.revision >= 34 and records and not re.fullmatch(r"[1-9]\d*", records[0].fields[0]):
            del records[: next((i + 1 for i, r in enumerate(records) if r.fields[0] == "0"), 0)]
        self.records = iter(records)
        self.quit = False
        self.buses: dict[float, list[float]] = {}
        self.gen: list[list[float]] = []
        self.branch: list[list[float]] = []
        self.windings: list[list[float]] = []
        self.star = 0.0
        self.left_out: set[str] = set()

    def read(self) -> dict[str, Any]:
        readers = {
            "bus": self._bus,
            "load": self._load,
            "fixed shunt": self._shunt,
            "generator": self._generator,
            "branch": self._branch,
            "switch": self._switch,
            "transformer": self._transformer,
        }
        for section in _sections(self.revision):
            for record in self._section(section, required=section in readers):
                if section in readers:
                    readers[section](record)
                elif section in _UNMODELLED:
                    self.left_out.add(f"{section} data")
        left_out = ", ".join(sorted(self.left_out))
        notes = [f"{self.name}: left out, as in MATPOWER: {left_out}."] if left_out else []
        bus, branch = list(self.buses.values()), self.branch + self.windings
        return {"baseMVA": self.base, "bus": bus, "gen": self.gen, "branch": branch, "notes": notes}

    def _section(self, section: str, *, required: bool) -> Iterator[_Record]:
        while not self.quit:
            record = self._next(section) if required else next(self.records, None)
            self.quit = record is None or record.fields[0].upper() == "Q"
            if record is None or self.quit or record.fields[0] == "0":
                return
            yield record

    def _next(self, section: str) -> _Record:
        for record in self.records:
            return record
        raise InputError(f"{self.name} ends within its {section} data. Is the file cut short?")

    def _find(self, record: _Record, index: int) -> list[float]:
        number = abs(record.get(index))  # a minus sign marks the metered end
        if number not in self.buses:
            raise record.error(f"bus {number:.15g} is not in the bus data")
        return self.buses[number]

    def _add_bus(self, number: float, kind: float, kv: float, vm: float, va: float) -> list[float]:
        return self.buses.setdefault(number, [number, kind, 0, 0, 0, 0, 1, vm, va, kv, 1, 1.1, 0.9])

    def _bus(self, record: _Record) -> None:
        number, old = record.get(0), self.revision < 31
        if number in self.buses:
            raise record.error(f"bus {number:.15g} is listed more than once")
        voltage = record.get(7 + old, 1), record.get(8 + old, 0)
        bus = self._add_bus(number, record.get(3, 1), record.get(2, 0), *voltage)
        bus[mp.GS] = record.get(4, 0) if old else 0

    def _load(self, record: _Record) -> None:
        bus = self._find(record, 0)
        if record.get(2, 1):
            vm = bus[mp.VM]
            bus[mp.PD] += record.get(5, 0) + record.get(7, 0) * vm + record.get(9, 0) * vm * vm
            if self.revision >= 34 and record.get(16, 0):
                bus[mp.PD] -= record.get(14, 0)  # distributed generation

    def _shunt(self, record: _Record) -> None:
        self._find(record, 0)[mp.GS] += record.get(3, 0) * bool(record.get(2, 1))

    def _generator(self, record: _Record) -> None:
        skip = self.revision >= 35
        output = [record.get(2, 0), record.get(3, 0), record.get(4, 9999), record.get(5, -9999)]
        machine = [record.get(6, 1), record.get(8 + skip, self.base), record.get(14 + skip, 1)]
        limits = [record.get(16 + skip, 9999), record.get(17 + skip, -9999)]
        self.gen.append([self._find(record, 0)[mp.BUS_I], *output, *machine, *limits])

    def _branch(self, record: _Record) -> None:
        rating, shunts = (7, 19) if self.revision >= 34 else (6, 9)
        ends = self._find(record, 0), self._find(record, 1)
        closed = record.get(shunts + 4, 1) != 0
        self.branch.append(_row(*ends, record.get(4), record.get(rating, 0), closed))
        for bus, index in zip(ends, (shunts, shunts + 2), strict=True):
            bus[mp.GS] += closed * record.get(index, 0) * self.base

    def _switch(self, record: _Record) -> None:
        ends = self._find(record, 0), self._find(record, 1)
        closed = record.get(16, 1) != 0
        self.branch.append(_row(*ends, record.get(3, 1e-4), record.get(4, 0), closed))

    def _transformer(self, record: _Record) -> None:
        count = 3 if record.get(2, 0) else 2
        buses = [self._find(record, index) for index in range(count)]
        impedances = self._next("transformer")
        windings = [self._next("transformer") for _ in buses]
        ratio_code, impedance_code, status = record.get(4, 1), record.get(5, 1), record.get(11, 1)
        if not {ratio_code, impedance_code} <= {1, 2, 3}:
            raise record.error("CW and CZ must be 1, 2 or 3")
        table = {34: 22, 35: 23}.get(self.revision, 13)
        if status and any(winding.get(table, 0) for winding in windings):
            self.left_out.add("impedance correction tables")
        try:
            taps = [_tap(ratio_code, *pair) for pair in zip(windings, buses, strict=True)]
            x = [
                self._reactance(impedance_code, impedances, 3 * i, _nominal(windings[i], buses[i]))
                for i in range(3 if count == 3 else 1)
            ]
            if count == 2:
                rating, shift = windings[0].get(3, 0), windings[0].get(2, 0)
                tap = taps[0] / taps[1]
                self.branch.append(_row(buses[0], buses[1], x[0], rating, status != 0, tap, shift))
                return
        except InputError:
            raise
        except (ArithmeticError, ValueError):
            raise record.error("a base or ratio is 0, or the losses exceed the impedance") from None
        self.star = (self.star or 10 ** len(str(int(max(self.buses))))) + 1
        star = self._add_bus(self.star, mp.PQ, 1, 1, 0)
        for i, (winding, off) in enumerate(zip(windings, (4, 2, 3), strict=True)):
            leg = (x[i] + x[i - 1] - x[i - 2]) / 2
            closed = status not in (0, off)
            rating, shift = winding.get(3, 0), winding.get(2, 0)
            self.windings.append(_row(buses[i], star, leg, rating, closed, taps[i], shift))

    def _reactance(self, code: float, record: _Record, start: int, nominal: float) -> float:
        """Return a reactance on the system base; `code` is CZ."""
        x, base = record.get(start + 1), record.get(start + 2, self.base)
        if code == 3:  # the load loss in W, and the magnitude of the impedance
            x = math.sqrt(x**2 - (1e-6 * record.get(start, 0) / base) ** 2)
        return x if code == 1 else x * nominal**2 * self.base / base


def _nominal(winding: _Record, bus: list[float]) -> float:
    """Return a winding's nominal voltage over its bus's. A nominal voltage of 0 means the same."""
    return winding.get(1) / bus[mp.BASE_KV] if winding.get(1, 0) and bus[mp.BASE_KV] else 1.0


def _tap(code: float, winding: _Record, bus: list[float]) -> float:
    """Return a winding's ratio in per unit of its bus's voltage; `code` is CW."""
    if code == 2:
        return winding.get(0, bus[mp.BASE_KV]) / bus[mp.BASE_KV]
    return winding.get(0, 1) * (_nominal(winding, bus) if code == 3 else 1)


def _row(
    start: list[float],
    end: list[float],
    x: float,
    rating: float,
    closed: bool,
    tap: float = 0,
    shift: float = 0,
) -> list[float]:
    return [start[mp.BUS_I], end[mp.BUS_I], 0, x, 0, rating, 0, 0, tap, shift, closed, -360, 360]
