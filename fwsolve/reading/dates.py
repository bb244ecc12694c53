"""Dates as seconds since 1970, in each order of day and month that a column allows."""

import numpy as np

from fwsolve.arrays import Floats
from fwsolve.reading.stamps import DAY, Stamps, with_century

_LAST_YEAR = 9999


def midnights(year: Floats, month: Floats, day: Floats) -> Floats:
    """Seconds from 1970 to the start of each date, and NaN where there is no such date."""
    valid = (year % 1 == 0) & (month % 1 == 0) & (day % 1 == 0)
    valid &= (year > 1) & (year < _LAST_YEAR) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, 12 * (year - 1970) + month - 1, 0).astype("datetime64[M]")
    first, following = (m.astype("datetime64[D]").astype(float) for m in (months, months + 1))
    days = first + day - 1
    return np.where(valid & (days < following), DAY * days, np.nan)


def midnights_in_order(stamps: Stamps, order: str) -> Floats:
    """`midnights`, with this order for the dates that leave it open."""
    first, second, third = stamps.month, stamps.day, stamps.year
    as_written = midnights(third, first, second)
    if order == "day_first":
        return np.where(stamps.open_order, midnights(third, second, first), as_written)
    if order == "year_first":
        year_first = midnights(with_century(first), second, third % 100)
        return np.where(stamps.open_order, year_first, as_written)
    return as_written


def possible_midnights(stamps: Stamps, declared: str | None) -> dict[str, Floats]:
    """The dates under each order that reads the most of them, by the order's name."""
    if declared:
        return {declared: midnights_in_order(stamps, declared)}
    orders = ["day_first", "month_first"] if stamps.open_order.any() else ["year_first"]
    if stamps.open_year.any():
        orders.append("year_first")
    readings = {order: midnights_in_order(stamps, order) for order in orders}
    most = max(np.isfinite(dates).sum() for dates in readings.values())
    possible = {order: d for order, d in readings.items() if np.isfinite(d).sum() == most}
    if stamps.dotted.any() and "day_first" in possible:
        return {"day_first": possible["day_first"]}
    return possible
