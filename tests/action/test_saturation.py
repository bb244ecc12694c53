import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fwsolve as fw
from fwsolve.action.bounds.walls import walls_of
from fwsolve.action.window import window_of

KNOTS, HEIGHTS = jnp.array([3.0, 8, 13, 25, 26]), jnp.array([0, 0.3, 1, 1, 0])
CURVES = [
    (lambda w: jnp.interp(w, KNOTS, HEIGHTS), 0, 1),
    (lambda w: jnp.interp(w, KNOTS, HEIGHTS, right="extrapolate"), -np.inf, np.inf),  # no proof
    (lambda w: 2 * jnp.clip((w - 3) / 10, 0, 1) ** 3, 0, 2),
    (lambda w: 1 / (1 + jnp.exp(8 - w)), 0, 1),
    (lambda w: 0.5 - 3 * jnp.tanh(w / 9) ** 2, -2.5, 0.5),
    (lambda w: jnp.where(w > 25, -1, jnp.sin(w) * jax.nn.sigmoid(w)), -1, 1),
    (lambda w: jax.nn.relu(w) ** 1.5, 0, np.inf),
    (lambda w: 1 / (w - 100), -np.inf, np.inf),
    (lambda w: jnp.sinh(w / 9), -np.inf, np.inf),
]


def outputs(noise):
    def drift(t, x, args):
        return jnp.append(jnp.array([curve(x[-1]) for curve, *_ in CURVES]) - x[:-1], 9 - x[-1])

    x0 = np.r_[np.zeros(len(CURVES)), 9]
    return window_of(fw.SDE(drift, lambda t, x, a: (noise * (x - x0)).at[-1].set(1), x0), 1)


def test_outputs_stay_within_the_range_of_their_curves():
    down, up = walls_of(outputs(0)).distance
    assert -down[:-1] == pytest.approx([low for _, low, _ in CURVES], abs=1e-9)
    assert up[:-1] == pytest.approx([high for *_, high in CURVES], abs=1e-9)
    assert down[-1] == up[-1] == np.inf


def test_an_output_with_noise_of_its_own_goes_further():
    assert np.isinf(walls_of(outputs(0.1)).distance[1]).all()
