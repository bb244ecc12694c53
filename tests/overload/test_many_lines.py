"""Lines that share launches and bounds get the rates that they have alone."""

import jax.numpy as jnp
import numpy as np
import pytest

import fwsolve as fw
from tests.problems import by_quadrature, cubic, line


def drift(x):
    return -x * (1 + 0.5 * x**2)


def diffusion(x):
    return 1 + 0.7 * np.tanh(2 * x)


@pytest.mark.parametrize("count", [6, 30, 230])
def test_the_far_side_wins_where_it_is_cheaper(count):
    """The noise is much louder upwards, so a line that leans down may yet overload upwards."""
    flows = np.linspace(-0.9, 0.9, count)
    found = fw.current_rate(
        cubic(stiffening=0.5, skew=0.7), fw.Lines(np.ones((count, 1)), flows, 0.3), horizon=1
    )
    some = np.unique(np.linspace(0, count - 1, 16).astype(int))
    sides = np.array(
        [[by_quadrature(drift, diffusion, 0, end - f, 1) for end in (-1, 1)] for f in flows[some]]
    )
    assert ((flows[some] < 0) & (sides[:, 1] < sides[:, 0])).any()
    assert found.converged.all()
    assert found.rate[some] == pytest.approx(sides.min(1), rel=2e-6)


def test_a_bound_spares_most_far_sides_a_descent():
    flows = np.linspace(0.6, 0.9, 30)
    found = fw.temperature_rate(cubic(), fw.Lines(np.ones((30, 1)), flows, 0.3), horizon=1)
    alone = fw.temperature_rate(cubic(), line(flows[3]), horizon=1)
    assert found.rate[3] == pytest.approx(alone.rate[0], rel=1e-6)
    assert found.starts[3] == alone.starts[0] - 1


@pytest.mark.parametrize("level", [1e-170, 1e-100, 1e100, 1e170])
def test_rates_at_the_ends_of_the_floats_are_right_or_say_that_they_are_not(level, recwarn):
    found = fw.minimize_action(
        fw.ou(0, gamma=0, volatility=1), fw.Threshold(lambda x: x[0], level), horizon=1
    )
    if 1e-150 < level < 1e150 or found.converged:
        assert found.rate == pytest.approx(level * level / 2, rel=1e-6, abs=0)
    else:
        assert recwarn.pop(fw.ConvergenceWarning)


def test_a_stiff_well_on_the_far_side_is_found():
    """Probes at the near side's cost, ten times this one, are too strong to be followed."""
    well = fw.SDE(
        lambda t, x, args: -3.57 * x + 5.82 * x**2 - 1.68 * x**3,
        lambda t, x, args: 1.25 * (1 - 0.079 * jnp.tanh(2 * x)),
        [0.0],
    )
    lines = fw.Lines([[0.45]], [-0.386], 0.34)
    guided = fw.temperature_rate(well, lines, horizon=3, guess=lambda t: np.array([t]))
    found = fw.temperature_rate(well, lines, horizon=3)
    assert fw.replay(guided.paths[0]).miss < 1e-6 < guided.rate[0] < 9
    assert found.rate == pytest.approx(guided.rate, rel=2e-6)
