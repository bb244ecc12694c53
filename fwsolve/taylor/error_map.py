"""An approximation's error for OU injections of one γ, which depends only on γT, τ/T and ν."""

from typing import NamedTuple

import numpy as np

from fwsolve.arrays import Floats, finite
from fwsolve.errors import InputError
from fwsolve.overload.lines import Lines
from fwsolve.overload.ou import ou_rates
from fwsolve.taylor.curves import APPROXIMATIONS
from fwsolve.taylor.result import require_name

_REVERSIONS, _LAGS = (0.1, 20.0), (0.01, 4.0)  # γT and τ/T
_EXACT, _DRAWN = 15, 160  # points along each axis


class ErrorMap(NamedTuple):
    reversion: Floats  # γT, (n,)
    lag: Floats  # τ/T, (n,)
    relative_error: Floats  # (lag, reversion)


def error_map(name: str, flow: float) -> ErrorMap:
    """Closed forms on a coarse grid and a spline between, which is good to 0.1% of the rate."""
    from scipy.interpolate import RectBivariateSpline

    require_name(name, APPROXIMATIONS)
    if (size := np.abs(finite("flow", flow))).size != 1 or not size < 1:
        raise InputError(f"flow must be one number between -1 and 1, but is {flow!r:.60}.")
    reversions, lags = (np.geomspace(*ends, _EXACT) for ends in (_REVERSIONS, _LAGS))
    lines = Lines(np.ones((_EXACT, 1)), np.full(_EXACT, size.item()), lags)
    found = (ou_rates(lines, gamma=gamma, volatility=1, horizon=1) for gamma in reversions)
    logs = np.log([getattr(rates, name) / rates.temperature for rates in found]).T
    # Errors vanish with τ. Dividing that out keeps their sign right where they are small.
    spline = RectBivariateSpline(
        np.log(lags), np.log(reversions), logs * (1 + 1 / lags[:, None]), kx=5, ky=5
    )
    reversions, lags = (np.geomspace(*ends, _DRAWN) for ends in (_REVERSIONS, _LAGS))
    logs = spline(np.log(lags), np.log(reversions)) / (1 + 1 / lags[:, None])
    return ErrorMap(reversions, lags, np.expm1(logs))
