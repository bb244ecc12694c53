"""Solve a study at every combination of some of its parameters, into one table."""

import argparse
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

from fwsolve.cli.options import (
    add_measure,
    add_outages,
    add_study_options,
    check_target,
    open_study,
    positive_number,
)
from fwsolve.cli.output import Exit, deliver, progress_bar, say, scope, show_table, tell
from fwsolve.errors import InputError, SolveError

if TYPE_CHECKING:
    from fwsolve.study import Study
    from fwsolve.sweeps.result import Sweep

_MOST_POINTS = 30  # in the table, so that it and its foot fit on a screen
_MOST_REMARKS = 5
_MEASURE_REMARKS = {
    "exponent": (
        "Verdicts compare each line's exact temperature rate I with ε ln(1/p), with no prefactor."
    ),
    "probability": (
        "Verdicts compare p with the probability that any line overloads, by the 95% interval from "
        "importance sampling."
    ),
}


def configure(parser: argparse.ArgumentParser) -> None:
    add_study_options(parser)
    add_measure(parser)
    add_outages(parser)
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
        "--wait",
        type=positive_number,
        default=60.0,
        metavar="SECONDS",
        help='how long to wait while no Dask worker can take a point (default: 60; or "inf")',
    )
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
    parser.add_argument(
        "--all", action="store_true", help=f"show every point, not the {_MOST_POINTS} most exposed"
    )


def run(options: argparse.Namespace) -> Exit:
    study = open_study(options)
    from fwsolve.sweeps.run import sweep, with_axes

    if options.vary:
        study = with_axes(study, _axes(options.vary), "--vary")
    journal = options.journal or Path(f"{Path(options.study).stem}.journal")
    check_target(journal, options)
    if options.csv and options.csv.resolve() == journal.resolve():
        raise InputError(f"--csv and the journal are both {journal}.")
    names = ("restart", "workers", "scheduler", "wait", "top", "cutoff", "tolerance")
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
            "notes": found.notes,
            "axes": found.axes,
            "verdict": found.verdict,
            "converged": found.converged,
            "resumed": found.resumed,
            "rows": found.records(),
        },
        rows=found.records,
        show=lambda: _show(study, found, None if options.all else _MOST_POINTS),
        verdict=lambda: _verdict(study, found),
    )
    if "failed" in found.statuses:
        tell(f"finished points are in {journal}; the same command tries the failed ones again")
    elif not options.journal:
        journal.unlink(missing_ok=True)
    return Exit.DONE if found.converged else Exit.NOT_CONVERGED


def _axes(texts: list[str]) -> dict[str, object]:
    axes: dict[str, object] = {}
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


def _show(study: "Study", found: "Sweep", most: int | None) -> None:
    head, rows = found._summary(sorted(found._ranking()[:most]))
    show_table(head, rows, left=(len(head) - 2, len(head) - 1))
    say("")
    total = len(found.statuses)
    if len(rows) < total:
        say(f"These are the {len(rows)} most exposed of {total:,} points; --all shows the rest.")
    say("The swept values replace the study's own. --csv or --json gives every line and rate.")
    say(_MEASURE_REMARKS[study.measure])
    if study.has_outages:
        say("12-13|6-13 stands for line 12-13 after the outage of 6-13.")
    _say_some(_reasons(found), "more reasons are in --csv and --json.")
    _say_some(
        [note for note in found.notes if note not in study.notes], "more notes are in --json."
    )


def _say_some(sentences: list[str], rest: str) -> None:
    for sentence in sentences[:_MOST_REMARKS]:
        say(sentence)
    if len(sentences) > _MOST_REMARKS:
        say(f"{len(sentences) - _MOST_REMARKS:,} {rest}")


def _reasons(found: "Sweep") -> list[str]:
    """Why points were not solved, with splits last."""
    from fwsolve.sweeps.result import by_point

    splits_last = sorted(enumerate(found._outcomes), key=lambda pair: pair[1].status == "split")
    return by_point((point, f"{o.status}: {o.reason}") for point, o in splits_last if o.reason)


def _verdict(study: "Study", found: "Sweep") -> str:
    """The last line of the output: the verdict, the count behind it, and the worst line."""
    counts = Counter(
        outcome.verdict if outcome.status == "solved" else outcome.status
        for outcome in found._outcomes
    )
    tally = ", ".join(f"{count:,} {name}" for name, count in counts.items())
    verdict = "UNSAFE" if found.verdict == "unsafe" else found.verdict
    if found.verdict == "safe" and "split" in counts:
        verdict += " wherever the grid stays whole"
    sentence = f"{verdict}{scope(study)}. Points: {tally}."
    worst = found._describe(found._ranking()[0])
    return f"{sentence} The worst is {worst}." if worst else sentence
