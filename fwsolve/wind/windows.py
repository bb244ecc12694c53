"""A series seen as overlapping windows of one horizon, each with its recent volatility."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fwsolve.arrays import Bools, Floats, Ints
from fwsolve.errors import InputError

# A step is measured in the angle arcsin(2x − 1), in which Jacobi noise has one size everywhere.
# The bounds are moved out by this fraction of capacity, or meter noise there would count as gusts.
_ANGLE_MARGIN = 0.02
_CALM = 0.01  # 1/√h, added to a measured volatility so that a still meter has a finite logarithm

# The running mean of steps remembers this many horizons, which best predicts the next move, but
# at least so many rows, since one step is a noisy measure.
_MEMORY_HORIZONS, _MEMORY_ROWS = 2 / 3, 6
ENOUGH_HISTORY = 0.5  # the share of the running mean's weight that must fall on measured steps

LEAST_HORIZONS = 100  # of usable data for each farm: ten events at a frequency of 0.1
_MOST_POINTS = 24  # at which a window is looked at after its start

# Blocks are taken as independent of each other. They are as long as leaves about 60 of them,
# within these numbers of horizons.
_BLOCKS, _SHORTEST_BLOCK, _LONGEST_BLOCK = 60, 12, 168


def memory_rows(step: float, horizon: float) -> float:
    return max(_MEMORY_HORIZONS * horizon / step, _MEMORY_ROWS)


def step_volatility(fractions: Floats, step: float) -> Floats:
    """The size of the step into each row of outputs over capacity, in 1/√h. NaN after a gap."""
    angle = np.arcsin((2 * fractions - 1) / (1 + 2 * _ANGLE_MARGIN))
    return abs(np.diff(angle, axis=0, prepend=np.nan)) / np.sqrt(step)


def log_volatility(volatility: Floats) -> Floats:
    return np.log(volatility + _CALM)


def recent_volatility(fractions: Floats, step: float, horizon: float) -> tuple[Floats, Floats]:
    """At each row, the log of a running mean of step sizes, and the share of it that was seen."""
    from scipy.signal import lfilter  # slow to import, and not needed to check a study

    sizes = step_volatility(fractions, step)
    decay = np.exp(-1 / memory_rows(step, horizon))
    total, share = (
        lfilter([1 - decay], [1, -decay], values, axis=0)
        for values in (np.nan_to_num(sizes), np.isfinite(sizes).astype(float))
    )
    return log_volatility(total / np.maximum(share, 1e-12)), share


@dataclass(frozen=True, eq=False)
class Windows:
    """A window starts at every row. It is usable for a farm that has no gap in it."""

    outputs: Floats  # (n, m) MW
    forecast: Floats | None  # (n, m) MW
    capacity: Floats  # (m,) MW
    step: float  # h
    offsets: Ints  # the rows of a window that are looked at, from 0 to its last
    recent: NDArray[np.float32]  # (n, m), from `recent_volatility`
    usable: Bools  # (n, m)
    block: Ints  # (n,), rising

    @property
    def length(self) -> int:
        """The steps in a window."""
        return int(self.offsets[-1])

    @property
    def times(self) -> Floats:
        return self.offsets * self.step

    @property
    def horizon(self) -> float:
        return self.length * self.step

    @property
    def starts(self) -> Ints:
        """The rows at which some farm has a usable window."""
        return np.flatnonzero(self.usable.any(axis=1))

    def spread_starts(self, count: int) -> Ints:
        """Exactly `count` starts, evenly thinned or repeated."""
        starts = self.starts
        return starts[np.arange(count) * len(starts) // count]

    def paths(self, values: Floats, starts: Ints) -> Floats:
        """Rows of `values` along the windows: (points, starts, ...)."""
        return values[self.offsets[:, None] + starts]

    def of_farm(self, farm: int) -> "Windows":
        def column(values: Floats) -> Floats:
            return np.ascontiguousarray(values[..., farm : farm + 1])

        return replace(
            self,
            outputs=column(self.outputs),
            forecast=None if self.forecast is None else column(self.forecast),
            capacity=column(self.capacity),
            recent=column(self.recent),
            usable=column(self.usable),
        )

    def of_fold(self, fold: int) -> "Windows":
        """Only the windows that lie wholly in even (0) or in odd (1) blocks."""
        inside = (self.block % 2 == fold) & (np.roll(self.block, -self.length) == self.block)
        return replace(self, usable=self.usable & inside[:, None])


def cut_windows(
    outputs: Floats, forecast: Floats | None, capacity: Floats, step: float, horizon: float
) -> Windows:
    """Windows of the whole number of steps that is nearest to `horizon`, from cleaned outputs."""
    if horizon < 0.99 * step:
        raise InputError(
            f"The horizon, {horizon:g} h, is shorter than the step of the series, {step:g} h. "
            "Both are in hours."
        )
    length = round(horizon / step)
    recent = np.empty(outputs.shape, np.float32)
    usable = np.zeros(outputs.shape, bool)
    for farm, column in enumerate(outputs.T):
        recent[:, farm], share = recent_volatility(column / capacity[farm], step, horizon)
        missing = np.isnan(column if forecast is None else column + forecast[:, farm])
        gaps_before = np.concatenate([[0], np.cumsum(missing)])
        whole = gaps_before[length + 1 :] == gaps_before[: -length - 1]
        usable[: len(whole), farm] = whole & (share[: len(whole)] >= ENOUGH_HISTORY)

    seen = np.cumsum(usable.any(axis=1))
    size = np.clip(seen[-1] // _BLOCKS, _SHORTEST_BLOCK * length, _LONGEST_BLOCK * length)
    offsets = np.linspace(0, length, min(length, _MOST_POINTS) + 1).round().astype(np.int64)
    block = np.maximum(seen - 1, 0) // size
    return Windows(outputs, forecast, capacity, step, offsets, recent, usable, block)


def largest_moves(paths: Floats, times: Floats, tau: float) -> tuple[Floats, Floats]:
    """The largest rise and the largest fall from the start, after a first-order lag of τ hours."""
    weights = -np.expm1(-np.diff(times) / tau) if tau > 0 else np.ones(len(times) - 1)
    lagged, rise, fall = np.zeros_like(paths[:3], shape=(3, *paths.shape[1:]))
    for weight, values in zip(weights.tolist(), paths[1:], strict=True):
        lagged += weight * (values - paths[0] - lagged)
        np.maximum(rise, lagged, out=rise)
        np.maximum(fall, -lagged, out=fall)
    return rise, fall
