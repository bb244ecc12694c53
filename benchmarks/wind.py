"""How well fitted wind models predict RTS-GMLC's ramps on held-out blocks, and the time of a fit.

    python -m benchmarks.wind FOLDER [--figure docs/figures/wind-backtest.png]

FOLDER holds `rts-gmlc-5min.csv`, the 5-minute wind series of github.com/GridMod/RTS-GMLC (credit
DOE/NREL/Alliance), and may hold its day-ahead forecast as `rts-gmlc-day-ahead.csv`.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np

import fwsolve as fw
from benchmarks.timing import markdown
from fwsolve.plot import style
from fwsolve.wind.series.align import read_forecast
from fwsolve.wind.series.read import Series, SeriesOptions

FARMS = {"309_WIND_1": 148.3, "317_WIND_1": 799.1, "303_WIND_1": 847.0, "122_WIND_1": 713.5}  # MW
MODELS = {"ou": "OU", "jacobi": "Jacobi", "random_volatility": "random volatility"}
FREQUENCIES = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3)
HORIZON, TAU = 1.0, 1 / 6
WEEKS = (6, 13, 26, 52, 104)


def _lines() -> fw.Lines:
    grid = fw.read_grid("case_RTS_GMLC")
    buses = [int(name.partition("_")[0]) for name in FARMS]
    return fw.Lines(grid.sensitivities(buses) / grid.ratings[:, None], 0 * grid.flows, TAU)


def _fit(outputs: np.ndarray, step: float, **options: object) -> fw.WindFit:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The model understates")  # the table shows by how much
        return fw.fit_wind(outputs, step, list(FARMS.values()), HORIZON, **options)


def _calibration(folder: Path, series: Series, figure: Path | None) -> str:
    lines = _lines()
    results = {
        title: _fit(series.outputs, series.step, model=model, lines=lines).held_out
        for model, title in MODELS.items()
    }
    if figure:
        drawing = style.offscreen()
        ax = fw.plot.predicted_against_observed(results, ax=drawing.add_subplot())
        ax.set_title("Swings of line flows within an hour, on held-out RTS-GMLC wind", fontsize=10)
        drawing.savefig(figure, dpi=150)
    if (day_ahead := folder / "rts-gmlc-day-ahead.csv").exists():
        forecast = read_forecast(day_ahead, series, SeriesOptions()).outputs
        options = {"model": "random_volatility", "lines": lines, "forecast": forecast}
        results["the same, with the forecast"] = _fit(
            series.outputs, series.step, **options
        ).held_out

    rows = []
    for title, result in results.items():
        for name in ("all lines", "all farms"):
            checks = (c for c in result.pooled if c.name == name and c.frequency in FREQUENCIES)
            rows.append(
                [title, name, *(f"{c.ratio:.2f} ({c.low:.2f}–{c.high:.2f})" for c in checks)]
            )
    return markdown(["predicted / observed", "", *(f"{f:g}" for f in FREQUENCIES)], rows)


def _times(series: Series) -> str:
    """Longer series repeat the measured one, with a gap at each join."""
    measured = np.isfinite(series.outputs).all(axis=1)
    pieces = series.outputs[measured | np.roll(measured, 1)]
    rows = []
    for weeks in WEEKS:
        outputs = np.resize(pieces, (round(weeks * 168 / series.step), len(FARMS)))
        outputs[len(pieces) :: len(pieces)] = np.nan
        start = time.process_time()
        model = _fit(outputs, series.step).model
        seconds = time.process_time() - start
        each = f"{1000 * seconds / len(outputs):.2f}"
        rows.append([weeks, f"{len(outputs):,}", MODELS[model], f"{seconds:.0f}", each])
    return markdown(["weeks of four farms", "rows", "chosen", "CPU seconds", "ms a row"], rows)


def run(folder: Path, figure: Path | None = None) -> str:
    series = fw.read_series(folder / "rts-gmlc-5min.csv", columns=list(FARMS))
    return f"{_calibration(folder, series, figure)}\n\n{_times(series)}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--figure", type=Path, help="draw the backtest to this file")
    print(run(**vars(parser.parse_args())))
