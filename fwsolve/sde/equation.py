"""The SDE type."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from fwsolve.arrays import Floats
from fwsolve.errors import InputError
from fwsolve.sde.layout import Layout, PyTree
from fwsolve.sde.trace.program import Traced
from fwsolve.sde.trace.templates import trace_with_args
from fwsolve.sde.trace.tracing import concrete

Coefficient = Callable[[Any, PyTree, PyTree], PyTree]


@dataclass(frozen=True, eq=False)
class SDE:
    """The Itô equation dX = b(t, X) dt + √ε σ(t, X) dW, X(0) = x0.

    The functions are read once, here: a global that changes later does not change this SDE.

    Args:
        drift: b, as `drift(t, x, args)` in `jax.numpy`. It returns the shape of x.
        diffusion: σ, as `diffusion(t, x, args)`. It returns one number or the shape of x for
            independent noises, that shape and a last axis of length k for k shared noises, or a
            lineax operator. It may be singular.
        x0: The start: a vector (m,), a matrix, or a pytree of arrays.
        args: Anything, which is passed to both functions.

    Examples:
        >>> well = fw.SDE(lambda t, x, args: x - x**3, lambda t, x, args: 1.0, x0=[-1.0])
        >>> well.x0
        array([-1.])
    """

    drift: Coefficient
    diffusion: Coefficient
    x0: PyTree
    args: PyTree = None
    _layout: Layout = field(init=False, repr=False)
    _start: Floats = field(init=False, repr=False)  # x0 as a vector (m,)
    _given_start: Floats | jax.Array = field(init=False, repr=False)  # as jax.grad sees it
    _traced: Traced = field(init=False, repr=False)  # from (t, x) to b (m,) and σ (m,) or (m, k)

    def __post_init__(self) -> None:
        layout = Layout.of(self.x0)
        if not layout.size:
            raise InputError("x0 must have an entry or more.")
        given = layout.flattened("x0", self.x0)
        start = np.array(concrete(given), float)
        start.flags.writeable = False
        vars(self).update(
            x0=layout.restored(start), _layout=layout, _start=start, _given_start=given
        )
        functions, shapes = (self.drift, self.diffusion), ((), start.shape)
        traced = trace_with_args(self._coefficients, functions, self.args, shapes, layout)
        vars(self).update(_traced=traced)

    def __reduce__(self) -> tuple[type["SDE"], tuple[Any, ...]]:
        return SDE, (self.drift, self.diffusion, self.x0, self.args)

    def _coefficients(
        self, t: jax.Array, x: jax.Array, args: PyTree
    ) -> tuple[jax.Array, jax.Array]:
        state = self._layout.restored(x)
        drift = self._layout.drift(call_user("drift(t, x, args)", self.drift, t, state, args))
        diffusion = call_user("diffusion(t, x, args)", self.diffusion, t, state, args)
        return drift, self._layout.diffusion(diffusion)


def checked_sde(sde: object) -> SDE:
    if not isinstance(sde, SDE):
        raise InputError(f"Expected an SDE, as from fw.SDE(drift, diffusion, x0), not {sde!r:.60}.")
    return sde


def call_user(signature: str, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Call a user's function on traced arguments, and explain the usual ways it goes wrong."""
    try:
        return function(*arguments)
    except jax.errors.TracerBoolConversionError:
        advice = (
            "branches on its input with if, min or max. Use jnp.where, jnp.minimum or jnp.clip."
        )
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        advice = (
            "uses NumPy or math on its input, which JAX cannot differentiate. Use jax.numpy "
            "instead: jnp.sin for np.sin or math.sin, jnp.array for np.array, and no float()."
        )
    except Exception as error:
        advice = f"raised {type(error).__name__}: {str(error).strip()[:300]}"
        if "sequence" in str(error):
            advice += " If it fills a NumPy array, build it with jax.numpy (jnp.array) instead."
    raise InputError(f"{signature} {advice}")
