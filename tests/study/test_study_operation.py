"""Shared balancing, conductors and notes in a study."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pypower.api import case14, ext2int, makePTDF

import fwsolve as fw
from fwsolve.cli import main
from fwsolve.grid.conductors import Conductor, Weather, rate_line
from fwsolve.grid.formats.locate import locate_case

AT_SLACK = """
[[injection]]
bus = [1, 2]
kind = ["fluctuation", "generator"]
model = "ou"
gamma = 1
std = 2
"""
DRAKE = "FARM[[line]]\nfrom_bus = 1\nto_bus = 2\nconductor = 'Drake'\nvoltage = '138 kV'\n"


@pytest.mark.parametrize(
    ("balancing", "weights"),
    [
        ("'capacity'", {1: 332.4, 3: 100, 6: 100, 8: 100}),  # bus 2's generator is a farm
        ("'headroom'", {1: 332.4 - 219, 3: 100, 6: 100, 8: 100}),
        ("{ 2 = '25%', 8 = 0.75 }", {2: 1, 8: 3}),
    ],
)
def test_shared_balancing_agrees_with_pypower(load, balancing, weights):
    study, case = load(AT_SLACK, balancing=balancing), ext2int(case14())
    shares = np.array([weights.get(bus, 0) for bus in range(1, 15)]) / sum(weights.values())
    to_slack = makePTDF(case["baseMVA"], case["bus"], case["branch"], 0)
    expected = to_slack[:, :2] - (to_slack @ shares)[:, None]
    assert_allclose(
        study.lines.sensitivity * study.limits[:, None], expected[study.branches], atol=1e-12
    )
    assert study.with_values({"tau": 1}).shares.tolist() == study.shares.tolist()


def test_a_conductor_sets_the_limit_and_tau_in_the_weather_of_its_line(load):
    own = "[conductors.Mine]\ndiameter_mm = 21.8\nresistance_25 = 0.12\nresistance_75 = 0.144\n"
    table = "from,to,conductor,Voltage (kV),max_temperature (°C),bundle,ambient\n"
    table += "1,2,Drake,138,100,2,\n1,5,mine,132,75,,5\n"
    body = f"FARM[[line]]\nfile = 'l.csv'\n[weather]\nambient = '25 °C'\n{own}aluminium_mass = 668"
    study = load(body, files={"l.csv": table}).with_values({"weather.wind_speed": 2})
    drake = rate_line("Drake", Weather(25, 2), voltage_kv=138, max_temperature=100, bundle=2)
    mine = rate_line(
        Conductor(21.8, 0.12, 0.144, 668), Weather(5, 2), voltage_kv=132, max_temperature=75
    )
    assert_allclose(study.limits[:2], [drake.limit, mine.limit])
    assert_allclose(study.lines.tau[:3], [drake.tau, mine.tau, 0.5])


def test_results_are_in_celsius(write, capsys):
    path = write(f"{DRAKE}max_temperature = 100\ninitial_celsius = 70")
    assert main(["limits", str(path), "--json"]) == 0
    first, second = json.loads(capsys.readouterr().out)["lines"][:2]
    # IEEE 738's example: Drake carries 1025 A at 100 °C.
    assert first["limit_mw"] == pytest.approx(np.sqrt(3) * 138 * 1.025, rel=0.01)
    assert (first["initial_celsius"], first["max_celsius"]) == pytest.approx((70, 100), abs=0.01)
    assert 40 < first["steady_celsius"] < 70 and second["max_celsius"] is None
    assert main(["rates", str(path), "--all"]) == 0
    assert f"70 → {first['steady_celsius']:.0f} of 100" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("body", "top", "message"),
    [
        (AT_SLACK, {}, "line 8: Bus 1 is a slack.*balancing"),
        ("FARM", {"balancing": "'capacty'"}, "line 6: .*Did you mean 'capacity'"),
        ("FARM", {"balancing": "{ 4 = 1 }"}, "line 6: bus 4 has no generator in service"),
        ("FARM", {"balancing": "{ 1 = -1 }"}, "line 6: balancing must have shares of 0 or more"),
        ("FARM[weather]\nambient = 20", {}, "line 13: weather has no effect"),
        ("FARM[weather]\nambiant = 20", {}, "line 14: .*Did you mean 'ambient'"),
        ("FARM[[line]]\nbranch = 1\nsun = 0", {}, "line 15: sun has no effect without a conductor"),
        (DRAKE, {}, "line 13: .*needs its max_temperature"),
        (f"{DRAKE}max_temperature = 80\nlimit = 9", {}, "line 19: .*conductor sets its limit"),
        (f"{DRAKE}max_temperature = 80\n[weather]\nambient = 290", {}, "line 19: ambient must"),
        (DRAKE.replace("Drake", "Drak") + "max_temperature = 80", {}, "line 16: .*mean Drake"),
        (DRAKE.replace("voltage = '138 kV'", "max_temperature = 80"), {}, "line 13: .*voltage"),
    ],
)
def test_mistakes(load, body, top, message):
    with pytest.raises(fw.InputError, match=message):
        load(body, **top)


def test_keys_that_are_left_out_keep_the_released_fingerprint():
    assert fw.load_study("ieee118").fingerprint.startswith("40286b6f235904ec")


def changed_case(name, statements):
    return {"mine.m": locate_case(name, Path()).read_text() + statements}


def test_what_the_reader_left_out_is_in_the_results_once(write, capsys):
    files = changed_case("case14", "mpc.dcline = [4 9 1 10 10 0 0 1 1 0 20 0 0 0 0 0 0];")
    assert main(["limits", str(write(case='"mine.m"', files=files)), "--json"]) == 0
    printed = capsys.readouterr()
    assert "10 MW" in json.loads(printed.out)["notes"][0] and "10 MW" not in printed.err


def test_the_opf_can_be_bound_by_a_tie_but_not_by_one_in_a_loop(load):
    def cheapest(statements):
        files = changed_case("case14", statements)
        body = "FARM[[line]]\nbranch = 7\nlimit = 60"
        return load(body, case='"mine.m"', files=files, limits="", dispatch="{region='current'}")

    tied, near = (cheapest(f"mpc.branch(7, 4) = {x};").grid for x in (0, 1e-5))
    assert 50 < abs(tied.flows[6]) < 60
    assert_allclose(tied.generators.output, near.generators.output, atol=0.05)
    with pytest.raises(fw.InputError, match="undetermined"):
        cheapest("mpc.branch(7, 4) = 0; mpc.branch(21, :) = mpc.branch(7, :);")
