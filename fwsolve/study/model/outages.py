"""Which single outages a study looks at."""

from dataclasses import dataclass

import numpy as np

from fwsolve.arrays import Ints
from fwsolve.errors import InputError
from fwsolve.grid import Grid
from fwsolve.grid.outages import splitting_outages
from fwsolve.study.file.schema import Options
from fwsolve.study.model.branches import BranchIndex
from fwsolve.study.model.sites import blamed_on
from fwsolve.table import first_few


@dataclass(frozen=True, eq=False)
class Outages:
    """Indices of branches in the grid."""

    assessed: Ints
    splitting: Ints  # these cut buses off, so that no flows follow from them
    notes: tuple[str, ...] = ()


def find_outages(options: Options, grid: Grid) -> Outages:
    if not options.outages:
        return Outages(np.zeros(0, np.int64), np.zeros(0, np.int64))
    index, chosen = BranchIndex(grid), np.zeros(len(grid.flows), bool)
    if options.outages == ("all",):
        chosen[:] = True
    else:
        already_out = None if options.outage is None else index.one(options.outage)
        with blamed_on(options, "outages"):
            for branch in map(index.one, options.outages):
                if not grid.in_service[branch] and branch != already_out:
                    raise InputError(f"{index.label(branch)} is already out of service.")
                chosen[branch] = True
    chosen &= grid.in_service
    splits = splitting_outages(grid)
    assessed, splitting = np.flatnonzero(chosen & ~splits), np.flatnonzero(chosen & splits)
    if not len(splitting):
        return Outages(assessed, splitting)
    labels = first_few([index.label(branch) for branch in splitting.tolist()])
    return Outages(
        assessed, splitting, (f"Not assessed, as their outage splits the grid: {labels}.",)
    )
