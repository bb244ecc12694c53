"""Intervals of flow at which the lines, together, meet a target on the probability.

The lines share the target, so no interval can be exact on its own. These are the temperature
intervals at one rate, which is set by the study's operating point: the target is met when each line
outside its interval is brought to the nearer end, and the others stay. If none is outside, the line
with the least room goes to its end.
"""

from dataclasses import dataclass, replace

import numpy as np

from fwsolve.arrays import Bools, Floats
from fwsolve.capacity.ends import End, Ends
from fwsolve.capacity.free_lines import FreeLines
from fwsolve.capacity.intervals import find_ends
from fwsolve.capacity.plane import listed
from fwsolve.capacity.required_rate import NotConfirmed, Trial, required_rate
from fwsolve.overload.lines import Lines
from fwsolve.probability.results import UNREACHABLE, Probability
from fwsolve.study.model.pairs import Pairs
from fwsolve.study.probability import any_overload, probability_in_words, target_of
from fwsolve.study.study import Study

_AT_END = 1e-6  # of the limit


@dataclass(frozen=True, eq=False)
class SharedLimits:
    """`ends` are in units of the limits. If they were not found, `rate` is NaN."""

    ends: Ends
    rate: float
    present: Probability  # that any line overloads, at the study's operating point
    remark: str  # on what the intervals promise


@dataclass(frozen=True, eq=False)
class _AtEnds:
    """The flows that the intervals `ends` are tried with."""

    study: Study
    pairs: Pairs
    lines: FreeLines
    ends: Ends

    @property
    def flows(self) -> Floats:
        now, (lower, upper) = self.pairs.lines.flow, self.ends.flow.T
        flows = np.fmin(np.fmax(now, lower), upper)
        # An end at which the rate jumps says nothing about the prefactor.
        room = np.column_stack([now - lower, upper - now])
        room[self.ends.status != End.CONVERGED] = np.inf
        if self.is_bound:
            row, side = np.unravel_index(room.argmin(), room.shape)
            flows[row] = self.ends.flow[row, side]
        return flows

    @property
    def is_bound(self) -> bool:
        return bool((self.ends.status == End.CONVERGED).any())

    @property
    def has_safe_flow(self) -> Bools:
        return ~(self.ends.status == End.EMPTY).any(axis=1)

    def probability(self, method: str) -> Probability:
        if not self.has_safe_flow.any():
            return UNREACHABLE
        moved = self.lines.at(self.flows)
        named = Lines(
            moved.sensitivity, moved.flow, moved.tau, moved.theta0, labels=self.pairs.labels
        )
        return any_overload(self.study, method, named.select(np.flatnonzero(self.has_safe_flow)))


def shared_limits(study: Study, pairs: Pairs, lines: FreeLines, exact: Ends) -> SharedLimits:
    """`exact` holds the temperature intervals of these `lines` at the study's target rate."""
    target, present = target_of(study), any_overload(study, "importance", pairs.lines)

    def design_for(rate: float) -> _AtEnds:
        ends = exact if rate == target.rate else find_ends(lines, "temperature", rate, exact.flow)
        return _AtEnds(study, pairs, lines, ends)

    try:
        found = required_rate(design_for, target)
    except NotConfirmed as error:
        return SharedLimits(Ends.blank(len(lines), End.FAILED), np.nan, present, str(error))
    # The search stops a little short of the target, which must not shut out flows that meet it.
    if target.judge(present) == "safe" and 0 < present.rate < found.rate:
        design = design_for(present.rate)
        found = replace(found, rate=present.rate, design=design, probability=present)
    return SharedLimits(found.design.ends, found.rate, present, _promise(found))


def _promise(found: Trial[_AtEnds]) -> str:
    design = found.design
    lead = f"These are the temperature intervals at a rate of {found.rate:.4g}."
    at_end = (np.abs(design.flows[:, None] - design.ends.flow) <= _AT_END).any(axis=1)
    if not at_end.any():
        return lead
    names = listed([design.pairs.labels[row] for row in np.flatnonzero(at_end)])
    which = "line" if design.has_safe_flow.all() else "line with a safe flow"
    return (
        f"{lead} With {names} at the nearer end and the other lines as they are, the probability "
        f"that any {which} overloads is {probability_in_words(found.probability)}. It can pass the "
        "target if other lines come near their ends."
    )
