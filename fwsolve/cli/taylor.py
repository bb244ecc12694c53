"""Compare the Taylor heuristic with the exact rate, over a range of τ."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fwsolve.cli.options import add_study_options, check_target, open_study, positive_number
from fwsolve.cli.output import (
    Exit,
    deliver,
    intact_only,
    progress_bar,
    save_figure,
    say,
    show_table,
)
from fwsolve.errors import InputError
from fwsolve.table import first_few

if TYPE_CHECKING:
    from fwsolve.study import Study
    from fwsolve.taylor.result import TaylorAccuracy


def configure(parser: argparse.ArgumentParser) -> None:
    add_study_options(parser, plot="the rates against τ")
    parser.add_argument(
        "--line",
        nargs="+",
        action="extend",
        help="such as 12-13 or 42-49#2 (default: the most exposed that is not at its limit)",
    )
    parser.add_argument(
        "--tau",
        nargs="+",
        action="extend",
        help="hours, or such as 15min (default: the study's, and horizon/100 to twice the horizon)",
    )
    parser.add_argument(
        "--within", default="5%", help="the relative error that counts as good (default: 5%%)"
    )
    parser.add_argument(
        "--map",
        type=Path,
        metavar="FILE",
        help="draw the heuristic's error over γT and τ/T, for OU injections at this line's flow",
    )
    parser.add_argument(
        "--tolerance", type=positive_number, default=1e-6, help="relative (default: 1e-6)"
    )


def run(options: argparse.Namespace) -> Exit:
    study = open_study(options)
    from fwsolve.reading.quantities import fraction, hours

    taus = options.tau and [_amount("--tau", hours, text) for text in options.tau]
    within = _amount("--within", fraction, options.within)
    if not 0 < within < 1:
        raise InputError(f"--within must lie between 0 and 100%, such as 5%, but is {within:g}.")
    select = options.line and [_position(study, text) for text in options.line]
    if options.map:
        if options.map.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise InputError(f"--map {options.map}: the name must end in .png, .pdf, .svg.")
        check_target(options.map, options)

    from fwsolve.taylor.accuracy import taylor_accuracy

    with progress_bar("taylor") as progress:
        found = taylor_accuracy(
            study.sde,
            study.lines,
            horizon=study.horizon,
            taus=taus,
            select=select,
            epsilon=study.epsilon,
            within=within,
            tolerance=options.tolerance,
            progress=progress,
        )
    if options.plot:  # first, since a closed pipe ends the command
        _draw_rates(found, options.plot)
    if options.map:
        _draw_map(study, found, options.map)
    deliver(
        options,
        study,
        document=lambda: _document(study, found),
        rows=lambda: found._data().records(),
        show=lambda: _show(study, found),
        verdict=lambda: _verdict(study, found),
    )
    return Exit.DONE if found.converged else Exit.NOT_CONVERGED


def _amount(option: str, convert: Callable[[object], float], text: str) -> float:
    try:
        value = convert(text)
    except InputError as error:
        raise InputError(f"{option} {error}") from None
    if value < 0:
        raise InputError(f"{option} must be 0 or more, but is {text}.")
    return value


def _position(study: "Study", text: str) -> int:
    from fwsolve.study.model.branches import BranchIndex

    try:
        branch = BranchIndex(study.grid).one(int(text) if text.isdecimal() else text.strip())
    except InputError as error:
        raise InputError(f"--line: {error}") from None
    for reason, branches in study.left_out.items():
        if branch in branches:
            raise InputError(f"--line: the study leaves out {text} ({reason}).")
    return study.branches.tolist().index(branch)


def _document(study: "Study", found: "TaylorAccuracy") -> dict[str, object]:
    from fwsolve.taylor.curves import APPROXIMATIONS

    records, count, branches = found._data().records(), len(found.taus), study.branches[found._rows]
    lines = [
        {
            "line": label,
            "from_bus": study.grid.from_bus[branches[i]],
            "to_bus": study.grid.to_bus[branches[i]],
            "own_tau": study.lines.tau[found._rows[i]],
            "ranges": {name: found.ranges(name)[i] for name in APPROXIMATIONS},
            "findings": found._findings(i, " h"),
            "rates": records[i * count : (i + 1) * count],
        }
        for i, label in enumerate(found.labels)
    ]
    leaders = zip(found.taus, found.most_exposed, strict=True)
    return {
        "converged": found.converged,
        "within": found.within,
        "lines": lines,
        "most_exposed": [{"tau": tau, "line": label} for tau, label in leaders],
        "at_limit": [study.labels[row] for row in found._contest.at_limit.nonzero()[0]],
        "remarks": found._remarks(" h"),
    }


def _show(study: "Study", found: "TaylorAccuracy") -> None:
    for position, row in enumerate(found._rows):
        flow, own = study.lines.flow[row], study.lines.tau[row]
        say(f"Line {study.labels[row]}: flow {flow:+.1%} of its limit, own τ = {own:.4g} h (*)", "")
        headings, (taus, *columns) = zip(*found._cells(position), strict=True)
        taus = [f"* {t}" if tau == own else t for tau, t in zip(found.taus, taus, strict=True)]
        head = ["τ (h)", *(heading.split(" ", 1)[-1] for heading in headings[1:])]
        show_table(head, zip(taus, *columns, strict=True), left=(3, 6, 9))
        say("", *found._findings(position, " h"), "")
    say(
        *found._remarks(" h"),
        "P ×: the approximation's exp(-I/ε) over the exact one. UNSAFE: it overstates the rate, "
        "and so understates the probability.",
    )


def _verdict(study: "Study", found: "TaylorAccuracy") -> str:
    """On the heuristic, at the values of τ in the table."""
    errors, is_unsafe = found.relative_error("taylor"), found.unsafe("taylor")
    if is_unsafe.any():
        line, column = np.unravel_index(np.where(is_unsafe, errors, 0).argmax(), errors.shape)
        finding = (
            f"is UNSAFE{intact_only(study)}.\nThe worst line is {found.labels[line]}, whose rate "
            f"it overstates by {errors[line, column]:.1%} at τ = {found.taus[column]:.4g} h"
        )
    elif np.isnan(errors).any():
        line = np.isnan(errors).any(axis=1).argmax()
        finding = f"does not apply, or did not converge, on line {found.labels[line]}"
    else:
        lines = first_few(found.labels)
        finding = f"is safe on {lines} at the values of τ shown{intact_only(study)}"
    return f"the Taylor heuristic {finding}."


def _draw_rates(found: "TaylorAccuracy", file: Path) -> None:
    from fwsolve.plot import style
    from fwsolve.plot.taylor import rates_against_tau

    columns = min(len(found.labels), 3)
    rows = math.ceil(len(found.labels) / columns)
    figure = style.offscreen((columns * style.SIZE[0], rows * style.SIZE[1]))
    for place, label in enumerate(found.labels, start=1):
        rates_against_tau(found, line=label, ax=figure.add_subplot(rows, columns, place))
    save_figure(figure, file)


def _draw_map(study: "Study", found: "TaylorAccuracy", file: Path) -> None:
    from fwsolve.plot import style
    from fwsolve.plot.taylor import taylor_error_map
    from fwsolve.sde.models import ou_parameters

    row, figure = found._rows[0], style.offscreen()
    if not abs(flow := float(study.lines.flow[row])) < 1:
        raise InputError(f"--map: line {found.labels[0]} is at its limit. Choose one with --line.")
    ax = taylor_error_map(flow, ax=figure.add_subplot())
    parameters = ou_parameters(study.sde)
    # The study has a place on the map only if it is what the map assumes.
    if (
        parameters
        and len(set(parameters[0])) == 1
        and "not applicable" not in found._flags("taylor")[0]
    ):
        place = parameters[0][0] * study.horizon, study.lines.tau[row] / study.horizon
        ax.plot(*place, "o", color="white", markeredgecolor="black", scalex=False, scaley=False)
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1.5}
        ax.annotate("this study", place, (8, -3), textcoords="offset points", bbox=box)
    save_figure(figure, file)
