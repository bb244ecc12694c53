"""A backtest's predicted frequencies against the observed ones."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from fwsolve.errors import InputError
from fwsolve.plot import style
from fwsolve.wind.backtest.checks import POOLED, Backtest, Check

_MARKERS = "os^vD"
_BELOW = 30  # the axis reaches this factor below the least observed frequency


def predicted_against_observed(
    backtests: Backtest | Mapping[str, Backtest], *, ax: Axes | None = None
) -> Axes:
    """Predicted against observed frequency with 95% intervals. A true model is on the diagonal.

    One backtest shows all farms and all lines, with a faint curve for each. Several, by name, show
    one curve each: all their lines, or else all their farms. Grey marks what the data cannot check.

    Args:
        backtests: The result of `backtest`, or several by name.
        ax: The axes to draw on, which are returned. By default, those of a new figure.

    Examples:
        >>> from scipy.signal import lfilter
        >>> outputs = 50 + lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=5000))
        >>> fit = fw.fit_wind(outputs, step=0.25, capacity=100, model="ou")
        >>> fw.plot.predicted_against_observed(fit.held_out).get_xlabel()
        'observed frequency'
    """
    named = {"": backtests} if isinstance(backtests, Backtest) else backtests
    results = list(named.values()) if isinstance(named, Mapping) else []
    if not results or not all(isinstance(result, Backtest) for result in results):
        raise InputError(f"Give a Backtest, or a dict of them, not {backtests!r:.60}.")
    ax = style.axes(ax)
    limit = np.nan_to_num(np.max([result.least_checkable for result in results]), nan=0.3)
    left, right = limit / 5, 0.2
    diagonal = np.array([left, right])
    ax.fill_between(diagonal, diagonal / 2, diagonal * 2, color="#009E73", alpha=0.1, linewidth=0)
    ax.plot(diagonal, diagonal, "k--", linewidth=0.8, label="exact, and a factor of 2")
    ax.axvspan(left, limit / 1.5, color="0.9", zorder=0)
    ax.text(0.02, 0.97, "too rare\nto check", color="0.35", va="top", transform=ax.transAxes)

    drawn = 0
    for name, result in named.items():
        curves: dict[tuple[str, str, str], list[Check]] = defaultdict(list)
        for check in result.checks:
            if check.checkable:
                curves[check.kind, check.name, check.direction].append(check)
        pooled = [key for key in curves if key[2] == POOLED]
        for key in pooled if isinstance(backtests, Backtest) else pooled[-1:]:
            colour = style.SERIES[drawn % len(style.SERIES)]
            for other, checks in curves.items() if isinstance(backtests, Backtest) else ():
                if other[0] == key[0] and other != key:
                    ax.plot(*_points(checks), color=colour, alpha=0.25, linewidth=0.7)
            _draw_with_intervals(ax, curves[key], name or key[1], colour, drawn)
            drawn += 1
    ax.set(xscale="log", yscale="log", xlim=(left, right), ylim=(limit / _BELOW, 2 * right))
    ax.set(xlabel="observed frequency", ylabel="predicted frequency")
    ax.legend(frameon=False, loc="lower right")
    return ax


def _points(checks: list[Check]) -> tuple[list[float], list[float]]:
    return [check.observed for check in checks], [check.predicted for check in checks]


def _draw_with_intervals(
    ax: Axes, checks: list[Check], label: str, colour: str, index: int
) -> None:
    observed, predicted = _points(checks)
    low, high = np.transpose([(check.low, check.high) for check in checks]) * observed
    marker = _MARKERS[index % len(_MARKERS)]
    ax.plot(
        observed, predicted, marker=marker, markersize=4, color=colour, label=style.plain(label)
    )
    ax.vlines(observed, low, high, color=colour)
