"""Splitting dates and clock times into their fields, for a whole column at once.

Cells that differ only in their digits have the same layout, and a column has few layouts. So each
layout is matched once, and the digits of all its cells are then read by position.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from fwsolve.arrays import Bools, Floats

MINUTE, HOUR, DAY = 60, 3600, 86400  # seconds

_LONGEST = 60  # characters
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name: number
    for number, month in enumerate(_MONTHS.split(), 1)
    for name in (month, month[:3], month[:4])
}
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2}
_ZONE_HOURS |= {"eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5}
_ZONE_HOURS |= {"mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_CENTURY_PIVOT = 69  # as in POSIX, the year 68 is 2068 and 69 is 1969

# In a layout, every digit is a 9.
_TO_LAYOUT = str.maketrans("012345678", "999999999")
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DATES = (
    r"(?P<year>9999)[-/.](?P<month>99?)[-/.](?P<day>99?)",
    r"(?P<first>99?)(?P<mark>[-/.]) ?(?P<second>99?)(?P=mark) ?(?P<year>9999|99)(?!9)\.?",
    r"(?P<day>99?)(?:st|nd|rd|th)?[-/. ]*(?P<name>[a-z]{3,9})[-/., ]*(?P<year>9999|99)(?!9)",
    r"(?P<name>[a-z]{3,9})[-/. ]*(?P<day>99?)(?:st|nd|rd|th)?[-/, ]+(?P<year>9999)",
    r"(?P<year>9999)(?P<month>99)(?P<day>99)",
)
_SECONDS = r"(?P<seconds>99)(?:[.,](?P<fraction>9+))?"
_CLOCKS = (
    rf"(?P<hour>9{{1,3}}):(?P<minute>99?)(?::{_SECONDS})?",
    rf"(?P<hour>99?)[.h](?P<minute>99)(?:\.{_SECONDS})?",
    rf"(?P<hour>99?)(?P<minute>99)(?:{_SECONDS})?",
    r"(?P<hour>99?)",
)
_HALF_OF_DAY = r"(?: ?(?P<half>[ap])\.?m\.?)?"
_ZONE = (
    rf"(?: ?(?P<zone>{'|'.join(_ZONE_HOURS)}))?"
    r"(?: ?(?P<sign>[-+])(?P<zone_hour>99?)(?::?(?P<zone_minute>99))?)?"
)
_PATTERNS = [
    *(f"{_WEEKDAY}{date}" for date in _DATES),
    *(f"{_WEEKDAY}{date}[t_,: ]*{c}{_HALF_OF_DAY}{_ZONE}" for date in _DATES for c in _CLOCKS),
    *(f"{clock}{_HALF_OF_DAY}{_ZONE}" for clock in _CLOCKS),
]


@dataclass(frozen=True, eq=False)
class Stamps:
    """The fields of each cell, (rows,). NaN stands for one that is absent or unreadable."""

    year: Floats
    month: Floats  # where the order is open, these two are the first and the second number
    day: Floats
    clock: Floats  # seconds since midnight
    offset: Floats  # seconds ahead of UTC
    open_order: Bools  # day and month could be either way round
    dotted: Bools  # as in 01.02.2030, which puts the day first wherever it is used
    open_year: Bools  # as in 30-06-01, where the year could also come first

    @property
    def has_date(self) -> Bools:
        return ~np.isnan(self.year)


def is_stamp(text: str) -> bool:
    """Whether `text` is plainly a date or a clock time, and not a number."""
    layout = text.lower().translate(_TO_LAYOUT)
    return not re.fullmatch(r"9*\.?9*", layout) and _match(layout) is not None


def split_stamps(texts: Sequence[str]) -> Stamps:
    """The fields of dates, clock times, or dates with clock times."""
    count = len(texts)
    year, month, day, clock, offset = np.full((5, count), np.nan)
    open_order, dotted, open_year = np.zeros((3, count), bool)
    stamps = Stamps(year, month, day, clock, offset, open_order, dotted, open_year)
    layouts: dict[str, list[int]] = {}
    for row, layout in enumerate("\n".join(texts).translate(_TO_LAYOUT).split("\n")):
        layouts.setdefault(layout, []).append(row)
    for layout, rows in layouts.items():
        if match := _match(layout.lower()):
            characters = np.frombuffer("".join([texts[row] for row in rows]).encode(), np.uint8)
            found = _read_fields(match, characters.reshape(len(rows), -1))
            for field in fields(Stamps):
                if field.name in found:
                    getattr(stamps, field.name)[rows] = found[field.name]
    return stamps


def _match(layout: str) -> re.Match[str] | None:
    if len(layout) > _LONGEST or not layout.isascii():
        return None
    for pattern in _PATTERNS:
        match = re.fullmatch(pattern, layout)
        if match and match.groupdict().get("name", "may") in _MONTH_NUMBERS:
            return match
    return None


def _read_fields(match: re.Match[str], characters: NDArray[np.uint8]) -> dict[str, Floats]:
    """The fields of cells that share a layout, from their characters (cells, length)."""
    words = {name: text for name, text in match.groupdict().items() if text is not None}

    def number(name: str) -> Floats:
        value = np.zeros(len(characters))
        for position in range(*match.span(name)) if name in words else ():
            value = 10 * value + (characters[:, position] - ord("0"))
        return value

    found: dict[str, Floats] = {}
    if "year" in words:
        has_century = len(words["year"]) == 4
        found["year"] = number("year") if has_century else with_century(number("year"))
        if "mark" in words:
            found |= {"month": number("first"), "day": number("second")}
            found["open_order"] = np.array(True)
            found["dotted"] = np.array(words["mark"] == ".")
            found["open_year"] = np.array(words["mark"] == "-" and not has_century)
        else:
            named = _MONTH_NUMBERS.get(words.get("name", ""), 0)
            found |= {"month": named + number("month"), "day": number("day")}
        found["clock"] = np.zeros(len(characters))  # spreadsheets leave out midnight
    if "hour" in words:
        hour, minute = number("hour"), number("minute")
        seconds = number("seconds") + number("fraction") / 10 ** len(words.get("fraction", ""))
        valid = (minute < 60) & (seconds < 60)
        if "half" in words:
            valid &= hour <= 12
            hour = hour % 12 + (12 if words["half"] == "p" else 0)
        clock = HOUR * hour + MINUTE * minute + seconds
        if "year" in words:
            valid &= clock <= DAY
        found["clock"] = np.where(valid, clock, np.nan)
    if "sign" in words:
        offset = HOUR * number("zone_hour") + MINUTE * number("zone_minute")
        found["offset"] = offset if words["sign"] == "+" else -offset
    elif "zone" in words:
        found["offset"] = np.array(HOUR * _ZONE_HOURS[words["zone"]])
    return found


def with_century(year: Floats) -> Floats:
    return np.where(year < 100, year + np.where(year < _CENTURY_PIVOT, 2000, 1900), year)
