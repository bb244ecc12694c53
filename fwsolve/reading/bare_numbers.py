"""Times written as bare numbers: 0030 and 0.30, hours of the day, and numbered periods."""

import re
from collections.abc import Sequence
from enum import Enum, auto

import numpy as np

from fwsolve.arrays import Floats
from fwsolve.reading.stamps import DAY, HOUR, MINUTE, split_stamps

_COMPACT = re.compile(r"[0-9]{1,4}")
_DOTTED = re.compile(r"[0-9]{1,2}\.[0-9]{2}")
_PADDED = re.compile(r"0[0-9]{3}|0[0-9]\.[0-9]{2}")
_PERIODS_IN_A_DAY = (24, 48, 96, 144, 288, 1440)
_LONGEST_DAY = 25 / 24  # when the clocks go back


class Meaning(Enum):
    CLOCK = auto()
    DURATION = auto()
    PROBABLY_DURATION = auto()
    UNCLEAR = auto()


def as_clock(texts: Sequence[str]) -> Floats:
    """Seconds since midnight, where 30, 0030 and 0.30 are all half past midnight."""
    return split_stamps([text.zfill(4) if text.isdecimal() else text for text in texts]).clock


def past_midnight(clock: Floats) -> Floats:
    """Times of day in seconds, with a day added each time that they run past midnight.

    A fall counts as midnight only if that makes a step like the others. Any other is left for the
    caller to find, since a row that is out of order must not become tomorrow.
    """
    known = np.flatnonzero(np.isfinite(clock))
    steps = np.diff(clock[known])
    longest = min(2 * steps[steps > 0].max(), DAY / 2) if (steps > 0).any() else DAY / 2
    at_midnight = (steps < 0) & (steps + DAY > 0) & (steps + DAY <= longest)
    result = clock.copy()
    result[known[1:]] += DAY * np.cumsum(at_midnight)
    return result


def meaning_of(texts: Sequence[str], hours: Floats) -> Meaning:
    """Whether numbers such as 0030 and 0.30, which are `hours` as durations, are clock times."""
    is_compact = all(map(_COMPACT.fullmatch, texts))
    if not is_compact and not all(map(_DOTTED.fullmatch, texts)):
        return Meaning.DURATION
    is_padded = any(map(_PADDED.fullmatch, texts))
    clock = as_clock(texts)
    if not (clock <= DAY).all() or (is_compact and not is_padded and hours.max() < 100):
        return Meaning.DURATION

    steps = np.diff(past_midnight(clock))
    even_clock, even_hours = _all_equal(steps), _all_equal(np.diff(hours))
    step = steps[0] if len(steps) else HOUR
    usual_clock = even_clock and step > MINUTE and (HOUR % step == 0 or step % HOUR == 0)
    if even_hours and not even_clock:
        return Meaning.DURATION
    if is_padded:
        return Meaning.CLOCK if usual_clock or not even_hours else Meaning.UNCLEAR
    if hours[0] > 0:  # durations count from 0
        return Meaning.CLOCK if usual_clock or (is_compact and not even_hours) else Meaning.UNCLEAR
    if not usual_clock or np.array_equal(past_midnight(clock), HOUR * hours):
        return Meaning.DURATION
    if len(texts) > 2 and (is_compact or not even_hours):
        return Meaning.UNCLEAR
    return Meaning.PROBABLY_DURATION


def _all_equal(steps: Floats) -> bool:
    return bool(np.allclose(steps, steps[:1]))


def periods_in_a_day(periods: Floats, days: Floats) -> int | None:
    """How many periods make a day, if days that come to their end show it."""
    known = np.isfinite(periods) & np.isfinite(days)
    distinct, which = np.unique(days[known], return_inverse=True)
    last = np.zeros(len(distinct))
    np.maximum.at(last, which, periods[known])
    if not len(last):
        return None
    last += periods[known].min() == 0
    # The final day may stop anywhere, unless it is too long to be part of a finer division.
    whole_days = last if last[-1] >= _PERIODS_IN_A_DAY[-2] else last[:-1]
    for count in _PERIODS_IN_A_DAY:
        if count in whole_days and last.max() <= count * _LONGEST_DAY:
            return count
    return None
