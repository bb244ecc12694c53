"""From a user's arrays to windows that can be fitted or tested."""

import hashlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from fwsolve.arrays import Floats
from fwsolve.errors import InputError
from fwsolve.wind.cleaning import as_columns, bound, clean
from fwsolve.wind.windows import LEAST_HORIZONS, Windows, cut_windows


def prepare(
    rows: Floats,
    forecast: ArrayLike | None,
    capacity: Floats,
    step: float,
    horizon: float,
    names: Sequence[str],
) -> tuple[Windows, list[str]]:
    """Clean `rows` in place and cut them into windows. Also returns what was changed."""
    notes = clean(rows, capacity, step, names)
    expected = None if forecast is None else as_columns("forecast", forecast, len(names))
    if expected is not None:
        if len(expected) != len(rows):
            raise InputError(f"forecast has {len(expected):,} rows, but outputs has {len(rows):,}.")
        notes += bound(expected, capacity, [f"the forecast of {name}" for name in names])
        if uncovered := np.sum(np.isnan(expected) & np.isfinite(rows)):
            notes.append(f"Left out for want of a forecast: {uncovered:,} readings.")
    windows = cut_windows(rows, expected, capacity, step, horizon)
    if abs(windows.horizon / horizon - 1) > 0.01:
        notes.append(f"Windows span {windows.horizon:g} h, the nearest whole number of steps.")
    _require_enough(windows, names, notes)
    return windows, notes


def _require_enough(windows: Windows, names: Sequence[str], notes: Sequence[str]) -> None:
    for name, usable in zip(names, windows.usable.sum(axis=0), strict=True):
        if usable < LEAST_HORIZONS * windows.length:
            raise InputError(
                f"Too little data: {name} has {usable * windows.step:.4g} h in stretches that "
                f"cover the horizon without a gap, and {LEAST_HORIZONS * windows.horizon:g} h "
                f"({LEAST_HORIZONS} horizons) are needed. {' '.join(notes)}".rstrip()
            )


def digest(windows: Windows) -> str:
    """A short hash of the cleaned outputs."""
    return hashlib.sha256(np.ascontiguousarray(windows.outputs).data).hexdigest()[:16]
