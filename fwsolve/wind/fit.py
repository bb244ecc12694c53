"""A fitted model of wind farms: its state now, its SDE, and its file."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fwsolve.arrays import Floats, finite
from fwsolve.errors import InputError
from fwsolve.table import Table, Tabular
from fwsolve.wind import fit_file
from fwsolve.wind.cleaning import as_columns, bound
from fwsolve.wind.parameters import VOLATILITY_NAMES, Model, parameter_names
from fwsolve.wind.windows import ENOUGH_HISTORY, memory_rows, recent_volatility

if TYPE_CHECKING:
    from fwsolve.sde.equation import SDE
    from fwsolve.wind.backtest.checks import Backtest

_MEMORIES = 12  # of the running mean; older rows have a weight below 1e-5


@dataclass(frozen=True, eq=False, repr=False)
class WindFit(fit_file.SavedFit, Tabular):
    """A model of m wind farms, from `fit_wind` or `load_fit`. It shows as a table of parameters.

    Attributes:
        names: of the farms, in the order of the columns and of the SDE's coordinates.
        step: the hours between rows of the series, and of `recent`.
        horizon: the hours over which the model was fitted. It is less right over others.
        scores: each model's error on held-out blocks: the root mean square of
            ln(predicted / observed) in the tails.
        notes: what was dropped from the data, and what the held-out blocks showed.
        credit: where the data came from.
        held_out: the backtest on held-out blocks. None for a fit that was loaded from a file.
    """

    held_out: "Backtest | None" = None

    @property
    def model(self) -> Model:
        """One of "ou", "jacobi" and "random_volatility"."""
        return self._parameters.model

    @property
    def capacity(self) -> Floats:
        """(m,) MW."""
        return self._parameters.capacity

    @property
    def uses_forecast(self) -> bool:
        """Whether the model was fitted with a forecast, which `sde` then needs too."""
        return self._parameters.uses_forecast

    @property
    def parameters(self) -> dict[str, Floats]:
        """Each parameter's (m,) values, and the (m, m) correlations, by the named models' names."""
        found = self._parameters
        names = parameter_names(self.model, self.uses_forecast)
        values = {name: found.values[name] for name in names} | {"correlation": found.correlation}
        if self.model == "random_volatility":
            values["volatility_correlation"] = found.volatility_correlation
        return values

    @property
    def errors(self) -> dict[str, Floats]:
        """The standard errors of those `parameters` that were estimated."""
        return dict(self._parameters.errors)

    def start(self, recent: ArrayLike) -> Floats:
        """The state now: the m outputs in MW and, for random volatility, the m log-volatilities.

        Args:
            recent: (k, m) MW, the latest rows at the fit's step, with the last one now. NaN is a
                gap. Three horizons' worth are ample.
        """
        rows = as_columns("recent", recent, len(self.names))
        rows = rows[-round(_MEMORIES * memory_rows(self.step, self.horizon)) :]
        bound(rows, self.capacity, self.names)
        now = np.array([self._latest(*pair) for pair in zip(self.names, rows.T, strict=True)])
        if self.model != "random_volatility":
            return now

        measured, share = recent_volatility(rows / self.capacity, self.step, self.horizon)
        trust = np.minimum(share[-1] / ENOUGH_HISTORY, 1)
        if trust.min() < 0.5:
            warnings.warn(
                f"The recent output of {self.names[trust.argmin()]} has too few rows to show its "
                "volatility, so a typical one is assumed. Give three horizons of rows.",
                stacklevel=2,
            )
        level = trust * measured[-1] + (1 - trust) * self._parameters.values["typical_recent"]
        return np.concatenate([now, self._parameters.start_volatility(now, level)])

    def sde(
        self, recent: ArrayLike, forecast: ArrayLike | None = None, times: ArrayLike | None = None
    ) -> "SDE":
        """The model as an SDE at ε = 1, in MW and hours, that starts at `start(recent)`.

        Args:
            recent: as for `start`. Only the SDE's x0 depends on it.
            forecast: (k, m) MW, from now to the horizon at least, if the fit uses a forecast.
            times: (k,) hours from now of the forecast's rows. By default 0, step, 2·step, ...
        """
        from fwsolve.sde.wind_models import correlated_farms, random_volatility

        found, state = self._parameters, self.start(recent)
        hours, mean = self._mean(forecast, times)
        shared = {name: found.values[name] for name in ("gamma", "volatility")}
        shared |= {"correlation": found.correlation, "x0": state[: len(self.names)]}
        if found.model != "random_volatility":
            return correlated_farms(found.model, mean, self.capacity, times=hours, **shared)
        return random_volatility(
            mean,
            self.capacity,
            times=hours,
            volatility_correlation=found.volatility_correlation,
            v0=state[len(self.names) :],
            **shared,
            **{name: found.values[name] for name in VOLATILITY_NAMES},
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as a TOML file, for `load_fit` or a study. It holds none of the series."""
        fit_file.write(Path(path), self)

    def _latest(self, name: str, readings: Floats) -> float:
        known = np.flatnonzero(np.isfinite(readings))
        age = (len(readings) - 1 - known[-1]) * self.step if len(known) else np.inf
        if age > self.horizon:
            raise InputError(
                f"The recent output has no reading of {name} between 0 and its capacity in the "
                f"last {self.horizon:g} h, so its present state is unknown."
            )
        if age:
            warnings.warn(f"The latest reading of {name} is {60 * age:g} min old.", stacklevel=2)
        return readings[known[-1]]

    def _mean(
        self, forecast: ArrayLike | None, times: ArrayLike | None
    ) -> tuple[Floats | None, Floats]:
        """The mean to which outputs revert: None and (m,) MW, or (k,) hours and (k, m) MW."""
        require_forecast(self, given=forecast is not None)
        if forecast is None:
            return None, self._parameters.values["mean"]
        rows = finite("forecast", as_columns("forecast", forecast, len(self.names)))
        hours = self.step * np.arange(len(rows)) if times is None else finite("times", times)
        if hours.shape != (len(rows),) or (np.diff(hours) <= 0).any():
            raise InputError(f"times must be {len(rows)} rising hours, one for each forecast row.")
        span = self.step * round(self.horizon / self.step)
        if hours[0] > 0 or hours[-1] < min(span, self.horizon) * (1 - 1e-6):
            raise InputError(
                f"The forecast runs from {hours[0]:g} to {hours[-1]:g} h, but must cover 0 to "
                f"{self.horizon:g} h."
            )
        bound(rows, self.capacity, [f"the forecast of {name}" for name in self.names])
        finite("forecast, where far outside 0 to capacity is NaN,", rows)
        first, last = np.transpose([np.interp([0, span], hours, column) for column in rows.T])
        return hours, self._parameters.moving_mean(rows, (last - first) / span)

    def _shown(self) -> Table:
        values, errors = self._parameters.values, self._parameters.errors
        columns: dict[str, list[str]] = {"farm": list(self.names)}
        columns["capacity"] = [f"{capacity:g}" for capacity in self.capacity]
        for name in parameter_names(self.model, self.uses_forecast):
            if name in errors:
                columns[name] = list(map(with_error, values[name], errors[name]))
        return Table(columns)

    def _data(self) -> Table:
        values, errors = self._parameters.values, self._parameters.errors
        columns = {"farm": self.names, "capacity": self.capacity}
        for name in parameter_names(self.model, self.uses_forecast):
            columns[name] = values[name]
            if name in errors:
                columns[f"{name}_error"] = errors[name]
        return Table(columns)


def load_fit(path: str | os.PathLike[str]) -> WindFit:
    """Read and check a file that `WindFit.save` or `fwsolve fit` wrote.

    Args:
        path: Of the TOML file.

    Returns:
        The fit, without its `held_out` backtest.

    Examples:
        >>> from importlib.resources import files
        >>> fw.load_fit(files("fwsolve.study") / "examples" / "rts-wind-fit.toml").model
        'random_volatility'
    """
    return WindFit(**vars(fit_file.read(Path(path))))


def require_forecast(fit: WindFit, *, given: bool) -> None:
    if fit.uses_forecast and not given:
        raise InputError("This model was fitted with a forecast, so it needs one here too.")
    if given and not fit.uses_forecast:
        raise InputError("This model was fitted without a forecast, so it cannot use one.")


def with_error(value: float, error: float) -> str:
    """Both rounded at the error's second digit."""
    decimals = int(np.clip(1 - np.floor(np.log10(max(error, 1e-6))), 0, 6))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"
