"""A capacity region over two controllable injections."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fwsolve.arrays import Bools, Floats, Ints, finite
from fwsolve.capacity.ends import End, Ends
from fwsolve.capacity.polygon import HalfPlanes, intersect
from fwsolve.errors import InputError, SolveError
from fwsolve.overload.events import SIGNS
from fwsolve.table import Table, Tabular

_MOST_NAMED = 8


class Plane(NamedTuple):
    """At the injections p in MW, lines carry flow + slopes @ (p − point), in units of the limit."""

    labels: Sequence[str]
    point: Floats  # (2,)
    flow: Floats  # (L,)
    slopes: Floats  # (L, 2)


@dataclass(frozen=True, eq=False, repr=False)
class Region(Tabular):
    """The net injections at two buses, in MW, at which every line is safe.

    Attributes:
        status: "bounded", "unbounded" (the area is ∞), "flat" (a point or a segment), "empty",
            "not converged" or "not applicable" (the area is NaN).
        area: in MW².
        area_error: an estimate of its absolute error.
        lines: those that bound the region or, if it is empty or not converged, those at fault.
        reason: why it is not bounded.
        corners: (n, 2) MW, anticlockwise. Only bounded and flat regions have any.
    """

    status: str
    area: float
    area_error: float
    lines: tuple[str, ...]
    reason: str = ""
    corners: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    _edges: tuple[str, ...] = ()  # the line on the edge that leaves each corner
    _planes: HalfPlanes | None = None

    @property
    def _size_text(self) -> str:
        return f"{self.area:.7g}" if self.status == "bounded" else self.status

    def contains(self, injections: ArrayLike) -> Bools:
        """Whether a pair of net injections in MW, or each pair in an array, is in the region."""
        points = finite("injections", injections)
        if points.shape[-1:] != (2,):
            raise InputError(f"injections must be pairs, but has shape {points.shape}.")
        if self.status == "empty":
            return np.zeros(points.shape[:-1], bool)[()]
        if self._planes is None:
            error = InputError if self.status == End.NOT_APPLICABLE else SolveError
            raise error(f"This region is not known: {self.reason}.")
        return self._planes.contain(points)[()]

    def _data(self) -> Table:
        first, second = self.corners.T
        return Table({"first_mw": first, "second_mw": second, "next_edge": self._edges})

    def _shown(self) -> Table:
        if len(self.corners):
            return self._data()
        return Table({"status": [self.status], "reason": [self.reason]})


def listed(names: Sequence[str]) -> str:
    """ "line 1-2", or "lines 1-2, 3-4 and 5 more"."""
    more = f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
    return f"line{'s' * (len(names) > 1)} {', '.join(names[:_MOST_NAMED])}{more}"


def region_in(plane: Plane, ends: Ends) -> Region:
    """The part of the plane in which every line's flow lies between its ends."""

    def names(rows: Ints) -> tuple[str, ...]:
        return tuple(plane.labels[row] for row in np.unique(rows))

    def unknown(rows: Ints) -> Region:
        reason = f"the safe interval of {listed(names(rows))} did not converge"
        return Region("not converged", np.nan, np.nan, names(rows), reason)

    if len(rows := ends.having(End.EMPTY)):
        return Region("empty", 0.0, 0.0, names(rows), f"no flow is safe on {listed(names(rows))}")
    if len(rows := ends.having(End.FAILED)):
        return unknown(rows)
    normals = (plane.slopes[:, None] * SIGNS[:, None]).reshape(-1, 2)
    bounds = (SIGNS * (ends.flow - plane.flow[:, None])).ravel() + normals @ plane.point
    planes = HalfPlanes(normals, bounds)
    polygon = intersect(planes, plane.point)
    owners = polygon.owners[polygon.owners >= 0]
    # An inaccurate end is on the safe side, so it matters only if it shapes the region.
    if len(rows := owners[ends.status.ravel()[owners] == End.INACCURATE] // 2):
        return unknown(rows)
    if not len(polygon.corners):
        at_fault = names(owners // 2)
        reason = f"no injections make {listed(at_fault)} safe{' together' * (len(at_fault) > 1)}"
        return Region("empty", 0.0, 0.0, at_fault, reason)
    if not polygon.bounded:
        reason = "the two buses can change together without moving any monitored line"
        return Region("unbounded", np.inf, 0.0, names(owners // 2), reason, _planes=planes)
    if len(corners := polygon.corners) < 3:
        hemming = names(owners // 2)
        reason = (
            f"only a {'point' if len(corners) == 1 else 'segment'} is left by {listed(hemming)}"
        )
        return Region("flat", 0.0, 0.0, hemming, reason, corners, ("",) * len(corners), planes)
    # Parallel circuits share an edge, of which only one is the owner.
    sharing = (planes.tight(polygon.corners).sum(1) > 1) & normals.any(1)
    shifts = ends.error.ravel()[owners] / np.linalg.norm(normals[owners], axis=1)
    return Region(
        "bounded",
        polygon.area,
        float(polygon.lengths @ shifts),
        names(np.r_[owners, np.flatnonzero(sharing)] // 2),
        corners=polygon.corners,
        _edges=tuple(plane.labels[owner // 2] for owner in owners),
        _planes=planes,
    )
