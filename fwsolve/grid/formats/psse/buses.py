"""The buses of a RAW file, and the bus to which each piece of equipment is connected."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import fwsolve.grid.case as mp
from fwsolve.grid.formats.psse.records import RawFile, Record
from fwsolve.grid.formats.psse.substations import Section, Terminal, find_sections


@dataclass
class Bus:
    """A bus, with its voltage in per unit and degrees, and its load and shunt in MW."""

    number: float
    kind: float = mp.PQ
    kv: float = 1
    voltage: float = 1
    angle: float = 0
    load: float = 0
    shunt: float = 0

    def row(self) -> list[float]:
        """Return its row of MATPOWER's bus table."""
        power = [self.load, 0, self.shunt, 0]
        return [self.number, self.kind, *power, 1, self.voltage, self.angle, self.kv, 1, 1.1, 0.9]


class Buses:
    """The buses in file order, then the star points, then the sections of split buses.

    A split bus keeps its number for one section. Each other section becomes a new bus, unless it
    holds only one piece of equipment, which is then simply disconnected. `couplers` are the pairs
    of buses that a closed substation switch joins.
    """

    def __init__(self, raw: RawFile) -> None:
        self._by_number: dict[float, Bus] = {}
        for record in raw.records("bus"):
            self._read(record, raw.revision)
        first_new = 10 ** len(str(int(max(self._by_number, default=0)))) + 1
        self._next_number = float(first_new)
        three_winding = [record for record in raw.records("transformer") if record.number(2, 0)]
        self.stars = iter([self._add(Bus(0)) for _ in three_winding])

        self._moved: dict[Terminal, list[Bus | None]] = defaultdict(list)
        self._splits: list[str] = []
        self._disconnected: list[str] = []
        self._disconnected_mw = 0.0
        sections, coupled = find_sections(raw.substations)
        homes: dict[Section, Bus] = {}
        for parts in sections.values():
            homes |= self._split(parts)
        self.couplers = [(homes[one], homes[other]) for one, other in coupled]

    def rows(self) -> list[list[float]]:
        return [bus.row() for bus in self._by_number.values()]

    @property
    def switches_matter(self) -> bool:
        """Whether open substation switches have split a bus or disconnected something."""
        return bool(self._splits or self._disconnected)

    def find(self, record: Record, index: int) -> Bus:
        """Return the bus that a field names."""
        number = abs(record.number(index))  # a minus sign marks the metered end
        if number not in self._by_number:
            raise record.error(f"bus {number:.15g} is not in the bus data")
        return self._by_number[number]

    def connect(self, terminal: Terminal, label: str, mw: float, on: bool) -> tuple[Bus, bool]:
        """Return the bus of a terminal, and whether equipment that is `on` stays so.

        `label` and `mw` describe the equipment, should a switch disconnect it.
        """
        named = self._by_number[terminal.bus]
        places = self._moved.get(terminal)
        # A branch between two sections of one bus has the same terminal twice.
        bus = places.pop(0) if places else named
        if bus is None and on and named.kind != mp.ISOLATED:
            self._disconnected.append(f"{label} at bus {named.number:.15g}")
            self._disconnected_mw += abs(mw)
        return bus or named, on and bus is not None

    def connect_branch(
        self, record: Record, kind: str, closed: list[bool]
    ) -> list[tuple[Bus, bool]]:
        """Connect each end of a line or transformer, given which of them are `closed`."""
        ends = [self.find(record, index).number for index in range(len(closed))]
        circuit = record.name(2 if kind == "B" else 3)
        label = "branch " + "-".join(f"{number:.15g}" for number in ends)
        terminals = [
            Terminal(number, kind, circuit, frozenset(ends[:i] + ends[i + 1 :]))
            for i, number in enumerate(ends)
        ]
        return [self.connect(end, label, 0, on) for end, on in zip(terminals, closed, strict=True)]

    def notes(self) -> Iterator[str]:
        if self._splits:
            yield f"open substation switches split off {mp.listed(self._splits)}"
        if self._disconnected:
            power = f", {self._disconnected_mw:.6g} MW in all" if self._disconnected_mw else ""
            yield f"open substation switches disconnect {mp.listed(self._disconnected)}{power}"

    def _read(self, record: Record, revision: int) -> None:
        number = record.number(0)
        if number in self._by_number:
            raise record.error(f"bus {number:.15g} is listed more than once")
        holds_shunt = revision < 31  # I, NAME, BASKV, IDE, then GL in the old revisions
        voltage_field = 8 if holds_shunt else 7
        self._by_number[number] = Bus(
            number,
            kind=record.number(3, mp.PQ),
            kv=record.number(2, 0),
            voltage=record.number(voltage_field, 1),
            angle=record.number(voltage_field + 1, 0),
            shunt=record.number(4, 0) if holds_shunt else 0,
        )

    def _add(self, model: Bus) -> Bus:
        bus = self._by_number[self._next_number] = replace(model, number=self._next_number)
        self._next_number += 1
        return bus

    def _split(self, sections: list[Section]) -> dict[Section, Bus]:
        """Give a bus to each section that needs one, and move its terminals there."""
        named = self.find(sections[0].node, 2)

        def rank(section: Section) -> tuple[bool, bool, int, int]:
            has_machine = any(terminal.kind == "M" for terminal in section.terminals)
            keeps_slack = named.kind == mp.REF and has_machine and section.branches > 0
            return section.in_service, keeps_slack, section.branches, len(section.terminals)

        main = max(sections, key=rank)
        homes = {main: named} if main.in_service else {}
        for section in sections:
            if section is not main and section.joins_equipment:
                kind = mp.PV if named.kind == mp.REF else named.kind
                homes[section] = bus = self._add(replace(named, kind=kind))
                self._splits.append(
                    f"node {section.node.number(0):.15g} of bus {named.number:.15g} "
                    f"as bus {bus.number:.15g}"
                )
            for terminal in section.terminals:
                self._moved[terminal].append(homes.get(section))
        return homes
