"""From the ends of all of a problem's starts to one answer, with no doubt left out in silence."""

from dataclasses import replace

import numpy as np

from fwsolve.action.solution import WITH_PATH, Solution, without_path
from fwsolve.action.solvers.refining.newton import NO_PATH
from fwsolve.status import Status

_STUCK = 2.0  # a start that stalled at this many times a converged rate casts no doubt on it
_WITNESS_ERROR = 0.05  # of the action of a driven path, which has a coarse mesh


def choose(
    results: list[Solution], open_rows: list[int], witness: float, cutoff: float, tolerance: float
) -> Solution:
    """The least of the results.

    `open_rows` are the rows for which nothing was shown: a cheaper path may meet them. `witness` is
    the action of the cheapest driven path that met the event, which no answer may exceed. Starts of
    one row are interchangeable, so one that failed casts no doubt on another's minimum.
    """
    failures = [one for one in results if one.status is Status.FAILED and one.reason]
    failures.sort(key=lambda one: (one.row not in open_rows, one.reason == NO_PATH))
    failure = failures[0].reason if failures else NO_PATH
    converged = min((one.rate for one in results if one.status is Status.CONVERGED), default=np.inf)
    found = [
        one for one in results if one.status in WITH_PATH and not one.rate > _STUCK * converged
    ]
    ceiling = witness * (1 + _WITNESS_ERROR)
    dear = [one for one in results if one.status is Status.ABOVE]
    all_dear = ceiling >= cutoff and all(_floor(one) >= cutoff for one in found)
    if all_dear and (found or dear) and not open_rows:
        return without_path(Status.ABOVE, cutoff, route=(found + dear)[0].route)
    if not found:
        return without_path(Status.FAILED, np.nan, failure)

    lowest = min(one.rate for one in found)
    ties = [one for one in found if one.rate <= lowest * (1 + tolerance / 2)]
    best = min(ties, key=lambda one: (one.status is Status.INACCURATE, one.rate))
    # One that stalled at the very rate of a converged minimum has only found that again.
    others = [one for one in found if not abs(one.rate - converged) <= tolerance / 2 * one.rate]
    doubts = [(_floor(one), one.reason) for one in others if one.status is Status.INACCURATE]
    doubts += [(0.0, failure)] * bool(open_rows)
    if best.rate > ceiling:
        doubts.append((0.0, f"a driven path meets the event at a cost of {witness:.3g}"))
    floor, reason = min(doubts, default=(np.inf, ""))
    if best.status is Status.CERTAIN or floor >= best.rate * (1 - 1.5 * tolerance):
        return best
    reason = best.reason or f"another way to the event may be cheaper: {reason}"
    error = max(best.error, best.rate - floor)
    return replace(best, error=error, status=Status.INACCURATE, reason=reason)


def _floor(found: Solution) -> float:
    return max(found.rate - found.error, 0.0)
