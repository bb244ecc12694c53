"""The moments that a calibration matches: how often a farm's ramps pass each of several levels.

Ramps are counted over all starts, and also apart by how volatile the farm has been and by how far
it is from its mean, so that the model is right for a given start and not only on average.
"""

import numpy as np

from fwsolve.arrays import Floats, Ints
from fwsolve.wind.estimate.jackknife import groups
from fwsolve.wind.parameters import Parameters
from fwsolve.wind.simulation import window_means
from fwsolve.wind.windows import Windows, largest_moves

_FREQUENCIES = np.array([0.3, 0.1, 0.03, 1e-2, 3e-3, 1e-3, 3e-4])  # in the data, of the levels
_LAG = 1 / 6  # of the horizon: a line's temperature follows its flow with a lag of about this

_VOLATILITY_QUANTILES = (1 / 3, 2 / 3)  # that part calm, ordinary and gusty starts
_DISTANCE_EDGES = (0.1, 0.35, 0.65, 0.9)  # as shares of the range of distances from the mean
_CELLS = (len(_VOLATILITY_QUANTILES) + 1, len(_DISTANCE_EDGES) + 1)

# No model is exact, so each moment is allowed an error besides that of sampling. Without it, the
# plentiful small ramps would outweigh the tail. For counts these are relative errors: of the
# largest lagged rise and fall, and of the rise and fall at the horizon.
_TOLERANCE_OVERALL = np.array([0.05, 0.05, 0.1, 0.1])
_TOLERANCE_IN_A_CELL = np.array([0.3, 0.3, 0.6, 0.6])
_TOLERANCE_OF_DRIFT = 0.05  # in standard deviations of the change

# Where the model cannot match every overall count, too few ramps are the unsafe error, and count
# this many times as much as too many.
_UNDERSTATEMENT = 2

_HALF_AN_EVENT = 0.5  # added to counts, so that an empty one has a logarithm

# A table of counts has these entries on its last axis, and then one for each ramp and level.
_PATHS, _CHANGE, _SQUARED_CHANGE, _FIRST_RAMP = range(4)


class RampCounter:
    """Counts the ramps of one farm, observed or simulated, against the same levels and cells."""

    def __init__(self, windows: Windows, drift: Parameters) -> None:
        starts = windows.starts
        paths = windows.paths(windows.outputs, starts)[..., 0]
        self._times = windows.times
        # About half a window's worth of overlapping windows see the same ramp.
        self._overlap = max(windows.length / 2, 1)
        frequencies = _FREQUENCIES[_FREQUENCIES * len(starts) >= self._overlap]
        least = 0.05 * np.std(paths[-1] - paths[0]) + 1e-6 * windows.capacity.item()
        self._knots = [_knots(ramp, frequencies, least) for ramp in self._ramps(paths)]

        recent = windows.recent[starts, 0]
        distance = paths[0] - window_means(drift, windows, starts)[..., 0].mean(axis=0)
        low, high = np.quantile(distance, [0.01, 0.99])
        place = (
            groups(windows, starts),
            np.digitize(recent, np.quantile(recent, _VOLATILITY_QUANTILES)),
            np.digitize(distance, low + (high - low) * np.array(_DISTANCE_EDGES)),
        )
        self._shape = (place[0].max() + 1, *_CELLS)
        self._cell = np.zeros(len(windows.outputs), np.int64)
        self._cell[starts] = np.ravel_multi_index(place, self._shape)
        self.observed = self.count(paths, starts)

    def count(self, paths: Floats, starts: Ints) -> Floats:
        """A table of sums over paths (points, starts): (group, volatility, distance, entry)."""
        cell, cells = self._cell[starts], int(np.prod(self._shape))
        change = paths[-1] - paths[0]
        entries = [np.bincount(cell, weights, cells) for weights in (None, change, change**2)]
        for ramp, knots in zip(self._ramps(paths), self._knots, strict=True):
            # A ramp is shared between its two nearest knots, so that counts vary continuously.
            large = np.flatnonzero(ramp > knots[0])
            position = np.interp(ramp[large], knots, np.arange(len(knots)))
            below = np.minimum(position.astype(np.int64), len(knots) - 2)
            share, index = position - below, below * cells + cell[large]
            size = len(knots) * cells
            bins = np.bincount(index, 1 - share, size) + np.bincount(index + cells, share, size)
            at_least = np.cumsum(bins.reshape(len(knots), cells)[::-1], axis=0)[::-1]
            entries.extend(at_least[1:])
        return np.column_stack(entries).reshape(*self._shape, -1)

    def misfit(self, observed: Floats, simulated: Floats) -> Floats:
        """Differences between two tables, summed over groups, in units of their allowed error."""
        observed = observed / self._overlap  # as independent events
        paths = np.maximum(simulated[..., _PATHS], 1)
        simulated = simulated * (observed[..., _PATHS] / paths)[..., None]

        parts = []
        for axes in ((0, 1), (0,), (1,)):
            tolerance = _TOLERANCE_OVERALL if len(axes) == 2 else _TOLERANCE_IN_A_CELL
            seen, made = (
                table[..., _FIRST_RAMP:].sum(axis=axes) + _HALF_AN_EVENT
                for table in (observed, simulated)
            )
            tolerances = np.repeat(tolerance, seen.shape[-1] // len(tolerance))
            parts.append(np.log(made / seen) / np.sqrt(2 / (seen + made) + tolerances**2))
        parts[0] *= np.where(parts[0] < 0, _UNDERSTATEMENT, 1)

        events, squares = observed[..., _PATHS], observed[..., _SQUARED_CHANGE]
        typical = squares.sum() / events.sum()  # added, for a cell in which nothing moved
        variance = (squares + typical) * (2 + events * _TOLERANCE_OF_DRIFT**2)
        parts.append((simulated - observed)[..., _CHANGE] / np.sqrt(variance + 1e-300))
        return np.concatenate([part.ravel() for part in parts])

    def _ramps(self, paths: Floats) -> tuple[Floats, ...]:
        change = paths[-1] - paths[0]
        return *largest_moves(paths, self._times, _LAG * self._times[-1]), change, -change


def _knots(ramps: Floats, frequencies: Floats, least: float) -> Floats:
    """Rising knots, of which each neighbouring pair lies about the level of one frequency."""
    between = np.sqrt(frequencies[1:] * frequencies[:-1])
    edges = np.concatenate([[1.5 * frequencies[0]], between, [0.5 * frequencies[-1]]])
    # Knots are kept `least` apart even where many ramps are equal, as at 0.
    spacing = least * np.arange(1, len(edges) + 1)
    return np.maximum.accumulate(np.maximum(np.quantile(ramps, 1 - edges) - spacing, 0)) + spacing
