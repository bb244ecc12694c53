import os
from pathlib import Path

import pytest

from fwsolve import compile_cache
from fwsolve.sweeps.point import PointSolver

STUDY = """\
format = 1
case = "case14"
horizon = 1
tau = 0.5
probability = 1e-4
{top}
limits = {{ basis = "base_flow", factor = 3 }}

[[injection]]
bus = 13
kind = "fluctuation"
model = "ou"
gamma = 1
volatility = 2

[sweep]
{sweep}
"""


@pytest.fixture(scope="session")
def cache(tmp_path_factory):
    """Compiled code, for other processes to share."""
    return tmp_path_factory.mktemp("compiled")


@pytest.fixture(autouse=True)
def _own_folders(tmp_path, cache, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]), prepend=os.pathsep)
    monkeypatch.setenv("FWSOLVE_CACHE", str(cache))
    monkeypatch.setattr(compile_cache, "_folder", cache)


@pytest.fixture
def write(tmp_path):
    def write(sweep="", top="", name="study.toml"):
        (tmp_path / name).write_text(STUDY.format(sweep=sweep, top=top), encoding="utf-8")
        return name

    return write


@pytest.fixture
def solved(monkeypatch):
    """The values of every point that this process has worked on."""
    seen, real = [], PointSolver.__call__
    monkeypatch.setattr(PointSolver, "__call__", lambda self, v: seen.append(v) or real(self, v))
    return seen
