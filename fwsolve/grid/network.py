"""The DC power flow of a case, with MATPOWER's conventions."""

from collections.abc import Callable

import numpy as np

import fwsolve.grid.case as mp
from fwsolve.arrays import Floats, Ints
from fwsolve.errors import InputError
from fwsolve.grid.case import Case, listed
from fwsolve.grid.islands import Islands
from fwsolve.grid.ties import Ties
from fwsolve.grid.topology import explore

_DENSE_BUSES = 400  # up to this size a dense solve is quicker than importing SciPy
_COLUMNS_AT_ONCE = 32  # of sensitivities, which bounds the memory of intermediate arrays
_ROUNDING = 32 * np.finfo(float).eps  # a flow below this share of the largest is exactly 0
_TIE_REACTANCE = 1e-13  # per unit; what rounding leaves of a zero leg in a transformer's star
_ANGLE_TOLERANCE = 1e-12  # radians, by which the shifts round a loop of ties may fail to cancel
# A solution is rejected if, relative to the injections, it leaves a bus out of balance by more
# than the first, or has a flow above the second. Either means that the matrix is all but singular.
_MAX_MISMATCH, _MAX_FLOW = 1e-8, 1e9
_PIVOT_THRESHOLD = 0.01  # prefers the diagonal, which keeps the factors sparse

Solver = Callable[[Floats], Floats]


class Network(Islands):
    """The equations flow = susceptance · (angle difference − shift), in MW and radians.

    The `susceptance` is 0 for an open branch, and for the `ties`, which have no reactance. Ties
    in a loop are given one of their many possible sets of flows, which users are never shown.
    `demand` is the load at each bus, with what DC lines take from it.
    """

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        if len(stranded := self.stranded()):
            raise InputError(
                f"{case.name}: the load or generation at {case.describe_buses(stranded)} "
                "is in an island with no slack. Give the island a bus of type 3 with a generator "
                "in service, or give its buses type 4 to leave them out."
            )
        self.closed &= self.live[self.start]
        self.demand = self.load + self.total(self.converters, self.drawn)
        # A converter that is a slack has no generator to do the balancing for it.
        converters = self.link_slacks[~self.has_generator(self.link_slacks)]
        self.demand[converters] -= self.shortfalls(converters)

        tap = case.branch[:, mp.TAP]
        reactance = case.branch[:, mp.BR_X] * np.where(tap == 0, 1, tap)
        is_tie = self.closed & (np.abs(reactance) < _TIE_REACTANCE)
        self.ties = Ties(self.count, self.start, self.end, is_tie, self.slacks)
        self.susceptance = case.base_mva / np.where(self.closed & ~is_tie, reactance, np.inf)
        self.shift = np.radians(case.branch[:, mp.SHIFT])

        root = self.ties.root
        self._merged_topology = self.topology
        if self.ties:
            self._merged_topology = explore(
                self.count, root[self.start], root[self.end], self.closed, self.slacks
            )
        self._free = np.flatnonzero(self._merged_topology.number > 0)  # angles to solve for

    def outflow(self, flows: Floats) -> Floats:
        """Return the power that leaves each bus along its branches."""
        return self.total(self.start, flows) - self.total(self.end, flows)

    def injection(self, output: Floats) -> Floats:
        """Return generation less demand at each bus."""
        return self.total(self.site, output * self.running) - self.demand

    def require_determined(self, branches: Ints) -> None:
        """Refuse if the flow of one of these branches is undetermined."""
        in_loop = branches[self.ties.in_loop[branches]]
        if len(in_loop):
            raise InputError(
                f"{self.case.name}: the flow on {self._describe(in_loop)} is undetermined, because "
                "branches of zero reactance form a loop there, or join two slacks. Give them a "
                "small reactance, or no limit."
            )

    def factorise(self) -> Solver:
        """Return the map from injections to angles, (n_bus, ...), with the slacks held at 0."""
        root, size = self.ties.root, len(self._free)
        place = np.full(self.count, -1)
        place[self._free] = np.arange(size)
        start, end = place[root[self.start]], place[root[self.end]]
        weight = np.where(start != end, self.susceptance, 0)
        rows = np.concatenate([start, end, start, end])
        columns = np.concatenate([start, end, end, start])
        entries = np.concatenate([weight, weight, -weight, -weight])
        kept = (rows >= 0) & (columns >= 0) & (entries != 0)
        try:
            solve = _factorise(size, rows[kept], columns[kept], entries[kept])
        except (np.linalg.LinAlgError, RuntimeError):
            raise self._singular() from None
        tied = np.flatnonzero(root != np.arange(self.count))

        def angles(injection: Floats) -> Floats:
            merged = injection.astype(float)
            np.add.at(merged, root[tied], injection[tied])
            result = np.zeros(injection.shape)
            result[self._free] = solve(merged[self._free])
            result[tied] = result[root[tied]]
            return result

        return angles

    def flows(self, output: Floats, solve: Solver) -> Floats:
        """Return the flows at the generators' `output`; the slacks take up any imbalance."""
        injection = self.injection(output)
        flows = self.susceptance * (self._across(self._fixed_angles()) - self.shift)
        scale = max(np.abs(injection).max(), np.abs(flows).max(initial=0))
        for _ in range(2):  # the second pass removes what tiny reactances add to the rounding
            flows += self.susceptance * self._across(solve(injection - self.outflow(flows)))
        flows += self.ties.flows(injection - self.outflow(flows))

        mismatch = np.abs(injection - self.outflow(flows))[self._free].max(initial=0)
        balanced = mismatch <= _MAX_MISMATCH * scale
        if not balanced or np.abs(flows).max(initial=0) > _MAX_FLOW * scale:
            raise self._singular()
        return np.where(np.abs(flows) > _ROUNDING * scale, flows, 0.0)

    def gradient(self, branches: Ints, weights: Floats, solve: Solver) -> Floats:
        """Return (n_bus,): the change in Σ weights · flows[branches] for each MW at each bus."""
        weight = np.bincount(branches, weights, len(self.start))
        # A tie carries what is injected behind it, less what leaves there by other branches.
        direct = self.ties.potentials(weight)
        return direct + solve(self.outflow(self.susceptance * (weight - self._across(direct))))

    def sensitivities(self, buses: Ints) -> Floats:
        """Return (n_branch, k): the flow for each MW sent from a bus to its slack, or NaN."""
        solve = self.factorise()
        result = np.empty((len(self.start), len(buses)))
        for first in range(0, len(buses), _COLUMNS_AT_ONCE):
            chunk = slice(first, first + _COLUMNS_AT_ONCE)
            result[:, chunk] = self._sensitivities(buses[chunk], solve)
        return result

    def _sensitivities(self, buses: Ints, solve: Solver) -> Floats:
        injection = np.zeros((self.count, len(buses)))
        injection[buses, np.arange(len(buses))] = 1
        angles = solve(injection)
        difference = self._across(angles)
        feels = self._merged_topology.can_carry(self.ties.root[buses])
        feels &= np.abs(difference) > _ROUNDING * np.abs(angles[self.start])
        flows = np.where(feels, self.susceptance[:, None] * difference, 0.0)
        if not self.ties:
            return flows
        outflow = np.column_stack([self.outflow(column) for column in flows.T])
        tie_flows = self.ties.flows(injection - outflow)
        tie_flows[np.abs(tie_flows) <= _ROUNDING] = 0
        tie_flows[self.ties.in_loop] = np.nan
        return flows + np.where(self.topology.can_carry(buses), tie_flows, 0.0)

    def _across(self, values: Floats) -> Floats:
        """Return a value at the start of each branch less that at its end."""
        return values[self.start] - values[self.end]

    def _fixed_angles(self) -> Floats:
        """Return the angles that the slacks and the ties' phase shifts set, and 0 elsewhere."""
        angles = np.zeros(self.count)
        if len(self.slacks) > 1:
            references = self.slacks[self.case.bus[self.slacks, mp.BUS_TYPE] == mp.REF]
            angles[references] = np.radians(self.case.bus[references, mp.VA])
        angles = angles[self.ties.root] + self.ties.potentials(self.shift)
        clash = self.ties.is_tie & (np.abs(self._across(angles) - self.shift) > _ANGLE_TOLERANCE)
        if clash.any():
            raise InputError(
                f"{self.case.name} has no DC power flow: {self._describe(np.flatnonzero(clash))} "
                "has zero reactance, but phase shifts or the angles of two slacks force an angle "
                "across it. Give it a reactance."
            )
        return angles

    def _singular(self) -> InputError:
        suspects = np.flatnonzero(self.susceptance < 0)
        if not len(suspects):
            suspects = np.array([self.susceptance.argmax()])
        return InputError(
            f"{self.case.name} has no DC power flow: its reactances cancel or are too unequal. "
            f"Look at {self._describe(suspects)}."
        )

    def _describe(self, branches: Ints) -> str:
        return listed(map(self.case.describe_branch, branches.tolist()))


def _factorise(size: int, rows: Ints, columns: Ints, entries: Floats) -> Solver:
    if size <= _DENSE_BUSES:
        matrix = np.zeros((size, size))
        np.add.at(matrix, (rows, columns), entries)
        return np.linalg.inv(matrix).dot

    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    return splu(
        csc_array((entries, (rows, columns)), shape=(size, size)),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=_PIVOT_THRESHOLD,
        options={"SymmetricMode": True},
    ).solve
