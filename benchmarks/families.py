"""Families of random nonlinear problems. The problems of a family share their compiled code.

Coefficients are written once, as functions of (t, x, parameters, math), for JAX, NumPy and CasADi.
A flat diffusion is a diagonal and a nested one a matrix. If the parameters have a `mixing` matrix,
the diagonal is multiplied by it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

Parameters = dict[str, Any]


def _parabola(x: Any, p: Parameters, m: Any) -> Any:
    return p["c"][0] * x[0] + p["c"][1] * x[1] + p["bend"] * x[0] ** 2


@dataclass(frozen=True)
class Family:
    name: str
    drift: Callable[..., Any]
    diffusion: Callable[..., Any]
    draw: Callable[[np.random.Generator], Parameters]
    events: tuple[str, ...]
    observable: Callable[..., Any] = _parabola  # of thresholds, first passages and integrals
    timed: bool = False  # whether the overload may come early
    farms: int = 0  # how many there are, if they differ only in their parameters
    bounded: int = 0  # how many of the first coordinates stay in [0, 1]
    for_ipopt: bool = False  # whether it is small and smooth enough for a reference
    # Checks that compile more code, each with the event that it is tried on.
    dear_checks: tuple[tuple[str, str], ...] = ()


def _spread(rng: np.random.Generator, low: float, high: float, size: Any = None) -> Any:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _common(rng: np.random.Generator, size: int, slow: float, fast: float) -> Parameters:
    horizon, flow = _spread(rng, 0.3, 5), rng.uniform(-0.9, 0.9)
    return {
        "T": horizon,
        "gamma": _spread(rng, slow, fast) * _spread(rng, 0.5, 1, size) / horizon,
        "sigma": _spread(rng, 0.5, 2, size),
        "x0": np.zeros(size),
        "c": rng.choice([-1, 1], size) * _spread(rng, 0.3, 1.5, size),
        "flow": flow,
        "theta0": flow**2,
        "tau": horizon * _spread(rng, 1e-4, 1e2 if rng.random() < 0.3 else 1),
        "a": rng.uniform(-0.7, 0.7, size),
        "k": rng.uniform(0, 2, size),
    }


def _bounded(rng: np.random.Generator, shares: tuple[float, float] = (0.3, 0.95)) -> Parameters:
    """The line overloads once the farms have covered a share of the way to their bounds."""
    p = _common(rng, 2, 0.1, 10)
    p["x0"] = p["mean"] = rng.uniform(0.1, 0.9, 2)
    p["tau"] = p["T"] * _spread(rng, 1e-3, 0.5)
    side, kept = np.sign(p["flow"]), np.exp(-p["T"] / p["tau"])
    needed = np.sqrt((1 - p["theta0"] * kept) / (1 - kept)) - abs(p["flow"])
    room = np.where(side * p["c"] > 0, 1 - p["mean"], p["mean"]) @ np.abs(p["c"])
    p["c"] *= needed / room / rng.uniform(*shares)
    return p


def _coupled(rng: np.random.Generator) -> Parameters:
    p = _common(rng, 2, 0.3, 8)
    return p | {
        "x1": rng.normal(size=2),
        "level": rng.uniform(0.5, 2),
        "bend": rng.uniform(-0.1, 0.6),
    }


def _forecast(rng: np.random.Generator) -> Parameters:
    p = _common(rng, 1, 0.5, 20)
    p["flow"], p["tau"] = rng.uniform(-0.5, 0.5), p["T"] * _spread(rng, 0.01, 1)
    swing = rng.uniform(0.1, 0.2) / abs(p["c"][0])
    p |= {"swing": swing, "x0": swing * rng.uniform(-1, 1, 1), "theta0": rng.uniform(0, 0.95)}
    return p | {"omega": rng.uniform(2, 14) / p["T"], "phase": rng.uniform(0, 6.3)}


def _barrier(rng: np.random.Generator) -> Parameters:
    p = _common(rng, 2, 1, 8)
    p["x0"], p["c"] = -np.ones(2), p["c"] * rng.uniform(0.3, 1)
    return p | {"tau": p["T"] * _spread(rng, 0.01, 1), "x1": rng.uniform(-1.2, 1.2, 2)}


def _oscillator(rng: np.random.Generator) -> Parameters:
    p = _coupled(rng) | {"T": rng.uniform(1, 8), "gamma": _spread(rng, 0.2, 2, 2)}
    return p | {
        "c": p["c"] * [1, 0],
        "tau": _spread(rng, 0.01, 2),
        "bend": 0.0,
        "level": p["level"] / 2,
    }


def _at_the_reach(rng: np.random.Generator) -> Parameters:
    gap = rng.choice([-1, 1]) * _spread(rng, 3e-3, 0.1)
    return _bounded(rng, (1 + gap, 1 + gap))


def _beside_the_level(rng: np.random.Generator) -> Parameters:
    p, gap = _coupled(rng), _spread(rng, 1e-5, 3e-2)
    flow = np.sign(p["flow"]) * (1 - gap)
    return p | {"flow": flow, "theta0": flow**2, "level": gap}


def _mixing(rng: np.random.Generator, size: int) -> np.ndarray:
    """A root of the correlation matrix of sites scattered along a line."""
    sites = rng.uniform(0, _spread(rng, 0.5, 10), size)
    return np.linalg.cholesky(0.98 * np.exp(-np.abs(sites - sites[:, None])) + 0.02 * np.eye(size))


def _line_within_reach(rng: np.random.Generator, p: Parameters, farms: int) -> Parameters:
    """A line that feels the first coordinates, which are outputs in [0, 1]."""
    c, outputs = p["c"] * (np.arange(len(p["c"])) < farms), p["x0"][:farms]
    rooms = [
        np.where(side * c[:farms] > 0, 1 - outputs, outputs) @ abs(c[:farms]) for side in (-1, 1)
    ]
    flow = abs(p["flow"]) * (1 if rooms[1] > rooms[0] else -1)
    c *= (1 - abs(flow)) / max(rooms) / rng.uniform(0.15, 0.7)
    return p | {"c": c, "flow": flow, "tau": p["T"] * _spread(rng, 0.02, 0.4)}


def _power_curve(speed: Any, m: Any) -> Any:
    """Flat below the cut-in speed, 0.25, and above the rated speed, 1."""
    return (m.clip(speed, 0.25, 1.0) ** 3 - 0.25**3) / (1 - 0.25**3)


def _hidden_wind(rng: np.random.Generator) -> Parameters:
    p = _common(rng, 6, 0.3, 2)
    speeds = rng.choice([0.15, 0.7, 1.15]) + rng.uniform(-0.12, 0.12, 3)
    p["gamma"][:3] = _spread(rng, 5, 20, 3) / p["T"]
    p["sigma"] *= np.repeat([0, 0.2], 3) / np.sqrt(p["T"])
    p["x0"] = p["mean"] = np.r_[_power_curve(speeds, np), speeds]
    p["mixing"] = np.vstack([np.zeros((3, 3)), _mixing(rng, 3)])
    return _line_within_reach(rng, p, 3)


def _gusty(rng: np.random.Generator) -> Parameters:
    p = _common(rng, 8, 0.05, 2)
    p["x0"] = p["mean"] = np.r_[rng.uniform(0.1, 0.9, 4), np.zeros(4)]
    p["sigma"] *= np.repeat([0.2, 0.6], 4) / np.sqrt(p["T"])
    return _line_within_reach(rng, p, 4)


def _twelve_farms(rng: np.random.Generator) -> Parameters:
    p = _common(rng, 12, 0.5, 6)
    p["x0"] = p["mean"] = rng.uniform(0.25, 0.75, 12)
    p["sigma"] *= 0.3 / np.sqrt(p["T"])
    p["c"] *= _spread(rng, 0.03, 1, 12)
    p |= {"mixing": _mixing(rng, 12), "omega": rng.uniform(2, 8) / p["T"], "a": 0.3 * p["a"]}
    return _line_within_reach(rng, p, 12)


def _forced_well(rng: np.random.Generator) -> Parameters:
    p = _common(rng, 1, 3, 15)
    p |= {"x0": rng.uniform(-1.2, -0.8, 1), "swing": rng.uniform(0.05, 0.35)}
    p |= {"omega": rng.uniform(4, 20) / p["T"], "phase": rng.uniform(0, 6.3)}
    flow = rng.uniform(-0.3, 0.3)
    c = (1 - flow) / rng.uniform(1.2, 2.2, 1)
    return p | {"level": rng.uniform(-0.2, 1.1), "flow": flow, "theta0": flow**2, "c": c}


def _ridges(x: Any, p: Parameters, m: Any) -> Any:
    """It has no slope at 0, and several routes to each level."""
    return p["c"][0] * x[0] * x[1] + p["k"][0] * m.sin(2 * x[2]) ** 2 + p["c"][2] * x[2] ** 3 / 4


def _with_level(rng: np.random.Generator, size: int) -> Parameters:
    p = _common(rng, size, 0.3, 6)
    return p | {"level": _spread(rng, 0.1, 2), "band": rng.uniform(0.1, 0.6)}


_LINES = ("current", "temperature")
_JACOBI = Family(
    "Jacobi, near its bounds",
    lambda t, x, p, m: [p["gamma"][i] * (p["mean"][i] - x[i]) for i in range(2)],
    lambda t, x, p, m: [p["sigma"][i] * m.sqrt(x[i] * (1 - x[i])) for i in range(2)],
    _bounded,
    _LINES,
    farms=2,
    bounded=2,
    for_ipopt=True,
)
_COUPLED = Family(
    "coupled, three noises",
    lambda t, x, p, m: [
        -p["gamma"][0] * x[0] + p["a"][0] * x[1] - 0.3 * x[0] ** 3,
        -p["gamma"][1] * x[1] * (1 + p["k"][0] * x[0] ** 2) + p["a"][1] * m.sin(2 * x[0]),
    ],
    lambda t, x, p, m: [
        [p["sigma"][0], p["a"][1], 0.0],
        [0.0, p["sigma"][1] * (1 + 0.3 * p["k"][1] * m.sin(x[0])), 0.4],
    ],
    _coupled,
    (*_LINES, "threshold", "endpoint"),
    for_ipopt=True,
)
FAMILIES = [
    Family(
        "stiffening drift, skewed noise, 3 farms",
        lambda t, x, p, m: [-p["gamma"][i] * x[i] * (1 + p["k"][i] * x[i] ** 2) for i in range(3)],
        lambda t, x, p, m: [p["sigma"][i] * (1 + p["a"][i] * m.tanh(2 * x[i])) for i in range(3)],
        lambda rng: _common(rng, 3, 0.01, 200),
        _LINES,
        farms=3,
        for_ipopt=True,
        dear_checks=(("idle coordinates", "temperature"), ("written otherwise", "temperature")),
    ),
    _JACOBI,
    _COUPLED,
    Family(
        "forecast, off rest, measured temperature",
        lambda t, x, p, m: [
            p["gamma"][0]
            * (p["swing"] * m.sin(p["omega"] * t + p["phase"]) - x[0] - p["k"][0] * x[0] ** 3)
        ],
        lambda t, x, p, m: [p["sigma"][0] * (1 + p["a"][0] * m.tanh(x[0]))],
        _forecast,
        _LINES,
        timed=True,
        for_ipopt=True,
        dear_checks=(("written otherwise", "current"),),
    ),
    Family(
        "two double wells",
        lambda t, x, p, m: [p["gamma"][i] * (x[i] - x[i] ** 3) for i in range(2)],
        lambda t, x, p, m: [p["sigma"][i] * (1 + p["a"][i] * m.sin(x[i]) / 2) for i in range(2)],
        _barrier,
        (*_LINES, "endpoint"),
        farms=2,
        for_ipopt=True,
        dear_checks=(("written otherwise", "current"),),
    ),
    Family(
        "Duffing oscillator, degenerate noise",
        lambda t, x, p, m: [x[1], -p["gamma"][0] * x[1] - x[0] - p["k"][0] * x[0] ** 3],
        lambda t, x, p, m: [[0.0], [p["sigma"][0] * (1 + p["a"][0] * m.tanh(x[0]) / 2)]],
        _oscillator,
        (*_LINES, "threshold", "endpoint"),
        for_ipopt=True,
        dear_checks=(("idle coordinates", "current"),),
    ),
    replace(
        _JACOBI, name="Jacobi, just within or beyond reach", draw=_at_the_reach, for_ipopt=False
    ),
    replace(
        _COUPLED,
        name="start beside the level",
        draw=_beside_the_level,
        events=(*_LINES, "threshold"),
        for_ipopt=False,
    ),
    Family(
        "hidden wind, flat power curve, 6 coordinates",
        lambda t, x, p, m: (
            p["gamma"] * (m.concatenate([_power_curve(x[3:], m), p["mean"][3:] + 0 * x[3:]]) - x)
        ),
        lambda t, x, p, m: p["sigma"],
        _hidden_wind,
        _LINES,
        farms=3,
    ),
    Family(
        "random volatility, 8 coordinates",
        lambda t, x, p, m: p["gamma"] * (p["mean"] - x),
        lambda t, x, p, m: (
            p["sigma"]
            * m.concatenate([m.exp(x[4:]) * m.sqrt(x[:4] * (1 - x[:4])), m.ones_like(x[4:])])
        ),
        _gusty,
        _LINES,
        farms=4,
        bounded=4,
    ),
    Family(
        "12 correlated farms with a forecast",
        lambda t, x, p, m: p["gamma"] * (p["mean"] + p["a"] * m.sin(p["omega"] * t) - x),
        lambda t, x, p, m: p["sigma"] * m.sqrt(x * (1 - x)),
        _twelve_farms,
        _LINES,
        timed=True,
        farms=12,
        bounded=12,
    ),
    Family(
        "periodically forced double well",
        lambda t, x, p, m: (
            p["gamma"] * (x - x**3 + p["swing"] * m.sin(p["omega"] * t + p["phase"]))
        ),
        lambda t, x, p, m: p["sigma"],
        _forced_well,
        ("threshold", "passage", "integral", *_LINES),
        observable=lambda x, p, m: x[0],
        timed=True,
    ),
    Family(
        "nonlinear observable, flat at the start",
        lambda t, x, p, m: -p["gamma"] * x + p["a"] * m.tanh(x[::-1]) / p["T"],
        lambda t, x, p, m: p["sigma"],
        lambda rng: _with_level(rng, 3),
        ("threshold", "passage", "integral"),
        observable=_ridges,
        dear_checks=(("written otherwise", "threshold"),),
    ),
    Family(
        "dead bands and kinks",
        lambda t, x, p, m: -p["gamma"] * (x - m.clip(x, -p["band"], p["band"])),
        lambda t, x, p, m: p["sigma"] * (1 + p["k"] * m.maximum(x - p["band"] / 2, 0) / 2),
        lambda rng: _with_level(rng, 2),
        ("threshold", *_LINES),
        observable=lambda x, p, m: m.maximum(p["c"][0] * x[0] + p["c"][1] * x[1] - p["band"], 0),
        farms=2,
    ),
]
