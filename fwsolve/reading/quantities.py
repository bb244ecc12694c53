"""Numbers as people write them: bare, quoted, or followed by a unit."""

import re
from collections.abc import Mapping
from numbers import Real

from fwsolve.errors import InputError

# How many of each unit make one hour, one MW or one whole.
TIME_UNITS = {
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 1 / 24),
}
POWER_UNITS = {"mw": 1.0, "mva": 1.0, "kw": 1000.0, "gw": 0.001}
FRACTION_UNITS = {"%": 100.0}

LARGEST = 1e100  # squares and products of settings must stay finite

_QUANTITY = re.compile(r"([-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[-+]?[0-9]+)?)\s*([a-z%]*)")


def split_unit(text: str) -> tuple[float, str] | None:
    """The number and the lower-case unit (perhaps empty) of text such as "15 min"."""
    match = _QUANTITY.fullmatch(text.strip().lower().replace("−", "-"))
    return (float(match[1]), match[2]) if match else None


def quantity(value: object, units: Mapping[str, float], wanted: str) -> float:
    """Convert to a finite float in the package's units. `wanted` describes good input."""
    number: object = value
    if isinstance(value, str) and (parts := split_unit(value)):
        amount, unit = parts
        if not unit or unit in units:
            number = amount / units.get(unit, 1.0)
    if isinstance(number, bool) or not isinstance(number, Real):
        has_comma = isinstance(value, str) and re.search(r"\d,\d", value)
        hint = " Write decimals with a point." if has_comma else ""
        raise InputError(f"must be {wanted}, but is {value!r:.60}.{hint}")
    if not abs(number) <= LARGEST:  # type: ignore[operator]
        raise InputError(f"must be a finite number, of size at most {LARGEST:g}.")
    return float(number)


def number(value: object) -> float:
    return quantity(value, {}, "a number")


def hours(value: object) -> float:
    return quantity(value, TIME_UNITS, 'hours, or a duration such as "15 min"')


def megawatts(value: object) -> float:
    return quantity(value, POWER_UNITS, "a power in MW")


def fraction(value: object) -> float:
    return quantity(value, FRACTION_UNITS, 'a number, or a percentage such as "80%"')


def whole(value: object) -> int:
    amount = quantity(value, {}, "a whole number")
    if not amount.is_integer() or not 0 <= amount < 2**53:
        raise InputError(f"must be a whole number from 0 up, but is {amount:g}.")
    return int(amount)
