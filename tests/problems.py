"""The reference problems as fwsolve objects, and an exact method for one dimension."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from scipy.integrate import quad
from scipy.optimize import minimize_scalar

import fwsolve as fw
from fwsolve.study.file.expression import parse_expression

_FOLDER = Path(__file__).parent / "reference"
_RATES = json.loads((_FOLDER / "rates.json").read_text())
LINES = {case["name"]: case for case in _RATES["lines"]}
GENERAL = {case["name"]: case for case in _RATES["general"]}
BENCH = json.loads((_FOLDER / "bench118.json").read_text())


def _evaluate(texts, t, x):
    if isinstance(texts, list):
        return jnp.array([_evaluate(text, t, x) for text in texts])
    variables = {"t": t} | {f"x{i + 1}": x[i] for i in range(len(x))}
    return parse_expression(texts).evaluate(variables, {}, jnp)


def sde_of(case):
    return fw.SDE(
        lambda t, x, args: _evaluate(case["drift"], t, x),
        lambda t, x, args: _evaluate(case["diffusion"], t, x),
        case["x0"],
    )


def lines_of(case):
    return fw.Lines([case["sensitivity"]], [case["flow"]], case["tau"], case.get("theta0"))


def event_of(case):
    if "endpoint" in case:
        return fw.Endpoint(case["endpoint"])
    return fw.Threshold(lambda x: _evaluate(case["observable"], 0.0, x), case["level"])


def cubic(gamma=1.0, stiffening=2.0, sigma=1.0, skew=0.5, width=1.0, x0=0.0):
    """The reference case `cubic` with every number free. All of them share compiled code."""
    return fw.SDE(
        lambda t, x, a: -a[0] * x * (1 + a[1] * (x / a[4]) ** 2),
        lambda t, x, a: a[2] * (1 + a[3] * jnp.tanh(2 * x / a[4])),
        [x0],
        [gamma, stiffening, sigma, skew, width],
    )


def line(flow, tau=0.3, sensitivity=(1.0,), theta0=None):
    return fw.Lines([list(sensitivity)], [flow], tau, theta0)


def by_quadrature(drift, diffusion, start, end, horizon, kinks=()):
    """The least action of a time-free move from rest, in one dimension, with no discretised path.

    Along the best path the energy E = p·b + ½σ²p² is constant, and the action is the largest value
    of ∫p dx − E·T over E.
    """
    sign = np.sign(end - start)
    points = [start + (end - start) * 10.0**-k for k in range(1, 7)] + list(kinks)

    def action(energy):
        def p(x):
            b, a = sign * drift(x), diffusion(x) ** 2
            return (np.sqrt(b**2 + 2 * a * energy) - b) / a

        low, high = sorted((start, end))
        return (
            quad(p, low, high, points=points, epsabs=0, epsrel=1e-11, limit=500)[0]
            - energy * horizon
        )

    best = minimize_scalar(lambda z: -action(np.exp(z)), bounds=(-30, 15), options={"xatol": 1e-7})
    return -best.fun
