"""Bounded wind with random volatility, and OU and Jacobi with correlation and a moving mean."""

from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from fwsolve.arrays import Floats, finite, one_each, require
from fwsolve.errors import InputError
from fwsolve.sde.equation import SDE
from fwsolve.sde.wind_noise import MARGIN, correlation_matrix, noise_factor, square_root

_Args = dict[str, jax.Array]


def random_volatility(
    mean: ArrayLike,
    capacity: ArrayLike,
    *,
    gamma: ArrayLike,
    volatility: ArrayLike,
    kappa: ArrayLike,
    eta: ArrayLike,
    mixing: ArrayLike = 0.0,
    leverage: ArrayLike = 0.0,
    max_volatility: ArrayLike | None = None,
    correlation: ArrayLike | None = None,
    volatility_correlation: ArrayLike | None = None,
    times: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    v0: ArrayLike = 0.0,
) -> SDE:
    """Bounded wind whose volatility s is itself random. For each of m farms,

        dX = (γ + λs²)(mean − X) dt + √ε s √((X + a)(capacity + a − X)) dW,
        dV = −κV dt + √ε η (ρ dW + √(1 − ρ²) dB),    1/s² = 1/(l e^V)² + 1/s_max²,

    with a = 0.002 × capacity. This is a Jacobi process with the log-normal volatility of Scott
    (J. Financial and Quantitative Analysis 22, 1987). Each parameter is one number or has
    shape (m,), unless said otherwise.

    Args:
        mean: MW. With `times`, a table of shape (k, m) that is interpolated linearly.
        capacity: MW.
        gamma: γ, the rate of reversion to the mean, in 1/h.
        volatility: l, the volatility at V = 0, in 1/√h.
        kappa: κ, the rate at which V returns to 0, in 1/h.
        eta: η, the volatility of V, in 1/√h.
        mixing: λ, the further reversion for each unit of s². It lets gusts lift a farm off 0.
        leverage: ρ, from −1 to 1. Above 0, large rises are likelier than large falls.
        max_volatility: s_max, in 1/√h. By default there is no ceiling.
        correlation: of the farms' W, as one number or an (m, m) matrix.
        volatility_correlation: of the farms' B, likewise.
        times: (k,) rising hours, for a mean that follows a forecast.
        x0: the outputs at time 0, in MW. By default, the mean.
        v0: V at time 0.

    Returns:
        An SDE with 2m coordinates: the outputs X in MW, then the log-volatilities V.

    >>> sde = random_volatility([30, 50], 100, gamma=0.1, volatility=0.2, kappa=0.2, eta=1)
    >>> sde.x0.tolist()
    [30.0, 50.0, 0.0, 0.0]
    """
    given = {"capacity": capacity, "gamma": gamma, "volatility": volatility, "kappa": kappa}
    given |= {"eta": eta, "mixing": mixing, "leverage": leverage, "v0": v0}
    optional = {"x0": x0, "max_volatility": max_volatility}
    given |= {name: value for name, value in optional.items() if value is not None}
    arrays = {name: finite(name, value) for name, value in given.items()}
    means = finite("mean", mean)
    first_mean = means if times is None else np.atleast_2d(means)[0]
    count = max(value.size for value in (first_mean, *arrays.values()))
    args = {name: one_each(name, value, count, "farms") for name, value in arrays.items()}
    args |= _mean_args(means, times, count)
    args.setdefault("x0", _mean_at_start(args))
    _check_ranges(args)

    factor = noise_factor(
        correlation_matrix("correlation", correlation, count),
        correlation_matrix("volatility_correlation", volatility_correlation, count),
        args.pop("leverage"),
    )
    args["least_precision"] = args.pop("max_volatility", np.full(count, np.inf)) ** -2.0
    start = np.concatenate([args.pop("x0"), args.pop("v0")])
    return SDE(_random_drift, _random_diffusion, start, args | _factor_args(factor))


def correlated_farms(
    model: Literal["ou", "jacobi"],
    mean: Floats,
    capacity: Floats,
    *,
    gamma: Floats,
    volatility: Floats,
    correlation: Floats,
    times: Floats | None,
    x0: Floats,
) -> SDE:
    """The equations of `ou` or `jacobi` with correlated noises, from parameters already checked."""
    args = {"capacity": capacity, "gamma": gamma, "volatility": volatility}
    args |= _mean_args(mean, times, len(x0)) | _factor_args(square_root(correlation))
    return SDE(_plain_drift, _ou_diffusion if model == "ou" else _jacobi_diffusion, x0, args)


def _mean_args(mean: Floats, times: ArrayLike | None, count: int) -> dict[str, Floats]:
    if times is None:
        return {"mean": one_each("mean", mean, count, "farms")}
    hours = finite("times", times)
    if hours.ndim != 1 or len(hours) < 2 or (np.diff(hours) <= 0).any():
        raise InputError("times must be two or more hours, in rising order.")
    if mean.shape != (len(hours), count):
        raise InputError(
            f"With {len(hours)} times and {count} farms, mean must have shape "
            f"({len(hours)}, {count}), but has shape {mean.shape}."
        )
    return {"mean": mean, "times": hours}


def _mean_at_start(args: dict[str, Floats]) -> Floats:
    if "times" not in args:
        return args["mean"]
    return np.array([np.interp(0.0, args["times"], column) for column in args["mean"].T])


def _factor_args(factor: Floats) -> dict[str, Floats]:
    """Nothing for independent noises, whose diffusion is then a diagonal."""
    return {} if np.array_equal(factor, np.eye(len(factor))) else {"factor": factor}


def _check_ranges(args: dict[str, Floats]) -> None:
    for name in ("capacity", "volatility", "max_volatility"):
        if name in args:
            require(name, args[name], args[name] > 0, "positive")
    for name in ("gamma", "kappa", "eta", "mixing"):
        require(name, args[name], args[name] >= 0, "0 or more")
    for name in ("mean", "x0"):
        within = (args[name] >= 0) & (args[name] <= args["capacity"])
        require(name, args[name], within, "between 0 and the capacity")
    require("leverage", args["leverage"], abs(args["leverage"]) <= 1, "between -1 and 1")


def _mean(t: jax.Array, args: _Args) -> jax.Array:
    if "times" not in args:
        return args["mean"]
    return jax.vmap(jnp.interp, (None, None, 0))(t, args["times"], args["mean"].T)


def _correlated(scale: jax.Array, args: _Args) -> jax.Array:
    return scale[:, None] * args["factor"] if "factor" in args else scale


def _plain_drift(t: jax.Array, x: jax.Array, args: _Args) -> jax.Array:
    return args["gamma"] * (_mean(t, args) - x)


def _ou_diffusion(t: jax.Array, x: jax.Array, args: _Args) -> jax.Array:
    return _correlated(args["volatility"], args)


def _jacobi_diffusion(t: jax.Array, x: jax.Array, args: _Args) -> jax.Array:
    room = jnp.maximum(x * (args["capacity"] - x), 0)
    return _correlated(args["volatility"] * jnp.sqrt(room), args)


def _squared_volatility(v: jax.Array, args: _Args) -> jax.Array:
    return 1 / (jnp.exp(-2 * v) / args["volatility"] ** 2 + args["least_precision"])


def _random_drift(t: jax.Array, state: jax.Array, args: _Args) -> jax.Array:
    count = len(state) // 2
    x, v = state[:count], state[count:]
    reversion = args["gamma"] + args["mixing"] * _squared_volatility(v, args)
    return jnp.concatenate([reversion * (_mean(t, args) - x), -args["kappa"] * v])


def _random_diffusion(t: jax.Array, state: jax.Array, args: _Args) -> jax.Array:
    count = len(state) // 2
    x, v = state[:count], state[count:]
    margin = MARGIN * args["capacity"]
    room = jnp.maximum((x + margin) * (args["capacity"] + margin - x), 0)
    scale = jnp.sqrt(_squared_volatility(v, args)) * jnp.sqrt(room)
    return _correlated(jnp.concatenate([scale, args["eta"]]), args)
