"""A line's limit and thermal time constant, from its conductor and the weather.

`catalogue` describes conductors, `heat_balance` puts one in the weather through linerate, and
`rating` reduces that balance to the limit and τ of τΘ' + Θ = Y².
"""

from fwsolve.grid.conductors.catalogue import CONDUCTORS, Conductor, find_conductor
from fwsolve.grid.conductors.heat_balance import Standard, Weather
from fwsolve.grid.conductors.rating import ThermalRating, rate_line

__all__ = [
    "CONDUCTORS",
    "Conductor",
    "Standard",
    "ThermalRating",
    "Weather",
    "find_conductor",
    "rate_line",
]
