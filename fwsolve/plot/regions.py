"""Safe intervals, capacity regions and their partition."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, to_rgb
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from fwsolve.capacity.kinds import KINDS
from fwsolve.capacity.polygon import within
from fwsolve.plot import style

if TYPE_CHECKING:
    from fwsolve.capacity.partition import Partition
    from fwsolve.study.limits import SafeLimits
    from fwsolve.study.region import Regions

_MOST_LINES = 20
_LABELLED_SHARE = 0.015  # a smaller part has no room for its name
_BELOW: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.15), "frameon": False}


def region_style(kind: str) -> dict[str, Any]:
    """Like `style.line_style`, with the region that is no kind of rate."""
    if kind != "probability":
        return style.line_style(kind)
    return {"color": style.SERIES[3], "linestyle": (0, (7, 1, 2, 1)), "label": "probability"}


def safe_intervals(limits: "SafeLimits", *, ax: Axes | None = None) -> Axes:
    """The intervals of the 20 lines that lose the most to the noise, with their present flows.

    Args:
        limits: from `fw.safe_limits`.
        ax: the axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    >>> import fwsolve as fw
    >>> from matplotlib.figure import Figure
    >>> limits = fw.safe_limits(fw.load_study("ieee14"))
    >>> fw.plot.safe_intervals(limits, ax=Figure().add_subplot()).get_xlabel()
    'flow, as a share of the limit'
    """
    pairs, exact = limits.pairs, limits["temperature"]
    widths = np.nan_to_num((exact.upper - exact.lower) / pairs.limits)
    rows = np.argsort(widths, kind="stable")[:_MOST_LINES]
    ax = style.axes(ax, (style.SIZE[0], 1.8 + 0.28 * len(rows)))
    kinds = limits.regions[1:]
    for offset, kind in zip(np.linspace(-0.27, 0.27, len(kinds)), kinds, strict=True):
        found, places = limits[kind], np.arange(len(rows)) + offset
        lower, upper = (end[rows] / pairs.limits[rows] for end in (found.lower, found.upper))
        line = region_style(kind)
        ax.hlines(places, lower, upper, linewidth=1.8, **line)
        ax.plot(np.r_[lower, upper], np.tile(places, 2), "|", color=line["color"], ms=4)
    for place, row in enumerate(rows):
        if np.isnan(exact.lower[row] + exact.upper[row]):
            missing = "empty" if "empty" in exact.status[row] else "not converged"
            ax.text(0, place + 0.27, missing, ha="center", va="center", fontsize="xx-small")
    ax.plot(pairs.lines.flow[rows], np.arange(len(rows)), "d", color=style.SERIES[1], label="flow")
    ax.vlines([-1, 1], -0.6, len(rows) - 0.4, linewidth=1, **style.line_style("deterministic"))
    ax.set_yticks(np.arange(len(rows)), [style.plain(pairs.labels[row]) for row in rows])
    ax.set(xlabel="flow, as a share of the limit", ylabel="line", ylim=(len(rows) - 0.4, -0.6))
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return ax


def capacity_regions(regions: "Regions", *, ax: Axes | None = None) -> Axes:
    """The outline of each region, and the study's operating point. The legend gives the areas.

    Args:
        regions: from `fw.capacity_regions`.
        ax: the axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    >>> import fwsolve as fw
    >>> from matplotlib.figure import Figure
    >>> regions = fw.capacity_regions(fw.load_study("ieee14"))
    >>> fw.plot.capacity_regions(regions, ax=Figure().add_subplot()).get_xlabel()
    'net injection at bus 6 (MW)'
    """
    ax = style.axes(ax, (style.SIZE[0], 5.2))
    points = np.vstack([regions.point, *(regions[kind].corners for kind in KINDS)])
    # With no corners to go by, show a few times the width of the narrowest strip.
    steepest = np.abs(regions._plane.slopes).max() or 1
    spans = np.ptp(points, axis=0)
    room = np.where(steepest * spans > 1e-4, 0.05 * spans, 4 / steepest)
    low, high = points.min(0) - room, points.max(0) + room
    for kind in KINDS:
        region = regions[kind]
        size = f"{region.area:,.6g} MW²" if region.status == "bounded" else region.status
        outline = style.line_style(kind, f"{style.TITLES[kind]}: {size}")
        corners = region.corners
        if region._planes is not None and not len(corners):
            corners = within(region._planes, low - room, high + room).corners
        ax.plot(*np.vstack([corners, corners[:1]]).T, **outline)
        if kind == "temperature" and len(corners):
            ax.fill(*corners.T, color=style.COLOURS[kind], alpha=0.06, linewidth=0)
    ax.plot(*regions.point, "d", color=style.SERIES[1], label="operating point")
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set_title(f"Capacity regions at p = {regions.study.probability:g}")
    _name_axes(ax, regions.buses)
    ax.legend(ncols=2, fontsize="small", **_BELOW)
    return ax


def partition(parts: "Partition", *, ax: Axes | None = None) -> Axes:
    """The deterministic region, with each part named after its most exposed line.

    Args:
        parts: from `fw.capacity_regions(study).partition()`.
        ax: the axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    >>> import fwsolve as fw
    >>> from matplotlib.figure import Figure
    >>> parts = fw.capacity_regions(fw.load_study("ieee14")).partition()
    >>> fw.plot.partition(parts, ax=Figure().add_subplot()).get_xlabel()
    'net injection at bus 6 (MW)'
    """
    ax = style.axes(ax, (style.SIZE[0], 5.2))
    raster, count = parts._raster, len(parts.lines)
    # The colours come round again, paler each time.
    tints = [0.65 * 0.5 ** (i // len(style.SERIES)) for i in range(count)]
    colours = [
        tuple(1 - tint * (1 - np.array(to_rgb(style.SERIES[i % len(style.SERIES)]))))
        for i, tint in enumerate(tints)
    ]
    corners = parts._region.corners
    low, high = corners.min(0), corners.max(0)
    ax.imshow(
        np.ma.masked_less(raster, 0),
        cmap=ListedColormap(colours or [(1, 1, 1)]),
        vmin=-0.5,
        vmax=max(count, 1) - 0.5,
        extent=(low[0], high[0], low[1], high[1]),
        origin="lower",
        aspect="auto",
        interpolation="nearest",
    )
    ax.plot(*np.vstack([corners, corners[:1]]).T, **style.line_style("deterministic"))
    handles = []
    for index, (line, share) in enumerate(zip(parts.lines, parts.share, strict=True)):
        handles.append(Patch(color=colours[index], label=f"{style.plain(line)}: {share:.1%}"))
        if share >= _LABELLED_SHARE:
            row, column = _deepest(raster == index)
            place = parts._axes[0, column], parts._axes[1, row]
            ax.text(*place, style.plain(line), ha="center", va="center", fontsize="small")
    if (rest := 1 - parts.share.sum()) > 1e-9:
        label = f"all above {parts.cutoff:.3g}: {rest:.1%}"
        handles.append(Patch(facecolor="white", edgecolor="grey", label=label))
    room = 0.05 * (high - low)
    ax.set(xlim=(low[0] - room[0], high[0] + room[0]), ylim=(low[1] - room[1], high[1] + room[1]))
    ax.set_title(f"The line with the least {parts.kind.replace('_', ' ')} rate")
    _name_axes(ax, parts._buses)
    ax.legend(handles=handles, ncols=3, fontsize="small", **_BELOW)
    return ax


def _deepest(part: np.ndarray) -> tuple[int, int]:
    """The pixel farthest from the edge of a part, which may be hollow or in pieces."""
    from scipy.ndimage import distance_transform_edt

    depth = distance_transform_edt(np.pad(part, 1))[1:-1, 1:-1]
    row, column = np.unravel_index(depth.argmax(), depth.shape)
    return int(row), int(column)


def _name_axes(ax: Axes, buses: tuple[int, int]) -> None:
    ax.set_xlabel(f"net injection at bus {buses[0]} (MW)")
    ax.set_ylabel(f"net injection at bus {buses[1]} (MW)")
