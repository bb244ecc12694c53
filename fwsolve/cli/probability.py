"""Print the probability that each line, and that any line, overloads within the horizon."""

import argparse
import math
from collections import Counter
from typing import TYPE_CHECKING

from fwsolve.cli.options import add_outages, add_study_options, open_study
from fwsolve.cli.output import (
    TEMPERATURE_REMARK,
    Exit,
    count_of_rest,
    deliver,
    progress_bar,
    rows_that_matter,
    say,
    scope,
    show_columns,
)
from fwsolve.table import Table

if TYPE_CHECKING:
    from fwsolve.probability.results import OverloadProbability, Probability
    from fwsolve.study import Study
    from fwsolve.study.model.pairs import Pairs

_ANY_OUTAGE = (
    "A pair's probability is given its outage. That of any is that the wind takes a course on "
    "which some outage would overload some line."
)
_MOST_REMARKS = 10
_NOT_SHOWN = {
    "negligible": "too safe to matter to the network, and not estimated (--all estimates them)",
    "unreachable": "beyond the reach of the injections",
    "upper bound": "never overloaded in the sample (--all shows their upper bound)",
}


def _fraction(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not between 0 and 1 (0.01 is 1%)")
    return value


def _count(text: str, least: int = 1) -> int:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not (value.is_integer() and value >= least):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, {least} or more")
    return int(text) if text.isdecimal() else int(value)


def configure(parser: argparse.ArgumentParser) -> None:
    add_study_options(parser)
    add_outages(parser)
    parser.add_argument(
        "--kind",
        choices=("temperature", "current"),
        default="temperature",
        help="what overloads (default: temperature)",
    )
    parser.add_argument(
        "--method",
        choices=("importance", "sharp", "direct"),
        default="importance",
        help="tilted sampling (default), the small-noise formula, or plain sampling",
    )
    parser.add_argument(
        "--relative-error",
        type=_fraction,
        default=0.01,
        metavar="SHARE",
        help="the standard error at which sampling stops (default: 0.01)",
    )
    parser.add_argument(
        "--max-samples", type=_count, metavar="N", help="paths for each estimate (default: 1e6)"
    )
    parser.add_argument(
        "--seed", type=lambda text: _count(text, 0), default=0, metavar="N", help="(default: 0)"
    )
    parser.add_argument(
        "--most-exposed",
        type=lambda text: _count(text, 0),
        default=5,
        metavar="N",
        help="estimate this many lines even if they do not matter to the network (default: 5)",
    )
    parser.add_argument("--all", action="store_true", help="estimate and show every line")


def run(options: argparse.Namespace) -> Exit:
    study = open_study(options)
    pairs, found = _estimate(study, options)
    order = list(range(len(pairs)))
    if study.has_outages:  # many overloads may be certain
        order.sort(key=lambda row: -abs(pairs.lines.flow[row]))
    order.sort(key=lambda row: _rank(found.lines[row]))
    settings = {name: getattr(options, name) for name in ("kind", "method", "seed")}
    whole, *records = _records(study, pairs, found, order)
    deliver(
        options,
        study,
        document=lambda: settings | {"network": whole, "lines": records} | pairs.summary(),
        rows=lambda: [record | settings for record in (whole, *records)],
        show=lambda: _show(study, pairs, found, order, options),
        verdict=lambda: _conclusion(study, pairs, found, order[0]),
    )
    return Exit.NOT_CONVERGED if found._unsettled(options.method) else Exit.DONE


def _estimate(study: "Study", options: argparse.Namespace) -> tuple["Pairs", "OverloadProbability"]:
    from fwsolve.study.probability import study_probability

    every_line = len(study.branches) + study._pair_count
    with progress_bar("probability") as progress:
        return study_probability(
            study,
            kind=options.kind,
            method=options.method,
            relative_error=options.relative_error,
            max_samples=options.max_samples,
            seed=options.seed,
            most_exposed=every_line if options.all else options.most_exposed,
            progress=progress,
        )


def _rank(one: "Probability") -> tuple[int, float]:
    """The likeliest overload first. A line that should have a number and has none might be."""
    if one.status in _NOT_SHOWN:
        return 2, math.inf if math.isnan(one.rate) else one.rate
    return (0, 0.0) if math.isnan(one.log_probability) else (1, -one.log_probability)


def _verdict(study: "Study", one: "Probability") -> str:
    from fwsolve.study.probability import target_of

    return "" if one.status == "negligible" else target_of(study).compare(one)


def _records(
    study: "Study", pairs: "Pairs", found: "OverloadProbability", order: list[int]
) -> list[dict[str, object]]:
    """A flat record for the network, then for each line."""
    lines = Table({**pairs.identity, **pairs.temperatures}).records(order)
    places = [dict.fromkeys(lines[0]) | {"line": "any"}, *lines]
    return [
        place | one._record() | {"verdict": _verdict(study, one) or None}
        for place, one in zip(places, [found, *(found.lines[i] for i in order)], strict=True)
    ]


def _show(
    study: "Study",
    pairs: "Pairs",
    found: "OverloadProbability",
    order: list[int],
    options: argparse.Namespace,
) -> None:
    verdicts = [_word(study, one) for one in found.lines]
    listed = [row for row in order if options.all or found.lines[row].status not in _NOT_SHOWN]
    shown = listed
    if not options.all:
        is_urgent = [verdicts[row] != "safe" for row in listed]
        shown = [listed[i] for i in rows_that_matter(is_urgent, [True] * len(listed))]
    names = pairs.shown_names()
    if pairs.temperatures:
        names["°C"] = pairs.shown_temperatures()
    rows = [
        dict.fromkeys(names, "any") | found._texts() | {"verdict": _word(study, found), "°C": ""}
    ]
    for row in shown:
        place = {name: cells[row] for name, cells in names.items()}
        rows.append(place | found.lines[row]._texts() | {"verdict": verdicts[row]})
    columns = {name: [row.get(name, "") for row in rows] for name in rows[0]}
    show_columns({name: cells for name, cells in columns.items() if any(cells)}, range(len(rows)))

    method = f"{options.method} sampling"
    if options.method == "sharp":
        method = "the sharp estimate, whose error is of the order of ε over the rate"
    statuses = Counter(str(one.status) for one in found.lines if not options.all)
    say(
        "",
        f"{options.kind.capitalize()} overload at any time within the horizon, by {method}.",
        *(
            f"Lines {why}: {statuses[status]:,}."
            for status, why in _NOT_SHOWN.items()
            if statuses[status]
        ),
        *count_of_rest(verdicts[row] for row in sorted(set(listed) - set(shown))),
        *([_ANY_OUTAGE] if study.has_outages else []),
        *([TEMPERATURE_REMARK] if pairs.temperatures else []),
        *pairs.remarks(),
    )
    troubled = found._unsettled(options.method)
    for name, one in troubled[:_MOST_REMARKS]:
        say(f"{'Any line' if one is found else f'Line {name}'}: {one.reason}.")
    if len(troubled) > _MOST_REMARKS:
        say(f"{len(troubled) - _MOST_REMARKS:,} more lines did not converge.")


def _word(study: "Study", one: "Probability") -> str:
    return _verdict(study, one).replace("unsafe", "UNSAFE")


def _conclusion(study: "Study", pairs: "Pairs", found: "OverloadProbability", worst: int) -> str:
    def chance(one: "Probability") -> str:
        return one._texts()["probability"] if not math.isnan(one.log_probability) else "not known"

    lead = (
        f"{_word(study, found)}{scope(study)}, by the probability that any line overloads: "
        f"{chance(found)}, against a target of {study.probability:g}."
    )
    line = found.lines[worst]
    if line.status in _NOT_SHOWN:
        return lead
    return f"{lead}\nThe worst line is {pairs.describe(worst)}: its probability is {chance(line)}."
