"""The cost of uncertainty against the target probability."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from fwsolve.plot import style
from fwsolve.plot.regions import region_style

if TYPE_CHECKING:
    from fwsolve.study.dispatches import CostCurve


def cost_curve(curve: "CostCurve", *, ax: Axes | None = None) -> Axes:
    """The cost of uncertainty against the target probability, with a curve for each region.

    A cross marks a dispatch that the exact rate does not pass.

    Args:
        curve: from `fw.cost_curve`.
        ax: the axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    >>> import fwsolve as fw
    >>> from matplotlib.figure import Figure
    >>> curve = fw.cost_curve(fw.load_study("ieee14"), [1e-3, 1e-7])
    >>> fw.plot.cost_curve(curve, ax=Figure().add_subplot()).get_xlabel()
    'target probability'
    """
    ax = style.axes(ax)
    order = np.argsort(curve.probabilities)
    chances, crosses = curve.probabilities[order], []
    for kind in curve.dispatches[0].regions[1:]:
        costs, results = curve[kind][order], [curve.dispatches[i][kind] for i in order]
        gaps = sorted({found.status for found in results} - {"optimal"})
        line = region_style(kind)
        if gaps:
            line["label"] += f" ({'gaps: ' if np.isfinite(costs).any() else ''}{', '.join(gaps)})"
        ax.plot(chances, costs, marker=".", **line)
        crosses += [
            (chance, cost)
            for chance, cost, found in zip(chances, costs, results, strict=True)
            if found.grid and found.verdict != "safe"
        ]
    if crosses:
        ax.plot(*np.transpose(crosses), "x", color=style.UNSAFE, label="not safe by the exact rate")
    ax.set(xscale="log", xlabel="target probability", ylabel="cost of uncertainty")
    ax.set_xlim(chances[0] / 2, chances[-1] * 2)
    ax.set_ylim(bottom=min(0, ax.get_ylim()[0]))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.legend(frameon=False)
    return ax
