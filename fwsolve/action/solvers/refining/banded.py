"""The action's Hessian as a banded positive part, factorised, and a remainder.

The second variation is Kᵀ W a⁻¹ K − W H_xx, with K = d/dt − H_px, a = σσᵀ and quadrature weights W.
The first term is positive and couples the nodes of a cell; the second acts at each node alone.
Unknowns are ordered by time or by coordinate, whichever gives the narrower band. So for a field, or
for independent farms, the cost grows in proportion to the number of coordinates.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from fwsolve.action.dynamics import Derivatives
from fwsolve.action.mesh import Mesh
from fwsolve.action.structure import Pattern
from fwsolve.arrays import Floats, Ints

_MOST_NUMBERS = 1.5e8  # in the band, whose assembly then takes about 4 GB
_FLOOR_GROWTH = 100.0 ** np.arange(8)  # tried in turn if rounding spoils the factorisation


class TooLarge(np.linalg.LinAlgError):
    """The band would not fit in memory."""


class _Layout(NamedTuple):
    """Unknowns are numbered by their place in the band."""

    place: Ints  # (N, m)
    width: int  # diagonals below the main one
    derivative: sparse.csr_array | None  # d/dt on all coordinates, if they are ordered first


@lru_cache(maxsize=16)
def _ranks(coupling: Pattern) -> tuple[Ints, int]:
    """An order of the coordinates that keeps coupled ones close, and how far apart they get."""
    rank = np.argsort(reverse_cuthill_mckee(sparse.csr_array(coupling.squared.mask), True))
    rows, columns = coupling.squared.entries
    return rank, int(np.abs(rank[rows] - rank[columns]).max())


@lru_cache(maxsize=4)
def _layout(mesh: Mesh, coupling: Pattern) -> _Layout:
    nodes, size, degree = len(mesh.ts), len(coupling.mask), mesh.degree
    rank, apart = _ranks(coupling)
    by_coordinate, by_time = apart * nodes + degree, (degree + 1) * size - 1
    if nodes * size * min(by_coordinate, by_time) > _MOST_NUMBERS:
        raise TooLarge
    each = np.arange(nodes)[:, None]
    if by_time <= by_coordinate:
        return _Layout(each * size + np.arange(size), by_time, None)
    place = rank * nodes + each
    sources = each // degree * degree + np.arange(-1, degree)  # the left edge, then the nodes
    node, position = np.nonzero(sources >= 0)  # the path's start is no unknown
    values = np.repeat(mesh.stencil.reshape(nodes, -1)[node, position], size)
    entries = place[node].ravel(), place[sources[node, position]].ravel()
    derivative = sparse.csr_array((values, entries), shape=(place.size,) * 2)
    return _Layout(place, by_coordinate, derivative)


def _band_by_time(mesh: Mesh, h_px: Floats, metric: Floats) -> Floats:
    """The lower band of Kᵀ·metric·K from dense blocks (N, m, m), a cell at a time."""
    cells, degree, size = len(mesh.widths), mesh.degree, h_px.shape[1]
    count = (degree + 1) * size  # a cell's unknowns, with those of its left edge
    stencil, nodes = mesh.stencil, np.arange(degree)
    # With K = D − H_px, that is Dᵀ·metric·D, less two crossed terms, plus H_pxᵀ·metric·H_px.
    pairs = (stencil[..., :, None] * stencil[..., None, :]).reshape(cells, degree, -1)
    blocks = pairs.mT @ metric.reshape(cells, degree, -1)
    blocks = blocks.reshape(cells, degree + 1, degree + 1, size, size)
    weighted = metric @ h_px
    crossed = stencil.mT[..., None, None] * weighted.reshape(cells, 1, degree, size, size)
    blocks[:, :, 1:] -= crossed
    blocks[:, 1:] -= crossed.transpose(0, 2, 1, 4, 3)
    blocks[:, nodes + 1, nodes + 1] += (h_px.mT @ weighted).reshape(cells, degree, size, size)
    # Read with rows one longer than they are, each row of a block starts at its diagonal.
    padded = np.zeros((cells, count + 1, 2, degree + 1, size))
    square = padded[:, :count, 0].reshape(cells, degree + 1, size, degree + 1, size)
    square[:] = blocks.swapaxes(2, 3)
    rows = padded.reshape(cells, -1)[:, : count * (2 * count + 1)].reshape(cells, count, -1)
    band = rows[:, size:, :count].copy()
    band[:-1, -size:] += rows[1:, :size, :count]
    return band.reshape(-1, count).T


def _band_by_coordinate(layout: _Layout, coupling: Pattern, h_px: Floats, metric: Floats) -> Floats:
    """The same from the entries of sparse blocks."""
    place, size = layout.place, len(coupling.mask)
    operator = layout.derivative - _at_nodes(place, coupling.entries, h_px)
    entries = (np.arange(size), np.arange(size)) if metric.ndim == 2 else coupling.entries
    product = sparse.coo_array(operator.T @ (_at_nodes(place, entries, metric) @ operator))
    lower = product.row >= product.col
    band = np.zeros((layout.width + 1, place.size), order="F")
    band[(product.row - product.col)[lower], product.col[lower]] = product.data[lower]
    return band


def _at_nodes(place: Ints, entries: tuple[Ints, Ints], values: Floats) -> sparse.csr_array:
    """The matrix that has a block for each node."""
    rows, columns = (place[:, index].ravel() for index in entries)
    return sparse.csr_array((values.ravel(), (rows, columns)), shape=(place.size,) * 2)


class Factor:
    """M = CCᵀ, where the Hessian is M − `remainder`. Whitened vectors are flat, paths (N, m)."""

    def __init__(
        self,
        mesh: Mesh,
        coupling: Pattern,
        derivatives: Derivatives,
        precision: Floats,
        scale: Floats,
        floor: float,
        end: Floats,
        damping: float,
    ) -> None:
        """`precision` is a⁻¹, (N, m) or (N, m, m). Inside, coordinates are in units of `scale`.

        Per unit time, `floor` is added to the curvature of M alone, and `damping` to the Hessian's
        too. `end` is added to the Hessian at the last node.
        """
        layout = _layout(mesh, coupling)
        place, weights = layout.place, mesh.weights[:, None]
        self._place, self._scale = place, scale
        rows, columns = coupling.entries
        h_px = derivatives.h_px * scale[columns] / scale[rows]
        if precision.ndim == 2:
            metric = weights * precision * scale**2
        else:
            metric = weights[..., None] * precision * np.outer(scale, scale)
        if layout.derivative is None:
            blocks = metric if metric.ndim == 3 else metric[..., None] * np.eye(len(scale))
            positive = _band_by_time(mesh, coupling.dense(h_px), blocks)
        else:
            positive = _band_by_coordinate(layout, coupling, h_px, metric)

        rows, columns = coupling.squared.entries
        own = -weights * derivatives.h_xx * scale[rows] * scale[columns]
        convex = np.maximum(own[:, rows == columns], 0)
        for growth in _FLOOR_GROWTH:
            added = convex + floor * growth * weights
            band = positive.copy("F")
            band[0, place] += added + damping * weights
            band[0, place[-1]] += end * scale**2
            self._root, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
            if not failed:
                break
        else:
            raise np.linalg.LinAlgError
        own[:, rows == columns] -= added
        own /= -scale[rows] * scale[columns]
        if layout.derivative is None:
            self._remainder = coupling.squared.dense(own)
        else:
            natural = np.arange(place.size).reshape(place.shape)
            self._remainder = _at_nodes(natural, (rows, columns), own)

    def path(self, z: Floats) -> Floats:
        """C⁻ᵀz."""
        return lapack.dtbtrs(self._root, z[:, None], "L", "T")[0][self._place, 0] * self._scale

    def pulled_back(self, force: Floats) -> Floats:
        """C⁻¹ force."""
        ordered = np.empty((force.size, 1))
        ordered[self._place, 0] = force * self._scale
        return lapack.dtbtrs(self._root, ordered, "L", "N")[0][:, 0]

    def remainder(self, path: Floats) -> Floats:
        blocks = self._remainder.ndim == 3
        return (self._remainder @ (path[..., None] if blocks else path.ravel())).reshape(path.shape)
