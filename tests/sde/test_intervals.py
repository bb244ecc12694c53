"""Interval arithmetic is what every proved bound rests on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fwsolve.sde.trace.intervals import Interval, ranges
from fwsolve.sde.trace.tracing import trace

KNOTS = np.array([-1.0, 0, 0.5, 2]), np.array([0.0, 1, -1, 0.3])
FUNCTIONS = {
    "polynomial": lambda t, x: x - x**3 + x[::-1] * x**2 * t,
    "waves": lambda t, x: jnp.sin(3 * x + t) * jnp.cos(x[0] - x[1]),
    "quotient": lambda t, x: x[0] / x + 1 / (1 + x**2) + x**-2,
    "powers": lambda t, x: jnp.abs(x) ** 1.5 + 2.0**x + jnp.sqrt(x) + jnp.log1p(x**2),
    "switches": lambda t, x: jnp.where(x[0] > x, jnp.clip(x, -0.5, t), jnp.maximum(x, 0) ** 2),
    "table": lambda t, x: jnp.interp(x, *KNOTS) * jnp.exp(-x),
    "matrix": lambda t, x: np.array([[1.0, -2], [0.5, 3]]) @ jnp.tanh(x) + x @ x,
    "indexing": lambda t, x: jnp.diff(jnp.pad(x, 1), 2) + jnp.roll(x, 1).at[0].add(t),
    "reductions": lambda t, x: jax.nn.softmax(x) * x.min() + jax.nn.softplus(x).sum(),
    "no rule": lambda t, x: jnp.tan(x) + jnp.sort(x) + jnp.cumsum(x) + x % 0.3,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_range_holds_every_value_in_its_box(name):
    random, function = np.random.default_rng(0), FUNCTIONS[name]
    low = random.uniform(-3, 3, (3, 200))
    high = low + 10 ** random.uniform(-3, 0.7, low.shape)
    (found,) = ranges(
        trace(function, (), (2,)), Interval(low[0], high[0]), Interval(low[1:], high[1:])
    )
    shares = np.clip(random.uniform(-0.2, 1.2, (60, *low.shape)), 0, 1)  # corners too
    points = low + shares * (high - low)
    with jax.enable_x64(True):
        over_boxes = jax.vmap(function, (0, 1), 1)
        values = np.array(jax.jit(jax.vmap(over_boxes))(points[:, 0], points[:, 1:]))
    slack = 1e-12 * (1 + np.abs(values))
    assert not ((values < found.low - slack) | (values > found.high + slack)).any()
    assert name == "no rule" or np.isfinite(found.high).mean() > 0.5
