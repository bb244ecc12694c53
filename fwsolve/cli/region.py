"""Print the five capacity regions over the net injections at two buses."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from fwsolve.capacity.kinds import KINDS
from fwsolve.cli.options import add_probability, add_study_options, open_study
from fwsolve.cli.output import (
    Exit,
    deliver,
    intact_only,
    progress_bar,
    save_figure,
    say,
    show_table,
    tell,
)
from fwsolve.errors import SolveError

if TYPE_CHECKING:
    from fwsolve.capacity.partition import Partition
    from fwsolve.study.region import Regions


def configure(parser: argparse.ArgumentParser) -> None:
    add_study_options(parser, plot="the regions and the partition")
    add_probability(parser)
    parser.add_argument(
        "--controls", type=int, nargs=2, metavar="BUS", help="in place of the study's two buses"
    )
    parser.add_argument(
        "--partition",
        choices=("temperature", "current", "lower_bound", "none"),
        default="temperature",
        help="the rate by which the most exposed line is chosen (default: temperature)",
    )


def run(options: argparse.Namespace) -> Exit:
    from fwsolve.study.controls import control_buses

    study = open_study(options)
    buses = control_buses(study, options.controls)
    from fwsolve.study.region import capacity_regions

    with progress_bar("regions") as progress:
        regions = capacity_regions(study, controls=buses, progress=progress)
    parts, unsettled = None, any(regions[kind].status == "not converged" for kind in KINDS)
    if options.partition != "none" and regions["deterministic"].status == "bounded":
        try:
            with progress_bar("partition") as progress:
                parts = regions.partition(options.partition, progress=progress)
        except SolveError as error:
            tell(f"There is no partition. {error}")
            unsettled = True
    deliver(
        options,
        study,
        document=lambda: _document(regions, parts),
        rows=lambda: _rows(regions),
        show=lambda: _show(regions, parts),
        verdict=lambda: _verdict(regions),
    )
    if options.plot:
        _draw(regions, parts, options.plot)
    return Exit.NOT_CONVERGED if unsettled else Exit.DONE


def _holds_point(regions: "Regions", kind: str) -> bool | None:
    known = regions[kind].status not in ("not converged", "not applicable")
    return bool(regions[kind].contains(regions.point)) if known else None


def _document(regions: "Regions", parts: "Partition | None") -> dict[str, object]:
    names = ("status", "area", "area_error", "corners", "lines", "reason")
    document: dict[str, object] = {
        "buses": regions.buses,
        "point": regions.point,
        "partition": None,
    }
    document["regions"] = {
        kind: {name: getattr(regions[kind], name) for name in names}
        | {"contains_point": _holds_point(regions, kind)}
        for kind in KINDS
    }
    if parts:
        shares = zip(parts.lines, parts.share, parts.error, strict=True)
        lines = [dict(zip(("line", "share", "error"), row, strict=True)) for row in shares]
        document["partition"] = {"kind": parts.kind, "cutoff": parts.cutoff, "lines": lines}
    return document


def _rows(regions: "Regions") -> list[dict[str, object]]:
    """One for each corner, or one for a region that has none."""
    rows = []
    names = [*(f"bus_{bus}_mw" for bus in regions.buses), "next_edge"]
    for kind in KINDS:
        region = regions[kind]
        head = {"region": kind} | {n: getattr(region, n) for n in ("status", "area", "area_error")}
        corners = list(zip(*region.corners.T.tolist(), region._edges, strict=True))
        rows += [head | dict(zip(names, row, strict=True)) for row in corners or [(None,) * 3]]
    return rows


def _show(regions: "Regions", parts: "Partition | None") -> None:
    columns = dict(regions._shown().columns)
    words = {True: "inside", False: "OUTSIDE", None: ""}
    columns["operating point"] = [words[_holds_point(regions, kind)] for kind in KINDS]
    columns["lines that bind or conflict"] = columns.pop("lines")
    show_table(list(columns), zip(*columns.values(), strict=True), left=(0, 3, 4))
    (first, second), (x, y) = regions.buses, regions.point
    say("", f"Corners, as net injections in MW at buses {first} and {second}, now ({x:g}, {y:g}):")
    for kind in KINDS:
        region = regions[kind]
        corners = " ".join(f"({x:.5g}, {y:.5g})" for x, y in region.corners)
        reason = f"; {region.reason}." if region.reason else ""
        say(f"  {kind}: {corners or region.status}{reason}")
    if parts:
        say("", f"The deterministic region, by the line with the least {parts.kind} rate:")
        shown = parts._shown().columns
        show_table(list(shown), zip(*shown.values(), strict=True))
        if (rest := 1 - parts.share.sum()) > 1e-9:
            say(f"In the other {rest:.1%}, every rate is above {parts.cutoff:.3g}.")
    if regions.study.notes:
        say("")


def _verdict(regions: "Regions") -> str:
    word, place = {
        True: ("safe", "inside"),
        False: ("UNSAFE", "outside"),
        None: ("unknown", "not known to be inside"),
    }[_holds_point(regions, "temperature")]
    return (
        f"{word}{intact_only(regions.study)}, by the exponent exp(-I/ε): the operating point is "
        f"{place} the temperature region.\nThe line with the least room is {regions._tightest}."
    )


def _draw(regions: "Regions", parts: "Partition | None", path: Path) -> None:
    from fwsolve.plot import regions as drawings
    from fwsolve.plot import style

    panels = 2 if parts else 1
    figure = style.offscreen((6.0 * panels, 5.4))
    drawings.capacity_regions(regions, ax=figure.add_subplot(1, panels, 1))
    if parts:
        drawings.partition(parts, ax=figure.add_subplot(1, 2, 2))
    save_figure(figure, path)
