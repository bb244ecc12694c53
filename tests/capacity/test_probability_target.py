"""A target on the probability that any line overloads, against plain simulation."""

import json
import math

import numpy as np
import pytest
from matplotlib.figure import Figure

import fwsolve as fw
from fwsolve.cli import main
from fwsolve.probability.results import Outcome, without_number
from fwsolve.study import probability as study_probability

MEASURE = '"probability"'
RULE = '[dispatch]\nregion = "probability"\n'
TIGHT = "[[line]]\nbranch = 19\nlimit = 1.85\n[[line]]\nbranch = 1\nlimit = 140\n"  # both bind


def simulated(flow, sensitivity, theta0, paths=200_000, steps=50):
    """The share of paths on which any line overloads, for the two OU farms of `study_file`."""
    step, tau, epsilon, variance = 1 / steps, 0.5, 0.25, 10
    spread = math.sqrt(epsilon * variance * -math.expm1(-2 * step) / 2)
    # Only lines that six standard deviations of the wind would take to their limit are followed.
    near = np.abs(flow) + 6 * np.linalg.norm(sensitivity, axis=1) > 1
    flow, sensitivity = flow[near, None], sensitivity[near]
    random, wind = np.random.default_rng(1), np.zeros((2, paths))
    theta, heat, overloaded = theta0[near, None], flow**2, np.zeros(paths, bool)
    for _ in range(steps):
        wind = wind * math.exp(-step) + spread * random.standard_normal(wind.shape)
        before, heat = heat, (flow + sensitivity @ wind) ** 2
        theta = theta - math.expm1(-step / tau) * ((before + heat) / 2 - theta)
        overloaded |= (theta >= 1).any(axis=0)
    return overloaded.mean()


def simulated_at(study):
    return simulated(study.lines.flow, study.lines.sensitivity, study.lines.flow**2)


@pytest.fixture
def run(capsys, monkeypatch):
    monkeypatch.setenv("FWSOLVE_CACHE", "")

    def call(*arguments, code=0):
        assert main(list(map(str, arguments))) == code
        printed = capsys.readouterr()
        return json.loads(printed.out) if "--json" in arguments else printed.out + printed.err

    return call


@pytest.mark.parametrize("target", [3e-3, 0.05])  # the sharp formula does not apply to the second
def test_the_dispatch_meets_the_target_with_little_to_spare(study14, target):
    study = study14(more=TIGHT, probability=target, measure=MEASURE)
    found = fw.optimal_dispatch(study)
    exact, shared = found["temperature"], found["probability"]
    assert (shared.status, shared.verdict) == ("optimal", "safe")
    assert shared.cost < exact.cost and shared.required_rate < study.target_rate
    share = simulated_at(study.at(shared.grid))
    assert target / 2 < share < target
    assert shared.overload_probability.probability == pytest.approx(share, rel=0.12)


def test_the_cost_on_ieee118():
    study = fw.load_study("ieee118").with_values({"measure": "probability"})
    found = fw.optimal_dispatch(study)["probability"]
    assert found.cost_of_uncertainty == pytest.approx(0.0179, abs=5e-5)
    there = study.at(found.grid)
    check = fw.overload_probability(
        there.sde, there.lines, horizon=there.horizon, epsilon=1, relative_error=0.04, seed=7
    )
    assert 0.5e-7 < check.probability < 1e-7
    assert max(line.probability for line in check.lines if line.converged) < 0.2e-7


def test_with_outages_and_shared_balancing(study14):
    limits = '{ basis = "base_flow", factor = 20 }'
    top = {"limits": limits, "balancing": '"capacity"', "outages": '["13-14", "4-5"]'}
    study = study14(
        more=TIGHT + RULE + "secure = true\n", probability=0.003, measure=MEASURE, **top
    )
    flows, slopes, starts = [], [], []
    for outage in ("none", "13-14", "4-5"):  # by a new power flow, and not by the pairs
        after = study.with_values({"outage": outage})
        flows.append(after.lines.flow)
        slopes.append(after.lines.sensitivity)
        starts.append(study.lines.flow[np.isin(study.branches, after.branches)] ** 2)
    share = simulated(*map(np.concatenate, (flows, slopes, starts)))
    assert 0.0015 < share < 0.003
    assert simulated_at(study) < 0.8 * share  # so the outages count


def test_the_intervals_keep_their_promise(study14):
    study = study14(probability=0.003, measure=MEASURE)
    limits = fw.safe_limits(study)
    assert limits.overload_probability.probability < 1e-9 and limits.regions[-1] == "probability"
    flow, row = study.lines.flow.copy(), study.labels.index("12-13")
    flow[row] = limits["probability"].upper[row] / study.limits[row]
    assert 0.0015 < simulated(flow, study.lines.sensitivity, flow**2) < 0.003
    with pytest.warns(UserWarning, match="ratings alone"):
        assert (limits.ratings("probability") >= limits.ratings("temperature")).all()
    legend = fw.plot.safe_intervals(limits, ax=Figure().add_subplot()).get_legend()
    assert "probability" in [text.get_text() for text in legend.get_texts()]


def test_the_commands_agree_on_the_dispatch(run, study_file, tmp_path):
    path = study_file(more=TIGHT + RULE, probability=1e-4)
    by_exponent = run("rates", path)
    assert "UNSAFE, by the exponent" in by_exponent and 'measure = "probability"' in by_exponent
    figure = tmp_path / "costs.svg"
    for command, *more in (["rates"], ["limits"], ["opf", "--curve", 1e-4, "--plot", figure]):
        text = run(command, path, "--measure", "probability", *more)
        assert "safe, by the sampled probability that any line overloads" in text
        assert command == "opf" or "UNSAFE" not in text
    assert "<!-- probability -->" in figure.read_text(encoding="utf-8")
    assert "safe, by the probability" in run("probability", path)
    regions = run("opf", path, "--measure", "probability", "--json")["regions"]
    assert [region["measure"] for region in regions.values()] == ["exponent"] * 5 + ["probability"]
    assert 0.5e-4 < regions["probability"]["overload_probability_high"] <= 1e-4


def test_lines_that_are_each_safe_may_not_be_together(run, study_file):
    more = "".join(
        f"[[line]]\nbranch = {branch}\nlimit = {limit}\n"
        for branch, limit in ((19, 1.85), (1, 150.1))
    )
    path = study_file(more=more, measure=MEASURE, probability=0.1)
    each = [line["overload_probability"] for line in run("rates", path, "--json")["lines"][:2]]
    path = study_file(more=more, measure=MEASURE, probability=1.15 * max(each))
    found = run("rates", path, "--json")
    assert {line["verdict"] for line in found["lines"]} == {"safe"}
    assert found["verdict"] == "unsafe"
    assert found["any_probability"] == pytest.approx(simulated_at(fw.load_study(path)), rel=0.12)


def test_a_sweep_judges_each_point_by_its_probability(run, study_file, tmp_path):
    # Line 12-13 has an exponent of 1.2e-9, and a probability of 8e-11.
    sweep = ("sweep", study_file(), "--vary", "probability=3e-10,3e-11")
    sweep += ("--journal", tmp_path / "journal")
    rows = run(*sweep, "--measure", "probability", "--top", 1, "--json")["rows"]
    assert [row["verdict"] for row in rows] == ["safe", "unsafe"]
    text = run(*sweep, "--measure", "probability", "--top", 1)
    assert "2 of 2 points came from" in text and "The worst is point 1" in text
    run(*sweep, "--top", 1, code=2)  # the journal is that of another measure
    rows = run(*sweep, "--restart", "--top", 1, "--json")["rows"]
    assert [row["verdict"] for row in rows] == ["unsafe", "unsafe"]
    assert not any("overload_probability" in name or "any_" in name for name in rows[0])


def test_a_failed_estimate_gives_no_verdict_and_no_dispatch(run, monkeypatch):
    def failing(sde, lines, **options):
        failed = without_number(Outcome.FAILED, "no path")
        each = {"lines": (failed,) * len(lines), "_names": lines.labels}
        return fw.OverloadProbability(math.nan, Outcome.FAILED, "no path", **each)

    monkeypatch.setattr(study_probability, "overload_probability", failing)
    for command in ("rates", "limits", "opf"):
        text = run(command, "ieee14", "--measure", "probability", code=3)
        assert "Verdict: unknown" in text and "no path" in text


def test_the_region_and_the_measure_must_be_asked_for(run, study14, tmp_path):
    found = fw.optimal_dispatch(study14())
    assert len(found.regions) == 5 and "measure" not in found._records()[0]
    with pytest.raises(fw.InputError, match='needs measure = "probability"'):
        found["probability"]
    case = ("--case", tmp_path / "safe.m", "--region", "probability")
    assert "--measure probability" in run("limits", "ieee14", *case, code=2)
    with pytest.raises(fw.InputError, match=r"line \d+.*measure.*exponent"):
        study14(measure='"chance"')
    with pytest.raises(fw.InputError, match="measure cannot be swept"):
        study14(more='[sweep]\nmeasure = ["exponent", "probability"]')


def test_screening_the_pairs_changes_no_probability(run, study_file, monkeypatch):
    path = study_file(outages='["12-13", "10-11"]', limits='{ basis = "base_flow", factor = 1.9 }')
    every = run("rates", path, "--measure", "probability", "--json")
    monkeypatch.setattr("fwsolve.study.study._FEW_PAIRS", 0)
    screened = run("rates", path, "--measure", "probability", "--json")
    assert screened["pairs_left_out"]["screened"] and 0 < every["any_probability"] < 1
    assert screened["any_probability"] == pytest.approx(every["any_probability"], rel=0.1)
    limits = run("limits", path, "--measure", "probability", "--json")
    assert limits["any_probability"] == pytest.approx(every["any_probability"], rel=0.1)
