"""What a probability says of itself: statuses, warnings, tables, and bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fwsolve as fw
from fwsolve.action.solution import without_path
from fwsolve.probability import network
from fwsolve.probability.sampling import tally
from fwsolve.status import Status

pytestmark = pytest.mark.filterwarnings("error")

OU = fw.ou(0.0, gamma=1, volatility=1)
LINE = fw.Lines([[1.0]], [0.6], 0.5)
QUICK = {"horizon": 1, "epsilon": 0.025, "kind": "current", "relative_error": 0.05}


def test_the_number_of_cores_changes_nothing(monkeypatch):
    results = []
    for count in (1, 3):
        monkeypatch.setattr(tally, "cores", lambda count=count: count)
        results.append(fw.overload_probability(OU, LINE, **QUICK | {"relative_error": 0.015}))
    assert results[0].samples > 3 * 2048
    assert results[0].log_probability == results[1].log_probability


@pytest.mark.parametrize(("most_exposed", "status"), [(1, "negligible"), (2, "inaccurate")])
def test_a_line_that_adds_nothing_and_does_not_settle_is_left_unless_asked_for(
    most_exposed, status
):
    rate = fw.current_rate(OU, LINE, horizon=QUICK["horizon"]).rate[0]
    # The rate of an OU line goes as the inverse square of its sensitivity.
    weaker = np.sqrt(rate / (rate + 15 * QUICK["epsilon"]))
    lines = fw.Lines(LINE.sensitivity * [[1], [weaker]], np.tile(LINE.flow, 2), LINE.tau[0])
    with pytest.warns(fw.ConvergenceWarning):
        found = fw.overload_probability(
            OU, lines, **QUICK | {"max_samples": 50, "most_exposed": most_exposed}
        )
    assert found.lines[1].status == status


def test_seed_decides_the_sample():
    first, again, other = (fw.overload_probability(OU, LINE, seed=s, **QUICK) for s in (1, 1, 2))
    assert first.log_probability == again.log_probability != other.log_probability
    assert type(first.probability) is float and jnp.zeros(1).dtype == jnp.float32


def test_intervals_hold_the_true_value_as_often_as_they_claim():
    results = [fw.overload_probability(OU, LINE, seed=seed, **QUICK) for seed in range(12)]
    assert sum(r.interval[0] < 3.436e-4 < r.interval[1] for r in results) >= 11
    scatter = np.std([r.log_probability for r in results])
    assert 0.6 < scatter / results[0].relative_error < 1.5


def test_no_hits_give_an_upper_bound():
    with pytest.warns(fw.ConvergenceWarning, match="upper bound"):
        result = fw.overload_probability(
            OU, LINE, horizon=1, epsilon=0.01, method="direct", max_samples=1000
        )
    assert result.probability == pytest.approx(1 - 0.025 ** (1 / 1000))
    assert result.interval == (0, result.probability) and not result.converged
    assert "< 0.00368" in repr(result) and result.to_pandas().probability.isna().all()


def test_small_effective_sample_warns():
    with pytest.warns(fw.ConvergenceWarning, match="effective sample of .* too small"):
        result = fw.overload_probability(OU, LINE, max_samples=100, **QUICK)
    assert result.status == "inaccurate" and result.samples == 100


def test_steps_are_shortened_until_their_bias_is_small():
    options = {"horizon": 1, "epsilon": 1e-3}
    sharp = fw.overload_probability(OU, LINE, method="sharp", **options)
    sampled = fw.overload_probability(OU, LINE, relative_error=0.04, **options)
    assert sampled.steps > 64 and abs(sampled.step_bias) < 0.1
    assert sampled.log_interval[0] < sharp.log_probability < sampled.log_interval[1]


def test_tau_that_no_step_resolves_is_reported():
    lines = fw.Lines([[1.0]], [0.6], 1e-6)
    with pytest.warns(fw.ConvergenceWarning, match="do not resolve tau"):
        fw.overload_probability(OU, lines, horizon=1, epsilon=1, method="direct", max_samples=100)


def test_every_line_has_a_status():
    lines = fw.Lines([[1], [0], [0.1], [0.2]], [0.6] * 4, 0.5, labels=["a", "idle", "far", "b"])
    result = fw.overload_probability(OU, lines, method="sharp", most_exposed=2, **QUICK)
    table = result.to_pandas().set_index("line")
    assert table.status.tolist() == ["converged"] * 2 + ["unreachable", "negligible", "converged"]
    assert table.probability["any"] == table.probability["a"] == result.probability
    assert table.probability["idle"] == 0 and np.isnan(table.probability["far"])
    assert table.rate["far"] == pytest.approx(100 * table.rate["a"], rel=1e-5)
    assert "<td>far</td>" in result._repr_html_()


@pytest.mark.parametrize("method", ["importance", "sharp", "direct"])
def test_line_at_its_limit_is_certain(method):
    lines = fw.Lines([[1.0], [1.0]], [0.6, -1 + 1e-13], 0.5)
    options = QUICK | {"epsilon": 0.05, "method": method}
    result = fw.overload_probability(OU, lines, **options)
    assert (result.probability, result.status, result.lines[1].status) == (1, "certain", "certain")
    assert result.lines[0].probability == pytest.approx(1.603e-2, rel=0.15)


@pytest.mark.parametrize("method", ["importance", "sharp"])
def test_line_without_a_rate_casts_doubt_on_the_network(monkeypatch, method):
    def failing(*arguments, solve=network.search, **options):
        solved = solve(*arguments, **options)
        solved.keep(1, without_path(Status.FAILED, np.nan))
        return solved

    monkeypatch.setattr(network, "search", failing)
    lines = fw.Lines([[1.0], [1.0]], [0.6, 0.6], 0.5)
    with pytest.warns(fw.ConvergenceWarning, match="line 1: its rate was not found"):
        result = fw.overload_probability(OU, lines, method=method, **QUICK)
    assert [one.status for one in (result, *result.lines)] == ["inaccurate", "converged", "failed"]


def test_large_grid_solves_only_the_lines_that_it_needs():
    scales = np.r_[1.0, np.linspace(0.1, 0.01, 20_001)]
    lines = fw.Lines(scales[:, None], np.full(len(scales), 0.6), 0.5)
    result = fw.overload_probability(OU, lines, method="sharp", most_exposed=1, **QUICK)
    assert result.probability == pytest.approx(3.436e-4, rel=0.04)
    assert result.lines[-1].status == "negligible" and np.isnan(result.lines[-1].rate)


def test_paths_that_turn_nan_are_not_counted_as_safe():
    event = fw.Threshold(lambda x: jnp.log(x[0] + 0.5), 0.0)
    with pytest.warns(fw.ConvergenceWarning, match="infinite or NaN"):
        result = fw.event_probability(
            OU, event, horizon=1, epsilon=1, method="direct", max_samples=200
        )
    assert not result.converged


def test_progress_runs_forward_to_its_end():
    calls = []
    fw.overload_probability(OU, LINE, progress=lambda *call: calls.append(call), **QUICK)
    assert calls == sorted(calls) and len(set(calls)) > 2 and calls[-1][0] == calls[-1][1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"epsilon": 0}, "epsilon must be positive"),
        ({"horizon": np.inf}, "horizon must be finite"),
        ({"kind": "heat"}, 'kind must be one of "temperature", "current"'),
        ({"method": None}, "method must be one of"),
        ({"relative_error": 5}, "0.01 is 1%"),
        ({"max_samples": 0.5}, "max_samples must be a whole number"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"most_exposed": "all"}, "most_exposed must be a whole number"),
        ({"sde": None}, "Expected an SDE"),
        ({"lines": [1.0]}, "lines must be fw.Lines"),
        ({"lines": fw.Endpoint([1.0])}, "An Endpoint has probability 0"),
        ({"lines": fw.Lines([[1, 2]], [0], 1), "method": "direct"}, "sensitivity has 2 columns"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(fw.InputError, match=message):
        fw.overload_probability(**{"sde": OU, "lines": LINE} | QUICK | change)


def test_bad_event():
    with pytest.raises(fw.InputError, match=r"event must be fw\.Threshold"):
        fw.event_probability(OU, LINE, horizon=1, epsilon=1)


def test_gradients_are_refused_and_not_zero():
    def probability(flow):
        return fw.overload_probability(OU, fw.Lines([[1.0]], [flow], 0.5), **QUICK).probability

    with pytest.raises(fw.InputError, match="cannot follow a probability"):
        jax.grad(probability)(0.6)
