"""Predicted against observed frequencies, with intervals, and what they allow one to say."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from fwsolve.arrays import Floats
from fwsolve.table import Table, Tabular
from fwsolve.wind.backtest.exceedances import DIRECTIONS, FREQUENCIES, Observed

LEAST_EPISODES = 5  # with fewer separate events, an interval spans more than a factor of 7
_TAIL = 0.025  # on each side of an interval
_UNDERSTATED = 2 / 3  # the model understates a frequency if the whole interval is below this
POOLED = "both"  # the direction of a check that pools all farms or all lines


class Check(NamedTuple):
    """One level of one farm or line, in one direction."""

    kind: str  # "farm" or "line"
    name: str
    direction: str  # "up" or "down"; "both" for "all farms" and "all lines"
    frequency: float  # at which the level was set
    level: float  # MW for a farm, a fraction of the limit for a line; NaN if pooled
    observed: float  # the share of windows that passed the level
    predicted: float
    ratio: float  # predicted over observed
    low: float  # the ends of the ratio's 95% interval
    high: float
    episodes: float  # separate events in the data; if pooled, the median over farms or lines
    checkable: bool  # whether there are enough of them to judge by


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Tabular):
    """Predicted against observed frequencies, on data that the fit did not see.

    Attributes:
        checks: a record for each farm or line, direction and level, then pooled ones. Its fields
            are kind, name, direction, frequency, level, observed, predicted, ratio, low, high,
            episodes and checkable.
        notes: what was dropped from the data, and why.
    """

    checks: tuple[Check, ...]
    notes: tuple[str, ...] = ()

    @property
    def pooled(self) -> tuple[Check, ...]:
        """The checks of all farms together and of all lines together."""
        return tuple(check for check in self.checks if check.direction == POOLED)

    @property
    def least_checkable(self) -> float:
        """The least probability that the data can check for a typical farm or line, or NaN."""
        return min((check.frequency for check in self.pooled if check.checkable), default=np.nan)

    @property
    def understated(self) -> tuple[Check, ...]:
        """The checks whose whole interval lies below 2/3."""
        return tuple(c for c in self.checks if c.checkable and c.high < _UNDERSTATED)

    @property
    def reach(self) -> str:
        """A sentence on the probability below which the model is unchecked."""
        if np.isnan(self.least_checkable):
            return "These data hold too few separate events to check any probability."
        return (
            f"These data cannot check probabilities below {self.least_checkable:g}: rarer levels "
            f"were passed on fewer than {LEAST_EPISODES} separate occasions, or not tried. "
            "Smaller probabilities rest on the model's form alone."
        )

    @property
    def warning(self) -> str | None:
        """A sentence on the worst understatement, if there is one."""
        if not self.understated:
            return None
        worst = min(self.understated, key=lambda check: check.high)
        return (
            f"The model understates the tail, in {len(self.understated)} of "
            f"{sum(check.checkable for check in self.checks)} checks. At worst, for "
            f"{_label(worst)} at a frequency of {worst.frequency:g}, predicted over observed is "
            f"{_ratio(worst)}."
        )

    def _shown(self) -> Table:
        return ratio_table(self.checks)

    def _data(self) -> Table:
        return Table(dict(zip(Check._fields, zip(*self.checks, strict=True), strict=True)))


def ratio_table(checks: Sequence[Check]) -> Table:
    """A row for each farm or line and direction, and a column for each checkable frequency."""
    rows: dict[tuple[str, ...], dict[float, Check]] = {}
    for check in checks:
        rows.setdefault((check.kind, check.name, check.direction), {})[check.frequency] = check
    frequencies = sorted({check.frequency for check in checks if check.checkable}, reverse=True)
    columns = {"predicted / observed": [_label(next(iter(r.values()))) for r in rows.values()]}
    for frequency in frequencies:
        cells = (row.get(frequency) for row in rows.values())
        columns[f"{frequency:g}"] = [_ratio(c) if c and c.checkable else "too few" for c in cells]
    return Table(columns)


def _label(check: Check) -> str:
    if check.direction == POOLED:
        return check.name
    return f"{'line ' * (check.kind == 'line')}{check.name} {check.direction}"


def _ratio(check: Check) -> str:
    if check.predicted == 0:
        return f"0 (up to {check.high:.1g})"
    return f"{check.ratio:.2f} ({check.low:.2f}–{check.high:.2f})"


def compare(observed: Observed, predicted: Floats, paths: int) -> tuple[Check, ...]:
    """Every check of counts that `exceedances.predict` made from this many paths."""
    return tuple(_each_check(observed, predicted, paths))


def _each_check(observed: Observed, predicted: Floats, paths: int) -> Iterator[Check]:
    totals = observed.windows.sum(axis=1)

    def check(members: list[int], directions: list[int], rung: int) -> Check:
        chosen = np.ix_(members, directions)
        seen, made = (table[chosen][:, :, rung] for table in (observed.counts, predicted))
        episodes = observed.episodes[chosen][:, :, rung]
        windows = totals[members].sum() * len(directions)
        low, high = _interval(
            seen.sum(axis=(0, 1)), made.sum(axis=(0, 1)), episodes.sum(), windows / paths
        )
        kind, name, *_ = observed.quantities[members[0]]
        single = len(directions) == 1
        return Check(
            kind,
            name if single else f"all {kind}s",
            DIRECTIONS[directions[0]] if single else POOLED,
            frequency=float(FREQUENCIES[rung]),
            level=float(observed.levels[members[0], directions[0], rung]) if single else np.nan,
            observed=float(seen.sum() / windows),
            predicted=float(made.sum() / windows),
            ratio=float(made.sum() / seen.sum()) if seen.any() else np.nan,
            low=low,
            high=high,
            episodes=float(np.median(episodes)),
            checkable=bool(np.median(episodes) >= LEAST_EPISODES),
        )

    rungs = range(len(FREQUENCIES))
    for index in range(len(observed.quantities)):
        for direction in range(len(DIRECTIONS)):
            yield from (check([index], [direction], rung) for rung in rungs)
    for kind in ("farm", "line"):
        if members := [i for i, one in enumerate(observed.quantities) if one.kind == kind]:
            yield from (check(members, [0, 1], rung) for rung in rungs)


def _interval(seen: Floats, made: Floats, episodes: float, one_path: float) -> tuple[float, float]:
    """The interval of Σ made / Σ seen, from counts in blocks that are taken as independent.

    The scatter between blocks gives the number of independent events that the count is worth,
    which is at most the number of episodes. The interval is Garwood's for a Poisson count of that
    size (Biometrika 28, 1936). `one_path` is what one simulated path adds to `made`.
    """
    if not seen.any():
        return np.nan, np.nan
    expected = made * seen.sum() / made.sum() if made.any() else np.full(len(seen), seen.mean())
    scatter = np.sum((seen - expected) ** 2) * len(seen) / max(len(seen) - 1, 1)
    events = min(seen.sum() ** 2 / max(scatter, 1e-300), episodes)
    fewest, most = gammaincinv([events, events + 1], [_TAIL, 1 - _TAIL]) / events * seen.sum()
    # If no path passed the level, the model may still expect up to −ln(tail) of them to.
    upper = max(made.sum(), -np.log(_TAIL) * one_path)
    return float(made.sum() / most), float(upper / fewest)
