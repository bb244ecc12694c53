import math
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import fwsolve as fw
from fwsolve import compiled
from fwsolve.action.structure import structure_of
from tests.problems import cubic, line


def ones(t, x, args):
    return jnp.ones_like(x)


@pytest.mark.parametrize(
    ("drift", "diffusion", "message"),
    [
        (lambda t, x, a: np.sin(x), ones, "drift.*uses NumPy.*jax.numpy"),
        (lambda t, x, a: np.array([-x[0], -x[1]]), ones, "drift.*jax.numpy"),
        (ones, lambda t, x, a: math.sqrt(x[0]) * x, "diffusion.*NumPy or math"),
        (lambda t, x, a: x if x[0] > 0 else -x, ones, "jnp.where"),
        (lambda t, x, a: x[0], ones, r"drift returned shape \(\), but x0 has shape \(2,\)"),
        (ones, lambda t, x, a: jnp.ones((3, 2)), r"diffusion returned shape \(3, 2\)"),
        (lambda x: x, ones, r"drift\(t, x, args\) raised TypeError"),
        (lambda t, x, a: 1j * x, ones, "complex"),
        (lambda t, x, a: jnp.log(x - 5), ones, "drift returned NaN in entry 0"),
        (ones, lambda t, x, a: 1 / (x - 2), "diffusion returned infinity in entry 1"),
        (lambda t, x, a: x**2, ones, "cannot be followed past t = 0.5"),
    ],
)
def test_a_faulty_function_is_explained(drift, diffusion, message):
    with pytest.raises(fw.InputError, match=message):
        fw.current_rate(fw.SDE(drift, diffusion, [1, 2]), line(0, 1, [1, 1]), horizon=1)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: fw.SDE(ones, ones, [0, np.nan]), r"x0\[1\] is nan"),
        (lambda: fw.Lines([1, 2], [0], 1), "a row for each line"),
        (lambda: fw.Lines([[1], [1]], [0], 1), "flow needs an entry for each"),
        (lambda: fw.Lines([[1], [1]], [0, 0], [1, -2]), r"tau\[1\] is -2"),
        (lambda: fw.current_rate(cubic(), line(0, 1, [1, 1]), horizon=1), "2 columns"),
        (lambda: fw.current_rate(cubic(), line(0), horizon=0), "horizon must be positive"),
        (lambda: fw.current_rate(cubic(), line(0), horizon=1, tolerance=1e-14), "tolerance"),
        (lambda: fw.minimize_action(cubic(), fw.Endpoint([1, 2]), horizon=1), "x1 has shape"),
        (lambda: fw.minimize_action(cubic(), [1], horizon=1), "fw.Endpoint"),
        (lambda: fw.jacobi(5, 4, gamma=1, volatility=1), "at most the capacity"),
        (lambda: fw.jacobi(1, 2, gamma=1, std=1.5, horizon=1), "the most that bounds allow"),
        (lambda: fw.ou(0, gamma=1, std=1), "horizon"),
        (lambda: fw.cir(1, gamma=1), "either volatility"),
    ],
)
def test_bad_numbers_are_named(attempt, message):
    with pytest.raises(fw.InputError, match=message):
        attempt()


@pytest.mark.parametrize("model", [fw.ou, fw.cir, lambda mean, **k: fw.jacobi(mean, 10, **k)])
def test_calibration_gives_the_standard_deviation(model):
    """σ² is a quadratic in x for each model, so the variance obeys a closed equation."""
    sde = model(3.0, gamma=0.7, std=2.0, horizon=1.5, epsilon=0.25)
    with jax.enable_x64(True):
        low, middle, high = (
            float(sde.diffusion(0, np.array([x]), sde.args)[0]) ** 2 for x in (2, 3, 4)
        )

    def growth(t, variance):
        return -1.4 * variance + 0.25 * (middle + (low + high - 2 * middle) / 2 * variance)

    assert solve_ivp(growth, (0, 1.5), [0], rtol=1e-10, atol=1e-12).y[0, -1] == pytest.approx(4)


TABLE = np.arange(4.0)


@pytest.mark.parametrize(
    ("drift", "alone"),
    [
        (lambda x: -jnp.tanh(x) * TABLE[:3], [True] * 3),
        (lambda x: jnp.array([x[0], x[0] * x[1], 1.0]), [True, False, True]),
        (lambda x: x[::-1], [False, True, False]),
        (lambda x: x[np.array([0, 2, 2])], [True, False, True]),
        (lambda x: x.at[1].set(x[0]), [True, False, True]),
        (lambda x: x - x.mean(), [False] * 3),
        (lambda x: jnp.interp(x, TABLE, TABLE**2) + jax.nn.softplus(x), [True] * 3),
        (lambda x: jnp.where(x[2] > 1e9, 0, x), [False, False, True]),  # coupled only far away
        (lambda x: jnp.sort(x), [False] * 3),
    ],
)
def test_which_coordinates_stand_alone(drift, alone):
    sde = fw.SDE(lambda t, x, a: drift(x), lambda t, x, a: jnp.diag(x) @ np.ones((3, 2)), [1, 2, 3])
    assert (structure_of(sde._traced).uses.mask.sum(1) == 1).tolist() == alone


def test_numbers_hidden_in_a_function_are_never_stale():
    def rate(gamma):
        inner = jax.jit(
            lambda x: jax.lax.cond(x[0] < 1e9, lambda: x * np.array([gamma]), lambda: x)
        )
        sde = fw.SDE(lambda t, x, a: -inner(x), ones, [0.0])
        return fw.current_rate(sde, line(0.5), horizon=1).rate[0]

    for gamma in (1.0, 2.0):
        assert rate(gamma) == pytest.approx(0.25 * gamma / -np.expm1(-2 * gamma), rel=1e-6)


def test_new_numbers_do_not_recompile():
    def solve(gamma, flow, tau, horizon):
        return fw.decay_rates(cubic(gamma), line(flow, tau), horizon=horizon).temperature[0]

    # Each solver is compiled when first needed, and a stiff problem needs the second.
    solve(100.0, 0.1, 2e-4, 1)
    rates, before = {solve(1.0, 0.3, 0.3, 1)}, set(compiled._executables)
    rates |= {solve(2, -0.6, 0.1, 3), solve(150.0, 0, 1e-4, 1), solve(0.1, 0.9, 0, 0.2)}
    assert len(rates) == 4
    assert set(compiled._executables) == before


def test_a_model_can_be_sent_to_another_process():
    sde = pickle.loads(pickle.dumps(fw.ou(0, gamma=1, volatility=1)))
    assert fw.current_rate(sde, line(0.6), horizon=1).rate == pytest.approx([0.185042823])


def test_results_are_float64_and_no_setting_changes():
    script = """
import jax
before = dict(jax.config.values)
import fwsolve as fw
found = fw.current_rate(fw.ou(0, gamma=1, volatility=1), fw.Lines([[1]], [0.6], 0.5), horizon=1)
assert found.rate.dtype == found.paths[0].xs.dtype == "float64"
assert abs(found.rate[0] / 0.185042823 - 1) < 1e-8
assert {name: jax.config.values[name] for name in before} == before
"""
    subprocess.run([sys.executable, "-W", "error", "-c", script], check=True)
