"""A region divided by which line is the most exposed.

A line's rate depends on the injections through its flow alone. So √rate, which is nearly straight,
is tabulated against each flow, and the least is looked up at each point of a raster.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fwsolve.arrays import Floats, Ints
from fwsolve.capacity.free_lines import FreeLines
from fwsolve.capacity.plane import Plane, Region, listed
from fwsolve.errors import SolveError
from fwsolve.overload.events import SIGNS
from fwsolve.progress import Progress
from fwsolve.status import Status
from fwsolve.table import Table, Tabular

_PIXELS = 480  # along each side
_STEPS = 16  # of the table, from each limit inwards
_TOLERANCE = 1e-4
_MOST_DOUBT = 0.01  # the share of the area that may hang on rates that did not converge
NO_LINE = -1
OUTSIDE = -2


@dataclass(frozen=True, eq=False, repr=False)
class Partition(Tabular):
    """A region's area, by which line has the least rate. Of lines that tie, the first counts.

    Attributes:
        kind: the rate that is meant.
        lines: n labels, the largest part first.
        share: (n,) of the area. They fall short of 1 by the part with every rate above `cutoff`.
        error: (n,) the change in each share at half the resolution, plus the share that hangs on
            rates that did not converge.
        cutoff: the rate above which lines are not told apart.
    """

    kind: str
    lines: tuple[str, ...]
    share: Floats
    error: Floats
    cutoff: float
    _axes: Floats  # (2, pixels): the injections at the raster's columns and rows
    _raster: Ints  # positions in `lines`, NO_LINE or OUTSIDE
    _region: Region
    _buses: tuple[int, int]

    def _data(self) -> Table:
        return Table({"line": self.lines, "share": self.share, "error": self.error})

    def _shown(self) -> Table:
        shares, errors = ([f"{value:.1%}" for value in c] for c in (self.share, self.error))
        return Table({"line": self.lines, "share": shares, "error": errors})


class _Curve(NamedTuple):
    """√rate against flow for one line."""

    flows: Floats
    roots: Floats

    def coarser(self) -> "_Curve":
        kept = np.unique(np.r_[0 : len(self.flows) : 2, len(self.flows) - 1])
        return _Curve(self.flows[kept], self.roots[kept])


def partition(
    region: Region,
    plane: Plane,
    buses: tuple[int, int],
    lines: FreeLines,
    kind: str,
    cutoff: float,
    progress: Progress | None,
) -> Partition:
    """Divide a bounded region. Rates above `cutoff` are not told apart."""
    curves, highest = _tabulate(region, plane, lines, kind, 2 * cutoff, progress)
    axes, raster = _least(region, plane, curves, cutoff, _PIXELS)
    unsure = [row for row, high in enumerate(highest) if (high.roots != curves[row].roots).any()]
    doubt = 0.0
    if unsure:
        changed = raster != _least(region, plane, highest, cutoff, _PIXELS)[1]
        doubt = changed.sum() / (raster != OUTSIDE).sum()
    if doubt > _MOST_DOUBT:
        names = listed([plane.labels[row] for row in unsure])
        raise SolveError(f"The {kind} rate of {names} did not converge throughout the region.")
    rough = _least(region, plane, [c.coarser() for c in curves], cutoff, _PIXELS // 2)[1]
    share, other = (
        np.bincount(r[r >= 0], minlength=len(lines)) / (r != OUTSIDE).sum() for r in (raster, rough)
    )
    order = np.argsort(-share, kind="stable")[: np.count_nonzero(share)]
    position = np.zeros(len(lines), int)
    position[order] = np.arange(len(order))
    return Partition(
        kind,
        tuple(plane.labels[row] for row in order),
        share[order],
        np.maximum(np.abs(share - other)[order], 1e-3) + doubt,
        cutoff,
        axes,
        np.where(raster < 0, raster, position[np.maximum(raster, 0)]),
        region,
        buses,
    )


def _tabulate(
    region: Region,
    plane: Plane,
    lines: FreeLines,
    kind: str,
    cutoff: float,
    progress: Progress | None,
) -> tuple[list[_Curve], ...]:
    """The least and the most that each curve can be. They differ where a solve fell short."""
    reached = plane.flow[:, None] + plane.slopes @ (region.corners - plane.point).T
    variance = lines.window.variance_along(lines.sensitivity)
    # Steps from each limit to where a Gaussian flow would pass the cutoff, and a few everywhere.
    edge = lines.flow_before(kind, np.zeros((len(lines), 1)))
    depth = np.clip(np.sqrt(2 * cutoff * np.abs(variance))[:, None], 1e-6, edge)
    inwards = edge - depth * np.linspace(0, 1, _STEPS + 1)
    low, high = reached.min(1, keepdims=True), reached.max(1, keepdims=True)
    spread = low + (high - low) * np.linspace(0, 1, _STEPS + 1)
    trials = np.clip(np.hstack([*(sign * inwards for sign in SIGNS), spread]), low, high)
    tables = [np.unique(row) for row in trials]
    rows, flows = np.repeat(np.arange(len(lines)), list(map(len, tables))), np.concatenate(tables)

    found = lines.select(rows).rates(kind, flows, cutoff, _TOLERANCE, progress)
    doubt = np.where(found.status == Status.INACCURATE, found.error, 0)
    least = np.where(found.status == Status.FAILED, 0, found.rate - doubt)
    most = np.where(found.converged | (doubt > 0), found.rate + doubt, np.inf)
    starts = np.flatnonzero(np.diff(rows)) + 1
    exact = found.converged & np.isfinite(found.rate)
    low, high = (np.sqrt(np.where(exact, r, np.clip(r, 0, cutoff))) for r in (least, most))
    return tuple(list(map(_Curve, tables, np.split(roots, starts))) for roots in (low, high))


def _least(
    region: Region, plane: Plane, curves: list[_Curve], cutoff: float, pixels: int
) -> tuple[Floats, Ints]:
    low, high = region.corners.min(0)[:, None], region.corners.max(0)[:, None]
    axes = low + (high - low) * (np.arange(pixels) + 0.5) / pixels
    points = np.stack(np.meshgrid(*axes), -1)
    inside = np.ones((pixels, pixels), bool)
    for start, end in zip(region.corners, np.roll(region.corners, -1, 0), strict=True):
        inside &= (points - start) @ [start[1] - end[1], end[0] - start[0]] >= 0
    moves = points[inside] - plane.point
    least, owner = np.full(len(moves), np.sqrt(cutoff)), np.full(len(moves), NO_LINE)
    for row, curve in enumerate(curves):
        if curve.roots.min() < least.max(initial=0):
            roots = np.interp(plane.flow[row] + moves @ plane.slopes[row], *curve)
            lower = roots < least * (1 - _TOLERANCE)
            least[lower], owner[lower] = roots[lower], row
    raster = np.full((pixels, pixels), OUTSIDE)
    raster[inside] = owner
    return axes, raster
