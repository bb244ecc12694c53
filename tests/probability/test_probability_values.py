"""Probabilities against values that owe nothing to fwsolve, and the methods against each other."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid, quad
from scipy.stats import norm

import fwsolve as fw

pytestmark = pytest.mark.filterwarnings("error")

OU = fw.ou(0.0, gamma=1, volatility=1)
TWO_OU = fw.ou([0.0, 0.0], gamma=1, volatility=1)
FORECAST = fw.SDE(
    lambda t, x, _: 4 * (0.35 * jnp.sin(jnp.pi * t) - x), lambda t, x, _: jnp.ones(1), [0.0]
)
VARIANCE = (1 - np.exp(-2)) / 2  # of OU at T = 1 and ε = 1

# For OU with flow 0.6, T = 1 and τ = 0.5. The currents are from the backward Kolmogorov equation,
# and the temperatures from separate importance sampling on 400 steps, to 0.5%.
REFERENCE = [
    ("current", 0.05, 1.603e-2),
    ("current", 0.025, 3.436e-4),
    ("current", 0.0125, 1.737e-7),
    ("temperature", 0.05, 2.82e-5),
    ("temperature", 0.025, 5.54e-9),
    ("temperature", 0.0125, 3.00e-16),
]


def line(flow, tau=0.5, theta0=None):
    return fw.Lines([[1.0]], [flow], tau, theta0)


def close(result, expected, share):
    """Relative, with none of the absolute slack that would pass any small probability."""
    return result.converged and abs(result.probability / expected - 1) < share


def check_both(expected, function, *arguments, sharp=0.06, **options):
    assert close(function(*arguments, relative_error=0.02, **options), expected, 0.07)
    assert close(function(*arguments, method="sharp", **options), expected, sharp)


@pytest.mark.parametrize(("kind", "epsilon", "expected"), REFERENCE)
def test_reference_values_with_defaults(kind, epsilon, expected):
    options = {"horizon": 1, "epsilon": epsilon, "kind": kind}
    sampled = fw.overload_probability(OU, line(0.6), **options)
    assert close(sampled, expected, 0.05)
    assert sampled.interval[0] < expected < sampled.interval[1]
    assert sampled.relative_error <= 0.01
    assert close(fw.overload_probability(OU, line(0.6), method="sharp", **options), expected, 0.04)


def test_direct_sampling_counts_crossings_between_steps():
    options = {"horizon": 1, "epsilon": 0.05, "kind": "current", "relative_error": 0.02}
    result = fw.overload_probability(OU, line(0.6), method="direct", **options)
    # Looking only at the ends of these steps would come out a quarter too low.
    assert result.steps == 64
    assert result.interval[0] < 1.603e-2 < result.interval[1] < 1.1 * result.interval[0]


def test_schorlepp():
    """Schorlepp, Tong, Grafke and Stadler, arXiv:2303.11919. Their code gives 8.94e-6."""
    sde = fw.SDE(
        lambda t, x, _: jnp.array([-x[0] - x[0] * x[1], -4 * x[1] + x[0] ** 2]),
        lambda t, x, _: jnp.array([1, 0.5]),
        [0, 0],
    )
    event = fw.Threshold(lambda x: x[0] + 2 * x[1], 3)
    result = fw.event_probability(sde, event, horizon=1, epsilon=0.5, method="sharp")
    assert close(result, 8.9e-6, 0.03)
    same = fw.overload_probability(sde, event, horizon=1, epsilon=0.5, method="sharp")
    assert repr(same) == repr(result)


@pytest.mark.parametrize(
    ("flow", "horizon", "epsilon"),
    [(0.0, 1, 0.1), (-0.02, 1, 0.1), (0.5, 8, 0.02)],
    ids=["both signs", "nearly both signs", "long horizon"],
)
def test_current_against_kolmogorov(exit_probability, flow, horizon, epsilon):
    expected = exit_probability(lambda t, x: -x, lambda x: epsilon, 0, -1 - flow, 1 - flow, horizon)
    options = {"horizon": horizon, "epsilon": epsilon, "kind": "current"}
    check_both(expected, fw.overload_probability, OU, line(flow), **options)


@pytest.mark.parametrize(
    ("flow", "horizon", "epsilon"),
    [(0.5, 3, 0.02), (0.0, 2, 0.2)],
    ids=["two peaks", "a peak and a trough"],
)
def test_overload_before_the_horizon(exit_probability, flow, horizon, epsilon):
    def drift(t, x):
        return 4 * (0.35 * np.sin(np.pi * t) - x)

    expected = exit_probability(drift, lambda x: epsilon, 0, -1 - flow, 1 - flow, horizon)
    options = {"horizon": horizon, "epsilon": epsilon, "kind": "current"}
    check_both(expected, fw.overload_probability, FORECAST, line(flow), **options)


def brownian_passage(clock, barrier):
    """P(W reaches a curve), from Durbin's integral equation for the density of the first time."""
    slope, widths, mass = np.gradient(barrier, clock), np.gradient(clock), np.zeros(len(clock))
    for i in range(1, len(clock)):
        rise, span = barrier[i] - np.r_[0, barrier[1:i]], clock[i] - clock[:i]
        kernel = (
            (rise / span - slope[i]) * np.exp(-(rise**2) / 2 / span) / np.sqrt(2 * np.pi * span)
        )
        mass[i] = widths[i] * (kernel[0] - kernel[1:] @ mass[1:i])
    return mass.sum()


@pytest.mark.parametrize("second", [89, -89], ids=["same side", "other side"])
def test_brief_gusts_all_count(second):
    knots, gusts = np.arange(9) / 4, np.array([0, 100, 0, 0, 0, 0, second, 0, 0]) / 39
    sde = fw.SDE(lambda t, x, _: 2 * (jnp.interp(t, knots, gusts) - x), lambda *_: 1.0, [0.0])
    epsilon = (2 / 39) ** 2

    ts = np.linspace(0, 2, 2001)
    grown = cumulative_trapezoid(2 * np.exp(2 * ts) * np.interp(ts, knots, gusts), ts, initial=0)
    # e^(2t) times the deviation from the mean is a Brownian motion on this clock.
    clock = epsilon * np.expm1(4 * ts) / 4
    expected = sum(brownian_passage(clock, np.exp(2 * ts) - sign * grown) for sign in (1, -1))
    options = {"horizon": 2, "epsilon": epsilon, "kind": "current"}
    check_both(expected, fw.overload_probability, sde, line(0), **options)


def test_a_rate_of_zero_is_not_a_probability_of_one(exit_probability):
    def drift(t, x):
        return 4 * (0.35 * np.sin(np.pi * t) - x)

    options = {"horizon": 2, "epsilon": 0.02, "kind": "current"}
    result = fw.overload_probability(FORECAST, line(0.73), **options)
    assert result.rate == 0
    assert close(result, exit_probability(drift, lambda x: 0.02, 0, -1.73, 0.27, 2), 0.02)
    with pytest.warns(fw.ConvergenceWarning, match="not rare"):
        sharp = fw.overload_probability(FORECAST, line(0.73), method="sharp", **options)
    assert sharp.status == "not applicable" and np.isnan(sharp.probability)


@pytest.mark.parametrize(
    ("lines", "horizon", "epsilon"),
    [
        (line(0.0), 1, 0.15),
        (line(0.7, 0.5, 0.995), 2, 0.02),
        (line(0.5, 0.03), 2, 0.02),
    ],
    ids=["both signs", "hot start", "bursts of crossings"],
)
def test_temperature_by_both_methods(lines, horizon, epsilon):
    options = {"horizon": horizon, "epsilon": epsilon}
    sampled = fw.overload_probability(OU, lines, relative_error=0.02, **options)
    sharp = fw.overload_probability(OU, lines, method="sharp", **options)
    assert sampled.converged and close(sharp, sampled.probability, 0.1)


def test_temperature_tends_to_current_as_tau_vanishes():
    options = {"horizon": 1, "epsilon": 0.02, "method": "sharp"}
    current = fw.overload_probability(OU, line(0.5), kind="current", **options).probability
    shares = [
        fw.overload_probability(OU, line(0.5, tau), **options).probability / current
        for tau in (1e-3, 1e-6, 1e-12, 0)
    ]
    assert 0.7 < shares[0] < 0.8 and 0.98 < shares[1] < 1 and shares[2:] == [1, 1]


@pytest.mark.parametrize(("kind", "flow"), [("current", 0.6), ("temperature", 0.77)])
def test_three_methods_agree_for_jacobi(exit_probability, kind, flow):
    sde, lines, epsilon = fw.jacobi(0.4, 1, gamma=1, volatility=1), line(flow), 0.15
    options = {"horizon": 1, "epsilon": epsilon, "kind": kind}
    expected = fw.overload_probability(sde, lines, **options).probability
    if kind == "current":
        exact = exit_probability(
            lambda t, x: 0.4 - x, lambda x: epsilon * x * (1 - x), 0.4, 0, 0.8, 1, (False, True)
        )
        assert expected == pytest.approx(exact, rel=0.03)
    direct = fw.overload_probability(sde, lines, method="direct", relative_error=0.05, **options)
    assert close(direct, expected, 3 * direct.relative_error)
    assert close(fw.overload_probability(sde, lines, method="sharp", **options), expected, 0.1)


@pytest.mark.parametrize(
    ("mean", "x0", "epsilon"),
    [(0.4, 0.0, 0.2), (0.05, 0.05, 1.0)],
    ids=["starts on its bound", "keeps hitting its bound"],
)
def test_farm_at_its_bound(exit_probability, mean, x0, epsilon):
    expected = exit_probability(
        lambda t, x: mean - x, lambda x: epsilon * x * (1 - x), x0, 0, x0 + 0.6, 1, (False, True)
    )
    sde = fw.jacobi(mean, 1, gamma=1, volatility=1, x0=x0)
    options = {"horizon": 1, "epsilon": epsilon, "kind": "current", "relative_error": 0.015}
    assert close(fw.overload_probability(sde, line(0.4), **options), expected, 0.06)


def test_bounded_farm_stays_in_bounds():
    """Wild noise, and a line that overloads just past the farm's capacity."""
    sde = fw.jacobi(0.4, 1, gamma=1, volatility=1)
    options = {"horizon": 1, "epsilon": 4, "kind": "current"}
    with pytest.warns(fw.ConvergenceWarning, match="none of 4,096 paths"):
        fw.overload_probability(sde, line(0.399), method="direct", max_samples=4096, **options)
    assert fw.overload_probability(sde, line(0.399), **options).status == "unreachable"


@pytest.mark.parametrize("any_time", [False, True])
def test_noise_is_read_as_ito(any_time):
    """log X has the drift −ε/2. Stratonovich's reading would give e times the probability."""
    sde = fw.SDE(lambda t, x, _: 0 * x, lambda t, x, _: x, [1.0])
    spread = np.sqrt(0.1)
    expected = norm.sf(2.05 / spread) + any_time * np.exp(-2) * norm.sf(1.95 / spread)
    event = fw.Threshold(lambda x: x[0], np.exp(2))
    options = {"horizon": 1, "epsilon": 0.1, "any_time": any_time}
    check_both(expected, fw.event_probability, sde, event, sharp=0.07, **options)


def test_ito_term_of_coupled_noise():
    """The first coordinate is the same geometric Brownian motion, turned by the second."""

    def diffusion(t, x, _):
        return jnp.array([[x[0] * jnp.cos(x[1]), x[0] * jnp.sin(x[1])], [1, 0]])

    sde, event = fw.SDE(lambda t, x, _: 0 * x, diffusion, [1, 0]), fw.Threshold(lambda x: x[0], 2)
    result = fw.event_probability(
        sde, event, horizon=1, epsilon=0.5, method="direct", relative_error=0.02
    )
    assert close(result, norm.sf((np.log(2) + 0.25) / np.sqrt(0.5)), 0.06)


def test_ito_term_of_correlated_noise():
    """Geometric Brownian motions that correlate by 0.6, so log xy has the variance 3.2ε."""
    mixing = np.array([[1, 0], [0.6, 0.8]])
    sde = fw.SDE(lambda t, x, _: 0 * x, lambda t, x, _: x[:, None] * mixing, [1, 1])
    event = fw.Threshold(lambda x: x[0] * x[1], 2)
    result = fw.event_probability(
        sde, event, horizon=1, epsilon=0.5, method="direct", relative_error=0.02
    )
    assert close(result, norm.sf((np.log(2) + 0.5) / np.sqrt(1.6)), 0.06)


def ellipse(ratio):
    return fw.Threshold(lambda x: x[0] ** 2 + ratio * x[1] ** 2, 1)


def outside_ellipse(ratio, epsilon):
    def along(angle):
        squared = 1 / (np.cos(angle) ** 2 + ratio * np.sin(angle) ** 2)
        return np.exp(-squared / (2 * epsilon * VARIANCE))

    return quad(along, 0, np.pi / 2, epsabs=0)[0] * 2 / np.pi


def test_twin_minimisers_both_count():
    options = {"horizon": 1, "epsilon": 0.1}
    check_both(outside_ellipse(0.3, 0.1), fw.event_probability, TWO_OU, ellipse(0.3), **options)


@pytest.mark.parametrize("ratio", [0.9, 1.0])
def test_flat_valley_is_sampled_and_has_no_sharp_estimate(ratio):
    options = {"horizon": 1, "epsilon": 0.1}
    sampled = fw.event_probability(TWO_OU, ellipse(ratio), relative_error=0.02, **options)
    assert close(sampled, outside_ellipse(ratio, 0.1), 0.07)
    with pytest.warns(fw.ConvergenceWarning, match="not isolated"):
        sharp = fw.event_probability(TWO_OU, ellipse(ratio), method="sharp", **options)
    assert np.isnan(sharp.probability)


def test_far_below_the_range_of_floats():
    event, epsilon = ellipse(0.0), 1.25e-3
    expected = np.log(2) + norm.logsf(1 / np.sqrt(epsilon * VARIANCE))
    for method, slack in (("sharp", 0.005), ("importance", 0.2)):
        options = {"horizon": 1, "epsilon": epsilon, "method": method, "relative_error": 0.05}
        result = fw.event_probability(TWO_OU, event, **options)
        assert result.log_probability == pytest.approx(expected, abs=slack)
        assert "e-404" in repr(result)
        assert np.isnan(result.to_pandas().probability[0])


@pytest.mark.parametrize(
    ("sensitivity", "flow", "times"),
    [
        ([[1, 0], [0, 1]], [0.6, -0.6], 2),
        ([[1, 0], [1, 0], [-1, 0], [0.9, 0]], [0.6, 0.6, -0.6, 0.6], 1),
    ],
    ids=["independent", "parallel"],
)
def test_union_of_lines(sensitivity, flow, times):
    options = {"horizon": 1, "epsilon": 0.025, "kind": "current"}
    lines = fw.Lines(sensitivity, flow, 0.5)
    check_both(times * 3.436e-4, fw.overload_probability, TWO_OU, lines, **options)


def test_nearly_parallel_lines_overlap_in_part():
    lines = fw.Lines([[1, 0], [np.cos(0.3), np.sin(0.3)]], [0.6, 0.6], 0.5)
    options = {"horizon": 1, "epsilon": 0.05, "kind": "current", "relative_error": 0.02}
    direct = fw.overload_probability(TWO_OU, lines, method="direct", **options)
    assert 1.2 < direct.probability / direct.lines[0].probability < 1.4
    del options["relative_error"]
    check_both(direct.probability, fw.overload_probability, TWO_OU, lines, sharp=0.08, **options)


def test_nested_lines_count_once_under_a_forecast():
    lines = fw.Lines([[1.0], [1.0]], [0.5, 0.495], 0.5)
    options = {"horizon": 3, "epsilon": 0.02, "kind": "current", "method": "sharp"}
    result = fw.overload_probability(FORECAST, lines, **options)
    assert result.lines[1].probability > 0.4 * result.probability
    assert close(result, result.lines[0].probability, 0.01)


def test_one_noise_shared_by_two_farms():
    """Degenerate and fully correlated: the flow is the reference one, in disguise."""
    sde = fw.SDE(lambda t, x, _: -x, lambda t, x, _: jnp.array([[1.0], [3.0]]), [0, 0])
    lines = fw.Lines([[0.4, 0.2]], [0.6], 0.5)
    check_both(5.54e-9, fw.overload_probability, sde, lines, horizon=1, epsilon=0.025)


def test_units_do_not_matter():
    watts_and_seconds = fw.ou(5e8, gamma=1 / 3600, volatility=1e9 / 60)
    lines = fw.Lines([[1e-6]], [0.6], 1800)
    options = {"horizon": 3600, "epsilon": 0.025e-6}
    check_both(5.54e-9, fw.overload_probability, watts_and_seconds, lines, **options)


def test_kink_is_sampled_and_has_no_sharp_estimate(exit_probability):
    sde = fw.SDE(
        lambda t, x, _: -x - 3 * jnp.maximum(x - 0.2, 0), lambda t, x, _: jnp.ones(1), [0.0]
    )
    expected = exit_probability(
        lambda t, x: -x - 3 * np.maximum(x - 0.2, 0), lambda x: 0.03, 0, -1.6, 0.4, 1
    )
    options = {"horizon": 1, "epsilon": 0.03, "kind": "current", "relative_error": 0.02}
    assert close(fw.overload_probability(sde, line(0.6), **options), expected, 0.07)
    with pytest.warns(fw.ConvergenceWarning, match="kink"):
        fw.overload_probability(sde, line(0.6), method="sharp", **options)
