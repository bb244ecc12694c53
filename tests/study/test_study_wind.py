"""Random volatility and fitted models in a study."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fwsolve as fw
from fwsolve.wind.fit import load_fit
from fwsolve.wind.parameters import FORECAST_NAMES

EXAMPLES = Path(fw.__file__).parent / "study" / "examples"
NAMED = """
[[injection]]
file = "farms.csv"
kind = "fluctuation"
model = "random_volatility"
gamma = 0.3
parameters = { kappa = 0.2, mixing = 0.5, max_volatility = 2 }
"""
FARMS = "bus,mean,capacity,volatility,eta,leverage,v0\n13,10,24,0.2,1,0.3,0.5\n14,3,9,0.4,0.7,0,0\n"
FITTED = """
[wind]
fit = "fit.toml"
recent = "recent.csv"
[[injection]]
name = ["122_WIND_1", "303_WIND_1", "317_WIND_1", "309_wind_1"]
bus = [14, 13, 12, 11]
kind = "new"
"""
FILES = {
    "fit.toml": (EXAMPLES / "rts-wind-fit.toml").read_bytes(),
    "recent.csv": (EXAMPLES / "rts-wind-recent.csv").read_bytes(),
}
RECENT = np.loadtxt(
    EXAMPLES / "rts-wind-recent.csv", delimiter=",", skiprows=1, usecols=range(1, 5)
)


@jax.enable_x64()
def assert_same_sde(found, expected):
    assert_allclose(found.x0, expected.x0)
    x = 0.9 * expected.x0 + 0.1
    assert_allclose(found.drift(0.3, x, found.args), expected.drift(0.3, x, expected.args))
    ours, theirs = (np.asarray(sde.diffusion(0.3, x, sde.args)) for sde in (found, expected))
    assert_allclose(ours @ ours.T, theirs @ theirs.T, atol=1e-12)


def test_the_named_model_is_that_of_python(load):
    study = load(NAMED, files={"farms.csv": FARMS}, correlation=0.4, volatility_correlation=0.7)
    expected = fw.random_volatility(
        [10, 3],
        [24, 9],
        **{"gamma": 0.3, "volatility": [0.2, 0.4], "kappa": 0.2, "eta": [1, 0.7], "mixing": 0.5},
        **{"leverage": [0.3, 0], "max_volatility": 2, "v0": [0.5, 0]},
        **{"correlation": 0.4, "volatility_correlation": 0.7},
    )
    assert_same_sde(study.sde, expected)
    assert study.state_names[2:] == ("bus 13: log_volatility", "bus 14: log_volatility")


def test_a_fit_starts_from_the_latest_output_which_sets_the_flows(load):
    study = pickle.loads(pickle.dumps(load(FITTED, files=FILES)))
    assert_same_sde(study.sde, load_fit(EXAMPLES / "rts-wind-fit.toml").sde(RECENT))
    grid = fw.read_grid("case14").with_injections([11, 12, 13, 14], RECENT[-1])
    assert_allclose(study.lines.flow * study.limits, grid.flows[study.branches])
    assert (
        study.lines.sensitivity[:, :4].any(axis=0).all()
        and not study.lines.sensitivity[:, 4:].any()
    )
    assert "fitted over 1 h" in study.with_values({"horizon": 2}).notes[-1]
    other = FILES | {"recent.csv": FILES["recent.csv"].replace(b"11:55,60.6", b"11:55,70.6")}
    assert load(FITTED, files=other).fingerprint != study.fingerprint


def test_a_dated_forecast_starts_at_the_latest_output(load, tmp_path):
    head, *rows = FILES["recent.csv"].decode().splitlines()
    added = "".join(f"{name} = 0.5\n" for name in FORECAST_NAMES)
    files = {
        "fit.toml": FILES["fit.toml"].decode().replace("[[farm]]\n", f"[[farm]]\n{added}"),
        "recent.csv": "\n".join([head, *(f"2030-06-01 {row}" for row in rows)]),
        "f.csv": "\n".join([head, *(f"2030-06-01 {h}:00{f',{h}' * 4}" for h in range(24))]),
    }
    study = load(FITTED, files=files, forecast="'f.csv'")
    forecast = [[12] * 4, [13] * 4]
    assert_same_sde(study.sde, load_fit(tmp_path / "fit.toml").sde(RECENT, forecast, [0, 1]))


def test_a_farm_may_be_a_generator_that_is_out_of_service():
    study, farms = fw.load_study("rts-wind"), slice(153, 157)
    assert not fw.read_grid("case_RTS_GMLC").generators.in_service[farms].any()
    assert_allclose(study.grid.generators.output[farms], RECENT[-1])
    assert study.grid.generators.output.sum() == pytest.approx(study.grid.loads.sum())
    assert not study.shares[farms].any() and not study.noise_depends_on_dispatch
    assert any("154, 155, 156, 157" in note for note in study.notes)


@pytest.mark.parametrize(
    ("body", "top", "message"),
    [
        (FITTED + "gamma = 1", {}, "line 14: gamma cannot be given: the fit"),
        (FITTED, {"correlation": 0.5}, "line 6: the fit .* sets the correlation"),
        (FITTED.replace("122_", "123_"), {}, "line 11: .*Did you mean '122_WIND_1'"),
        (FITTED.replace('"122_WIND_1",', "").replace("14,", ""), {}, "122_WIND_1 has none"),
        (FITTED.replace("recent.csv", "farms.csv"), {}, r"line 9: .*farms\.csv"),
        (FITTED, {"forecast": "'recent.csv'"}, "line 6: .*made without a forecast"),
        (NAMED.replace("kappa = 0.2,", ""), {}, "needs volatility .* and parameters"),
        (NAMED.replace("mixing", "mixng"), {}, "Did you mean 'mixing'"),
        (NAMED + "kappa = 1", {}, "Give it among the parameters"),
        ("FARM", {"volatility_correlation": 0.5}, "line 6: volatility_correlation has no effect"),
    ],
)
def test_mistakes(load, body, top, message):
    with pytest.raises(fw.InputError, match=message):
        load(body, files=FILES | {"farms.csv": FARMS}, **top)
