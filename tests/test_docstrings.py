"""Every public name is described in full, and every example in a docstring gives what it shows."""

import doctest
import importlib
import inspect
import math
import re
from pathlib import Path

import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import fwsolve as fw

ROOT = Path(__file__).parents[1]
MODULES_WITH_EXAMPLES = sorted(
    ".".join(file.relative_to(ROOT).with_suffix("").parts)
    for file in (ROOT / "fwsolve").rglob("*.py")
    if ">>>" in file.read_text(encoding="utf-8")
)
PUBLIC = {name: getattr(fw, name) for name in fw.__all__ if name != "plot"}
PUBLIC |= {f"plot.{name}": getattr(fw.plot, name) for name in fw.plot.__all__}
FUNCTIONS = [name for name, value in PUBLIC.items() if inspect.isfunction(value)]
# The classes that users make themselves. The others are results.
INPUTS = ["SDE", "Lines", "Endpoint", "Threshold", "Integral", "Conductor", "Weather"]


def section(docstring, *titles):
    found = re.search(rf"^(?:{'|'.join(titles)}):\n((?:    .*\n|\n)+)", docstring + "\n", re.M)
    return found[1] if found else ""


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_a_docstring_of_its_own(name):
    docstring = PUBLIC[name].__doc__
    assert docstring and not docstring.startswith(f"{name}(")  # as a dataclass makes one up


@pytest.mark.parametrize("name", FUNCTIONS + INPUTS)
def test_arguments_result_and_an_example_are_given(name):
    docstring, signature = inspect.getdoc(PUBLIC[name]), inspect.signature(PUBLIC[name])
    assert any(example.want for example in doctest.DocTestParser().get_examples(docstring))

    pattern = r"The arguments( and the result)? are those of\s+`(\w+)`"
    borrowed = re.search(pattern, docstring)
    source = inspect.getdoc(PUBLIC[borrowed[2]]) if borrowed else docstring
    entries = re.findall(r"^    (\w[\w, ]*): \S", section(source, "Args", "Attributes"), re.M)
    described = {one for entry in entries for one in entry.split(", ")}
    assert described == {one for one in signature.parameters if not one.startswith("_")}

    if name in FUNCTIONS and signature.return_annotation is not None:
        result = source if borrowed and borrowed[1] else docstring
        assert re.search(r"^Returns:$|\AReturn |which are\s+returned", result, re.M)


@pytest.mark.filterwarnings("error::fwsolve.ConvergenceWarning")
@pytest.mark.parametrize("module", MODULES_WITH_EXAMPLES)
def test_examples(module, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    scope = {"fw": fw, "np": np, "jnp": jnp, "math": math}
    results = doctest.testmod(importlib.import_module(module), extraglobs=scope, verbose=False)
    pyplot.close("all")
    assert results.attempted and not results.failed
