"""A study's [wind] table: a fitted model, and the recent output from which it starts."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fwsolve.arrays import Floats
from fwsolve.errors import InputError
from fwsolve.reading.csv_file import column_key
from fwsolve.reading.origin import suggestion
from fwsolve.study.file.entries import beside
from fwsolve.study.file.forecast import Forecast
from fwsolve.study.file.schema import Injection, Options
from fwsolve.table import first_few

if TYPE_CHECKING:
    from fwsolve.sde.equation import SDE
    from fwsolve.wind.fit import WindFit


@dataclass(frozen=True, eq=False)
class FittedWind:
    fit: "WindFit"
    recent: Floats  # (rows, farms) MW, of which the last is now
    state: Floats  # now: the outputs in MW, then any log-volatilities
    now: str | None  # as an ISO date, if the recent output has dates
    notes: tuple[str, ...]

    def sde(self, forecast: Forecast | None) -> "SDE":
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # they are in `notes`
            if forecast is None:
                return self.fit.sde(self.recent)
            means = np.column_stack(list(forecast.means.values()))
            return self.fit.sde(self.recent, means, forecast.times)

    def content(self) -> tuple[object, ...]:
        """All that affects results."""
        fit = self.fit
        return fit.model, fit.step, fit.horizon, fit.capacity, fit.parameters, self.state

    def check(self, options: Options, forecast: Forecast | None) -> None:
        """Refuse settings that the fit overrules, and a forecast that it cannot use."""
        if options.correlation != 0:
            raise options.error("the fit under [wind] sets the correlation.", "correlation")
        if forecast is None and self.fit.uses_forecast:
            raise options.error(
                "this fit was made with a forecast, so the study needs one.", "wind"
            )
        if forecast is None:
            return
        if not self.fit.uses_forecast:
            raise options.error("the fit under [wind] was made without a forecast.", "forecast")
        if missing := [name for i, name in enumerate(self.fit.names) if i not in forecast.means]:
            raise options.error(f"the forecast has no column for {first_few(missing)}.", "forecast")

    def notes_for(self, options: Options) -> tuple[str, ...]:
        notes = list(self.notes)
        if not np.isclose(options.horizon, self.fit.horizon):
            notes.append(
                f"The wind was fitted over {self.fit.horizon:g} h, and is less right over the "
                f"study's {options.horizon:g} h."
            )
        if options.epsilon != 1:
            notes.append(f"The wind was fitted at ε = 1, but the study has {options.epsilon:g}.")
        return tuple(notes)


def read_fitted_wind(study: Path, options: Options) -> FittedWind:
    from fwsolve.wind.fit import load_fit
    from fwsolve.wind.series.align import read_recent
    from fwsolve.wind.series.read import SeriesOptions

    files = options.wind
    assert files
    try:
        fit = load_fit(beside(study, files.fit))
    except InputError as error:
        raise options.error(error, "wind", "fit") from None
    times = replace(options.time_options, period=None if options.forecast else options.period)
    how = SeriesOptions(None, files.farm_column, files.unit, options.decimal, times)
    try:
        path = beside(study, files.recent)
        series = read_recent(path, fit, how)
        with warnings.catch_warnings(record=True, action="always") as caught:
            state = fit.start(series.outputs)
    except InputError as error:
        raise options.error(error, "wind", "recent") from None

    now = None
    if series.start is not None:
        span = np.timedelta64(round(3600 * series.step * (len(series.outputs) - 1)), "s")
        now = f"{series.start + span}{'Z' if series.in_utc else ''}"
    notes = [f"In {path.name}: {note}" for note in series.notes]
    notes += [str(warning.message) for warning in caught]
    notes += [f"From the fit: {note}" for note in fit.notes]
    if fit.credit:
        notes.append(fit.credit)
    return FittedWind(fit, series.outputs, state, now, tuple(notes))


def in_order_of_fit(
    injections: Sequence[Injection], wind: FittedWind, options: Options
) -> tuple[Injection, ...]:
    """The injections, one for each farm of the fit. One with no name is matched by its bus."""
    farms = {column_key(name): name for name in wind.fit.names}
    placed: dict[str, Injection] = {}
    for injection in injections:
        name = injection.name or str(injection.bus)
        if column_key(name) not in farms:
            advice = suggestion(name, farms.values())
            raise injection.error(
                f"the fit has no farm with the name {name!r:.60}. {advice}", "name"
            )
        if placed.setdefault(column_key(name), injection) is not injection:
            raise injection.error(f"another injection is also called {name!r}.", "name")
    if missing := [name for key, name in farms.items() if key not in placed]:
        problem = f"each farm of the fit needs an [[injection]], but {first_few(missing)} has none."
        raise options.error(problem, "wind", "fit")
    return tuple(placed[key] for key in farms)
