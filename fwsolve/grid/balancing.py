"""Shared balancing: generators take up a deviation in fixed shares, in place of one slack.

With shares w that sum to 1 in each island, the sensitivity to an injection at bus i is
S[:, i] − Σ w_g S[:, bus of g] over that island's generators, where S is taken against its slack.
The choice of slack then drops out.
"""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fwsolve.arrays import Floats, Ints, finite, require
from fwsolve.errors import InputError
from fwsolve.grid.grid import Grid, network_of
from fwsolve.grid.network import Network

Rule = Literal["capacity", "headroom"]

# An OPF leaves a generator at its maximum only up to rounding, which must not count as headroom.
_LEAST_HEADROOM_MW = 1e-6
# Sensitivities are of order 1, so a difference of two that is below this is rounding error.
_CANCELLATION = 1e-10
# Branches × generator buses whose sensitivities are held at once: 32 MB.
_CHUNK_ENTRIES = 4_000_000


def participation_factors(grid: Grid, rule: Rule | ArrayLike, *, exclude: ArrayLike = ()) -> Floats:
    """Return each generator's share of any deviation in its island.

    Args:
        grid: the grid at its operating point.
        rule: "capacity" weighs a generator by its maximum, and "headroom" by its maximum less its
            output; dispatchable loads take no part. Or (n_generator,) weights of any scale.
        exclude: indices of generators that take no part, such as the wind farms themselves.

    Returns:
        (n_generator,) shares, 0 out of service. They sum to 1 in each island that has any.

    Examples:
        >>> from fwsolve.grid import read_grid
        >>> participation_factors(read_grid("case9"), "capacity").round(3).tolist()
        [0.305, 0.366, 0.329]
    """
    network = network_of(grid)
    weights = _weights(grid, rule)
    weights[np.asarray(exclude, dtype=np.int64)] = 0
    for index in np.flatnonzero(~np.isfinite(weights)).tolist():
        raise InputError(
            f"Cannot share the balancing by {rule!s}: {network.case.describe_generator(index)} "
            "has no finite maximum. Give it one, or give the shares yourself."
        )
    island = network.labels()[network.site]
    totals = np.bincount(island, weights)[island]
    return np.divide(weights, totals, out=np.zeros_like(weights), where=totals > 0)


def balanced_sensitivities(grid: Grid, buses: ArrayLike, shares: ArrayLike) -> Floats:
    """Return the MW of flow for each MW injected at a bus and taken up by its island's generators.

    Args:
        grid: the grid.
        buses: (k,) bus numbers. A slack bus is allowed.
        shares: (n_generator,) weights, as from `participation_factors`.

    Returns:
        (n_branch, k) sensitivities, exactly 0 where a branch cannot feel the bus.

    Examples:
        >>> from fwsolve.grid import read_grid
        >>> found = balanced_sensitivities(read_grid("case9"), buses=[1], shares=[1, 2, 1])
        >>> found[0].round(6).tolist()  # line 1-4 carries what the generator at bus 1 leaves
        [0.75]
    """
    network = network_of(grid)
    numbers, nodes = grid._find(buses)
    at_bus = np.bincount(network.site, participation_factors(grid, shares), network.count)
    islands = network.labels()
    result = network.sensitivities(nodes)
    for island in np.unique(islands[nodes]):
        inside = islands[nodes] == island
        where = f"the island of bus {numbers[inside][0]:.15g} of {grid.name}"
        slacks = network.slacks[islands[network.slacks] == island]
        if len(slacks) > 1:
            raise InputError(
                f"Cannot share the balancing in {where}: its slacks "
                f"({network.case.describe_buses(slacks)}) hold their angles, and so would take up "
                "power too. Give all but one of them type 2."
            )
        takers = np.flatnonzero((islands == island) & (at_bus > 0))
        if not len(takers):
            raise InputError(
                f"No generator in service has a share of the balancing in {where}. "
                "Give one a share, or choose another rule."
            )
        result[:, inside] -= _combined_sensitivity(network, takers, at_bus[takers])[:, None]
    result[np.abs(result) <= _CANCELLATION] = 0
    return result


def _weights(grid: Grid, rule: Rule | ArrayLike) -> Floats:
    generators = grid.generators
    if not isinstance(rule, str):
        weights = finite("shares", rule)
        if weights.shape != generators.bus.shape:
            raise InputError(
                f"shares needs one number for each of the {len(generators.bus)} generators of "
                f"{grid.name}, but has shape {weights.shape}."
            )
        require("shares", weights, weights >= 0, "0 or more")
        return np.where(generators.in_service, weights, 0.0)
    if rule == "capacity":
        weights = generators.maximum
    elif rule == "headroom":
        headroom = generators.maximum - generators.output
        weights = np.where(headroom < _LEAST_HEADROOM_MW, 0.0, headroom)
    else:
        raise InputError(f'Balancing is by "capacity", by "headroom" or given, not {rule!r:.40}.')
    idle = ~generators.in_service | (generators.maximum <= 0)
    return np.where(idle, 0.0, weights)


def _combined_sensitivity(network: Network, buses: Ints, shares: Floats) -> Floats:
    """Return (n_branch,) flows for one MW spread over `buses` and sent to the slack."""
    total = np.zeros(len(network.start))
    width = max(_CHUNK_ENTRIES // max(len(total), 1), 1)
    for first in range(0, len(buses), width):
        chunk = slice(first, first + width)
        total += network.sensitivities(buses[chunk]) @ shares[chunk]
    return total
