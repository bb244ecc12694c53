"""A study's safe intervals in MW, and the ratings that keep an ordinary OPF within them."""

import math
import os
import warnings
from dataclasses import dataclass

import numpy as np

from fwsolve.arrays import Floats, Ints
from fwsolve.capacity.ends import End
from fwsolve.capacity.free_lines import FreeLines
from fwsolve.capacity.intervals import Intervals, all_ends, taylor_obstacle, warn_unsettled
from fwsolve.capacity.kinds import checked_region
from fwsolve.capacity.plane import listed
from fwsolve.errors import InputError, SolveError
from fwsolve.grid import write_case
from fwsolve.probability.results import Probability
from fwsolve.progress import Progress
from fwsolve.study.model.pairs import Pairs
from fwsolve.study.probability import negligible_rate
from fwsolve.study.shared_limits import SharedLimits, shared_limits
from fwsolve.study.study import Study
from fwsolve.table import Cells, Table, Tabular

TAYLOR_AFTER_OUTAGE = "the Taylor heuristic needs a line that starts as warm as its flow keeps it"

_CHECK_THE_DISPATCH = (
    "The lines share the target, so ratings alone cannot keep it. Check the probability of the "
    "dispatch that they lead to, or use fwsolve's OPF, which does."
)

_NEAR = 1.5  # times the target rate: of many pairs, those below this in current get intervals


@dataclass(frozen=True, eq=False, repr=False)
class SafeLimits(Tabular):
    """`limits["temperature"]`, and likewise for each region, has the lines' safe flows in MW.

    Attributes:
        study: whose limits they are.
        pairs: what each row is about: the study's lines, and then any lines after an outage.
    """

    study: Study
    pairs: Pairs
    _intervals: dict[str, Intervals]
    _shared: SharedLimits | None = None

    def __getitem__(self, region: str) -> Intervals:
        return self._intervals[checked_region(region, self.regions)]

    @property
    def regions(self) -> tuple[str, ...]:
        """Their names: five, and "probability" if that is the study's measure."""
        return tuple(self._intervals)

    @property
    def required_rate(self) -> float:
        """The temperature rate at the ends of the "probability" intervals, or NaN without them."""
        return self._shared.rate if self._shared else math.nan

    @property
    def overload_probability(self) -> Probability | None:
        """That any line overloads at the present flows, if that is the study's measure."""
        return self._shared.present if self._shared else None

    def ratings(self, region: str = "temperature") -> Floats:
        """For each branch of the grid, the largest rating in MW that allows only safe flows.

        A rating is the same both ways, so it is the nearer end of the interval. None can stand for
        an interval that is empty or leaves out a flow of 0, and that is an error. Branches that
        the study leaves out keep the case's own rating.

        Args:
            region: one of `regions`. The "probability" ratings come with a warning, since an OPF
                that brings other lines to their ratings can miss the target.
        """
        study, found = self.study, self[region]
        if study.has_outages:
            raise InputError(
                "A rating cannot keep a line safe after an outage. Leave out the outages, or use "
                "the OPF, which can."
            )

        def names(rows: Ints) -> str:
            return listed([study.labels[row] for row in rows])

        if len(found._ends.having(End.NOT_APPLICABLE)):
            raise InputError(f"There are no taylor ratings: {taylor_obstacle(free_lines(study))}.")
        if len(rows := found._unsettled):
            raise SolveError(f"The {region} interval of {names(rows)} did not converge.")
        # Like an ordinary OPF, the deterministic region knows only the injections' means.
        shift = 0.0 if region == "deterministic" else start_shift(study) * study.limits
        nearer = np.minimum(found.upper - shift, shift - found.lower)
        if len(rows := np.flatnonzero(~(nearer > 0))):
            raise InputError(
                f"No rating keeps {names(rows)} in the {region} region: the safe interval is empty "
                "or leaves out a flow of 0, and a rating of 0 would mean unlimited. Use the "
                "intervals themselves, or allow a higher probability."
            )
        if region == "probability":
            warnings.warn(_CHECK_THE_DISPATCH, stacklevel=2)
        ratings = study.grid.ratings.copy()
        ratings[study.branches] = nearer
        return ratings

    def write_case(self, path: str | os.PathLike[str], region: str = "temperature") -> None:
        """Write the study's grid as a MATPOWER .m file with `ratings(region)` as rateA."""
        write_case(self.study.grid, path, self.ratings(region))

    @property
    def _flows(self) -> Floats:
        return self.pairs.lines.flow * self.pairs.limits

    def _remarks(self) -> list[str]:
        """Sentences on whatever is not a plain interval within the limit."""
        study, remarks = self.study, self.pairs.remarks()
        if obstacle := taylor_obstacle(free_lines(study)):
            remarks.append(f"n/a: {obstacle}.")
        elif len(self.pairs) > len(study.lines):
            remarks.append(f"n/a: {TAYLOR_AFTER_OUTAGE}.")
        if study.has_outages:
            remarks.append(
                "After an outage, the interval is on the flow that follows it, and holds for a "
                "line that is as warm as it is now."
            )
        if self._shared:
            remarks.append(f"probability: {self._shared.remark}")
        for kind, found in self._intervals.items():
            for statuses, words in (
                ((End.EMPTY,), "no flow is safe on {}"),
                ((End.INACCURATE, End.FAILED), "the interval of {} did not converge"),
            ):
                if names := [self.pairs.labels[row] for row in found._ends.having(*statuses)]:
                    remarks.append(f"{kind}: {words.format(listed(names))}.")
        if (np.abs(self["temperature"]._ends.flow) > self.pairs.limits[:, None]).any():
            remarks.append("A line that starts cool may carry more than its limit for one horizon.")
        if not free_lines(study).window.steady:
            remarks.append("The injections drift, so the intervals are on the flow at time 0.")
        if study.noise_depends_on_dispatch:
            remarks.append("The noise depends on the dispatch: these hold while that is kept.")
        return remarks

    def _shown(self) -> Table:
        columns = self.pairs.shown_names()
        columns["flow"] = [f"{flow:z.6g}" for flow in self._flows]
        for kind, found in self._intervals.items():
            ends = zip(found._ends.texts(0), found._ends.texts(1), strict=True)
            columns[kind] = [_interval_text(lower, upper) for lower, upper in ends]
        if self.pairs.temperatures:
            columns["°C"] = self.pairs.shown_temperatures()
        return Table(columns)

    def _data(self) -> Table:
        columns: dict[str, Cells] = {
            **self.pairs.identity,
            "flow_mw": self._flows,
            "limit_mw": self.pairs.limits,
            **self.pairs.temperatures,
        }
        for kind, found in self._intervals.items():
            columns |= found._columns(f"{kind}_")
        return Table(columns)


def _interval_text(lower: str, upper: str) -> str:
    if lower == upper:
        return lower
    return f"±{upper}" if lower == f"-{upper}" and " " not in upper else f"{lower} to {upper}"


def safe_limits(study: Study, *, progress: Progress | None = None) -> SafeLimits:
    """For each line and region, the flows in MW at which the rate is at least ε ln(1/p).

    The noise is that of the study's operating point. If the study has outages, so have the
    results: of many pairs of line and outage, those whose flow is anywhere near its limit.

    If the study's `measure` is "probability", there is a sixth region of that name. It has the
    temperature intervals at the rate at which the probability that any line overloads is p, once
    the lines outside them (or else the one with the least room) are moved to their nearer ends.

    Args:
        study: from `load_study`.
        progress: called with the number of regions done, and their total.

    Returns:
        For each region, each line's `lower` and `upper` end in MW, with its error and status.

    >>> import fwsolve as fw
    >>> limits = fw.safe_limits(fw.load_study("ieee14"))
    >>> bool((limits["current"].upper < limits["temperature"].upper).all())
    True
    """
    study = checked_study(study)
    cutoff = math.inf if study._has_few_pairs else _NEAR * study.target_rate
    if study.measure == "probability":
        cutoff = max(cutoff, negligible_rate(study, math.log(study.probability)))
    pairs = study.pairs(cutoff, kind="current")
    lines, shared = free_lines(study, pairs), None
    ends_by_kind = all_ends(lines, study.target_rate, progress)
    if study.measure == "probability":
        shared = shared_limits(study, pairs, lines, ends_by_kind["temperature"])
        ends_by_kind["probability"] = shared.ends
    intervals = {}
    for kind, ends in ends_by_kind.items():
        intervals[kind] = Intervals(pairs.labels, ends.scaled(pairs.limits))
        warn_unsettled(intervals[kind], kind)
    return SafeLimits(study, pairs, intervals, shared)


def checked_study(study: Study) -> Study:
    if not isinstance(study, Study):
        raise InputError(f"Expected a Study from fw.load_study, but got {study!r:.80}.")
    return study


def free_lines(study: Study, pairs: Pairs | None = None) -> FreeLines:
    lines = checked_study(study).lines if pairs is None else pairs.lines
    return FreeLines(study.sde, study.horizon, lines.sensitivity, lines.tau, lines._measured)


def start_shift(study: Study) -> Floats:
    """Each flow at time 0 less that at the injections' means, in units of the limit."""
    return study.lines.flow - study.grid.flows[study.branches] / study.limits
