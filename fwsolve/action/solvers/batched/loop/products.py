"""Sums and small products, in the forms that XLA compiles soonest.

It unrolls a plain sum into thousands of instructions, but keeps a product with ones as a loop.
"""

import jax.numpy as jnp
from jax import Array


def dot(one: Array, other: Array) -> Array:
    """Along the last axis."""
    return (one * other) @ jnp.ones(one.shape[-1])


def total(values: Array) -> Array:
    """Over every axis but the last."""
    rows = values.reshape(-1, values.shape[-1])
    return jnp.ones(len(rows)) @ rows


def over_nodes(values: Array) -> Array:
    """The sum of (m, nodes, batch) over its nodes."""
    size, nodes, _ = values.shape
    return total(values.swapaxes(0, 1).reshape(nodes, -1)).reshape(size, -1)


def applied(matrix: Array, columns: Array) -> Array:
    """A matrix (p, q) times each of (m, q, batch)."""
    return jnp.broadcast_to(matrix, (len(columns), *matrix.shape)) @ columns
