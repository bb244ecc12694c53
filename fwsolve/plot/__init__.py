"""Figures. Each function takes and returns matplotlib axes.

Names are loaded on first use, so that nobody waits for matplotlib who draws nothing.
"""

import importlib
from typing import Any

# No module here has the name of a function, which it would hide once imported.
_HOMES: dict[str, list[str]] = {
    "backtest": ["predicted_against_observed"],
    "costs": ["cost_curve"],
    "path": ["overload_path"],
    "regions": ["capacity_regions", "partition", "safe_intervals"],
    "states": ["path_against_time", "path_in_plane"],
    "taylor": ["rates_against_tau", "taylor_error_map"],
}
__all__ = sorted(name for names in _HOMES.values() for name in names)


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"fwsolve.plot.{home}"), name)
    raise AttributeError(f"module 'fwsolve.plot' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
