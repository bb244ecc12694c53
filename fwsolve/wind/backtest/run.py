"""Backtesting a finished fit on another series."""

from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from fwsolve.errors import InputError
from fwsolve.progress import Progress
from fwsolve.wind.backtest.checks import Backtest, compare
from fwsolve.wind.backtest.exceedances import observe, predict
from fwsolve.wind.backtest.quantities import MOST_LINES, watched
from fwsolve.wind.cleaning import as_columns
from fwsolve.wind.fit import WindFit, require_forecast
from fwsolve.wind.prepare import digest, prepare

if TYPE_CHECKING:
    from fwsolve.overload.lines import Lines

# A simulated path costs far less than a measured one, so the model's own noise is kept small.
_PATHS_PER_WINDOW, _MOST_PATHS = 20, 2**20
_SEED = 2_000_000  # none that a fit uses


def backtest(
    fit: WindFit,
    outputs: ArrayLike,
    *,
    forecast: ArrayLike | None = None,
    lines: "Lines | None" = None,
    most_lines: int = MOST_LINES,
    progress: Progress | None = None,
) -> Backtest:
    """Compare how often a fit predicts large moves with how often they came, on unseen data.

    From each row, `fit.sde` is simulated over the horizon. A farm's move is its change over the
    horizon. A line's is the furthest that its flow, lagged by its τ, gets from its start. Levels
    are set so that the data pass them with frequencies from 0.1 to 1e-4.

    Args:
        fit: from `fit_wind` or `load_fit`.
        outputs: (n, m) MW at the fit's step, cleaned as in `fit_wind`. NaN is a gap.
        forecast: (n, m) MW, if the fit uses one.
        lines: such as `study.lines`. The first m columns of their sensitivity are the fit's farms.
        most_lines: how many to check, of those whose flow varies most for the room that it has.
        progress: called with the work done and the total.

    Returns:
        A `Backtest`, which shows as a table of predicted over observed with 95% intervals.

    >>> import numpy as np, fwsolve as fw
    >>> from scipy.signal import lfilter
    >>> outputs = 50 + lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=20_000))
    >>> fit = fw.fit_wind(outputs[:10_000], step=0.25, capacity=100, model="ou")
    >>> check = backtest(fit, outputs[10_000:]).pooled[0]
    >>> check.frequency, check.low < 1 < check.high
    (0.1, True)
    """
    if not isinstance(fit, WindFit):
        raise InputError(f"fit must come from fit_wind or load_fit, but is {fit!r:.60}.")
    require_forecast(fit, given=forecast is not None)
    rows = as_columns("outputs", outputs, len(fit.names))
    windows, notes = prepare(rows, forecast, fit.capacity, fit.step, fit.horizon, fit.names)
    if digest(windows) == fit._digest:
        raise InputError(
            "The model was fitted to these very data, so they cannot test it. Give others, or see "
            "how it did on held-out blocks: `fit.held_out`, or `fwsolve backtest` without --fit."
        )
    quantities, line_notes = watched(windows, fit.names, lines, most_lines)
    observed = observe(windows, quantities)
    paths = min(_PATHS_PER_WINDOW * len(windows.starts), _MOST_PATHS)
    predicted = predict(fit._parameters, windows, observed, paths, _SEED, progress)
    return Backtest(compare(observed, predicted, paths), (*notes, *line_notes))
