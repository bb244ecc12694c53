"""Closed forms for independent OU farms, dX = γ(μ − X) dt + √ε l dW, that start at their means.

The formulas for current, the lower bound and the heuristic are those of Nesti, Nair and Zwart.
Nothing here uses the optimiser, so each is a check on the other.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fwsolve.arrays import Floats, finite, one_each, positive, require
from fwsolve.overload import ou_spectrum
from fwsolve.overload.lines import Lines
from fwsolve.overload.ou_spectrum import spread
from fwsolve.table import Table, Tabular

_DEGREES = (10, 14)  # of two discretisations, whose difference estimates the error
_ROUNDING = 1e-12  # relative differences below this are the arithmetic's


@dataclass(frozen=True, eq=False, repr=False)
class OURates(Tabular):
    """The five rates in closed form, as `DecayRates` defines them. NaN is where none applies.

    Attributes:
        current: (L,).
        lower_bound: (L,).
        taylor: (L,). It needs θ₀ = flow².
        first_order: (L,). It needs θ₀ = flow².
        temperature: (L,). It needs θ₀ ≤ flow², so that the overload comes at the horizon.
        temperature_error: (L,), absolute, from discretising the eigenvalues. The rest are exact.
    """

    current: Floats
    lower_bound: Floats
    taylor: Floats
    first_order: Floats
    temperature: Floats
    temperature_error: Floats

    def _data(self) -> Table:
        return Table(vars(self))

    _shown = _data


def _farms(lines: Lines, gamma: ArrayLike, volatility: ArrayLike) -> tuple[Floats, Floats]:
    count = lines.sensitivity.shape[1]
    gammas = one_each("gamma", gamma, count, "farms")
    require("gamma", gammas, gammas >= 0, "0 or more")
    return gammas, one_each("volatility", volatility, count, "farms")


def ou_rates(lines: Lines, *, gamma: ArrayLike, volatility: ArrayLike, horizon: float) -> OURates:
    """The five rates for independent OU farms that start at their means, with no optimiser.

    With ν the flow, c the sensitivities and V = Σ c²l²(1 − e^(−2γT))/γ, the current rate is
    (1 − |ν|)²/V and the lower bound (α − |ν|)²/V. The exact rate comes from the eigenvalues of the
    flow's covariance.

    Args:
        lines: L lines, with a sensitivity to each of m farms.
        gamma: γ, (m,) or one for all, per unit of time.
        volatility: l, (m,) or one for all, in the unit of X per √time.
        horizon: T, in the same unit of time.

    Returns:
        The rates, each (L,).

    Examples:
        >>> rates = fw.ou_rates(fw.Lines([[1.0]], [0.6], tau=0.5), gamma=1, volatility=1, horizon=1)
        >>> rates.current.round(5), rates.temperature.round(5)
        (array([0.18504]), array([0.40986]))
    """
    horizon = positive("horizon", horizon)
    gammas, volatilities = _farms(lines, gamma, volatility)
    powers = (lines.sensitivity * volatilities) ** 2
    flow, tau, theta0 = np.abs(lines.flow), lines.tau, lines._start
    with np.errstate(all="ignore"):
        total = 2 * powers @ spread(gammas, horizon)  # V
        warmed = -np.expm1(-horizon / tau)
        alpha = np.sqrt(np.where(theta0 < 1, theta0 + (1 - theta0) / warmed, 0))
        current = np.where(flow < 1, (1 - flow) ** 2 / total, 0)
        lower = np.where(flow < alpha, (alpha - flow) ** 2 / total, 0)
        # K(0) and K(T) over the current rate: K(t) = ½λ² Σ c²l² e^(−2γ(T−t)), and the rate is ¼λ²V.
        first = np.nan_to_num(2 * (powers @ np.exp(-2 * gammas * horizon)) / total)
        last = np.nan_to_num(2 * powers.sum(1) / total)
    steady = np.where(np.abs(theta0 - flow**2) <= _ROUNDING, current, np.nan)
    taylor = steady * (1 + tau * (last - first))
    first_order = steady * (1 + tau * (first + last / 2))

    # Where τ is 0, or the lower bound is 0 or ∞, it is the exact rate.
    temperature, error = lower.copy(), np.zeros(len(lines))
    unsolved = (tau > 0) & (lower > 0) & np.isfinite(lower)
    distinct, which = np.unique(gammas, return_inverse=True)
    pooled = powers @ (which[:, None] == np.arange(len(distinct)))  # farms of one γ act as one
    gap = (1 - theta0) - (flow**2 - theta0) * warmed  # 1 − Θ(T) without noise
    for value in np.unique(tau[unsolved]):
        rows = unsolved & (tau == value)
        spectra = (
            ou_spectrum.spectrum(pooled[rows], distinct, value, horizon, degree)
            for degree in _DEGREES
        )
        rough, fine = (ou_spectrum.rate_from(one, flow[rows], gap[rows]) for one in spectra)
        temperature[rows], error[rows] = fine, np.abs(fine - rough) + _ROUNDING * fine
    may_overload_early = unsolved & (theta0 > flow**2 + _ROUNDING)
    temperature[may_overload_early] = error[may_overload_early] = np.nan
    return OURates(current, lower, taylor, first_order, temperature, error)


def ou_path(
    lines: Lines, ts: ArrayLike, *, gamma: ArrayLike, volatility: ArrayLike, horizon: float
) -> Floats:
    """The most likely path of independent OU farms from their means to each current overload.

    x(t) − μ = λ c l² e^(−γ(T−t)) (1 − e^(−2γt))/(2γ), where c is the line's sensitivity and λ is
    such that the flow ends at its nearer limit.

    Args:
        lines: L lines, with a sensitivity to each of m farms.
        ts: The times at which to give it, (n,), from 0 to the horizon.
        gamma: γ, (m,) or one for all, per unit of time.
        volatility: l, (m,) or one for all, in the unit of X per √time.
        horizon: T, in the same unit of time.

    Returns:
        x − μ, (L, n, m). It is 0 for a line at or past its limit, and NaN for one that the farms
        cannot move.

    Examples:
        >>> lines = fw.Lines([[1.0]], flow=[0.6], tau=0.5)
        >>> fw.ou_path(lines, [0, 0.5, 1], gamma=1, volatility=1, horizon=1).ravel().round(3)
        array([0.   , 0.177, 0.4  ])
    """
    horizon = positive("horizon", horizon)
    gammas, volatilities = _farms(lines, gamma, volatility)
    times = finite("ts", ts).reshape(-1, 1)
    require("ts", times[:, 0], (times[:, 0] >= 0) & (times[:, 0] <= horizon), "within the horizon")
    shapes = volatilities**2 * np.exp(-gammas * (horizon - times)) * spread(gammas, times)
    variance = lines.sensitivity**2 @ (volatilities**2 * spread(gammas, horizon))
    needed = np.where(lines.flow < 0, -1, 1) * np.maximum(1 - np.abs(lines.flow), 0)
    with np.errstate(all="ignore"):
        pull = np.where(needed == 0, 0, needed / variance)
        return (pull[:, None] * lines.sensitivity)[:, None] * shapes
