"""What the figures of rates and paths draw, read back from their axes."""

import io
import subprocess
import sys
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import fwsolve as fw
from fwsolve.cli import main
from fwsolve.status import Status


def curves(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def texts(figure):
    """The figure as SVG, in which plain text stays whole and typeset mathematics does not."""
    buffer = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(buffer, format="svg")
    return buffer.getvalue()


@pytest.fixture(scope="module")
def study():
    return fw.load_study("ieee14-wind")


@pytest.fixture(scope="module")
def paths(study):
    found = fw.temperature_rate(study.sde, study.lines, horizon=study.horizon).paths
    return dict(zip(study.labels, found, strict=True))


@pytest.fixture(scope="module")
def accuracy():
    line = fw.Lines([[1]], [0.5], 0.5, labels=["$5 to $6"])
    return fw.taylor_accuracy(fw.ou(0.0, gamma=1, volatility=1), line, horizon=4, taus=[0, 0.5, 8])


def test_importing_fwsolve_loads_neither_matplotlib_nor_jax():
    program = "import sys, fwsolve; fwsolve.plot; print({'matplotlib', 'jax'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"


def test_rates_against_tau(accuracy):
    ax = Figure().add_subplot()
    assert fw.plot.rates_against_tau(accuracy, ax=ax) is ax
    exact, heuristic = (curves(ax)[name].T for name in ("temperature (exact)", "Taylor heuristic"))
    assert heuristic[1] == pytest.approx(0.25 * (1 + 2 * heuristic[0]) / (1 - np.exp(-8)))
    assert np.interp(0.5, *exact) == pytest.approx(0.369, abs=5e-4)
    (shade,) = ax.collections
    assert shade.get_paths()[0].contains_point((0.5, 0.45))
    assert "(h)" in ax.get_xlabel() and ">Line $5 to $6<" in texts(ax.figure)


def test_an_unconverged_rate_leaves_a_gap_and_a_mark(accuracy):
    (whole,) = accuracy._curves
    statuses = whole.statuses.copy()
    statuses[whole.tau == 0.5, -1] = "inaccurate"
    spoilt = replace(accuracy, _curves=[replace(whole, statuses=statuses)])
    drawn = curves(fw.plot.rates_against_tau(spoilt, ax=Figure().add_subplot()))
    taus, rates = drawn["temperature (exact)"].T
    assert taus[np.isnan(rates)].tolist() == drawn["not converged"][:, 0].tolist() == [0.5]


def test_the_map_is_hatched_beyond_ln_2():
    ax = fw.plot.taylor_error_map(0.5, ax=Figure().add_subplot())
    (unsafe,) = (c.get_paths()[0] for c in ax.collections if c.hatches[0])
    points = {(0.67, 0.0101): False, (0.73, 0.0101): True, (4, 0.125): True, (1, 1): False}
    assert {point: unsafe.contains_point(point) for point in points} == points


def test_the_path_is_drawn_in_megawatts_against_its_limits(study, paths):
    top, middle, bottom = fw.plot.overload_path(
        paths["12-13"], study=study, axes=Figure().subplots(3)
    )
    branch = study.branches[study.labels.index("12-13")]
    base, moved = study.grid.flows[branch], [curves(top)[n][:, 1] for n in ("bus 2", "bus 13")]
    flow = base + study.grid.sensitivities([2, 13])[branch] @ (moved - np.c_[[40, 10]])
    assert middle.lines[0].get_ydata() == pytest.approx(flow)
    assert curves(middle)["limit"][0, 1] == pytest.approx(1.5 * base)
    heat = fw.line_temperature(paths["12-13"].ts, flow / (1.5 * base), tau=0.5)
    assert bottom.lines[0].get_ydata() == pytest.approx(heat, abs=1e-4)
    assert heat[-1] == pytest.approx(1, abs=1e-4)
    (bound,) = (line for line in top.lines if len(line.get_ydata()) == 2)
    assert bound.get_ydata()[0] == pytest.approx(0, abs=1e-6)
    assert "MW" in top.get_ylabel() and "MW" in middle.get_ylabel() and "(h)" in bottom.get_xlabel()


def test_a_path_that_is_missing_or_unconverged_says_so(paths):
    top, *_ = fw.plot.overload_path(paths["1-2"], axes=Figure().subplots(3))
    assert "no path, rate ∞" in top.get_title()
    rough = replace(paths["12-13"], status=Status.INACCURATE)
    top, middle, _ = fw.plot.overload_path(rough, axes=Figure().subplots(3))
    assert "not converged" in top.get_title() and middle.lines[0].get_linestyle() != "-"


def test_rates_draws_the_most_exposed_line(tmp_path, monkeypatch):
    monkeypatch.setenv("FWSOLVE_CACHE", "")
    assert main(["rates", "ieee14-wind", "--plot", str(tmp_path / "path.svg")]) == 0
    assert "Line 12-13: most likely path" in (tmp_path / "path.svg").read_text(encoding="utf-8")


def test_bad_input_is_named(accuracy, paths):
    calls = {
        "line must be one of": lambda: fw.plot.rates_against_tau(accuracy, line="x"),
        "one matplotlib Axes": lambda: fw.plot.rates_against_tau(accuracy, ax=Figure()),
        "between -1 and 1": lambda: fw.plot.taylor_error_map(1),
        "name must be one of": lambda: fw.plot.taylor_error_map(name="tailor"),
        "three matplotlib": lambda: fw.plot.overload_path(paths["1-2"], axes=Figure().subplots(2)),
        "Expected a path": lambda: fw.plot.overload_path(accuracy),
    }
    for message, call in calls.items():
        with pytest.raises(fw.InputError, match=message):
            call()
