"""Quasipotentials of random gradient and rotated-gradient systems, against twice their barriers.

The drift is −(1 + cR)∇U, with R a quarter turn. Whatever c is, the least action from a well to
a saddle of U on the edge of its basin is twice the rise of U.
"""

import math
import time
import warnings
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import fwsolve as fw
from benchmarks.timing import markdown

SYSTEMS, TARGET = 12, 1e-5


class Landscape(NamedTuple):
    """U = depth·(x⁴/4 − x²/2 + tilt·x) + stiffness·(y − bend·x² − slope·x)²/2: a curved valley."""

    depth: float
    tilt: float
    stiffness: float
    bend: float
    slope: float
    rotation: float


def drift(t, state, p: Landscape):
    x, y = state
    across = p.stiffness * (y - p.bend * x**2 - p.slope * x)
    along = p.depth * (x**3 - x + p.tilt) - across * (2 * p.bend * x + p.slope)
    return -jnp.array([along - p.rotation * across, across + p.rotation * along])


def random_escape(seed: int, rotated: bool) -> tuple[fw.SDE, fw.Endpoint, float]:
    """An SDE at rest in one well, the other well, and the exact rate. All compile as one."""
    random = np.random.default_rng(seed)
    p = Landscape(*random.uniform([0.5, -0.25, 0.5, -0.7, -0.7, -1.5], [3, 0.25, 5, 0.7, 0.7, 1.5]))
    p = p._replace(rotation=p.rotation * rotated)
    xs = np.sort(np.roots([1, 0, -1, p.tilt]))
    start, _, end = np.column_stack([xs, p.bend * xs**2 + p.slope * xs])
    heights = p.depth * (xs**4 / 4 - xs**2 / 2 + p.tilt * xs)
    sde = fw.SDE(drift, lambda t, x, args: 1.0, start, p)
    return sde, fw.Endpoint(end), 2 * (heights[1] - heights[0])


def _row(name: str, rotated: bool) -> list[str]:
    misses, seconds, converged, covered = [], [], 0, 0
    for seed in range(SYSTEMS):
        sde, event, exact = random_escape(seed, rotated)
        began = time.process_time()
        path = fw.minimize_action(sde, event, horizon=math.inf)
        seconds.append(time.process_time() - began)
        misses.append(abs(path.rate / exact - 1))
        converged += path.converged and misses[-1] <= TARGET
        covered += abs(path.rate - exact) <= path.error
    counts = [f"{count} of {SYSTEMS}" for count in (converged, covered)]
    return [name, *counts, f"{np.max(misses):.0e}", f"{np.median(seconds):.1f}"]


def run() -> str:
    head = ["drift", f"converged to {TARGET:g}", "within `error`", "largest miss", "median CPU s"]
    with warnings.catch_warnings(action="ignore", category=fw.ConvergenceWarning):
        return markdown(head, [_row("gradient", False), _row("rotated gradient", True)])
