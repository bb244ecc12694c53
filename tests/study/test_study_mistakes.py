"""A mistake gets its cause and its place, and never needs JAX."""

import re
import subprocess
import sys
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fwsolve.errors import InputError
from fwsolve.study import load_study, template
from fwsolve.study.file.toml_file import read_toml


def farm(**changes):
    """An injection whose header is on line 7, with its keys below it in this order."""
    keys = {"bus": 13, "kind": "'new'", "model": "'jacobi'", "mean": 5, "capacity": 20}
    keys |= {"gamma": 1, "std": 1} | changes
    return "[[injection]]\n" + "".join(f"{k} = {v}\n" for k, v in keys.items() if v is not None)


def own(drift, **changes):
    """The drift is on line 12."""
    return farm(model=None, gamma=None, std=None, drift=repr(drift), diffusion=1, **changes)


@pytest.mark.parametrize(
    ("top", "message"),
    [
        ({"format": None}, "must start with the line: format = 1"),
        ({"format": 2, "novel": 1}, "line 1: this study has format 2.*Upgrade"),
        ({"format": "true"}, "line 1: format must be 1"),
        ({"horizon": None, "horizn": 1}, "line 5: unknown key 'horizn'. Did you mean 'horizon'"),
        ({"horizon": None}, "the key 'horizon' is missing"),
        ({"horizon": "15 min"}, 'line 3: .*not valid TOML.*in "quotes"'),
        ({"horizon": "0,5"}, "line 3: .*decimals with a point"),
        ({"horizon": "'15 m'"}, "line 3: horizon must be hours, or a duration"),
        ({"horizon": "true"}, "line 3: horizon must be hours"),
        ({"tau": -1}, "line 4: tau must be 0 or more"),
        ({"tau": "nan"}, "line 4: tau must be a finite number"),
        ({"tau": "9" * 400}, "line 4: tau must be a finite number"),
        ({"name": "0x" + "f" * 5000}, "line 6: .*too long"),
        ({"probability": 1}, "line 5: probability must be between 0 and 1"),
        ({"probability": 0}, "line 5: probability must be between 0 and 1"),
        ({"case": "'case41'"}, "line 2: Cannot find the case"),
        ({"controls": [6, 6]}, "line 6: controls must be two different buses"),
        ({"controls": [6, 1]}, "line 6: Bus 1 is a slack"),
        ({"outage": "'1-14'"}, "line 6: the case has no branch between"),
        ({"forecast": "'absent.csv'"}, "line 6: Cannot read .*absent.csv"),
        ({"forecast": r'"data\farms.csv"'}, "line 6: .*single quotes"),
        ({"correlation": [[1, 0], [0, 1]]}, "line 6: correlation has 2 rows"),
        ({"dispatch": "{ regoin = 'current' }"}, "line 6: .*Did you mean 'region'"),
        ({"dispatch": "{ region = 'current', margin = 0.1 }"}, "line 6: a margin is for"),
        ({"curves": "{ power = [[1, 0], [1, 1]] }"}, "line 6: curves.power must be two or more"),
        ({"limits": ""}, 'rating of 0 means unlimited.*basis = "base_flow"'),
        ({"name": "[" * 5000}, "nested too deeply"),
        ({"a." * 100_000 + "a": 1}, "nested too deeply"),
        ({"name": repr("x" * 2_000_000)}, "larger than the limit of 2 MB"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_top_level(load, top, message):
    with pytest.raises(InputError, match=rf"study\.toml.*{message}"):
        load(**top)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("", "at least one"),
        (farm(bus=1), "line 8: Bus 1 is a slack"),
        (farm(bus=15), "line 8: case14 has no bus 15"),
        (farm(bus=1.5), "line 8: bus must be a whole number"),
        (farm(kind=None), "line 7: the key 'kind' is missing. Say"),
        (farm(kind="'generator'"), "line 8: bus 13 has no generator"),
        (farm(bus=2, kind="'generator'", generator=3), r"line 15: .*must be 2 \(up to 140 MW\)"),
        (farm(bus=[2, 2], kind="'generator'"), "generator 2 is given twice"),
        (farm(model="'jakobi'"), "line 10: .*Did you mean 'jacobi'"),
        (farm(mean=None), "line 7: this injection needs a mean"),
        (farm(mean=25), "line 11: mean is 25 MW at bus 13, outside"),
        (farm(mean=0), "line 14: at bus 13, mean must be strictly between"),
        (farm(start=-1), "line 15: start is -1 MW"),
        (farm(std=9), "line 14: at bus 13, std must be below"),
        (farm(std="'-mean'"), "line 14: std must be 0 or more"),
        (farm(volatility=1), "exactly one of std"),
        (farm(drift="'-x'"), "line 15: drift cannot be combined with model"),
        (farm(bus=[13, 14], std=[1, 2, 3]), "line 14: std lists 3 values"),
        (farm() + "\n" + farm(gama=1), "line 24: unknown key 'gama'. Did you mean 'gamma'"),
        (farm(epsilon=1), "line 15: .*belongs at the top"),
        (own("maen - x"), "line 12: drift uses 'maen'.*Did you mean 'mean'"),
        (own("tanhh(x)"), "line 12: .*Did you mean 'tanh'"),
        (own("9^9^9"), "line 12: drift is not a valid expression"),
        (own("log(x - mean)"), "line 12: drift is -inf at the start, where mean = 5, x = 5"),
        (own("-x", volatility=2), "line 14: volatility has no effect"),
        (own("-x", parameters="{ t = 1 }"), "line 14: 't' is taken"),
        (own("w") + "[injection.hidden.w]\nstrat = 1", "line 15: .*Did you mean 'start'"),
        ("FARM[[line]]\nbranch = 19\ninitial_temperature = 60", "line 15: .*not degrees"),
        ("FARM[[line]]\nbranch = 1\nfrom_bus = 12\nto_bus = 13", "branch 1 is 1-2, not 12-13"),
        ("FARM[[lines]]", "line 13: unknown key 'lines'. Did you mean 'line'"),
        ("FARM[sweep]\ntua = [1]", "line 14: 'tua' cannot be varied. Did you mean 'tau'"),
        ("FARM[sweep]\ntau = [1, -1]", "line 14: tau must be 0 or more"),
        ("FARM[sweep]\ntau = []", "line 14: tau must list one or more"),
        ("FARM[sweep]\ninjection.capacity = [1]", "line 14: injection.capacity has no effect"),
        (farm() + "[sweep]\ninjection.mean = [5, 30]", "line 16: with injection.mean = 30.0"),
        ("FARM[sweep]\ntau = {start=1, stop=2, count=1e9}", "line 14: count must be from 2"),
        (
            "FARM[sweep]\ntau = {start=1, stop=2, count=2000}\nhorizon={start=1,stop=2,count=999}",
            "line 15: the sweep has 1,998,000 points",
        ),
    ],
    ids=lambda value: value[-30:],
)
def test_entries(load, body, message):
    with pytest.raises(InputError, match=rf"study\.toml.*{message}"):
        load(body)


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (-0.6, "cannot all be correlated below -0.5"),
        ([[1, 0.5, 0], [0.4, 1, 0], [0, 0, 1]], "row 1, column 2 is 0.5"),
        ([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], "no noise has this correlation"),
    ],
)
def test_impossible_correlations(load, correlation, message):
    with pytest.raises(InputError, match=message):
        load(farm(bus=[12, 13, 14]), correlation=correlation)


def test_an_unknown_study_suggests_an_example():
    with pytest.raises(InputError, match="Did you mean 'ieee14-wind'"):
        load_study("ieee14wind")


def test_keys_are_found_behind_strings_lists_and_comments(tmp_path):
    path = tmp_path / "a.toml"
    path.write_text(
        'a = """\n[b] # "\n"""\nc = [ # ]\n {d = 1.5},\n {d = "}"},\n]\n'
        "[[e]]\n[[e]]\n[e.f]\n'g.h' . i = 1979-05-27 07:32:00\n"
    )
    lines = read_toml(path)[1]
    assert ("b",) not in lines
    assert [lines["c", 1, "d"], lines["e", 1], lines["e", 1, "f", "g.h", "i"]] == [6, 9, 11]


ODD_VALUES = ["0", "-1", "1e100", "1e-300", "inf", "true", "''", "'x'", "[]", "[[]]", "[1, 'a']"]
ODD_VALUES += ["{}", "{ a = 1 }", "[{ a = [] }]", "2030-01-01", r'"\u0000"', "'1/mean'", "13"]
EVERY_KEY = re.sub(r"(?m)^# (?=[\w.]+ = |\[)", "", template())
EVERY_KEY = re.sub(
    r"(?s)forecast = .*?\n|\[dispatch].*?\n\n|\[\[injection]]\nfile.*?\n\n", "", EVERY_KEY
)


@settings(
    derandomize=True,
    max_examples=300,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    st.sampled_from(list(re.finditer(r"(?m)^[\w.]+ = (.*)", EVERY_KEY))),
    st.sampled_from(ODD_VALUES),
)
def test_any_value_gives_a_study_or_an_input_error(tmp_path, key, value):
    path = tmp_path / "study.toml"
    path.write_text(EVERY_KEY[: key.start(1)] + value + EVERY_KEY[key.end(1) :])
    with suppress(InputError):
        load_study(path)


def test_the_template_works_with_its_options_switched_on(tmp_path):
    (tmp_path / "study.toml").write_text(EVERY_KEY)
    assert len(load_study(tmp_path / "study.toml").sweep) == 4


def test_loading_never_imports_jax(write):
    path = write(farm() + "[sweep]\ninjection.std = [1, 9]", dispatch="{ region = 'temperature' }")
    script = f"""
import sys
from fwsolve.errors import InputError
from fwsolve.study import EXAMPLES, load_study
for name in EXAMPLES:
    study = load_study(name).with_values({{"tau": 1, "load_level": 0.99}})
    study.labels, study.notes, study.fingerprint, study.state_names
try:
    load_study({str(path)!r})
except InputError as error:
    print("std must be below" in str(error), "jax" in sys.modules)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.split() == ["True", "False"], result.stderr
