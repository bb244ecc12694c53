"""Bare overhead conductors: the user's own, or a common one by its code word."""

import math
from dataclasses import dataclass
from difflib import get_close_matches

from fwsolve.errors import InputError
from fwsolve.grid.conductors.ranges import require_between

_MM_PER_INCH = 25.4
_KM_PER_KILOFOOT = 0.3048
_KG_PER_POUND = 0.45359237
# A metal's resistance rises by about a fifth from 25 to 75 °C. More than this is a mistake.
_MOST_RESISTANCE_RISE = 1.6


@dataclass(frozen=True)
class Conductor:
    """One aluminium conductor, with or without a steel core.

    Attributes:
        diameter_mm: the outer diameter.
        resistance_25, resistance_75: AC resistance in Ω/km at 25 and 75 °C, with skin effect and
            core losses. It is taken as linear in the temperature.
        aluminium_mass, steel_mass: kg/km.
        strand_diameter_mm: of the outer layer. Only CIGRE 601 uses it, and without it assumes fine
            strands, which cool less.
        emissivity, absorptivity: of the surface, from 0.2 when new to 0.9 when weathered.

    Examples:
        >>> Conductor(21.8, 0.120, 0.144, aluminium_mass=668, steel_mass=307).emissivity
        0.8
    """

    diameter_mm: float
    resistance_25: float
    resistance_75: float
    aluminium_mass: float
    steel_mass: float = 0.0
    strand_diameter_mm: float | None = None
    emissivity: float = 0.8
    absorptivity: float = 0.8

    def __post_init__(self) -> None:
        require_between("diameter_mm", self.diameter_mm, 3, 100, "mm")
        require_between("resistance_25", self.resistance_25, 0.003, 10, "Ω/km")
        most = _MOST_RESISTANCE_RISE * self.resistance_25
        require_between("resistance_75", self.resistance_75, self.resistance_25, most, "Ω/km")
        require_between("aluminium_mass", self.aluminium_mass, 10, 20_000, "kg/km")
        require_between("steel_mass", self.steel_mass, 0, 20_000, "kg/km")
        if self.strand_diameter_mm is not None:
            widest = self.diameter_mm / 2
            require_between("strand_diameter_mm", self.strand_diameter_mm, 0.5, widest, "mm")
        require_between("emissivity", self.emissivity, 0, 1)
        require_between("absorptivity", self.absorptivity, 0, 1)


def _acsr(
    kcmil: float,
    strands: int,
    inches: float,
    ohms: tuple[float, float],
    pounds: tuple[float, float],
) -> Conductor:
    """Convert a row of a US table, which gives resistances and masses per 1,000 feet."""
    strand_inches = math.sqrt(1000 * kcmil / strands) / 1000  # circular mils are squared mils
    at_25, at_75 = (value / _KM_PER_KILOFOOT for value in ohms)
    aluminium, steel = (value * _KG_PER_POUND / _KM_PER_KILOFOOT for value in pounds)
    return Conductor(
        _MM_PER_INCH * inches, at_25, at_75, aluminium, steel, _MM_PER_INCH * strand_inches
    )


# Steel-reinforced aluminium (ACSR) by its ASTM B232 code word, at 60 Hz. Drake is the worked
# example of IEEE 738 and CIGRE 601. docs/conductors.md gives the sources of the others.
CONDUCTORS = {
    # Aluminium area and strands, diameter, resistance at 25 and 75 °C, aluminium and steel mass.
    "Partridge": _acsr(266.8, 26, 0.642, (0.0652, 0.0779), (251, 115)),
    "Linnet": _acsr(336.4, 26, 0.720, (0.0517, 0.0619), (317, 146)),
    "Ibis": _acsr(397.5, 26, 0.783, (0.0438, 0.0525), (374, 172)),
    "Hawk": _acsr(477, 26, 0.858, (0.0366, 0.0438), (449, 206)),
    "Dove": _acsr(556.5, 26, 0.927, (0.0314, 0.0375), (524, 241)),
    "Grosbeak": _acsr(636, 26, 0.991, (0.0275, 0.0328), (599, 275)),
    "Drake": Conductor(28.14, 0.07283, 0.08688, 1116, 511.9, strand_diameter_mm=4.44),
    "Cardinal": _acsr(954, 54, 1.196, (0.0186, 0.0228), (899, 329)),
    "Curlew": _acsr(1033.5, 54, 1.245, (0.0172, 0.0211), (973, 356)),
    "Bittern": _acsr(1272, 45, 1.345, (0.0144, 0.0171), (1198, 234)),
    "Lapwing": _acsr(1590, 45, 1.504, (0.0117, 0.0139), (1498, 292)),
    "Bluebird": _acsr(2156, 84, 1.762, (0.00903, 0.0105), (2040, 468)),
}


def find_conductor(name: str) -> Conductor:
    """Return a conductor by its code word, in any case, with or without "ACSR".

    Examples:
        >>> find_conductor("ACSR drake").diameter_mm
        28.14
    """
    word = str(name).lower().replace("acsr", "").strip().capitalize()
    if word in CONDUCTORS:
        return CONDUCTORS[word]
    hint = "".join(f" Did you mean {near}?" for near in get_close_matches(word, CONDUCTORS, n=1))
    raise InputError(
        f"There is no conductor {name!r:.40}.{hint} Choose among {', '.join(CONDUCTORS)}, "
        "or give its diameter, resistances and masses."
    )
