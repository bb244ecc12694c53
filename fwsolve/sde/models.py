"""Ready-made models of independent farms, each with drift γ(mean − x).

Every parameter is one number or one for each farm. Give either the `volatility` l, or the standard
deviation `std` that a farm starting at its mean has at `horizon` when the noise level is `epsilon`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from fwsolve.arrays import Floats, one_each, positive, require
from fwsolve.errors import InputError
from fwsolve.sde import calibration
from fwsolve.sde.equation import SDE, Coefficient
from fwsolve.sde.trace.tracing import concrete, gathered, is_followed


def ou(
    mean: ArrayLike,
    *,
    gamma: ArrayLike,
    volatility: ArrayLike | None = None,
    std: ArrayLike | None = None,
    horizon: float | None = None,
    epsilon: float = 1.0,
    x0: ArrayLike | None = None,
) -> SDE:
    """Ornstein–Uhlenbeck: dX = γ(mean − X) dt + √ε l dW."""
    given = {"mean": mean, "gamma": gamma, "volatility": volatility, "std": std, "x0": x0}
    return _model(_ou_noise, calibration.ou_volatility, (), given, horizon, epsilon)


def jacobi(
    mean: ArrayLike,
    capacity: ArrayLike,
    *,
    gamma: ArrayLike,
    volatility: ArrayLike | None = None,
    std: ArrayLike | None = None,
    horizon: float | None = None,
    epsilon: float = 1.0,
    x0: ArrayLike | None = None,
) -> SDE:
    """Jacobi, within [0, capacity]: dX = γ(mean − X) dt + √ε l √(X(capacity − X)) dW."""
    given = {"mean": mean, "gamma": gamma, "volatility": volatility, "std": std, "x0": x0}
    given["capacity"] = capacity
    needs = ("mean", "capacity")
    return _model(_jacobi_noise, calibration.jacobi_volatility, needs, given, horizon, epsilon)


def cir(
    mean: ArrayLike,
    *,
    gamma: ArrayLike,
    volatility: ArrayLike | None = None,
    std: ArrayLike | None = None,
    horizon: float | None = None,
    epsilon: float = 1.0,
    x0: ArrayLike | None = None,
) -> SDE:
    """Cox–Ingersoll–Ross, never negative: dX = γ(mean − X) dt + √ε l √X dW."""
    given = {"mean": mean, "gamma": gamma, "volatility": volatility, "std": std, "x0": x0}
    return _model(_cir_noise, calibration.cir_volatility, ("mean",), given, horizon, epsilon)


def ou_parameters(sde: SDE) -> tuple[Floats, Floats] | None:
    """γ and l if `sde` came from `ou` and starts at its mean, so that closed forms apply."""
    if sde.drift is _reversion and sde.diffusion is _ou_noise and all(sde.x0 == sde.args["mean"]):
        return sde.args["gamma"], sde.args["volatility"]
    return None


def _reversion(t: jax.Array, x: jax.Array, args: dict[str, Any]) -> jax.Array:
    return args["gamma"] * (args["mean"] - x)


def _ou_noise(t: jax.Array, x: jax.Array, args: dict[str, Any]) -> jax.Array:
    return args["volatility"]


def _jacobi_noise(t: jax.Array, x: jax.Array, args: dict[str, Any]) -> jax.Array:
    return args["volatility"] * jnp.sqrt(jnp.maximum(x * (args["capacity"] - x), 0))


def _cir_noise(t: jax.Array, x: jax.Array, args: dict[str, Any]) -> jax.Array:
    return args["volatility"] * jnp.sqrt(jnp.maximum(x, 0))


def _model(
    noise: Coefficient,
    calibrate: Callable[..., Floats],
    needs: tuple[str, ...],
    given: dict[str, Any],
    horizon: float | None,
    epsilon: float,
) -> SDE:
    given = {name: gathered(value) for name, value in given.items() if value is not None}
    if ("std" in given) == ("volatility" in given):
        raise InputError("Give either volatility, or std with the horizon at which it holds.")
    count = max(np.size(value) for value in given.values())
    values = {name: one_each(name, concrete(v), count, "farms") for name, v in given.items()}
    for name, value in values.items():
        if needs or name not in ("mean", "x0"):
            require(name, value, value >= 0, "0 or more")
        if "capacity" in values and name in ("mean", "x0"):
            require(name, value, value <= values["capacity"], "at most the capacity")
    followed = {name: v * jnp.ones(count) for name, v in given.items() if is_followed(v)}
    if "std" in values:
        if horizon is None:
            raise InputError("std needs the horizon at which it holds: pass horizon=.")
        if followed.keys() - {"x0"} or is_followed(horizon):
            raise InputError("jax.grad cannot follow a calibration from std. Give volatility.")
        values["volatility"] = calibrate(
            values.pop("std"),
            *(values[name] for name in (*needs, "gamma")),
            positive("horizon", horizon),
            positive("epsilon", epsilon),
        )
    args: dict[str, Any] = values | followed
    return SDE(_reversion, noise, args.pop("x0", args["mean"]), args)
