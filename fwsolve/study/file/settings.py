"""Everything that a study file and its CSV files say, before any grid is involved."""

import hashlib
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from fwsolve.errors import InputError
from fwsolve.reading.origin import Origin
from fwsolve.study.file.entries import EntryReader
from fwsolve.study.file.equations import check_fitted_injection, check_injection, variables
from fwsolve.study.file.expression import FUNCTIONS, NAME, Expression
from fwsolve.study.file.fitted import FittedWind, in_order_of_fit, read_fitted_wind
from fwsolve.study.file.forecast import Forecast, read_forecast
from fwsolve.study.file.names import Names
from fwsolve.study.file.noise import check_correlation
from fwsolve.study.file.schema import ENTRY_KEYS, FORMAT, Injection, Line, Options, Section
from fwsolve.study.file.toml_file import read_toml

# Keys that say where or how the input is stored, and not what it is.
_STORAGE_KEYS = {"format", "name", "case", "forecast", "decimal", "wind"}
_STORAGE_KEYS |= {"window_start", "date_order", "time_format", "period", "timezone"}


@dataclass(frozen=True, eq=False)
class Settings:
    """Settings that agree with each other: constructing them checks that."""

    options: Options
    injections: tuple[Injection, ...]
    lines: tuple[Line, ...]
    whole_forecast: Forecast | None  # to the end of its file
    wind: FittedWind | None = None

    def __post_init__(self) -> None:
        options = self.options
        for name in options.curves:
            if name.lower() in FUNCTIONS or not re.fullmatch(NAME, name):
                problem = f"{name!r:.60} is taken or is not a plain word. Choose another name."
                raise options.error(problem, "curves", name)
        self._check_injections()
        if self.forecast and self.forecast.times[-1] < options.horizon * (1 - 1e-9):
            raise options.error(
                f"the horizon is {options.horizon:g} h, but the forecast ends at "
                f"{self.forecast.times[-1]:g} h. {self.forecast.ending}".rstrip(),
                "horizon",
            )
        dispatch = options.dispatch
        if dispatch and dispatch.margin and dispatch.region != "deterministic":
            problem = 'a margin is for region = "deterministic" only.'
            raise options.error(problem, "dispatch", "margin")
        if dispatch and dispatch.secure and not options.outages:
            problem = 'secure needs outages = "all", or a list of them, at the top of the file.'
            raise options.error(problem, "dispatch", "secure")
        if options.weather and not any(line.conductor for line in self.lines):
            raise options.error("weather has no effect: no [[line]] has a conductor.", "weather")
        self._check_correlations()

    def _check_injections(self) -> None:
        if self.wind:
            self.wind.check(self.options, self.forecast)
            for injection in self.injections:
                check_fitted_injection(injection)
            return
        for position, injection in enumerate(self.injections):
            has_forecast = self.forecast is not None and position in self.forecast.means
            check_injection(injection, self.options.curves, has_forecast)
            if has_forecast and not injection.model and "mean" not in variables(injection):
                raise injection.error("its forecast has no effect: no expression uses mean.")

    def _check_correlations(self) -> None:
        options = self.options
        has_volatilities = any(i.model == "random_volatility" for i in self.injections)
        if options.volatility_correlation is not None and not has_volatilities:
            problem = 'volatility_correlation has no effect without model = "random_volatility".'
            raise options.error(problem, "volatility_correlation")
        for key in ("correlation", "volatility_correlation"):
            try:
                check_correlation(getattr(options, key) or 0.0, len(self.injections))
            except InputError as error:
                raise options.error(error, key) from None

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed or left out in reading the files."""
        on_wind = self.wind.notes_for(self.options) if self.wind else ()
        notes = on_wind + (self.forecast.notes if self.forecast else ())
        dispatch = self.options.dispatch
        if dispatch and dispatch.region == "probability" and self.options.measure is None:
            notes += (
                "The dispatch meets the target in probability, so its exponents may not. "
                'measure = "probability" has the verdicts use that too.',
            )
        return notes

    @cached_property
    def forecast(self) -> Forecast | None:
        """Of a longer file that starts at a named moment, only the part in the window."""
        if self.whole_forecast is None or not self.whole_forecast.is_excerpt:
            return self.whole_forecast
        fitted_horizon = self.wind.fit.horizon if self.wind else 0
        return self.whole_forecast.until(max(self.options.horizon, fitted_horizon))

    @cached_property
    def names(self) -> Names:
        return Names(self.injections)

    def digest(self) -> bytes:
        """A hash of the values, whatever their spelling, their encoding and their file."""
        options = {key: value for key, value in self.options if key not in _STORAGE_KEYS}
        forecast = self.whole_forecast and (self.whole_forecast.times, self.whole_forecast.means)
        wind = (self.wind.content(),) if self.wind else ()
        content = _canonical((options, self.injections, self.lines, forecast, *wind))
        return hashlib.sha256(repr(content).encode()).digest()


def _canonical(value: object) -> object:
    if isinstance(value, Expression):
        return value.steps
    if isinstance(value, Section | dict):
        return sorted((key, _canonical(v)) for key, v in dict(value).items() if v is not None)
    if isinstance(value, tuple):
        return [_canonical(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def read_settings(path: Path) -> tuple[Settings, object]:
    """Read a study file and the CSV files that it names. Its [sweep] is returned as written."""
    content, lines = read_toml(path)
    origin = Origin(str(path), lines)
    _check_format(content, origin)
    options = Options.checked({k: v for k, v in content.items() if k not in ENTRY_KEYS}, origin)
    reader = EntryReader(path, content, lines, options)
    injections = reader.injections()
    wind = read_fitted_wind(path, options) if options.wind else None
    if wind:
        injections = in_order_of_fit(injections, wind, options)
    names = Names(injections)
    if options.window_start and not options.forecast:
        raise options.error("window_start has no effect without a forecast.", "window_start")
    forecast = (
        read_forecast(path, options, names, wind.now if wind else None)
        if options.forecast
        else None
    )
    return Settings(options, injections, reader.lines(), forecast, wind), content.get("sweep", {})


def _check_format(content: dict[str, object], origin: Origin) -> None:
    """Comes first, because a newer format may have keys that this version would call misspelt."""
    if "format" not in content:
        raise origin.error(f"a study file must start with the line: format = {FORMAT}")
    version = content["format"]
    if type(version) is int and FORMAT < version < 1000:
        raise origin.error(
            f"this study has format {version}, but this fwsolve reads format {FORMAT}. "
            "Upgrade fwsolve.",
            "format",
        )
    if isinstance(version, bool) or version not in (FORMAT, str(FORMAT)):
        raise origin.error(f"format must be {FORMAT}, but is {version!r:.60}.", "format")
