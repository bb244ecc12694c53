"""The sections into which the open switches of substations divide their buses."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fwsolve.grid.formats.psse.records import Record, Substation
from fwsolve.grid.topology import components

# The terminal types of lines and transformers, and how many other buses each names.
_OTHER_BUSES = {"B": 1, "2": 1, "3": 2}


class Terminal(NamedTuple):
    """One end of a piece of equipment, as substation data name it."""

    bus: float
    kind: str  # L load, F shunt, M machine; B, 2 or 3 branch; D, V or N converter
    name: str
    other_buses: frozenset[float] = frozenset()


@dataclass(eq=False)
class Section:
    """Nodes of one bus that closed switches join, and what is connected to them.

    `couplers` counts the closed switches to nodes of other buses. A node out of service is a
    section by itself.
    """

    bus: float
    node: Record
    in_service: bool
    terminals: list[Terminal] = field(default_factory=list)
    couplers: int = 0

    @property
    def branches(self) -> int:
        return self.couplers + sum(terminal.kind in _OTHER_BUSES for terminal in self.terminals)

    @property
    def joins_equipment(self) -> bool:
        return self.in_service and (self.couplers > 0 or len(self.terminals) > 1)


def find_sections(
    substations: Iterable[Substation],
) -> tuple[dict[float, list[Section]], list[tuple[Section, Section]]]:
    """Return the sections of each bus, and the pairs on different buses that a switch joins."""
    by_bus: dict[float, list[Section]] = defaultdict(list)
    coupled: list[tuple[Section, Section]] = []
    for substation in substations:
        for section in _read_substation(substation, coupled):
            by_bus[section.bus].append(section)
    return by_bus, coupled


def _read_substation(
    substation: Substation, coupled: list[tuple[Section, Section]]
) -> list[Section]:
    # NI, NAME, I, STATUS
    nodes = [Section(node.number(2), node, node.number(3, 1) != 0) for node in substation.nodes]
    positions = {node.number(0): position for position, node in enumerate(substation.nodes)}

    def position_of(record: Record, index: int) -> int:
        if record.number(index) not in positions:
            raise record.error(f"the substation has no node {record.number(index):.15g}")
        return positions[record.number(index)]

    within: list[tuple[int, int]] = []  # closed switches within one bus
    between: list[tuple[int, int]] = []
    for switch in substation.switches:  # NI, NJ, CKT, NAME, TYPE, STATUS
        one, other = position_of(switch, 0), position_of(switch, 1)
        if switch.number(5, 1) != 0 and nodes[one].in_service and nodes[other].in_service:
            (within if nodes[one].bus == nodes[other].bus else between).append((one, other))
    start, end = np.array(within, dtype=np.int64).reshape(-1, 2).T
    section_at = [nodes[first] for first in components(len(nodes), start, end)]

    for one, other in between:
        coupled.append((section_at[one], section_at[other]))
        section_at[one].couplers += 1
        section_at[other].couplers += 1
    for record in substation.terminals:  # I, NI, TYPE, J and K where they apply, ID
        kind = record.name(2)
        count = _OTHER_BUSES.get(kind, 0)
        others = frozenset(abs(record.number(3 + i)) for i in range(count))
        # Some writers fill in J and K for all equipment. The identifier is always the last.
        name = record.name(max(3 + count, len(record.fields) - 1))
        section_at[position_of(record, 1)].terminals.append(
            Terminal(record.number(0), kind, name, others)
        )
    return list(dict.fromkeys(section_at))
