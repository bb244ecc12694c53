"""How unlikely a rare event of an SDE is, and by which path it comes.

Names are loaded on first use, so that the command can check its input without starting JAX.
"""

import importlib
from typing import Any

from fwsolve import plot as plot

_HOMES = {
    "action.events.endpoint": ["Endpoint"],
    "action.events.integral": ["Integral"],
    "action.events.protocol": ["Event"],
    "action.events.threshold": ["Threshold"],
    "action.minimize": ["minimize_action"],
    "action.own_path": ["path_action"],
    "action.path": ["Path"],
    "action.replay": ["replay"],
    "capacity.intervals": ["safe_flows"],
    "errors": ["ConvergenceWarning", "InputError", "SolveError"],
    "grid": ["Grid", "GridSplit", "read_grid", "write_case"],
    "overload.heating": ["line_temperature"],
    "overload.lines": ["Lines"],
    "overload.ou": ["ou_path", "ou_rates"],
    "overload.rates": ["current_rate", "decay_rates", "temperature_rate"],
    "overload.results": ["DecayRates", "LineRates", "OverloadPath"],
    "probability.estimate": ["event_probability", "overload_probability"],
    "probability.results": ["OverloadProbability", "Probability"],
    "taylor.accuracy": ["taylor_accuracy"],
    "taylor.result": ["TaylorAccuracy"],
    "sde.equation": ["SDE"],
    "sde.models": ["cir", "jacobi", "ou"],
    "sde.wind_models": ["random_volatility"],
    "study": ["Study", "load_study"],
    "study.limits": ["safe_limits"],
    "study.opf": ["cost_curve", "optimal_dispatch"],
    "study.region": ["capacity_regions"],
    "sweeps.run": ["sweep"],
    "sweeps.result": ["Sweep"],
    "wind.backtest.checks": ["Backtest"],
    "wind.backtest.run": ["backtest"],
    "wind.fit": ["WindFit", "load_fit"],
    "wind.fitting": ["fit_wind"],
    "wind.series.read": ["read_series"],
}
__all__ = sorted(name for names in _HOMES.values() for name in names)


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"fwsolve.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'fwsolve' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "plot"]
