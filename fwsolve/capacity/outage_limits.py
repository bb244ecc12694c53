"""Limits on flows after an outage, as linear limits on the flows of the intact grid."""

from typing import NamedTuple

import numpy as np

from fwsolve.arrays import Bools, Floats, Ints
from fwsolve.grid import Grid
from fwsolve.grid.outages import outage_factors


class OutageLimits(NamedTuple):
    """own · flow[line] + lost · flow[outage] ≤ most, in MW. Each field has an entry for each limit.

    A plain limit after the outage has own = ±1, and for `lost` ± the distribution factor.
    """

    lines: Ints
    outages: Ints
    own: Floats
    lost: Floats
    most: Floats

    def values(self, flows: Floats) -> Floats:
        return self.own * flows[self.lines] + self.lost * flows[self.outages]

    def where(self, kept: Bools | Ints) -> "OutageLimits":
        return OutageLimits(*(column[kept] for column in self))

    def joined(self, other: "OutageLimits") -> "OutageLimits":
        return OutageLimits(*map(np.concatenate, zip(self, other, strict=True)))


NO_OUTAGE_LIMITS = OutageLimits(*np.zeros((2, 0), np.int64), *np.zeros((3, 0)))


def broken_limits(grid: Grid, limits: Floats, outages: Ints, tolerance: float) -> OutageLimits:
    """For each branch that passes its limit in MW after some outage, the worst such outage."""
    lines = np.flatnonzero(grid.in_service & np.isfinite(limits))
    everyone = np.arange(len(lines))
    outage, factor, flow = np.zeros(len(lines), np.int64), *np.zeros((2, len(lines)))
    for chunk in outage_factors(grid, outages, lines):
        after = chunk.flows(grid.flows)
        worst = np.abs(after).argmax(axis=1)
        is_worse = np.abs(after[everyone, worst]) > np.abs(flow)
        outage[is_worse] = chunk.outages[worst[is_worse]]
        factor[is_worse] = chunk.factors[everyone, worst][is_worse]
        flow[is_worse] = after[everyone, worst][is_worse]
    sign = np.sign(flow)
    found = OutageLimits(lines, outage, sign, sign * factor, limits[lines])
    return found.where(np.abs(flow) > limits[lines] + tolerance)
