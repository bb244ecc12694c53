"""Counting how often farms and lines move past a ladder of levels, in the data and in a model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d

from fwsolve.arrays import Floats, Ints
from fwsolve.progress import Progress
from fwsolve.wind.backtest.quantities import Quantity
from fwsolve.wind.parameters import Parameters
from fwsolve.wind.simulation import STATES_AT_ONCE, simulate, substeps, white_noise
from fwsolve.wind.windows import Windows

FREQUENCIES = np.array([1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4])
DIRECTIONS = ("up", "down")

_EULER_STEPS = 60


@dataclass(frozen=True, eq=False)
class Observed:
    """What the data did. Each level is passed with one of `FREQUENCIES`."""

    quantities: Sequence[Quantity]
    windows: Floats  # (quantity, block): how many are usable
    levels: Floats  # (quantity, direction, frequency)
    counts: Floats  # (quantity, direction, frequency, block): windows that pass the level
    episodes: Floats  # (quantity, direction, frequency): of those, the ones that follow no other


def observe(windows: Windows, quantities: Sequence[Quantity]) -> Observed:
    """Set the levels from the data. Every quantity must have a usable window."""
    blocks, shape = windows.block[-1] + 1, (len(quantities), len(DIRECTIONS), len(FREQUENCIES))
    totals, counts = np.zeros((len(quantities), blocks)), np.zeros((*shape, blocks))
    levels, episodes = np.zeros(shape), np.zeros(shape)
    for index, quantity in enumerate(quantities):
        starts = np.flatnonzero(quantity.usable(windows))
        farms = np.flatnonzero(quantity.weights)
        series = sum(np.nan_to_num(windows.outputs[:, i]) * quantity.weights[i] for i in farms)
        totals[index] = np.bincount(windows.block[starts], minlength=blocks)
        paths = windows.paths(np.asarray(series), starts)
        for direction, moves in enumerate(quantity.moves(paths, windows.times)):
            ladder = levels[index, direction] = np.quantile(moves, 1 - FREQUENCIES)
            counts[index, direction] = _passing(moves, ladder, windows.block[starts], blocks)
            earlier = _largest_before(moves, starts, windows)
            episodes[index, direction] = [np.sum((moves > x) & (earlier <= x)) for x in ladder]
    return Observed(quantities, totals, levels, counts, episodes)


def predict(
    parameters: Parameters,
    windows: Windows,
    observed: Observed,
    paths: int,
    seed: int,
    progress: Progress | None = None,
) -> Floats:
    """The counts that the model expects in place of `observed.counts`.

    They are 0 in blocks where `windows` has no usable start.
    """
    random, blocks = np.random.default_rng(seed), observed.counts.shape[-1]
    usable = [quantity.usable(windows) for quantity in observed.quantities]
    weights = np.array([quantity.weights for quantity in observed.quantities], np.float32)
    hits, tried = np.zeros_like(observed.counts), np.zeros_like(observed.windows)
    batches = -(-paths * len(parameters.capacity) // STATES_AT_ONCE)
    for done, starts in enumerate(np.array_split(windows.spread_starts(paths), batches)):
        if progress:
            progress(done, batches)
        noise = white_noise(random, parameters, len(starts))
        outputs = simulate(parameters, windows, starts, noise, substeps(windows, _EULER_STEPS))
        sums = weights @ np.swapaxes(outputs, 1, 2)
        for index, quantity in enumerate(observed.quantities):
            kept = usable[index][starts]
            block = windows.block[starts[kept]]
            tried[index] += np.bincount(block, minlength=blocks)
            for direction, moves in enumerate(quantity.moves(sums[:, index], windows.times)):
                ladder = observed.levels[index, direction]
                hits[index, direction] += _passing(moves[kept], ladder, block, blocks)
    return hits * (observed.windows / np.maximum(tried, 1))[:, None, None]


def _passing(moves: Floats, levels: Floats, block: Ints, blocks: int) -> Floats:
    """(level, block): how many moves are above each of the rising levels."""
    passed = np.searchsorted(levels, moves)
    bins = np.bincount(passed * blocks + block, minlength=(len(levels) + 1) * blocks)
    return np.cumsum(bins.reshape(-1, blocks)[:0:-1], axis=0)[::-1]


def _largest_before(moves: Floats, starts: Ints, windows: Windows) -> Floats:
    """For each window, the largest move among the earlier windows that overlap it."""
    by_row = np.full(len(windows.block) + 1, -np.inf)
    by_row[starts + 1] = moves
    size = windows.length
    trailing = maximum_filter1d(by_row, size, mode="nearest", origin=(size - 1) // 2)
    return trailing[starts]
