"""A study's rates at every combination of some of its parameters."""

import hashlib
import math
import os
import warnings
from collections import Counter
from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from importlib.metadata import version
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from fwsolve.arrays import positive
from fwsolve.errors import ConvergenceWarning, InputError
from fwsolve.reading.origin import Origin
from fwsolve.study.load import load_study
from fwsolve.study.study import Study
from fwsolve.study.values import Axis, read_axes
from fwsolve.sweeps.cluster import Point, on_dask, require_dask
from fwsolve.sweeps.journal import Journal
from fwsolve.sweeps.point import PointSolver, PointStatus
from fwsolve.sweeps.result import Sweep


def sweep(
    study: Study | str | os.PathLike[str],
    axes: Mapping[str, Any] | None = None,
    *,
    journal: str | os.PathLike[str] | None = None,
    restart: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
    top: int | None = None,
    cutoff: float | None = None,
    tolerance: float = 1e-6,
    progress: Callable[[int, int], None] | None = None,
) -> Sweep:
    """The five rates of every line at every combination of `axes`, by default the study's [sweep].

    `axes` has the keys and values of that table. Each finished point is added to the file
    `journal`, and is not solved again by a later call unless `restart`; failed points are.
    Points run in this process, on a new local Dask cluster of `workers`, or on `scheduler`: a Dask
    client, cluster or address. `top` keeps that many of a point's lines, and all not shown safe.
    `cutoff` and `tolerance` are those of `decay_rates`; a large grid has a cutoff by default.
    """
    study = study if isinstance(study, Study) else load_study(study)
    study = study if axes is None else with_axes(study, axes, "axes")
    if not study.sweep:
        raise InputError(
            f"{study.name} has nothing to sweep. Add a [sweep] table, or give values, as in "
            "--vary tau=0.25,0.5 or axes={'tau': [0.25, 0.5]}."
        )
    if not 1e-10 <= (tolerance := positive("tolerance", tolerance)) <= 1e-2:
        raise InputError(f"tolerance must lie between 1e-10 and 1e-2, but is {tolerance:g}.")
    cutoff = cutoff if cutoff is None or cutoff == math.inf else positive("cutoff", cutoff)
    solver = PointSolver(study, cutoff, tolerance, _count("top", top))
    workers = _count("workers", workers)
    if workers and scheduler is not None:
        raise InputError("Give either a number of local workers or a scheduler, not both.")
    if uses_dask := workers or scheduler is not None:
        require_dask()

    book = None if journal is None else Journal(Path(journal), _identity(solver), restart=restart)
    outcomes = dict(book.finished) if book else {}
    resumed, total = len(outcomes), math.prod(map(len, study.sweep.values()))
    points = _pending(study.sweep, set(outcomes))
    if uses_dask and resumed < total:
        stream = on_dask(solver, points, workers and min(workers, total - resumed), scheduler)
    else:
        stream = ((point, solver(values)) for point, values in points)
    with closing(stream):
        for point, outcome in stream:
            outcomes[point] = outcome
            if book and outcome.status != PointStatus.FAILED:
                book.add(point, outcome)
            if progress:
                progress(len(outcomes), total)

    result = Sweep(study.sweep, resumed, [outcomes[point] for point in range(total)])
    if not result.converged:
        counts = Counter(result.statuses)
        message = (
            f"Of {total:,} points, {counts['failed']:,} failed and {counts['not converged']:,} did "
            "not converge. The column point_reason says why."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def with_axes(study: Study, axes: Mapping[str, Any], source: str) -> Study:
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


def _as_toml(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _as_toml(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_as_toml(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _count(name: str, value: Any) -> int | None:
    if value is not None and not (np.issubdtype(type(value), np.integer) and value > 0):
        raise InputError(f"{name} must be a whole number from 1 up, but is {value!r:.60}.")
    return None if value is None else int(value)


def _identity(solver: PointSolver) -> dict[str, Any]:
    study = solver.study
    unswept = replace(study, _source=replace(study._source, axes={}))
    return {
        "study": unswept.fingerprint,
        "swept values": hashlib.sha256(repr(study.sweep).encode()).hexdigest(),
        "cutoff": repr(solver.cutoff),
        "tolerance": solver.tolerance,
        "number of lines kept": solver.top,
        "version of fwsolve": version("fwsolve"),
    }


def _pending(axes: Mapping[str, Axis], finished: Container[int]) -> Iterator[Point]:
    """The points still to do, with outages together, since those share an operating point."""
    shape = {key: len(axis) for key, axis in axes.items()}
    order = sorted(axes, key=lambda key: key == "outage")
    for positions in product(*(range(shape[key]) for key in order)):
        at = dict(zip(order, positions, strict=True))
        point = 0
        for key, length in shape.items():
            point = point * length + at[key]
        if point not in finished:
            yield point, {key: axis[at[key]] for key, axis in axes.items()}
