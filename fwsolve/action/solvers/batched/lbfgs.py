"""jaxopt's L-BFGS step, for a batch of problems. No other module imports jaxopt.

A line search in one problem would hold up all the others. So each iteration evaluates once, and a
step that fails is not taken: it still adds its curvature, and the next one is shorter. See Nocedal
and Wright, Numerical Optimization, section 7.2. Arrays have the batch along their first axis.
"""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwsolve.arrays import Bools, Either, Floats
from fwsolve.compiled import launch

SHORTEST = 1e-3  # a descent whose steps have been cut to this share has stalled


class Memory(NamedTuple):
    """The last few changes of the point (s) and of the gradient (y), oldest first."""

    s_history: Either  # (batch, history, n)
    y_history: Either
    rho_history: Either  # 1/(s·y), or 0 for a step that is to be ignored
    gamma: Either  # (batch,): the inverse curvature in directions that were not yet tried
    length: Either  # the share of the next step that is taken
    softness: Either  # the largest inverse curvature that was seen

    @classmethod
    def empty(cls, points: Either, history: int) -> "Memory":
        xp = points.__array_namespace__()
        steps, ones = xp.zeros((len(points), history, points.shape[1])), xp.ones(len(points))
        return cls(steps, steps, steps[..., 0], ones, ones, ones)


def step(memory: Memory, gradients: jax.Array) -> jax.Array:
    """The next change of each point."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        import jaxopt

    def one(memory: Memory, gradient: jax.Array) -> jax.Array:
        # The whole batch is evaluated together afterwards, so jaxopt's own evaluation is idle.
        solver = jaxopt.LBFGS(
            lambda _: (0.0, gradient),
            value_and_grad=True,
            stepsize=lambda _: memory.length,
            history_size=len(memory.rho_history),
            implicit_diff=False,
            jit=False,
        )
        origin = jnp.zeros_like(gradient)
        history = {name: getattr(memory, name) for name in Memory._fields[:4]}
        state = solver.init_state(origin)._replace(iter_num=np.int64(0), **history)
        with jax.disable_jit():  # unrolls the two loops, which then fuse
            return solver.update(origin, state).params

    return jax.vmap(one)(memory, gradients)


def _step(*arrays: jax.Array) -> jax.Array:
    return step(Memory(*arrays[:-1]), arrays[-1])


def steps_from_numpy(memory: Memory, gradients: Floats, wanted: Bools, width: int) -> Floats:
    """`step` for the `wanted` problems, `width` at a time. It is 0 for the others."""
    rows, result = np.flatnonzero(wanted), np.zeros_like(gradients)
    batches = np.resize(rows, (-(-len(rows) // width), width))
    for batch in batches:  # too little work to hand to other threads
        result[batch] = launch(_step, (), *(values[batch] for values in (*memory, gradients)))
    return result


def learn(memory: Memory, s: Either, y: Either, taken: Either, valid: Either) -> Memory:
    """Remember a step, whether or not it was `taken`. If it is not `valid`, y says nothing.

    This works in NumPy and in compiled code.
    """
    xp = s.__array_namespace__()
    along, moved, changed = (xp.einsum("ni,ni->n", a, b) for a, b in ((s, y), (s, s), (y, y)))
    curved = valid & (along > 0)
    # On concave ground there is no curvature to learn from, so lengthen the stride instead.
    stride = xp.where(valid & taken & (moved > 0), 2 * memory.gamma, memory.gamma)
    shorter = memory.length * xp.where(curved, 0.5, 0.25)

    def append(past: Either, latest: Either) -> Either:
        return xp.concatenate([past[:, 1:], xp.where(curved, latest.T, 0).T[:, None]], 1)

    return Memory(
        append(memory.s_history, s),
        append(memory.y_history, y),
        append(memory.rho_history, 1 / along),
        xp.where(curved, along / changed, stride),
        xp.where(taken, xp.minimum(4 * memory.length, 1), shorter),
        xp.maximum(memory.softness, xp.where(curved & taken, along / changed, 0)),
    )
