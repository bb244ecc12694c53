"""Which of very many lines are proved safe, with no solve."""

import numpy as np

from fwsolve.action.bounds.exclusion import beyond_half_spaces
from fwsolve.action.search.screening import tested_reach
from fwsolve.action.window import window_of
from fwsolve.arrays import Bools
from fwsolve.overload.events import AT_LIMIT, half_spaces, overloads
from fwsolve.overload.lines import Lines
from fwsolve.sde.equation import SDE


def above_cutoff(sde: SDE, lines: Lines, *, horizon: float, cutoff: float) -> Bools:
    """For each line, whether its temperature rate is proved to be more than `cutoff`."""
    window = window_of(sde, horizon)
    if window.lost:
        raise window.lost
    reach = tested_reach(window, overloads("temperature", window, lines.select([0])), cutoff)
    if reach is None:
        return np.zeros(len(lines), bool)
    halves = half_spaces("temperature", lines, horizon)
    beyond = beyond_half_spaces(reach, halves) & (halves.gap > AT_LIMIT)
    return beyond[::2] & beyond[1::2]
