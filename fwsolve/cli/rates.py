"""Print the five decay rates of the lines, the most exposed first."""

import argparse
import math
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fwsolve.cli.options import (
    add_measure,
    add_outages,
    add_study_options,
    open_study,
    positive_number,
)
from fwsolve.cli.output import (
    TEMPERATURE_REMARK,
    Exit,
    by_probability,
    count_of_rest,
    deliver,
    progress_bar,
    rows_that_matter,
    save_figure,
    say,
    scope,
    show_columns,
    tell,
)
from fwsolve.status import Status
from fwsolve.table import probability_text, rate_text

if TYPE_CHECKING:
    from fwsolve.study import Study
    from fwsolve.study.exposure import Exposure

_BY_EXPONENT = "The error, exp(-I/ε) and the verdict are those of the exact temperature rate I."
_BY_PROBABILITY = (
    "The error and exp(-I/ε) are those of the exact temperature rate I. A line's verdict is that "
    "of its own probability, by the 95% interval from importance sampling."
)


def configure(parser: argparse.ArgumentParser) -> None:
    add_study_options(parser, plot="the most likely path to overload of the most exposed line")
    add_measure(parser)
    add_outages(parser)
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
        "--all", action="store_true", help="show every line, not only those that matter"
    )


def run(options: argparse.Namespace) -> Exit:
    study = open_study(options)
    from fwsolve.study.exposure import exposure

    with progress_bar("rates") as progress:
        found = exposure(
            study, cutoff=options.cutoff, tolerance=options.tolerance, progress=progress
        )
    if options.plot:  # first, since a closed pipe ends the command
        _draw(study, found, options.plot)
    deliver(
        options,
        study,
        document=lambda: _document(study, found),
        rows=found.records,
        show=lambda: _show(study, found, options.all),
        verdict=lambda: _verdict(study, found),
    )
    return Exit.DONE if found.converged else Exit.NOT_CONVERGED


def _draw(study: "Study", found: "Exposure", file: Path) -> None:
    from fwsolve.plot import path, style

    exact = found.rates["temperature"]
    line = found.order[(exact.time[found.order] > 0).argmax()]
    if line != found.order[0]:
        tell(f"drawing line {found.pairs.labels[line]}: those before it have no path to draw")
    figure = style.offscreen(path.SIZE)
    path.overload_path(exact.paths[line], study=study, axes=figure.subplots(3, sharex=True))
    save_figure(figure, file)


def _document(study: "Study", found: "Exposure") -> dict[str, object]:
    grid = study.grid
    left_out = [
        {"branch": i + 1, "from_bus": grid.from_bus[i], "to_bus": grid.to_bus[i], "reason": reason}
        for reason, indices in study.left_out.items()
        for i in indices
    ]
    document: dict[str, object] = {
        "verdict": found.verdict,
        "lines": found.records(),
        "left_out": left_out,
    }
    if found.sampled:
        from fwsolve.study.probability import probability_columns

        document |= probability_columns(found.sampled, "any_probability")
    return document | found.pairs.summary()


def _show(study: "Study", found: "Exposure", everything: bool) -> None:
    order, status = found.order, found.rates["temperature"].status
    has_rate = ~np.isin(status, (Status.UNREACHABLE, Status.ABOVE))
    is_urgent = (found.verdicts != "safe") | found.unsettled
    shown = order
    if not everything:
        shown = order[rows_that_matter(is_urgent[order].tolist(), has_rate[order].tolist()) or [0]]
    show_columns(_columns(study, found, shown.tolist()), range(len(shown)))

    kinds = np.where(status == Status.UNREACHABLE, "that cannot overload", found.verdicts)
    remarks = count_of_rest(kinds[order[~np.isin(order, shown)]].tolist())
    remarks.append(_BY_PROBABILITY if found.sampled else _BY_EXPONENT)
    if study.has_outages:
        remarks.append("lasts: until the line overloads without noise, as warm as it was before.")
    if found.pairs.temperatures:
        remarks.append(TEMPERATURE_REMARK)
    say("", *remarks, *found.remarks())


def _columns(study: "Study", found: "Exposure", rows: list[int]) -> dict[str, list[str]]:
    from fwsolve.overload.results import NAMES

    pairs, exact = found.pairs, found.rates["temperature"]
    columns = {name: [cells[row] for row in rows] for name, cells in pairs.shown_names().items()}
    columns["flow"] = [f"{flow:+.1%}" for flow in pairs.lines.flow[rows]]
    if pairs.temperatures:
        temperatures = pairs.shown_temperatures()
        columns["°C"] = [temperatures[row] for row in rows]
    for name in NAMES:
        texts = found.rates[name]._texts()
        columns[name] = [texts[row] for row in rows]
    errors = np.where(exact.converged, exact.error, 0)[rows]
    columns["error"] = [f"{error:.0e}" if error else "" for error in errors]
    times = exact.time[rows]
    if (times < study.horizon)[exact.rate[rows] > 0].any():
        columns["time (h)"] = [f"{time:.4g}" if math.isfinite(time) else "" for time in times]
    if study.has_outages:
        columns["lasts"] = [_duration(hours) for hours in found.lasts[rows]]
    columns["exp(-I/ε)"] = [_chance(study, found, row) for row in rows]
    if found.sampled:
        columns["probability"] = [found.sampled.lines[row]._texts()["probability"] for row in rows]
    columns["verdict"] = found.verdicts[rows].tolist()
    return columns


def _chance(study: "Study", found: "Exposure", row: int) -> str:
    exact = found.rates["temperature"]
    exponent = -exact.rate[row] / study.epsilon
    if exact.status[row] == Status.ABOVE:
        return f"< 1e{math.ceil(exponent / math.log(10))}"
    return probability_text(exponent, 2) if exact.converged[row] else "?"


def _duration(hours: float) -> str:
    if math.isnan(hours):
        return ""
    return f"{60 * hours:.3g} min" if hours < 1 else f"{hours:.3g} h"


def _verdict(study: "Study", found: "Exposure") -> str:
    counts = Counter(found.verdicts.tolist()) + Counter(safe=found.pairs.screened)
    words = [word for word in ("UNSAFE", "unknown", "safe") if counts[word]]
    tally = ", ".join(f"{counts[word]:,} {word}" for word in words)
    noun = "pairs" if study.has_outages else "lines"
    if found.sampled:
        lead = by_probability(study, found.verdict, found.sampled)
        return f"{lead}\nOf the {noun}, each on its own: {tally}. {_worst_line(study, found)}"
    return (
        f"{words[0]}{scope(study)}, by the exponent exp(-I/ε). Of the {noun}: {tally}.\n"
        f"{_worst_line(study, found)}"
    )


def _worst_line(study: "Study", found: "Exposure") -> str:
    exact, pairs, worst = found.rates["temperature"], found.pairs, found.order[0]
    name, status = pairs.describe(worst), exact.status[worst]
    if status == Status.UNREACHABLE and not pairs.screened:
        return "No line can overload."
    if status == Status.CERTAIN:
        hours = found.lasts[worst]
        fate = f"lasts {_duration(hours)}" if hours > 0 else "starts at or past its limit"
        return f"The worst line is {name}: it {fate}."
    if status == Status.FAILED:
        return f"The worst line may be {name}, whose solve failed."
    rate = rate_text(exact.rate[worst], exact.error[worst], status, 4, local=exact.local[worst])
    against = f"{name}, with the rate {rate}"
    if not found.sampled:
        against += f" against a target of {study.target_rate:.4g}"
    if status == Status.ABOVE or (pairs.screened and exact.rate[worst] > pairs.cutoff):
        return f"The worst line may be {against}. A higher --cutoff settles that."
    return f"The worst line is {against}."
