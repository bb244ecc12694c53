"""Who takes up the injections' deviations: the slack, or generators in shares."""

import numpy as np

from fwsolve.arrays import Floats
from fwsolve.errors import InputError
from fwsolve.grid import Grid
from fwsolve.grid.balancing import balanced_sensitivities, participation_factors
from fwsolve.study.file.checks import Shares
from fwsolve.study.file.schema import Options
from fwsolve.study.model.sites import Site, blamed_on


def balancing_shares(options: Options, sites: tuple[Site, ...], grid: Grid) -> Floats | None:
    """Each generator's share of a deviation at this operating point, or None for the slack."""
    if not options.shares_balancing:
        return None
    rule = options.balancing
    with blamed_on(options, "balancing"):
        if isinstance(rule, tuple):
            return participation_factors(grid, _weights(rule, grid))
        farms = [site.generator for site in sites if site.generator is not None]
        shares = participation_factors(grid, str(rule), exclude=farms)
        if not shares.any():
            raise InputError(f"no generator in service, apart from the farms, has any {rule}.")
        return shares


def sensitivities(
    options: Options, sites: tuple[Site, ...], grid: Grid, shares: Floats | None
) -> Floats:
    """MW on each branch for each MW of each injection, (branches, injections)."""
    buses = [site.bus for site in sites]
    if shares is None:
        return grid.sensitivities(buses)
    with blamed_on(options, "balancing"):
        return balanced_sensitivities(grid, buses, shares)


def balancing_note(options: Options, shares: Floats) -> str:
    rule = options.balancing
    how = f"by {rule}" if isinstance(rule, str) else "as given"
    return f"Generators that share the deviations, {how}: {np.count_nonzero(shares):,}."


def _weights(by_bus: Shares, grid: Grid) -> Floats:
    """The generators at one bus act alike on the flows, so they split its share evenly."""
    generators = grid.generators
    weights = np.zeros(len(generators.bus))
    for bus, share in by_bus:
        here = generators.in_service & (generators.bus == bus)
        if not here.any():
            raise InputError(f"bus {bus} has no generator in service to take a share.")
        weights[here] = share / here.sum()
    return weights
