"""What a command prints and writes: a table, JSON, CSV, a figure, and progress."""

import argparse
import io
import json
import math
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from enum import IntEnum
from pathlib import Path
from typing import TYPE_CHECKING

from fwsolve.cli.options import STANDARD_OUTPUT
from fwsolve.files import csv_text, write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fwsolve.probability.results import Probability
    from fwsolve.study import Study

FORMAT = 1  # of the JSON and CSV that commands write
TEMPERATURE_REMARK = "°C: at the start, → where that flow would settle, of the most allowed."

_WORDS = ("line", "outage", "status", "verdict")
_QUIET_SECONDS = 1  # before progress is shown
_SECONDS_BETWEEN_LINES = 5  # of progress, where standard error is no terminal
_USUAL_ROWS = 10
_MOST_ROWS = 25  # of those that are not safe; with the notes below them, that fills a terminal


class Exit(IntEnum):
    DONE = 0
    BAD_INPUT = 2
    NOT_CONVERGED = 3
    INTERRUPTED = 130


def printable(text: str) -> str:
    """Users' text with nothing in it that a terminal would act on."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def tell(message: str) -> None:
    print(f"fwsolve: {printable(message)}", file=sys.stderr)


def say(*lines: str) -> None:
    print(printable("\n".join(lines)))


def show_table(
    head: Sequence[str], rows: Iterable[Sequence[str]], *, left: Sequence[int] = (0,)
) -> None:
    """Print aligned columns. No cell is ever cut or folded, whatever the terminal's width."""
    cells = [[printable(cell).replace("\n", " ") for cell in row] for row in (head, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    for row in cells:
        padded = (
            cell.ljust(width) if index in left else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        print("  ".join(padded).rstrip())


def show_columns(columns: Mapping[str, Sequence[str]], rows: Iterable[int]) -> None:
    """Print these rows of named columns. Names and verdicts are set to the left."""
    at_left = [i for i, name in enumerate(columns) if name in _WORDS]
    cells = ([column[row] for column in columns.values()] for row in rows)
    show_table(list(columns), cells, left=at_left)


def _strict(value: object) -> object:
    """Plain Python values, with null for NaN and ∞."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def deliver(
    options: argparse.Namespace,
    study: "Study",
    *,
    document: Callable[[], Mapping[str, object]],
    rows: Callable[[], Sequence[Mapping[str, object]]],
    show: Callable[[], None],
    verdict: Callable[[], str] | None = None,
) -> None:
    """Give the result as asked: `document` for --json, `rows` for --csv, and otherwise `show`.

    The study's notes follow the table, and the `verdict` comes last, where it stays in sight.
    """
    if options.csv:
        text = csv_text([{**row, "format": FORMAT} for row in rows()])
        if options.csv == STANDARD_OUTPUT:
            sys.stdout.write(text)
            for note in study.notes:  # CSV has no place for them
                tell(note)
            return
        write_atomically(options.csv, text)
    if options.json:
        names = ("horizon", "epsilon", "probability", "target_rate", "notes")
        head = {"format": FORMAT, "study": study.name} | {n: getattr(study, n) for n in names}
        if study.measure != "exponent":
            head["measure"] = study.measure
        if study.has_outages:
            head["outages"] = study.outages + 1
            head["splitting_outages"] = study.splitting_outages + 1
        print(json.dumps(_strict({**head, **document()}), indent=1, allow_nan=False))
        return
    meaning = f"a rate of {study.target_rate:.4g} or more"
    if study.measure == "probability":
        meaning = f"that any line overloads; by the exponent, {meaning}"
    say(
        f"{study.name}: horizon {study.horizon:g} h, ε = {study.epsilon:g}, target probability "
        f"{study.probability:g} ({meaning})",
        "",
    )
    show()
    if study.notes:
        say(*study.notes)
    if verdict:
        say("", f"Verdict: {verdict()}")


def rows_that_matter(needs_attention: Sequence[bool], has_number: Sequence[bool]) -> list[int]:
    """Of rows in order of importance, those to show without --all."""
    urgent = [row for row, flag in enumerate(needs_attention) if flag][:_MOST_ROWS]
    others = [row for row, flag in enumerate(has_number) if flag and not needs_attention[row]]
    return sorted(urgent + others[: max(_USUAL_ROWS - len(urgent), 0)])


def count_of_rest(kinds: Iterable[str]) -> list[str]:
    """A sentence that counts the rows that are not shown, by their kind, if there are any."""
    counts = ", ".join(f"{count:,} {kind}" for kind, count in Counter(kinds).items())
    return [f"Not shown: {counts}. --all shows them."] if counts else []


def intact_only(study: "Study") -> str:
    """Like `scope`, for a command that does not look at outages."""
    return " in the intact grid, without the study's outages" if study.has_outages else ""


def scope(study: "Study") -> str:
    """What a verdict covers, to follow its first word."""
    if not study.has_outages:
        return ""
    count, splitting = len(study.outages), len(study.splitting_outages)
    unassessed = f" ({splitting:,} more would split the grid)" if splitting else ""
    return f" with {count:,} single outage{'' if count == 1 else 's'}{unassessed}"


def by_probability(study: "Study", verdict: str, found: "Probability") -> str:
    """A verdict that rests on the sampled probability that any line overloads."""
    from fwsolve.study.probability import probability_in_words

    return (
        f"{verdict.replace('unsafe', 'UNSAFE')}{scope(study)}, by the sampled probability that any "
        f"line overloads: {probability_in_words(found)}, against a target of {study.probability:g}."
    )


def save_figure(figure: "Figure", path: Path) -> None:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=path.suffix[1:].lower(), dpi=150)
    write_atomically(path, buffer.getvalue())


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """A callback (done, total) that shows on standard error once the work has taken a second."""
    terminal, bar, due = sys.stderr.isatty(), None, time.monotonic() + _QUIET_SECONDS

    def advance(done: int, total: int) -> None:
        nonlocal bar, due
        if time.monotonic() < due:
            return
        if not terminal:
            due = time.monotonic() + _SECONDS_BETWEEN_LINES
            tell(f"{label}: {done / max(total, 1):.0%}")
            return
        if bar is None:
            from rich.console import Console
            from rich.progress import Progress

            bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
            bar.add_task(label)
            bar.start()
        bar.update(bar.task_ids[0], completed=done, total=total)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.stop()
