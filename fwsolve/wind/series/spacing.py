"""Putting readings with unsorted, repeated, jittered or missing times on an even step."""

from typing import NamedTuple

import numpy as np

from fwsolve.arrays import Floats, Ints

_JITTER = 0.1  # of a step, by which a time may miss its place
_WHOLE_MINUTE = 0.04  # relative; an interval this near a whole number of minutes is taken as that
_PHASES = 20  # parts of a step, in which to look for the usual place of the times


class Spacing(NamedTuple):
    first: float  # the hours of row 0
    step: float  # hours
    row: Ints  # of each time; −1 if it is unknown or lies between two rows


def usual_step(hours: Floats) -> float | None:
    """The commonest interval between distinct times, or None if there is but one time."""
    seconds = np.round(3600 * np.diff(np.unique(hours[np.isfinite(hours)])), 3)
    minutes = np.round(seconds / 60)
    seconds = np.where(abs(seconds - 60 * minutes) < _WHOLE_MINUTE * seconds, 60 * minutes, seconds)
    intervals, counts = np.unique(seconds[seconds > 0], return_counts=True)
    return float(intervals[counts.argmax()]) / 3600 if len(intervals) else None


def even_spacing(hours: Floats, step: float) -> Spacing:
    known = hours[np.isfinite(hours)]
    phases = np.round((known - known[0]) / step * _PHASES).astype(np.int64) % _PHASES
    anchor = known[np.argmax(phases == np.bincount(phases).argmax())]
    position = (hours - anchor) / step
    nearest = np.round(position)
    on_step = abs(position - nearest) <= _JITTER
    lowest = nearest[on_step].min()
    row = np.where(on_step, nearest - lowest, -1).astype(np.int64)
    return Spacing(float(anchor + lowest * step), step, row)


class Placed(NamedTuple):
    column: Floats  # NaN where there is no reading, or there are readings that disagree
    repeats: int  # readings that only repeat another
    conflicts: int  # rows with readings that disagree


def place(values: Floats, row: Ints, rows: int) -> Placed:
    """One farm's readings in their rows."""
    kept = (row >= 0) & np.isfinite(values)
    row, values = row[kept], values[kept]
    column = np.full(rows, np.nan)
    column[row] = values
    disputed = np.unique(row[column[row] != values])
    column[disputed] = np.nan
    counts = np.bincount(row, minlength=rows)
    counts[disputed] = 0
    return Placed(column, int(np.maximum(counts - 1, 0).sum()), len(disputed))
