"""Single outages, against new power flows and against a general optimiser."""

import json
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import fwsolve as fw
from fwsolve.cli import main
from fwsolve.study import exposure as exposure_module
from fwsolve.study import study as study_module
from fwsolve.study.exposure import exposure
from fwsolve.study.model import pair_builder
from fwsolve.study.model.screening import Screen
from fwsolve.study.security import Security

FARMS = """
[[injection]]
bus = [5, 8]
kind = "fluctuation"
model = "ou"
gamma = 1
std = [3, 4]
"""
RING = {"case": '"case9"', "outages": '"all"', "horizon": 0.25, "tau": 0.1, "probability": 1e-3}
RING_BRANCHES = [1, 2, 4, 5, 7, 8]
TIGHT = "[[line]]\nfrom_bus = 7\nto_bus = 8\nlimit = 125\n"


@pytest.fixture
def run(capsys):
    def run(*arguments, code=0):
        assert main(list(map(str, arguments))) == code
        printed = capsys.readouterr().out
        return json.loads(printed, parse_constant=pytest.fail) if "--json" in arguments else printed

    return run


@pytest.mark.parametrize("balancing", ["slack", "capacity"])
def test_each_pair_is_the_line_of_a_new_power_flow_started_as_warm_as_before(load, balancing):
    measured = "[[line]]\nbranch = 3\ninitial_temperature = 0.2"
    study = load(f"FARMstart = 3\n{measured}", outages='"all"', balancing=f'"{balancing}"')
    pairs = study.pairs()
    assert study.splitting_outages.tolist() == [13] and len(pairs) == 19 * 19
    warm = dict(zip(study.labels, study.lines.theta0, strict=True))
    for outage in study.outages:
        after = study.with_values({"outage": outage + 1, "outages": "none"})
        ours = pairs.lines.select(np.flatnonzero(pairs.outages == outage))
        assert_allclose(ours.flow, after.lines.flow, atol=1e-10)
        assert_allclose(ours.sensitivity, after.lines.sensitivity, atol=1e-10)
        assert_allclose(ours.theta0, [warm[label] for label in after.labels])


@pytest.mark.parametrize("kind", ["temperature", "current"])
def test_the_screen_leaves_out_only_pairs_above_the_cutoff(load, kind):
    study = load("FARM", outages='"all"', case='"case30"', limits="")
    every, kept = study.pairs(), study.pairs(3000, kind=kind)
    volatility = 2 / math.sqrt(-math.expm1(-2) / 2)
    rates = getattr(fw.ou_rates(every.lines, gamma=1, volatility=volatility, horizon=1), kind)
    is_kept = np.isin(every.labels, kept.labels)
    assert kept.screened > 500 and kept.unaffected > 0 and (rates[is_kept] < 3000).sum() > 5
    assert len(kept) + kept.screened + kept.unaffected == len(every)
    # There is no closed form for a line that the outage relieves.
    assert np.nanmin(rates[~is_kept & (every.factors != 0)]) >= 3000


def test_rates_ranks_pairs_and_says_how_long_a_line_lasts(run):
    found = run("rates", "ieee14", "--outages", "6-13,7-8", "12", "--json")
    assert (found["outages"], found["splitting_outages"]) == ([12, 13], [14])
    assert {line["outage_branch"] for line in found["lines"]} == {None, 12, 13}
    first, grid = found["lines"][0], fw.read_grid("case14")
    assert (first["line"], first["outage_line"], first["temperature"]) == ("12-13", "6-13", 0)
    heat = (grid.without_branch(12).flows[18] / (1.5 * grid.flows[18])) ** 2
    assert first["lasts"] == pytest.approx(0.5 * math.log((heat - 1 / 2.25) / (heat - 1)), rel=1e-5)
    ending = run("rates", "ieee14", "--outages", "6-13").splitlines()[-1]
    assert ending == "The worst line is 12-13 after the outage of 6-13: it lasts 0.536 min."


def test_a_low_cutoff_hides_no_unsafe_pair(load, monkeypatch):
    study = load(FARMS + TIGHT, limits="", **RING)
    whole = exposure(study)
    monkeypatch.setattr(study_module, "_FEW_PAIRS", 0)
    screened = exposure(study, cutoff=1e-3)
    unsafe = set(np.array(whole.pairs.labels)[whole.verdicts == "UNSAFE"])
    assert screened.pairs.screened and unsafe
    assert unsafe <= set(np.array(screened.pairs.labels)[screened.verdicts != "safe"])


@pytest.mark.parametrize("has_proofs", [True, False])
def test_solves_that_stand_for_many_pairs_clear_none_below_the_cutoff(
    load, monkeypatch, has_proofs
):
    study = load("FARM", outages='"all"', case='"case30"', limits="")
    every = study.pairs()
    volatility = 2 / math.sqrt(-math.expm1(-2) / 2)
    rates = fw.ou_rates(every.lines, gamma=1, volatility=volatility, horizon=1).temperature
    cutoff = 0.9 * np.sort(rates[: len(study.lines)])[1]
    if not has_proofs:
        monkeypatch.setattr(Screen, "clears", lambda _, lines: np.zeros(len(lines), bool))
    kept = study.pairs(cutoff)
    assert np.nanmin(rates[~np.isin(every.labels, kept.labels) & (every.factors != 0)]) >= cutoff
    monkeypatch.setattr(pair_builder, "_MANY_OUTAGES", 1000)
    assert len(kept) < len(study.pairs(cutoff)) - 10


def test_of_too_many_pairs_an_unsafe_line_keeps_its_worst(load, monkeypatch):
    study = load(outages='"all"', probability=1e-6)
    whole = exposure(study)
    monkeypatch.setattr(study_module, "_FEW_PAIRS", 0)
    monkeypatch.setattr(exposure_module, "_MOST_SOLVED", 0)
    monkeypatch.setattr(exposure_module, "_WORST_OF_A_LINE", 3)
    short = exposure(study)

    def worst_of_each_unsafe_line(found):
        unsafe = [row for row in found.records() if row["verdict"] == "unsafe"]
        return {row["line"]: round(row["temperature"], 4) for row in reversed(unsafe)}

    assert worst_of_each_unsafe_line(short) == worst_of_each_unsafe_line(whole) != {}
    pairs = short.pairs
    assert pairs.milder and len(pairs) + pairs.milder + pairs.screened == len(whole.pairs)


def cheapest_by_slsqp(study, kind):
    """The same OPF with a new power flow for each outage, and the closed-form rates."""
    grids = [study.grid, *map(study.grid.without_branch, RING_BRANCHES)]
    shift = np.vstack([grid.sensitivities([2, 3]) for grid in grids])
    idle = np.concatenate([grid.with_dispatch([0, 0, 0]).flows for grid in grids])
    limits = np.tile(study.limits, len(grids))
    sensitivity = np.vstack([grid.sensitivities([5, 8]) for grid in grids]) / limits[:, None]
    volatility = np.array([3, 4]) / math.sqrt(-math.expm1(-0.5) / 2)
    moves = np.abs(sensitivity).sum(axis=1) > 1e-12

    def room(output):
        flow = (idle + shift @ output) / limits
        if kind == "deterministic":
            return 1 - np.abs(flow)
        lines = fw.Lines(sensitivity, flow, 0.1, np.tile(flow[:9] ** 2, len(grids)))
        rates = fw.ou_rates(lines, gamma=1, volatility=volatility, horizon=0.25)
        rate = np.where(np.isnan(getattr(rates, kind)), rates.lower_bound, getattr(rates, kind))
        return np.sqrt(rate[moves] / study.target_rate) - 1

    def cost(output):
        everyone = np.r_[315 - output.sum(), output]
        return sum(map(np.polyval, study.grid.generators.costs[:, 4:], everyone)) / 1000

    constraint = {"type": "ineq", "fun": room}
    best = minimize(cost, [100, 90], constraints=constraint, method="SLSQP", tol=1e-13)
    assert room(best.x).min() > -1e-7
    return 1000 * best.fun


def test_the_secure_opf_is_the_cheapest_dispatch_that_is_safe_after_every_outage(load):
    study = load(FARMS + TIGHT, limits="", **RING)
    found = fw.optimal_dispatch(study)
    for kind in ("deterministic", "current", "lower_bound", "temperature"):
        assert found[kind].cost == pytest.approx(cheapest_by_slsqp(study, kind), rel=1e-6), kind
        assert any("|" in line for line in found[kind].lines), kind
    assert found["temperature"].least_rate == pytest.approx(study.target_rate, rel=2e-5)
    assert (found["temperature"].verdict, found["taylor"].status) == ("safe", "not applicable")


def test_a_study_may_start_from_a_secure_dispatch_whose_noise_follows_it(load):
    dispatch = "{ region = 'temperature', secure = true }"
    study = load(FARMS + TIGHT, limits="", dispatch=dispatch, balancing="'headroom'", **RING)
    found = exposure(study)
    assert found.verdict == "safe" and found.pairs.outages[found.order[0]] >= 0
    assert found.rates.temperature.min() == pytest.approx(study.target_rate, rel=1e-4)


def test_a_pair_with_no_safe_flow_is_given_a_cooler_start(load):
    study = load(FARMS + TIGHT, limits="", **RING | {"tau": 0.5, "outages": "['8-9']"})
    pairs = study.pairs()
    row, before = pairs.labels.index("7-8|8-9"), study.lines.flow[study.labels.index("7-8")]
    cooler = fw.Lines(pairs.lines.sensitivity[[row]], [0], 0.5, (0.8 * before) ** 2)
    volatility = np.array([3, 4]) / math.sqrt(-math.expm1(-0.5) / 2)
    rate = fw.ou_rates(cooler, gamma=1, volatility=volatility, horizon=0.25).lower_bound[0]
    cuts, _ = Security(study, "lower_bound", rate)._cuts(study, pairs, np.array([row]))
    assert (cuts.own.tolist(), cuts.lost.tolist()) == ([-1, 1], [0, 0])
    assert_allclose(cuts.most, 0.8 * abs(before) * 125, rtol=2e-4)


def test_screening_changes_neither_the_probability_nor_the_worst_interval(write, run, monkeypatch):
    path = write(FARMS + TIGHT.replace("125", "170"), limits="", **RING)

    def results():
        chance = run("probability", path, "--method", "sharp", "--most-exposed", "1", "--json")
        worst = run("limits", path).splitlines()[-1]
        return len(chance["lines"]), chance["network"]["log10_probability"], worst

    count, chance, worst = results()
    monkeypatch.setattr(study_module, "_FEW_PAIRS", 0)
    fewer, *same = results()
    assert fewer < count and same == [pytest.approx(chance, abs=1e-3), worst]


def test_an_infeasible_secure_opf_names_the_pair(run):
    regions = run("opf", "ieee14", "--outages", "9-10", "--json")["regions"]
    for kind in ("deterministic", "temperature"):
        assert (regions[kind]["status"], regions[kind]["lines"][0]) == ("infeasible", "10-11|9-10")


def test_limits_and_probability_have_a_row_for_each_pair(run):
    def pair(document):
        (row,) = (
            r for r in document["lines"] if (r["line"], r["outage_line"]) == ("6-13", "12-13")
        )
        return row

    after = fw.load_study("ieee14").with_values({"outage": "12-13"})
    row = after.labels.index("6-13")
    interval = pair(run("limits", "ieee14", "--outages", "12-13", "--json"))
    end = interval["temperature_upper"] / interval["limit_mw"]
    line = fw.Lines(after.lines.sensitivity[[row]], [end], 0.5, 1 / 2.25)
    rates = fw.ou_rates(line, gamma=1, volatility=math.sqrt(10), horizon=1)
    assert rates.temperature[0] == pytest.approx(after.target_rate, rel=1e-5)

    found = run("probability", "ieee14", "--outages", "12-13", "--method", "sharp", "--json")
    line = fw.Lines(after.lines.sensitivity[[row]], after.lines.flow[[row]], 0.5, 1 / 2.25)
    rates = fw.ou_rates(line, gamma=1, volatility=math.sqrt(10), horizon=1)
    assert pair(found)["rate"] == pytest.approx(rates.temperature[0], rel=1e-5)


@pytest.mark.parametrize(
    ("top", "message"),
    [
        ({"outages": "['1-2', '1-14']"}, "line 6: the case has no branch between buses 1 and 14"),
        ({"outages": "[0]"}, "line 6: the case has branches 1 to 20"),
        ({"dispatch": "{ region = 'current', secure = true }"}, "line 6: secure needs outages"),
    ],
)
def test_mistakes(load, top, message):
    with pytest.raises(fw.InputError, match=message):
        load(**top)


def test_ratings_cannot_stand_for_outages(load):
    with pytest.raises(fw.InputError, match="cannot keep a line safe after an outage"):
        fw.safe_limits(load(outages="['6-12']")).ratings()
