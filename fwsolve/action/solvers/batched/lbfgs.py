"""jaxopt's L-BFGS step, for one problem of a batch. No other module imports jaxopt.

A line search in one problem would hold up all the others. So each iteration evaluates once, and a
step that fails is not taken: it still adds its curvature, and the next one is shorter. See Nocedal
and Wright, Numerical Optimization, section 7.2.
"""

import warnings
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

SHORTEST = 1e-3  # a descent whose steps have been cut to this share has stalled


class Memory(NamedTuple):
    """The last few changes of the point (s) and of the gradient (y), oldest first."""

    s_history: Array  # (history, n)
    y_history: Array
    rho_history: Array  # 1/(s·y), or 0 for a step that is to be ignored
    gamma: Array  # the inverse curvature in directions that were not yet tried
    length: Array  # the share of the next step that is taken
    softness: Array  # the largest inverse curvature that was seen

    @classmethod
    def empty(cls, batch: int, size: int, history: int) -> "Memory":
        """For a whole batch, which runs along the first axis."""
        steps, ones = jnp.zeros((batch, history, size)), jnp.ones(batch)
        return cls(steps, steps, steps[..., 0], ones, ones, ones)


def step(memory: Memory, gradient: Array) -> Array:
    """The next change of the point."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        import jaxopt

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
    return solver.update(origin, state).params


def learn(memory: Memory, s: Array, y: Array, taken: Array, valid: Array) -> Memory:
    """Remember a step, whether or not it was `taken`. If it is not `valid`, y says nothing."""
    along, moved, changed = jnp.sum(s * y), jnp.sum(s * s), jnp.sum(y * y)
    curved = valid & (along > 0)
    # On concave ground there is no curvature to learn from, so lengthen the stride instead.
    stride = jnp.where(valid & taken & (moved > 0), 2 * memory.gamma, memory.gamma)
    shorter = memory.length * jnp.where(curved, 0.5, 0.25)

    def append(past: Array, latest: Array) -> Array:
        return jnp.concatenate([past[1:], jnp.where(curved, latest, 0)[None]])

    return Memory(
        append(memory.s_history, s),
        append(memory.y_history, y),
        append(memory.rho_history, 1 / along),
        jnp.where(curved, along / changed, stride),
        jnp.where(taken, jnp.minimum(4 * memory.length, 1), shorter),
        jnp.maximum(memory.softness, jnp.where(curved & taken, along / changed, 0)),
    )
