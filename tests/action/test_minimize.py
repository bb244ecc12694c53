import jax.numpy as jnp
import numpy as np
import pytest

import fwsolve as fw
from fwsolve.action.events.constraint import Constraint
from fwsolve.action.solution import Solution
from fwsolve.action.solvers.refining import adaptive
from fwsolve.action.window import window_of
from tests.problems import GENERAL, by_quadrature, cubic, event_of, sde_of

pytestmark = pytest.mark.filterwarnings(
    "error::fwsolve.ConvergenceWarning", "error::RuntimeWarning"
)

OU = 1 / -np.expm1(-2)  # the rate of a unit move by time 1, for γ = l = 1


@pytest.mark.parametrize("name", GENERAL)
def test_reference_case(name):
    case = GENERAL[name]
    path = fw.minimize_action(sde_of(case), event_of(case), horizon=case["horizon"])
    assert path.converged
    assert path.rate == pytest.approx(case["rate"], rel=1e-6)
    assert abs(path.rate - case["rate"]) <= path.error + 1e-8 * case["rate"]
    assert path.ts[[0, -1]].tolist() == [0, case["horizon"]]
    assert path.xs[0].tolist() == case["x0"]
    assert fw.path_action(path.sde, path.ts, path.xs) == pytest.approx(path.rate, rel=1e-5)


def test_a_start_on_a_saddle_leaves_it():
    case = GENERAL["maier-stein"]
    sde = sde_of(case)
    window = window_of(sde, 6.0)
    constraint = Constraint(window, event_of(case)._conditions(window, sde._layout), 0)
    mesh = constraint.first_mesh(6.0)
    found = adaptive.solve(constraint, Solution(mesh, np.outer(mesh.ts / 6, [1, 0])), 1e-6)
    assert found.rate == pytest.approx(case["rate"], rel=1e-6)


@pytest.mark.parametrize("horizon", [0.05, 3, 40])
def test_over_a_barrier(horizon):
    exact = by_quadrature(lambda x: x - x**3, lambda x: 1, -1, 1, horizon, [0])
    path = fw.minimize_action(sde_of(GENERAL["double-well"]), fw.Endpoint([1]), horizon=horizon)
    assert path.rate == pytest.approx(exact, rel=1e-6)


def test_a_threshold_with_two_sides_and_no_gradient_at_the_start():
    path = fw.minimize_action(cubic(skew=-0.5), fw.Threshold(lambda x: x**2, 0.49), horizon=1)
    assert path.rate == pytest.approx(0.436278605, rel=1e-6)  # the mirror image of `cubic`
    assert path.xs[-1] == pytest.approx([-0.7])


def test_the_cheapest_of_many_directions():
    sde = fw.ou(np.zeros(7), gamma=1, volatility=[1, 1, 1, 1, 1.05, 1, 1])
    path = fw.minimize_action(sde, fw.Threshold(lambda x: jnp.sum(x**4), 1), horizon=1)
    assert path.rate == pytest.approx(OU / 1.05**2, rel=1e-6)


def test_a_guess_finds_what_the_starts_miss():
    def observable(x):
        return x[0] + 3 * jnp.exp(-jnp.sum((x - jnp.array([-0.21, 0.47])) ** 2) / 1e-4)

    sde, event = fw.ou([0, 0], gamma=1, volatility=1), fw.Threshold(observable, 1)
    for guess in (lambda t: [-0.21 * t, 0.47 * t], ([0, 1], [[0, 0], [-0.21, 0.47]])):
        path = fw.minimize_action(sde, event, horizon=1, guess=guess)
        assert path.rate == pytest.approx(OU * (np.hypot(0.21, 0.47) - 0.0095) ** 2, rel=2e-3)


def test_time_dependent_noise_that_is_off_at_first():
    sde = fw.SDE(lambda t, x, a: 0 * x, lambda t, x, a: jnp.maximum(t - 0.5, 0), [0.0])
    assert fw.minimize_action(sde, fw.Endpoint(1), horizon=1).rate == pytest.approx(12, rel=1e-6)


def test_a_fixed_end_with_degenerate_noise():
    """Integrated Brownian motion, brought to rest at distance 1: 6/T³."""
    sde = fw.SDE(lambda t, x, a: [x[1], 0], lambda t, x, a: [[0], [1]], [0, 0])
    assert fw.minimize_action(sde, fw.Endpoint([1, 0]), horizon=2).rate == pytest.approx(
        0.75, rel=1e-6
    )


def test_noise_that_reaches_the_event_only_at_second_order():
    """∫W² dt ≥ 1 has rate π²/8."""
    sde = fw.SDE(lambda t, x, a: [0, x[0] ** 2], lambda t, x, a: [1, 0], [0, 0])
    path = fw.minimize_action(sde, fw.Threshold(lambda x: x[1], 1), horizon=1)
    assert path.rate == pytest.approx(np.pi**2 / 8, rel=1e-6)


@pytest.mark.parametrize("end", [1e-3, 50.0])
def test_geometric_brownian_motion(end):
    sde = fw.SDE(lambda t, x, a: 0.3 * x, lambda t, x, a: 0.5 * x, [1.0])
    path = fw.minimize_action(sde, fw.Endpoint([end]), horizon=2)
    assert path.rate == pytest.approx((np.log(end) - 0.6) ** 2, rel=1e-6)
    assert fw.minimize_action(sde, fw.Endpoint([-1]), horizon=2).status == "unreachable"


def test_an_unstable_start():
    sde = cubic(gamma=-3, stiffening=0, skew=0)
    path = fw.minimize_action(sde, fw.Endpoint([1]), horizon=4)
    assert path.rate == pytest.approx(3 / np.expm1(24), rel=1e-6, abs=0)


def test_events_that_need_no_solve():
    sde = fw.jacobi(0.4, 1, gamma=2, volatility=0.8)
    outcomes = [
        fw.minimize_action(sde, event, horizon=1)
        for event in (fw.Endpoint(0.4), fw.Threshold(jnp.sum, 0.3), fw.Threshold(jnp.sum, 1.1))
    ]
    assert [(path.rate, path.converged) for path in outcomes] == [
        (0, True),
        (0, True),
        (np.inf, True),
    ]


def test_a_level_beyond_the_range_of_f_is_unreachable():
    path = fw.minimize_action(cubic(), fw.Threshold(lambda x: jnp.tanh(x), 1.2), horizon=1)
    assert (path.rate, path.status, path.route) == (np.inf, "unreachable", "bound")


def test_a_search_that_finds_nothing_proves_nothing():
    """sin² + cos² never reaches 1.2, but interval arithmetic cannot see that."""
    event = fw.Threshold(lambda x: jnp.sin(1e9 * x) ** 2 + jnp.cos(1e9 * x) ** 2, 1.2)
    with pytest.warns(fw.ConvergenceWarning, match="no path"):
        path = fw.minimize_action(cubic(), event, horizon=1)
    assert (path.status, path.converged) == ("failed", False)
    assert np.isnan(path.rate)


def test_the_action_of_a_given_path():
    sde, ts = cubic(stiffening=0, skew=0, sigma=2), np.linspace(0, 1, 50)
    assert fw.path_action(sde, ts, ts) == pytest.approx(7 / 24)  # ½∫(1 + t)²/4
    assert fw.path_action(sde, [0, 1, 2], [0, 1, 1], between="linear") == pytest.approx(10 / 24)
    duffing = sde_of(GENERAL["duffing"])
    assert fw.path_action(duffing, ts, np.outer(ts, [1, 0])) == np.inf
    assert fw.path_action(fw.cir(1, gamma=1, volatility=1), ts, 1 - 2 * ts) == np.inf


def test_replay_sees_a_wrong_noise():
    path = fw.minimize_action(cubic(), fw.Endpoint([0.7]), horizon=1)
    check = fw.replay(path)
    assert check.largest_miss < 1e-4
    assert check.action == pytest.approx(path.rate, rel=1e-6)
    path.__dict__["_node_noise"] *= 1.1
    assert fw.replay(path).miss > 0.02


def test_a_drift_that_cannot_go_into_one_kernel():
    def drift(t, x, args):
        return -jnp.zeros(2).at[jnp.array([1, 0])].add(x[::-1])

    sde = fw.SDE(drift, lambda t, x, args: jnp.ones(2), [0, 0])
    assert fw.minimize_action(sde, fw.Endpoint([1, 1]), horizon=1).rate == pytest.approx(2 * OU)
