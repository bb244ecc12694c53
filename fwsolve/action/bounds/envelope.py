"""The most that each coordinate's drift and noise can help it to move away from its start.

Arrays are (2, m, cells): moving down and up, for each coordinate, over some stretches of distance.
"""

from typing import NamedTuple

import numpy as np

from fwsolve.action.window import Window
from fwsolve.arrays import Floats, Ints
from fwsolve.sde.trace.intervals import Interval, ranges
from fwsolve.sde.trace.sparsity import colours

SIGNS = np.array([-1.0, 1.0])
OCTAVES = 2.0 ** np.arange(-70, 71)  # distances, in whatever units
_MOST_COLOURS = 64  # each costs an evaluation; with denser coupling, nothing is claimed
_NUMBERS_AT_ONCE = 2**20


class Envelope(NamedTuple):
    drift: Floats  # the largest outward drift
    variance: Floats  # the largest σᵢ²
    least_variance: Floats

    @property
    def dead(self) -> Floats:
        """Where there is no noise and the drift does not lead on."""
        return (self.variance == 0) & (self.drift <= 0)

    @np.errstate(all="ignore")
    def momentum(self, energy: Floats | float) -> Floats:
        """The largest p with p·b + ½σ²p² ≤ energy.

        The action's integrand is at least p·x' − energy for any such p. So a move within the time
        T costs at least ∫p dx − energy·T, which for the best energy is exact in one dimension.
        """
        b, a = self.drift, self.variance
        root = np.sqrt(b**2 + 2 * a * energy)
        p = np.where(b > 0, 2 * energy / (root + b), (root - b) / a)
        return np.where(self.dead, np.inf, np.where(np.isfinite(root), p, 0))


def _groups(window: Window) -> Ints:
    """Coordinates of one group do not depend on each other, so they can be examined together."""
    uses = window.structure.uses.mask
    return window.derived("groups", lambda: colours(uses | uses.T))


def envelope(window: Window, box: Floats, near: Floats, far: Floats, horizon: float) -> Envelope:
    """While a coordinate lies between `near` and `far`, and the others within `box` (2, m)."""
    groups, size, cells = _groups(window), window.size, near.shape[2]
    result = Envelope(
        np.full(near.shape, np.inf), np.full(near.shape, np.inf), np.zeros(near.shape)
    )
    if groups.max() >= _MOST_COLOURS:
        return result
    x0 = window.x0[:, None]
    own = np.hstack([x0 - far[0], x0 + near[1]]), np.hstack([x0 - near[0], x0 + far[1]])
    others = x0 + (SIGNS[:, None] * box)[..., None]
    times = Interval(np.zeros(1), np.array([horizon]))
    entries = size * (1 if window.structure.diagonal else window.structure.noises)
    pieces = np.array_split(np.arange(2 * cells), -(-2 * cells * entries // _NUMBERS_AT_ONCE))
    for group in range(groups.max() + 1):
        members = groups == group
        found = np.empty((4, size, 2 * cells))
        for some in filter(len, pieces):
            ends = zip(own, others, strict=True)
            states = Interval(*(np.where(members[:, None], a[:, some], b) for a, b in ends))
            drift, noise = ranges(window.traced, times, states)
            shape = size, -1, noise.low.shape[-1]
            with np.errstate(over="ignore"):
                squares = [(v.reshape(shape) ** 2).sum(1) for v in (noise.largest, noise.smallest)]
            # A noise too faint to be squared is still a noise.
            squares[0] += np.where(noise.largest.reshape(shape).any(1), np.finfo(float).tiny, 0)
            for index, value in enumerate((-drift.low, drift.high, *squares)):
                found[index][:, some] = value
        down, up = found[:, members, :cells], found[:, members, cells:]
        for column, rows in zip(result, ((0, 1), (2, 2), (3, 3)), strict=True):
            column[:, members] = down[rows[0]], up[rows[1]]
    return result
