"""Assembling a case from the records of a RAW file."""

import fwsolve.grid.case as mp
from fwsolve.grid.case import Case, build_case
from fwsolve.grid.formats.psse.buses import Buses
from fwsolve.grid.formats.psse.dc_links import dcline_rows
from fwsolve.grid.formats.psse.omissions import (
    correction_notes,
    equipment_notes,
    slack_notes,
    truncation_notes,
)
from fwsolve.grid.formats.psse.records import RawFile, Record
from fwsolve.grid.formats.psse.substations import Terminal
from fwsolve.grid.formats.psse.transformers import BranchRow, has_correction_table, transformer_rows
from fwsolve.grid.islands import settle_links, without_unsupplied

_NO_LIMIT = 9999  # the format's default for a machine's limits, in MW or MVAr
_SWITCH_REACTANCE = 1e-4  # its default for a system switching device, in per unit


def read_raw(name: str, file_name: str, text: str) -> Case:
    """Return the case in the text of a RAW file."""
    raw = RawFile(file_name, text)
    buses = Buses(raw)
    notes = list(truncation_notes(raw))
    for record in raw.records("load"):
        _add_load(record, buses, raw.revision)
    for record in raw.records("fixed shunt"):
        _add_shunt(record, buses)
    gen = _generators(raw, buses, notes)
    branch, corrected = _branches(raw, buses)
    dcline = list(dcline_rows(raw, buses, notes))

    tables = {"bus": buses.rows(), "gen": gen, "branch": branch, "dcline": dcline}
    case = build_case(name, {"baseMVA": raw.base, **tables}, dclines_on=bool(dcline))
    case = settle_links(case.with_notes([*buses.notes(), *notes, *equipment_notes(raw)]))
    if buses.switches_matter:
        case = without_unsupplied(case)
    return case.with_notes([*slack_notes(case), *correction_notes(case, corrected)])


def _add_load(record: Record, buses: Buses, revision: int) -> None:
    named = buses.find(record, 0)  # I, ID, STATUS
    power = 0.0
    if on := record.number(2, 1) != 0:
        constant, current, admittance = (record.number(index, 0) for index in (5, 7, 9))  # PL to YP
        power = constant + (current + admittance * named.voltage) * named.voltage
        if revision >= 34 and record.number(16, 0):
            power -= record.number(14, 0)  # DGENP, distributed generation
    bus, on = buses.connect(Terminal(named.number, "L", record.name(1)), "a load", power, on)
    if on:
        bus.load += power


def _add_shunt(record: Record, buses: Buses) -> None:
    terminal = Terminal(buses.find(record, 0).number, "F", record.name(1))  # I, ID, STATUS, GL
    power = record.number(3, 0)
    bus, on = buses.connect(terminal, "a shunt", power, record.number(2, 1) != 0 and power != 0)
    if on:
        bus.shunt += power


def _generators(raw: RawFile, buses: Buses, notes: list[str]) -> list[list[float]]:
    """Return MATPOWER's gen table. As in PSS/E, a machine at a load bus (type 1) does not run."""
    rows, idle_buses, idle_mw = [], [], 0.0
    later = 1 if raw.revision >= 35 else 0  # revision 35 inserts NREG before MBASE
    for record in raw.records("generator"):
        terminal = Terminal(buses.find(record, 0).number, "M", record.name(1))
        output = record.number(2, 0)
        bus, on = buses.connect(terminal, "a machine", output, record.number(14 + later, 1) > 0)
        if on and bus.kind == mp.PQ:
            on = False
            if output:
                idle_buses.append(f"bus {bus.number:.15g}")
                idle_mw += abs(output)
        reactive = [record.number(3, 0), record.number(4, _NO_LIMIT), record.number(5, -_NO_LIMIT)]
        voltage, base = record.number(6, 1), record.number(8 + later, raw.base)
        limits = [record.number(16 + later, _NO_LIMIT), record.number(17 + later, -_NO_LIMIT)]
        rows.append([bus.number, output, *reactive, voltage, base, on, *limits])
    if idle_buses:
        notes.append(
            f"machines of {idle_mw:.6g} MW are left out, as in PSS/E, because they are at a bus of "
            f"type 1: {mp.listed(dict.fromkeys(idle_buses))}. To count them, give it type 2"
        )
    return rows


def _branches(raw: RawFile, buses: Buses) -> tuple[list[BranchRow], list[int]]:
    """Return MATPOWER's branch table, and the places in it that have a correction table.

    Its order is lines, switching devices, two- and three-winding transformers, and couplers.
    """
    rows = [_line(record, buses, raw) for record in raw.records("branch")]
    for record in raw.records("switch"):  # I, J, CKT, X, RATE1 to RATE12, STAT
        (start, start_on), (end, end_on) = buses.connect_branch(
            record, "B", [record.number(16, 1) != 0] * 2
        )
        x, rating = record.number(3, _SWITCH_REACTANCE), record.number(4, 0)
        rows.append(mp.branch_columns(start.number, end.number, x, rating, start_on and end_on))
    corrected: list[int] = []
    for item in sorted(raw.items["transformer"], key=len):
        first = len(rows)
        rows += transformer_rows(item, buses, raw.base)
        if has_correction_table(item, raw.revision):
            corrected += range(first, len(rows))
    for start, end in buses.couplers:
        rows.append(mp.branch_columns(start.number, end.number, x=0, rating=0, closed=True))
    return rows, corrected


def _line(record: Record, buses: Buses, raw: RawFile) -> BranchRow:
    # I, J, CKT, R, X, B, then the ratings (after a name from revision 34), then GI, BI, GJ, BJ, ST
    rating_field, shunt_field = (7, 19) if raw.revision >= 34 else (6, 9)
    closed = record.number(shunt_field + 4, 1) != 0
    (start, start_on), (end, end_on) = buses.connect_branch(record, "B", [closed] * 2)
    closed = start_on and end_on
    if closed:
        start.shunt += record.number(shunt_field, 0) * raw.base
        end.shunt += record.number(shunt_field + 2, 0) * raw.base
    rating = record.number(rating_field, 0)
    return mp.branch_columns(start.number, end.number, record.number(4), rating, closed)
