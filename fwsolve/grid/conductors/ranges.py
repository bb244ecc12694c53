"""Checking physical quantities against their plausible ranges, which catches wrong units."""

from numbers import Real

from fwsolve.errors import InputError


def require_between(name: str, value: object, low: float, high: float, unit: str = "") -> None:
    """Raise an error that names the quantity unless it is a number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        span = f"{low:g} to {high:g} {unit}".strip()
        raise InputError(f"{name} must be a number from {span}, but is {value!r:.60}.")
