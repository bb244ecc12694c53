"""A grid at an operating point."""

from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fwsolve.arrays import Bools, Floats, Ints, finite, one_each, positive
from fwsolve.errors import InputError
from fwsolve.grid import case as mp
from fwsolve.grid.case import Case
from fwsolve.grid.network import Network
from fwsolve.grid.topology import explore

_Array = TypeVar("_Array", Floats, Ints, Bools)


class GridSplit(InputError):
    """An outage would cut buses off from their slack."""


@dataclass(frozen=True, eq=False)
class Generators:
    """The generators in file order, in MW.

    `output` is 0 out of service. As in MATPOWER, the first generator at a slack bus takes up the
    imbalance. `costs` holds a row of MATPOWER's gencost for each, or is None.
    """

    bus: Ints
    output: Floats
    minimum: Floats
    maximum: Floats
    in_service: Bools
    costs: Floats | None


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """A grid and its DC power flow, in MW, in the case's own bus numbers and file order.

    Make one with `read_grid`. A flow is positive from `from_bus` to `to_bus`, and 0 where the
    branch is not `in_service`. A rating of 0 means unlimited.
    """

    name: str
    buses: Ints
    loads: Floats
    from_bus: Ints
    to_bus: Ints
    ratings: Floats
    in_service: Bools
    flows: Floats
    generators: Generators
    _network: Network = field(repr=False)

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on what the reader left out or assumed that could change a flow."""
        return self._network.case.notes

    def __repr__(self) -> str:
        return f"<Grid {self.name}: {len(self.buses)} buses, {len(self.flows)} branches>"

    def sensitivities(self, buses: ArrayLike) -> Floats:
        """Return (n_branch, k): MW of flow for each MW injected at a bus and taken at its slack.

        An entry is exactly 0 where the branch cannot feel the bus.
        """
        numbers, nodes = self._find(buses)
        for number in numbers[np.isin(nodes, self._network.slacks)]:
            raise InputError(
                f"Bus {number:.15g} is a slack of {self.name}: it takes up its own injection, "
                "so no flow would change. Choose another bus, or move the slack."
            )
        return self._network.sensitivities(nodes)

    def with_dispatch(self, output: ArrayLike) -> "Grid":
        """Return a copy with the `output` in MW of each generator; the slack balances it."""
        case = self._network.case
        gen = case.gen.copy()
        gen[:, mp.PG] = one_each("output", output, len(gen), "generators")
        return solve_grid(replace(case, gen=gen))

    def with_injections(self, buses: ArrayLike, mw: ArrayLike) -> "Grid":
        """Return a copy with `mw` more injected at each bus, which counts as negative load."""
        case = self._network.case
        numbers, _ = self._find(buses)
        bus = case.bus.copy()
        np.subtract.at(bus[:, mp.PD], case.rows(numbers), one_each("mw", mw, len(numbers), "buses"))
        return solve_grid(replace(case, bus=bus))

    def with_load_level(self, factor: float) -> "Grid":
        """Return a copy with every load and every generator's output multiplied by `factor`.

        All generators thus share the change, whatever their limits. Shunts stay as they are.
        """
        factor = positive("The load level", factor)
        case = self._network.case
        bus, gen = case.bus.copy(), case.gen.copy()
        bus[:, [mp.PD, mp.QD]] *= factor
        gen[:, mp.PG] *= factor
        return solve_grid(replace(case, bus=bus, gen=gen))

    def without_branch(self, index: int) -> "Grid":
        """Return a copy with a branch out of service, counting from 0. Indices stay the same.

        Raises `GridSplit` if that cuts any bus off from the slack.
        """
        network, case = self._network, self._network.case
        whole = isinstance(index, int | np.integer) and not isinstance(index, bool)
        if not whole or not 0 <= index < len(self.flows):
            raise InputError(
                f"The branches of {self.name} have indices 0 to {len(self.flows) - 1}, "
                f"so there is no branch {index!r}."
            )
        closed = network.closed.copy()
        closed[index] = False
        after = explore(network.count, network.start, network.end, closed, network.slacks)
        cut_off = np.flatnonzero((network.live & (after.number < 0))[case.node])
        if len(cut_off):
            raise GridSplit(
                f"The outage of {case.describe_branch(index)} splits {self.name}: "
                f"it cuts off {case.describe_buses(cut_off)}."
            )
        branch = case.branch.copy()
        branch[index, mp.BR_STATUS] = 0
        return solve_grid(replace(case, branch=branch))

    def _find(self, buses: Any) -> tuple[Floats, Ints]:
        """Return the numbers of live buses, and the rows that stand for them in the network."""
        numbers = np.atleast_1d(finite("buses", buses))
        if numbers.ndim > 1:
            raise InputError(f"buses must be a list of numbers, but has shape {numbers.shape}.")
        rows = self._network.case.rows(numbers)
        for number in numbers[rows < 0]:
            raise InputError(
                f"{self.name} has no bus {number:.15g}. "
                f"Its bus numbers lie between {self.buses.min()} and {self.buses.max()}."
            )
        nodes = self._network.case.node[rows]
        for number in numbers[~self._network.live[nodes]]:
            raise InputError(f"Bus {number:.15g} of {self.name} is isolated: it reaches no slack.")
        return numbers, nodes


def solve_grid(case: Case) -> Grid:
    """Run the DC power flow of a case."""
    network = Network(case)
    output = case.gen[:, mp.PG] * network.running
    flows = network.flows(output, network.factorise())
    shortfall = network.outflow(flows) - network.injection(output)
    for slack in network.slacks:
        output[np.argmax(network.running & (network.site == slack))] += shortfall[slack]
    gen = case.gen.copy()
    gen[network.running, mp.PG] = output[network.running]
    network.case = replace(case, gen=gen)

    ratings = case.branch[:, mp.RATE_A]
    has_costs = len(case.gencost) in (len(gen), 2 * len(gen))  # a second half prices MVAr
    return Grid(
        name=case.name,
        buses=_frozen(case.bus[:, mp.BUS_I].astype(np.int64)),
        loads=_frozen(case.bus[:, mp.PD]),
        from_bus=_frozen(case.branch[:, mp.F_BUS].astype(np.int64)),
        to_bus=_frozen(case.branch[:, mp.T_BUS].astype(np.int64)),
        ratings=_frozen(np.where(np.isinf(ratings), 0.0, ratings)),
        in_service=_frozen(network.closed),
        flows=_frozen(flows),
        generators=Generators(
            bus=_frozen(gen[:, mp.GEN_BUS].astype(np.int64)),
            output=_frozen(output),
            minimum=_frozen(gen[:, mp.PMIN]),
            maximum=_frozen(gen[:, mp.PMAX]),
            in_service=_frozen(network.running),
            costs=_frozen(case.gencost[: len(gen)]) if has_costs else None,
        ),
        _network=network,
    )


def network_of(grid: Grid) -> Network:
    """Return the network behind a grid, for the parts of fwsolve that write or optimise it."""
    if not isinstance(grid, Grid):
        raise InputError(f"Expected a Grid from read_grid, but got {grid!r:.80}.")
    return grid._network


def _frozen(array: _Array) -> _Array:
    copy = array.copy()
    copy.flags.writeable = False
    return copy
