"""How far a path whose action is within a budget can move each coordinate.

Each coordinate is bounded by itself (see `Envelope.momentum`), with the others anywhere within
their own reach. So the bound on a hidden wind speed bounds the output that it drives, in turn.
"""

from dataclasses import dataclass

import numpy as np

from fwsolve.action.bounds.envelope import OCTAVES, SIGNS, envelope
from fwsolve.action.bounds.walls import walls_of
from fwsolve.action.structure import everywhere
from fwsolve.action.window import Window
from fwsolve.arrays import Bools, Floats
from fwsolve.sde.trace.intervals import Interval, all_ranges

SLICES = np.arange(1, 33) / 32  # of the horizon, at which the reach is kept
_CELLS = 128  # to a coordinate's reach. A bound is looser by about one of them.
_ENERGIES = 2.0 ** np.r_[-20:-4:2, -4:4, 4:30:5]  # in units of the budget over the horizon
_ENDLESS = 1e100  # stands for an infinite budget or horizon
_MOST_ROUNDS = 4  # each passes the bounds one link further down a chain of coordinates
_PATH_ERROR = 1e-6  # of the noise-free path, relative to how far it moves


@dataclass(frozen=True, eq=False)
class Reach:
    """Distances from x0. Each array is (2, m), for moving down and up."""

    budget: float
    by_time: Floats  # (2, m, slices): the farthest, up to each slice of the horizon
    free: Floats  # a move by d costs the coordinate's own noise at least (d − free)²/2V,
    variance: Floats  # with this V
    overlap: Floats | None  # (m, m): bounds on the correlations of the noises; None if they are 0

    @property
    def farthest(self) -> Floats:
        return self.by_time[..., -1]

    @np.errstate(all="ignore")
    def along(self, normals: Floats, budgets: Floats | None = None) -> Floats:
        """A bound on normal·(x − x0) for each row of `normals`, which may have smaller `budgets`.

        It is the smaller of two: every coordinate at its farthest, and the budget shared by all.
        """
        pushes = np.maximum(SIGNS[:, None, None] * normals, 0)
        farthest, free, deviation = (
            np.minimum(a, _ENDLESS) for a in (self.farthest, self.free, np.sqrt(self.variance))
        )
        alone = pushes[0] @ farthest[0] + pushes[1] @ farthest[1]
        if self.budget == np.inf:
            return alone
        weights = pushes[0] * deviation[0] + pushes[1] * deviation[1]
        spread = weights if self.overlap is None else weights @ self.overlap
        budget = self.budget if budgets is None else budgets
        shared = np.sqrt(2 * budget * np.vecdot(spread, weights))
        return np.minimum(alone, shared + pushes[0] @ free[0] + pushes[1] @ free[1])


def reach_of(window: Window, budget: float, *, forever: bool = False) -> Reach:
    """`forever` lifts the horizon, which needs time-free coefficients."""
    horizon = _ENDLESS if forever else window.horizon
    return window.derived(("reach", budget, horizon), lambda: _find(window, budget, horizon))


def _range(window: Window, slot: int) -> Interval:
    """Of one of the SDE's values, over all times and states."""
    values = window.derived("ranges", lambda: all_ranges(window.traced, *everywhere(window.size)))
    return Interval(*(end[..., 0] for end in values[slot]))


def noise_can_vanish(window: Window) -> bool:
    """Whether some noise is not bounded away from 0. It is far quicker than finding the walls."""
    noise = _range(window, window.traced.program.results[1])
    return not window.structure.additive and not ((noise.smallest > 0) | (noise.largest == 0)).all()


def noiseless(window: Window) -> Bools:
    """The coordinates that no noise reaches, even through others. They keep to their own path."""
    noise = _range(window, window.traced.program.results[1]).largest
    reached = noise.reshape(window.size, -1).any(1) & ~window.frozen
    for _ in range(window.size):
        further = (window.structure.uses.mask @ reached) & ~window.frozen
        if (further == reached).all():
            break
        reached = further
    return ~reached


def _overlap(window: Window) -> Floats | None:
    structure = window.structure
    if structure.diagonal:
        return None
    if structure.mixing or (structure.additive and structure.time_free):
        slot = structure.mixing[1] if structure.mixing else structure.program.results[1]
        low, high = _range(window, slot)
        if (low == high).all():
            rows = low / (np.linalg.norm(low, axis=1, keepdims=True) + 1e-300)
            return np.abs(rows @ rows.T)
    driven = 1.0 * (_range(window, structure.program.results[1]).largest > 0)
    return 1.0 * (driven @ driven.T > 0)


@np.errstate(all="ignore")
def _find(window: Window, budget: float, horizon: float) -> Reach:
    walls, allowed = walls_of(window).distance, min(budget, _ENDLESS**2)
    box = walls
    known = noiseless(window) & (window.lost is None) & (window.steady or horizon < _ENDLESS)
    if known.any():
        box = np.where(known, _own_path(window)[..., -1], box)
    even = np.linspace(0, 1, _CELLS + 1)
    for _ in range(1 if window.structure.uncoupled else _MOST_ROUNDS):
        before = box
        rough = np.minimum(np.r_[0.0, OCTAVES], box[..., None])
        costs = _costs(window, box, rough, allowed, horizon, SLICES[-1:])
        box = np.minimum(box, _farthest(rough, costs, allowed)[..., 0])
        for slices in (SLICES[-1:], SLICES):  # the second time on a grid that fits more closely
            grid = np.where(np.isinf(box), 1.0, box)[..., None] * even
            costs = _costs(window, box, grid, allowed, horizon, slices)
            by_time = np.minimum(box[..., None], _farthest(grid, costs, allowed))
            covered, box = np.isfinite(box), by_time[..., -1]
        if (box >= 0.99 * before).all():
            break
    if known.any():
        by_time = np.where(known[:, None], _own_path(window), by_time)
    # A move that ends in a cell costs at least what it takes to reach that cell.
    entering, ends = costs[..., :-1, -1], grid[..., 1:]
    free = np.where(covered, np.where(entering <= 0, ends, 0).max(2), np.inf)
    affordable = (entering > 0) & (entering <= allowed)
    variance = np.where(affordable, (ends - free[..., None]) ** 2 / (2 * entering), 0).max(2)
    return Reach(budget, by_time, np.minimum(free, box), variance, _overlap(window))


def _own_path(window: Window) -> Floats:
    """How far the noise-free path has gone by the end of each slice, (2, m, slices)."""
    ts = np.union1d(window.dense.ts, SLICES * window.horizon)
    moves = SIGNS[:, None, None] * window.reference(ts).T
    # Between two samples it can overshoot by no more than about their second difference.
    bends = np.abs(np.diff(moves, 2, prepend=moves[..., :1], append=moves[..., -1:]))
    turning = np.diff(np.sign(np.diff(moves, prepend=0)), append=0) < 0
    turning[..., -1] = False
    moves = moves + turning * bends + _PATH_ERROR * np.abs(moves).max(2, keepdims=True)
    farthest = np.maximum.accumulate(np.maximum(moves, 0), axis=2)
    return farthest[..., np.searchsorted(ts, SLICES * window.horizon)]


def _costs(
    window: Window, box: Floats, grid: Floats, budget: float, horizon: float, slices: Floats
) -> Floats:
    """Bounds on the cost of reaching each point of `grid` by each slice: (2, m, points, slices)."""
    found = envelope(window, box, grid[..., :-1], grid[..., 1:], horizon)
    widths = np.diff(grid)
    best = np.zeros((len(slices), *grid.shape))  # with the long axes last, NumPy is quicker
    gained = np.zeros(grid.shape)
    for energy in _ENERGIES * budget / horizon:
        np.cumsum(np.where(widths > 0, found.momentum(energy) * widths, 0), 2, out=gained[..., 1:])
        np.maximum(best, gained - energy * horizon * slices[:, None, None, None], out=best)
    return np.moveaxis(best, 0, -1)


def _farthest(grid: Floats, costs: Floats, budget: float) -> Floats:
    """The first point that costs more than the budget, for each slice; ∞ if there is none."""
    beyond = costs > budget
    return np.where(beyond.any(2), np.take_along_axis(grid, beyond.argmax(2), 2), np.inf)
