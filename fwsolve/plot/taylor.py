"""The approximations against the exact rate: along τ, and as a map."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from fwsolve.errors import InputError
from fwsolve.overload.results import NAMES
from fwsolve.plot import style
from fwsolve.status import Status
from fwsolve.taylor.error_map import error_map
from fwsolve.taylor.result import TaylorAccuracy

if TYPE_CHECKING:
    from matplotlib.axis import Axis

_PERCENTS = (-75, -50, -20, -5, 0, 5, 20, 50, 75)
# ColorBrewer's purple-orange, with purple for errors on the safe side.
_SHADES = (
    *("#542788", "#8073ac", "#b2abd2", "#d8daeb", "#f1f1f7"),
    *("#fff4e4", "#fee0b6", "#fdb863", "#e08214", "#b35806"),
)
_LOG_SPAN = 3  # the ratio of the greatest rate to the least above which their axis is logarithmic
_WIDE_SPAN = 1000  # and above which it has one tick to a decade


def rates_against_tau(
    accuracy: TaylorAccuracy, *, line: str | None = None, unit: str = "h", ax: Axes | None = None
) -> Axes:
    """One line's five rates against its thermal time constant τ.

    The gap is shaded where the heuristic overstates the rate. A curve breaks off where its rate is
    ∞ or did not converge, and a mark on the axis says which.

    Args:
        accuracy: The result of `taylor_accuracy`.
        line: One of its `labels`. By default the first.
        unit: Of τ, for the label of the axis.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> sde, lines = fw.ou(0, gamma=1, volatility=1), fw.Lines([[1.0]], flow=[0.6], tau=0.5)
        >>> found = fw.taylor_accuracy(sde, lines, horizon=1, taus=[0.5])
        >>> fw.plot.rates_against_tau(found, unit="min").get_xlabel()
        'thermal time constant τ (min)'
    """
    if not isinstance(accuracy, TaylorAccuracy):
        raise InputError(f"Expected the result of fw.taylor_accuracy, not {accuracy!r:.60}.")
    label = accuracy.labels[0] if line is None else str(line)
    if label not in accuracy.labels:
        raise InputError(f"line must be one of {', '.join(accuracy.labels)}, not {line!r:.60}.")
    position, ax = accuracy.labels.index(label), style.axes(ax)
    curves = accuracy._curves[position]
    if curves.tau[-1]:  # a logarithmic axis has no place for 0
        curves = curves.at(curves.tau[1:])
        ax.set_xscale("log")
        _plain_ticks(ax.xaxis)
    for name in NAMES[::-1]:
        rates, look = curves.plain(name), style.line_style(name)
        if (curves.status(name) == Status.NOT_APPLICABLE).all():
            look["label"] += ": does not apply"
        finite = np.isfinite(rates)
        alone = finite & ~np.r_[False, finite[:-1]] & ~np.r_[finite[1:], False]
        if alone.any():
            look |= {"marker": "o", "markersize": 4, "markevery": alone.tolist()}
        ax.plot(curves.tau, np.where(finite, rates, np.nan), linewidth=1.8, **look)
    exact, heuristic = curves.plain("temperature"), curves.plain("taylor")
    if (over := curves.overstates("taylor", accuracy._contest.model.tolerance)).any():
        ax.fill_between(
            curves.tau,
            exact,
            heuristic,
            where=over.tolist(),
            color=style.UNSAFE,
            alpha=0.2,
            linewidth=0,
            label="unsafe: the heuristic overstates",
        )
    unsettled = np.any([curves.unsettled(name) for name in NAMES], axis=0)
    marks = (np.isinf(exact), 0.98, "^", "exact rate is ∞"), (unsettled, 0.02, "x", "not converged")
    for where, height, marker, meaning in marks:
        if where.any():
            heights, along = np.full(where.sum(), height), ax.get_xaxis_transform()
            ax.plot(curves.tau[where], heights, f"k{marker}", transform=along, label=meaning)
    own = accuracy._contest.lines.tau[accuracy._rows[position]]
    if curves.tau[0] <= own <= curves.tau[-1]:
        ax.axvline(own, color="0.6", linewidth=0.8, zorder=0, label=f"the line's own τ, {own:.3g}")
    _frame_rates(ax, exact, heuristic)
    ax.margins(y=0.08)  # room for the marks
    ax.set_xlabel("thermal time constant τ" + (f" ({style.plain(unit)})" if unit else ""))
    ax.set_ylabel("decay rate I, with P ≈ exp(−I/ε)")
    ax.set_title(f"Line {style.plain(label)}")
    ax.legend(frameon=False, fontsize="small", loc="best")
    return ax


def _frame_rates(ax: Axes, exact: np.ndarray, heuristic: np.ndarray) -> None:
    """Rates that span decades would flatten the part of a linear axis that matters."""
    rates = np.r_[exact, heuristic]
    rates = rates[np.isfinite(rates)]
    if len(rates) and 0 < _LOG_SPAN * rates.min() < rates.max():
        ax.set_yscale("log")
        _plain_ticks(ax.yaxis, (1, 2, 5) if rates.max() < _WIDE_SPAN * rates.min() else (1,))


def _plain_ticks(axis: "Axis", digits: tuple[int, ...] = (1,)) -> None:
    axis.set_major_locator(LogLocator(subs=digits))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def taylor_error_map(flow: float = 0.5, *, name: str = "taylor", ax: Axes | None = None) -> Axes:
    """The error approximation/exact − 1 over γT and τ/T, hatched where it is unsafe.

    It holds for any number of OU injections with one γ.

    Args:
        flow: The line's flow at time 0, in units of its limit.
        name: "taylor", "lower_bound" or "first_order".
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> fw.plot.taylor_error_map(0.8).get_title()
        'Error of the Taylor heuristic (OU, flow 80% of limit)'
    """
    reversion, lag, error = error_map(name, flow)
    ax, grid = style.axes(ax), (reversion, lag, 100 * error)
    filled = ax.contourf(*grid, levels=_PERCENTS, colors=_SHADES, extend="both")
    # The lower bound is a theorem: only the spline could put it above the exact rate.
    if name != "lower_bound" and error.max() > 0:
        ax.contourf(*grid, levels=[0, np.inf], colors="none", hatches=["//"])
        ax.contour(*grid, levels=[0], colors="black", linewidths=1.5)
        key = Patch(fill=False, hatch="///", label="unsafe: overstates the rate")
        ax.legend(handles=[key], loc="lower right", fontsize="small", framealpha=1)
    ax.set(xscale="log", yscale="log")
    _plain_ticks(ax.xaxis, (1, 2, 5))
    _plain_ticks(ax.yaxis, (1, 2, 5))
    ax.set_xlabel("γT: the horizon, in reversion times of the injections")
    ax.set_ylabel("τ/T: thermal time constant over horizon")
    ax.set_title(f"Error of the {style.TITLES[name]} (OU, flow {abs(flow):.0%} of limit)")
    ax.figure.colorbar(filled, ax=ax, ticks=_PERCENTS, label="approximate / exact rate − 1 (%)")
    return ax
