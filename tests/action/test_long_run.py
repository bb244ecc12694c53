"""`horizon=inf`, against closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import fwsolve as fw
from benchmarks.textbook import random_escape

pytestmark = pytest.mark.filterwarnings("error::fwsolve.ConvergenceWarning")


def least(sde, event):
    return fw.minimize_action(sde, event, horizon=math.inf)


def above(level):
    return fw.Threshold(lambda x: x[0], level)


def assert_rate(path, expected):
    assert path.converged, path.reason
    assert abs(path.rate - expected) <= max(path.error, 1e-7 * expected) <= 1e-5 * expected


def well(skew=0.0, depth=1.0):
    return fw.SDE(
        lambda t, x, a: a[1] * (x - x**3),
        lambda t, x, a: 1 + a[0] * jnp.tanh(x),
        [-1.0],
        (skew, depth),
    )


def uphill(skew, end):
    """−2∫b/σ² dx, as far as the drift is against the move."""
    return quad(lambda x: 2 * (x**3 - x) / (1 + skew * np.tanh(x)) ** 2, -1, min(end, 0))[0]


@pytest.mark.parametrize(("seed", "rotated"), [(0, False), (1, True), (2, True)])
def test_gradient_and_rotated_gradient_systems_cost_twice_their_barriers(seed, rotated):
    sde, event, exact = random_escape(seed, rotated)
    assert_rate(least(sde, event), exact)


@pytest.mark.parametrize("end", [-1.4, -0.4, 0.0, 0.6])
def test_state_dependent_noise_to_a_point(end):
    assert_rate(least(well(0.5), fw.Endpoint([end])), uphill(0.5, end))


@pytest.mark.parametrize("level", [-0.4, 0.0, 0.6])
def test_state_dependent_noise_to_a_level(level):
    assert_rate(least(well(0.5), above(level)), uphill(0.5, level))


@pytest.mark.parametrize(
    ("event", "energy"),
    [(above(1.0), 0.75), (fw.Endpoint([0.5, 1.0]), 0.640625)],
    ids=["level", "point"],
)
def test_degenerate_noise_costs_the_energy(event, energy):
    """With friction 1 and noise √2, the stationary density is exp(−(v²/2 + x²/2 + x⁴/4)/ε)."""
    sde = fw.SDE(
        lambda t, x, args: jnp.array([x[1], -x[1] - x[0] - x[0] ** 3]),
        lambda t, x, args: jnp.array([0, np.sqrt(2)]),
        [0.0, 0.0],
    )
    assert_rate(least(sde, event), energy)


def test_derivatives_of_a_quasipotential():
    def over_the_barrier(depth):
        return least(well(0.5, depth), fw.Endpoint([1.0])).rate

    assert jax.grad(over_the_barrier)(1.0) == pytest.approx(uphill(0.5, 0), rel=1e-4)
    by_level = jax.grad(lambda level: least(well(), above(level)).rate)(-0.5)
    by_end = jax.grad(lambda end: least(well(), fw.Endpoint([end])).rate)(-0.5)
    assert [by_level, by_end] == pytest.approx([0.75, 0.75], rel=1e-4)


def test_the_other_way_out_is_another_minimum():
    path = least(well(), fw.Threshold(lambda x: (x[0] + 1) ** 2, 0.25))
    (other,) = path.other_minima
    assert_rate(path, uphill(0, -0.5))
    assert_rate(other, uphill(0, -1.5))


def test_long_run_rate_of_a_current():
    lines = fw.Lines([[1.0], [-0.5]], flow=[0.6, -0.2], tau=0.5)
    found = fw.current_rate(fw.ou(0, gamma=2, volatility=1), lines, horizon=math.inf)
    assert found.converged.all()
    assert found.rate == pytest.approx([2 * 0.4**2, 2 * 1.6**2], rel=2e-6)


def test_long_run_rate_of_a_temperature():
    """Against the limit of the closed form for OU, which is reached within a few time constants."""
    sde, lines = fw.ou(0, gamma=2, volatility=1), fw.Lines([[1.0]], flow=[0.6], tau=0.5)
    found = fw.temperature_rate(sde, lines, horizon=math.inf)
    exact = fw.ou_rates(lines, gamma=2, volatility=1, horizon=12).temperature
    assert found.converged.all()
    assert found.rate == pytest.approx(exact, rel=1e-5)


def test_what_has_no_long_run_is_refused():
    forced = fw.SDE(lambda t, x, args: jnp.sin(t) - x, lambda t, x, args: 1.0, [0.0])
    with pytest.raises(fw.InputError, match="do not depend on t"):
        least(forced, above(1.0))
    with pytest.raises(fw.InputError, match="do not depend on t"):
        fw.current_rate(forced, fw.Lines([[1.0]], [0.6], 0.5), horizon=math.inf)
    with pytest.raises(fw.InputError, match="finite horizon"):
        least(well(), fw.Integral(lambda t, x: x[0], 1.0))
