"""A conductor in the weather, as a linerate model of IEEE 738 or CIGRE 601."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

from fwsolve.errors import InputError
from fwsolve.grid.conductors.catalogue import Conductor
from fwsolve.grid.conductors.ranges import require_between

if TYPE_CHECKING:
    from linerate.models.thermal_model import ThermalModel

Standard = Literal["ieee738", "cigre601"]

# J/(kg K) at 20 °C, and the relative rise for each kelvin, from CIGRE 601's transient example.
_ALUMINIUM_SPECIFIC_HEAT, _ALUMINIUM_HEAT_RISE = 897.0, 3.8e-4
_STEEL_SPECIFIC_HEAT, _STEEL_HEAT_RISE = 481.0, 1e-4
# Strand over conductor diameter, in the smoother of CIGRE 601's two classes of stranded surface.
_FINE_STRANDS = 1 / 12


@dataclass(frozen=True)
class Weather:
    """The weather along a line, constant over the horizon. The default is a hot, calm, clear day.

    Attributes:
        ambient: the air's temperature in °C.
        wind_speed: m/s.
        wind_angle: degrees between the wind and the line. 90 is across it, and cools most.
        sun: W/m² that fall on the conductor, direct and reflected. 0 is night.
        altitude: m above sea level.

    Examples:
        >>> Weather(ambient=10, wind_speed=2, sun=0).wind_angle
        90.0
    """

    ambient: float = 40.0
    wind_speed: float = 0.61
    wind_angle: float = 90.0
    sun: float = 1000.0
    altitude: float = 0.0

    def __post_init__(self) -> None:
        require_between("ambient", self.ambient, -70, 60, "°C")
        require_between("wind_speed", self.wind_speed, 0, 60, "m/s")
        require_between("wind_angle", self.wind_angle, 0, 90, "degrees")
        require_between("sun", self.sun, 0, 2000, "W/m²")
        require_between("altitude", self.altitude, -500, 6000, "m")


def thermal_model(conductor: Conductor, weather: Weather, standard: Standard) -> "ThermalModel":
    """Return linerate's model of one conductor on a level span, in SI units."""
    import linerate

    models = {"ieee738": linerate.IEEE738, "cigre601": linerate.Cigre601}
    if not isinstance(standard, str) or standard not in models:
        raise InputError(f'standard must be "ieee738" or "cigre601", but is {standard!r:.40}.')
    strand_mm = conductor.strand_diameter_mm or _FINE_STRANDS * conductor.diameter_mm
    wire = linerate.ConductorWithHeatCapacity(
        core_diameter=0.0,  # only for radial gradients, which are left out
        conductor_diameter=conductor.diameter_mm / 1000,
        outer_layer_strand_diameter=strand_mm / 1000,
        emissivity=conductor.emissivity,
        solar_absorptivity=conductor.absorptivity,
        temperature1=25.0,
        temperature2=75.0,
        resistance_at_temperature1=conductor.resistance_25 / 1000,
        resistance_at_temperature2=conductor.resistance_75 / 1000,
        # The AC resistances already hold the core's losses, so nothing is added for them.
        aluminium_cross_section_area=np.nan,
        constant_magnetic_effect=1.0,
        current_density_proportional_magnetic_effect=0.0,
        max_magnetic_core_relative_resistance_increase=1.0,
        steel_mass_per_unit_length=conductor.steel_mass / 1000,
        steel_specific_heat_capacity_at_20_celsius=_STEEL_SPECIFIC_HEAT,
        steel_specific_heat_capacity_temperature_coefficient=_STEEL_HEAT_RISE,
        aluminium_mass_per_unit_length=conductor.aluminium_mass / 1000,
        aluminium_specific_heat_capacity_at_20_celsius=_ALUMINIUM_SPECIFIC_HEAT,
        aluminium_specific_heat_capacity_temperature_coefficient=_ALUMINIUM_HEAT_RISE,
    )
    # The span runs north, so that the wind's direction is its angle to the line.
    south = linerate.Tower(longitude=0.0, latitude=0.0, altitude=weather.altitude)
    north = linerate.Tower(longitude=0.0, latitude=0.003, altitude=weather.altitude)
    air = linerate.Weather(
        air_temperature=weather.ambient,
        wind_direction=np.radians(weather.wind_angle),
        wind_speed=weather.wind_speed,
        ground_albedo=0.0,
    )

    class WithGivenSun(models[standard]):  # type: ignore[valid-type,misc]
        """linerate finds the sun from a place and a time, which a case does not have."""

        def compute_global_radiation_intensity(self) -> float:
            return weather.sun

    return WithGivenSun(linerate.Span(wire, south, north, num_conductors=1), air, time=None)
