"""One point of a sweep. This is all that a worker runs."""

import threading
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

from fwsolve.errors import ConvergenceWarning, InputError, SolveError
from fwsolve.grid import GridSplit
from fwsolve.study.study import Study

# Raise this whenever a release corrects any result, and say in `upgrade` which points it changes.
REVISION = 4

# The solver's caches and Python's warning filters are shared by all of a worker's threads.
_ONE_AT_A_TIME = threading.Lock()


Values = dict[str, float | str]  # for each swept key


class Point(NamedTuple):
    """One combination of the swept values."""

    number: int  # from 0, with the last key varying fastest
    values: Values


class PointStatus(StrEnum):
    """How a point ended."""

    SOLVED = "solved"
    NOT_CONVERGED = "not converged"  # for some line; its own statuses say which
    SPLIT = "split"  # the outage cuts buses off, so there are no flows
    FAILED = "failed"  # an error, or no worker lived to solve it


class Outcome(NamedTuple):
    """How a point ended, in values that JSON can hold."""

    status: str
    reason: str = ""
    verdict: str | None = None  # of the whole grid
    columns: dict[str, list[Any]] | None = None  # an entry for each line, the most exposed first
    notes: Sequence[str] = ()  # those of the study at this point that the study itself lacks


@dataclass(eq=False)
class PointSolver:
    """Solves a study at the values of one point after another, with the options of `sweep`."""

    study: Study
    cutoff: float | None
    tolerance: float
    top: int | None
    _intact: tuple[Values, Study] | None = field(default=None, init=False)

    def __call__(self, values: Values) -> Outcome:
        with _ONE_AT_A_TIME, warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            try:
                return self._solve(self.study_at(values))
            except GridSplit as error:
                return Outcome(PointStatus.SPLIT, _without_place(error))
            except (InputError, SolveError) as error:
                return Outcome(PointStatus.FAILED, _without_place(error))
            except Exception as error:  # whatever it is, the other points go on
                return Outcome(PointStatus.FAILED, f"{type(error).__name__}: {error}")

    def study_at(self, values: Values) -> Study:
        """Return the study at a point. Outages that follow each other share one OPF."""
        if "outage" not in values:
            return self.study.with_values(values)
        intact = values | {"outage": "none"}
        if self._intact is None or self._intact[0] != intact:
            self._intact = intact, self.study.with_values(intact)
        return self._intact[1].with_values({"outage": values["outage"]})

    def _solve(self, study: Study) -> Outcome:
        from fwsolve.study.exposure import exposure

        found = exposure(study, cutoff=self.cutoff, tolerance=self.tolerance)
        unsettled, records = found.unsettled[found.order], found.records()
        if self.top is not None:
            records = [
                record
                for rank, record in enumerate(records)
                if rank < self.top or unsettled[rank] or record["verdict"] != "safe"
            ]
        columns = {name: [record[name] for record in records] for name in records[0]}
        columns = {"line_tau" if name == "tau" else name: cells for name, cells in columns.items()}
        columns["target_rate"] = [study.target_rate] * len(records)
        if found.sampled:
            columns["target_probability"] = [study.probability] * len(records)
        notes = [note for note in study.notes if note not in self.study.notes]
        if not found.converged:
            on_lines = ("Line ", "Any line")
            reason = " ".join(remark for remark in found.remarks() if remark.startswith(on_lines))
            return Outcome(PointStatus.NOT_CONVERGED, reason, found.verdict, columns, notes)
        return Outcome(PointStatus.SOLVED, "", found.verdict, columns, notes)


def _without_place(error: Exception) -> str:
    return str(error).removeprefix("with_values: ")
