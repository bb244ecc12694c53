"""The package as users get it: built, installed, and seen from outside the checkout."""

import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import fwsolve as fw

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    """Run Python in an empty folder, with the installed wheel first on its path."""
    base = tmp_path_factory.mktemp("wheel")
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", base]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    (wheel,) = base.glob("*.whl")
    site, folder = base / "installed", tmp_path_factory.mktemp("user")
    install = ["pip", "install", "--no-deps", "--no-index", "--no-compile", "--target", site, wheel]
    subprocess.run([sys.executable, "-m", *install], check=True, capture_output=True)

    def run(*arguments):
        command, env = [sys.executable, *arguments], os.environ | {"PYTHONPATH": str(site)}
        done = subprocess.run(command, cwd=folder, env=env, capture_output=True, encoding="utf-8")
        return done.stdout or pytest.fail(done.stderr)

    assert Path(run("-c", "import fwsolve; print(fwsolve.__file__)").strip()).is_relative_to(site)
    return run


def test_a_bundled_study_runs(python):
    printed = python("-m", "fwsolve", "rates", "ieee14", "--json")
    assert json.loads(printed)["lines"][0]["line"] == "12-13"


def test_the_version_is_the_same_everywhere(python):
    def text(name):
        return (ROOT / name).read_text(encoding="utf-8")

    version = tomllib.loads(text("pyproject.toml"))["project"]["version"]
    assert python("-m", "fwsolve", "--version").split() == ["fwsolve", version]
    assert f"version: {version}" in text("CITATION.cff").splitlines()
    assert re.search(r"^## (\S+)", text("CHANGELOG.md"), re.M)[1] == version


def test_names_are_listed_before_anything_slow_is_loaded(python):
    script = (
        "import sys, fwsolve as fw; fw.Status, fw.InputError, fw.load_study; "
        "print('jacobi' in dir(fw), 'overload_path' in dir(fw.plot), "
        "'jax' in sys.modules, 'matplotlib' in sys.modules)"
    )
    assert python("-c", script).split() == ["True", "True", "False", "False"]


def test_a_type_checker_sees_every_name_and_catches_mistakes(python, tmp_path):
    names = [f"fw.{name}" for name in fw.__all__] + [f"fw.plot.{name}" for name in fw.plot.__all__]
    mistakes = {
        "fw.decay_rate": "attr-defined",
        "fw.plot.overload_paths": "attr-defined",
        "fw.load_study('ieee14').horizont": "attr-defined",
        "fw.ou(0, gamma=1, volatilty=1)": "call-arg",
        "fw.replay(fw.Status.FAILED)": "arg-type",
    }
    lines = ["import fwsolve as fw", *mistakes, *(f"reveal_type({name})" for name in names)]
    # Only fwsolve's own types are in question, and reading those of its dependencies is slow.
    settings = tmp_path / "mypy.ini"
    settings.write_text(
        "[mypy]\nfollow_imports = skip\n[mypy-fwsolve.*]\nfollow_imports = silent\n"
    )
    report = python("-m", "mypy", "--config-file", settings, "-c", "\n".join(lines))
    errors = re.findall(r"^<string>:(\d+): error: .*\[(.+)\]$", report, re.M)
    assert [(lines[int(line) - 1], code) for line, code in errors] == list(mistakes.items())
    types = dict(zip(names, re.findall(r'Revealed type is "(.*)"', report), strict=True))
    assert not [name for name, found in types.items() if found == "Any"]
