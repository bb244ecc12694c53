"""`fwsolve fit` and `fwsolve backtest`."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

import fwsolve as fw
from fwsolve.cli import main

FIT = ["fit", "first.csv", "--capacity", "100", "--model", "ou"]


def write_series(name, outputs, headings="2,13"):
    stamps = np.datetime64("2030-01-01T00:00") + 5 * np.arange(len(outputs))
    rows = (f"{t},{a:.3f},{b:.3f}" for t, (a, b) in zip(stamps, outputs, strict=True) if a == a)
    Path(name).write_text("\n".join([f"time,{headings}", *rows]), encoding="utf-8")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch, simulate):
    """Sixteen stretches of two days at the buses of the example ieee14, and their first half."""
    monkeypatch.chdir(tmp_path)
    outputs = simulate("ou", farms=2, pieces=16, rho=0.5)
    write_series("all.csv", outputs)
    write_series("first.csv", outputs[: len(outputs) // 2])


def test_fit_saves_what_it_reports(capsys):
    assert main([*FIT, "--json", "--credit", 'a "source"', "--plot", "fit.png"]) == 0
    document, fit = json.loads(capsys.readouterr().out), fw.load_fit("first-fit.toml")
    assert document["parameters"]["gamma"] == fit.parameters["gamma"].tolist()
    assert fit.parameters["volatility"] == pytest.approx([9, 9], rel=0.1)
    assert (fit.names, fit.credit) == (("2", "13"), 'a "source"')
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")

    assert main(FIT) == 2
    assert "exists" in capsys.readouterr().err
    assert main([*FIT, "--force"]) == 0
    shown = capsys.readouterr().out
    assert "±" in shown and "all farms" in shown and "cannot check probabilities below" in shown


def test_fit_warns_of_an_understated_tail_and_of_a_guessed_capacity(capsys, gusty_series):
    write_series("gusty.csv", gusty_series, "north,south")
    assert main(["fit", "gusty.csv", "--model", "ou", "--capacity", "north=100000kW"]) == 0
    shown = capsys.readouterr()
    assert shown.err.count("warning: The model understates the tail") == 1
    assert "as the capacity: south" in shown.out
    assert fw.load_fit("gusty-fit.toml").capacity[0] == 100


def test_backtest_uses_only_times_that_the_fit_has_not_seen(capsys):
    assert main(FIT) == 0
    assert main(["backtest", "first.csv", "--fit", "first-fit.toml"]) == 2
    assert "has seen all the times" in capsys.readouterr().err

    command = ["backtest", "all.csv", "--fit", "first-fit.toml", "--study", "ieee14"]
    assert main([*command, "--lines", "2", "--csv", "checks.csv"]) == 0
    assert f"Left out {8 * 48 * 12:,} rows" in capsys.readouterr().out
    with Path("checks.csv").open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["frequency"] == "0.1"]
    assert len({row["name"] for row in rows if row["kind"] == "line"} - {"all lines"}) == 2
    assert all(0.7 < float(row["ratio"]) < 1.4 for row in rows)


def test_backtest_without_a_fit_cross_validates(capsys):
    assert main(["backtest", "all.csv", "--model", "ou", "--forecast", "all.csv", "--json"]) == 0
    document = json.loads(capsys.readouterr().out)
    assert document["cross_validated"] and document["least_checkable"] <= 0.03


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "none.csv"], "Cannot read"),
        ([*FIT, "-o", "first.csv", "--force"], "Will not write over"),
        (["fit", "first.csv", "--capacity", "1", "2", "3"], "one for each of 2, 13"),
        (["fit", "first.csv", "--capacity", "14=1"], "no farm is '14'"),
        (["fit", "first.csv", "--capacity", "0.1"], "not kW"),
        ([*FIT, "--horizon", "24"], "Too little data"),
        (["backtest", "all.csv", "--fit", "first.csv"], "not a fit file"),
        (["backtest", "all.csv", "--study", "ieee118"], "No injection"),
    ],
)
def test_mistakes_are_named(capsys, arguments, message):
    assert main(arguments) == 2
    assert message in capsys.readouterr().err
