"""Imports point down the list of layers, and the package works once installed."""

import ast
import json
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import fwsolve as fw

ROOT = Path(__file__).parents[1]
LAYERS = [
    "cli",
    "plot",
    "sweeps",
    "study",
    "wind",
    "capacity",
    "probability",
    "taylor",
    "overload",
    "grid",
    "action",
    "sde",
]


def imports(file, *, at_load=False):
    tree = ast.parse(file.read_text(encoding="utf-8"))
    for node in tree.body if at_load else ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


MODULES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts): file
    for file in (ROOT / "fwsolve").rglob("*.py")
}


def depth(module):
    layer = [*module.split("."), ""][1]
    return LAYERS.index(layer) if layer in LAYERS else len(LAYERS)


def test_imports_point_down():
    upward = [
        (module, name)
        for module, file in MODULES.items()
        for name in imports(file)
        if name.startswith("fwsolve.") and depth(name) < depth(module)
        if module not in ("fwsolve.__init__", "fwsolve.__main__")
    ]
    assert not upward


def test_modules_load_without_cycles():
    graph = {
        module: set(imports(file, at_load=True)) & MODULES.keys()
        for module, file in MODULES.items()
    }
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)


def test_who_may_import_what():
    def users(prefix):
        return {
            m for m, file in MODULES.items() if any(n.startswith(prefix) for n in imports(file))
        }

    assert users("jaxopt") == {"fwsolve.action.lbfgs"}
    assert not {m for m in users("jax") if m.startswith("fwsolve.grid")}
    assert not {m for m in users("fwsolve.grid") if m.startswith("fwsolve.action")}
    assert not {m for m in users("fwsolve.action") if m.startswith("fwsolve.overload.ou")}


@pytest.mark.parametrize("package", [fw, fw.plot])
def test_every_public_name_is_documented(package):
    manual = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").glob("*.md"))
    for name in package.__all__:
        assert getattr(package, name).__doc__
        assert name in manual


def test_a_built_wheel_works_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    install = ["pip", "install", "--no-deps", "--no-index", "--target", tmp_path, wheel]
    subprocess.run([sys.executable, "-m", *install], check=True, capture_output=True)
    script = (
        "import os, fwsolve.cli; assert os.path.samefile(fwsolve.__path__[0], 'fwsolve'); "
        "fwsolve.cli.main(['rates', 'ieee14', '--json'])"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, check=True
    )
    assert json.loads(done.stdout)["lines"][0]["line"] == "12-13"
