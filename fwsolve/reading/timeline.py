"""The times of a table's rows, and where a named moment lies among them."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from fwsolve.arrays import Floats
from fwsolve.errors import InputError
from fwsolve.reading.dates import midnights_in_order, possible_midnights
from fwsolve.reading.quantities import hours
from fwsolve.reading.stamps import DAY, HOUR, Stamps, split_stamps
from fwsolve.reading.time_options import TimeOptions


@dataclass(frozen=True, eq=False)
class Times:
    """The time of each row, in the order of the file, which need not rise.

    `hours` is NaN where a row has no readable time. Durations are as written. Clock times and
    dates count from the first row that has one.
    """

    hours: Floats
    kind: Literal["duration", "clock", "date"]
    columns: tuple[int, ...]  # of the table, which hold the time or a part of it
    notes: tuple[str, ...]  # on whatever was assumed
    options: TimeOptions
    in_utc: bool = False  # offsets or a time zone were given, so clock changes are undone
    # Hour 0 in seconds since 1970 or since midnight, for each order of day and month that fits.
    _zeros: dict[str, float] = field(default_factory=dict)
    _offsets: Floats | None = None  # of each row, in seconds ahead of UTC

    def stamps(self) -> NDArray[np.datetime64]:
        """The moment of each row, to the millisecond, or NaT. They are in UTC if `in_utc`."""
        if self.kind != "date":
            raise InputError("its times have no dates.")
        zero, *others = set(self._zeros.values())
        if others:
            advice = self.options.advice("date_order", *self._zeros)
            raise InputError(f"its dates could be read in two ways. Set {advice}.")
        return np.round(1000 * (zero + HOUR * self.hours)).astype("datetime64[ms]")

    def locate(self, moment: str) -> float:
        """Where a moment, written like the rows or as an ISO date, lies on the scale of `hours`."""
        if self.kind == "duration":
            return hours(moment)
        stamp = split_stamps([" ".join(moment.split())])
        if np.isnan(stamp.clock[0]) or (stamp.has_date[0] and self.kind == "clock"):
            example = "2030-06-01 12:15" if self.kind == "date" else "12:15"
            raise InputError(f'must be a time such as "{example}", but is {moment!r:.60}.')
        found = {at for order in self._zeros for at in self._places(stamp, order)}
        inside = sorted(at for at in found if np.nanmin(self.hours) <= at <= np.nanmax(self.hours))
        if not inside:
            raise InputError(f"is {moment!r:.60}, which is not among the times of the file.")
        if len(inside) > 1:
            raise InputError(
                f"is {moment!r:.60}, which the file has more than once. Give it as an ISO date, "
                "with its offset from UTC if the clocks change."
            )
        return inside[0]

    def _places(self, stamp: Stamps, order: str) -> list[float]:
        """The hours at which the rows' clock could show `stamp`."""
        zero, known = self._zeros[order], np.flatnonzero(np.isfinite(self.hours))
        seconds = zero + HOUR * self.hours[known]
        if not stamp.has_date[0]:
            days = DAY * np.arange(seconds.min() // DAY - 1, seconds.max() // DAY + 2)
        elif stamp.open_order[0] and order == "year_first":  # the file's dates name no order
            days = np.concatenate(list(possible_midnights(stamp, None).values()))
        else:
            days = midnights_in_order(stamp, order)
        local = days + stamp.clock[0]
        if self._offsets is None:
            if np.isfinite(stamp.offset[0]):
                advice = self.options.advice("timezone", "Europe/Berlin")
                raise InputError(f"has an offset from UTC, but the file has none. Set {advice}.")
            return ((local - zero) / HOUR).tolist()
        if np.isfinite(stamp.offset[0]):
            return ((local - stamp.offset[0] - zero) / HOUR).tolist()
        places = []
        for offset in np.unique(self._offsets[known]):
            row_before = np.searchsorted(seconds, local - offset, side="right") - 1
            applies = self._offsets[known][np.maximum(row_before, 0)] == offset
            places += ((local[applies] - offset - zero) / HOUR).tolist()
        return places
