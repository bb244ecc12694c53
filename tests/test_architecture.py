"""Imports point down the list of layers, and never form a circle."""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# Every folder of the package, highest first. The modules at its top lie below all of them.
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
    "reading",
]
ACTION_LAYERS = ["search", "solvers", "bounds", "events"]


def module_name(file):
    return ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(file): file for file in (ROOT / "fwsolve").rglob("*.py")}


def imports(file):
    """All that a file imports: at its top, inside functions, or only for type checking."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import, which these tests cannot follow"
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                yield submodule if submodule in MODULES else node.module


IMPORTS = {module: set(imports(file)) for module, file in MODULES.items()}


def is_in(module, package):
    return module == package or module.startswith(f"{package}.")


def users(package, *, among="fwsolve"):
    return {
        module
        for module, names in IMPORTS.items()
        if is_in(module, among) and any(is_in(name, package) for name in names)
    }


@pytest.mark.parametrize(
    ("package", "layers"), [("fwsolve", LAYERS), ("fwsolve.action", ACTION_LAYERS)]
)
def test_imports_point_down(package, layers):
    folders = {file.parent.name for file in MODULES[package].parent.glob("*/__init__.py")}
    assert folders == set(layers)
    for position, upper in enumerate(layers):
        for lower in layers[position + 1 :]:
            assert not users(f"{package}.{upper}", among=f"{package}.{lower}"), f"import {upper}"


def test_modules_at_the_top_import_no_layer():
    top = {module_name(file) for file in (ROOT / "fwsolve").glob("*.py")} - {"fwsolve.__main__"}
    for layer in LAYERS:
        assert not users(f"fwsolve.{layer}") & top, f"import {layer}"


def test_no_module_takes_names_from_the_lazy_interface():
    """That would hide from these tests where the name comes from."""
    assert not {module for module, names in IMPORTS.items() if "fwsolve" in names}


def test_no_files_import_each_other_in_a_circle():
    try:
        TopologicalSorter(IMPORTS).prepare()
    except CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))


def test_one_module_imports_jaxopt():
    assert users("jaxopt") == {"fwsolve.action.solvers.batched.loop.lbfgs"}


@pytest.mark.parametrize(
    ("part", "package"),
    [
        ("fwsolve.grid", "jax"),
        ("fwsolve.grid", "fwsolve.action"),
        ("fwsolve.grid", "fwsolve.sde"),
        ("fwsolve.reading", "jax"),
        # The closed forms and the solvers are each the other's test.
        ("fwsolve.overload.ou", "fwsolve.action"),
        ("fwsolve.overload.ou_spectrum", "fwsolve.action"),
    ],
)
def test_a_part_does_without(part, package):
    assert part in MODULES
    assert not users(package, among=part)
