"""Notes on what of a RAW file is not modelled, or is assumed, and could change a flow."""

from collections.abc import Iterator

import numpy as np

import fwsolve.grid.case as mp
from fwsolve.grid.case import Case
from fwsolve.grid.formats.psse.records import RawFile
from fwsolve.grid.islands import Islands
from fwsolve.grid.network import Network


def equipment_notes(raw: RawFile) -> Iterator[str]:
    """Name the series FACTS devices, induction machines and GNE devices in service."""
    # NAME, I, J, MODE, PDES. A device with no bus J is a shunt, and moves no active power.
    series = [record for record in raw.records("FACTS") if record.number(2, 0)]
    devices = [
        f"{record.name(0)!r} from bus {record.number(1):.15g} to bus {record.number(2):.15g} "
        f"(set to {record.number(4, 0):.6g} MW)"
        for record in series
        if record.number(3, 1)
    ]
    if devices:
        yield f"series FACTS devices are left out: {mp.listed(devices)}"

    # I, ID, STAT, and later PSET
    machines = [record for record in raw.records("induction machine") if record.number(2, 1)]
    if machines:
        power = sum(abs(record.number(13, 0)) for record in machines)
        buses = mp.listed(dict.fromkeys(f"bus {record.number(0):.15g}" for record in machines))
        yield f"induction machines of {power:.6g} MW are left out, at {buses}"

    # The second record starts with STATUS.
    models = [repr(item[0].name(0)) for item in raw.items["GNE"] if item[1].number(0, 1)]
    if models:
        yield f"GNE devices are left out, and the file does not give their MW: {mp.listed(models)}"


def truncation_notes(raw: RawFile) -> Iterator[str]:
    """Say so if the file stops, without its closing Q, where links or switches could follow."""
    before_links_end = ("area", "two-terminal DC", "VSC DC", "correction", "multi-terminal DC")
    if raw.cut_at in before_links_end or (raw.cut_at == "substation" and raw.substations):
        yield (
            f"the file ends in its {raw.cut_at} data, with no closing Q. If it was cut short, "
            "DC links or substations may be missing"
        )


def slack_notes(case: Case) -> Iterator[str]:
    """Say so if another bus has to stand in for the swing bus."""
    islands = Islands(case)
    slack = islands.slacks[:1]
    if case.bus[slack[0], mp.BUS_TYPE] != mp.REF:
        imbalance = abs(round(islands.shortfalls(slack)[0], 6))
        yield (
            f"no machine runs at a swing bus (type 3), so {case.describe_buses(slack)} takes up "
            f"the imbalance of {imbalance:.6g} MW and any change in it"
        )


def correction_notes(case: Case, corrected: list[int]) -> Iterator[str]:
    """Name the branches in service, among `corrected`, whose correction tables are ignored."""
    if not corrected:
        return
    network = Network(case)
    flows = np.abs(network.flows(case.gen[:, mp.PG], network.factorise()))
    busiest_first = sorted(corrected, key=lambda index: -flows[index])
    names = [
        f"{case.describe_branch(index)} with {flows[index]:.4g} MW"
        for index in busiest_first
        if network.closed[index]
    ]
    if names:
        yield f"impedance correction tables are left out, for {mp.listed(names)}"
