"""Transformers as rows of MATPOWER's branch table.

PSS/E puts an ideal transformer of ratio t at each winding, and the impedance between them. The
impedance is in per unit of the windings' own voltages, so the ratios alone refer it to the buses:
a nominal voltage (NOMV) enters only through the ratio, under CW = 3.
"""

import math

from numpy.typing import ArrayLike

import fwsolve.grid.case as mp
from fwsolve.grid.formats.psse.buses import Bus, Buses
from fwsolve.grid.formats.psse.records import Item, Record

BranchRow = tuple[ArrayLike, ...]

_CW, _CZ, _STAT = 4, 5, 11  # fields of the first record
_WINDV, _NOMV, _ANG, _RATE = 0, 1, 2, 3  # fields of a winding's record
_RATIO_IN_KV, _RATIO_OF_NOMINAL = 2, 3  # codes CW; 1 is per unit of the bus's voltage
_ON_SYSTEM_BASE, _LOSS_AND_MAGNITUDE = 1, 3  # codes CZ; 2 is per unit of the pair's own MVA
_ONLY_THIS_WINDING_OUT = (4, 2, 3)  # codes STAT
_MW_PER_WATT = 1e-6


def transformer_rows(item: Item, buses: Buses, base: float) -> list[BranchRow]:
    """Return one branch for two windings, or one from each of three windings to a star point."""
    first, impedances, *windings = item
    status = first.number(_STAT, 1)
    if len(windings) == 2:
        in_service = [status != 0] * 2
    else:
        in_service = [status not in (0, out) for out in _ONLY_THIS_WINDING_OUT]
    ends, closed = zip(*buses.connect_branch(first, str(len(windings)), in_service), strict=True)
    ratios = [_ratio(first, winding, bus) for winding, bus in zip(windings, ends, strict=True)]

    def row(winding: int, end: Bus, x: float, on: bool, tap: float) -> BranchRow:
        rating, shift = windings[winding].number(_RATE, 0), windings[winding].number(_ANG, 0)
        return mp.branch_columns(ends[winding].number, end.number, x, rating, on, tap, shift)

    if len(windings) == 2:
        # MATPOWER has one ratio, so the second moves across the reactance, and x·tap = X·t₁·t₂.
        x = _reactance(first, impedances, 0, base) * ratios[1] * ratios[1]
        return [row(0, ends[1], x, all(closed), ratios[0] / ratios[1])]
    pairs = [_reactance(first, impedances, pair, base) for pair in range(3)]
    star = next(buses.stars)
    return [row(i, star, mp.star_leg(pairs, i), closed[i], ratios[i]) for i in range(3)]


def has_correction_table(item: Item, revision: int) -> bool:
    table_field = {34: 22, 35: 23}.get(revision, 13)  # TAB
    return any(winding.number(table_field, 0) for winding in item[2:])


def _code(first: Record, index: int) -> float:
    code = first.number(index, 1) or 1  # some programs write 0 for the default
    if code not in (1, 2, 3):
        raise first.error("CW and CZ must be 1, 2 or 3")
    return code


def _ratio(first: Record, winding: Record, bus: Bus) -> float:
    """Return a winding's ratio in per unit of its bus's voltage. A WINDV of 0 is the default."""
    code, given = _code(first, _CW), winding.number(_WINDV, 0)
    if code == _RATIO_IN_KV and given:
        if not bus.kv:
            raise first.error(f"CW = 2 gives a ratio in kV, but bus {bus.number:.15g} has no BASKV")
        return given / bus.kv
    ratio = given or 1.0
    if code == _RATIO_OF_NOMINAL and winding.number(_NOMV, 0) and bus.kv:
        return ratio * winding.number(_NOMV) / bus.kv
    return ratio


def _reactance(first: Record, impedances: Record, pair: int, system_base: float) -> float:
    """Return the reactance of the pair of windings 1-2, 2-3 or 3-1, on the system's MVA base."""
    code, x = _code(first, _CZ), impedances.number(3 * pair + 1)  # R, X, SBASE for each pair
    if code == _ON_SYSTEM_BASE:
        return x
    own_base = impedances.number(3 * pair + 2, system_base)
    if not own_base:
        raise first.error("a base (SBASE) is 0, though CZ refers the impedance to it")
    if code == _LOSS_AND_MAGNITUDE:
        resistance = _MW_PER_WATT * impedances.number(3 * pair, 0) / own_base
        if abs(resistance) > abs(x):
            raise first.error("the load loss exceeds the impedance (CZ = 3)")
        x = math.sqrt(x * x - resistance * resistance)
    return x * system_base / own_base
