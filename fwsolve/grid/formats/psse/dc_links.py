"""DC links at their set points, as rows of MATPOWER's dcline table.

The converter that holds the DC voltage supplies the losses, or receives that much less. Voltages
are in kV, currents in kA, resistances in ohms and power in MW.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fwsolve.arrays import Floats
from fwsolve.grid.formats.psse.buses import Buses
from fwsolve.grid.formats.psse.records import Item, RawFile, Record
from fwsolve.grid.formats.psse.substations import Terminal
from fwsolve.grid.topology import components

_BLOCKED, _POWER_CONTROL, _CURRENT_CONTROL = 0, 1, 2  # codes MDC
_HOLDS_VOLTAGE, _HOLDS_POWER = 1, 2  # codes TYPE of a VSC converter; 0 is out of service
_KILO = 1000  # the file has amperes and kW
_LEAST_OHMS = 1e-6  # stands for no resistance in a multi-terminal link; loses 1 W at 1 kA
# Fixed-point iterations gain a factor of about the share of power lost in each step.
_MAX_STEPS, _TOLERANCE = 200, 1e-12
# Real links lose a few per cent. Losses above both of these suggest placeholders in the data.
_DOUBTFUL_SHARE, _DOUBTFUL_MW = 0.15, 5.0


class _Transfer(NamedTuple):
    """`sent` MW leave the grid at one converter, and `received` MW enter it at another."""

    start: Record
    end: Record
    sent: float
    received: float


def dcline_rows(raw: RawFile, buses: Buses, notes: list[str]) -> Iterator[list[float]]:
    """Yield a row for each running link, or for each converter of a multi-terminal link."""
    for item in raw.items["two-terminal DC"]:
        yield from _rows(item[0], "D", _two_terminal(item), buses, notes)
    for item in raw.items["VSC DC"]:
        yield from _rows(item[0], "V", _vsc(item, notes), buses, notes)
    for item in raw.items["multi-terminal DC"]:
        yield from _rows(item[0], "N", _multi_terminal(item, raw.revision, notes), buses, notes)


def _rows(
    link: Record, kind: str, transfers: list[_Transfer], buses: Buses, notes: list[str]
) -> Iterator[list[float]]:
    carried = sum(abs(transfer.sent) for transfer in transfers)
    lost = sum(transfer.sent - transfer.received for transfer in transfers)
    if abs(lost) > max(_DOUBTFUL_SHARE * carried, _DOUBTFUL_MW):
        notes.append(
            f"by its data, the DC line {link.name(0)!r} loses {lost:.6g} MW of {carried:.6g} MW. "
            "Check its resistance and its voltage in kV"
        )
    connected: dict[str, tuple[float, bool]] = {}  # by the place of each converter's record
    for start, end, sent, received in transfers:
        for converter in (start, end):
            if converter.place not in connected:
                terminal = Terminal(buses.find(converter, 0).number, kind, link.name(0))
                bus, on = buses.connect(terminal, f"DC line {link.name(0)!r}", sent, on=True)
                connected[converter.place] = bus.number, on
        (from_bus, from_on), (to_bus, to_on) = connected[start.place], connected[end.place]
        flows, voltages, limits = [sent, received, 0, 0], [1, 1], [sent, sent, 0, 0, 0, 0]
        yield [from_bus, to_bus, from_on and to_on, *flows, *voltages, *limits, sent - received, 0]


def _mode(link: Record, index: int) -> float:
    mode = link.number(index, _BLOCKED)
    if mode not in (_BLOCKED, _POWER_CONTROL, _CURRENT_CONTROL):
        raise link.error(f"the control mode MDC must be 0, 1 or 2, but is {mode:g}")
    return mode


def _current(link: Record, power: float, voltage: float, resistance: float) -> float:
    """Return the smaller current I for which (voltage + resistance · I) · I = power."""
    discriminant = voltage * voltage + 4 * resistance * power
    if voltage <= 0 or discriminant < 0:
        raise link.error(f"the DC line cannot carry {abs(power):g} MW at {voltage:g} kV")
    return 2 * power / (voltage + math.sqrt(discriminant))


def _two_terminal(item: Item) -> list[_Transfer]:
    line, rectifier, inverter = item  # NAME, MDC, RDC, SETVL, VSCHD, VCMOD, RCOMP
    mode = _mode(line, 1)
    if mode == _BLOCKED or not line.number(3):
        return []
    resistance, setting, voltage = line.number(2), line.number(3), line.number(4)
    if mode == _POWER_CONTROL and not voltage:  # converted from a format without DC voltages
        return [_Transfer(rectifier, inverter, abs(setting), abs(setting))]
    # VSCHD is held at the point of the line that lies RCOMP from the inverter.
    to_inverter = line.number(6, 0)
    to_rectifier = resistance - to_inverter
    if mode == _CURRENT_CONTROL:
        current = abs(setting) / _KILO
        sent = (voltage + to_rectifier * current) * current
    elif setting > 0:  # the power at the rectifier
        current = _current(line, setting, voltage, to_rectifier)
        sent = setting
    else:  # the power at the inverter
        current = _current(line, -setting, voltage, -to_inverter)
        sent = -setting + resistance * current * current
    return [_Transfer(rectifier, inverter, sent, sent - resistance * current * current)]


def _vsc(item: Item, notes: list[str]) -> list[_Transfer]:
    line, *converters = item  # NAME, MDC, RDC; then IBUS, TYPE, MODE, DCSET for each
    if line.number(1, 1) == _BLOCKED:
        return []
    by_type = {converter.number(1): converter for converter in converters}
    if 0 in by_type:
        return []
    if not set(by_type) <= {_HOLDS_VOLTAGE, _HOLDS_POWER}:
        raise line.error("the TYPE of each converter must be 0, 1 or 2")
    if _HOLDS_POWER not in by_type:
        notes.append(f"the DC line {line.name(0)!r} is left out: neither end has a set point in MW")
        return []
    if _HOLDS_VOLTAGE not in by_type:  # some programs write the MW at both ends
        start, end = converters
        return [_Transfer(start, end, -start.number(3), end.number(3))]
    fixed, balancing = by_type[_HOLDS_POWER], by_type[_HOLDS_VOLTAGE]
    sent = -fixed.number(3)  # a positive DCSET feeds the AC grid
    resistance, voltage = line.number(2), balancing.number(3)
    current = 0.0
    for _ in range(_MAX_STEPS):
        previous = current
        current = _current(line, sent - _converter_loss(fixed, current), voltage, resistance)
        if abs(current - previous) <= _TOLERANCE:
            received = voltage * current - _converter_loss(balancing, current)
            return [_Transfer(fixed, balancing, sent, received)]
    raise line.error("the converters' losses (BLOSS) exceed what the DC line carries")


def _converter_loss(converter: Record, current: float) -> float:
    constant, per_ampere, least = (converter.number(i, 0) for i in (5, 6, 7))  # ALOSS to MINLOSS
    return max(constant + per_ampere * abs(current) * _KILO, least) / _KILO


def _multi_terminal(item: Item, revision: int, notes: list[str]) -> list[_Transfer]:
    """Return a transfer from each converter to the one that holds the voltage of its pole."""
    line, *records = item  # NAME, NCONV, NDCBS, NDCLN, MDC, VCONV, VCMOD, VCONVN
    mode = _mode(line, 4)
    if mode == _BLOCKED:
        return []
    converter_count, bus_count = int(line.number(1)), int(line.number(2))
    converters, records = records[:converter_count], records[converter_count:]
    dc_buses, dc_lines = records[:bus_count], records[bus_count:]

    transfers = []
    for negative, holder_field in ((False, 5), (True, 7)):
        pole = [record for record in converters if (record.number(15, 1) < 0) == negative]  # CNVCOD
        if not pole:
            continue
        holder = next((r for r in pole if r.number(0) == line.number(holder_field, 0)), None)
        if holder is None or holder.number(12) == 0:
            unit = "MW" if mode == _POWER_CONTROL else "A"
            settings_text = ", ".join(f"{record.number(12):g}" for record in pole)
            notes.append(
                f"a pole of the DC line {line.name(0)!r}, with set points of {settings_text} "
                f"{unit}, is left out: VCONV or VCONVN names no converter that holds its voltage"
            )
            continue
        others = [record for record in pole if record is not holder]
        voltage = abs(holder.number(12))  # SETVL, which for the others is positive at a rectifier
        settings = np.array([record.number(12) for record in others])
        resistances = _resistances(holder, others, dc_buses, dc_lines, revision)
        if mode == _CURRENT_CONTROL:
            currents = settings / _KILO
        else:
            currents = _pole_currents(line, settings, voltage, resistances)
        rises = 0 if resistances is None else resistances @ currents
        sent = (voltage + rises) * currents
        if resistances is None:
            notes.append(
                f"the losses of the multi-terminal DC line {line.name(0)!r}, with set points of "
                f"{np.abs(sent).sum():.6g} MW, are left out: its converters are not in parallel "
                "between one pole and the ground"
            )
        for record, power, current in zip(others, sent, currents, strict=True):
            transfers.append(_Transfer(record, holder, power, voltage * current))
    return transfers


def _resistances(
    holder: Record,
    others: list[Record],
    dc_buses: list[Record],
    dc_lines: list[Record],
    revision: int,
) -> Floats | None:
    """Return the rise in voltage at each of the `others` for each kA that one sends to `holder`.

    Return None unless all lie between the ground and one network of DC lines.
    """
    position = {bus.number(0): i for i, bus in enumerate(dc_buses)}  # IDC, IB, ..., IDC2
    places = []
    for converter in (holder, *others):
        own = [bus for bus in dc_buses if bus.number(1, 0) == converter.number(0)]
        if len(own) != 1 or own[0].number(5, 0):
            return None
        places.append(position[own[0].number(0)])

    conductance = np.zeros((len(dc_buses), len(dc_buses)))
    for line in dc_lines:  # IDC, JDC, DCCKT, MET from revision 31, RDC
        ends = [position.get(abs(line.number(index))) for index in (0, 1)]
        if None in ends:
            raise line.error("the line ends at a DC bus that is not listed")
        ohms = max(line.number(4 if revision >= 31 else 3), _LEAST_OHMS)
        incidence = np.zeros(len(dc_buses))
        incidence[ends[0]] += 1
        incidence[ends[1]] -= 1
        conductance += np.outer(incidence, incidence) / ohms
    labels = components(len(dc_buses), *np.nonzero(conductance))
    reached = labels == labels[places[0]]
    if not reached[places].all():
        return None
    reached[places[0]] = False  # voltages are measured from the holder's
    free = np.ix_(reached, reached)
    resistances = np.zeros_like(conductance)
    resistances[free] = np.linalg.inv(conductance[free])
    return resistances[np.ix_(places[1:], places[1:])]


def _pole_currents(
    line: Record, powers: Floats, voltage: float, resistances: Floats | None
) -> Floats:
    """Solve (voltage + resistances @ currents) · currents = powers."""
    currents = powers / voltage
    if resistances is None:
        return currents
    for _ in range(_MAX_STEPS):
        voltages = voltage + resistances @ currents
        if np.any(voltages <= 0):
            break
        previous, currents = currents, powers / voltages
        if np.all(np.abs(currents - previous) <= _TOLERANCE):
            return currents
    raise line.error(f"the DC line cannot carry its set points at {voltage:g} kV")
