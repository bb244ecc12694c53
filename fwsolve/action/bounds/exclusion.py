"""Which events lie beyond a reach, so that their rate is more than its budget."""

import numpy as np

from fwsolve.action.bounds.envelope import SIGNS
from fwsolve.action.bounds.reach import SLICES, Reach, noiseless
from fwsolve.action.bounds.walls import walls_of
from fwsolve.action.events.conditions import Conditions, HalfSpaces
from fwsolve.action.window import Window
from fwsolve.arrays import Bools, Floats, Ints
from fwsolve.sde.trace.intervals import Interval, ranges

_ROUNDING = 1e-12  # relative. Interval arithmetic here does not round outwards.
_PATH_ERROR = 1e-6  # of the noise-free path, relative to how far it moves
_NUMBERS_AT_ONCE = 2**20


def beyond_half_spaces(
    reach: Reach, half_spaces: HalfSpaces, budgets: Floats | None = None
) -> Bools:
    """For each row. It takes two matrix products, so it suits millions of rows."""
    normal, gap = half_spaces
    result, step = np.zeros(len(gap), bool), max(_NUMBERS_AT_ONCE // normal.shape[1], 1)
    for first in range(0, len(gap), step):
        rows = slice(first, first + step)
        own = None if budgets is None else budgets[rows]
        result[rows] = reach.along(normal[rows], own) < gap[rows] * (1 - _ROUNDING)
    return result


def beyond(
    window: Window, reach: Reach, conditions: Conditions, rows: Ints, *, forever: bool = False
) -> Bools:
    """For each of some rows, by all that is known of them."""
    if conditions.target is not None:
        return np.full(len(rows), _end_is_beyond(window, reach, conditions.target, forever))
    result = np.zeros(len(rows), bool)
    if conditions.half_spaces is not None:
        result = beyond_half_spaces(reach, HalfSpaces(*(a[rows] for a in conditions.half_spaces)))
    step = max(_NUMBERS_AT_ONCE // (len(SLICES) * window.size), 1)
    left = np.flatnonzero(~result)
    for first in range(0, len(left), step):
        some = left[first : first + step]
        highest = _highest_margins(window, reach, conditions, rows[some], forever)
        result[some] = highest < -conditions.allowance
    return result


def _end_is_beyond(window: Window, reach: Reach, target: Floats, forever: bool) -> bool:
    distance, walls = SIGNS[:, None] * target, walls_of(window)
    on_wall = walls.untouched & (distance >= walls.distance * (1 - 4 * np.finfo(float).eps))
    if (on_wall | (distance > reach.farthest * (1 + _ROUNDING))).any():
        return True
    if window.lost or forever:
        return False
    missed = np.abs(target - window.path[-1]) > _PATH_ERROR * np.abs(window.path).max(0)
    return bool((missed & noiseless(window)).any())


@np.errstate(all="ignore")
def _highest_margins(
    window: Window, reach: Reach, conditions: Conditions, rows: Ints, forever: bool
) -> Floats:
    """Bound both parts of the margin on each slice of time, and integrate the running part."""
    edges, count = np.r_[0.0, SLICES] * window.horizon, len(rows)
    distances = reach.by_time * (1 + _ROUNDING)
    # One more box, for the terminal part at the horizon itself.
    times = Interval(np.tile(edges, count), np.tile(np.r_[edges[1:], edges[-1]], count))
    distances = np.concatenate([distances, distances[..., -1:]], 2)
    low, high = window.x0[:, None] + SIGNS[:, None, None] * distances
    if not (forever or window.lost):
        own, error = noiseless(window), _PATH_ERROR * np.abs(window.path).max(0)
        end = window.x0 + window.path[-1]
        low[own, -1], high[own, -1] = (end - error)[own], (end + error)[own]
    if forever:
        low, high = low[:, -1:].repeat(len(edges), 1), high[:, -1:].repeat(len(edges), 1)
    states = Interval(np.tile(low, count), np.tile(high, count))
    data = Interval.exactly(conditions.data[rows].T.repeat(len(edges), 1))
    terminal, running = (
        np.broadcast_to(part.high, times.low.shape).reshape(count, -1)
        for part in ranges(conditions.traced, times, states, data)[:2]
    )
    decay, width = conditions.decay[rows], np.inf if forever else edges[1]
    kept = np.where(decay > 0, np.exp(-decay * width), 1.0)
    weight = np.where(decay > 0, -np.expm1(-decay * width) / decay, width)
    integral, highest = np.zeros(count), np.full(count, -np.inf)
    for index in range(len(SLICES)):
        before = integral
        integral = kept * before + np.where(running[:, index] == 0, 0, weight * running[:, index])
        highest = np.maximum(highest, terminal[:, index] + np.maximum(before, integral))
    return highest if conditions.any_time or forever else terminal[:, -1] + integral
