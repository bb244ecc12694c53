"""The mesh and the basis of the noise, on the unit interval, as the compiled solver takes them.

The noise is u(t) = Σ zⱼ φⱼ(t/T)/√T with orthonormal φⱼ, so its action is ½|z|². The φⱼ are Legendre
polynomials in a warped time, which crowds them towards the event.
"""

from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np
from numpy.polynomial import legendre

from fwsolve.action.mesh import Mesh
from fwsolve.arrays import Floats
from fwsolve.compiled import on_device

DEGREE = 16  # nodes to a cell


class Size(NamedTuple):
    """What is compiled for. The number of cells that are used is given with each launch."""

    modes: int
    fewest_cells: int
    most_cells: int


NARROW = Size(16, 1, 8)  # for smooth noises
_WIDE = Size(64, 8, 128)  # for kinks, and for horizons that hold many changes
_MANY_COORDINATES = 64  # beyond which so many cells would take too much memory


def wide(coordinates: int) -> Size:
    return _WIDE if coordinates <= _MANY_COORDINATES else _WIDE._replace(most_cells=16)


class Grid(NamedTuple):
    """Padded to the most cells."""

    times: jax.Array  # (cells, nodes), as shares of the time of the event
    weights: jax.Array  # (cells, nodes)
    modes: jax.Array  # (cells, nodes, modes)
    derivative: jax.Array  # (cells, nodes, nodes), of a path that is 0 at the cell's left edge
    resolvents: jax.Array  # (cells, m, nodes, nodes): (derivative + decay)⁻¹ for each coordinate
    decays: jax.Array  # (m,)


@lru_cache(maxsize=256)
def unit_mesh(warp: int, cells: int) -> Mesh:
    left = np.linspace(1, 0, cells + 1)
    return Mesh(
        1 - (np.expm1(warp * left) / np.expm1(warp) if warp else left), DEGREE, warp / cells
    )


@lru_cache(maxsize=256)
def modes_at_nodes(warp: int, cells: int, count: int) -> Floats:
    """φ (N, count), orthonormal under the mesh's own weights so that the action is exact."""
    mesh, even = unit_mesh(warp, cells), unit_mesh(0, cells)
    values = legendre.legvander(2 * even.ts - 1, count - 1) * np.sqrt(even.weights)[:, None]
    orthonormal, triangle = np.linalg.qr(values)
    return orthonormal * np.sign(triangle.diagonal()) / np.sqrt(mesh.weights)[:, None]


@lru_cache(maxsize=16)
def change_of_warp(old: int, new: int) -> Floats:
    """The matrix that takes a noise from one narrow basis to another."""
    cells, count = NARROW.most_cells, NARROW.modes
    mesh = unit_mesh(new, cells)
    values = unit_mesh(old, cells).values_at(modes_at_nodes(old, cells, count), mesh.ts)
    return modes_at_nodes(new, cells, count).T @ (mesh.weights[:, None] * values)


@lru_cache(maxsize=64)
def grid(size: Size, warp: int, cells: int, decays: tuple[float, ...]) -> Grid:
    mesh = unit_mesh(warp, cells)
    derivative = mesh.stencil[..., 1:]
    distinct, which = np.unique(decays, return_inverse=True)
    resolvents = np.linalg.inv(derivative[:, None] + distinct[:, None, None] * np.eye(DEGREE))

    def padded(values: Floats) -> jax.Array:
        result = np.zeros((size.most_cells, *values.shape[1:]))
        result[:cells] = values
        return on_device(result)

    modes = modes_at_nodes(warp, cells, size.modes)
    by_cell = [a.reshape(cells, DEGREE, *a.shape[1:]) for a in (mesh.ts, mesh.weights, modes)]
    per_cell = map(padded, (*by_cell, derivative, resolvents[:, which]))
    return Grid._make([*per_cell, on_device(decays)])
