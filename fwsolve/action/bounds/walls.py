"""The box that no path of finite action leaves.

A face of the box holds, for all times and with the other coordinates anywhere in the box, if

- just beyond it there is no noise and the drift does not lead on; or
- the noise fades towards it so fast that each halving of the distance costs as much as the last,
  down to the resolution of floats. Such a face cannot even be touched.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fwsolve.action.bounds.envelope import OCTAVES, envelope
from fwsolve.action.window import Window
from fwsolve.arrays import Bools, Floats

_SECTIONS = 64  # of a bracket, in each pass
_PASSES = 13  # enough to reach the resolution of floats
_DOUBT = 3  # cells after the first suspect one that stay in the bracket, as intervals overstate
_SHELLS = 2.0 ** -np.array([16, 40])  # distances to a face, relative, at which costs are compared
_FADING = 0.9  # the least ratio of those costs; it is 1 for a noise like √d or d
_MOST_ROUNDS = 4  # each passes the bounds one link further down a chain of coordinates


class Walls(NamedTuple):
    """Each is (2, m), for moving down and up."""

    distance: Floats  # from x0; ∞ where no wall is known
    untouched: Bools  # whether even reaching it has an infinite cost


def walls_of(window: Window) -> Walls:
    return window.derived("walls", lambda: _find(window))


def noise_walls(window: Window) -> Floats:
    """Bounds (2, m) on x − x0 at which a coordinate's own noise dies out. ±∞ for the rest."""
    if window.structure.additive:
        return np.full((2, window.size), np.inf) * [[-1], [1]]
    noisy = window.along.variance.any(0)
    return np.where(noisy, walls_of(window).distance, np.inf) * [[-1], [1]]


def _find(window: Window) -> Walls:
    box = np.full((2, window.size), np.inf)
    if not window.structure.additive:
        box = _zeros_of_noise(window)
        # Coupled coordinates hold each other's walls, so assume them all and drop those that fail.
        while True:
            holds = _dead_beyond(window, box, box[..., None])[..., 0] | _untouched(window, box)
            if (holds | np.isinf(box)).all():
                break
            box = np.where(holds, box, np.inf)
    box = np.where(window.frozen, 0.0, box)
    for _ in range(1 if window.structure.uncoupled else _MOST_ROUNDS):
        tighter = np.minimum(box, _first_dead_place(window, box))
        if (tighter == box).all():
            break
        box = tighter
    return Walls(box, _untouched(window, box))


def _finite(distance: Floats) -> Floats:
    return np.where(np.isinf(distance), 1.0, distance)


def _dead_beyond(window: Window, box: Floats, distance: Floats) -> Bools:
    """Whether a thin slab that begins at each distance (2, m, n) is dead."""
    near = _finite(distance)
    far = near + 4 * np.spacing(near + np.abs(window.x0)[:, None])
    return envelope(window, box, near, far, window.horizon).dead & np.isfinite(distance)


def _untouched(window: Window, box: Floats) -> Bools:
    if np.isinf(box).all():
        return np.zeros(box.shape, bool)
    wall = _finite(box)[..., None]
    found = envelope(window, box, wall * (1 - 2 * _SHELLS), wall * (1 - _SHELLS), window.horizon)
    outer, inner = np.moveaxis(found.momentum(1 / window.horizon) * _SHELLS, 2, 0)
    noisy = (found.variance > 0).all(2)
    return np.isfinite(box) & noisy & (outer > 0) & (inner >= _FADING * outer)


def _zeros_of_noise(window: Window) -> Floats:
    """Where each noise first vanishes with the others at x0. These are only candidates."""
    at_start = np.zeros((2, window.size))

    def may_vanish(grid: Floats) -> Bools:
        found = envelope(window, at_start, grid[..., :-1], grid[..., 1:], 0.0)
        return found.least_variance == 0

    return _narrowed(window, may_vanish, _DOUBT)


def _first_dead_place(window: Window, box: Floats) -> Floats:
    place = _narrowed(window, lambda grid: _dead_beyond(window, box, grid[..., 1:]), 0)
    return np.where(_dead_beyond(window, box, place[..., None])[..., 0], place, np.inf)


def _narrowed(window: Window, flagged: Callable[[Floats], Bools], doubt: int) -> Floats:
    """The far end of the first cell that stays flagged as the grid closes in; ∞ if none does."""
    grid = np.tile(np.r_[0.0, OCTAVES], (2, window.size, 1))
    alive = np.ones((2, window.size), bool)
    for _ in range(_PASSES):
        flags = flagged(grid)
        alive &= flags.any(2)
        if not alive.any():
            break
        first = flags.argmax(2)[..., None]
        last = np.minimum(first + 1 + doubt, grid.shape[2] - 1)
        low, end, high = (np.take_along_axis(grid, i, 2)[..., 0] for i in (first, first + 1, last))
        if (high - low <= np.spacing(high + np.abs(window.x0)))[alive].all():
            break
        grid = np.linspace(low, high, _SECTIONS + 1, axis=2)
    return np.where(alive, end, np.inf) if alive.any() else np.full(alive.shape, np.inf)
