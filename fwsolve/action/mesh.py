"""Radau collocation in time.

A path is a polynomial on each cell, given by its values at the nodes and by a start of zero. The
last node of a cell is its right edge, which makes the scheme stable however stiff the drift is
(Radau IIA; Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.5).
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre

from fwsolve.arrays import Floats, Ints

DEGREE = 8
_THINNEST = 1e-10  # of a cell, relative to its time. Thinner ones lose too many digits.


@dataclass(frozen=True)
class _Rule:
    nodes: Floats  # (p,) in (0, 1]
    weights: Floats  # (p,)
    derivative: Floats  # (p, p + 1): from the left edge and the nodes, to slopes at the nodes
    path_series: Floats  # (p + 1, p + 1): from the same values, to Legendre coefficients
    node_series: Floats  # (p, p): from values at the nodes alone


@cache
def _rule(degree: int) -> _Rule:
    nodes = np.sort(legendre.legroots([0] * (degree - 1) + [-1, 1]).real)
    nodes[-1] = 1.0
    path_series = np.linalg.inv(legendre.legvander(np.r_[-1.0, nodes], degree))
    at_nodes = legendre.legvander(nodes, degree - 1)
    node_series = np.linalg.inv(at_nodes)
    derivative = 2 * at_nodes @ legendre.legder(path_series)
    derivative[:, 0] = -derivative[:, 1:].sum(1)
    return _Rule((nodes + 1) / 2, node_series[0], derivative, path_series, node_series)


@dataclass(frozen=True, eq=False)
class Mesh:
    """Cells between `edges`, from 0 to the horizon.

    A positive `warp` crowds the nodes of each cell towards its end, by an exponential map.
    """

    edges: Floats
    degree: int = DEGREE
    warp: float = 0.0

    @property
    def horizon(self) -> float:
        return float(self.edges[-1])

    @cached_property
    def widths(self) -> Floats:
        return np.diff(self.edges)

    @cached_property
    def ts(self) -> Floats:
        """The times of the nodes, (N,)."""
        return self.times(_rule(self.degree).nodes)

    def times(self, places: Floats) -> Floats:
        """The times at these places in (0, 1] of every cell."""
        left = 1 - places
        if self.warp:
            left = np.expm1(self.warp * left) / np.expm1(self.warp)
        return (self.edges[1:, None] - self.widths[:, None] * left).ravel()

    @cached_property
    def _pace(self) -> Floats:
        """Time per unit of a cell's own coordinate, (cells, p)."""
        left = 1 - _rule(self.degree).nodes
        factor = self.warp / np.expm1(self.warp) if self.warp else 1.0
        return self.widths[:, None] * factor * np.exp(self.warp * left)

    @cached_property
    def weights(self) -> Floats:
        """Quadrature weights, (N,)."""
        return (self._pace * _rule(self.degree).weights).ravel()

    @cached_property
    def stencil(self) -> Floats:
        """Slopes at a cell's nodes from its left edge and its nodes, (cells, p, p + 1)."""
        return _rule(self.degree).derivative / self._pace[:, :, None]

    def _by_cell(self, path: Floats) -> Floats:
        cells = np.zeros((len(self.widths), self.degree + 1, path.shape[1]))
        cells[:, 1:] = path.reshape(len(cells), self.degree, -1)
        cells[1:, 0] = cells[:-1, -1]
        return cells

    def slopes(self, path: Floats) -> Floats:
        """The time derivative of a path, (N, m)."""
        cells = self._by_cell(path)
        return (self.stencil @ (cells - cells[:, :1])).reshape(path.shape)

    def slopes_transposed(self, values: Floats) -> Floats:
        """The transpose of `slopes`."""
        cells = self.stencil.mT @ values.reshape(len(self.widths), self.degree, -1)
        cells[:-1, -1] += cells[1:, 0]
        return cells[:, 1:].reshape(values.shape)

    def _cell_responses(self, decay: float) -> Floats:
        """(D + decay)⁻¹ for the derivative D on each cell, (cells, p, p)."""
        return np.linalg.inv(self.stencil[..., 1:] + decay * np.eye(self.degree))

    def integrated(self, values: Floats, decay: float) -> Floats:
        """q at the nodes (N, n), where q' = values − decay·q and q(0) = 0."""
        result = np.array(values, float).reshape(len(self.widths), self.degree, -1)
        edge = np.zeros(result.shape[2])
        for cell, response in enumerate(self._cell_responses(decay)):
            result[cell] = edge + response @ (result[cell] - decay * edge)
            edge = result[cell, -1]
        return result.reshape(values.shape)

    def discounted_weights(self, decay: float) -> Floats:
        """w (N,) such that w·values is that q at the horizon, however large the decay."""
        if not decay:
            return self.weights
        weights = self._cell_responses(decay)[:, -1]
        kept = 1 - decay * weights[:0:-1].sum(1)
        weights[:-1] *= np.cumprod(kept)[::-1, None]
        return weights.ravel()

    def cell_of(self, ts: Floats) -> Ints:
        return np.searchsorted(self.edges[1:-1], ts)

    def _evaluate(self, series: Floats, ts: Floats) -> Floats:
        cell = self.cell_of(ts)
        left = (self.edges[cell + 1] - ts) / self.widths[cell]
        if self.warp:
            left = np.log1p(left * np.expm1(self.warp)) / self.warp
        basis = legendre.legvander(1 - 2 * left, series.shape[1] - 1)
        return np.einsum("nj,njm->nm", basis, series[cell])

    def path_at(self, path: Floats, ts: Floats) -> Floats:
        """Evaluate a path (N, m) at any times."""
        return self._evaluate(_rule(self.degree).path_series @ self._by_cell(path), ts)

    def series(self, values: Floats) -> Floats:
        """Legendre coefficients on each cell of something known at the nodes, (cells, p, m)."""
        return _rule(self.degree).node_series @ values.reshape(len(self.widths), self.degree, -1)

    def tails(self, path: Floats) -> Floats:
        """How far the last Legendre mode of its slope moves a path, (cells, m)."""
        return np.abs(self.series(self.slopes(path))[:, -1]) * self.widths[:, None]

    def values_at(self, values: Floats, ts: Floats) -> Floats:
        """Evaluate something known at the nodes alone, such as the noise, at any times."""
        return self._evaluate(self.series(values), ts)

    def with_edges(self, extra: Floats) -> "Mesh":
        """Add edges, except those that would make a cell too thin to compute on."""
        extra = np.unique(extra[(extra > 0) & (extra < self.horizon)])
        cell = self.cell_of(extra)
        room = np.minimum(extra - self.edges[cell], self.edges[cell + 1] - extra)
        room = np.minimum(room, np.diff(extra, prepend=0.0))
        return Mesh(np.union1d(self.edges, extra[room > _THINNEST * extra]))

    def halved(self, cells: Ints | slice = slice(None)) -> "Mesh":
        return self.with_edges((self.edges[:-1] + self.widths / 2)[cells])

    def stretched(self, horizon: float) -> "Mesh":
        return Mesh(self.edges / self.horizon * horizon, self.degree, self.warp)

    def until(self, time: float) -> "Mesh":
        """The cells before `time`, with the last one ending there."""
        return Mesh(np.r_[self.edges[self.edges < time * (1 - 1e-8)], time])
