"""DC optimal power flow, with MATPOWER's rundcopf as the model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

import fwsolve.grid.case as mp
from fwsolve.arrays import Floats, Ints
from fwsolve.capacity.dispatch_costs import Costs, read_costs
from fwsolve.capacity.dispatch_program import Program
from fwsolve.capacity.outage_limits import NO_OUTAGE_LIMITS, OutageLimits, broken_limits
from fwsolve.errors import InputError, SolveError
from fwsolve.grid import Grid
from fwsolve.grid.grid import network_of
from fwsolve.grid.network import Network

_COST_TOLERANCE = 1e-8  # relative
_MW_TOLERANCE = 1e-6
_BINDING_MW = 10 * _MW_TOLERANCE
_MOST_NAMED = 8  # of the branches at fault
_LIMITS_AT_ONCE = 100
_MAX_ROUNDS = 1000


class InfeasibleDispatch(InputError):
    """No dispatch meets the limits. `branches` holds the indices at fault, worst first.

    It is empty if generation cannot meet the load whatever the lines carry. `outages` holds the
    branch that is out in each case, or −1 for the intact grid.
    """

    def __init__(
        self, message: str, branches: Sequence[int] = (), outages: Sequence[int] = ()
    ) -> None:
        super().__init__(message)
        self.branches: Ints = np.array(branches, dtype=np.int64)
        self.outages: Ints = np.array(outages or [-1] * len(branches), dtype=np.int64)


class DispatchFailed(SolveError):
    """The solver found neither a dispatch that passes the checks nor proof that there is none."""


@dataclass(frozen=True, eq=False)
class Dispatch:
    """The cheapest dispatch, with its `cost` an hour and the `grid` at that operating point.

    `output` is the MW of each generator and `flows` that of each branch. `binding` holds the
    indices of the branches that are at an end of their allowed flow, and `binding_after_outage`
    those limits after an outage that are met exactly.
    """

    cost: float
    output: Floats
    flows: Floats
    binding: Ints
    grid: Grid
    binding_after_outage: OutageLimits = NO_OUTAGE_LIMITS


def solve_dispatch(
    grid: Grid, lower: ArrayLike, upper: ArrayLike, after_outage: OutageLimits = NO_OUTAGE_LIMITS
) -> Dispatch:
    """Minimise the cost of generation with lower ≤ flow ≤ upper in MW, where ±inf is no limit.

    The case's limits on angle differences apply too, but its ratings do not. Branches out of
    service have no limits. The result is checked by a power flow and a dual bound on its cost.
    """
    network = network_of(grid)
    lower = np.where(grid.in_service, _limits("lower", lower, len(grid.flows)), -np.inf)
    upper = np.where(grid.in_service, _limits("upper", upper, len(grid.flows)), np.inf)
    network.require_determined(np.flatnonzero(np.isfinite(lower) | np.isfinite(upper)))
    problem = _Problem(network, lower, upper, after_outage)
    costs = read_costs(network.case, problem.generators)
    program = problem.optimise(costs)
    if program is None:
        raise problem.diagnose()

    cost = problem.check(program, costs)
    solved = grid.with_dispatch(problem.spread(program.output))
    margin = np.minimum(solved.flows - lower, upper - solved.flows)
    binding = np.flatnonzero(margin <= _BINDING_MW)
    tight = after_outage.where(after_outage.most - after_outage.values(solved.flows) <= _BINDING_MW)
    return Dispatch(cost, solved.generators.output, solved.flows, binding, solved, tight)


def secure_dispatch(grid: Grid, limits: Floats, outages: Ints) -> Dispatch:
    """Minimise the cost with |flow| ≤ `limits` in MW, also after each one of `outages`.

    A pair of line and outage gets its constraint only once a solution breaks it.
    """
    after_outage = NO_OUTAGE_LIMITS
    for _ in range(_MAX_ROUNDS):
        dispatch = solve_dispatch(grid, -limits, limits, after_outage)
        if not len(outages):
            return dispatch
        broken = broken_limits(dispatch.grid, limits, outages, _BINDING_MW)
        if not len(broken.lines):
            return dispatch
        after_outage = after_outage.joined(broken)
    raise DispatchFailed(f"The secure OPF of {grid.name} did not settle in {_MAX_ROUNDS} rounds.")


def _limits(name: str, value: ArrayLike, count: int) -> Floats:
    try:
        limits = np.broadcast_to(np.asarray(value).astype(float, casting="same_kind"), (count,))
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be one number or one for each of {count} branches."
        ) from None
    for index in np.flatnonzero(np.isnan(limits)):
        raise InputError(f"{name}[{index}] is NaN. For no limit, give an infinity.")
    return limits


def _angle_limits(network: Network) -> tuple[Floats, Floats]:
    """Return the flows at the limits on angle differences, where 0 and 0 means no limit."""
    least, most = network.case.branch[:, [mp.ANGMIN, mp.ANGMAX]].T
    limited = (network.susceptance != 0) & ((least != 0) | (most != 0))  # not open, nor a tie
    least = np.where(limited & (least > -360), least, -np.inf)
    most = np.where(limited & (most < 360), most, np.inf)
    susceptance = np.where(limited, network.susceptance, 1)
    ends = susceptance * (np.radians([least, most]) - network.shift)
    return np.where(susceptance > 0, *ends), np.where(susceptance > 0, *ends[::-1])


class _Problem:
    """Flows as linear functions of the running generators' outputs, and the limits on both.

    There is a limit for each branch, and then each of `after_outage`. Few ever bind, so one gets
    its row in the program only once a solution breaks it.
    """

    def __init__(
        self, network: Network, lower: Floats, upper: Floats, after_outage: OutageLimits
    ) -> None:
        self.network, self.case, self.after_outage = network, network.case, after_outage
        self.solve = network.factorise()
        self.generators = np.flatnonzero(network.running)
        self.sites = network.site[self.generators]
        self.idle_flows = self.flows(np.zeros(len(self.generators)))
        unlimited = np.full(len(after_outage.most), -np.inf)
        self.asked = np.r_[lower, unlimited], np.r_[upper, after_outage.most]
        angle_lower, angle_upper = _angle_limits(network)
        self.lower = np.r_[np.maximum(lower, angle_lower), unlimited]
        self.upper = np.r_[np.minimum(upper, angle_upper), after_outage.most]
        self._require_room()

        self.low, self.high = self.case.gen[self.generators][:, [mp.PMIN, mp.PMAX]].T
        valid = (self.low <= self.high) & (self.low < np.inf) & (self.high > -np.inf)
        for index in np.flatnonzero(~valid).tolist():
            raise InputError(
                f"{self.case.name}: {self.case.describe_generator(self.generators[index])} has a "
                f"minimum of {self.low[index]:g} MW and a maximum of {self.high[index]:g} MW."
            )
        # The dual bound needs finite limits. `check` makes sure that these never matter.
        needed = np.abs(network.demand).sum() + np.abs(np.clip(0, self.low, self.high)).sum()
        self.vast = 100 * (needed + network.case.base_mva)

    def spread(self, output: Floats) -> Floats:
        return np.bincount(self.generators, output, len(self.case.gen)).astype(float)

    def flows(self, output: Floats) -> Floats:
        return self.network.flows(self.spread(output), self.solve)

    def limited(self, flows: Floats) -> Floats:
        """The quantity that each limit is on."""
        return np.r_[flows, self.after_outage.values(flows)]

    def misses(self, output: Floats) -> Floats:
        flows = self.limited(self.flows(output))
        return np.maximum(self.lower - flows, flows - self.upper)

    def optimise(self, costs: Costs | None) -> Program | None:
        """Find the least cost or, with no costs, the least total overload."""
        program = Program(np.maximum(self.low, -self.vast), np.minimum(self.high, self.vast), costs)
        self._add_balance(program)
        watched = np.zeros(len(self.lower), dtype=bool)
        for _ in range(_MAX_ROUNDS):
            if not program.solve():
                return None
            misses = np.where(watched, 0, self.misses(program.output))
            worst = np.argsort(-misses)[:_LIMITS_AT_ONCE]
            worst = worst[misses[worst] > _MW_TOLERANCE / 100]
            if len(worst):
                watched[worst] = True
                idle = self.limited(self.idle_flows)[worst]
                matrix = np.array([self._gradient(*self._terms(index)) for index in worst])
                program.constrain(
                    matrix, self.lower[worst] - idle, self.upper[worst] - idle, soft=True
                )
            elif not program.refine():
                return program
        raise DispatchFailed(f"The OPF of {self.case.name} did not settle in {_MAX_ROUNDS} rounds.")

    def check(self, program: Program, costs: Costs) -> float:
        """Return the cost of a solution, after proving it feasible and optimal."""
        network, output = self.network, program.output
        imbalance = network.outflow(self.flows(output)) - network.injection(self.spread(output))
        miss = np.r_[self.misses(output), np.abs(imbalance[network.slacks])].max()
        each = costs.value(np.arange(len(output)), output)
        gap = each.sum() - program.lower_bound(costs)
        scale = np.abs(each).sum() + program.unit * np.abs(output).sum()
        if not (
            miss <= _MW_TOLERANCE + 1e-12 * self.vast and gap <= _COST_TOLERANCE * scale + 1e-9
        ):
            raise DispatchFailed(
                f"The OPF of {self.case.name} is inexact: it misses a limit by {miss:.3g} MW, and "
                f"may cost {gap:.3g} too much. Look for extreme reactances, limits or costs."
            )
        gain = program.duals @ program.matrix - costs.marginal(np.arange(len(output)), output)
        pressing = (np.abs(output) >= 0.999 * self.vast) & (np.abs(gain) > 1e-6 * program.unit)
        for index in self.generators[pressing].tolist():
            raise InputError(
                f"The cost of {self.case.name} has no minimum: the output of "
                f"{self.case.describe_generator(index)} grows without end. Give it limits."
            )
        return float(each.sum())

    def diagnose(self) -> Exception:
        """Say why no dispatch was found."""
        program = self.optimise(None)
        if program is None:
            return InfeasibleDispatch(
                f"Generation cannot meet the load of {self.case.name} at the fixed angles of its "
                f"slacks, {self.case.describe_buses(self.network.slacks)}."
            )
        misses, flows = self.misses(program.output), self.limited(self.flows(program.output))
        faulty = np.argsort(-misses)[: np.count_nonzero(misses > _MW_TOLERANCE / 1000)]
        if not len(faulty):
            return DispatchFailed(f"HiGHS failed on the OPF of {self.case.name}.")
        asked = np.maximum(self.asked[0] - flows, flows - self.asked[1])
        notes = [
            f"misses its {'angle ' if asked[i] < misses[i] else ''}limit by {misses[i]:.4g} MW"
            for i in faulty
        ]
        return self._infeasible("in the one that comes closest, ", faulty, notes)

    def _require_room(self) -> None:
        room = (self.lower <= self.upper) & (self.lower < np.inf) & (self.upper > -np.inf)
        if not room.all():
            faulty = np.flatnonzero(~room)
            notes = [
                f"must carry at least {self.lower[i]:.6g} MW and at most {self.upper[i]:.6g} MW"
                for i in faulty
            ]
            raise self._infeasible("", faulty, notes)

    def _infeasible(self, lead: str, faulty: Ints, notes: list[str]) -> InfeasibleDispatch:
        sentences: dict[tuple[int, int], str] = {}  # by line and outage, which may have many limits
        for index, note in zip(faulty.tolist(), notes, strict=True):
            line, *lost = self._terms(index)[0].tolist()
            when = f", after the outage of {self.case.describe_branch(lost[0])}," if lost else ""
            pair = line, lost[0] if lost else -1
            sentences.setdefault(pair, f"{self.case.describe_branch(line)}{when} {note}")
        listed = "; ".join(list(sentences.values())[:_MOST_NAMED])
        if len(sentences) > _MOST_NAMED:
            listed += f"; and {len(sentences) - _MOST_NAMED} more"
        message = f"No dispatch of {self.case.name} meets the limits: {lead}{listed}."
        return InfeasibleDispatch(message, *zip(*sentences, strict=True))

    def _terms(self, limit: int) -> tuple[Ints, Floats]:
        """The branches in a limit, and their weights."""
        after, row = self.after_outage, limit - len(self.idle_flows)
        if row < 0:
            return np.array([limit]), np.ones(1)
        branches = np.array([after.lines[row], after.outages[row]])
        return branches, np.array([after.own[row], after.lost[row]])

    def _gradient(self, branches: Ints, weights: Floats) -> Floats:
        """Return the change in a weighted sum of flows for each MW of each generator."""
        return self.network.gradient(branches, weights, self.solve)[self.sites]

    def _add_balance(self, program: Program) -> None:
        """Require that each slack has nothing left to take up."""
        network = self.network
        demands = network.outflow(self.idle_flows) + network.demand
        for slack in network.slacks:
            leaving = (network.start == slack) * 1.0 - (network.end == slack)
            branches = np.flatnonzero(leaving)
            shares = (self.sites == slack) - self._gradient(branches, leaving[branches])
            whole = np.round(shares)
            shares = np.where(np.abs(shares - whole) < 1e-9, whole, shares)
            least, most = np.sort([shares * program.low, shares * program.high], axis=0).sum(axis=1)
            if not least - _MW_TOLERANCE <= demands[slack] <= most + _MW_TOLERANCE:
                raise InfeasibleDispatch(
                    f"Generation cannot meet the load of {self.case.name}: the island of "
                    f"{self.case.describe_buses(slack[None])} needs {demands[slack]:.8g} MW, but "
                    f"its generators give between {least:.8g} and {most:.8g} MW."
                )
            demand = np.clip(demands[[slack]], least, most)
            program.constrain(shares[None], demand, demand, soft=False)
