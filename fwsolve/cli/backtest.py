"""Compare a wind model's probabilities with how often ramps came, in data that it has not seen."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fwsolve.cli import series as shared
from fwsolve.cli.output import Exit, progress_bar, say, tell
from fwsolve.errors import InputError
from fwsolve.wind.backtest.quantities import MOST_LINES

if TYPE_CHECKING:
    from fwsolve.overload.lines import Lines
    from fwsolve.study import Study
    from fwsolve.wind.backtest.checks import Backtest
    from fwsolve.wind.fit import WindFit


def configure(parser: argparse.ArgumentParser) -> None:
    shared.add_series_options(parser, "every check")
    parser.add_argument(
        "--fit",
        type=Path,
        metavar="FILE",
        help="the model to try. Without it, each half of the series tries a fit to the other",
    )
    parser.add_argument("--study", help="also check the lines of this study, or of an example")
    parser.add_argument(
        "--lines",
        type=int,
        default=MOST_LINES,
        metavar="N",
        help=f"how many of its most exposed lines (default: {MOST_LINES})",
    )


def run(options: argparse.Namespace) -> Exit:
    shared.check_outputs(options, reads=[options.fit, options.study and Path(options.study)])
    if options.fit and (options.capacity or options.horizon or options.model):
        raise InputError("--fit settles the capacity, the horizon and the model. Leave them out.")
    if options.lines < 1:
        raise InputError(f"--lines must be 1 or more, but is {options.lines}.")
    study = None
    if options.study:
        from fwsolve.study import load_study

        study = load_study(options.study)
    fit, result = _try_fit(options, study) if options.fit else _cross_validate(options, study)

    document = {
        "model": fit.model,
        "horizon": fit.horizon,
        "cross_validated": not options.fit,
        "notes": result.notes,
        **shared.backtest_document(result),
    }
    shared.deliver(options, result, document, result._data(), lambda: _show(options, fit, result))
    if result.warning:
        tell(f"warning: {result.warning}")
    return Exit.DONE


def _try_fit(options: argparse.Namespace, study: "Study | None") -> tuple["WindFit", "Backtest"]:
    from fwsolve.wind.backtest.run import backtest
    from fwsolve.wind.fit import load_fit
    from fwsolve.wind.series import align

    fit = load_fit(options.fit)
    series = align.read_for_fit(options.series, fit, shared.series_options(options))
    forecast, forecast_notes = shared.read_forecast(options, series)
    lines, line_notes = _lines(study, fit.names, fit.horizon)
    notes = [*series.notes, *forecast_notes, *line_notes]

    measured = np.isfinite(series.outputs).any(axis=1)
    seen = measured & align.rows_within(series, fit._periods)
    if np.array_equal(seen, measured):
        raise InputError(
            f"The fit has seen all the times in {options.series}, so they cannot test it. "
            "Give other data, or leave out --fit to try each half of these on the other."
        )
    if seen.any():
        series.outputs[seen] = np.nan
        notes.append(f"Left out {seen.sum():,} rows from times that the fit has seen.")
    with progress_bar("backtest") as progress:
        result = backtest(
            fit,
            series.outputs,
            forecast=forecast,
            lines=lines,
            most_lines=options.lines,
            progress=progress,
        )
    return fit, replace(result, notes=(*notes, *result.notes))


def _cross_validate(
    options: argparse.Namespace, study: "Study | None"
) -> tuple["WindFit", "Backtest"]:
    from fwsolve.wind.series.read import read_file

    series = read_file(options.series, shared.series_options(options))
    horizon = options.horizon or (study.horizon if study else 1.0)
    lines, notes = _lines(study, series.names, horizon)
    fit, result, _ = shared.fit_series(options, series, horizon, lines, options.lines)
    return fit, replace(result, notes=(*notes, *result.notes))


def _lines(
    study: "Study | None", farms: Sequence[str], horizon: float
) -> tuple["Lines | None", list[str]]:
    """The study's lines, with a column of sensitivities for each farm of the series."""
    if study is None:
        return None, []
    from fwsolve.overload.lines import Lines
    from fwsolve.reading.csv_file import column_key

    injections = study.state_names[: len(study.buses)]
    positions = {column_key(str(bus)): i for i, bus in enumerate(study.buses)}
    positions |= {column_key(name): i for i, name in enumerate(injections)}
    found = {farm: positions[column_key(farm)] for farm in farms if column_key(farm) in positions}
    notes = []
    if not found and len(farms) == len(injections):
        found = {farm: index for index, farm in enumerate(farms)}
        pairs = (f"{farm} at bus {bus}" for farm, bus in zip(farms, study.buses, strict=True))
        notes.append(f"Matched farms to injections by their order: {', '.join(pairs)}.")
    if not found:
        raise InputError(
            f"No injection of {study.name} ({', '.join(injections):.200}) has the name of a farm "
            f"({', '.join(farms):.200}). Give them those names."
        )
    if unmatched := [farm for farm in farms if farm not in found]:
        notes.append(f"Not in the study, so moving no line: {', '.join(unmatched)}.")
    if steady := [name for i, name in enumerate(injections) if i not in found.values()]:
        notes.append(f"Not in the series, so held steady: {', '.join(steady)}.")
    if not np.isclose(study.horizon, horizon):
        notes.append(f"The horizon here is {horizon:g} h, but the study's is {study.horizon:g} h.")

    lines = study.lines
    sensitivity = np.zeros((len(lines), len(farms)))
    for farm, position in found.items():
        sensitivity[:, farms.index(farm)] = lines.sensitivity[:, position]
    return Lines(sensitivity, lines.flow, lines.tau, labels=lines.labels), notes


def _show(options: argparse.Namespace, fit: "WindFit", result: "Backtest") -> None:
    tried = f"from {options.fit}" if options.fit else "fitted to each half and tried on the other"
    say(f"{fit.model}, {tried}, over a horizon of {fit.horizon:g} h.", "")
    shared.show(result._shown())
    say(
        "",
        "Each column is a level that the data passed with that frequency. 1 is right, and less "
        "understates the risk. In brackets is a 95% interval.",
        result.reach,
        *result.notes,
    )
