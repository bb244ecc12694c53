"""jaxopt's L-BFGS step, for one problem of a batch. No other module imports jaxopt.

A line search in one problem would hold up all the others. So each iteration evaluates once, and a
step that fails is not taken: it still adds its curvature, and the next one is shorter. See Nocedal
and Wright, Numerical Optimization, section 7.2.
"""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

SHORTEST = 1e-3  # a descent whose steps have been cut to this share has stalled


class Memory(NamedTuple):
    """The last few changes of the point (s) and of the gradient (y), in a ring.

    The functions below see one problem, except where they say that they see the batch.
    """

    s_history: Array  # (history, n)
    y_history: Array
    rho_history: Array  # 1/(s·y), or 0 for a step that is to be ignored
    gamma: Array  # the inverse curvature in directions that were not yet tried
    length: Array  # the share of the next step that is taken
    softness: Array  # the largest inverse curvature that was seen
    steps: Array  # so far, which are the same for the whole batch

    @classmethod
    def empty(cls, batch: int, size: int, history: int) -> "Memory":
        """For a whole batch, which runs along the first axis."""
        steps, ones = jnp.zeros((batch, history, size)), jnp.ones(batch)
        return cls(steps, steps, steps[..., 0], ones, ones, ones, jnp.zeros(batch, int))


class Lesson(NamedTuple):
    """What one step adds to a `Memory`."""

    s: Array
    y: Array
    rho_history: Array
    gamma: Array
    length: Array
    softness: Array
    steps: Array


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
    state = solver.init_state(origin)._replace(iter_num=memory.steps, **history)
    return solver.update(origin, state).params


def lesson(memory: Memory, s: Array, y: Array, taken: Array, valid: Array) -> Lesson:
    """Of a step, whether or not it was `taken`. If it is not `valid`, y says nothing."""
    along, moved, changed = jnp.sum(s * y), jnp.sum(s * s), jnp.sum(y * y)
    curved, history = valid & (along > 0), len(memory.rho_history)
    # On concave ground there is no curvature to learn from, so lengthen the stride instead.
    stride = jnp.where(valid & taken & (moved > 0), 2 * memory.gamma, memory.gamma)
    shorter = memory.length * jnp.where(curved, 0.5, 0.25)
    s, y, rho = (jnp.where(curved, value, 0) for value in (s, y, 1 / along))
    return Lesson(
        s,
        y,
        jnp.where(np.arange(history) == memory.steps % history, rho, memory.rho_history),
        jnp.where(curved, along / changed, stride),
        jnp.where(taken, jnp.minimum(4 * memory.length, 1), shorter),
        jnp.maximum(memory.softness, jnp.where(curved & taken, along / changed, 0)),
        memory.steps + 1,
    )


def remembered(memory: Memory, new: Lesson) -> Memory:
    """For the whole batch, which lets the histories be changed in place."""
    slot = memory.steps[0] % memory.rho_history.shape[1]
    s, y = (
        jax.lax.dynamic_update_index_in_dim(*pair, slot, 1)
        for pair in zip(memory, new[:2], strict=False)
    )
    return Memory(s, y, *new[2:])
