"""Paths that end beside a wall, and the chart in which they are solved for."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fwsolve as fw
from fwsolve.action.chart import Chart
from fwsolve.action.events.constraint import Constraint
from fwsolve.action.solution import Solution
from fwsolve.action.solvers.refining.augmented import Augmented
from fwsolve.action.window import window_of
from fwsolve.overload.events import overloads

reciprocals = st.one_of(st.just(0.0), st.floats(0.01, 100))


@given(reciprocals, reciprocals, st.floats(-0.99, 0.99))
def test_a_chart_goes_both_ways_with_the_derivatives_that_it_states(below, above, share):
    chart = Chart(np.array([below]), np.array([above]))
    path = np.array([share / ((above if share > 0 else below) or max(below, above, 1))])
    y, step = chart.to_y(path), 1e-4 / max(below, above, 1)
    before, at, after = (chart.to_path(y + change) for change in (-step, 0, step))
    assert at == pytest.approx(path, rel=1e-12)
    assert (after - before) / (2 * step) == pytest.approx(chart.slope(path), rel=1e-6)
    bend = (after - 2 * at + before) / step**2
    assert bend == pytest.approx(chart.bend(path), abs=1e-3 * max(below, above, 1))


def gusty(correlation=0.3):
    """Two bounded farms, each with a random volatility, and weakly held off their bounds."""
    mixing = np.linalg.cholesky((1 - correlation) * np.eye(4) + correlation)

    def diffusion(t, x, args):
        own = 0.21 * jnp.exp(x[2:]) * jnp.sqrt(x[:2] * (1 - x[:2]))
        return jnp.concatenate([own, jnp.full(2, 0.8)])[:, None] * mixing

    def drift(t, x, args):
        return jnp.concatenate([0.06 * (0.3 - x[:2]), -0.2 * x[2:]])

    return fw.SDE(drift, diffusion, [0.3, 0.3, 0, 0])


def test_newtons_model_in_the_chart_is_that_of_the_merit():
    window = window_of(gusty(), 1.0)
    lines = fw.Lines([[0.6, -0.4, 0, 0]], [0.7], 0.3)
    constraint = Constraint(window, overloads("temperature", window, lines), 1)
    mesh = constraint.first_mesh(1.0)
    path = np.outer(mesh.ts**2, [0.65, -0.28, 0.8, 0.5])
    with np.errstate(all="ignore"):
        problem = Augmented(constraint, Solution(mesh, path, 1, rate=10.0))
    point = problem.at(path)
    factor, gradient, hessian = problem.quadratic(point)
    z = 1e-3 * np.random.default_rng(0).normal(size=gradient.shape) / np.sqrt(len(gradient))
    ahead, back = (problem.at(problem.moved(path, factor.path(s * z))).merit for s in (1, -1))
    assert problem.chart.below[:2].all() and point.multiplier[0] > 0
    assert (ahead - back) / 2 == pytest.approx(gradient @ z, rel=1e-5)
    assert ahead + back - 2 * point.merit == pytest.approx(z @ hessian(z), rel=1e-4)


@pytest.mark.parametrize("room", [1e-2, 1e-3, 1e-4])
def test_starts_that_rest_on_a_wall_lead_to_the_same_minimum(room):
    lines = fw.Lines([[-0.6, -0.4, 0, 0]], [0.7 + room], 0.3)
    found = fw.current_rate(gusty(), lines, horizon=1)

    def early(t):
        return np.array([0.3, 0.3, 0, 0]) + min(3 * t, 1) * np.array([room - 0.3] * 2 + [2.0] * 2)

    guessed = fw.current_rate(gusty(), lines, horizon=1, guess=early)
    assert found.converged.all() and guessed.converged.all()
    assert guessed.rate == pytest.approx(found.rate, rel=2e-6)
    replayed = fw.replay(found.paths[0])  # by Runge-Kutta steps, which owe nothing to the chart
    assert replayed.action == pytest.approx(found.rate[0], rel=1e-4)
    assert 0.7 + room - replayed.xs[-1, :2] @ [0.6, 0.4] + 0.3 == pytest.approx(1, abs=0.02 * room)
