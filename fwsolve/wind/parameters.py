"""The parameters of a fitted model, in MW and hours."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from fwsolve.arrays import Floats

Model = Literal["ou", "jacobi", "random_volatility"]
MODELS: tuple[Model, ...] = get_args(Model)

# As `fw.random_volatility` names them.
REVERSION_NAMES = ("mean", "gamma", "volatility")
VOLATILITY_NAMES = ("kappa", "eta", "mixing", "leverage", "max_volatility")
START_NAMES = ("start_offset", "start_recent", "start_level", "typical_recent")
FORECAST_NAMES = ("forecast_weight", "forecast_lead")


def parameter_names(model: Model, uses_forecast: bool) -> tuple[str, ...]:
    """What a model needs for each farm, besides its capacity."""
    hidden = VOLATILITY_NAMES + START_NAMES if model == "random_volatility" else ()
    return REVERSION_NAMES + hidden + (FORECAST_NAMES if uses_forecast else ())


@dataclass(frozen=True, eq=False)
class Parameters:
    """A model of m farms. Arrays of states have the farms on their last axis."""

    model: Model
    capacity: Floats  # (m,)
    values: Mapping[str, Floats]  # each (m,)
    errors: Mapping[str, Floats]  # standard errors, of the values that were estimated
    correlation: Floats  # (m, m)
    volatility_correlation: Floats  # (m, m)

    @classmethod
    def of_one_farm(
        cls, model: Model, capacity: float, values: Mapping[str, float], errors: Mapping[str, float]
    ) -> "Parameters":
        def arrays(numbers: Mapping[str, float]) -> dict[str, Floats]:
            return {name: np.array([number]) for name, number in numbers.items()}

        alone = np.eye(1)
        return cls(model, np.array([capacity]), arrays(values), arrays(errors), alone, alone)

    @classmethod
    def joined(cls, farms: Sequence["Parameters"]) -> "Parameters":
        """Single farms side by side, and independent."""
        first, independent = farms[0], np.eye(len(farms))
        return cls(
            first.model,
            np.concatenate([farm.capacity for farm in farms]),
            {name: np.concatenate([farm.values[name] for farm in farms]) for name in first.values},
            {name: np.concatenate([farm.errors[name] for farm in farms]) for name in first.errors},
            independent,
            independent,
        )

    @property
    def uses_forecast(self) -> bool:
        return "forecast_weight" in self.values

    def moving_mean(self, forecast: Floats, trend: Floats) -> Floats:
        """The mean, given the forecast in MW and its slope over the horizon in MW/h."""
        mean, weight, lead = (self.values[name] for name in ("mean", *FORECAST_NAMES))
        return np.clip(mean + weight * (forecast - mean) + lead * trend, 0, self.capacity)

    def start_volatility(self, outputs: Floats, recent: Floats) -> Floats:
        """V(0), from the outputs now and `windows.recent_volatility`."""
        return (
            self.values["start_offset"]
            + self.values["start_recent"] * recent
            + self.values["start_level"] * centrality(outputs / self.capacity)
        )


def centrality(fraction: Floats) -> Floats:
    """0 for a farm at either bound, and 1 at half its capacity."""
    return 4 * fraction * (1 - fraction)
