"""Ready-made models of independent farms, each with drift γ(mean − x)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from fwsolve.arrays import Floats, one_each, positive, require
from fwsolve.errors import InputError
from fwsolve.sde import calibration
from fwsolve.sde.equation import SDE, Coefficient
from fwsolve.sde.trace.tracing import concrete, gathered, is_followed

_Args = dict[str, jax.Array]
_Parameters = dict[str, ArrayLike | None]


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
    """Ornstein–Uhlenbeck farms, which are Gaussian: dX = γ(μ − X) dt + √ε l dW.

    Args:
        mean: μ, (m,), in the unit of X, such as MW.
        gamma: γ, the speed of reversion, (m,), per unit of time.
        volatility: l, (m,), in the unit of X per √time. Give this or `std`.
        std: The standard deviation at `horizon` from a start at the mean, (m,), in the unit of X.
        horizon: The time at which `std` holds.
        epsilon: The noise level ε at which `std` holds.
        x0: The start, (m,). By default the mean.

    Returns:
        An SDE of m independent farms. One number may stand for all in any (m,) argument.

    Examples:
        >>> fw.ou([40, 150], gamma=2, std=[1, 3], horizon=math.log(2) / 4).args["volatility"] ** 2
        array([ 8., 72.])
    """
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
    """Jacobi farms, which stay between 0 and C: dX = γ(μ − X) dt + √ε l √(X(C − X)) dW.

    Args:
        mean: μ, (m,), in the unit of X, such as MW.
        capacity: C, (m,), in the unit of X.
        gamma: γ, the speed of reversion, (m,), per unit of time.
        volatility: l, (m,), per √time. Give this or `std`.
        std: The standard deviation at `horizon` from a start at the mean, (m,), in the unit of X.
        horizon: The time at which `std` holds.
        epsilon: The noise level ε at which `std` holds.
        x0: The start, (m,). By default the mean.

    Returns:
        An SDE of m independent farms. One number may stand for all in any (m,) argument.

    Examples:
        >>> fw.jacobi([40, 150], [100, 200], gamma=1, volatility=0.5).x0
        array([ 40., 150.])
    """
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
    """Cox–Ingersoll–Ross farms, which are never negative: dX = γ(μ − X) dt + √ε l √X dW.

    Args:
        mean: μ, (m,), in the unit of X, such as MW.
        gamma: γ, the speed of reversion, (m,), per unit of time.
        volatility: l, (m,), in √(unit of X) per √time. Give this or `std`.
        std: The standard deviation at `horizon` from a start at the mean, (m,), in the unit of X.
        horizon: The time at which `std` holds.
        epsilon: The noise level ε at which `std` holds.
        x0: The start, (m,). By default the mean.

    Returns:
        An SDE of m independent farms. One number may stand for all in any (m,) argument.

    Examples:
        >>> fw.cir(40, gamma=1, volatility=2, x0=25).x0
        array([25.])
    """
    given = {"mean": mean, "gamma": gamma, "volatility": volatility, "std": std, "x0": x0}
    return _model(_cir_noise, calibration.cir_volatility, ("mean",), given, horizon, epsilon)


def ou_parameters(sde: SDE) -> tuple[Floats, Floats] | None:
    """γ and l if `sde` came from `ou` and starts at its mean, so that closed forms apply."""
    if sde.drift is _reversion and sde.diffusion is _ou_noise and all(sde.x0 == sde.args["mean"]):
        return sde.args["gamma"], sde.args["volatility"]
    return None


def _reversion(t: jax.Array, x: jax.Array, args: _Args) -> jax.Array:
    return args["gamma"] * (args["mean"] - x)


def _ou_noise(t: jax.Array, x: jax.Array, args: _Args) -> jax.Array:
    return args["volatility"]


def _jacobi_noise(t: jax.Array, x: jax.Array, args: _Args) -> jax.Array:
    return args["volatility"] * jnp.sqrt(jnp.maximum(x * (args["capacity"] - x), 0))


def _cir_noise(t: jax.Array, x: jax.Array, args: _Args) -> jax.Array:
    return args["volatility"] * jnp.sqrt(jnp.maximum(x, 0))


def _model(
    noise: Coefficient,
    calibrate: Callable[..., Floats],
    needs: tuple[str, ...],
    parameters: _Parameters,
    horizon: float | None,
    epsilon: float,
) -> SDE:
    """`needs` names what `calibrate` takes besides std and γ."""
    given = {name: gathered(value) for name, value in parameters.items() if value is not None}
    if ("std" in given) == ("volatility" in given):
        raise InputError("Give either volatility, or std with the horizon at which it holds.")
    count = max(np.size(value) for value in given.values())
    values = {name: one_each(name, concrete(v), count, "farms") for name, v in given.items()}
    is_signed = noise is _ou_noise
    for name, value in values.items():
        if not (is_signed and name in ("mean", "x0")):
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
    args: dict[str, Floats | jax.Array] = {**values, **followed}
    return SDE(_reversion, noise, args.pop("x0", args["mean"]), args)
