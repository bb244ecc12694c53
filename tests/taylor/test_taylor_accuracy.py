"""`fw.taylor_accuracy`, against the OU closed forms and against solving every line."""

import numpy as np
import pytest

import fwsolve as fw
from fwsolve.taylor.error_map import error_map

APPROXIMATIONS = ("taylor", "lower_bound", "first_order")


def accuracy(sensitivity=(1,), flow=(0.5,), tau=0.5, theta0=None, *, horizon=4, x0=0.0, **options):
    sde = fw.ou(0.0, gamma=1, volatility=1, x0=x0)
    lines = fw.Lines(np.c_[list(sensitivity)], flow, tau, theta0, labels="abcdef"[: len(flow)])
    return fw.taylor_accuracy(sde, lines, horizon=horizon, **options)


def closed(taus, horizon=4, flow=0.5, gamma=1):
    lines = fw.Lines(np.ones((len(taus), 1)), np.full(len(taus), flow), taus)
    return fw.ou_rates(lines, gamma=gamma, volatility=1, horizon=horizon)


def test_errors_factors_and_flags_match_the_closed_forms():
    found, truth = accuracy(taus=[8, 0, 0.5], epsilon=0.1), closed([0, 0.5, 8])
    assert found.taus.tolist() == [0, 0.5, 8]
    assert found.rate()[0] == pytest.approx(truth.temperature, rel=1e-6)
    for name in APPROXIMATIONS:
        rate = getattr(truth, name)
        factor = np.exp(-rate / 0.1) / np.exp(-truth.temperature / 0.1)
        assert found.relative_error(name)[0] == pytest.approx(
            rate / truth.temperature - 1, abs=2e-6
        )
        assert 10 ** found.log10_factor(name)[0] == pytest.approx(factor, rel=1e-4)
        assert found.unsafe(name)[0].tolist() == (rate > truth.temperature * 1.001).tolist()
    assert found.unsafe()[0, 1] and not found.unsafe()[0, 0]


def test_a_factor_far_below_the_range_of_floats_is_kept():
    found = accuracy(taus=0.5, epsilon=1e-5)
    assert found.log10_factor().item() == pytest.approx(-0.1312 / 1e-5 / np.log(10), rel=3e-3)
    assert "~1e-5" in repr(found)


def test_ranges_end_where_the_error_crosses_the_bound():
    # The error rises above 2%, comes back through the band, and leaves it below.
    [((zero, first), (second, third))] = accuracy(horizon=1, taus=2, within=0.02).ranges()
    truth = closed([first, second, third, first * 1.006, second / 1.006, third * 1.006], horizon=1)
    errors = np.abs(truth.taylor / truth.temperature - 1)
    assert zero == 0
    assert (errors[:3] <= 0.02).all() and (errors[3:] > 0.02).all()


def test_the_summary_warns_of_an_overstatement_between_the_given_values():
    found = accuracy(horizon=1, taus=2)
    assert not found.unsafe().any()
    assert "taylor: UNSAFE" in found.summary() and "lower_bound: not above" in found.summary()


def test_own_tau_is_shown_and_chooses_the_line():
    found = accuracy([1, 1, 1], [0.6, 0.5, 0.1], tau=[7, 0.123, 7])
    assert found.labels == ("b",) and {0.123, 7} <= set(found.taus)
    assert set(found.most_exposed) == {"a"}
    assert "if all lines are given the same τ" in found.summary()


def test_a_change_of_the_most_exposed_line_is_reported():
    # A loaded line gains more from a long τ than an idle one. Lines e and f are parallel.
    sensitivity, flow = [0.01, 0.2, 0.3, 0.105, 1, 1], [0.1, 0.2, 0.0, 0.9, 0.0, 0.0]
    found = accuracy(sensitivity, flow, horizon=1, taus=[0.01, 2])
    every = (fw.Lines(np.c_[sensitivity], flow, tau) for tau in (0.01, 2))
    rates = [fw.ou_rates(lines, gamma=1, volatility=1, horizon=1).temperature for lines in every]
    assert found.most_exposed == tuple("abcdef"[rate.argmin()] for rate in rates) == ("d", "e")
    assert "CHANGES with τ" in found.summary()


def test_lines_at_their_limit_are_named_and_passed_over():
    found = accuracy([1, 1, 0], [-1, 0.5, 0.2], taus=0.5)
    assert found.labels == ("b",) and "every rate 0: a." in found.summary()
    found = accuracy([1, 1, 0], [-1, 0.5, 0.2], taus=0.5, select=["a", 2])
    assert found.rate().ravel().tolist() == [0, np.inf]
    assert not (found.relative_error().any() or found.log10_factor().any() or found.unsafe().any())


def test_a_line_that_starts_overheated_leads_though_no_flow_can_reach_it():
    found = accuracy([1, 1, 1, 0], [0.5, 0.4, 0.3, 0], theta0=[0.25, 0.16, 0.09, 1.1], taus=[0, 1])
    assert found.most_exposed == ("a", "d")


def test_no_line_is_most_exposed_if_none_can_overload():
    assert accuracy([0, 0], [0.5, 0.2], taus=1).most_exposed == (None,)


def test_a_finite_heuristic_beside_an_unreachable_temperature():
    sde = fw.jacobi([0.5, 0.5], 1, gamma=1, volatility=1)
    line = fw.Lines([[0.6, 0.6]], [0.5], 4)  # the flow can reach 1.1, but that heats too slowly
    found = fw.taylor_accuracy(sde, line, horizon=1, taus=4)
    assert found.rate().item() == np.inf and np.isfinite(found.rate("taylor").item())
    assert (found.relative_error().item(), found.log10_factor().item()) == (-1, np.inf)
    assert not found.unsafe().any()


@pytest.mark.parametrize(
    ("change", "why"),
    [({"theta0": 0.1}, "initial temperature"), ({"x0": 0.1}, "away from rest")],
)
def test_an_expansion_that_does_not_apply_says_why(change, why):
    found = accuracy(horizon=1, taus=0.05, within=0.5, **change)
    row = found.to_pandas().iloc[0]
    assert np.isnan(row.taylor) and row.taylor_verdict == row.taylor_status == "not applicable"
    assert row.lower_bound < row.temperature and row.lower_bound_verdict == "safe"
    assert why in found.summary() and found.converged


def test_an_unconverged_rate_is_never_a_plain_number(spoil):
    spoil(lambda flow, tau: tau == 0.02, "inaccurate", 0.01)
    with pytest.warns(fw.ConvergenceWarning, match="spoilt"):
        found = accuracy(taus=[0.01, 0.02, 0.03])
    row = found.to_pandas().iloc[1]
    assert np.isnan([row.temperature, row.taylor_relative_error, row.taylor_log10_factor]).all()
    assert row.taylor_verdict == "unknown" and row.temperature_unconverged > 0
    assert "(not converged)" in repr(found) and not found.converged
    assert not any(low <= 0.02 <= high for low, high in found.ranges()[0])


def test_a_line_that_failed_leaves_the_most_exposed_in_doubt(spoil):
    spoil(lambda flow, tau: flow == 0.6, "failed", np.inf)
    with pytest.warns(fw.ConvergenceWarning, match="may be most exposed: b"):
        assert accuracy([1, 1], [0.5, 0.6], taus=0.5).most_exposed == (None,)


def test_an_overstatement_within_the_error_is_not_flagged(spoil):
    spoil(lambda flow, tau: tau > 0, "converged", 0.05)
    assert accuracy(taus=[0.1, 0.5]).unsafe().tolist() == [[False, True]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"taus": [1, -1]}, r"taus\[1\] is -1"),
        ({"taus": []}, "one or more"),
        ({"select": "z"}, "'z' is not a line"),
        ({"select": 1}, "1 is not a line"),
        ({"select": []}, "names no line"),
        ({"within": 5}, "fraction below 1"),
        ({"epsilon": 0}, "epsilon must be positive"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(fw.InputError, match=message):
        accuracy(**options)


def test_the_map_agrees_with_the_optimiser_between_its_nodes():
    reversions, lags, errors = error_map("taylor", -0.7)
    rows = [7, 50, 95, 152]
    for column in (7, 80, 152):
        # Another γ and another noise, since neither should matter.
        horizon = reversions[column] / 3
        lines = fw.Lines(np.full((4, 1), 0.4), np.full(4, 0.7), lags[rows] * horizon)
        rates = fw.decay_rates(fw.ou(0.0, gamma=3, volatility=2), lines, horizon=horizon)
        assert 1 + errors[rows, column] == pytest.approx(rates.taylor / rates.temperature, rel=1e-3)
