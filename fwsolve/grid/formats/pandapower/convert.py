"""Assembling a case from a pandapower network."""

from collections.abc import Iterator, Mapping

import numpy as np

import fwsolve.grid.case as mp
from fwsolve.arrays import Floats, Ints, positive
from fwsolve.errors import InputError
from fwsolve.grid.case import Case, build_case
from fwsolve.grid.formats.pandapower.branches import branch_table
from fwsolve.grid.formats.pandapower.generators import cost_notes, generator_tables
from fwsolve.grid.formats.pandapower.tables import Net, Table
from fwsolve.grid.islands import without_unsupplied
from fwsolve.grid.topology import components

_UNSUPPORTED = (
    *("tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "line_dc"),
    *("asymmetric_load", "asymmetric_sgen"),
)


def convert_net(name: str, entries: Mapping[str, object]) -> Case:
    """Return the case that pandapower's rundcpp would solve, with the net's own bus indices."""
    net = Net(name, entries)
    for kind in _UNSUPPORTED:
        net[kind].refuse(net[kind].in_service, "this kind of element is not supported")
    if "p_kw" in net["load"].columns:
        raise InputError(f"{name} is in kW, from pandapower 1. Save it with a newer pandapower.")
    base = positive(f"{name}: sn_mva", net.number("sn_mva", 1))
    buses = _Buses(net)
    with np.errstate(all="ignore"):  # the case's own checks name whatever is not finite
        branch = branch_table(net, buses.voltage, buses.stars, base)
        gen, gencost = generator_tables(net)
        for table, column, target, power in _demands(net, buses):
            rows = buses.find(table, column)
            np.add.at(buses.table[:, target], rows, np.where(table.in_service, power, 0))
    node = buses.join(net["switch"])
    _mark_slacks(net, buses, node)
    fields = {"baseMVA": base, "bus": buses.table, "gen": gen, "branch": branch}
    case = build_case(name, {**fields, "gencost": gencost}, node)
    return without_unsupplied(case.with_notes(cost_notes(net)))


class _Buses:
    """The net's buses, then a star point for each three-winding transformer."""

    def __init__(self, net: Net) -> None:
        bus = net["bus"]
        self.stars = bus.index.max(initial=0) + 1 + np.arange(len(net["trafo3w"]))
        self.rows = {number: row for row, number in enumerate(bus.index.tolist())}
        self.table = np.tile(
            [0, mp.PQ, 0, 0, 0, 0, 1, 1, 0, 1, 1, 1.1, 0.9], (len(bus) + len(self.stars), 1)
        )
        self.table[:, mp.BUS_I] = np.r_[bus.index, self.stars]
        self.table[: len(bus), mp.BASE_KV] = bus.numbers("vn_kv")
        self.table[np.flatnonzero(~bus.in_service), mp.BUS_TYPE] = mp.ISOLATED
        self.present = self.table[:, mp.BUS_TYPE] != mp.ISOLATED

    def find(self, table: Table, column: str) -> Ints:
        rows = self._rows_of(table.numbers(column))
        table.refuse(rows < 0, f"its {column} is not in the bus table")
        return rows

    def voltage(self, table: Table, column: str) -> Floats:
        return self.table[self.find(table, column), mp.BASE_KV]

    def join(self, switch: Table) -> Ints:
        """Return for each bus the first of those that closed, ideal switches join it to."""
        is_ideal = (switch.words("et") == "b") & ~(switch.numbers("z_ohm", 0) > 0)
        joins = is_ideal & switch.flags("closed", True)
        near, far = self.find(switch, "bus"), self._rows_of(switch.numbers("element"))
        switch.refuse(joins & (far < 0), "its element is not in the bus table")
        joins &= self.present[near] & self.present[far]
        return components(len(self.table), near[joins], far[joins])

    def _rows_of(self, numbers: Floats) -> Ints:
        return np.array([self.rows.get(number, -1) for number in numbers.tolist()], np.int64)


def _demands(net: Net, buses: _Buses) -> Iterator[tuple[Table, str, int, Floats]]:
    """Yield elements, their bus column, the column of MATPOWER's that they add to, and MW."""
    load = net["load"]
    power = load.numbers("p_mw") * load.numbers("scaling", 1)
    yield load, "bus", mp.PD, power * ~load.flags("controllable")

    motor = net["motor"]
    power = motor.numbers("pn_mech_mw") * motor.numbers("loading_percent", 100)
    power *= motor.numbers("scaling", 1) / motor.numbers("efficiency_percent", 100)
    yield motor, "bus", mp.PD, power

    for ward in (net["ward"], net["xward"]):
        yield ward, "bus", mp.PD, ward.numbers("ps_mw")
        yield ward, "bus", mp.GS, ward.numbers("pz_mw")

    shunt = net["shunt"]
    shunt.refuse(shunt.flags("step_dependency_table"), "step tables are not supported")
    kv = buses.voltage(shunt, "bus")
    power = shunt.numbers("p_mw") * shunt.numbers("step", 1)
    yield shunt, "bus", mp.GS, power * (kv / shunt.numbers("vn_kv", kv)) ** 2

    link = net["dcline"]  # as shunts, which a change of the load level leaves alone
    power = link.numbers("p_mw")
    received = np.abs(power) * (1 - link.numbers("loss_percent", 0) / 100)
    received -= link.numbers("loss_mw", 0)
    yield link, "from_bus", mp.GS, np.where(power > 0, power, -received)
    yield link, "to_bus", mp.GS, np.where(power > 0, -received, -power)


def _mark_slacks(net: Net, buses: _Buses, node: Ints) -> None:
    gen, grid = net["gen"], net["ext_grid"]
    found = False
    for table, slack in ((gen, gen.flags("slack")), (grid, np.ones(len(grid), bool))):
        rows = buses.find(table, "bus")
        active = slack & table.in_service & buses.present[rows]
        buses.table[node[rows[active]], mp.BUS_TYPE] = mp.REF
        buses.table[node[rows[active]], mp.VA] = table.numbers("va_degree", 0)[active]
        found |= bool(active.any())
    if not found:
        raise InputError(f"{net.name} has no slack: it needs an ext_grid or slack gen in service.")
