"""What `fit` and `backtest` share: the options of a series, a fit from it, and their output."""

import argparse
import json
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fwsolve.arrays import Floats
from fwsolve.cli.options import STANDARD_OUTPUT, check_formats, check_writable
from fwsolve.cli.output import FORMAT, _strict, progress_bar, save_figure, show_table
from fwsolve.errors import InputError
from fwsolve.files import csv_text, write_atomically
from fwsolve.reading.origin import suggestion
from fwsolve.reading.quantities import hours, megawatts
from fwsolve.reading.time_options import DATE_ORDERS, TIME_FORMATS, TimeOptions
from fwsolve.table import Table
from fwsolve.wind.parameters import MODELS

if TYPE_CHECKING:
    from fwsolve.overload.lines import Lines
    from fwsolve.wind.backtest.checks import Backtest
    from fwsolve.wind.fit import WindFit
    from fwsolve.wind.series.read import Series, SeriesOptions


def _duration(text: str) -> float:
    try:
        value = hours(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    if value <= 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive duration")
    return value


def add_series_options(parser: argparse.ArgumentParser, table: str) -> None:
    parser.add_argument("series", type=Path, metavar="SERIES.csv", help="measured output")
    parser.add_argument("--forecast", type=Path, metavar="FILE", help="what was forecast for it")

    model = parser.add_argument_group("the fit").add_argument
    model(
        "--capacity",
        nargs="+",
        metavar="MW",
        help="one for all farms, one for each in order, or NAME=MW (default: the largest output)",
    )
    model("--horizon", type=_duration, help="hours, or such as 30min (default: 1)")
    model("--model", choices=MODELS, help="default: the best on held-out blocks")

    reading = parser.add_argument_group("reading the series, where it leaves a doubt").add_argument
    reading("--columns", nargs="+", metavar="HEADING", help="those that hold outputs")
    reading("--farm-column", metavar="HEADING", help="the one that names each row's farm")
    reading("--unit", help="MW, kW, W or GW, or MWh or kWh in each step")
    reading("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
    reading("--timezone", metavar="ZONE", help="such as Europe/Berlin, for local times")
    reading("--date-order", choices=DATE_ORDERS)
    reading("--time-format", choices=TIME_FORMATS)
    reading("--period", type=_duration, help="the length of a numbered period, such as 5min")

    output = parser.add_argument_group("output").add_argument
    output("--json", action="store_true", help="print JSON and nothing else")
    output(
        "--csv",
        nargs="?",
        type=Path,
        const=STANDARD_OUTPUT,
        metavar="FILE",
        help=f"write {table} as CSV to FILE, or print that if no file is named",
    )
    output("--plot", type=Path, metavar="FILE", help="draw the backtest (png, pdf, svg)")


def series_options(options: argparse.Namespace) -> "SeriesOptions":
    from fwsolve.wind.series.read import SeriesOptions

    times = TimeOptions(
        options.date_order, options.time_format, options.period, options.timezone, as_flags=True
    )
    return SeriesOptions(options.columns, options.farm_column, options.unit, options.decimal, times)


def check_outputs(
    options: argparse.Namespace, *, reads: Sequence[Path | None] = (), writes: Sequence[Path] = ()
) -> None:
    """Refuse output files that cannot or must not be written, before any time is spent."""
    check_formats(options)
    taken = [path for path in (options.series, options.forecast, *reads) if path]
    for path in (*writes, options.csv, options.plot):
        if not path or path == STANDARD_OUTPUT:
            continue
        check_writable(path)
        if path.resolve() in [other.resolve() for other in taken]:
            raise InputError(f"Will not write over {path}, which this command also uses.")
        taken.append(path)


def read_forecast(
    options: argparse.Namespace, series: "Series"
) -> tuple[Floats | None, tuple[str, ...]]:
    """The forecast at the rows of the series, if one is given, and notes on reading it."""
    from fwsolve.wind.series import align

    if not options.forecast:
        return None, ()
    forecast = align.read_forecast(options.forecast, series, series_options(options))
    return forecast.outputs, forecast.notes


def fit_series(
    options: argparse.Namespace,
    series: "Series",
    horizon: float,
    lines: "Lines | None" = None,
    most_lines: int = 1,
) -> tuple["WindFit", "Backtest", list[str]]:
    """The fit, how it did on held-out blocks, and its warnings, which are also among its notes."""
    from fwsolve.wind.fitting import fit_wind
    from fwsolve.wind.series.align import covered_periods

    capacity, capacity_notes = _capacities(options.capacity or [], series)
    forecast, forecast_notes = read_forecast(options, series)
    notes = (*series.notes, *capacity_notes, *forecast_notes)
    with progress_bar("fit") as progress, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            fit = fit_wind(
                series.outputs,
                series.step,
                capacity,
                horizon,
                model=options.model,
                forecast=forecast,
                names=series.names,
                lines=lines,
                most_lines=most_lines,
                progress=progress,
            )
        except InputError as error:
            raise InputError(" ".join([f"{options.series}: {error}", *notes])) from None
    assert fit.held_out
    held_out = replace(fit.held_out, notes=(*notes, *fit.held_out.notes))
    fit = replace(fit, notes=(*notes, *fit.notes), _periods=covered_periods(series))
    return fit, held_out, [str(warning.message) for warning in caught]


def _capacities(given: Sequence[str], series: "Series") -> tuple[Floats, list[str]]:
    from fwsolve.wind.cleaning import apparent_capacity

    entries = [entry.rpartition("=") for entry in given]
    try:
        amounts = [megawatts(amount) for _, _, amount in entries]
    except InputError as error:
        raise InputError(f"--capacity {error} Put spaces between farms.") from None
    names = [name for name, _, _ in entries]
    if entries and not any(names) and len(entries) in (1, len(series.names)):
        return np.broadcast_to(amounts, len(series.names)), []
    if not all(names):
        raise InputError(
            f"--capacity needs one value, one for each of {', '.join(series.names):.300}, "
            "or NAME=MW throughout."
        )
    for name in sorted(set(names) - set(series.names)):
        raise InputError(f"--capacity: no farm is {name!r:.60}. {suggestion(name, series.names)}")

    known = dict(zip(names, amounts, strict=True))
    guessed = {
        name: apparent_capacity(name, column)
        for name, column in zip(series.names, series.outputs.T, strict=True)
        if name not in known
    }
    listed = ", ".join(f"{name} {amount:g} MW" for name, amount in guessed.items())
    note = f"Took the largest output as the capacity: {listed}. If not, set --capacity or --unit."
    return np.array([(known | guessed)[name] for name in series.names]), [note] * bool(guessed)


def show(table: Table) -> None:
    show_table(list(table.columns), zip(*table.columns.values(), strict=True))


def backtest_document(backtest: "Backtest") -> dict[str, object]:
    return {
        "least_checkable": backtest.least_checkable,
        "understates_tail": bool(backtest.understated),
        "checks": [check._asdict() for check in backtest.checks],
    }


def deliver(
    options: argparse.Namespace,
    backtest: "Backtest",
    document: Mapping[str, object],
    table: Table,
    show_text: Callable[[], None],
) -> None:
    """Give `table` for --csv, `document` for --json, and otherwise text; and draw `backtest`."""
    if options.plot:
        from fwsolve.plot import predicted_against_observed, style

        figure = style.offscreen()
        predicted_against_observed(backtest, ax=figure.add_subplot())
        save_figure(figure, options.plot)
    if options.csv:
        rows = zip(*(np.asarray(c).tolist() for c in table.columns.values()), strict=True)
        records = [dict(zip(table.columns, row, strict=True)) | {"format": FORMAT} for row in rows]
        if options.csv == STANDARD_OUTPUT:
            sys.stdout.write(csv_text(records))
            return
        write_atomically(options.csv, csv_text(records))
    if options.json:
        print(json.dumps(_strict({"format": FORMAT, **document}), indent=1, allow_nan=False))
    else:
        show_text()
