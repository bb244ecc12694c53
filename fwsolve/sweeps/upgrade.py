"""Which points of a journal by an earlier release still hold.

Revision 2 corrected the rates of every model but independent Ornstein–Uhlenbeck injections at rest,
the reading of PSS/E and pandapower cases and of forecasts, and some conventions of MATPOWER cases.
The last show in the flows, so those are computed anew and compared. Revision 3 corrected rates
under a jump or a brief pulse in time, and revision 4 those past a barrier into a stiff well. Both
keep the same points.
"""

from collections.abc import Iterable
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from fwsolve.errors import InputError, SolveError
from fwsolve.grid import GridSplit
from fwsolve.study.study import Study
from fwsolve.sweeps.journal import Journal
from fwsolve.sweeps.point import Outcome, Point, PointSolver, PointStatus

_MATPOWER_SUFFIXES = ("", ".m", ".mat")
# Flows agree if they differ by this share of the tolerance times the limit. A rate moves more than
# its line's flow does, the more so near the limit.
_FLOW_AGREEMENT = 1e-3


class Upgrade(NamedTuple):
    """What became of an outdated journal."""

    dropped: int  # points that are to be solved again
    note: str


def reread_inputs(study: Study) -> list[str]:
    """Name the parts of a journal's identity that the corrected readers alone may have changed."""
    names = []
    if study._settings.forecast:
        names.append("study")
    if "outage" in study.sweep and not _has_matpower_case(study):
        names.append("swept values")  # "all" stands for the branches that were read
    return names


def upgrade(journal: Journal, solver: PointSolver, points: Iterable[Point]) -> Upgrade | None:
    """Keep those of an outdated journal's points that no correction could change."""
    if journal.outdated is None:
        return None
    version, stored = journal.outdated.version, journal.outdated.points
    kept = {
        point.number: stored[point.number]
        for point in points
        if point.number in stored and _still_holds(solver, point, stored[point.number])
    }
    copy = journal.upgrade(kept)
    dropped = len(stored) - len(kept)
    opening = f"{journal.path} was written by fwsolve {version}."
    if not dropped:
        return Upgrade(
            0, f"{opening} No correction since then affects its points, so all are kept."
        )
    return Upgrade(
        dropped,
        f"{opening} Corrections since then could change {dropped:,} of its {len(stored):,} points, "
        f"which are solved again. The earlier results are in {copy}.",
    )


def _still_holds(solver: PointSolver, point: Point, outcome: Outcome) -> bool:
    if not _has_matpower_case(solver.study) or solver.study._settings.forecast:
        return False
    # Only a split can hold for other models, and finding that out may take an OPF.
    if outcome.status != PointStatus.SPLIT and not _has_ou_injections(solver.study):
        return False
    try:
        study = solver.study_at(point.values)
    except GridSplit:
        return outcome.status == PointStatus.SPLIT
    except (InputError, SolveError):
        return False
    return (
        outcome.status == PointStatus.SOLVED
        and _is_independent_and_at_rest(study)
        and _has_same_flows(study, outcome, _FLOW_AGREEMENT * solver.tolerance)
    )


def _has_matpower_case(study: Study) -> bool:
    return PurePath(study._settings.options.case).suffix.lower() in _MATPOWER_SUFFIXES


def _has_ou_injections(study: Study) -> bool:
    return all(injection.model == "ou" for injection in study._settings.injections)


def _is_independent_and_at_rest(study: Study) -> bool:
    settings = study._settings
    return (
        not np.any(settings.options.correlation)
        and all(farm.starts["x"] == farm.values["mean"] for farm in study._farms)
        and all(line.initial_temperature is None for line in settings.lines)
    )


def _has_same_flows(study: Study, outcome: Outcome, tolerance: float) -> bool:
    assert outcome.columns is not None
    branches = np.array(outcome.columns["branch"]) - 1
    if not np.isin(branches, study.branches).all():
        return False
    limits = study.limits[np.searchsorted(study.branches, branches)]
    flow_change = np.abs(study.grid.flows[branches] - outcome.columns["flow_mw"])
    limit_change = np.abs(limits - outcome.columns["limit_mw"])
    return bool(np.all(flow_change + limit_change <= tolerance * limits))
