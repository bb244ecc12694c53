"""Operating points, changed values, and the bundled and documented studies."""

import pickle
import re
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fwsolve.errors import InputError
from fwsolve.grid import GridSplit, read_grid
from fwsolve.grid.formats.locate import locate_case
from fwsolve.study import EXAMPLES, load_study, template

MANUAL = (Path(__file__).parents[2] / "docs" / "study-file.md").read_text(encoding="utf-8")
STUDIES = re.findall(r"(?s)```toml\n(format = 1.*?)```", MANUAL)
OU = 'model = "ou"\ngamma = 1\nstd = 2\n'


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_branch_of_an_example_is_accounted_for(name):
    study = load_study(name)
    everything = np.concatenate([study.branches, *study.left_out.values()])
    assert_array_equal(np.sort(everything), np.arange(len(study.grid.flows)))
    assert len(set(study.labels)) == len(study.limits) == len(study.branches)
    assert study.name == name


def test_ieee14():
    study = load_study("ieee14")
    assert_array_equal(study.grid.flows, read_grid("case14").flows)
    assert_allclose(study.limits, 1.5 * np.abs(study.grid.flows[study.branches]))
    assert {reason: list(rows) for reason, rows in study.left_out.items()} == {"no base flow": [13]}
    assert study.target_rate == pytest.approx(0.25 * np.log(1e7))
    assert study.controls == (6, 9)


@pytest.mark.parametrize(("name", "loading"), [("ieee118", 1), ("ieee118-wind", 0.8)])
def test_the_opf_respects_the_margin(name, loading):
    study = load_study(name)
    assert max(abs(study.grid.flows[study.branches]) / study.limits) == pytest.approx(loading)


def test_the_opf_cannot_move_a_generator_that_has_a_mean():
    capacity = np.array([65, 626, 742, 212, 63, 512, 66, 153, 87, 45, 40])
    assert_allclose(load_study("ieee118-wind").grid.generators.output[37:48], 0.4 * capacity)


def test_no_whole_study_of_the_manual_is_passed_over():
    assert len(STUDIES) == len(re.findall(r"(?m)^format = ", MANUAL)) > 0


@pytest.mark.parametrize("text", [template(), *STUDIES])
def test_the_template_and_the_manual_load(tmp_path, text):
    for name, table in re.findall(r"(?s)`(\w+\.csv)`:\n```csv\n(.*?)```", MANUAL):
        (tmp_path / name).write_text(table)
    (tmp_path / "study.toml").write_text(text, encoding="utf-8")
    study = load_study(tmp_path / "study.toml")
    assert study.lines.sensitivity.shape == (len(study.labels), len(study.sde.x0))


@pytest.mark.parametrize(
    ("keys", "added"),
    [
        ('kind = "generator"', 0),
        ('kind = "generator"\nmean = 55', 15),
        ('kind = "fluctuation"\nmean = 55', 0),
        ('kind = "new"\nmean = 55', 55),
    ],
)
def test_the_kind_decides_what_the_mean_adds(load, keys, added):
    case, study = read_grid("case14"), load(f"[[injection]]\nbus = 2\n{keys}\n{OU}")
    assert_allclose(study.grid.flows, case.flows + added * case.sensitivities([2])[:, 0], atol=1e-9)
    assert_array_equal(study.limits, 1.5 * np.abs(case.flows[study.branches]))


def test_at_moves_the_means_of_generators_only():
    study = load_study("ieee14-wind")
    moved = study.at(study.grid.with_dispatch([0, 70, 10, 0, 0]))
    assert_array_equal(moved.sde.x0, [70, 10])
    assert_array_equal(moved.limits, study.limits)
    assert moved.fingerprint != study.fingerprint
    assert moved.with_values({"tau": 2}).grid is moved.grid
    with pytest.raises(InputError, match="needs a grid made from"):
        study.at(read_grid("case9"))


def test_noise_depends_on_dispatch(load):
    generator = f'[[injection]]\nbus = 2\nkind = "generator"\n{OU}'
    assert not load(generator).noise_depends_on_dispatch
    assert load(generator.replace("std = 2", 'std = "0.1 * mean"')).noise_depends_on_dispatch
    assert load(generator.replace('"ou"', '"cir"')).noise_depends_on_dispatch
    assert not load(generator.replace('"ou"', '"cir"\nmean = 9')).noise_depends_on_dispatch


def test_with_values_is_the_study_as_if_written_so(load):
    farms = "[[injection]]\nbus = [13, 14]\nkind = 'new'\nmodel = 'ou'\n"
    study = load(farms + "mean = 1\ngamma = 1\nstd = 2")
    top = {"tau": "6 min", "horizon": 2, "load_level": 1.1, "outage": "6-13"}
    values = {"injection.14.gamma": 5, "injection.gamma": 3, "injection.volatility": 4}
    varied = study.with_values(top | values | {"injection.mean": np.float64(2)})
    written = load(
        farms + "mean = 2\ngamma = [3, 5]\nvolatility = 4", **{k: repr(v) for k, v in top.items()}
    )
    assert varied.fingerprint == written.fingerprint != study.fingerprint
    assert_array_equal(varied.grid.flows, written.grid.flows)
    assert_array_equal(varied.limits, study.limits[np.array(study.labels) != "6-13"])
    assert list(varied.left_out["out of service"]) == [12]
    assert varied.with_values({"outage": "none"}).labels == study.labels


def test_an_outage_comes_after_the_dispatch():
    study = load_study("ieee118-wind")
    after = study.with_values({"outage": "42-49#2"})
    assert_allclose(after.grid.generators.output, study.grid.generators.output, atol=1e-8)
    assert set(study.labels) - set(after.labels) == {"42-49#2"}
    with pytest.raises(InputError, match="could mean 42-49#1 or 42-49#2"):
        study.with_values({"outage": "42-49"})


def test_an_outage_that_splits_the_grid_says_so(load):
    with pytest.raises(GridSplit, match="bus 8"):
        load().with_values({"outage": "7-8"})


def test_another_region_starts_from_the_deterministic_dispatch(load, monkeypatch):
    calls = []

    def operating_point(study, region):
        calls.append((study.horizon, region))
        return study.grid.with_dispatch([0, 50, 0, 0, 0])

    stand_in = types.SimpleNamespace(operating_point=operating_point)
    monkeypatch.setitem(sys.modules, "fwsolve.study.opf", stand_in)
    study = load(dispatch="{ region = 'Lower Bound' }")
    study.with_values({"outage": "6-13"})
    study.with_values({"horizon": 2})
    assert calls == [(1, "lower_bound"), (2, "lower_bound")]
    assert study.grid.generators.output[1] == 50


def test_sweep_axes(load):
    study = load("""
        FARM
        [sweep]
        tau = ["15 min", 1]
        load_level = { start = 0.7, stop = 1.1, count = 5 }
        "injection.gamma" = { start = 0.1, stop = 10, count = 3, spacing = "log" }
        injection.13.std = "2 * gamma"
        outage = ["none", "all"]
        """)
    assert study.sweep == {
        "tau": (0.25, 1),
        "load_level": (0.7, 0.8, 0.9, 1, 1.1),
        "injection.gamma": (0.1, 1, 10),
        "injection.13.std": ("2 * gamma",),
        "outage": ("none", *study.labels[:13], "7-8", *study.labels[13:]),
    }
    assert study.with_values({key: axis[0] for key, axis in study.sweep.items()}).name == "study"
    assert study.fingerprint != load().fingerprint


def test_the_fingerprint_follows_the_case_file_and_not_its_name(load):
    text = locate_case("case14", Path()).read_bytes()
    same = load(case='"mine.m"', files={"mine.m": text}, tau='"30 min"')
    other = load(case='"mine.m"', files={"mine.m": text.replace(b"21.7", b"21.8")})
    assert load().fingerprint == same.fingerprint != other.fingerprint


def test_a_pickled_study_leaves_its_caches_behind():
    study = load_study("ieee14-wind")
    size = len(pickle.dumps(study))
    _ = study.sde, study.lines
    data = pickle.dumps(study)
    copy = pickle.loads(data)
    assert len(data) == size
    assert copy.fingerprint == study.fingerprint
    assert_array_equal(copy.with_values({"tau": 1}).lines.flow, study.lines.flow)
