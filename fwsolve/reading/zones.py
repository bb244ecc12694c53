"""Local times in a named time zone, whose clocks change, as UTC."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from fwsolve.arrays import Floats, Ints
from fwsolve.errors import InputError
from fwsolve.reading.stamps import DAY

_EPOCH = datetime(1970, 1, 1)


def find_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f'must be a time zone such as "Europe/Berlin" or "UTC", but is {name!r:.60}.'
        ) from None


def utc_offsets(local: Floats, zone: ZoneInfo, series: Ints | None = None) -> Floats:
    """Seconds ahead of UTC at these local times, which are seconds since 1970 or NaN.

    When the clocks go back, an hour comes twice. The second pass begins at the row whose time
    fails to rise. Rows with different `series` numbers are followed separately.
    """

    def offset(seconds: float, fold: int = 0) -> float:
        moment = (_EPOCH + timedelta(seconds=seconds)).replace(fold=fold)
        return (zone.utcoffset(moment) or timedelta()).total_seconds()

    known = np.flatnonzero(np.isfinite(local))
    days, which = np.unique(local[known] // DAY, return_inverse=True)
    before = np.array([offset(DAY * day - 1) for day in days.tolist()])
    after = np.array([offset(DAY * (day + 1), fold=1) for day in days.tolist()])
    offsets = np.full(len(local), np.nan)
    offsets[known] = before[which]

    latest: dict[tuple[int, float], float] = {}
    for row in known[(before != after)[which]].tolist():
        time = float(local[row])
        offsets[row] = offset(time)
        if offset(time, fold=1) < offsets[row]:
            key = 0 if series is None else int(series[row]), time // DAY
            is_second_pass = time <= latest.get(key, -np.inf)
            latest[key] = np.inf if is_second_pass else time
            offsets[row] = offset(time, fold=int(is_second_pass))
    return offsets
