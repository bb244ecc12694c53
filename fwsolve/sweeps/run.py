"""A study's rates at every combination of some of its parameters."""

import hashlib
import math
import os
import warnings
from collections import Counter
from collections.abc import Container, Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

from fwsolve.arrays import positive
from fwsolve.errors import ConvergenceWarning, InputError
from fwsolve.progress import Progress
from fwsolve.reading.origin import Origin
from fwsolve.study.load import load_study
from fwsolve.study.study import Study
from fwsolve.study.values import Axis, read_axes
from fwsolve.sweeps.cluster import Scheduler, on_dask, require_dask
from fwsolve.sweeps.journal import Journal
from fwsolve.sweeps.point import Outcome, Point, PointSolver, PointStatus
from fwsolve.sweeps.result import Sweep, by_point
from fwsolve.sweeps.upgrade import reread_inputs, upgrade

_TOLERANCES = 1e-10, 1e-2  # the range that `decay_rates` takes, checked here before any work


def sweep(
    study: Study | str | os.PathLike[str],
    axes: Mapping[str, object] | None = None,
    *,
    journal: str | os.PathLike[str] | None = None,
    restart: bool = False,
    workers: int | None = None,
    scheduler: "Scheduler | None" = None,
    wait: float = 60.0,
    top: int | None = None,
    cutoff: float | None = None,
    tolerance: float = 1e-6,
    progress: Progress | None = None,
) -> Sweep:
    """Return the five rates of every line at every combination of some of a study's parameters.

    Args:
        study: a `Study`, the path of a study file or the name of an example.
        axes: the keys and values of a [sweep] table, in place of the study's own. Plain numbers
            are hours and MW.
        journal: a file that each finished point is added to. A later call solves only the points
            that are missing or failed, or that a correction to fwsolve since then could change.
        restart: discard the journal's points.
        workers: run on a new local Dask cluster of this many processes.
        scheduler: run on this Dask client, cluster or address, which is left open.
        wait: seconds to wait while no Dask worker can take a point; it may be ∞. After that, the
            points that are left count as failed.
        top: keep only this many of a point's most exposed lines, and any not shown to be safe.
        cutoff: As for `decay_rates`. A large grid has one by default.
        tolerance: On each rate, relative.
        progress: called with the number of finished points and their total.

    Returns:
        A `Sweep`. A `ConvergenceWarning` says if any point failed or did not converge.

    Examples:
        >>> found = sweep("ieee14", {"outage": ["none", "7-8"]})
        >>> found.statuses
        ('solved', 'split')
        >>> found.records()[0]["line"]
        '12-13'
    """
    study = study if isinstance(study, Study) else load_study(study)
    study = study if axes is None else with_axes(study, axes, "axes")
    if not study.sweep:
        raise InputError(
            f"{study.name} has nothing to sweep. Add a [sweep] table, or give values, as in "
            "--vary tau=0.25,0.5 or axes={'tau': [0.25, 0.5]}."
        )
    tolerance = positive("tolerance", tolerance)
    if not _TOLERANCES[0] <= tolerance <= _TOLERANCES[1]:
        raise InputError(f"tolerance must lie between 1e-10 and 1e-2, but is {tolerance:g}.")
    if cutoff is not None:
        cutoff = _positive_or_infinite("cutoff", cutoff)
    wait = _positive_or_infinite("wait", wait)
    solver = PointSolver(study, cutoff, tolerance, _count("top", top))
    workers = _count("workers", workers)
    if workers and scheduler is not None:
        raise InputError("Give either a number of local workers or a scheduler, not both.")
    uses_dask = workers is not None or scheduler is not None
    if uses_dask:
        require_dask()

    book, notes = None, study.notes
    if journal is not None:
        book = Journal(
            Path(journal), _identity(solver), restart=restart, reread=reread_inputs(study)
        )
        if upgraded := upgrade(book, solver, _pending(study.sweep, finished=())):
            notes += (upgraded.note,)
            if upgraded.dropped:
                warnings.warn(upgraded.note, stacklevel=2)
    outcomes = dict(book.finished) if book else {}
    resumed, total = len(outcomes), math.prod(map(len, study.sweep.values()))
    points = _pending(study.sweep, finished=set(outcomes))
    if uses_dask and resumed < total:
        needed = min(workers, total - resumed) if workers else None
        stream = on_dask(solver, points, workers=needed, scheduler=scheduler, wait=wait)
    else:
        stream = ((point.number, solver(point.values)) for point in points)
    with closing(stream):
        for number, outcome in stream:
            outcomes[number] = outcome
            if book and outcome.status != PointStatus.FAILED:
                book.add(number, outcome)
            if progress:
                progress(len(outcomes), total)

    ordered = [outcomes[number] for number in range(total)]
    _warn_of_unfinished(ordered)
    point_notes = by_point((n, f"note: {note}") for n in range(total) for note in outcomes[n].notes)
    return Sweep(study.sweep, resumed, ordered, (*notes, *point_notes))


def _warn_of_unfinished(outcomes: list[Outcome]) -> None:
    counts = Counter(outcome.status for outcome in outcomes)
    failed, unconverged = counts[PointStatus.FAILED], counts[PointStatus.NOT_CONVERGED]
    if failed or unconverged:
        message = (
            f"Of {len(outcomes):,} points, {failed:,} failed and {unconverged:,} did not converge. "
            "The column point_reason says why."
        )
        reasons = Counter(o.reason for o in outcomes if o.status == PointStatus.FAILED)
        for reason, _ in reasons.most_common(1):
            message += f" The commonest failure: {reason}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def with_axes(study: Study, axes: Mapping[str, object], source: str) -> Study:
    """The study as if `axes` were its [sweep]. Mistakes in them are laid at `source`."""
    if not isinstance(axes, Mapping):
        raise InputError(f"{source} must be a dict such as {{'tau': [1, 2]}}, not {axes!r:.60}.")
    options = study._settings.options.model_copy()
    options._origin = replace(
        options._origin, inherited={**options._origin.inherited, "sweep": Origin(source)}
    )
    read = read_axes(_as_toml(axes), replace(study._settings, options=options), study._source.case)
    checked = {key: axis for key, (axis, _) in read.items()}
    return replace(study, _source=replace(study._source, axes=checked))


def _as_toml(value: object) -> object:
    if isinstance(value, Mapping):
        return {key: _as_toml(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_as_toml(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _count(name: str, value: object) -> int | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise InputError(f"{name} must be a whole number from 1 up, but is {value!r:.60}.")
    return int(value)


def _positive_or_infinite(name: str, value: float) -> float:
    return value if value == math.inf else positive(name, value)


def _identity(solver: PointSolver) -> dict[str, object]:
    """All that a point's result depends on, as a journal records it."""
    study = solver.study
    unswept = replace(study, _source=replace(study._source, axes={}))
    return {
        "study": unswept.fingerprint,
        "swept values": hashlib.sha256(repr(study.sweep).encode()).hexdigest(),
        "cutoff": repr(solver.cutoff),
        "tolerance": solver.tolerance,
        "number of lines kept": solver.top,
    }


def _pending(axes: Mapping[str, Axis], finished: Container[int]) -> Iterator[Point]:
    """The points still to do, with outages together, since those share an operating point."""
    shape = {key: len(axis) for key, axis in axes.items()}
    order = sorted(axes, key=lambda key: key == "outage")
    for positions in product(*(range(shape[key]) for key in order)):
        at = dict(zip(order, positions, strict=True))
        number = 0
        for key, length in shape.items():
            number = number * length + at[key]
        if number not in finished:
            yield Point(number, {key: axis[at[key]] for key, axis in axes.items()})
