"""Safe intervals. Every SDE here has two farms, so that compiled code is shared."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import fwsolve as fw
from fwsolve.capacity.end_search import search_ends
from fwsolve.capacity.free_lines import FreeLines
from fwsolve.capacity.intervals import all_ends, find_ends

KINDS = ("current", "lower_bound", "taylor", "temperature")
RATE = 3.0
MIXED = np.array([[0.3, 0.1], [-0.05, 0.25], [0.2, -0.2]])


def skewed(**changes):
    return fw.jacobi([0.1, 0.5], 1, gamma=1, volatility=[0.5, 0.3], **changes)


def lines(sensitivity, tau=0.5, theta0=None):
    return fw.Lines(sensitivity, np.zeros(len(sensitivity)), tau, theta0)


def safe(sde, some, kind="temperature", rate=RATE):
    return fw.safe_flows(sde, some, horizon=1, rate=rate, kind=kind)


def rates_at_ends(sde, some, found, kind):
    theta0 = None if some.theta0 is None else np.tile(some.theta0, 2)
    flows = np.r_[found.lower, found.upper]
    both = fw.Lines(np.tile(some.sensitivity, (2, 1)), flows, np.tile(some.tau, 2), theta0)
    if kind == "temperature":
        return fw.temperature_rate(sde, both, horizon=1).rate
    return getattr(fw.decay_rates(sde, both, horizon=1), kind)


def jacobi_reach(sign, rate, mean=0.1, volatility=0.5):
    """How far one farm moves by time 1 for this action, from the conserved Hamiltonian."""

    def speed(x, energy):
        return np.sqrt((mean - x) ** 2 + 2 * energy * volatility**2 * x * (1 - x))

    def action(end):
        def lateness(energy):
            return sign * quad(lambda x: 1 / speed(x, energy), mean, end)[0] - 1

        def momentum(x):
            return (sign * speed(x, energy) - (mean - x)) / (volatility**2 * x * (1 - x))

        energy = brentq(lateness, 1e-4, 1e3, xtol=1e-14)
        return quad(momentum, mean, end)[0] - energy

    bracket = (0.2, 0.7) if sign > 0 else (3e-4, 0.05)
    return abs(brentq(lambda end: action(end) - rate, *bracket, xtol=1e-13) - mean)


@pytest.mark.parametrize("kind", KINDS)
def test_ou_closed_forms_give_back_the_rate_and_match_the_search(kind):
    sde, some = fw.ou([0, 0], gamma=[0.4, 3], volatility=1), lines(MIXED, tau=[0.5, 0, 4])
    found = safe(sde, some, kind)
    assert rates_at_ends(sde, some, found, kind) == pytest.approx(RATE, rel=2e-6)
    searched = search_ends(FreeLines(sde, 1, MIXED, some.tau, np.full(3, np.nan)), kind, RATE)
    assert np.all(np.abs(searched.flow - found._ends.flow) <= searched.error + 1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_skewed_ends_give_back_the_rate(kind):
    some = lines([[1, 0.2], [-0.8, 0.3], [-0.5, 0.5]], tau=[0.5, 3, 0])
    found = safe(skewed(), some, kind)
    assert (found.status == "converged").all()
    assert np.abs(found.lower + found.upper).min() > 0.02
    assert rates_at_ends(skewed(), some, found, kind) == pytest.approx(RATE, rel=1e-5)


@pytest.mark.parametrize("kind", ["current", "taylor"])
def test_lines_in_proportion_get_the_ends_that_each_has_alone(kind):
    sensitivity = np.outer([1, -0.4, 0.05, 9, 1], [1, 0.2])
    found = safe(skewed(), lines(sensitivity), kind)
    assert found.status[:, 0].tolist() == [*["converged"] * 3, "empty", "converged"]
    for row in range(3):
        alone = safe(skewed(), lines(sensitivity[[row]]), kind)
        apart = np.abs(found._ends.flow[row] - alone._ends.flow[0])
        assert (apart <= found.error[row] + alone.error[0] + 1e-12).all()


def test_the_lower_bound_that_is_read_off_current_is_the_one_that_a_search_finds():
    sensitivity = np.array([[1, 0.2], [-0.8, 0.3], [-0.5, 0.5], [6, 0], [1, 0.2]])
    measured = np.array([np.nan, 0.5, np.nan, np.nan, 1.2])
    free = FreeLines(skewed(), 1, sensitivity, np.array([0.5, 3, 0, 10, 0.5]), measured)
    read, searched = all_ends(free, RATE, None)["lower_bound"], find_ends(free, "lower_bound", RATE)
    assert read.status.tolist() == searched.status.tolist()
    assert not (np.abs(read.flow - searched.flow) > read.error + searched.error + 1e-12).any()


def test_current_ends_match_a_quadrature_even_when_the_interval_leaves_out_zero():
    pushes = np.array([1.0, 3.0])
    found = safe(skewed(), lines(np.c_[pushes, [0, 0]]), "current")
    exact = np.c_[pushes * jacobi_reach(-1, RATE) - 1, 1 - pushes * jacobi_reach(1, RATE)]
    assert exact[1, 1] < 0  # so the far side is what binds there
    assert np.all(np.abs(np.c_[found.lower, found.upper] - exact) <= found.error + 1e-9)
    assert found.error.max() < 2e-6


def test_lower_bound_where_alpha_falls_faster_than_the_flow_moves():
    # With τ ≫ T, a rise of more than 2 also rules out flows near −1.
    sde, some = skewed(), lines([[6, 0], [1, 0]], tau=10)
    rise, kept = 6 * jacobi_reach(1, RATE), np.exp(-0.1)
    roots = np.sort(np.roots([1, 2 * rise * (1 - kept), rise**2 * (1 - kept) - 1]))
    found = safe(sde, some, "lower_bound")
    assert found.upper[0] == pytest.approx(roots[1], abs=1e-6)
    assert rates_at_ends(sde, some, found, "lower_bound") == pytest.approx(RATE, rel=1e-5)


def test_bounded_wind_ends_where_the_line_falls_out_of_reach():
    found = safe(skewed(), lines([[0.5, 0], [0.1, 0]]), "current", rate=12)
    assert found.status[0].tolist() == ["jump", "converged"]
    assert found.lower[0] == pytest.approx(-0.95, abs=1e-5)  # the farm can only fall by 0.1
    at_end = fw.Lines([[0.5, 0], [0, 0]], [found.lower[0], 0], 0)
    assert fw.current_rate(skewed(), at_end, horizon=1).rate[0] >= 12


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("model", ["ou", "jacobi"])
def test_a_line_that_the_wind_cannot_move_keeps_its_limit_and_is_safe_there(kind, model):
    sde = skewed() if model == "jacobi" else fw.ou([0, 0], gamma=1, volatility=1)
    some = lines([[0, 0], [1e-13, 0]])
    found = safe(sde, some, kind)
    assert (found.status == "jump").all()
    assert found.upper == pytest.approx(1, abs=2e-7)
    at_ends = fw.Lines(some.sensitivity[[0, 0]], [found.lower[0], found.upper[0]], 0.5)
    assert np.isinf(fw.temperature_rate(sde, at_ends, horizon=1).rate).all()


@pytest.mark.parametrize("model", ["ou", "jacobi"])
def test_empty_intervals(model):
    sde = fw.jacobi([0.4, 0.5], 1, gamma=1, volatility=0.3)
    sde = sde if model == "jacobi" else fw.ou([0, 0], gamma=1, volatility=0.15)
    found = safe(sde, lines([[9, 0], [1, 0]]))
    assert found.status[:, 0].tolist() == ["empty", "converged"]
    assert np.isnan([found.lower[0], found.upper[0]]).all()
    assert "empty" in repr(found)
    scan = fw.Lines(np.tile([9, 0], (10, 1)), np.linspace(-0.9, 0.9, 10), 0.5)
    assert fw.temperature_rate(sde, scan, horizon=1).rate.max() < RATE


@pytest.mark.parametrize("model", ["ou", "jacobi"])
def test_measured_temperatures_are_held(model):
    sde = skewed() if model == "jacobi" else fw.ou([0, 0], gamma=1, volatility=0.3)
    some = lines([[0.5, 0.3]] * 2, tau=[2, 0.1], theta0=[0.2, 0.99])
    found = safe(sde, some)
    assert found.upper[0] > 1 > found.upper[1]  # a cool line may pass its limit for a while
    assert rates_at_ends(sde, some, found, "temperature") == pytest.approx(RATE, rel=1e-5)
    others = lines([[0.5, 0.3]] * 2, tau=[0.5, 0], theta0=1.2)
    assert safe(sde, others).status[:, 1].tolist() == ["empty", "converged"]
    assert safe(sde, others, "taylor").status[:, 1].tolist() == ["not applicable", "converged"]


def test_a_start_away_from_rest():
    sde = fw.jacobi([0.3, 0.5], 1, gamma=2, volatility=[0.5, 0.3], x0=[0.8, 0.4])
    some = lines([[1, 0], [0.3, 0.3]], tau=0.3)
    found = safe(sde, some)
    assert found.lower[0] > -0.5 and found.upper[0] > 0.95  # the farm is on its way down
    assert rates_at_ends(sde, some, found, "temperature") == pytest.approx(RATE, rel=1e-5)
    taylor = safe(sde, some, "taylor")
    assert (taylor.status == "not applicable").all() and np.isnan(taylor.upper).all()


def test_an_end_that_did_not_converge_is_no_plain_number(failing_solver):
    some = lines([[1, 0.2], [-0.8, 0.3]])
    true = safe(skewed(), some)
    failing_solver(lambda c, flow: (np.abs(flow - true.upper[0]) < 0.1) | (c[:, 0] < 0))
    with pytest.warns(fw.ConvergenceWarning, match="line 0 .and 1 more"):
        found = safe(skewed(), some)
    assert found.status.tolist() == [["converged", "inaccurate"], ["failed", "failed"]]
    assert np.isnan(found.upper).all() and found.to_pandas()["upper"].isna().all()
    assert 0 < true.upper[0] - found._ends.flow[0, 1] < found.error[0, 1]
    assert "(not converged)" in repr(found)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kind": "first_order"}, "must be one of deterministic"),
        ({"rate": 0}, "rate must be positive"),
        ({"horizon": -1}, "horizon must be positive"),
        ({"lines": lines([[1.0]])}, "2 coordinates"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(fw.InputError, match=message):
        fw.safe_flows(skewed(), **{"lines": lines(MIXED), "horizon": 1, "rate": 1} | change)
