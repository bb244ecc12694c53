"""The options that commands share, and the start of a command's run."""

import argparse
import math
import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from fwsolve.capacity.kinds import MEASURES
from fwsolve.errors import InputError

if TYPE_CHECKING:
    from fwsolve.study import Study

STANDARD_OUTPUT = Path("-")
_FIGURE_KINDS = (".png", ".pdf", ".svg")


def positive_number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not value > 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return value


def probability(text: str) -> float:
    if (value := positive_number(text)) >= 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not between 0 and 1")
    return value


def add_probability(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--probability", type=probability, metavar="P", help="in place of the study's target"
    )


def add_measure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--measure",
        choices=MEASURES,
        help="in place of the study's: hold the target against each line's exp(-I/ε), or against "
        "the probability that any line overloads",
    )


def add_outages(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--outages",
        nargs="+",
        action="extend",
        metavar="LINE",
        help='in place of the study\'s single outages: "all", "none", or lines such as 12-13 or '
        "42-49#2, or their rows in the case",
    )


def add_study_options(parser: argparse.ArgumentParser, *, plot: str | None = None) -> None:
    """STUDY, --json, --csv and, if `plot` says what it draws, --plot."""
    parser.add_argument(
        "study",
        metavar="STUDY",
        help="a TOML file, or an example: ieee14, ieee14-wind, ieee118, ieee118-wind, rts-wind",
    )
    parser.add_argument("--json", action="store_true", help="print JSON and nothing else")
    parser.add_argument(
        "--csv",
        nargs="?",
        type=Path,
        const=STANDARD_OUTPUT,
        metavar="FILE",
        help="write the table as CSV to FILE, or print it if no file is named",
    )
    parser.set_defaults(plot=None, outages=None, probability=None, measure=None)
    if plot:
        parser.add_argument(
            "--plot", type=Path, metavar="FILE", help=f"draw {plot} (png, pdf, svg)"
        )


def check_formats(options: argparse.Namespace) -> None:
    """Refuse --json, --csv and --plot if they do not go together."""
    if options.json and options.csv == STANDARD_OUTPUT:
        raise InputError("--json and --csv would both print. Give --csv a file name.")
    if options.plot and options.plot.suffix.lower() not in _FIGURE_KINDS:
        raise InputError(f"--plot {options.plot}: the name must end in {', '.join(_FIGURE_KINDS)}.")


def check_writable(path: Path) -> None:
    """Refuse an output file that cannot be written, before any time is spent on a solve."""
    if path.is_dir() or not path.parent.is_dir():
        problem = "it is a folder" if path.is_dir() else f"there is no folder {path.parent}"
        raise InputError(f"Cannot write {path}: {problem}.")


def check_target(path: Path, options: argparse.Namespace) -> None:
    """`check_writable`, for a command that reads a study."""
    check_writable(path)
    if path.exists() and Path(options.study).exists() and path.samefile(options.study):
        raise InputError(f"Will not write over the study file {path}.")


def open_study(options: argparse.Namespace) -> "Study":
    """Check the shared options and load the study as they change it, all without JAX."""
    from fwsolve import compile_cache
    from fwsolve.study import load_study

    check_formats(options)
    for path in (options.csv, options.plot):
        if path and path != STANDARD_OUTPUT:
            check_target(path, options)
    compile_cache.use(_cache_folder())
    with warnings.catch_warnings(record=True) as caught:
        study = load_study(options.study)
    for warning in caught:
        if str(warning.message) not in study.notes:  # those come with the results
            warnings.warn(warning.message, stacklevel=2)
    if options.outages:
        names = [name.strip() for text in options.outages for name in text.split(",") if name]
        branches = [int(name) if name.isdecimal() else name for name in names]
        study = study._changed({"outages": branches}, "--outages")
    if options.probability:
        study = study._changed({"probability": options.probability}, "--probability")
    if options.measure:
        study = study._changed({"measure": options.measure}, "--measure")
    return study


def _cache_folder() -> Path | None:
    chosen = os.environ.get("FWSOLVE_CACHE")
    if chosen is not None:
        return Path(chosen) if chosen else None
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fwsolve"
    except RuntimeError:  # no home folder
        return None
