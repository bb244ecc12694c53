"""Starts for the batched solver: noises, each with a mesh that suits it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fwsolve.action.events.conditions import Conditions
from fwsolve.action.mesh import Mesh
from fwsolve.action.solution import Solution
from fwsolve.action.solvers.batched import basis
from fwsolve.action.window import Window
from fwsolve.arrays import Floats

_CELL_SPAN = 8.0  # the most that a cell's width times the drift's coupling may be, for Picard
_FEATURE_SPAN = 3.0  # cells of `TimeMesh` that one cell here can resolve
_ACROSS_KINKS = 4  # cells. With fewer, the corners of a forecast shift the noise-free path by 1%.
_KINKS_TO_A_CELL = 4  # at most, so that a few nodes lie between any two
_UNWARPED = 10.0  # up to so many of its fastest time scales, a path needs no warp
_STRETCHABLE = math.exp(0.5)  # the ratio of times up to which a noise is stretched, not shifted
BY_WALL = 4  # the warp of a path that ends beside a wall
STIFF = 4.0  # a decay times the time, from which the mesh must suit that very time
ROOM_TO_DOUBLE = basis.NARROW.most_cells // 2


class Resolution(NamedTuple):
    warp: int
    cells: int
    wide: bool  # whether the larger basis is used

    @property
    def mesh(self) -> Mesh:
        """In unit time."""
        return basis.unit_mesh(self.warp, self.cells)

    @property
    def modes(self) -> Floats:
        """The basis at the nodes, (N, modes)."""
        return basis.modes_at_nodes(self.warp, self.cells, self.size(0).modes)

    def size(self, coordinates: int) -> basis.Size:
        return basis.wide(coordinates) if self.wide else basis.NARROW


class Shot(NamedTuple):
    """A noise to drive the SDE with, for a row of the conditions.

    A blank one has no modes, and stands for the optimum of the linearised problem.
    """

    row: int
    time: float
    resolution: Resolution
    noise: Floats  # (modes, k), in the basis of this warp. Modes that it lacks are 0.
    depth: float = 1.0  # roughly minus the margin without noise
    relaxed: bool = False  # whether only the row's half-space has to be reached
    optional: bool = False  # whether it may be dropped if it leads nowhere

    @property
    def radius(self) -> float:
        return math.sqrt(np.vdot(self.noise, self.noise)) if self.noise.size else 0.0

    def on_cells(self, cells: int) -> "Shot":
        warp, _, wide = self.resolution
        return Shot(self.row, self.time, Resolution(warp, cells, wide), *self[3:])


def is_faithful(window: Window, conditions: Conditions) -> bool:
    """Whether even cells see all that happens in time.

    They misplace a jump, and can miss a brief pulse. What they give is then only a start.
    """
    most = basis.wide(window.size).most_cells / 2 * _KINKS_TO_A_CELL
    return not conditions.timing.jumps and window.horizon <= most * conditions.timing.closest


def _cells_needed(window: Window, conditions: Conditions, time: float) -> float:
    """The fewest cells on which a path up to `time` can be solved for and resolved."""
    timing = conditions.timing
    needed = max(1, time * window.paces.coupling / _CELL_SPAN, time / timing.finest / _FEATURE_SPAN)
    if len(timing.kinks):
        needed = max(needed, _ACROSS_KINKS)
        if is_faithful(window, conditions):
            needed = max(needed, time / timing.closest / _KINKS_TO_A_CELL)
    return needed


def applies(window: Window, conditions: Conditions) -> bool:
    """Whether the drift is mild enough for the batched solver to drive it."""
    most = basis.wide(window.size).most_cells
    return not window.lost and _cells_needed(window, conditions, window.horizon) <= most / 2


def resolution_for(
    window: Window, conditions: Conditions, time: float, decay: float, *, anywhen: bool = False
) -> Resolution:
    """For an event at `time`, whose memory fades at the rate `decay`.

    With `anywhen`, the basis can hold a brief push at any time, and not only just before the event.
    """
    layers, relaxations = time * max(window.paces.fastest, decay), time * window.paces.slowest
    warp = round(math.log(layers) - 1.5) if layers > _UNWARPED else 0
    long = anywhen and relaxations > _UNWARPED
    if long:
        warp = max(warp - 3, 0)
    # A warp widens the first cells, which from rest is harmless as they stay empty.
    needed = _cells_needed(window, conditions, time * (1 if window.steady else 1 + warp / 2))
    cells = 2 ** math.ceil(math.log2(max(needed, relaxations / 2) if long else needed))
    if not long and cells <= ROOM_TO_DOUBLE:
        return Resolution(warp, cells, False)
    size = basis.wide(window.size)
    return Resolution(warp, min(max(cells, size.fewest_cells), size.most_cells // 2), True)


def projected(noise: Callable[[Floats], Floats], time: float, resolution: Resolution) -> Floats:
    """The modes of a function from times (N,) to u (N, k)."""
    finer = resolution._replace(cells=2 * resolution.cells)
    mesh = finer.mesh
    return finer.modes.T * (math.sqrt(time) * mesh.weights) @ noise(mesh.ts * time)


def noise_may_fade(window: Window) -> bool:
    """Whether there may be a wall at a fixed place, where the noise vanishes."""
    return window.structure.time_free and not window.structure.additive


def could_meet_a_wall(window: Window, resolution: Resolution) -> bool:
    """Whether its trouble may be a last dash to where the noise fades, which `crowded` helps."""
    return noise_may_fade(window) and not resolution.wide and resolution.warp < BY_WALL


def crowded(shot: Shot) -> Shot:
    """The same noise, in a basis that is crowded towards the event."""
    noise = shot.noise
    if noise.size:
        noise = basis.change_of_warp(shot.resolution.warp, BY_WALL) @ noise
    return shot._replace(noise=noise, resolution=shot.resolution._replace(warp=BY_WALL))


def like(window: Window, conditions: Conditions, source: Solution, time: float) -> Shot:
    """A shot with the noise of `source`, moved so as to end at `time`."""
    values, ratio = np.nan_to_num(source.noise_in(window)), source.time / time

    def noise(ts: Floats) -> Floats:
        if 1 / _STRETCHABLE < ratio < _STRETCHABLE and source.time * window.paces.slowest < STIFF:
            return math.sqrt(ratio) * source.mesh.values_at(values, ts * ratio)
        return source.mesh.values_at(values, np.maximum(ts + source.time - time, 0))

    resolution = resolution_for(window, conditions, time, conditions.decay.item(source.row))
    # A source that had to be crowded shows that its neighbour has to be.
    was_crowded = source.mesh.warp * len(source.mesh.widths) == BY_WALL
    if was_crowded and could_meet_a_wall(window, resolution):
        resolution = Resolution(BY_WALL, ROOM_TO_DOUBLE, False)
    depth = 1.0 if source.multiplier is None else 2 * source.rate / source.multiplier[0]
    return Shot(int(source.row), time, resolution, projected(noise, time, resolution), depth)
