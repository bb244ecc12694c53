"""States, noises and events in the forms that users write, against Gaussian closed forms."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize
from scipy.stats import norm

import fwsolve as fw

pytestmark = pytest.mark.filterwarnings("error::fwsolve.ConvergenceWarning")

VARIANCE = -np.expm1(-2) / 2  # of dX = −X dt + dW at t = 1
END = np.array([1.0, -0.5, 0.25, 2.0])
MIXING = np.array([[1.0, 0.0], [0.6, 0.8]])
STRUCTURES = {  # each from vectors (..., 4)
    "dict": lambda v: {"a": v[..., 0], "b": v[..., 1:]},
    "tuple": lambda v: (v[..., :2], v[..., 2:]),
    "matrix": lambda v: v.reshape(*v.shape[:-1], 2, 2),
}


def decay(t, x, args):
    return jax.tree.map(jnp.negative, x)


def relaxing(x0, diffusion=lambda t, x, args: 1.0):
    return fw.SDE(decay, diffusion, x0)


def exact_path(ts):
    return np.multiply.outer(np.sinh(ts) / np.sinh(1), END)


def assert_alike(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert one == pytest.approx(other, abs=1e-4)


def assert_rate(path, expected, tolerance=2e-6):
    assert path.converged, path.reason
    assert path.rate == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("shaped", STRUCTURES.values(), ids=STRUCTURES)
def test_paths_come_back_in_the_users_structure(shaped):
    sde = relaxing(shaped(np.zeros(4)))
    path = fw.minimize_action(sde, fw.Endpoint(shaped(END)), horizon=1)
    assert_rate(path, END @ END / (2 * VARIANCE))
    assert_alike(path.xs, shaped(exact_path(path.ts)))
    assert fw.path_action(sde, path.ts, path.xs) == pytest.approx(path.rate, rel=1e-5)


@pytest.mark.parametrize("shaped", STRUCTURES.values(), ids=STRUCTURES)
def test_guesses_are_in_the_users_structure(shaped):
    sde, ts = relaxing(shaped(np.zeros(4))), np.linspace(0, 1, 5)
    states = shaped(np.outer(ts, END))
    for guess in (lambda t: shaped(t * END), (ts, states), states):
        path = fw.minimize_action(sde, fw.Endpoint(shaped(END)), horizon=1, guess=guess)
        assert_rate(path, END @ END / (2 * VARIANCE))


def test_events_replays_and_probabilities_see_the_users_structure():
    shaped = STRUCTURES["dict"]
    sde, event = relaxing(shaped(np.zeros(4))), fw.Threshold(lambda x: x["a"] + x["b"][2], 2.0)
    path = fw.minimize_action(sde, event, horizon=1)
    assert_rate(path, 1 / VARIANCE)
    assert_alike(fw.replay(path).xs, path.xs)
    assert list(path.to_pandas())[1:3] == ["x['a']", "x['b'][0]"]
    found = fw.event_probability(sde, event, horizon=1, epsilon=0.2, relative_error=0.03)
    assert found.probability == pytest.approx(norm.sf(2 / np.sqrt(0.4 * VARIANCE)), rel=0.1)


def test_a_state_in_the_wrong_structure_is_refused():
    with pytest.raises(fw.InputError, match="structure of x0"):
        fw.minimize_action(relaxing(STRUCTURES["dict"](np.zeros(4))), fw.Endpoint(END), horizon=1)


@pytest.mark.parametrize(
    ("diffusion", "matrix"),
    [
        (lambda x: 0.5, 0.5 * np.eye(2)),
        (lambda x: lineax.DiagonalLinearOperator(jnp.array([1.0, 0.5])), np.diag([1.0, 0.5])),
        (lambda x: lineax.MatrixLinearOperator(jnp.asarray(MIXING)), MIXING),
        (lambda x: lineax.FunctionLinearOperator(lambda w: MIXING @ w, x), MIXING),
    ],
    ids=["scalar", "diagonal", "matrix", "function"],
)
def test_diffusions(diffusion, matrix):
    sde = relaxing(np.zeros(2), lambda t, x, args: diffusion(x))
    noise = np.linalg.solve(matrix, END[:2])
    path = fw.minimize_action(sde, fw.Endpoint(END[:2]), horizon=1)
    assert_rate(path, noise @ noise / (2 * VARIANCE))


@pytest.mark.parametrize(
    ("method", "epsilon", "within"),
    [("importance", 0.1, 0.1), ("sharp", 0.01, 0.01), ("direct", 3.0, 0.1)],
)
def test_probability_of_an_integral(method, epsilon, within):
    variance = 1 + 2 * np.expm1(-1) + VARIANCE
    sde, event = fw.ou(0, gamma=1, volatility=1), fw.Integral(lambda t, x: x[0], 1.0)
    found = fw.event_probability(
        sde, event, horizon=1, epsilon=epsilon, method=method, relative_error=0.03
    )
    exact = norm.logsf(1 / np.sqrt(epsilon * variance))
    assert found.log_probability == pytest.approx(exact, abs=within)


@pytest.mark.parametrize(
    ("method", "epsilon", "within"),
    [("importance", 0.05, 0.1), ("sharp", 0.005, 0.01), ("direct", 0.4, 0.1)],
)
def test_probability_of_a_first_passage(method, epsilon, within):
    """By reflection, Brownian motion passes a level twice as often as it ends beyond it."""
    sde, event = fw.ou(0, gamma=0, volatility=1), fw.Threshold(lambda x: x[0], 1.0, any_time=True)
    found = fw.event_probability(
        sde, event, horizon=1, epsilon=epsilon, method=method, relative_error=0.03
    )
    exact = np.log(2) + norm.logsf(1 / np.sqrt(epsilon))
    assert found.log_probability == pytest.approx(exact, abs=within)


def test_exit_from_a_disc_comes_with_its_time():
    """From radius r, the cheapest exit is radial, at the time when e^t = 1/r, and costs 1 − r²."""
    outside = fw.Threshold(lambda x: x @ x, 1.0, any_time=True)
    path = fw.minimize_action(relaxing([0.3, 0.4]), outside, horizon=3)
    assert_rate(path, 0.75)
    assert path.time == path.ts[-1] == pytest.approx(np.log(2), abs=5e-3)
    assert path.xs[-1] == pytest.approx([0.6, 0.8], abs=5e-3)


def test_a_threshold_on_the_users_own_ode():
    """A conductor that also radiates, against a direct search over a polynomial noise."""

    def heating(flow, theta):
        return (flow**2 - 0.5 * theta - 0.5 * theta**4) / 0.5

    def drift(t, x, args):
        return {"flow": 0.6 - x["flow"], "theta": heating(x["flow"], x["theta"])}

    sde = fw.SDE(drift, lambda t, x, a: {"flow": 1.0, "theta": 0.0}, {"flow": 0.6, "theta": 0.5})
    path = fw.minimize_action(sde, fw.Threshold(lambda x: x["theta"], 1.0), horizon=1)

    def final_theta(weights):
        noise = np.polynomial.Legendre(weights * np.sqrt(2 * np.arange(7) + 1), domain=[0, 1])

        def field(t, x):
            return [0.6 - x[0] + noise(t), heating(*x)]

        return solve_ivp(field, (0, 1), [0.6, 0.5], "DOP853", rtol=1e-10, atol=1e-12).y[1, -1]

    overheats = {"type": "eq", "fun": lambda weights: final_theta(weights) - 1}
    direct = minimize(lambda w: w @ w / 2, np.eye(7)[0], constraints=overheats, tol=1e-9)
    assert_rate(path, direct.fun, 1e-5)


def test_a_users_own_kind_of_event():
    """∫e^(t − 1)W dt has the variance ∫(1 − e^(t − 1))² dt."""

    class Smoothed(fw.Event):
        decay = 1.0

        def terminal(self, t, x):
            return -1.0

        def running(self, t, x):
            return x[0]

    brownian, variance = fw.ou(0, gamma=0, volatility=1), 1 + 2 * np.expm1(-1) + VARIANCE
    assert_rate(fw.minimize_action(brownian, Smoothed(), horizon=1), 1 / (2 * variance))
    found = fw.event_probability(brownian, Smoothed(), horizon=1, epsilon=0.01, method="sharp")
    assert found.log_probability == pytest.approx(norm.logsf(10 / np.sqrt(variance)), abs=0.01)


def test_the_far_side_of_a_disc_is_no_minimum_but_that_of_an_interval_is():
    outside = fw.Threshold(lambda x: x @ x, 1.0)
    assert not fw.minimize_action(relaxing([0.3, 0.4]), outside, horizon=1).other_minima
    path, mean = fw.minimize_action(relaxing([0.5]), outside, horizon=1), 0.5 / np.e
    (other,) = path.other_minima
    assert_rate(path, (1 - mean) ** 2 / (2 * VARIANCE))
    assert_rate(other, (1 + mean) ** 2 / (2 * VARIANCE))
    assert other.xs[-1] == pytest.approx([-1])
