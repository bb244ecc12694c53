"""Print the interval of flow, in MW, in which each line meets the target probability."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fwsolve.arrays import Floats, Ints
from fwsolve.capacity.kinds import ALL_KINDS, KINDS, checked_region
from fwsolve.cli.options import (
    add_measure,
    add_outages,
    add_probability,
    add_study_options,
    check_target,
    open_study,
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
)
from fwsolve.errors import InputError

if TYPE_CHECKING:
    from fwsolve.capacity.intervals import Intervals
    from fwsolve.study.limits import SafeLimits

_BY_PROBABILITY = "A line's verdict says whether its flow is within its probability interval."
_ROUNDING = 1e-6  # of the limit: an OPF leaves a flow at the end of its interval only to this


def configure(parser: argparse.ArgumentParser) -> None:
    add_study_options(parser, plot="the intervals of the lines that lose the most")
    add_probability(parser)
    add_measure(parser)
    add_outages(parser)
    parser.add_argument(
        "--case",
        type=Path,
        metavar="FILE.m",
        help="write a MATPOWER case in which each rating is the nearer end of its interval",
    )
    parser.add_argument(
        "--region", choices=ALL_KINDS, help="the intervals for --case (default: temperature)"
    )
    parser.add_argument("--force", action="store_true", help="let --case replace a file")
    parser.add_argument(
        "--all", action="store_true", help="show every line, not only those that matter"
    )


def run(options: argparse.Namespace) -> Exit:
    _check_case(options)
    study = open_study(options)
    if options.region and study.measure != "probability":
        checked_region(options.region, KINDS)
    from fwsolve.study.limits import safe_limits

    with progress_bar("limits") as progress:
        limits = safe_limits(study, progress=progress)
    deliver(
        options,
        study,
        document=lambda: {
            "lines": limits._data().records(),
            "remarks": limits._remarks(),
            **limits.pairs.summary(),
            **_on_probability(limits),
        },
        rows=lambda: limits._data().records(),
        show=lambda: _show(limits, options.all),
        verdict=lambda: _verdict(limits),
    )
    if options.plot:
        from fwsolve.plot import regions, style

        figure = style.offscreen((style.SIZE[0], 7))
        regions.safe_intervals(limits, ax=figure.add_subplot())
        save_figure(figure, options.plot)
    if options.case:
        limits.write_case(options.case, options.region or "temperature")
    unsettled = any(len(limits[kind]._unsettled) for kind in limits.regions)
    return Exit.NOT_CONVERGED if unsettled else Exit.DONE


def _check_case(options: argparse.Namespace) -> None:
    if not options.case:
        if options.region:
            raise InputError("--region chooses the ratings of a case file. Add --case FILE.m.")
        return
    check_target(options.case, options)
    if options.case.suffix.lower() != ".m":
        raise InputError(f"--case {options.case}: the name of a MATPOWER case file ends in .m.")
    if options.case.exists() and not options.force:  # it may be the case that the study reads
        raise InputError(f"{options.case} exists. Choose another name, or add --force.")


def _on_probability(limits: "SafeLimits") -> dict[str, object]:
    from fwsolve.study.probability import probability_columns

    if limits.overload_probability is None:
        return {}
    present = probability_columns(limits.overload_probability, "any_probability")
    return {"required_rate": limits.required_rate, **present}


def _judged(limits: "SafeLimits") -> "Intervals":
    """The intervals of the study's measure."""
    return limits["probability" if limits.study.measure == "probability" else "temperature"]


def _room(limits: "SafeLimits") -> Floats:
    """MW from each flow to the nearer end of its interval. NaN if there is none."""
    exact = _judged(limits)
    return np.minimum(exact.upper - limits._flows, limits._flows - exact.lower)


def _verdicts(limits: "SafeLimits") -> np.ndarray:
    room = _room(limits) / limits.pairs.limits
    is_empty = (_judged(limits).status == "empty").any(axis=1)
    return np.select([room >= -_ROUNDING, (room < 0) | is_empty], ["safe", "UNSAFE"], "unknown")


def _order(limits: "SafeLimits") -> Ints:
    """The least room first. Rounded, so that parallel lines keep the order of the file."""
    room = np.nan_to_num(_room(limits) / limits.pairs.limits, nan=-np.inf)
    return np.argsort(room.astype(np.float32), kind="stable")


def _show(limits: "SafeLimits", everything: bool) -> None:
    order, verdicts = _order(limits), _verdicts(limits)
    shown = order
    if not everything:
        shown = order[rows_that_matter((verdicts[order] != "safe").tolist(), [True] * len(order))]
    show_columns({**limits._shown().columns, "verdict": verdicts.tolist()}, shown)
    say(
        "",
        *count_of_rest(verdicts[order[~np.isin(order, shown)]].tolist()),
        "Safe flows in MW, positive from the first bus to the second; the least room first.",
        *([_BY_PROBABILITY] if limits.overload_probability else []),
        *([TEMPERATURE_REMARK] if limits.pairs.temperatures else []),
        *limits._remarks(),
    )


def _verdict(limits: "SafeLimits") -> str:
    verdicts, worst = _verdicts(limits), _order(limits)[0]
    word = next(word for word in ("UNSAFE", "unknown", "safe") if word in verdicts)
    room = _room(limits)[worst]
    if np.isnan(room):
        state = "no flow is safe" if verdicts[worst] == "UNSAFE" else "its interval is not known"
    elif verdicts[worst] == "safe":
        state = f"its flow has {max(room, 0):.4g} MW of room"
    else:
        state = f"its flow is {-room:.4g} MW outside its interval"
    lead = f"{word}{scope(limits.study)}, by the exponent exp(-I/ε) of the exact temperature rate."
    if present := limits.overload_probability:
        from fwsolve.study.probability import target_of

        lead = by_probability(limits.study, target_of(limits.study).judge(present), present)
    return f"{lead}\nThe worst line is {limits.pairs.describe(worst)}: {state}."
