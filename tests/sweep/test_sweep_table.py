"""What a sweep's table holds."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fwsolve as fw
from fwsolve import compiled
from fwsolve.capacity import dispatch
from fwsolve.cli import main
from fwsolve.grid.balancing import participation_factors
from fwsolve.grid.conductors import Weather, rate_line
from fwsolve.overload import rates
from fwsolve.sweeps.point import PointSolver


def test_every_row_is_the_closed_form_of_its_own_point(write):
    axes = 'outage = ["none", "9-14"]\nload_level = [0.9, 1.1]\nhorizon = ["30 min", 2]\n'
    table = fw.sweep(write(axes + "injection.gamma = [0.5, 3]")).to_pandas()
    case = fw.read_grid("case14")
    assert table.point.nunique() == 16 and len(table) == 8 * 19 + 8 * 18
    assert table[table.point == 1]["injection.gamma"].iloc[0] == 3
    for (outage, level, horizon, gamma), rows in table.groupby(list(table.columns[1:5])):
        grid, index = case.with_load_level(level), rows.branch - 1
        grid = grid if outage == "none" else grid.without_branch(16)
        limits = 3 * np.abs(case.flows[index])
        gap = np.maximum(1 - np.abs(grid.flows[index]) / limits, 0)
        power = (2 * grid.sensitivities([13])[index, 0] / limits) ** 2
        variance = power * (1 - np.exp(-2 * gamma * horizon)) / gamma
        expected = gap**2 / np.maximum(variance, 1e-20)
        assert np.minimum(rows.current.to_numpy(), 1e9) == pytest.approx(np.minimum(expected, 1e9))
        assert rows.temperature.astype("float32").is_monotonic_increasing


def test_outages_are_recorded_and_compile_nothing_new(write):
    fw.sweep(write("tau = 0.5"))
    before = set(compiled._executables)
    found = fw.sweep(write('outage = ["none", "all"]'))
    assert set(compiled._executables) == before
    assert found.converged and found.statuses.count("solved") == 20
    (split,) = (row for row in found.records() if row["point_status"] == "split")
    assert (split["outage"], split["line"], split["temperature"]) == ("7-8", None, None)
    assert "cuts off bus 8" in split["point_reason"]


def test_outages_share_one_dispatch(write, monkeypatch):
    study = fw.load_study(write(top='dispatch = { region = "deterministic" }'))
    calls, real = [], dispatch.solve_dispatch
    monkeypatch.setattr(dispatch, "solve_dispatch", lambda *a: calls.append(a) or real(*a))
    found = fw.sweep(study, {"outage": ("1-5", 17, "none"), "load_level": np.array([0.8, 0.9])})
    assert len(calls) == 2
    direct = study.with_values({"outage": "9-14", "load_level": 0.8})
    flows = {row["line"]: row["flow_mw"] for row in found.records() if row["point"] == 2}
    assert [flows[label] for label in direct.labels] == list(direct.lines.flow * direct.limits)


def test_a_failed_point_loses_nothing_else_and_is_tried_again(write, solved, capsys):
    study = write("load_level = [1, 50, 0.9]", 'dispatch = { region = "deterministic" }')
    assert main(["sweep", study, "--json"]) == 3
    rows = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)["rows"]
    assert [row["point_status"] for row in rows] == ["solved"] * 19 + ["failed"] + ["solved"] * 19
    assert "study.toml" in rows[19]["point_reason"]
    assert main(["sweep", study]) == 3
    assert solved[3:] == [{"load_level": 50}] and "Point 1, failed" in capsys.readouterr().out


def test_any_exception_fails_only_its_point(write, monkeypatch):
    real = PointSolver._solve
    monkeypatch.setattr(PointSolver, "_solve", lambda p, s: real(p, s) if s.horizon < 2 else 1 / 0)
    with pytest.warns(fw.ConvergenceWarning, match="1 failed"):
        found = fw.sweep(write("horizon = [2, 1]"))
    assert found.statuses == ("failed", "solved") and found.verdict == "unknown"
    assert "ZeroDivisionError" in found.records()[0]["point_reason"]


def test_an_unconverged_line_is_kept_and_is_no_plain_number(write, monkeypatch):
    real = rates.solve

    def solve(kind, *rest, **options):
        found = real(kind, *rest, **options)
        if kind == "temperature":
            found.status[0], found.error[0] = "inaccurate", 1.0
        return found

    monkeypatch.setattr(rates, "solve", solve)
    with pytest.warns(fw.ConvergenceWarning, match="1 did not converge"):
        first, spoilt = fw.sweep(write("tau = 0.5"), top=1).records()
    assert first["point_status"] == "not converged" and "Line 1-2" in first["point_reason"]
    assert np.isnan(spoilt["temperature"]) and spoilt["temperature_unconverged"] > 0


def test_top_keeps_every_unsafe_line(write):
    study = write("epsilon = 500")
    unsafe = [row["line"] for row in fw.sweep(study).records() if row["verdict"] == "unsafe"]
    assert len(unsafe) > 1 and [row["line"] for row in fw.sweep(study, top=1).records()] == unsafe


def test_the_command_takes_axes_and_leaves_only_its_table(write):
    vary = ["--vary", "tau=6min:1.6:3:log", "--vary", "outage=none,17"]
    assert main(["sweep", write("horizon = [1, 2]"), *vary, "--top", "1", "--csv", "out.csv"]) == 0
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    points = list(dict.fromkeys((float(row["tau"]), row["outage"]) for row in rows))
    assert points == [(tau, outage) for tau in (0.1, 0.4, 1.6) for outage in ("none", "9-14")]
    assert all(row["format"] == "1" and row["line_tau"] == row["tau"] for row in rows)
    assert sorted(path.name for path in Path().iterdir()) == ["out.csv", "study.toml"]


def test_a_long_table_shows_what_matters_and_ends_with_the_verdict(write, capsys):
    study = write('epsilon = [0.5, 2]\noutage = ["none", "all"]')
    assert main(["sweep", study, "--journal", "points"]) == 0
    *table, last = capsys.readouterr().out.splitlines()
    rows = [row for row in fw.sweep(study, journal="points").records() if row["line"]]
    unsafe = {row["point"] for row in rows if row["verdict"] == "unsafe"}
    worst = min(rows, key=lambda row: row["temperature"] / row["target_rate"])
    shown = {int(line.split()[0]) for line in table if line.endswith("solved")}
    assert len(shown) == 30 and unsafe and unsafe < shown
    assert last.startswith("Verdict: UNSAFE") and f"{len(unsafe)} unsafe" in last
    assert f"line {worst['line']} at point {worst['point']} " in last
    assert main(["sweep", study, "--journal", "points", "--all"]) == 0
    assert capsys.readouterr().out.count(" solved\n") == 40


def test_each_point_can_rank_single_outages(write, capsys):
    study = write("tau = [0, 0.5]")
    assert main(["sweep", study, "--outages", "9-14", "7-8", "--csv", "out.csv"]) == 0
    printed = capsys.readouterr().out
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    after = fw.load_study(study).with_values({"outage": "9-14"})
    pairs = {r["line"]: float(r["current"]) for r in rows if r["outage_line"] and r["point"] == "1"}
    direct = fw.current_rate(after.sde, after.lines, horizon=1).rate
    assert [pairs[label] for label in after.labels] == pytest.approx(list(direct))
    assert "12-13|9-14" in printed and "would split the grid" in printed.splitlines()[-1]
    assert "line 12-13 after the outage of 9-14 at point 0" in printed.splitlines()[-1]

    # Without 9-14, bus 14 hangs on 13-14, whose loss is then not assessed: the notes must say so.
    found = fw.sweep(write('outage = ["none", "9-14"]', 'outages = ["13-14"]'))
    assert any(note.startswith("Point 1, note") and "13-14" in note for note in found.notes)


def test_balancing_and_weather_can_be_swept(write):
    conductor = 'branch = 19, conductor = "Linnet", voltage = 13.8, max_temperature = 75'
    axes = 'balancing = ["capacity", "headroom"]\nweather.ambient = [10, 35]'
    table = fw.sweep(write(axes, f"line = [{{ {conductor} }}]")).to_pandas()
    grid = fw.read_grid("case14")
    rows = table[table.line == "12-13"].to_dict("records")
    assert len(rows) == 4
    for row in rows:
        weather = Weather(ambient=row["weather.ambient"])
        rating = rate_line("Linnet", weather, voltage_kv=13.8, max_temperature=75)
        shares = participation_factors(grid, row["balancing"])
        moved = grid.with_injections([13, *grid.generators.bus], [1, *-shares])
        variance = (2 * (moved.flows[18] - grid.flows[18])) ** 2 * (1 - np.exp(-2))
        assert (row["limit_mw"], row["line_tau"]) == pytest.approx((rating.limit, rating.tau))
        assert row["current"] == pytest.approx((rating.limit - grid.flows[18]) ** 2 / variance)


def test_what_the_reader_left_out_is_in_the_foot_and_the_json(write, capsys):
    text = (Path(__file__).parents[1] / "grid" / "triangle.m").read_text()
    link = "mpc.dcline = [10 35 1 12 12 0 0 1 1 0 50 0 0 0 0 0 0];"
    Path("linked.m").write_text(f"{text}\n{link}\n")
    study = Path(write("tau = 1"))
    study.write_text(study.read_text().replace("case14", "linked.m").replace("= 13", "= 35"))
    assert main(["sweep", str(study)]) == 0
    assert "12 MW" in capsys.readouterr().out
    assert main(["sweep", str(study), "--json"]) == 0
    assert "12 MW" in " ".join(json.loads(capsys.readouterr().out)["notes"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axes": {}}, "nothing to sweep"),
        ({"axes": {"tua": [1]}}, "^axes: 'tua' cannot be varied. Did you mean 'tau'"),
        ({"axes": {"tau": [1, -1]}}, "^axes: tau must be 0 or more"),
        ({"axes": [1]}, "must be a dict"),
        ({"workers": 0}, "workers must be a whole number"),
        ({"wait": -1}, "wait must be positive"),
        ({"workers": 2, "scheduler": object()}, "not both"),
        ({"tolerance": 1}, "tolerance must lie"),
    ],
)
def test_bad_input_is_named(write, options, message):
    with pytest.raises(fw.InputError, match=message):
        fw.sweep(write("tau = 1"), **options)


def test_mistakes_and_a_missing_extra_show_before_jax_is_imported(write):
    program = (
        "import sys; from fwsolve.cli import main; sys.modules['distributed'] = None\n"
        "for more in (['--workers', '2'], ['--vary', 'tau'], ['--vary', 'outage=1-14']):\n"
        f"    print(int(main(['sweep', {write('tau = 1')!r}, *more])), 'jax' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == "2 False\n" * 3
    assert all(text in done.stderr for text in (".[dask]", "KEY=A,B,C", "buses 1 and 14"))
