"""A grid at an operating point."""

from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

import fwsolve.grid.case as mp
from fwsolve.arrays import Bools, Floats, Ints, finite, one_each, positive
from fwsolve.errors import InputError
from fwsolve.grid.case import Case
from fwsolve.grid.network import Network
from fwsolve.grid.topology import explore

_Array = TypeVar("_Array", Floats, Ints, Bools)


class GridSplit(InputError):
    """An outage would cut buses off from their slack. The message names them.

    Examples:
        >>> import fwsolve as fw
        >>> try:
        ...     fw.read_grid("case14").without_branch(13)
        ... except fw.GridSplit as error:
        ...     print(error)
        The outage of branch 7-8 (row 14) splits case14: it cuts off bus 8.
    """


@dataclass(frozen=True, eq=False)
class Generators:
    """The generators of a `Grid`, in file order.

    Attributes:
        bus: (n_gen,) the number of each generator's bus.
        output: (n_gen,) MW, and 0 out of service. As in MATPOWER, the first generator at a slack
            takes up the imbalance.
        minimum: (n_gen,) the least output in MW that an OPF may choose.
        maximum: (n_gen,) the greatest, in MW.
        in_service: (n_gen,) whether the generator runs.
        costs: (n_gen, m) rows of MATPOWER's gencost, or None if the case has no costs.

    Examples:
        >>> import fwsolve as fw
        >>> generators = fw.read_grid("case9").generators
        >>> generators.bus.tolist(), generators.output.round().tolist()
        ([1, 2, 3], [67.0, 163.0, 85.0])
    """

    bus: Ints
    output: Floats
    minimum: Floats
    maximum: Floats
    in_service: Bools
    costs: Floats | None


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """A grid and its DC power flow, in the case's own bus numbers and file order.

    The flow on a branch is baseMVA · (θ_from − θ_to − shift) / (x · tap), where the angles θ
    balance every bus but the slacks. Make a grid with `read_grid`. It never changes: its methods
    return copies. Arrays are indexed from 0, while messages count a table's rows from 1.

    Attributes:
        name: the name of the case.
        buses: (n_bus,) bus numbers.
        loads: (n_bus,) MW, without shunts and DC lines.
        from_bus: (n_branch,) the bus number at which each branch starts.
        to_bus: (n_branch,) that at which it ends.
        ratings: (n_branch,) MW, where 0 means unlimited.
        in_service: (n_branch,) whether the branch is closed and reaches a slack.
        flows: (n_branch,) MW from `from_bus` to `to_bus`, and 0 out of service. In a loop of
            branches with zero reactance the flow is undetermined, and is NaN.
        generators: their buses, outputs, limits and costs.

    Examples:
        >>> import fwsolve as fw
        >>> grid = fw.read_grid("case14")
        >>> print(grid.from_bus[0], grid.to_bus[0], grid.flows[0].round(1))
        1 2 147.8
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

    def __repr__(self) -> str:
        return f"<Grid {self.name}: {len(self.buses)} buses, {len(self.flows)} branches>"

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on what the reader left out or assumed that could change a flow, with its MW.

        They describe the case as it was read, and every copy of the grid keeps them.

        Examples:
            >>> import fwsolve as fw
            >>> fw.read_grid("case14").notes
            ()
        """
        return self._network.case.notes

    def sensitivities(self, buses: ArrayLike) -> Floats:
        """Return ∂flow/∂injection, the power transfer distribution factors of some buses.

        Args:
            buses: (k,) bus numbers. What is injected at each is taken out at its island's slack.

        Returns:
            (n_branch, k) MW of flow for each MW injected. An entry is exactly 0 where the branch
            cannot feel the bus, and NaN where its share is undetermined, as `flows` can be.

        Raises:
            InputError: a bus is missing, isolated or a slack.

        Examples:
            >>> import fwsolve as fw
            >>> fw.read_grid("case14").sensitivities([2, 13])[0].round(3).tolist()
            [-0.838, -0.632]
        """
        numbers, nodes = self._find(buses)
        for number in numbers[np.isin(nodes, self._network.slacks)]:
            raise InputError(
                f"Bus {number:.15g} is a slack of {self.name}: it takes up its own injection, "
                "so no flow would change. Choose another bus, or move the slack."
            )
        return self._network.sensitivities(nodes)

    def with_dispatch(self, output: ArrayLike) -> "Grid":
        """Return a copy with other outputs of the generators.

        Args:
            output: (n_gen,) MW, or one number for all. Limits are not checked.

        Returns:
            The grid at that dispatch, in which the slacks have taken up any imbalance.

        Examples:
            >>> import fwsolve as fw
            >>> grid = fw.read_grid("case9").with_dispatch([0, 100, 100])
            >>> grid.generators.output.round().tolist()
            [115.0, 100.0, 100.0]
        """
        case = self._network.case
        gen = case.gen.copy()
        gen[:, mp.PG] = one_each("output", output, len(gen), "generators")
        return solve_grid(replace(case, gen=gen))

    def with_injections(self, buses: ArrayLike, mw: ArrayLike) -> "Grid":
        """Return a copy with more power injected, which counts as negative load.

        Args:
            buses: (k,) bus numbers.
            mw: (k,) MW more at each bus, or one number for all.

        Returns:
            The grid whose flows are `flows + sensitivities(buses) @ mw`.

        Examples:
            >>> import fwsolve as fw
            >>> print(fw.read_grid("case14").with_injections([2], [10]).flows[0].round(1))
            139.5
        """
        case = self._network.case
        numbers, _ = self._find(buses)
        bus = case.bus.copy()
        np.subtract.at(bus[:, mp.PD], case.rows(numbers), one_each("mw", mw, len(numbers), "buses"))
        return solve_grid(replace(case, bus=bus))

    def with_load_level(self, factor: float) -> "Grid":
        """Return a copy with every load and every generator's output scaled.

        Args:
            factor: the positive number by which both are multiplied.

        Returns:
            The grid in which all generators share the change, whatever their limits. Shunts and
            DC lines stay as they are.

        Examples:
            >>> import fwsolve as fw
            >>> print(fw.read_grid("case9").with_load_level(1.2).loads.sum())
            378.0
        """
        factor = positive("The load level", factor)
        case = self._network.case
        bus, gen = case.bus.copy(), case.gen.copy()
        bus[:, [mp.PD, mp.QD]] *= factor
        gen[:, mp.PG] *= factor
        return solve_grid(replace(case, bus=bus, gen=gen))

    def without_branch(self, index: int) -> "Grid":
        """Return a copy with a branch out of service.

        Args:
            index: the branch's place in `flows`, from 0.

        Returns:
            The grid after the outage, at the same dispatch. All branches keep their places.

        Raises:
            GridSplit: the outage cuts buses off from their slack.

        Examples:
            >>> import fwsolve as fw
            >>> fw.read_grid("case14").without_branch(0).flows[:2].round().tolist()
            [0.0, 219.0]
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

    def _find(self, buses: ArrayLike) -> tuple[Floats, Ints]:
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
    for slack in network.slacks[network.has_generator(network.slacks)]:
        first_generator = np.argmax(network.running & (network.site == slack))
        output[first_generator] += shortfall[slack]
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
        flows=_frozen(np.where(network.ties.in_loop, np.nan, flows)),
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
