"""What version 0.1.0 promised still holds: its interface, and its files of format 1.

The other files in this folder were written by 0.1.0, and are never made anew. `interface.json` is
what `describe_class`, `describe_function` and `describe_commands` gave for it.
"""

import argparse
import csv
import dataclasses
import enum
import inspect
import io
import json
import re
import shutil
from operator import attrgetter
from pathlib import Path

import pytest

import fwsolve as fw
from fwsolve.cli import app, main

HERE = Path(__file__).parent
INTERFACE = json.loads((HERE / "interface.json").read_text(encoding="utf-8"))
RUNS = {
    "rates.json": "rates --json",
    "rates.csv": "rates --csv",
    "taylor.csv": "taylor --tau 0.5 --csv",
    "probability.json": "probability --method sharp --json",
    "limits.csv": "limits --csv",
    "region.json": "region --partition none --json",
    "opf.json": "opf --json",
    "sweep.csv": "sweep --top 1 --csv",
}
# Estimates of error and sentences for people may change, but must still be there.
MAY_CHANGE = re.compile(r"(^|_)(error|reason|notes|summary)$")


def describe_function(function):
    """The parameters in their order, with "*" before those that can only be named."""
    words = []
    for one in inspect.signature(function).parameters.values():
        if one.kind is one.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        words.append(one.name if one.default is one.empty else f"{one.name}={one.default!r}")
    return words


def describe_class(cls):
    """The public attributes, and the classes that it can be caught or checked as."""
    names = set(dir(cls)) - set(dir(ValueError)) - set(dir(str) if issubclass(cls, str) else ())
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    words = {name for name in names if not name.startswith("_")}
    if issubclass(cls, enum.Enum):
        words = {f"{member.name}={member.value}" for member in cls}
    if issubclass(cls, Exception):
        words |= {base.__name__ for base in cls.__mro__}
    return sorted(words)


def describe_commands():
    """Each command's arguments: how many values one takes, and its choices."""
    (commands,) = (a for a in app._parser()._actions if isinstance(a, argparse._SubParsersAction))
    found = {}
    for name, parser in commands.choices.items():
        words = found[name] = []
        for action in parser._actions:
            for flag in action.option_strings or [action.dest]:
                words.append(f"{flag}[{1 if action.nargs is None else action.nargs}]")
                words += [f"{flag}={choice}" for choice in action.choices or ()]
    return found


def positional_and_named(words):
    star = words.index("*") if "*" in words else len(words)
    return words[:star], words[star + 1 :]


@pytest.mark.parametrize("name", INTERFACE["functions"])
def test_a_released_call_still_means_the_same(name):
    old_positional, old_named = positional_and_named(INTERFACE["functions"][name].split(", "))
    positional, named = positional_and_named(describe_function(attrgetter(name)(fw)))
    assert positional[: len(old_positional)] == old_positional
    assert set(old_named) <= {*positional, *named}
    added = {*positional, *named} - {*old_positional, *old_named}
    assert all("=" in word for word in added), "a new parameter needs a default"


@pytest.mark.parametrize("name", INTERFACE["classes"])
def test_a_released_class_keeps_its_attributes(name):
    assert not set(INTERFACE["classes"][name].split(", ")) - set(describe_class(getattr(fw, name)))


@pytest.mark.parametrize("name", INTERFACE["commands"])
def test_a_released_command_keeps_its_flags(name):
    assert not set(INTERFACE["commands"][name].split(", ")) - set(describe_commands()[name])


def parsed(name, text):
    def value(cell):
        try:
            return float(cell)
        except ValueError:
            return cell

    if name.endswith(".json"):
        return json.loads(text)
    rows = csv.DictReader(io.StringIO(text))
    return [{heading: value(cell) for heading, cell in row.items()} for row in rows]


def differences(old, new, place=""):
    """Where `new` lacks or changes something of `old`. It may have further keys."""
    if isinstance(old, dict):
        for key in old:
            if key not in new:
                yield f"{place}.{key} is gone"
            elif not MAY_CHANGE.search(key):
                yield from differences(old[key], new[key], f"{place}.{key}")
    elif isinstance(old, list) and len(old) == len(new):
        for position, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, f"{place}[{position}]")
    elif new != (pytest.approx(old, rel=1e-3, abs=0) if isinstance(old, float) else old):
        yield f"{place} was {old!r:.60}, and is {new!r:.60}"


@pytest.fixture
def copies(tmp_path, monkeypatch):
    for name in ("study.toml", "study.journal"):
        shutil.copy(HERE / name, tmp_path)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", RUNS)
def test_a_released_study_gives_its_released_results(name, copies, capsys):
    Path("study.journal").unlink()
    command, *options = RUNS[name].split()
    assert main([command, "study.toml", *options]) == 0
    old = parsed(name, (HERE / name).read_text(encoding="utf-8"))
    assert not list(differences(old, parsed(name, capsys.readouterr().out)))


def test_a_released_journal_is_resumed(copies, capsys):
    assert main(["sweep", "study.toml", "--top", "1", "--journal", "study.journal", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["resumed"] == 2
