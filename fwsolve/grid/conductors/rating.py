"""The limit and τ with which τΘ' + Θ = Y² never reaches 1 later than the real conductor.

The heat balance is C(T) T' = R(T) I² − P(T), where P is the cooling less the sun. Let Y be the
current over the ampacity, and Θ(T) the Y² at which T is steady. The margin
E(T) = ∫ C / (R · ampacity²) dT, from T up to the maximum temperature, then obeys
E' = (1 − Y²) − (1 − Θ). The linear model's margin τ(1 − Θ) obeys the same equation with E/τ in
place of 1 − Θ. So if τ ≤ E/(1 − Θ) at every temperature, the linear margin starts no larger and
stays no larger, whatever the flow does. τ is the least of that ratio.
"""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fwsolve.arrays import Floats
from fwsolve.errors import InputError
from fwsolve.grid.conductors.catalogue import Conductor, find_conductor
from fwsolve.grid.conductors.heat_balance import Standard, Weather, thermal_model
from fwsolve.grid.conductors.ranges import require_between

_HOTTEST_RATING = 300.0  # °C, above what even high-temperature conductors are rated for
_MELTING_POINT = 660.0  # °C, of aluminium
_TABLE_POINTS = 1000  # on each side of the maximum temperature; °C then interpolate to 0.01
_SECONDS_PER_HOUR = 3600


@dataclass(frozen=True, eq=False)
class ThermalRating:
    """What a conductor can carry in given weather. Make one with `rate_line`.

    Attributes:
        limit: the MW at which the conductor settles at its maximum temperature.
        tau: the thermal time constant in hours, on the safe side.
        ampacity: the current at `limit` in A, for the whole bundle of one phase.
        max_temperature: °C, at which Θ = 1.
    """

    limit: float
    tau: float
    ampacity: float
    max_temperature: float
    _celsius: Floats = field(repr=False)
    _theta: Floats = field(repr=False)

    def celsius(self, theta: ArrayLike) -> Floats:
        """Return the °C of normalised temperatures Θ: the steady temperature at Y² = Θ.

        Beyond the melting point of aluminium it is ∞.
        """
        return np.interp(np.asarray(theta, dtype=float), self._theta, self._celsius, right=np.inf)

    def theta(self, celsius: ArrayLike) -> Floats:
        """Return the normalised temperature Θ at these °C, such as θ₀ from a measurement.

        A conductor that is colder than it would be with no current gets 0, on the safe side.
        """
        degrees = np.asarray(celsius, dtype=float)
        return np.maximum(np.interp(degrees, self._celsius, self._theta, right=np.inf), 0)


def rate_line(
    conductor: str | Conductor,
    weather: Weather | None = None,
    *,
    voltage_kv: float,
    max_temperature: float,
    bundle: int = 1,
    power_factor: float = 1.0,
    standard: Standard = "ieee738",
) -> ThermalRating:
    """Return a three-phase line's limit, √3 · voltage · ampacity · power factor, and its τ.

    Args:
        conductor: a code word such as "Drake", or a `Conductor`.
        weather: by default `Weather()`, a hot, calm, clear day.
        voltage_kv: between phases.
        max_temperature: the highest allowed, in °C.
        bundle: the number of conductors in each phase.
        power_factor: MW for each MVA. Below 1, it leaves room for reactive power.
        standard: whose formulas give the cooling, "ieee738" or "cigre601".

    Examples:
        >>> rating = rate_line("Drake", voltage_kv=230, max_temperature=100)
        >>> round(rating.limit), round(60 * rating.tau, 1)  # MW and minutes
        (409, 11.1)
        >>> rating.celsius([0.25, 1]).round(1).tolist()  # at half the limit, and at the limit
        [63.2, 100.0]
    """
    conductor = conductor if isinstance(conductor, Conductor) else find_conductor(conductor)
    weather = Weather() if weather is None else weather
    if not isinstance(weather, Weather):
        raise InputError(f"weather must be a Weather, but is {weather!r:.60}.")
    require_between("voltage_kv", voltage_kv, 0.1, 1500, "kV")
    require_between("max_temperature", max_temperature, weather.ambient, _HOTTEST_RATING, "°C")
    require_between("power_factor", power_factor, 0.1, 1)
    require_between("bundle", bundle, 1, 12)
    if bundle != int(bundle):
        raise InputError(f"bundle must be a whole number, but is {bundle:g}.")

    single = _rate_conductor(conductor, weather, float(max_temperature), standard)
    ampacity = bundle * single.ampacity
    limit = math.sqrt(3) * voltage_kv * ampacity * power_factor / 1000
    return ThermalRating(limit, single.tau, ampacity, max_temperature, single.celsius, single.theta)


class _ConductorRating(NamedTuple):
    ampacity: float  # A
    tau: float  # hours
    celsius: Floats  # rising from the ambient temperature
    theta: Floats  # at each of those


@lru_cache(maxsize=256)  # the many lines of a grid share few conductors
def _rate_conductor(
    conductor: Conductor, weather: Weather, max_temperature: float, standard: Standard
) -> _ConductorRating:
    model = thermal_model(conductor, weather, standard)
    # Closest around the maximum, where the least ratio usually is.
    spacing = np.linspace(0, 1, _TABLE_POINTS) ** 2
    below = np.interp(spacing[::-1], [0, 1], [max_temperature, weather.ambient])
    above = np.interp(spacing[1:], [0, 1], [max_temperature, _MELTING_POINT])
    celsius = np.concatenate([below, above])
    at_limit = len(below) - 1

    resistance = np.asarray(model.compute_resistance(celsius, current=0.0))
    steady_current_squared = -model.compute_heat_balance(celsius, current=0.0) / resistance
    ampacity_squared = steady_current_squared[at_limit]
    if not ampacity_squared > 0:
        raise InputError(
            f"With no current at all, air at {weather.ambient:g} °C and {weather.sun:g} W/m² of "
            f"sun bring the conductor to its max_temperature of {max_temperature:g} °C."
        )
    theta = steady_current_squared / ampacity_squared

    heat_capacity = model.compute_heat_capacity_per_unit_length(below)
    seconds_per_kelvin = heat_capacity / (resistance[: len(below)] * ampacity_squared)
    steps = np.diff(below) * (seconds_per_kelvin[:-1] + seconds_per_kelvin[1:]) / 2
    margin = np.cumsum(steps[::-1])[::-1]
    gap = 1 - theta[:at_limit]
    tau = 1 / np.max(gap / margin) / _SECONDS_PER_HOUR

    # CIGRE's fits of the cooling have small jumps, across which Θ must still be invertible.
    theta[:at_limit] = np.minimum(theta[:at_limit], 1)
    theta = np.maximum.accumulate(theta)
    return _ConductorRating(math.sqrt(ampacity_squared), float(tau), celsius, theta)
