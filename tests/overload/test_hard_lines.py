"""Boundaries, barriers, kinks, degenerate noise and early overloads, with default settings."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import fwsolve as fw
from fwsolve.overload.screen import above_cutoff
from tests.problems import by_quadrature, cubic, line

pytestmark = pytest.mark.filterwarnings(
    "error::fwsolve.ConvergenceWarning", "error::RuntimeWarning"
)


def jacobi(x0=0.4):
    return fw.jacobi(0.4, 1, gamma=2, volatility=0.8, x0=x0)


@pytest.mark.parametrize("end", [0.9, 0.999, 1 - 1e-6, 1e-5])
def test_a_path_close_to_a_bound(end):
    lines = line(0.95, sensitivity=[0.05 / (end - 0.4)])
    exact = by_quadrature(
        lambda x: 2 * (0.4 - x), lambda x: 0.8 * np.sqrt(x * (1 - x)), 0.4, end, 1
    )
    assert fw.current_rate(jacobi(), lines, horizon=1).rate == pytest.approx([exact], rel=1e-6)


@pytest.mark.parametrize(
    "root", [jnp.sqrt, lambda v: jnp.sqrt(jnp.abs(v)), lambda v: jnp.sqrt(jnp.clip(v, 0))]
)
def test_bounds_are_found_in_plain_functions(root):
    sde = fw.SDE(lambda t, x, a: 2 * (0.4 - x), lambda t, x, a: 0.8 * root(x * (1 - x)), [0.4])
    # The first stops just short of its limit; the second passes it, but cannot heat up in time.
    rates = fw.decay_rates(sde, fw.Lines([[0.8333], [0.9]], [0.5, 0.5], 1), horizon=1)
    assert rates["current"].status.tolist() == ["unreachable", "converged"]
    assert rates.temperature.tolist() == [np.inf, np.inf]


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_farm_that_starts_on_its_bound(start):
    lines = line(0.3, sensitivity=[1 - 2 * start])
    on, near = (fw.decay_rates(jacobi(x0), lines, horizon=1) for x0 in (start, abs(start - 1e-9)))
    assert on.current == pytest.approx(near.current, rel=1e-6)
    assert on["temperature"].status[0] == near["temperature"].status[0] == "converged"
    assert on.temperature == pytest.approx(near.temperature, rel=1e-5)


def test_cir_from_zero_against_its_gamma_law():
    """From 0, X(t) has a gamma law, with rate k(x/m − 1 − log(x/m)) for mean m and k = 2γμ/l²."""
    found = fw.current_rate(fw.cir(0.5, gamma=1.5, volatility=0.7, x0=0), line(0.1), horizon=1)
    ratio = 0.9 / (0.5 * -np.expm1(-1.5))
    assert found.rate == pytest.approx([1.5 / 0.49 * (ratio - 1 - np.log(ratio))], rel=1e-6)


def test_a_farm_held_at_zero_plays_no_part():
    both = fw.jacobi([0.4, 0], 1, gamma=2, volatility=0.8)
    rates = fw.decay_rates(both, fw.Lines([[1.5, 3], [0, 3]], [0.5, 0.5], 0.1), horizon=1)
    alone = fw.decay_rates(jacobi(), line(0.5, 0.1, [1.5]), horizon=1)
    assert rates.temperature == pytest.approx([alone.temperature[0], np.inf], rel=1e-6)
    assert not rates["temperature"].paths[0].xs[:, 1].any()


def test_a_line_that_overloads_without_noise():
    found = fw.decay_rates(fw.ou(1, gamma=1, volatility=1, x0=0), line(0.5, 0.1), horizon=2)
    assert found.current.tolist() == found.temperature.tolist() == [0]
    assert found["current"].status[0] == "certain"
    assert found["current"].time[0] == pytest.approx(np.log(2), rel=1e-3)
    assert found["temperature"].time[0] > found["current"].time[0]


def least_over_time(rate, times):
    best = times[np.argmin([rate(t) for t in times])]
    step = times[1] - times[0]
    bounds = (max(best - step, times[0] / 100), min(best + step, times[-1]))
    found = minimize_scalar(rate, bounds=bounds, options={"xatol": 1e-12})
    return min((found.fun, found.x), (rate(best), best))


@pytest.mark.parametrize("flow", [0.999, 0.9, 0.3])
def test_a_start_that_drifts_away_from_the_limit(flow):
    def rate(t):
        usual = flow + 0.6 * np.expm1(-2 * t)
        return 2 * (1 - abs(usual)) ** 2 / -np.expm1(-4 * t)

    exact, _ = least_over_time(rate, np.linspace(1e-3, 3, 3000))
    found = fw.current_rate(fw.ou(0, gamma=2, volatility=1, x0=0.6), line(flow), horizon=3)
    assert found.rate == pytest.approx([exact], rel=1e-6)
    assert rate(found.time[0]) == pytest.approx(exact, rel=1e-6)


def tracking_rate(forecast, gamma, flow, horizon):
    """The current rate of dX = γ(forecast − X) dt + dW, with the mean by the trapezoid rule."""
    ts = np.linspace(0, horizon, 400_001)
    pushed = gamma * forecast(ts) * np.exp(gamma * ts)
    mean = (np.cumsum(pushed) - (pushed + pushed[0]) / 2) * ts[1] * np.exp(-gamma * ts)
    rates = gamma * (1 - np.abs(flow + mean[1:])) ** 2 / -np.expm1(-2 * gamma * ts[1:])
    return rates.min(), ts[1 + rates.argmin()]


@pytest.mark.parametrize("seed", range(3))
def test_a_jagged_forecast(seed):
    knots, values = np.linspace(0, 2, 25), np.random.default_rng(seed).uniform(-0.5, 0.5, 25)
    sde = fw.SDE(lambda t, x, a: 9 * (jnp.interp(t, knots, values) - x), lambda t, x, a: 1.0, [0.0])
    exact, time = tracking_rate(lambda t: np.interp(t, knots, values), 9, 0.1, 2)
    found = fw.current_rate(sde, line(0.1), horizon=2)
    assert found.rate == pytest.approx([exact], rel=1e-6)
    assert found.time == pytest.approx([time], abs=1e-3)


def test_a_narrow_gust_between_any_coarse_nodes():
    def gust(t, xp=np):
        return 8 * xp.exp(-(((t - 0.531) / 0.003) ** 2))

    sde = fw.SDE(lambda t, x, a: 9 * (gust(t, jnp) - x), lambda t, x, a: 1.0, [0.0])
    exact, time = tracking_rate(gust, 9, 0.3, 1)
    found = fw.current_rate(sde, line(0.3), horizon=1)
    assert (found.rate[0], found.time[0]) == pytest.approx((exact, time), rel=1e-5)


def test_a_step_in_the_forecast():
    sde = fw.SDE(
        lambda t, x, a: 3 * (jnp.where(t < 0.6, 0.4, -0.2) - x), lambda t, x, a: 1.0, [0.0]
    )
    found = fw.current_rate(sde, line(0.3), horizon=1)
    exact = 3 * (0.7 + 0.4 * np.expm1(-1.8)) ** 2 / -np.expm1(-3.6)
    assert (found.rate[0], found.time[0]) == pytest.approx((exact, 0.6), rel=1e-6)


def test_a_hot_line_overloads_early():
    sde, lines = cubic(gamma=1, stiffening=0, skew=0), line(0.9, 0.5, theta0=0.999)
    found = fw.temperature_rate(sde, lines, horizon=20)
    by_horizon = [fw.temperature_rate(sde, lines, horizon=t).rate[0] for t in (0.02, 0.5, 5)]
    assert found.converged[0]
    assert (found.rate[0] <= np.array(by_horizon) * (1 + 1e-6)).all()
    path = found.paths[0]
    heat = fw.line_temperature(path.ts, path.flow, tau=0.5, theta0=0.999)
    assert heat[-1] == pytest.approx(1, abs=1e-4)  # the flow is taken as straight between times


@pytest.mark.parametrize(
    ("drift", "diffusion", "kinks"),
    [
        (lambda x, m: -m.clip(3 * x, -0.6, 0.6), lambda x, m: 1 + 0 * x, [0.2]),
        (lambda x, m: -x, lambda x, m: 0.5 + m.abs(x - 0.3), [0.3]),
        (
            lambda x, m: -2 * x,
            lambda x, m: m.interp(x, m.array([0, 0.2, 0.45, 0.6]), m.array([1, 1.6, 0.7, 1.1])),
            [0.2, 0.45, 0.6],
        ),
    ],
)
def test_kinks(drift, diffusion, kinks):
    sde = fw.SDE(lambda t, x, a: drift(x, jnp), lambda t, x, a: diffusion(x, jnp), [0.0])
    exact = by_quadrature(lambda x: drift(x, np), lambda x: diffusion(x, np), 0, 0.7, 1, kinks)
    found = fw.current_rate(sde, line(0.65, sensitivity=[0.5]), horizon=1)
    assert found.converged[0]
    assert found.rate == pytest.approx([exact], rel=1e-6)


def test_a_jump_in_the_noise_is_not_passed_off_as_converged():
    sde = fw.SDE(lambda t, x, a: -x, lambda t, x, a: jnp.where(x < 0.3, 1.0, 2.0), [0.0])
    with pytest.warns(fw.ConvergenceWarning, match="jump"):
        rates = fw.decay_rates(sde, line(0.3), horizon=1)
    assert np.isnan([rates.current, rates.taylor]).all()
    assert "not converged" in repr(rates)


def test_one_farm_over_its_barrier_beats_sharing_the_work():
    def drift(x):
        return 4 * (x - x**3)

    sde = fw.SDE(lambda t, x, a: drift(x), lambda t, x, a: jnp.ones(2), [-1.0, -1.0])
    found = fw.current_rate(sde, line(0.5, sensitivity=[0.25, 0.25]), horizon=3)
    assert found.rate[0] <= by_quadrature(drift, lambda x: 1, -1, 1, 3)
    assert found.rate[0] > 2  # the height of one barrier
    assert sorted(found.paths[0].xs[-1]) == pytest.approx([-1, 1], abs=0.1)


def test_wind_speed_behind_a_smoothed_output():
    """Linear, so that the output's variance gives the rate."""
    sde = fw.SDE(
        lambda t, x, a: jnp.array([-x[0], 5 * (x[0] - x[1])]),
        lambda t, x, a: jnp.array([1, 0]),
        [0, 0],
    )
    ts = np.linspace(0, 2, 200_001)
    variance = np.trapezoid((1.25 * (np.exp(-ts) - np.exp(-5 * ts))) ** 2, ts)
    rates = fw.decay_rates(sde, line(-0.4, sensitivity=[0, 1]), horizon=2)
    assert rates.current == pytest.approx([0.36 / (2 * variance)], rel=1e-6)
    assert rates.current < rates.lower_bound < rates.temperature
    assert fw.replay(rates["temperature"].paths[0]).miss < 1e-6


def test_a_power_curve_that_is_flat_at_the_start_and_saturates():
    def drift(t, x, args):
        output = jnp.interp(x[0], jnp.array([3.0, 6, 9, 12]), jnp.array([0, 0.15, 0.6, 1]))
        return jnp.array([2 - x[0], 6 * (output - x[1])])

    sde = fw.SDE(drift, lambda t, x, a: jnp.array([3, 0]), [2, 0])
    found = fw.current_rate(sde, fw.Lines([[0, 1], [0, 0.4]], [0.5, 0.5], 0.3), horizon=1)
    assert found.status.tolist() == ["converged", "unreachable"]
    check = fw.replay(found.paths[0])
    assert (check.xs[-1, 1], check.action) == pytest.approx((0.5, found.rate[0]), rel=1e-5)


def test_farms_that_share_one_noise():
    sde = fw.SDE(lambda t, x, a: -x, lambda t, x, a: jnp.array([[1.0], [2.0]]), [0, 0])
    lines = fw.Lines([[0.5, 0.25], [1, -0.25]], [0.5, 0.2], 0.3)
    single = fw.Lines([[1], [0.5]], [0.5, 0.2], 0.3)
    exact = fw.ou_rates(single, gamma=1, volatility=1, horizon=1)
    rates = fw.decay_rates(sde, lines, horizon=1)
    assert rates.temperature == pytest.approx(exact.temperature, rel=1e-6)
    assert rates.first_order == pytest.approx(exact.first_order, rel=1e-6)


def test_many_correlated_farms():
    root = np.linalg.cholesky(0.6 + 0.4 * np.eye(6))
    sde = fw.SDE(lambda t, x, a: -x, lambda t, x, a: root, np.zeros(6))
    matrix = np.random.default_rng(0).normal(size=(3, 6))
    flow = [0.5, -0.2, 0.8]
    exact = fw.ou_rates(fw.Lines(matrix @ root, flow, 0.3), gamma=1, volatility=1, horizon=1)
    found = fw.temperature_rate(sde, fw.Lines(matrix, flow, 0.3), horizon=1)
    assert found.rate == pytest.approx(exact.temperature, rel=1e-6)


def test_one_failing_line_does_not_spoil_the_batch():
    def drift(t, x, args):
        return -x + jnp.where(x[0] * x[1] > 0.01, jnp.nan, 0)

    sde = fw.SDE(drift, lambda t, x, a: jnp.ones(2), [0, 0])
    lines = fw.Lines([[1, -1], [0, 0], [0.1, 0.1]], [0.5, 0.5, 0.5], 0.3)
    with pytest.warns(fw.ConvergenceWarning):
        rates = fw.decay_rates(sde, lines, horizon=1)
    exact = fw.ou_rates(lines, gamma=1, volatility=1, horizon=1)
    assert rates.temperature[:2] == pytest.approx(exact.temperature[:2], rel=1e-6)
    assert np.isnan(rates.temperature[2])
    assert rates["temperature"].reason(2)


@pytest.mark.parametrize("width", [0.2, np.inf])
def test_an_undefined_drift_is_no_wall(width):
    """With NaN on both sides, or on the near one alone, nothing is claimed of the rate."""

    def drift(t, x, args):
        return jnp.where((x > 0.2) | (x < -args), jnp.nan, -x)

    sde = fw.SDE(drift, lambda t, x, a: jnp.ones(1), [0.0], width)
    with pytest.warns(fw.ConvergenceWarning, match="NaN"):
        found = fw.current_rate(sde, line(0.3), horizon=1)
    assert not found.converged[0]
    # All that can be proved is the cost of getting to where the drift ends.
    claimed = found.rate[0] - (0 if found.status[0] == "above" else found.error[0])
    assert np.nan_to_num(claimed) < 0.2**2 / -np.expm1(-2)


def test_coupled_farms_keep_their_walls():
    def noise(t, x, args):
        return 2 * jnp.sqrt(x * (1 - x))

    coupled = fw.SDE(lambda t, x, a: 0.5 - x + 0.3 * (x[::-1] - x), noise, [0.5, 0.5])
    lines = fw.Lines([[0.5, 0.5], [0.3, 0.1]], [0.51, 0.5], 0)
    # By symmetry the two move as one, at twice its cost.
    alone = by_quadrature(lambda x: 0.5 - x, lambda x: 2 * np.sqrt(x * (1 - x)), 0.5, 0.99, 1)
    found = fw.current_rate(coupled, lines, horizon=1)
    assert found.rate == pytest.approx([2 * alone, np.inf], rel=1e-6)


def test_a_bound_on_current_is_no_bound_on_the_heuristic_if_the_drift_helps():
    sde = fw.SDE(lambda t, x, a: a * x, lambda t, x, a: 1.0, [0.0], 1.0)
    solved = fw.decay_rates(sde, line(0.3), horizon=1)
    cutoff = (solved.current[0] + solved.taylor[0]) / 2
    assert solved.taylor[0] < cutoff < solved.current[0]
    bounded = fw.decay_rates(sde, line(0.3), horizon=1, cutoff=cutoff)
    assert bounded["current"].status[0] == "above"
    assert bounded["taylor"].status[0] == "not applicable"


@pytest.mark.parametrize("share", [0.3, 0.6, 0.8])
def test_the_bound_for_farms_that_share_a_move(share):
    """Equal farms share it equally, so the rate is the sum of theirs."""
    count, move = 30, 0.6 * share
    sde = fw.jacobi(np.full(count, 0.4), 1, gamma=1, volatility=1)
    exact = count * by_quadrature(
        lambda x: 0.4 - x, lambda x: np.sqrt(x * (1 - x)), 0.4, 0.4 + move, 1
    )
    lines = fw.Lines([np.full(count, 0.1 / (count * move))], [0.9], 0)
    proved = [above_cutoff(sde, lines, horizon=1, cutoff=exact * f)[0] for f in (0.25, 1.001)]
    assert proved == [True, False]
