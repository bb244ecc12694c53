"""Checking measured outputs, and removing the readings that say nothing about the wind."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from fwsolve.arrays import Bools, Floats
from fwsolve.errors import InputError

MOST_READINGS = 100_000_000  # rows times farms: 19 years of 5-minute rows for 50 farms

# A turbine at rest draws a little power, and one in a gust passes its rating. Beyond these
# fractions of capacity a reading is a fault, or a code such as −9999.
_LOWEST, _HIGHEST = -0.1, 1.2
_MOST_TOO_HIGH = 0.1  # with a larger share of readings too high, the unit or capacity is wrong
_LOW_USE = 0.1  # a farm that stays below this share of its capacity is worth a note
_SPIKE = 2  # times the 99th percentile, above which a reading does not show the capacity

_OUTAGE_HOURS = 24  # a longer run at zero is taken for an outage and not for a calm
_NEAR_ZERO, _NEAR_FULL = 0.02, 0.95  # of capacity; outside these, a steady reading is natural
_STUCK_HOURS, _STUCK_ROWS = 1, 4  # the shortest run of one value that is taken for a stuck meter
_STUCK_CHANCE = 1e-6  # a coarse meter repeats itself, so the run must also be this unlikely


def as_columns(name: str, values: ArrayLike, farms: int | None = None) -> Floats:
    """A copy of `values` as (rows, farms), with NaN for gaps. A vector is the rows of one farm."""
    try:
        if np.iscomplexobj(values):
            raise TypeError
        array = np.ma.filled(np.ma.array(values, dtype=np.float64, copy=True), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold real numbers, but is {values!r:.80}.") from None
    if array.ndim == 1 and farms in (None, 1):
        array = array[:, None]
    if array.ndim != 2 or not array.size or farms not in (None, array.shape[1]):
        columns = "each farm" if farms is None else f"each of the {farms} farms"
        raise InputError(
            f"{name} must have a row for each time and a column for {columns}, "
            f"but has shape {array.shape}."
        )
    if array.size > MOST_READINGS:
        raise InputError(f"{name} has {array.size:,} readings; the limit is {MOST_READINGS:,}.")
    return array


def apparent_capacity(name: str, readings: Floats) -> float:
    """The largest reading that is not a lone spike."""
    producing = readings[readings > 0]
    if not len(producing):
        raise InputError(f"Too little data: {name} has no output above 0.")
    return float(producing[producing <= _SPIKE * np.quantile(producing, 0.99)].max())


def bound(outputs: Floats, capacity: Floats, names: Sequence[str]) -> list[str]:
    """In place, move readings just outside [0, capacity] to the bound, and drop those far outside.

    Returns a sentence for each kind of change.
    """
    too_high = outputs > _HIGHEST * capacity
    suspect = too_high.sum(axis=0) > _MOST_TOO_HIGH * np.isfinite(outputs).sum(axis=0) + 1
    for farm in np.flatnonzero(suspect).tolist():
        raise InputError(
            f"{names[farm]}: {too_high[:, farm].sum():,} readings are far above the capacity of "
            f"{capacity[farm]:g} MW, up to {np.nanmax(outputs[:, farm]):g}. Is the capacity right, "
            "and are the readings in MW and not kW?"
        )
    impossible = too_high | (outputs < _LOWEST * capacity)
    outputs[impossible] = np.nan
    notes = [
        *_note("Dropped as far outside 0 to capacity", impossible, names),
        *_note("Slightly negative, and set to 0", outputs < 0, names),
        *_note("Slightly above capacity, and set to it", outputs > capacity, names),
    ]
    np.clip(outputs, 0, capacity, out=outputs)
    return notes


def clean(outputs: Floats, capacity: Floats, step: float, names: Sequence[str]) -> list[str]:
    """In place, `bound` the readings, and drop outages and stuck meters. Returns what was done."""
    notes = _note("Missing", np.isnan(outputs), names) + bound(outputs, capacity, names)
    for name, largest, limit in zip(names, np.fmax.reduce(outputs), capacity, strict=True):
        if largest < _LOW_USE * limit:
            notes.append(f"{name} never passes {largest:g} of {limit:g} MW. Check the units.")
    outage, stuck = np.zeros((2, *outputs.shape), bool)
    for farm, column in enumerate(outputs.T):
        outage[:, farm], stuck[:, farm] = steady_runs(column / capacity[farm], step)
    outputs[outage | stuck] = np.nan
    return [
        *notes,
        *_note(f"Dropped as an outage, at zero for over {_OUTAGE_HOURS} h", outage, names),
        *_note("Dropped as a stuck meter, or a farm held at one output", stuck, names),
    ]


def steady_runs(fractions: Floats, step: float) -> tuple[Bools, Bools]:
    """Which readings of one farm lie in a long run at zero, and which in a stuck run."""
    firsts = np.flatnonzero(np.diff(fractions, prepend=np.nan) != 0)
    lengths, values = np.diff(firsts, append=len(fractions)), fractions[firsts]
    outage = (values <= _NEAR_ZERO) & (lengths * step > _OUTAGE_HOURS)

    moving = (values > _NEAR_ZERO) & (values < _NEAR_FULL)
    repeats = (np.sum(lengths[moving] > 1) + 1) / (moving.sum() + 2)
    unlikely = (lengths - 1) * np.log(repeats) < np.log(_STUCK_CHANCE)
    stuck = moving & unlikely & (lengths >= max(_STUCK_ROWS, round(_STUCK_HOURS / step)))
    stuck |= (values > _NEAR_ZERO) & (lengths * step > _OUTAGE_HOURS) & (values != 1)
    return np.repeat(outage, lengths), np.repeat(stuck, lengths)


def _note(what: str, readings: Bools, names: Sequence[str]) -> list[str]:
    counts = readings.sum(axis=0)
    farms = [f"{count:,} of {name}" for count, name in zip(counts, names, strict=True) if count]
    if len(farms) > 1 and (counts == counts[0]).all():
        farms = [f"{counts[0]:,} of each farm"]
    return [f"{what} (readings): {', '.join(farms)}."] if farms else []
