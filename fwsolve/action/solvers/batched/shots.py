"""Starts for the batched solver: noises, each with a mesh that suits it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from fwsolve.action.events.conditions import Conditions
from fwsolve.action.mesh import Mesh
from fwsolve.action.solution import Solution
from fwsolve.action.solvers.batched import basis
from fwsolve.action.window import Window
from fwsolve.arrays import Bools, Floats, Ints

_CELL_SPAN = 8.0  # the most that a cell's width times the drift's coupling may be, for Picard
_FEATURE_SPAN = 3.0  # cells of `TimeMesh` that one cell here can resolve
_ACROSS_KINKS = 4  # cells. With fewer, the corners of a forecast shift the noise-free path by 1%.
_KINKS_TO_A_CELL = 4  # at most, so that a few nodes lie between any two
_UNWARPED = 10.0  # up to so many of its fastest time scales, a path needs no warp
BY_WALL = 4  # the warp of a path that ends beside a wall
STIFF = 4.0  # a decay times the time, from which the mesh must suit that very time


@dataclass(frozen=True, eq=False)
class Shots:
    """Noises to drive the SDE with, each for a row of the conditions. Arrays are (n, ...)."""

    row: Ints
    time: Floats
    noise: Floats  # (n, modes, k), in the basis of this warp
    warp: Ints
    cells: Ints
    wide: Bools  # whether the larger basis is used
    depth: Floats  # roughly minus the margin without noise
    relaxed: Bools  # whether only the row's half-space has to be reached

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, some: Ints | Bools) -> "Shots":
        return Shots(*(values[some] for values in vars(self).values()))

    @classmethod
    def joined(cls, parts: Sequence["Shots"]) -> "Shots":
        modes = max(part.noise.shape[1] for part in parts)
        parts = [replace(part, noise=with_modes(part.noise, modes)) for part in parts]
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def mesh(self, index: int) -> Mesh:
        """In unit time."""
        return basis.unit_mesh(int(self.warp[index]), int(self.cells[index]))

    def modes(self, some: int | slice = slice(None)) -> int:
        """The most that any of these shots has."""
        return (basis.wide(0) if self.wide[some].any() else basis.NARROW).modes


def with_modes(noise: Floats, modes: int) -> Floats:
    if noise.shape[1] >= modes:
        return noise[:, :modes]
    result = np.zeros((len(noise), modes, noise.shape[2]))
    result[:, : noise.shape[1]] = noise
    return result


def is_faithful(window: Window, conditions: Conditions) -> bool:
    """Whether even cells see all that happens in time.

    They misplace a jump, and can miss a brief pulse. What they give is then only a start.
    """
    most = basis.wide(window.size).most_cells / 2 * _KINKS_TO_A_CELL
    return not conditions.timing.jumps and window.horizon <= most * conditions.timing.closest


def cells_needed(window: Window, conditions: Conditions, time: Floats | float) -> Floats:
    """The fewest cells on which a path up to `time` can be solved for and resolved."""
    by_drift = time * window.paces.coupling / _CELL_SPAN
    by_features = time / conditions.timing.finest / _FEATURE_SPAN
    fewest: Floats | float = _ACROSS_KINKS if len(conditions.timing.kinks) else 1
    if len(conditions.timing.kinks) > 1 and is_faithful(window, conditions):
        fewest = np.maximum(fewest, time / conditions.timing.closest / _KINKS_TO_A_CELL)
    return 2 ** np.ceil(np.log2(np.maximum(np.maximum(by_drift, by_features), fewest)))


def applies(window: Window, conditions: Conditions) -> bool:
    """Whether the drift is mild enough for the batched solver to drive it."""
    most = basis.wide(window.size).most_cells
    return not window.lost and bool(cells_needed(window, conditions, window.horizon) <= most / 2)


def blank(
    window: Window, conditions: Conditions, rows: Ints, times: Floats, *, anywhen: bool = False
) -> Shots:
    """Shots with no noise yet, each with a mesh that suits its row and time.

    With `anywhen`, the basis can hold a brief push at any time, and not only just before the event.
    """
    layers = times * np.maximum(window.paces.fastest, conditions.decay[rows])
    warp = np.where(layers > _UNWARPED, np.rint(np.log(layers) - 1.5), 0).astype(int)
    long = anywhen & (times * window.paces.slowest > _UNWARPED)
    warp = np.where(long, np.maximum(warp - 3, 0), warp)
    # A warp widens the first cells, which from rest is harmless as they stay empty.
    cells = cells_needed(window, conditions, times * (1 if window.steady else 1 + warp / 2))
    cells = np.where(
        long, np.maximum(cells, 2 ** np.ceil(np.log2(times * window.paces.slowest / 2))), cells
    )
    wide = long | (cells > basis.NARROW.most_cells / 2)
    large = basis.wide(window.size)
    cells = np.where(wide, np.clip(cells, large.fewest_cells, large.most_cells // 2), cells).astype(
        int
    )
    noise = np.zeros((len(rows), basis.NARROW.modes, window.structure.noises))
    return Shots(
        rows, times, noise, warp, cells, wide, np.ones(len(rows)), np.zeros(len(rows), bool)
    )


def could_meet_a_wall(window: Window, shots: Shots) -> Bools:
    """Those whose trouble may be a last dash to where the noise fades, which `crowded` helps."""
    fades = window.structure.time_free and not window.structure.additive
    return fades & ~shots.wide & (shots.warp < BY_WALL)


def crowded(shots: Shots, some: Bools) -> Shots:
    """The same noises, some of them in a basis that is crowded towards the event."""
    noise, modes = shots.noise.copy(), basis.NARROW.modes
    for warp in set(shots.warp[some].tolist()):
        own = some & (shots.warp == warp)
        noise[own, :modes] = basis.change_of_warp(warp, BY_WALL) @ noise[own, :modes]
    return replace(shots, noise=noise, warp=np.where(some, BY_WALL, shots.warp))


def with_noises(shots: Shots, noises: Sequence[Callable[[Floats], Floats]]) -> Shots:
    """Project each function, from times (N,) to u (N, k), on its shot's basis."""
    noise = np.zeros((len(shots), shots.modes(), shots.noise.shape[2]))
    for index, (function, time) in enumerate(zip(noises, shots.time.tolist(), strict=True)):
        warp, cells = int(shots.warp[index]), 2 * int(shots.cells[index])
        mesh, count = basis.unit_mesh(warp, cells), shots.modes(index)
        values = np.sqrt(time) * mesh.weights[:, None] * function(mesh.ts * time)
        noise[index, :count] = basis.modes_at_nodes(warp, cells, count).T @ values
    return replace(shots, noise=noise)


def like(
    window: Window, conditions: Conditions, sources: Sequence[Solution], times: Floats
) -> Shots:
    """Shots with the noises of `sources`, moved in time so as to end at `times`."""

    def moved(source: Solution, time: float) -> Callable[[Floats], Floats]:
        noise = np.nan_to_num(source.noise_in(window))
        if abs(np.log(time / source.time)) < 0.5 and source.time * window.paces.slowest < STIFF:
            ratio = source.time / time
            return lambda ts: np.sqrt(ratio) * source.mesh.values_at(noise, ts * ratio)
        return lambda ts: source.mesh.values_at(noise, np.maximum(ts + source.time - time, 0))

    shots = blank(window, conditions, np.array([source.row for source in sources]), times)
    # A source that had to be crowded shows that its neighbour has to be.
    warps = np.array([source.mesh.warp * len(source.mesh.widths) for source in sources])
    walled = could_meet_a_wall(window, shots) & (warps == BY_WALL)
    cells = np.where(walled, basis.NARROW.most_cells // 2, shots.cells)
    shots = replace(shots, warp=np.where(walled, BY_WALL, shots.warp), cells=cells)
    depth = [1.0 if s.multiplier is None else 2 * s.rate / s.multiplier[0] for s in sources]
    return with_noises(replace(shots, depth=np.array(depth)), list(map(moved, sources, times)))
