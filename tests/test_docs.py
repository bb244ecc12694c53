"""Every example in the manual runs. Study files in it are loaded by the study's own tests."""

import ast
import re
import shlex
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

import fwsolve as fw
from fwsolve.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = {*fw.__all__, *(f"plot.{name}" for name in fw.plot.__all__)}


def text(file):
    return file.read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text(page), re.M | re.S)


def commands(page):
    lines = (line for block in blocks(page, "sh") for line in block.splitlines())
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("fwsolve ")]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    matplotlib.use("agg")
    (tmp_path / "docs" / "figures").mkdir(parents=True)
    for study in (ROOT / "docs" / "figures").glob("*.toml"):
        (tmp_path / study.relative_to(ROOT)).write_bytes(study.read_bytes())
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


def write_files(page):
    """A TOML block whose first line is a comment such as `# wind.toml` is that file."""
    for block in blocks(page, "toml"):
        if named := re.match(r"# (\S+\.toml)\n", block):
            Path(named[1]).write_text(block, encoding="utf-8")


@pytest.mark.filterwarnings("error::fwsolve.ConvergenceWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.stem)
def test_python_examples(page, capsys):
    """A comment after `print(...)` that starts with a number gives the start of what it prints."""
    write_files(page)
    scope = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), scope)
        printed = capsys.readouterr().out
        promises = re.findall(r"^print\(.*\)  # (-?\d[\d.]*\d)\.\.\.(e[+-]?\d+)?", block, re.M)
        for digits, exponent in promises:
            assert re.search(
                rf"(?<![\d.-]){re.escape(digits)}\d*{re.escape(exponent)}(?![\de])", printed
            )


@pytest.mark.parametrize("page", [p for p in PAGES if commands(p)], ids=lambda p: p.stem)
def test_commands(page, capsys):
    """In a tutorial, a block of text quotes what the commands print."""
    write_files(page)
    for arguments in commands(page):
        assert main(arguments) == 0, arguments
    printed = capsys.readouterr().out
    if page.stem.startswith("tutorial"):
        for quoted in blocks(page, "text"):
            assert " ".join(quoted.split()) in " ".join(printed.split())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", text(page))
    assert not [target for target in targets if not (page.parent / target).exists()]


def test_the_reference_has_each_public_name_once():
    listed = re.findall(r"^::: fwsolve\.(\S+)$", text(ROOT / "docs" / "reference.md"), re.M)
    assert sorted(listed) == sorted(PUBLIC - {"plot"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page_uses_only_public_names(page):
    assert not set(re.findall(r"\bfw\.((?:plot\.)?[A-Za-z]\w*)", text(page))) - PUBLIC - {"NAME"}


def test_the_readme_leads_to_every_page_and_notebook():
    linked = {ROOT / target for target in re.findall(r"\]\(([^)#]+)", text(ROOT / "README.md"))}
    assert not {*ROOT.glob("docs/*.md"), *ROOT.glob("notebooks/*.ipynb")} - linked


def test_the_reasons_that_the_manual_explains_are_the_solvers_own():
    quoted = re.findall(r'^\| "(.+?)" \|', text(ROOT / "docs" / "convergence.md"), re.M)
    files = [ROOT / "fwsolve" / "progress.py", *(ROOT / "fwsolve" / "action").rglob("*.py")]
    nodes = (node for file in files for node in ast.walk(ast.parse(text(file))))
    messages = [str(node.value) for node in nodes if isinstance(node, ast.Constant)]
    assert quoted
    assert not [reason for reason in quoted if not any(reason in one for one in messages)]
