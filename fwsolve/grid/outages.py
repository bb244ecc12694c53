"""Flows after the loss of one branch, from line-outage distribution factors (LODFs).

The factor L[l, k] is the share of branch k's flow that moves to line l when k is lost. With H[l, k]
the flow on l for each MW sent from one end of k to the other, L[l, k] = H[l, k] / (1 − H[k, k])
(Wood, Wollenberg and Sheblé, Power Generation, Operation, and Control). The same factors carry
over anything that is linear in the flows, such as their sensitivities to injections.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fwsolve.arrays import Bools, Floats, Ints
from fwsolve.errors import InputError
from fwsolve.grid.grid import Grid, network_of
from fwsolve.grid.network import Network

# Branches × outages in one chunk: 8 MB an array, which also keeps the work near the cache.
_CHUNK_ENTRIES = 1_000_000
# Dividing by 1 − H[k, k] magnifies rounding. Below this, as for a tiny reactance, the factors come
# from a new factorisation without the branch.
_LEAST_BYPASS = 1e-4
# A sum this much smaller than its terms is rounding error: the terms cancel exactly.
_CANCELLATION = 1e-10


@dataclass(frozen=True, eq=False)
class OutageFactors:
    """The distribution factors of some outages on some lines. `outage_factors` makes them.

    Attributes:
        lines: (n,) indices of the monitored branches in the grid.
        outages: (m,) indices of the branches that are lost, one at a time.
        factors: (n, m) MW more on a line for each MW that the lost branch carried. It is −1 for
            the lost branch itself, and exactly 0 where no loop runs through both.

    A tie in a loop of ties has an undetermined flow (NaN), also after an outage. Its own loss
    changes no other line's.
    """

    lines: Ints
    outages: Ints
    factors: Floats

    def flows(self, intact: Floats) -> Floats:
        """Return (n, m) flows after each outage, given the (n_branch,) flows of the intact grid."""
        return _sum(intact[self.lines, None], self.factors * self._lost(intact))

    def sensitivities(self, intact: Floats, rows: Ints, columns: Ints) -> Floats:
        """Return (p, k) sensitivities after the outage, for p chosen pairs of line and outage.

        Args:
            intact: (n_branch, k) sensitivities of the intact grid, under any balancing.
            rows, columns: (p,) positions in `lines` and in `outages`, as from `np.nonzero`.
        """
        moved = self.factors[rows, columns, None] * self._lost(intact)[columns]
        return _sum(intact[self.lines[rows]], moved)

    def squared_norms(self, intact: Floats) -> Floats:
        """Return (n, m) squared lengths of all pairs' sensitivities, without forming those.

        For `intact` = sensitivities @ R, of shape (n_branch, k), these are the variances of the
        flows under injections with covariance R Rᵀ. They are rounded up, for use in screening.
        """
        own, lost = intact[self.lines], self._lost(intact)
        squares = np.sum(own**2, axis=1)[:, None] + self.factors**2 * np.sum(lost**2, axis=1)
        return (1 + _CANCELLATION) * squares + 2 * self.factors * (own @ lost.T)

    def _lost(self, intact: Floats) -> Floats:
        return np.nan_to_num(intact[self.outages])  # an undetermined flow has factors of 0


def splitting_outages(grid: Grid) -> Bools:
    """Return, as (n_branch,), whether the loss of a branch cuts some bus off from every slack.

    Examples:
        >>> from fwsolve.grid import read_grid
        >>> np.flatnonzero(splitting_outages(read_grid("case14"))).tolist()  # branch 7-8
        [13]
    """
    network = network_of(grid)
    block = _blocks(network)
    sizes = np.bincount(block, minlength=1)
    return (block > 0) & (sizes[block] == 1)


def outage_factors(
    grid: Grid, outages: ArrayLike | None = None, lines: ArrayLike | None = None
) -> Iterator[OutageFactors]:
    """Yield the distribution factors of single outages, in chunks of bounded memory.

    Args:
        grid: the grid before the outage. The factors do not depend on its dispatch.
        outages: indices of branches, from 0. By default, all in service that do not split the grid.
        lines: indices of the monitored branches. By default, all.

    Raises:
        GridSplit: one of `outages` splits the grid. `splitting_outages` tells beforehand.

    Examples:
        >>> from fwsolve.grid import read_grid
        >>> grid = read_grid("case14")
        >>> (chunk,) = outage_factors(grid, outages=[0], lines=[0, 1])
        >>> chunk.flows(grid.flows).round(6).tolist()  # without 1-2, 1-5 carries it all
        [[0.0], [219.0]]
    """
    network = network_of(grid)
    splits = splitting_outages(grid)
    if outages is None:
        outages = np.flatnonzero(grid.in_service & ~splits)
    lost = _indices(grid, "outages", outages)
    monitored = np.arange(len(splits)) if lines is None else _indices(grid, "lines", lines)
    for index in lost[~grid.in_service[lost]].tolist():
        raise InputError(f"{network.case.describe_branch(index)} is already out of service.")
    for index in lost[splits[lost]].tolist():
        grid.without_branch(index)  # raises GridSplit, naming the buses that are cut off

    width = max(_CHUNK_ENTRIES // max(len(splits), 1), 1)
    chunks = (lost[first : first + width] for first in range(0, len(lost), width))
    return (OutageFactors(monitored, chunk, _factors(grid, chunk)[monitored]) for chunk in chunks)


def time_to_overload(flow: ArrayLike, theta0: ArrayLike, tau: ArrayLike) -> Floats:
    """Return how long a line lasts at a constant flow: τ ln((Y² − θ₀)/(Y² − 1)).

    Args:
        flow: Y, the flow over the limit, as after an outage.
        theta0: θ₀, the normalised temperature at time 0. It is the square of the earlier Y.
        tau: the thermal time constant. With 0, the temperature is Y² at once.

    Returns:
        The first time at which Θ ≥ 1, in the unit of `tau`, or ∞ if there is none. The arguments
        are broadcast against each other.

    Examples:
        >>> time_to_overload([1.2, 0.9], theta0=0.64, tau=0.25).round(4).tolist()
        [0.1495, inf]
    """
    steady, start, tau = np.broadcast_arrays(np.square(flow), theta0, tau)
    start = np.where(tau == 0, steady, start)
    with np.errstate(divide="ignore", invalid="ignore"):
        heating = tau * np.log1p((1 - start) / (steady - 1))
    return np.select([start >= 1, steady <= 1], [0.0, np.inf], heating)


def _factors(grid: Grid, outages: Ints) -> Floats:
    """Return (n_branch, m) factors of outages that do not split the grid."""
    network = network_of(grid)
    columns = np.arange(len(outages))
    factors = _transfers(network, outages)
    bypass = 1 - factors[outages, columns]  # the share of a transfer that goes round the branch
    imprecise = ~(np.abs(bypass) >= _LEAST_BYPASS)
    factors /= np.where(imprecise, 1, bypass)
    is_tie, in_loop = network.ties.is_tie[outages], network.ties.in_loop[outages]
    for column in np.flatnonzero(imprecise & ~is_tie):
        after = network_of(grid.without_branch(outages[column]))
        factors[:, column] = _transfers(after, outages[[column]])[:, 0]
    if np.any(lone_ties := is_tie & ~in_loop):
        factors[:, lone_ties] = _tie_factors(network, outages[lone_ties])
    factors[:, in_loop] = 0
    factors[network.ties.in_loop] = 0  # their flows are NaN already
    block = _blocks(network)
    factors[block[:, None] != block[outages]] = 0
    factors[outages, columns] = -1
    return factors


def _tie_factors(network: Network, ties: Ints) -> Floats:
    """Return (n_branch, m) factors of branches of zero reactance, for which H[k, k] is 1.

    Opening a tie acts like the phase shift on it that cancels its flow. So its factors are the
    flows that a shift drives round the grid, scaled to −1 on the tie.
    """
    solve = network.factorise()

    def driven_by(angles: Floats) -> Floats:
        return network.susceptance * (angles[network.start] - angles[network.end])

    factors = np.empty((len(network.start), len(ties)))
    for column, tie in enumerate(ties):
        shift = np.zeros(len(network.start))
        shift[tie] = 1
        flows = driven_by(network.ties.potentials(shift))
        flows += driven_by(solve(-network.outflow(flows)))
        flows += network.ties.flows(-network.outflow(flows))
        factors[:, column] = flows / -flows[tie]
    return factors


def _transfers(network: Network, branches: Ints) -> Floats:
    """Return (n_branch, m) flows for each MW sent from the start of a branch to its end."""
    ends = np.concatenate([network.start[branches], network.end[branches]])
    buses, place = np.unique(ends, return_inverse=True)
    to_slack = network.sensitivities(buses)
    return to_slack[:, place[: len(branches)]] - to_slack[:, place[len(branches) :]]


def _blocks(network: Network) -> Ints:
    """Number each branch's biconnected block from 1, with 0 for one that no injection loads."""
    topology = network.topology
    return np.where(topology.last > 0, topology.first, 0)


def _sum(own: Floats, moved: Floats) -> Floats:
    total = own + moved
    total[np.abs(total) <= _CANCELLATION * np.abs(own)] = 0
    return total


def _indices(grid: Grid, name: str, value: ArrayLike) -> Ints:
    indices = np.atleast_1d(value)
    count = len(grid.in_service)
    whole = indices.ndim == 1 and (np.issubdtype(indices.dtype, np.integer) or not indices.size)
    if not whole or np.any((indices < 0) | (indices >= count)):
        raise InputError(
            f"{name} must list indices of branches of {grid.name}, from 0 to {count - 1}, "
            f"but is {value!r:.80}."
        )
    return indices.astype(np.int64)
