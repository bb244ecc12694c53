"""Fits recover the parameters of simulated series, and start from recent output."""

import subprocess
import sys

import numpy as np
import pytest

import fwsolve as fw

STEP = 1 / 12


def assert_recovered(fit, true, names, relative_error):
    """Each is within its stated uncertainty, and that is small enough to mean something."""
    for name in names:
        assert (abs(fit.parameters[name] - true[name]) < 3.5 * fit.errors[name]).all(), name
        assert (fit.errors[name] < relative_error * true[name]).all(), name


@pytest.mark.parametrize("model", ["ou", "jacobi"])
def test_ou_and_jacobi_are_recovered(model, simulate, truth):
    fit = fw.fit_wind(simulate(model, farms=2, pieces=40, rho=0.6), STEP, 100, model=model)
    assert_recovered(fit, truth[model], ["mean", "gamma", "volatility"], 0.1)
    assert fit.parameters["correlation"][0, 1] == pytest.approx(0.6, abs=0.04)
    assert not fit.held_out.understated


def test_standard_errors_allow_for_overlapping_windows(simulate):
    series = simulate("ou", pieces=16 * 12).reshape(16, -1)
    fits = [fw.fit_wind(outputs, STEP, 100, model="ou") for outputs in series]
    for name in ("gamma", "volatility"):
        scatter = np.std([fit.parameters[name] for fit in fits], ddof=1)
        assert 0.6 < np.mean([fit.errors[name] for fit in fits]) / scatter < 1.7


def test_random_volatility_is_chosen_and_recovered(gusty_fit, truth):
    assert gusty_fit.model == "random_volatility"
    true = truth["random_volatility"]
    assert_recovered(gusty_fit, true, ["mean", "volatility", "kappa"], 0.2)
    assert_recovered(gusty_fit, true, ["gamma", "mixing", "leverage"], 0.5)
    assert gusty_fit.parameters["correlation"][0, 1] == pytest.approx(0.6, abs=0.1)


def test_eta_is_recovered_when_the_rows_show_the_present_volatility(simulate):
    """With few rows to a horizon, η is larger, as it also stands for the doubt about V(0)."""
    outputs = simulate("random_volatility", pieces=60, step=1 / 60)
    fit = fw.fit_wind(outputs, 1 / 60, 100, 2.0, model="random_volatility")
    assert fit.parameters["eta"] == pytest.approx(0.5, rel=0.25)


def test_a_series_without_random_volatility_gets_the_plain_model(simulate):
    assert fw.fit_wind(simulate("jacobi", pieces=30), STEP, 100).model == "jacobi"


def test_a_forecast_becomes_the_mean(simulate, truth):
    def mean(hours):
        return 50 + 25 * np.sin(hours / 2)

    outputs = simulate("ou", pieces=40, mean=mean)
    forecast = mean(np.arange(len(outputs)) % (len(outputs) // 40) * STEP)
    fit = fw.fit_wind(outputs, STEP, 100, model="ou", forecast=forecast)
    assert_recovered(fit, truth["ou"], ["gamma", "volatility"], 0.1)
    sde = fit.sde([50.0], forecast=[70.0, 70.0], times=[0, 1])
    assert float(sde.drift(0.5, sde.x0, sde.args)[0]) == pytest.approx(0.5 * 20, rel=0.15)
    with pytest.raises(fw.InputError, match="fitted with a forecast"):
        fit.sde([50.0])
    with pytest.raises(fw.InputError, match="must cover 0 to 1 h"):
        fit.sde([50.0], forecast=[70.0, 70.0])


def test_a_light_tailed_model_of_gusty_wind_gets_a_warning(gusty_series):
    with pytest.warns(UserWarning, match="understates the tail"):
        fw.fit_wind(gusty_series, STEP, 100, model="jacobi")


def test_the_fit_is_repeatable_and_leaves_its_input_alone(simulate):
    outputs = simulate("random_volatility", pieces=3)
    outputs[50] = -1
    before = outputs.copy()
    first, second = (fw.fit_wind(outputs, STEP, 100, model="random_volatility") for _ in "ab")
    np.testing.assert_equal(first.parameters, second.parameters)
    np.testing.assert_equal(outputs, before)


def test_only_the_start_depends_on_recent_output(gusty_fit):
    zigzag = (-1.0) ** np.arange(36)[:, None]
    calm, gusty = (gusty_fit.sde([40, 70] + size * zigzag) for size in (0.2, 6))
    assert calm.x0[:2] == pytest.approx([39.8, 69.8])
    assert (gusty.x0[2:] > calm.x0[2:] + 2).all()
    np.testing.assert_equal(calm.args, gusty.args)


def test_doubtful_recent_output_is_reported(gusty_fit):
    recent = [40, 70] + np.sin(np.arange(36))[:, None]
    with pytest.warns(UserWarning, match="too few rows"):
        assert abs(gusty_fit.start(recent[-1:])[2:]).max() < 0.5
    recent[-2:, 1] = np.nan
    with pytest.warns(UserWarning, match="south is 10 min old"):
        assert gusty_fit.start(recent)[1] == recent[-3, 1]
    recent[-20:, 1] = np.nan
    with pytest.raises(fw.InputError, match="no reading of south"):
        gusty_fit.start(recent)
    with pytest.raises(fw.InputError, match="each of the 2 farms"):
        gusty_fit.start(recent.T)


def test_faults_of_the_meter_are_dropped_and_listed(simulate, truth):
    outputs = simulate("jacobi", pieces=20)[:, 0]
    outputs[100:400] = 0
    outputs[700:730] = 41.5
    outputs[[1300, 1400, 1500, 1600]] = -9999, 500, -0.3, 101
    fit = fw.fit_wind(outputs, STEP, 100, model="jacobi", names=["hill"])
    notes = "\n".join(fit.notes)
    for expected in ("24 h (readings): 300 ", "output (readings): 30 ", "capacity (readings): 2 "):
        assert expected in notes
    assert "set to 0 (readings): 1 of hill" in notes and "set to it (readings): 1 of hill" in notes
    assert fit.parameters["volatility"] == pytest.approx(truth["jacobi"]["volatility"], rel=0.06)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: {"outputs": x[:500]}, "Too little data"),
        (lambda x: {"outputs": np.full(len(x), np.nan)}, "Too little data"),
        (lambda x: {"outputs": np.full(len(x), 100)}, "hardly ever changes"),
        (lambda x: {"outputs": 1000 * x}, "not kW"),
        (lambda x: {"outputs": [["a"]]}, "real numbers"),
        (lambda x: {"step": 5}, "shorter than the step"),
        (lambda x: {"capacity": 0}, "capacity must be positive"),
        (lambda x: {"model": "cir"}, "model must be one of"),
        (lambda x: {"forecast": x[1:]}, "forecast has"),
    ],
)
def test_mistakes_are_named(change, message):
    outputs = 50 + 20 * np.sin(np.arange(2000))
    with pytest.raises(fw.InputError, match=message):
        fw.fit_wind(**{"outputs": outputs, "step": STEP, "capacity": 100} | change(outputs))


def test_a_saved_fit_is_the_same_model_and_loads_without_jax(gusty_fit, tmp_path):
    path = tmp_path / "fit.toml"
    gusty_fit.save(path)
    loaded = fw.load_fit(path)
    np.testing.assert_equal(loaded.parameters, gusty_fit.parameters)
    assert (loaded.names, loaded.notes, loaded.step) == (gusty_fit.names, gusty_fit.notes, STEP)
    assert loaded.errors.keys() == gusty_fit.errors.keys()
    script = (
        "import sys, fwsolve; fwsolve.load_fit(sys.argv[1]).start([[1, 2], [2, 3]] * 9); "
        "assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, path], check=True)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2", "newer fwsolve"),
        ("\neta = ", "\neta = -", "farm 1 eta"),
        ("\nkappa = ", "\n# kappa = ", "'north': kappa is missing"),
        ('model = "random_volatility"', 'model = "ou"', "does not belong"),
        ("capacity = 100.0", "capacity = 1.0", "above the capacity"),
        ("[1.0, 0.", "[1.0, -0.", "symmetric"),
        ("step = ", "step ", "not a fit file"),
    ],
)
def test_a_damaged_file_is_refused(gusty_fit, tmp_path, old, new, message):
    path = tmp_path / "fit.toml"
    gusty_fit.save(path)
    path.write_text(path.read_text(encoding="utf-8").replace(old, new), encoding="utf-8")
    with pytest.raises(fw.InputError, match=message):
        fw.load_fit(path)
