"""Matching a series to a fit's farms and step, to a forecast, and to the times a fit has seen."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fwsolve.arrays import Bools, Floats
from fwsolve.errors import InputError
from fwsolve.reading.csv_file import column_key
from fwsolve.reading.origin import suggestion
from fwsolve.wind.cleaning import bound
from fwsolve.wind.fit import WindFit
from fwsolve.wind.fit_file import Period
from fwsolve.wind.series.read import Series, SeriesOptions, read_file

_MOST_PERIODS = 60  # in a fit's file; the shorter gaps between them are bridged
_SHORTEST_GAP = 24  # hours between two periods


def read_for_fit(path: Path, fit: WindFit, options: SeriesOptions) -> Series:
    """A series with the fit's farms in the fit's order, at the fit's step."""
    series = _with_farms(read_file(path, options, fit.names, fit.step), fit.names, path)
    stride = round(fit.step / series.step)
    if not np.isclose(stride * series.step, fit.step, rtol=1e-3):
        raise InputError(
            f"{path} has a row every {60 * series.step:g} min, but the model was fitted to rows "
            f"every {60 * fit.step:g} min."
        )
    if stride == 1:
        return series
    first = (len(series.outputs) - 1) % stride  # so that the latest row is kept
    return replace(
        series,
        outputs=series.outputs[first::stride],
        step=fit.step,
        start=None if series.start is None else _stamps(series)[first],
        first_hour=series.first_hour + first * series.step,
        notes=(*series.notes, f"Used one row in {stride}, to match the step of the fit."),
    )


def read_recent(path: Path, fit: WindFit, options: SeriesOptions) -> Series:
    """The latest outputs, ready for `fit.start`. The last row is now."""
    series = read_for_fit(path, fit, options)
    try:
        notes = bound(series.outputs, fit.capacity, fit.names)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return replace(series, notes=(*series.notes, *notes))


def read_forecast(path: Path, series: Series, options: SeriesOptions) -> Series:
    """A forecast interpolated to the rows of `series`, though not across its own gaps."""
    own_columns = replace(options, columns=None, times=replace(options.times, period=None))
    forecast = _with_farms(read_file(path, own_columns, series.names), series.names, path)
    if (series.start is None) != (forecast.start is None) or series.in_utc != forecast.in_utc:
        raise InputError(
            f"The times of {path} cannot be matched with those of the series. Both need clear "
            "dates or neither, and both offsets from UTC or neither. Set "
            f"{options.advice('timezone', 'UTC')} or {options.advice('date_order', 'day_first')}."
        )
    if series.start is None or forecast.start is None:
        delay = series.first_hour - forecast.first_hour
    else:
        delay = float((series.start - forecast.start) / np.timedelta64(1, "h"))
    places = np.round((delay + series.step * np.arange(len(series.outputs))) / forecast.step, 6)
    rows = np.arange(len(forecast.outputs))
    columns = [np.interp(places, rows, column, np.nan, np.nan) for column in forecast.outputs.T]
    if np.isnan(columns).all():
        raise InputError(f"{path} covers none of the times of the series.")
    notes = tuple(f"In {path.name}: {note}" for note in forecast.notes)
    return replace(series, outputs=np.column_stack(columns), notes=notes)


def covered_periods(series: Series) -> tuple[Period, ...]:
    """The stretches of time in which a dated series has readings."""
    if series.start is None:
        return ()
    rows = np.flatnonzero(np.isfinite(series.outputs).any(axis=1))
    gaps = np.diff(rows) * series.step
    longest = np.argsort(-gaps, kind="stable")[: _MOST_PERIODS - 1]
    breaks = np.sort(longest[gaps[longest] > _SHORTEST_GAP])
    stamps = _stamps(series)
    firsts, lasts = stamps[rows[np.append(0, breaks + 1)]], stamps[rows[np.append(breaks, -1)]]
    return tuple(zip(firsts.tolist(), lasts.tolist(), strict=True))


def rows_within(series: Series, periods: Sequence[Period]) -> Bools:
    inside = np.zeros(len(series.outputs), bool)
    if series.start is not None:
        stamps = _stamps(series)
        for first, last in periods:
            inside |= (stamps >= np.datetime64(first)) & (stamps <= np.datetime64(last))
    return inside


def _stamps(series: Series) -> NDArray[np.datetime64]:
    seconds: Floats = np.round(3600 * series.step * np.arange(len(series.outputs)))
    return series.start + seconds.astype("timedelta64[s]")


def _with_farms(series: Series, farms: Sequence[str], path: Path) -> Series:
    """Matched by name, or by position if there is one farm or the farms have no names."""
    positions = {column_key(name): index for index, name in enumerate(series.names)}
    missing = [farm for farm in farms if column_key(farm) not in positions]
    if not missing:
        order = [positions[column_key(farm)] for farm in farms]
        return replace(series, outputs=series.outputs[:, order], names=tuple(farms))
    nameless = all(re.fullmatch(r"farm \d+", farm) for farm in farms)
    if len(series.names) == len(farms) and (nameless or len(farms) == 1):
        note = f"Took {', '.join(series.names)} for {', '.join(farms)}."
        return replace(series, names=tuple(farms), notes=(*series.notes, note))
    raise InputError(
        f"{path} has no output of {missing[0]!r:.60}. {suggestion(missing[0], series.names)}"
    )
