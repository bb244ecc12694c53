"""Making a stretch of compiled code into one kernel.

XLA's runtime schedules each operation by itself, which on our small arrays takes several times as
long as the work. It spares its own small loops that, by a mark that is not documented. A version
of XLA that does not know the mark ignores it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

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
_NEVER = -np.pi * 1e-290  # no sum of arguments comes to just this

_T = TypeVar("_T")


def as_one_kernel(work: Callable[[], _T]) -> _T:
    """`work()`, whose first result must be an array of floats that is used.

    All that it reads is copied if it is changed, so update large arrays outside.
    """
    traced, shapes = jax.make_jaxpr(work, return_shape=True)()

    def kernel(given: dict[int, jax.Array]) -> list[Any]:
        inputs = [given.get(index, value) for index, value in enumerate(traced.consts)]
        first, *others = jax.core.eval_jaxpr(traced.jaxpr, inputs)
        # XLA aborts the process if a kernel has an argument that it does not read.
        read = sum(value.ravel()[0].astype(float) for value in given.values())
        return [jnp.where(read == _NEVER, np.nan, first), *others]

    arguments = enumerate(traced.consts)
    given = {i: one for i, one in arguments if isinstance(one, jax.core.Tracer) and one.size}
    results = jax.jit(kernel)(given)
    if _operations(traced.jaxpr) <= _ALLOWED:
        results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _operations(jaxpr: Jaxpr) -> set[str]:
    own = {equation.primitive.name for equation in jaxpr.eqns}
    return own.union(*map(_operations, subjaxprs(jaxpr)))
