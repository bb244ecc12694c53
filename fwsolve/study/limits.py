"""A study's safe intervals in MW, and the ratings that keep an ordinary OPF within them."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from fwsolve.arrays import Floats, Ints
from fwsolve.capacity.ends import End
from fwsolve.capacity.free_lines import FreeLines
from fwsolve.capacity.intervals import Intervals, all_ends, taylor_obstacle, warn_unsettled
from fwsolve.capacity.kinds import checked_kind
from fwsolve.capacity.plane import listed
from fwsolve.errors import InputError, SolveError
from fwsolve.grid import write_case
from fwsolve.progress import Progress
from fwsolve.study.study import Study
from fwsolve.table import Table, Tabular


@dataclass(frozen=True, eq=False, repr=False)
class SafeLimits(Tabular):
    """`limits["temperature"]`, and likewise for each region, has the lines' safe flows in MW."""

    study: Study
    _intervals: dict[str, Intervals]

    def __getitem__(self, region: str) -> Intervals:
        return self._intervals[checked_kind(region)]

    def ratings(self, region: str = "temperature") -> Floats:
        """For each branch of the grid, the largest rating in MW that allows only safe flows.

        A rating is the same both ways, so it is the nearer end of the interval. None can stand for
        an interval that is empty or leaves out a flow of 0, and that is an error. Branches that
        the study leaves out keep the case's own rating.
        """
        study, found = self.study, self[region]

        def names(rows: Ints) -> str:
            return listed([study.labels[row] for row in rows])

        if len(found._ends.having(End.NOT_APPLICABLE)):
            raise InputError(f"There are no taylor ratings: {taylor_obstacle(free_lines(study))}.")
        if len(rows := found._unsettled):
            raise SolveError(f"The {region} interval of {names(rows)} did not converge.")
        shift = start_shift(study) * study.limits * (region != "deterministic")
        nearer = np.minimum(found.upper - shift, shift - found.lower)
        if len(rows := np.flatnonzero(~(nearer > 0))):
            raise InputError(
                f"No rating keeps {names(rows)} in the {region} region: the safe interval is empty "
                "or leaves out a flow of 0, and a rating of 0 would mean unlimited. Use the "
                "intervals themselves, or allow a higher probability."
            )
        ratings = study.grid.ratings.copy()
        ratings[study.branches] = nearer
        return ratings

    def write_case(self, path: str | os.PathLike[str], region: str = "temperature") -> None:
        """Write the study's grid as a MATPOWER .m file with `ratings(region)` as rateA."""
        write_case(self.study.grid, path, self.ratings(region))

    def _remarks(self) -> list[str]:
        """Sentences on whatever is not a plain interval within the limit."""
        study, remarks = self.study, []
        if obstacle := taylor_obstacle(free_lines(study)):
            remarks.append(f"n/a: {obstacle}.")
        for kind, found in self._intervals.items():
            for statuses, words in (
                ((End.EMPTY,), "no flow is safe on {}"),
                ((End.INACCURATE, End.FAILED), "the interval of {} did not converge"),
            ):
                if names := [study.labels[row] for row in found._ends.having(*statuses)]:
                    remarks.append(f"{kind}: {words.format(listed(names))}.")
        if (np.abs(self["temperature"]._ends.flow) > study.limits[:, None]).any():
            remarks.append("A line measured as cool may carry more than its limit for one horizon.")
        if not free_lines(study).window.steady:
            remarks.append("The injections drift, so the intervals are on the flow at time 0.")
        if study.noise_depends_on_dispatch:
            remarks.append("The noise depends on the farms' output: these hold while that is kept.")
        return remarks

    def _shown(self) -> Table:
        study = self.study
        columns: dict[str, Any] = {"line": study.labels}
        columns["flow"] = [f"{flow:.6g}" for flow in study.lines.flow * study.limits + 0.0]
        for kind, found in self._intervals.items():
            pairs = zip(found._ends.texts(0), found._ends.texts(1), strict=True)
            columns[kind] = [_interval_text(*pair) for pair in pairs]
        return Table(columns)

    def _data(self) -> Table:
        study = self.study
        columns: dict[str, Any] = {
            "line": study.labels,
            "branch": study.branches + 1,
            "from_bus": study.grid.from_bus[study.branches],
            "to_bus": study.grid.to_bus[study.branches],
            "flow_mw": study.lines.flow * study.limits,
            "limit_mw": study.limits,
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

    The noise is that of the study's operating point. `progress(done, total)` counts regions.
    """
    intervals = {}
    for kind, ends in all_ends(free_lines(study), study.target_rate, progress).items():
        intervals[kind] = Intervals(study.labels, ends.scaled(study.limits))
        warn_unsettled(intervals[kind], kind)
    return SafeLimits(study, intervals)


def checked_study(study: Study) -> Study:
    if not isinstance(study, Study):
        raise InputError(f"Expected a Study from fw.load_study, but got {study!r:.80}.")
    return study


def free_lines(study: Study) -> FreeLines:
    lines = checked_study(study).lines
    return FreeLines(study.sde, study.horizon, lines.sensitivity, lines.tau, lines._measured)


def start_shift(study: Study) -> Floats:
    """Each flow at time 0 less that at the injections' means, in units of the limit."""
    return study.lines.flow - study.grid.flows[study.branches] / study.limits
