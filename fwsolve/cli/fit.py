"""Fit a wind model to a series of measured output, and save it for a study."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from fwsolve.cli import series as shared
from fwsolve.cli.output import Exit, say, show_table, tell
from fwsolve.errors import InputError

if TYPE_CHECKING:
    from fwsolve.wind.backtest.checks import Backtest
    from fwsolve.wind.fit import WindFit

_MOST_PAIRS = 10  # of farms, whose correlation is shown


def configure(parser: argparse.ArgumentParser) -> None:
    shared.add_series_options(parser, "the parameters")
    parser.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help="default: SERIES-fit.toml, in this folder"
    )
    parser.add_argument("--force", action="store_true", help="replace that file if it exists")
    parser.add_argument("--credit", default="", help="the data's source, to be kept in that file")


def run(options: argparse.Namespace) -> Exit:
    target = options.output or Path(f"{options.series.stem}-fit.toml")
    shared.check_outputs(options, writes=[target])
    if target.exists() and not options.force:
        raise InputError(f"{target} exists. Name another with --output, or add --force.")
    from fwsolve.wind.series.read import read_file

    series = read_file(options.series, shared.series_options(options))
    fit, held_out, cautions = shared.fit_series(options, series, options.horizon or 1.0)
    fit = replace(fit, credit=options.credit)
    fit.save(target)

    document = {
        "file": str(target),
        "model": fit.model,
        "step": fit.step,
        "horizon": fit.horizon,
        "farms": fit.names,
        "capacity": fit.capacity,
        "parameters": fit.parameters,
        "errors": fit.errors,
        "scores": fit.scores,
        "notes": fit.notes,
        "held_out": shared.backtest_document(held_out),
    }
    shared.deliver(options, held_out, document, fit._data(), lambda: _show(fit, held_out, target))
    for caution in cautions:
        tell(f"warning: {caution}")
    return Exit.DONE


def _show(fit: "WindFit", held_out: "Backtest", target: Path) -> None:
    from fwsolve.wind.backtest.checks import ratio_table

    say(
        f"{fit.model}, fitted over a horizon of {fit.horizon:g} h to rows of {60 * fit.step:g} min."
        " Units are MW and hours; ± is a standard error.",
        "",
    )
    shared.show(fit._shown())
    if len(fit.names) > 1:
        say("")
        _show_correlations(fit)
    scores = ", ".join(f"{model} {score:.2f}" for model, score in fit.scores.items())
    say("", f"Error in the tails on held-out blocks (the least is best): {scores}.", "")
    shared.show(ratio_table(held_out.pooled))
    say("", held_out.reach, *held_out.notes, f"Wrote {target}.")


def _show_correlations(fit: "WindFit") -> None:
    from fwsolve.wind.fit import with_error

    values, errors = fit.parameters, fit.errors
    names = [name for name in values if name.endswith("correlation")]
    pairs = [(first, second) for second in range(len(fit.names)) for first in range(second)]
    pairs.sort(key=lambda pair: -abs(values["correlation"][pair]))
    rows = (
        [f"{fit.names[i]}, {fit.names[j]}"]
        + [with_error(values[name][i, j], errors[name][i, j]) for name in names]
        for i, j in pairs[:_MOST_PAIRS]
    )
    show_table(["farms", *names], rows)
    if len(pairs) > _MOST_PAIRS:
        say(f"The file has the other {len(pairs) - _MOST_PAIRS} pairs.")
