"""Standard errors by leaving out groups of whole blocks, which allows for overlapping windows.

This is the delete-a-group jackknife of Kott (J. Official Statistics 17, 2001).
"""

from collections.abc import Callable

import numpy as np

from fwsolve.arrays import Floats, Ints
from fwsolve.wind.windows import Windows

_MOST_GROUPS = 20


def groups(windows: Windows, starts: Ints) -> Ints:
    """The group of each start, numbered from 0 with none empty."""
    return np.unique(windows.block[starts], return_inverse=True)[1] % _MOST_GROUPS


def group_sums(group: Ints, values: Floats) -> Floats:
    """Sum the rows of `values` within each group."""
    return np.array([values[group == one].sum(axis=0) for one in range(group.max() + 1)])


def jackknife(estimator: Callable[..., Floats], *sums: Floats) -> tuple[Floats, Floats]:
    """An estimate and its standard error, from sums whose first axis is the group."""
    totals = [table.sum(axis=0) for table in sums]
    count = len(sums[0])
    replicates = [
        estimator(*(total - table[group] for total, table in zip(totals, sums, strict=True)))
        for group in range(count)
    ]
    return estimator(*totals), np.sqrt((count - 1) * np.var(replicates, axis=0))
