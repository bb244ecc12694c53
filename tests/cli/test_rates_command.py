import csv
import io
import json
import os
import re
import subprocess
import sys

import pytest

from fwsolve import ou_rates
from fwsolve.cli import main
from fwsolve.files import csv_text
from fwsolve.study import load_study
from fwsolve.table import probability_text, rate_text

UNDEFINED = """format = 1
case = "case14"
horizon = 1
tau = 0
probability = 1e-7
[[line]]
from_bus = 12
to_bus = 13
limit = 2.3
[[injection]]
bus = 13
kind = "fluctuation"
drift = "-x + 0 * sqrt(0.01 - x^2)"
diffusion = "3"
"""


def run(*arguments, **environment):
    command = [sys.executable, "-X", "importtime", "-m", "fwsolve", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_ieee14(capsys):
    assert main(["rates", "ieee14", "--json"]) == 0
    document = strict(capsys.readouterr().out)
    first = document["lines"][0]
    assert (first["from_bus"], first["to_bus"]) == (12, 13)
    assert (first["current"], first["temperature"]) == pytest.approx((2.28135014, 5.13270556), 1e-6)
    rates = [line["temperature"] for line in document["lines"]]
    assert rates == pytest.approx(sorted(rates), rel=1e-6)
    assert [(out["from_bus"], out["to_bus"]) for out in document["left_out"]] == [(7, 8)]

    assert main(["rates", "ieee14"]) == 0
    row = capsys.readouterr().out.splitlines()[4].split()
    assert [row[0], row[2], *row[-2:]] == ["12-13", "2.28135", "1.2e-09", "safe"]


def test_every_line_of_ieee118_wind_is_accounted_for(capsys, tmp_path):
    assert main(["rates", "ieee118-wind", "--json", "--csv", str(tmp_path / "rates.csv")]) == 0
    document = strict(capsys.readouterr().out)
    lines = document["lines"]
    assert sorted(line["branch"] for line in lines + document["left_out"]) == list(range(1, 211))
    assert {line["temperature_status"] for line in lines} == {"converged", "unreachable"}
    assert all(abs(line["flow_mw"]) < line["limit_mw"] for line in lines)
    assert (document["verdict"], lines[0]["verdict"], lines[-1]["verdict"]) == (
        "unsafe",
        "unsafe",
        "safe",
    )
    with (tmp_path / "rates.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert (float(rows[0]["temperature"]), rows[-1]["temperature"]) == (
        lines[0]["temperature"],
        "inf",
    )


def test_csv_alone_is_printed(capsys):
    assert main(["rates", "ieee14", "--csv"]) == 0
    assert len(list(csv.DictReader(io.StringIO(capsys.readouterr().out)))) == 19


def test_a_solve_that_fails_has_its_own_exit_code(capsys, tmp_path):
    (tmp_path / "study.toml").write_text(UNDEFINED)
    assert main(["rates", str(tmp_path / "study.toml"), "--json"]) == 3
    (line,) = strict(capsys.readouterr().out)["lines"]
    assert (line["temperature"], line["verdict"]) == (None, "unknown")
    # Where the drift is defined it is that of an OU process, whose rate no bound may exceed.
    lines = load_study(tmp_path / "study.toml").lines
    exact = ou_rates(lines, gamma=1, volatility=3, horizon=1).current[0]
    assert line["temperature_status"] == "above" and 0 < line["temperature_unconverged"] <= exact


def test_init_writes_a_study_that_runs_and_keeps_what_exists(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["init"]) == 0
    assert main(["rates", "study.toml"]) == 0
    (tmp_path / "study.toml").write_text("mine")
    assert main(["init"]) == main(["rates", "study.toml", "--csv", "study.toml"]) == 2
    assert (tmp_path / "study.toml").read_text() == "mine"
    assert "exists" in capsys.readouterr().err


@pytest.mark.parametrize("mistake", [False, True])
def test_help_and_mistakes_do_not_import_jax(mistake, tmp_path):
    (tmp_path / "study.toml").write_text(UNDEFINED.replace("horizon", "horizn"))
    done = run("rates", tmp_path / "study.toml") if mistake else run("--help")
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "fwsolve.cli" in imported
    assert "jax" not in imported
    assert done.returncode == 2 * mistake
    assert ("horizon" in done.stderr) == mistake
    assert "Traceback" not in done.stderr


def test_a_second_run_compiles_nothing(tmp_path):
    def rates(folder):
        done = run("rates", "ieee14", "--json", FWSOLVE_CACHE=str(folder))
        assert done.returncode == 0
        return strict(done.stdout)["lines"], "jaxopt" in done.stderr

    first, compiled = rates(tmp_path)
    assert compiled
    assert rates(tmp_path) == (first, False)


def test_text_stays_text_in_csv():
    assert csv_text([{"a": "=1+1", "b": -2.0, "c": float("nan")}]) == "a,b,c\n'=1+1,-2.0,\n"


def test_numbers_for_people():
    assert probability_text(-400 * 2.302585092994046 + 1) == "2.72e-400"
    assert rate_text(129.99, float("inf"), "above") == "above 129"
    assert rate_text(1.5, 0.02, "inaccurate") == "1.5 ± 0.02 (not converged)"


@pytest.mark.parametrize("command", ["rates", "limits", "region", "opf", "taylor"])
def test_a_command_fits_a_screen_and_ends_with_its_verdict_and_a_line(capsys, command):
    controls = ["--controls", "6", "9", "--partition", "none"] if command == "region" else []
    assert main([command, "ieee118", *controls]) == 0
    printed = capsys.readouterr().out
    verdict = printed[printed.index("\nVerdict: ") + 1 :]
    assert len(printed.splitlines()) < 50 and len(verdict.splitlines()) <= 2
    named = set(re.findall(r" (\d+-\d+(?:#\d+)?)", verdict))
    assert named and named <= set(load_study("ieee118").labels)


def test_the_rows_that_are_not_shown_are_counted(capsys):
    assert main(["rates", "ieee14"]) == 0
    assert "Not shown: 9 safe. --all shows them." in capsys.readouterr().out
    assert main(["rates", "ieee14", "--all"]) == 0
    assert len(re.findall(r"(?m)^\d+-\d+ ", capsys.readouterr().out)) == 19
