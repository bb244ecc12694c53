"""Solve the DC optimal power flow under each capacity region, and check it with the exact rate."""

import argparse
import math
from typing import TYPE_CHECKING

import numpy as np

from fwsolve.cli.options import (
    add_measure,
    add_outages,
    add_probability,
    add_study_options,
    open_study,
    probability,
)
from fwsolve.cli.output import (
    Exit,
    by_probability,
    deliver,
    progress_bar,
    save_figure,
    say,
    scope,
    show_table,
)
from fwsolve.table import first_few

if TYPE_CHECKING:
    from fwsolve.study import Study
    from fwsolve.study.dispatches import CostCurve, Dispatches

_BY_EXPONENT = "The verdict is that of the exact temperature rate at each dispatch."
_BY_BOTH = (
    "The last verdict is that of the probability that any line overloads, by importance sampling. "
    "The others are those of each line's exponent exp(-I/ε), with the exact temperature rate."
)
_CURVE_POINTS = 7
_MOST_GENERATORS = 10
_VISIBLE_MW = 5e-4  # a difference that shows in three decimals


def configure(parser: argparse.ArgumentParser) -> None:
    add_study_options(parser, plot="the cost of uncertainty against the probability")
    add_probability(parser)
    add_measure(parser)
    add_outages(parser)
    parser.add_argument(
        "--curve",
        type=probability,
        nargs="+",
        metavar="P",
        help=f"also solve at these probabilities (for --plot: {_CURVE_POINTS}, from 0.1 down)",
    )
    parser.add_argument("--all", action="store_true", help="show every generator and binding line")


def run(options: argparse.Namespace) -> Exit:
    study = open_study(options)
    from fwsolve.study.opf import cost_curve

    chances = {study.probability, *(options.curve or ())}
    if options.plot and not options.curve:
        least = math.log10(min(study.probability, 1e-7))
        spaced = np.logspace(-1, least, _CURVE_POINTS)
        chances |= {p for p in spaced.tolist() if not math.isclose(p, study.probability)}
    ordered = sorted(chances, reverse=True)
    with progress_bar("OPF") as progress:
        curve = cost_curve(study, ordered, progress=progress)
    found = curve.dispatches[ordered.index(study.probability)]
    records = [row for dispatches in curve.dispatches for row in dispatches._records()]
    deliver(
        options,
        study,
        document=lambda: _document(study, found) | {"curve": records},
        rows=lambda: _rows(curve),
        show=lambda: _show(study, found, curve, options.all),
        verdict=lambda: _verdict(study, found),
    )
    if options.plot:
        from fwsolve.plot import costs, style

        figure = style.offscreen()
        costs.cost_curve(curve, ax=figure.add_subplot())
        save_figure(figure, options.plot)
    unsettled = any(each[kind]._unsettled for each in curve.dispatches for kind in each.regions)
    return Exit.NOT_CONVERGED if unsettled else Exit.DONE


def _document(study: "Study", found: "Dispatches") -> dict[str, object]:
    names = ("status", "cost", "cost_of_uncertainty", "lines", "reason")
    names_of_check = ("verdict", "least_rate", "missed")
    regions = {}
    for kind in found.regions:
        grid = found[kind].grid
        regions[kind] = {name: getattr(found[kind], name) for name in names + names_of_check} | {
            "output_mw": grid and grid.generators.output,
            "flows_mw": grid and grid.flows,
            **found._measure_columns(kind),
        }
    return {"generator_buses": study.grid.generators.bus, "regions": regions}


def _rows(curve: "CostCurve") -> list[dict[str, object]]:
    """One for each probability and region, with a column for each generator."""
    rows = []
    for dispatches in curve.dispatches:
        for record in dispatches._records():
            grid = dispatches[str(record["region"])].grid
            output = grid.generators.output.tolist() if grid else []
            rows.append(record | {f"generator_{i}_mw": mw for i, mw in enumerate(output, 1)})
    return rows


def _show(study: "Study", found: "Dispatches", curve: "CostCurve", everything: bool) -> None:
    from fwsolve.capacity.plane import listed

    columns = found._shown().columns
    show_table(list(columns), zip(*columns.values(), strict=True), left=(0, 4))
    say("", _BY_BOTH if "probability" in found.regions else _BY_EXPONENT)
    if study.has_outages:
        say("A|B is line A after the outage of B.")
    for kind in found.regions:
        result = found[kind]
        binding = ", ".join(result.lines) if everything else first_few(result.lines)
        sentences = [f"Bound by {binding or 'no line'}."] if result.grid else []
        if result.overload_probability:
            sentences.append(f"Each line is held to a rate of {result.required_rate:.4g}.")
        if result.missed:
            sentences.append(f"The target is missed on {listed(result.missed)}.")
        say(f"  {kind}: {' '.join([*sentences, result.reason]).strip()}")
    _show_outputs(study, found, everything)
    if len(curve.dispatches) > 1:
        say("", "The cost of uncertainty:")
        columns = curve._shown().columns
        show_table(list(columns), zip(*columns.values(), strict=True))
    if study.notes:
        say("")


def _verdict(study: "Study", found: "Dispatches") -> str:
    from fwsolve.study.model.pairs import in_words

    region, measure = "temperature", "the exponent exp(-I/ε) of the exact temperature rate"
    if "probability" in found.regions:
        region, measure = "probability", "the probability that any line overloads"
    exact, measure = found[region], f"{scope(study)}, by {measure}"
    if exact.grid is None:
        none = "NO dispatch is safe" if region == "temperature" else "NO safe dispatch was found"
        word = none if exact.status == "infeasible" else "unknown"
        worst = f"\nThe worst line is {in_words(exact.lines[0])}." if exact.lines else ""
        return f"{word}{measure}.{worst}"
    cost = f"It costs {exact.cost:.7g} an hour"
    if not math.isnan(exact.cost_of_uncertainty):
        cost += f", {exact.cost_of_uncertainty:+z.2%} against the deterministic one"
    worst = "No line comes near the target"
    if exact._least_line:
        line = in_words(exact._least_line)
        worst = f"The worst line is {line}, with the rate {exact._least_text}"
    lead = f"{exact.verdict.replace('unsafe', 'UNSAFE')}{measure}."
    if exact.overload_probability:
        lead = by_probability(study, exact.verdict, exact.overload_probability)
    return f"the dispatch of the {region} region is {lead}\n{cost}. {worst}."


def _show_outputs(study: "Study", found: "Dispatches", everything: bool) -> None:
    outputs = {kind: grid.generators.output for kind in found.regions if (grid := found[kind].grid)}
    if not outputs:
        return
    mw, units = np.column_stack(list(outputs.values())), study.grid.generators
    change = np.ptp(mw, axis=1)
    rows, title = np.arange(len(mw)), "Dispatch in MW:"
    if len(mw) > _MOST_GENERATORS and not everything:
        differing = np.count_nonzero(change > _VISIBLE_MW)
        rows = np.sort(np.argsort(-change)[: min(differing, _MOST_GENERATORS)])
        title = (
            f"Dispatch in MW of the {len(rows)} generators that differ most "
            f"(--all shows the other {len(mw) - len(rows):,}):"
        )
    if not len(rows):
        return
    say("", title)
    cells = ([str(i + 1), str(units.bus[i]), *(f"{x:z.3f}" for x in mw[i])] for i in rows)
    show_table(["generator", "bus", *outputs], cells, left=())
