import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import fwsolve as fw
from tests.problems import BENCH, LINES, cubic, line, lines_of, sde_of

REALISTIC = json.loads((Path(__file__).parents[1] / "reference" / "realistic.json").read_text())


@pytest.mark.parametrize("name", LINES)
def test_reference_case(name):
    case = LINES[name]
    rates = fw.decay_rates(sde_of(case), lines_of(case), horizon=case["horizon"])
    for kind in {"current", "lower_bound", "temperature"} & case.keys():
        found = rates[kind]
        assert found.status[0] == "converged"
        assert found.rate[0] == pytest.approx(case[kind], rel=1e-6)
        assert abs(found.rate[0] - case[kind]) <= found.error[0] + 1e-8 * case[kind]
        if kind != "lower_bound":  # whose time the reference does not give
            # From rest, waiting is free, so the cheapest overload comes at the horizon.
            time = case.get(f"{kind}_time", case["horizon"])
            assert found.time[0] == pytest.approx(time, abs=5e-4)
    assert rates.current[0] <= rates.lower_bound[0] * (1 + 1e-6) <= rates.temperature[0]
    assert abs(rates["current"].paths[0].flow[-1]) == pytest.approx(1, abs=1e-6)
    assert rates["temperature"].paths[0].temperature[-1] == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("case", REALISTIC, ids=lambda case: case["name"])
def test_realistic_wind(case):
    lines = fw.Lines(case["sensitivity"], case["flow"], case["tau"])
    found, exact = (
        fw.temperature_rate(sde_of(case), lines, horizon=case["horizon"]),
        case["temperature"],
    )
    assert (found.status == "converged").all()
    assert found.rate == pytest.approx(exact, rel=1e-6)
    assert (np.abs(found.rate - exact) <= found.error + 1e-7 * found.rate).all()
    assert found.time == pytest.approx(case["time"], abs=5e-4)


def test_bench118():
    sigma, width = np.array(BENCH["sigma"]), np.array(BENCH["width"])
    sde = fw.SDE(
        lambda t, x, args: -x * (1 + 0.5 * (x / width) ** 2),
        lambda t, x, args: sigma * (1 + 0.3 * jnp.tanh(x / width)),
        np.zeros(11),
    )
    lines = fw.Lines(BENCH["sensitivity"], BENCH["flow"], BENCH["tau"])
    found = fw.temperature_rate(sde, lines, horizon=1)
    assert found.converged.all()
    assert found.rate == pytest.approx(BENCH["temperature"], rel=1e-6)

    screened = fw.temperature_rate(sde, lines, horizon=1, cutoff=20)
    above = screened.status == "above"
    assert (above == (found.rate > 20)).all()
    assert (screened.rate[above] >= 20).all()
    assert (screened.rate[above] <= found.rate[above]).all()
    assert not screened.converged[above].any()
    assert "above" in repr(screened)
    assert screened.to_pandas()["rate"].isna().tolist() == above.tolist()


def test_the_slopes_of_the_two_expansions():
    rates = fw.decay_rates(cubic(), line(0.3, tau=0.1), horizon=1)
    assert (rates.first_order - rates.current) / 0.1 == pytest.approx([1.10867], abs=1e-5)
    assert (rates.taylor - rates.current) / 0.1 == pytest.approx([1.93553], abs=1e-5)


@pytest.mark.parametrize(
    ("name", "why"), [("forecast-peak", "depends on time"), ("hot-start", "initial temperature")]
)
def test_expansions_outside_their_assumptions_are_not_numbers(name, why):
    case = LINES[name]
    rates = fw.decay_rates(sde_of(case), lines_of(case), horizon=case["horizon"])
    assert np.isnan([rates.taylor, rates.first_order]).all()
    assert why in rates["taylor"].reason(0)
    assert "n/a" in repr(rates)


def test_the_far_side_is_the_one_reported():
    case = LINES["far-side"]
    path = fw.current_rate(sde_of(case), lines_of(case), horizon=1).paths[0]
    assert path.flow[[0, -1]] == pytest.approx([0.2, -1])
