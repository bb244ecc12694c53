"""Making a compiled function into one kernel.

XLA's runtime schedules each operation by itself and hands some to other threads, which on our small
arrays takes several times as long as the work. It spares its own small loops that, by a mark that
is not documented. A version of XLA that does not know the mark ignores it.
"""

from collections.abc import Callable
from functools import wraps

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, subjaxprs

from fwsolve.sde.trace.program import ELEMENTWISE

# The operations that are known to work in a kernel. A sort or a call to LAPACK does not.
_ALLOWED = ELEMENTWISE | frozenset(
    """argmax argmin broadcast_in_dim closed_call concatenate custom_jvp_call dot_general
    dynamic_slice dynamic_update_slice gather iota jit pad reduce_and reduce_max reduce_min
    reduce_or reduce_sum reshape rev scan scatter scatter-add slice split squeeze stack tile
    transpose unstack while""".split()  # noqa: SIM905
)
_ALLOWED |= {"maybe_set", "nonbatchable", "select_if_vmap", "unvmap_any"}  # from diffrax's steps
_NEVER = -np.pi * 1e-290  # no sum of arguments comes to just this

Compiled = Callable[..., tuple[jax.Array, ...]]


def as_one_kernel(function: Compiled) -> Compiled:
    """For `function(*statics, *arrays)`, whose first result is an array of floats."""

    @wraps(function)
    def marked(*arguments: object) -> tuple[jax.Array, ...]:
        arrays = {i: one for i, one in enumerate(arguments) if isinstance(one, jax.Array)}
        # XLA aborts the process if a kernel has an argument that it does not read.
        empty = {i: np.zeros(one.shape, one.dtype) for i, one in arrays.items() if not one.size}
        arrays = {i: one for i, one in arrays.items() if one.size}

        @jax.jit
        def kernel(given: dict[int, jax.Array]) -> tuple[jax.Array, ...]:
            own = dict(enumerate(arguments)) | given | {i: jnp.asarray(a) for i, a in empty.items()}
            first, *others = function(*own.values())
            read = sum(array.ravel()[0].astype(float) for array in given.values())
            return jnp.where(read == _NEVER, np.nan, first), *others

        results: tuple[jax.Array, ...] = kernel(arrays)
        if _operations(kernel.trace(arrays).jaxpr.jaxpr) <= _ALLOWED:
            results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
        return results

    return marked


def _operations(jaxpr: Jaxpr) -> set[str]:
    own = {equation.primitive.name for equation in jaxpr.eqns}
    return own.union(*map(_operations, subjaxprs(jaxpr)))
