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

_MOST_NUMBERS = 5e8  # in the band: 4 GB
_FLOOR_GROWTH = 100.0 ** np.arange(8)  # tried in turn if rounding spoils the factorisation


class TooLarge(np.linalg.LinAlgError):
    """The band would not fit in memory."""


class _Layout(NamedTuple):
    """Unknowns are numbered by their place in the band."""

    place: Ints  # (N, m)
    width: int  # diagonals below the main one
    derivative: sparse.csr_array  # d/dt on all coordinates


@lru_cache(maxsize=4)
def _layout(mesh: Mesh, coupling: Pattern) -> _Layout:
    nodes, size, degree = len(mesh.ts), len(coupling.mask), mesh.degree
    rank = np.argsort(reverse_cuthill_mckee(sparse.csr_array(coupling.squared.mask), True))
    rows, columns = coupling.squared.entries
    by_coordinate = np.abs(rank[rows] - rank[columns]).max() * nodes + degree
    by_time = (degree + 1) * size - 1
    each = np.arange(nodes)[:, None]
    place = rank * nodes + each if by_coordinate < by_time else each * size + np.arange(size)
    width = int(min(by_coordinate, by_time))
    if place.size * width > _MOST_NUMBERS:
        raise TooLarge
    sources = each // degree * degree + np.arange(-1, degree)  # the left edge, then the nodes
    node, position = np.nonzero(sources >= 0)  # the path's start is no unknown
    values = np.repeat(mesh.stencil.reshape(nodes, -1)[node, position], size)
    entries = place[node].ravel(), place[sources[node, position]].ravel()
    return _Layout(place, width, sparse.csr_array((values, entries), shape=(place.size,) * 2))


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
        place, width, derivative = _layout(mesh, coupling)
        self._place, self._scale, weights = place, scale, mesh.weights[:, None]
        rows, columns = coupling.entries
        h_px = derivatives.h_px * scale[columns] / scale[rows]
        operator = derivative - _at_nodes(place, coupling.entries, h_px)
        if precision.ndim == 2:
            metric = _at_nodes(place, np.diag_indices(len(scale)), weights * precision * scale**2)
        else:
            full = (precision * np.outer(scale, scale)).reshape(len(weights), -1)
            metric = _at_nodes(place, coupling.entries, weights * full)
        positive = sparse.coo_array(operator.T @ (metric @ operator))
        lower = positive.row >= positive.col
        entries = (positive.row - positive.col)[lower], positive.col[lower]

        rows, columns = coupling.squared.entries
        own = -weights * derivatives.h_xx * scale[rows] * scale[columns]
        convex = np.maximum(own[:, rows == columns], 0)
        for growth in _FLOOR_GROWTH:
            added = convex + floor * growth * weights
            band = np.zeros((width + 1, place.size), order="F")
            band[entries] = positive.data[lower]
            band[0, place] += added + damping * weights
            band[0, place[-1]] += end * scale**2
            self._root, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
            if not failed:
                break
        else:
            raise np.linalg.LinAlgError
        own[:, rows == columns] -= added
        natural = np.arange(place.size).reshape(place.shape)
        self._remainder = _at_nodes(natural, (rows, columns), -own / (scale[rows] * scale[columns]))

    def path(self, z: Floats) -> Floats:
        """C⁻ᵀz."""
        return lapack.dtbtrs(self._root, z[:, None], "L", "T")[0][self._place, 0] * self._scale

    def pulled_back(self, force: Floats) -> Floats:
        """C⁻¹ force."""
        ordered = np.empty((force.size, 1))
        ordered[self._place, 0] = force * self._scale
        return lapack.dtbtrs(self._root, ordered, "L", "N")[0][:, 0]

    def remainder(self, path: Floats) -> Floats:
        return (self._remainder @ path.ravel()).reshape(path.shape)
