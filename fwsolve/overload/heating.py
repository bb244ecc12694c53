"""The map ξ_τ from flow to temperature: τΘ' + Θ = Y²."""

from types import ModuleType

import numpy as np
from numpy.typing import ArrayLike

from fwsolve.action.guess import sampled
from fwsolve.arrays import Floats, one_each, require

_FORGOTTEN = 40  # multiples of τ, after which θ₀ is lost in rounding


def line_temperature(
    ts: ArrayLike, flow: ArrayLike, *, tau: ArrayLike, theta0: ArrayLike | None = None
) -> Floats:
    """ξ_τ: Θ(t) = θ₀e^(−t/τ) + ∫ e^(−(t−s)/τ) Y(s)² ds / τ, for flows in units of the limit.

    Args:
        ts: Rising times, (n,).
        flow: Y at those times, (n,) or (n, L). It is taken as straight between them, and for such a
            flow the result is exact.
        tau: τ in the unit of `ts`, one or (L,). τ = 0 gives Y².
        theta0: Θ at the first time, one or (L,). By default it is the first flow squared.

    Returns:
        Θ, in the shape of `flow`. The limit is 1.

    Examples:
        >>> fw.line_temperature([0, 1], [1, 1], tau=1, theta0=0).round(3)
        array([0.   , 0.632])
    """
    from scipy.special import gammainc

    times, flows = sampled(ts, flow, None)
    count = flows.shape[1]
    taus = one_each("tau", tau, count, "lines")
    start = flows[0] ** 2 if theta0 is None else one_each("theta0", theta0, count, "lines")
    require("tau", taus, taus >= 0, "0 or more")
    require("theta0", start, start >= 0, "0 or more")
    with np.errstate(divide="ignore"):
        ratio = np.clip(np.diff(times)[:, None] / taus, 1e-100, 1e100)
    # The moments of the kernel over a step, in the share of the step that is still to come.
    m0, m1, m2 = (f * gammainc(k + 1, ratio) / ratio**k for k, f in enumerate((1, 1, 2)))
    end, back = flows[1:], flows[:-1] - flows[1:]
    result = np.vstack([start, end**2 * m0 + 2 * end * back * m1 + back**2 * m2])
    for step, kept in enumerate(np.exp(-ratio)):
        result[step + 1] += kept * result[step]
    return np.where(taus > 0, result, flows**2).reshape(np.shape(flow))


def needed_flow(tau: Floats, theta0: Floats, horizon: float, xp: ModuleType = np) -> Floats:
    """α: the steady flow that brings Θ from θ₀ to 1 just at the horizon; 0 if θ₀ is 1 or more."""
    remembers = tau * _FORGOTTEN > horizon
    ratio = xp.where(remembers, horizon, 1) / xp.where(remembers, tau, 1)
    extra = xp.where(remembers & (theta0 < 1), (1 - theta0) / xp.expm1(ratio), 0)
    return xp.sqrt(1 + extra) * (theta0 < 1)
