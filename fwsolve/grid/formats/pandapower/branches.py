"""Lines, transformers and other series elements as rows of MATPOWER's branch table."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

import fwsolve.grid.case as mp
from fwsolve.arrays import Bools, Floats
from fwsolve.grid.formats.pandapower.tables import Net, Table

Complexes = NDArray[np.complexfloating]
Voltage = Callable[[Table, str], Floats]  # the kV of the buses in a column

_SIDES = ("hv", "mv", "lv")


def branch_table(net: Net, voltage: Voltage, stars: Floats, base: float) -> Floats:
    """Return lines, transformers, three-winding legs, impedances and switches with impedance."""
    table = np.vstack(
        [
            _lines(net, voltage),
            _transformers(net, voltage),
            _three_winding(net, voltage, stars),
            _impedances(net["impedance"]),
            _switches(net["switch"], voltage),
        ]
    )
    table[:, mp.BR_X] *= base
    return table


def _rows(
    start: Floats,
    end: Floats,
    x: Floats,
    rating: Floats,
    closed: Bools,
    tap: Floats | float = 0,
    shift: Floats | float = 0,
) -> Floats:
    """Lay out branches whose reactance is in per unit of 1 MVA."""
    columns = mp.branch_columns(start, end, x, rating, closed, tap, shift)
    return np.column_stack(np.broadcast_arrays(*columns))


def _share(table: Table) -> Floats:
    """Return the multiple of one unit's nominal rating that may flow."""
    derating = table.numbers("df", 1) * table.numbers("max_loading_percent", 100) / 100
    return derating * table.numbers("parallel", 1)


def _closed(net: Net, kind: str, code: str, bus: str | None = None) -> Bools:
    """Return which elements are in service with no switch open, anywhere or on one `bus`."""
    table, switch = net[kind], net["switch"]
    is_open = (switch.words("et") == code) & ~switch.flags("closed", True)
    opened, places = switch.numbers("element")[is_open], table.index
    if bus is None:
        return table.in_service & ~np.isin(places, opened)
    pairs = set(zip(opened, switch.numbers("bus")[is_open], strict=True))
    ends = zip(places, table.numbers(bus), strict=True)
    return table.in_service & np.array([end not in pairs for end in ends], dtype=bool)


def _lines(net: Net, voltage: Voltage) -> Floats:
    line = net["line"]
    kv = voltage(line, "from_bus")
    ohms = line.numbers("x_ohm_per_km") * line.numbers("length_km") / line.numbers("parallel", 1)
    rating = np.sqrt(3) * kv * line.numbers("max_i_ka", 0) * _share(line)
    ends = line.numbers("from_bus"), line.numbers("to_bus")
    return _rows(*ends, ohms / kv**2, rating, _closed(net, "line", "l"))


def _impedances(table: Table) -> Floats:
    ends, mva = (table.numbers("from_bus"), table.numbers("to_bus")), table.numbers("sn_mva")
    return _rows(*ends, table.numbers("xft_pu") / mva, mva, table.in_service)


def _switches(switch: Table, voltage: Voltage) -> Floats:
    ohms, kv = switch.numbers("z_ohm", 0), voltage(switch, "bus")
    ends, closed = (switch.numbers("bus"), switch.numbers("element")), switch.flags("closed", True)
    x = ohms / np.sqrt(5) / kv**2  # pandapower takes r = 2x
    rows = _rows(*ends, x, np.sqrt(3) * kv * switch.numbers("in_ka", 0), closed)
    return rows[(switch.words("et") == "b") & (ohms > 0) & closed]


def _transformers(net: Net, voltage: Voltage) -> Floats:
    trafo = net["trafo"]
    _refuse_tap_tables(trafo)
    high = trafo.numbers("vn_hv_kv") / voltage(trafo, "hv_bus")
    low = trafo.numbers("vn_lv_kv") / voltage(trafo, "lv_bus")
    shift = trafo.numbers("shift_degree", 0)
    for changer in ("tap", "tap2"):
        ratio, angle = _tap_changer(trafo, changer)
        on_high, on_low = (trafo.words(f"{changer}_side") == side for side in ("hv", "lv"))
        high, low = np.where(on_high, high * ratio, high), np.where(on_low, low * ratio, low)
        shift = shift + np.where(on_high, angle, 0) - np.where(on_low, angle, 0)
    mva = trafo.numbers("sn_mva")
    z = _short_circuit(trafo, "") / mva
    x = _series_reactance(trafo, z, _magnetising(trafo, mva)) / trafo.numbers("parallel", 1)
    ends, closed = (trafo.numbers("hv_bus"), trafo.numbers("lv_bus")), _closed(net, "trafo", "t")
    return _rows(*ends, x * low**2, mva * _share(trafo), closed, high / low, shift)


def _three_winding(net: Net, voltage: Voltage, stars: Floats) -> Floats:
    """Return hv to star, star to mv and star to lv, for each transformer in turn."""
    trafo = net["trafo3w"]
    _refuse_tap_tables(trafo)
    mva = [trafo.numbers(f"sn_{side}_mva") for side in _SIDES]
    pairs = [  # hv to mv, mv to lv and lv to hv
        _short_circuit(trafo, f"_{side}") / np.minimum(mva[i], mva[(i + 1) % 3])
        for i, side in enumerate(_SIDES)
    ]
    ratio, angle = _tap_changer(trafo, "tap")
    at_star = trafo.flags("tap_at_star_point")
    ideal = trafo.words("tap_changer_type") == "Ideal"
    trafo.refuse(at_star & ideal & (angle != 0), "an ideal shifter at the star is not supported")
    # pandapower ignores a tap at the star point unless it has a step in degrees, even of 0.
    acts = ~at_star | np.isfinite(trafo.numbers("tap_step_degree", np.nan))
    star = trafo.numbers("vn_hv_kv") / voltage(trafo, "hv_bus")
    loss_side = np.where(trafo.words("loss_side") == "", "hv", trafo.words("loss_side"))
    legs = []
    for i, side in enumerate(_SIDES):
        tapped = (trafo.words("tap_side") == side) & acts
        outer = trafo.numbers(f"vn_{side}_kv") / voltage(trafo, f"{side}_bus")
        outer = np.where(tapped & ~at_star, outer * ratio, outer)
        inner = np.where(tapped & at_star, star / ratio, star)
        turn = np.where(tapped, angle, 0)
        z = mp.star_leg(pairs, i)
        x = _series_reactance(trafo, z, _magnetising(trafo, mva[i]) * (loss_side == side))
        bus, rating = trafo.numbers(f"{side}_bus"), mva[i] * _share(trafo)
        closed = _closed(net, "trafo3w", "t3", f"{side}_bus")
        if side == "hv":
            legs.append(_rows(bus, stars, x * inner**2, rating, closed, outer / inner, turn))
        else:
            shift = trafo.numbers(f"shift_{side}_degree", 0) - turn
            legs.append(_rows(stars, bus, x * outer**2, rating, closed, inner / outer, shift))
    return np.stack(legs, axis=1).reshape(-1, legs[0].shape[1])


def _refuse_tap_tables(trafo: Table) -> None:
    tabled = trafo.flags("tap_dependency_table") | trafo.flags("tap_dependent_impedance")
    trafo.refuse(
        tabled & trafo.in_service,
        "values that depend on the tap through a table are not supported. "
        "Enter those of the present tap position",
    )


def _tap_changer(trafo: Table, prefix: str) -> tuple[Floats, Floats]:
    """Return the factor on the tapped side's voltage, and its angle in degrees."""
    steps = np.nan_to_num(
        trafo.numbers(f"{prefix}_pos", np.nan) - trafo.numbers(f"{prefix}_neutral", np.nan)
    )
    change = steps * trafo.numbers(f"{prefix}_step_percent", 0) / 100
    degrees = trafo.numbers(f"{prefix}_step_degree", 0)
    if f"{prefix}_changer_type" in trafo.columns:
        kind = trafo.words(f"{prefix}_changer_type")
    else:  # before pandapower 3
        kind = np.where(trafo.flags(f"{prefix}_phase_shifter"), "Ideal", "Ratio")
    phasor = 1 + change * np.exp(1j * np.radians(degrees)) * np.isin(kind, ("Ratio", "Symmetrical"))
    ideal = np.where(degrees != 0, steps * degrees, 2 * np.degrees(np.arcsin(change / 2)))
    return np.abs(phasor), np.where(kind == "Ideal", ideal, np.angle(phasor, deg=True))


def _short_circuit(trafo: Table, side: str) -> Complexes:
    total, real = trafo.numbers(f"vk{side}_percent"), trafo.numbers(f"vkr{side}_percent")
    trafo.refuse(np.abs(real) > np.abs(total), f"vkr{side}_percent exceeds vk{side}_percent")
    return (real + 1j * np.sign(total) * np.sqrt(total**2 - real**2)) / 100


def _magnetising(trafo: Table, mva: Floats) -> Complexes:
    iron, total = trafo.numbers("pfe_kw", 0) / 1000, trafo.numbers("i0_percent", 0) / 100 * mva
    return iron - 1j * np.sqrt(np.maximum(total**2 - iron**2, 0))


def _series_reactance(trafo: Table, z: Complexes, admittance: Complexes) -> Floats:
    """Return the reactance of the π circuit that equals the transformer's T circuit."""
    high = z.real * trafo.numbers("leakage_resistance_ratio_hv", 0.5)
    high = high + 1j * z.imag * trafo.numbers("leakage_reactance_ratio_hv", 0.5)
    return (z + high * (z - high) * admittance).imag
