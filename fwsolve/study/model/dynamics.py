"""The farms as an SDE. Importing this imports JAX."""

from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwsolve.arrays import Floats
from fwsolve.sde import models
from fwsolve.sde.equation import SDE
from fwsolve.study.file.equations import Equation
from fwsolve.study.file.noise import correlation_matrix, noise_factor
from fwsolve.study.file.settings import Settings
from fwsolve.study.model.farms import Farm, state_order
from fwsolve.study.model.sites import blamed_on

_Args = dict[str, Any]  # a tree of arrays
Coefficient = Callable[[jax.Array, jax.Array, _Args], jax.Array]


class _Group(NamedTuple):
    """Farms with the same equations, which are traced once for all of them."""

    equations: tuple[Equation, ...]
    has_forecast: bool
    coordinates: tuple[tuple[int, ...], ...]  # in the SDE, for each equation and each farm


def build_sde(settings: Settings, farms: tuple[Farm, ...]) -> SDE:
    if settings.wind:
        with blamed_on(settings.options, "forecast"):
            return settings.wind.sde(settings.forecast)
    states = state_order(farms)
    x0 = np.array([farms[owner].starts[name] for owner, name in states])
    correlation = correlation_matrix(settings.options.correlation, len(farms))
    model = farms[0].model
    is_plain = correlation is None and settings.forecast is None
    if is_plain and model in ("ou", "jacobi", "cir") and all(f.model == model for f in farms):
        names = ["mean", "gamma", "volatility"] + (["capacity"] if model == "jacobi" else [])
        values = {name: np.array([farm.values[name] for farm in farms]) for name in names}
        return getattr(models, model)(**values, x0=x0)

    members = defaultdict(list)
    for owner, farm in enumerate(farms):
        members[farm.equations, farm.forecast is not None].append(owner)
    coordinate = {state: index for index, state in enumerate(states)}
    groups = tuple(
        _Group(
            equations,
            has_forecast,
            tuple(tuple(coordinate[i, e.state] for i in owners) for e in equations),
        )
        for (equations, has_forecast), owners in members.items()
    )
    args: _Args = {
        "groups": [_group_values([farms[i] for i in owners]) for owners in members.values()],
        "curves": {name: np.array(points) for name, points in settings.options.curves.items()},
    }
    if settings.forecast:
        args["times"] = settings.forecast.times
    of_volatilities = correlation_matrix(settings.options.volatility_correlation or 0.0, len(farms))
    leverages = {
        i: f.values["leverage"] for i, f in enumerate(farms) if f.model == "random_volatility"
    }
    if correlation is not None or of_volatilities is not None or any(leverages.values()):
        args["factor"] = noise_factor(correlation, of_volatilities, states, leverages)
    return SDE(*_coefficients(groups), x0, args)


def _group_values(farms: list[Farm]) -> dict[str, Floats]:
    used = {name for e in farms[0].equations for name in e.drift.variables | e.diffusion.variables}
    names = sorted(used & farms[0].values.keys())
    values = {name: np.array([farm.values[name] for farm in farms]) for name in names}
    if farms[0].forecast is not None:
        values["mean"] = np.array([farm.forecast for farm in farms])
    return values


@lru_cache(maxsize=64)
def _coefficients(groups: tuple[_Group, ...]) -> tuple[Coefficient, Coefficient]:
    """Cached, so that studies that differ only in their numbers share compiled code."""
    computed = [index for group in groups for indices in group.coordinates for index in indices]
    order = tuple(np.argsort(computed).tolist())

    def evaluate(part: str, t: jax.Array, x: jax.Array, args: _Args) -> jax.Array:
        pieces = []
        for group, values in zip(groups, args["groups"], strict=True):
            formulas = [getattr(equation, part) for equation in group.equations]
            known = {"t": t, **values}
            for equation, indices in zip(group.equations, group.coordinates, strict=True):
                known[equation.state] = _take(x, indices)
            if group.has_forecast and any("mean" in formula.variables for formula in formulas):
                known["mean"] = jax.vmap(jnp.interp, (None, None, 0))(
                    t, args["times"], values["mean"]
                )
            results = (formula.evaluate(known, args["curves"], jnp) for formula in formulas)
            pieces += [jnp.broadcast_to(result, known["x"].shape) for result in results]
        return _take(jnp.concatenate(pieces), order)

    def drift(t: jax.Array, x: jax.Array, args: _Args) -> jax.Array:
        return evaluate("drift", t, x, args)

    def diffusion(t: jax.Array, x: jax.Array, args: _Args) -> jax.Array:
        sigma = evaluate("diffusion", t, x, args)
        return sigma[:, None] * args["factor"] if "factor" in args else sigma

    return drift, diffusion


def _take(array: jax.Array, indices: tuple[int, ...]) -> jax.Array:
    first, end = indices[0], indices[0] + len(indices)
    return array[first:end] if indices == tuple(range(first, end)) else array[np.array(indices)]
