"""Mean escape times and escape probabilities, against the Kolmogorov equation."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import fwsolve as fw
from benchmarks.textbook import Landscape, drift
from fwsolve.probability.escape.mean_time import depletion
from tests.probability.kolmogorov import (
    mean_time_by_quadrature,
    mean_time_on_grid,
    passage_probability,
)

pytestmark = pytest.mark.filterwarnings("error::fwsolve.ConvergenceWarning")

DOUBLE_WELL = [0, 0, -1, 0, 1, 0]  # the drift's coefficients, from x⁵ down
TRIPLE_WELL = -np.poly([-2, -1, 0, 1, 2]) / 4


def line(coefficients=DOUBLE_WELL, x0=-1.0, skew=0.0):
    return fw.SDE(
        lambda t, x, args: jnp.polyval(args[0], x),
        lambda t, x, args: 1 + args[1] * jnp.tanh(x),
        [x0],
        (np.array(coefficients, float), skew),
    )


def plane(a, b, c, d=0.0):
    """The double well in x, with more terms."""
    return fw.SDE(lambda t, x, p: jnp.array(plane_drift(*x, *p)), unit, [-1.0, 0.0], (a, b, c, d))


def plane_drift(x, y, a, b, c, d):
    return x - x**3 - a * x * y**2, -(b + c * x**2 + d * y**2) * y


def unit(t, x, args):
    return 1.0


def langevin(friction):
    return fw.SDE(
        lambda t, x, friction: jnp.array([x[1], x[0] - x[0] ** 3 - friction * x[1]]),
        lambda t, x, friction: jnp.array([0, jnp.sqrt(2 * friction)]),
        [-1.0, 0.0],
        friction,
    )


def above(level):
    return fw.Threshold(lambda x: x[0], level)


def assert_time(found, exact):
    """The error estimate covers the truth, and is of use."""
    assert found.converged, found.reason
    assert abs(found.time / exact - 1) <= found.relative_error < 0.3


def refused(sde, event, epsilon, reason):
    with pytest.warns(fw.ConvergenceWarning, match=reason):
        found = fw.mean_escape_time(sde, event, epsilon=epsilon)
    assert found.status == "not applicable" and math.isnan(found.time)
    assert reason in repr(found) and "mean time" not in repr(found)
    return found


@pytest.mark.parametrize(
    ("level", "skew", "epsilon"),
    [(0.7, 0, 0.08), (0, 0, 0.01), (0.05, 0, 0.01), (0.7, 0.5, 0.02), (0, -0.4, 0.005)],
)
def test_one_dimension(level, skew, epsilon):
    exact = mean_time_by_quadrature(
        lambda x: x - x**3, lambda x: 1 + skew * np.tanh(x), epsilon, -1.7, -1, level
    )
    for event in (above(level), fw.Endpoint([level])):
        found = fw.mean_escape_time(line(skew=skew), event, epsilon=epsilon)
        assert_time(found, exact)
        assert found.saddles == (pytest.approx([0], abs=1e-6),)


def test_noise_that_vanishes_at_a_wall():
    """The wells at negative x are beyond the wall, and do not count."""

    def growth(x):
        return -x * (x**2 - 1) * (x**2 - 2) * (x**2 - 3) / 4

    sde = fw.SDE(lambda t, x, args: growth(x), lambda t, x, args: x, [1.0])
    exact = mean_time_by_quadrature(growth, lambda x: x, 0.005, 0.3, 1, 1.65)
    assert_time(fw.mean_escape_time(sde, above(1.65), epsilon=0.005), exact)


def test_noise_that_varies_in_a_plane_has_no_formula():
    sde = fw.SDE(
        lambda t, x, args: {"x": x["x"] - x["x"] ** 3, "y": -x["y"]},
        lambda t, x, args: {"x": 1.0, "y": 1 + x["x"] ** 2},
        {"x": -1.0, "y": 0.0},
    )
    refused(sde, fw.Endpoint({"x": 1.0, "y": 0.0}), 0.02, "noise depends on the state")


def test_a_field_escapes_from_either_end():
    """Allen–Cahn on 8 points. The saddle has one wall, and a mirror image."""
    kappa, size = 0.05, 8

    def field(t, u, args):
        return kappa * size**2 * jnp.diff(jnp.pad(u, 1, "edge"), 2) + u - u**3

    sde = fw.SDE(field, unit, -np.ones(size))
    found = fw.mean_escape_time(sde, fw.Endpoint(np.ones(size)), epsilon=0.02)
    one, other = found.saddles
    assert one == pytest.approx(other[::-1], abs=1e-6) and one[0] * one[-1] < 0

    def curvatures(u):
        second = np.diff(np.pad(np.eye(size), ((0, 0), (1, 1)), "edge"), 2)
        return np.linalg.eigvalsh(np.diag(3 * u**2 - 1) - kappa * size**2 * second)

    energy = kappa * size**2 * (np.diff(one) ** 2).sum() / 2 + ((one**2 - 1) ** 2).sum() / 4
    top, bottom = curvatures(one), curvatures(-np.ones(size))
    prefactor = np.pi / -top[0] * np.sqrt(-top.prod() / bottom.prod())
    assert found.log_time == pytest.approx(np.log(prefactor) + 2 * energy / 0.02, abs=1e-3)


def test_a_time_beyond_the_range_of_floats():
    found = fw.mean_escape_time(line(), above(0.7), epsilon=5e-4)
    assert found.log_time == pytest.approx(1000 + np.log(np.pi * np.sqrt(2)), abs=2e-3)
    assert found.time == math.inf and "e+434" in repr(found)


def test_two_ways_out_halve_the_time():
    """By symmetry, the exit from an interval is that from half of it with a mirror."""
    exact = mean_time_by_quadrature(np.poly1d(TRIPLE_WELL), np.ones_like, 0.03, 0, 0, 1.7)
    outside = fw.Threshold(lambda x: x[0] ** 2, 1.7**2)
    found = fw.mean_escape_time(line(TRIPLE_WELL, 0.0), outside, epsilon=0.03)
    assert_time(found, exact)
    assert sorted(np.ravel(found.saddles)) == pytest.approx([-1, 1])


@pytest.mark.parametrize("rotation", [0.0, 1.0])
def test_a_curved_valley(rotation):
    shape, epsilon = Landscape(1.0, 0.0, 2.0, 0.3, 0.0, rotation), 0.05
    exact = mean_time_on_grid(
        lambda x, y: np.array(drift(0, (x, y), shape), float),
        (epsilon, epsilon),
        np.linspace(-1.6, 1.2, 113),
        np.linspace(-0.7, 1.2, 77),
        (-1, 0.3),
        lambda x, y: x > 0.8,
    )
    sde = fw.SDE(drift, unit, [-1.0, 0.3], shape)
    for event in (above(0.8), fw.Endpoint([1.0, 0.3])):
        assert_time(fw.mean_escape_time(sde, event, epsilon=epsilon), exact)


def test_an_underdamped_well():
    exact = mean_time_on_grid(
        lambda x, v: (v, x - x**3 - v),
        (0, 2 * 0.03),
        np.linspace(-1.8, 1.2, 121),
        np.linspace(-1.3, 1.3, 105),
        (-1, 0),
        lambda x, v: x > 0.8,
    )
    assert_time(fw.mean_escape_time(langevin(1.0), above(0.8), epsilon=0.03), exact)


def test_an_edge_that_cuts_the_basins_edge_has_no_formula():
    refused(langevin(1.0), above(0.0), 0.02, "not along the edge of the basin")


@pytest.mark.parametrize("friction", [0.02, 0.1, 0.3])
def test_the_error_allows_for_weak_damping(friction):
    """Against Mel'nikov and Meshkov's factor. One turn in this well has the action 4√2/3."""
    epsilon, eigenvalues = 0.02, np.roots([1, friction, 2])
    loss = friction * 4 * np.sqrt(2) / 3 / epsilon
    logarithm = quad(lambda s: np.log1p(-np.exp(-loss * (s**2 + 0.25))) / (s**2 + 0.25), 0, np.inf)
    lost = -np.expm1(logarithm[0] / np.pi)
    assert lost < depletion(eigenvalues, 0.25 / epsilon) < np.sqrt(lost) * 2


def test_a_point_in_a_plane_is_never_hit():
    refused(plane(1.0, 1.0, 1.0), fw.Endpoint([0.0, 0.0]), 0.02, "never hits one point")


def test_a_drift_that_is_a_gradient_only_on_the_path_has_no_formula():
    """The Maier–Stein system, with β = 2."""
    found = refused(plane(a=2.0, b=1.0, c=1.0), fw.Endpoint([1.0, 0.0]), 0.02, "not −M∇V")
    assert found.rate == pytest.approx(0.5, rel=1e-5)


def test_a_nearly_flat_saddle_has_no_formula():
    refused(plane(1.0, 0.02, 1.0, 1.0), fw.Endpoint([1.0, 0.0]), 0.02, "far from quadratic")


@pytest.mark.parametrize(
    ("coefficients", "x0", "level", "epsilon", "reason"),
    [
        (DOUBLE_WELL, -1.0, -0.3, 0.02, "without passing a saddle"),
        (DOUBLE_WELL, -1.0, 1.3, 0.02, "climbs again"),
        (DOUBLE_WELL, -1.0, 0.7, 0.3, "not much higher than ε"),
        (DOUBLE_WELL, -0.8, 0.7, 0.02, "not at rest"),
        (DOUBLE_WELL, 0.0, 0.7, 0.02, "not a linearly stable"),
        (TRIPLE_WELL, -2.0, 1.7, 0.02, "climbs again"),
        (TRIPLE_WELL, 0.0, 1.7, 0.02, "another well"),
        ([0, 0, 1, 0, -1, 0], 0.0, 1.5, 0.02, "slope without end"),
    ],
)
def test_where_the_formula_does_not_hold(coefficients, x0, level, epsilon, reason):
    refused(line(coefficients, x0), above(level), epsilon, reason)


def test_a_start_in_the_event_takes_no_time():
    found = fw.mean_escape_time(line(), above(-2.0), epsilon=0.1)
    assert (found.time, found.status, found.rate) == (0, "certain", 0)


def test_an_event_that_cannot_happen_takes_forever():
    found = fw.mean_escape_time(fw.cir(1.0, gamma=1, volatility=1), fw.Endpoint([-1]), epsilon=0.1)
    assert (found.time, found.status) == (math.inf, "unreachable")


def test_bad_input():
    with pytest.raises(fw.InputError, match="epsilon must be positive"):
        fw.mean_escape_time(line(), above(0.7), epsilon=0)
    with pytest.raises(fw.InputError, match="state alone"):
        fw.mean_escape_time(line(), fw.Integral(lambda t, x: x[0], 1.0), epsilon=0.1)
    with pytest.raises(fw.InputError, match=r"jax\.grad"):
        jax.grad(lambda level: fw.mean_escape_time(line(), above(level), epsilon=0.1).time)(0.7)


def test_an_escape_probability_covers_all_times_of_escape():
    exact = passage_probability(lambda x: x - x**3, 0.05, -1.7, -1, 0.5, 15)
    found = fw.event_probability(
        line(), above(0.5), horizon=15, epsilon=0.05, any_time=True, relative_error=0.03
    )
    assert found.converged and found.probability == pytest.approx(exact, rel=0.1)
