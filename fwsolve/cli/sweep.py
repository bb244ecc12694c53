"""Solve a study at every combination of some of its parameters, into one table."""

import argparse
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fwsolve.cli.options import add_study_options, check_target, open_study, positive_number
from fwsolve.cli.output import Exit, deliver, progress_bar, say, show_table, tell
from fwsolve.errors import InputError, SolveError

if TYPE_CHECKING:
    from fwsolve.sweeps.result import Sweep

_SHOWN = 250
_MOST_REASONS = 10


def configure(parser: argparse.ArgumentParser) -> None:
    add_study_options(parser)
    parser.add_argument(
        "--vary",
        action="append",
        metavar="KEY=VALUES",
        help="in place of the study's [sweep], once for each key: tau=5min,1h or outage=none,all "
        "or, as START:STOP:COUNT[:log], load_level=0.9:1.1:3",
    )
    parser.add_argument(
        "--journal",
        type=Path,
        metavar="FILE",
        help="keep finished points here (default: STUDY.journal, removed once all are finished)",
    )
    parser.add_argument("--restart", action="store_true", help="discard the journal's points")
    cluster = parser.add_mutually_exclusive_group()
    cluster.add_argument("--workers", type=int, metavar="N", help="run on a local Dask cluster")
    cluster.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    parser.add_argument(
        "--top",
        type=int,
        metavar="N",
        help="keep only each point's N most exposed lines, and any not shown to be safe",
    )
    parser.add_argument(
        "--cutoff",
        type=positive_number,
        metavar="RATE",
        help='report lines shown to be safer than this as "above", unsolved; "inf" solves all',
    )
    parser.add_argument(
        "--tolerance", type=positive_number, default=1e-6, help="relative (default: 1e-6)"
    )
    parser.add_argument("--all", action="store_true", help=f"show more than {_SHOWN} points")


def run(options: argparse.Namespace) -> Exit:
    study = open_study(options)
    from fwsolve.sweeps.run import sweep, with_axes

    if options.vary:
        study = with_axes(study, _axes(options.vary), "--vary")
    journal = options.journal or Path(f"{Path(options.study).stem}.journal")
    check_target(journal, options)
    if options.csv and options.csv.resolve() == journal.resolve():
        raise InputError(f"--csv and the journal are both {journal}.")
    names = ("restart", "workers", "scheduler", "top", "cutoff", "tolerance")
    try:
        with progress_bar("sweep") as progress:
            chosen = {name: getattr(options, name) for name in names}
            found = sweep(study, journal=journal, progress=progress, **chosen)
    except (KeyboardInterrupt, SolveError):
        tell(f"finished points are in {journal}; the same command resumes")
        raise
    if found.resumed:
        tell(f"{found.resumed:,} of {len(found.statuses):,} points came from {journal}")
    deliver(
        options,
        study,
        document=lambda: {
            "axes": found.axes,
            "converged": found.converged,
            "resumed": found.resumed,
            "rows": found.records(),
        },
        rows=found.records,
        show=lambda: _show(found, None if options.all else _SHOWN),
    )
    if "failed" in found.statuses:
        tell(f"finished points are in {journal}; the same command tries the failed ones again")
    elif not options.journal:
        journal.unlink(missing_ok=True)
    return Exit.DONE if found.converged else Exit.NOT_CONVERGED


def _axes(texts: list[str]) -> dict[str, Any]:
    axes: dict[str, Any] = {}
    for text in texts:
        key, _, values = (part.strip() for part in text.partition("="))
        parts = values.split(":")
        if not values or len(parts) not in (1, 3, 4):
            raise InputError(f"--vary {text}: write KEY=A,B,C or KEY=START:STOP:COUNT[:log].")
        if key in axes:
            raise InputError(f"--vary: {key} is given twice.")
        if len(parts) > 1:
            axes[key] = dict(zip(("start", "stop", "count", "spacing"), parts, strict=False))
        else:  # a branch's row in the case must be a number, as in the study file
            axes[key] = [int(v) if v.strip().isdecimal() else v for v in values.split(",")]
    return axes


def _show(found: "Sweep", most: int | None) -> None:
    columns = found._shown().columns
    rows = list(zip(*columns.values(), strict=True))
    show_table(list(columns), rows[:most], left=(len(columns) - 2, len(columns) - 1))
    outcomes = found._outcomes
    counts = Counter(o.verdict if o.status == "solved" else o.status for o in outcomes)
    alike: dict[str, list[int]] = {}
    for point, outcome in sorted(enumerate(outcomes), key=lambda pair: pair[1].status == "split"):
        if outcome.reason:
            alike.setdefault(f"{outcome.status}: {outcome.reason}", []).append(point)
    reasons = [
        f"Point {first}{f' and {len(others):,} more' * bool(others)}, {reason}"
        for reason, (first, *others) in alike.items()
    ]
    say(
        "",
        f"{len(rows):,} points: {', '.join(f'{n:,} {name}' for name, n in counts.items())}."
        + f" The first {most} are shown; --all shows the rest." * (len(rows[:most]) < len(rows)),
        "The swept values replace the study's own. --csv or --json gives every line and rate.",
        *reasons[:_MOST_REASONS],
    )
    if len(reasons) > _MOST_REASONS:
        say(f"{len(reasons) - _MOST_REASONS:,} more reasons are in --csv and --json.")
