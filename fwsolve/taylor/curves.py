"""One line's five rates as functions of τ, and how far each approximation is from the exact one."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fwsolve.arrays import Bools, Floats, Ints
from fwsolve.errors import ConvergenceWarning
from fwsolve.overload.lines import Lines
from fwsolve.overload.rates import decay_rates
from fwsolve.overload.results import NAMES
from fwsolve.sde.equation import SDE
from fwsolve.status import SETTLED, Status

APPROXIMATIONS = ("taylor", "lower_bound", "first_order")

_PER_DECADE = 8  # values of τ at which the errors are looked at
_MOST_SCANNED = 60  # of those in all, however many decades are asked for
_SHARP = 0.005  # the relative gap in τ to which the end of a range is found
_MOST_HALVINGS = 16  # only a gap that starts at τ = 0 needs so many
_BAND = 10  # the greatest ratio of two τ in one solve, whose mesh is that of its least τ


class Model(NamedTuple):
    sde: SDE
    horizon: float
    tolerance: float


@dataclass(frozen=True, eq=False)
class Curves:
    """Each array is (n, 5): a row for each τ, in rising order, and a column for each of NAMES."""

    tau: Floats  # (n,)
    rates: Floats
    errors: Floats
    statuses: np.ndarray
    local: Bools  # where the rate is a bound that rests on local solves
    reasons: np.ndarray

    def at(self, taus: Floats) -> "Curves":
        rows = np.searchsorted(self.tau, taus)
        return Curves(*(array[rows] for array in vars(self).values()))

    def column(self, name: str) -> tuple[Floats, Floats, np.ndarray]:
        index = NAMES.index(name)
        return self.rates[:, index], self.errors[:, index], self.statuses[:, index]

    def status(self, name: str) -> np.ndarray:
        return self.statuses[:, NAMES.index(name)]

    def plain(self, name: str) -> Floats:
        """The rates, with NaN for any that did not converge or does not apply."""
        rate, _, status = self.column(name)
        return np.where(np.isin(status, SETTLED), rate, np.nan)

    def unsettled(self, name: str) -> Bools:
        return ~np.isin(self.status(name), [*SETTLED, Status.NOT_APPLICABLE])

    def excess(self, name: str) -> Floats:
        """The approximation less the exact rate, and 0 where both are ∞."""
        approximate, exact = self.plain(name), self.plain("temperature")
        return np.subtract(approximate, exact, out=np.zeros(len(exact)), where=approximate != exact)

    def relative_error(self, name: str) -> Floats:
        """approximate/exact − 1, and 0 where both are 0 or both are ∞."""
        with np.errstate(all="ignore"):
            ratio = self.plain(name) / self.plain("temperature")
        return np.where(self.excess(name) == 0, 0.0, ratio - 1)

    def overstates(self, name: str, tolerance: float) -> Bools:
        """Whether it exceeds the exact rate by more than the solves can account for."""
        exact, error, _ = self.column("temperature")
        _, own_error, _ = self.column(name)
        return self.excess(name) > own_error + np.maximum(error, tolerance * exact)

    def side(self, name: str, within: float) -> Floats:
        """−1 below the band ±`within` of relative error, 0 in it and +1 above.

        NaN where it is unknown, and where the exact rate is ∞, so that nothing can be near it.
        """
        error = np.where(np.isinf(self.plain("temperature")), np.nan, self.relative_error(name))
        return np.where(np.abs(error) <= within, 0, np.sign(error))

    def ranges(self, name: str, within: float) -> list[tuple[float, float]]:
        """The intervals of τ over which the relative error stays in the band."""
        good = np.r_[False, self.side(name, within) == 0, False]
        opens, closes = good[1:-1] & ~good[:-2], good[1:-1] & ~good[2:]
        return list(zip(self.tau[opens].tolist(), self.tau[closes].tolist(), strict=True))


def with_tau(lines: Lines, rows: Ints, tau: Floats) -> Lines:
    """These rows of `lines` with other τ."""
    theta0 = None if lines.theta0 is None else lines.theta0[rows]
    return Lines(lines.sensitivity[rows], lines.flow[rows], tau, theta0)


def trace_curves(model: Model, lines: Lines, row: int, taus: Floats, within: float) -> Curves:
    """The rates at `taus`, at 0, between them, and closely where an error crosses ±`within`."""
    scan = np.zeros(1)
    if top := taus.max():
        bottom = min(taus[taus > 0].min(), top / 10, model.horizon / 100)
        count = int(np.clip(_PER_DECADE * (np.log10(top) - np.log10(bottom)), 2, _MOST_SCANNED))
        scan = np.r_[0, np.geomspace(bottom, top, count + 1)[:-1]]
    curves = _solved(model, lines, row, np.union1d(scan, taus))
    for _ in range(_MOST_HALVINGS):
        steps = np.diff([curves.side(name, within) for name in APPROXIMATIONS])
        low, high = curves.tau[:-1], curves.tau[1:]
        crossed = (np.abs(steps) > 0).any(0) & (high > low * (1 + _SHARP))
        if not crossed.any():
            break
        curves = _merged([curves, _solved(model, lines, row, (low + high)[crossed] / 2)])
    return curves


def _solved(model: Model, lines: Lines, row: int, taus: Floats) -> Curves:
    parts = []
    while len(taus):
        near = taus <= _BAND * taus[0]
        band, taus = taus[near], taus[~near]
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            found = decay_rates(
                model.sde,
                with_tau(lines, np.full(len(band), row), band),
                horizon=model.horizon,
                tolerance=model.tolerance,
            )
        results = [found[name] for name in NAMES]
        rates, errors, statuses, local = (
            np.column_stack([getattr(result, part) for result in results])
            for part in ("rate", "error", "status", "local")
        )
        reasons = [[result.reason(i) for result in results] for i in range(len(band))]
        parts.append(Curves(band, rates, errors, statuses, local, np.array(reasons)))
    return _merged(parts)


def _merged(parts: list[Curves]) -> Curves:
    fields = zip(*(vars(part).values() for part in parts), strict=True)
    arrays = [np.concatenate(field) for field in fields]
    order = np.argsort(arrays[0])
    return Curves(*(array[order] for array in arrays))
