"""The keys that say how to read times that could be read in two ways."""

from dataclasses import dataclass

DATE_ORDERS = ("day_first", "month_first", "year_first")
TIME_FORMATS = ("clock", "duration")


@dataclass(frozen=True)
class TimeOptions:
    date_order: str | None = None  # one of DATE_ORDERS, for 01/02/2030
    time_format: str | None = None  # one of TIME_FORMATS, for 0030 and 0.30
    period: float | None = None  # hours in one step of a column of periods
    timezone: str | None = None  # such as "Europe/Berlin", for local times with clock changes
    as_flags: bool = False  # messages name a command's options, and not a study's keys

    def advice(self, key: str, *values: str) -> str:
        """How to give `key` one of these values, to follow the word "set"."""
        if self.as_flags:
            return " or ".join(f"--{key.replace('_', '-')} {value}" for value in values)
        return " or ".join(f'{key} = "{value}"' for value in values) + " at the top of the study"
