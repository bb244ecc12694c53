"""What is in service and connected, and which bus balances each island."""

from dataclasses import replace

import numpy as np

import fwsolve.grid.case as mp
from fwsolve.arrays import Bools, Floats, Ints
from fwsolve.errors import InputError
from fwsolve.grid.case import Case
from fwsolve.grid.topology import components, explore


class Islands:
    """The connections of a case. Buses are its rows, and power is in MW.

    Attributes:
        start, end: (n_branch,) the buses of each branch.
        site: (n_gen,) the bus of each generator.
        closed, running: which branches and generators are in service.
        links: the rows of the DC lines in use.
        converters, drawn: (2, n_link) the buses at their two ends, and the power taken from each.
        load: (n_bus,) loads and shunts.
        slacks: the buses that take up imbalances.
        link_slacks: those of them that were chosen for islands behind DC lines.
        live: (n_bus,) whether a slack is reached.
    """

    def __init__(self, case: Case) -> None:
        self.case = case
        self.count = len(case.bus)
        self.present = case.bus[:, mp.BUS_TYPE] != mp.ISOLATED
        self.start = self._nodes(case.branch[:, mp.F_BUS])
        self.end = self._nodes(case.branch[:, mp.T_BUS])
        self.site = self._nodes(case.gen[:, mp.GEN_BUS])
        ends_present = self.present[self.start] & self.present[self.end]
        self.closed = (case.branch[:, mp.BR_STATUS] > 0) & ends_present
        self.running = (case.gen[:, mp.GEN_STATUS] > 0) & self.present[self.site]
        self.load = self.total(case.node, (case.bus[:, mp.PD] + case.bus[:, mp.GS]) * self.present)

        self.links = np.flatnonzero((case.dcline[:, mp.DC_STATUS] > 0) & case.dclines_on)
        dcline = case.dcline[self.links]
        self.converters = self._nodes(dcline[:, [mp.F_BUS, mp.T_BUS]].T)
        sent = dcline[:, mp.DC_PF]
        lost = dcline[:, mp.DC_LOSS0] + dcline[:, mp.DC_LOSS1] * sent
        self.drawn = np.array([sent, lost - sent])

        own_slacks = self._own_slacks()
        self.link_slacks = self._link_slacks(own_slacks)
        self.slacks = np.concatenate([own_slacks, self.link_slacks])
        self.topology = explore(self.count, self.start, self.end, self.closed, self.slacks)
        self.live = self.topology.number >= 0

    def total(self, buses: Ints, power: Floats) -> Floats:
        """Return, as (n_bus,), the sum of `power` at each bus."""
        return np.bincount(buses.ravel(), power.ravel(), self.count).astype(float, copy=False)

    def labels(self) -> Ints:
        """Return for each bus the first bus of its island."""
        return components(self.count, self.start[self.closed], self.end[self.closed])

    def stranded(self) -> Ints:
        """Return the buses that have load or a running generator, but reach no slack."""
        active = self.load != 0
        active[self.site[self.running]] = True
        return np.flatnonzero(active & ~self.live)

    def shortfalls(self, buses: Ints) -> Floats:
        """Return what the island of each of some buses lacks at the case's dispatch."""
        if not len(buses):
            return np.zeros(0)
        generation = self.total(self.site, self.case.gen[:, mp.PG] * self.running)
        lack = self.load + self.total(self.converters, self.drawn) - generation
        labels = self.labels()
        return self.total(labels, lack)[labels[buses]]

    def has_generator(self, buses: Ints) -> Bools:
        return np.isin(buses, self.site[self.running])

    def _nodes(self, numbers: Floats) -> Ints:
        return self.case.node[self.case.rows(numbers)]

    def _own_slacks(self) -> Ints:
        """As MATPOWER: reference buses with a running generator, or else the first such PV bus."""
        supplied = np.unique(self.site[self.running])
        types = self.case.bus[supplied, mp.BUS_TYPE]
        slacks = supplied[types == mp.REF] if mp.REF in types else supplied[types == mp.PV][:1]
        if not len(slacks):
            references = np.flatnonzero(self.case.bus[:, mp.BUS_TYPE] == mp.REF)
            where = self.case.describe_buses(references) if len(references) else "a bus of type 3"
            raise InputError(
                f"{self.case.name} has no slack: it needs a generator in service at {where}."
            )
        return slacks

    def _link_slacks(self, own_slacks: Ints) -> Ints:
        """Choose a slack for each island that has a converter and none of its own.

        The first choice is a converter at a reference bus, the second a generator, and the last
        the busiest converter.
        """
        if not len(self.links):
            return np.zeros(0, np.int64)
        labels = self.labels()
        converters = self.converters.ravel()[np.argsort(-np.abs(self.drawn).ravel(), kind="stable")]
        converters = converters[self.present[converters]]
        at_reference = converters[self.case.bus[converters, mp.BUS_TYPE] == mp.REF]
        candidates = np.concatenate([at_reference, self.site[self.running], converters])
        islands = np.setdiff1d(labels[converters], labels[own_slacks])
        chosen = [candidates[labels[candidates] == island][0] for island in islands]
        return np.array(chosen, dtype=np.int64)


def settle_links(case: Case) -> Case:
    """Stop the DC lines that cannot run, and note how the islands behind the rest balance."""
    if not case.dclines_on:
        return case
    islands = Islands(case)
    while len(blocked := _blocked_links(islands)):
        dcline = case.dcline.copy()
        dcline[blocked, mp.DC_STATUS] = 0
        case = replace(case, dcline=dcline).with_notes(
            f"the DC line from bus {row[mp.F_BUS]:.15g} to bus {row[mp.T_BUS]:.15g}, scheduled at "
            f"{row[mp.DC_PF]:.6g} MW, is left out, because one of its converters is cut off"
            for row in dcline[blocked]
            if row[mp.DC_PF]
        )
        islands = Islands(case)
    slacks = islands.link_slacks
    return case.with_notes(
        f"an island behind a DC line has no slack, so {case.describe_buses(slack[None])} takes up "
        f"its imbalance of {abs(round(shortfall, 6)):.6g} MW and any change in it; the other end "
        "of the DC line stays at its set point"
        for slack, shortfall in zip(slacks, islands.shortfalls(slacks), strict=True)
    )


def _blocked_links(islands: Islands) -> Ints:
    """Return the DC lines that end where power has nowhere to come from, or nowhere to go."""
    labels = islands.labels()
    ends = labels[islands.converters]
    with_source = np.concatenate([labels[islands.load < 0], ends[islands.drawn <= 0]])
    with_sink = np.concatenate([labels[islands.load > 0], ends[islands.drawn > 0]])
    works = np.isin(ends, with_source) & np.isin(ends, with_sink)
    works |= np.isin(ends, labels[islands.site[islands.running]])
    works &= islands.present[islands.converters]
    return islands.links[~works.all(axis=0)]


def without_unsupplied(case: Case) -> Case:
    """Switch off the buses that reach no slack, and note the load and generation lost."""
    islands = Islands(case)
    stranded = islands.stranded()
    if len(stranded):
        load = islands.load[stranded].sum()
        generation = case.gen[islands.running & ~islands.live[islands.site], mp.PG].sum()
        note = (
            f"no slack supplies {case.describe_buses(stranded)}, so {load:.6g} MW of load and "
            f"{generation:.6g} MW of generation are left out"
        )
        case = case.with_notes([note])
    bus = case.bus.copy()
    bus[~islands.live[case.node], mp.BUS_TYPE] = mp.ISOLATED
    return replace(case, bus=bus)
