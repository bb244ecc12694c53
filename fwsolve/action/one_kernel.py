"""Making a stretch of compiled code into one kernel.

XLA's runtime schedules each operation by itself, which on our small arrays takes several times as
long as the work. It spares its own small loops that, by a mark that is not documented. A version
of XLA that does not know the mark ignores it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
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

_T = TypeVar("_T")


def as_one_kernel(work: Callable[[], _T]) -> tuple[_T, jax.Array]:
    """`work()`, and a number that the compiled function must also return.

    XLA aborts the process if a kernel has an argument that it never reads, so that number is made
    from them all.
    """
    traced, shapes = jax.make_jaxpr(work, return_shape=True)()

    def kernel(given: dict[int, jax.Array]) -> tuple[list[Any], jax.Array]:
        inputs = [given.get(index, value) for index, value in enumerate(traced.consts)]
        read = sum(value.ravel()[0].astype(float) for value in given.values())
        return jax.core.eval_jaxpr(traced.jaxpr, inputs), read

    arguments = enumerate(traced.consts)
    given = {
        i: value for i, value in arguments if isinstance(value, jax.core.Tracer) and value.size
    }
    results = jax.jit(kernel)(given)
    if _operations(traced.jaxpr) <= _ALLOWED:
        results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(jax.tree.structure(shapes), results[0]), results[1]


def _operations(jaxpr: Jaxpr) -> set[str]:
    own = {equation.primitive.name for equation in jaxpr.eqns}
    return own.union(*map(_operations, subjaxprs(jaxpr)))
