"""Starts for the batched solver and where they end, for any number of them on any meshes."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from fwsolve.action.events.conditions import Conditions
from fwsolve.action.mesh import Mesh
from fwsolve.action.solution import Solution
from fwsolve.action.solvers.batched import basis, descent
from fwsolve.action.solvers.batched.kernel import Event, Kernel
from fwsolve.action.solvers.batched.shooting import Margin
from fwsolve.action.window import Window
from fwsolve.arrays import Bools, Floats, Ints
from fwsolve.status import Route

_CELL_SPAN = 8.0  # the most that a cell's width times the drift's coupling may be, for Picard
_FEATURE_SPAN = 3.0  # cells of `TimeMesh` that one cell here can resolve
_ACROSS_KINKS = 4  # cells. With fewer, the corners of a forecast shift the noise-free path by 1%.
_UNWARPED = 10.0  # up to so many of its fastest time scales, a path needs no warp
_STIFF = 4.0  # a decay times the time, from which the mesh must suit that very time
_TIME_SCALE = 0.4  # of log(time), over which the rate typically changes by about its own size
_ROUGH = 1e-3  # the tolerance of a path that only guides the search
_RAY_RANGE, _BISECTIONS = 4.0, 9  # in the logarithm of a noise's strength
_AT_ONCE = 2**17  # noises × cells × coordinates, so that Ctrl-C and time limits act soon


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
        parts = [replace(part, noise=_with_modes(part.noise, modes)) for part in parts]
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def mesh(self, index: int) -> Mesh:
        """In unit time."""
        return basis.unit_mesh(int(self.warp[index]), int(self.cells[index]))


def _with_modes(noise: Floats, modes: int) -> Floats:
    if noise.shape[1] >= modes:
        return noise[:, :modes]
    result = np.zeros((len(noise), modes, noise.shape[2]))
    result[:, : noise.shape[1]] = noise
    return result


@dataclass(frozen=True, eq=False)
class Ends:
    """Where some shots ended."""

    shots: Shots
    table: Floats  # (n, fields of `descent.End`)
    paths: list[tuple[Kernel, int]]  # the kernel that holds each path, and its place there

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, some: Ints | Bools) -> "Ends":
        paths = [self.paths[index] for index in np.arange(len(self))[some]]
        return Ends(self.shots[some], self.table[some], paths)

    @classmethod
    def joined(cls, parts: Sequence["Ends"]) -> "Ends":
        parts = [part for part in parts if len(part)] or parts[:1]
        if len(parts) == 1:
            return parts[0]
        return cls(
            Shots.joined([part.shots for part in parts]),
            np.concatenate([part.table for part in parts]),
            [path for part in parts for path in part.paths],
        )

    @property
    def end(self) -> descent.End:
        return descent.End(*self.table.T)

    @property
    def rate(self) -> Floats:
        """The action that each direction needs, which is sound only near the event."""
        end = self.end
        return end.radius**2 / 2 * np.exp(2 * np.clip(end.shortfall, -1, 1))

    def solution(self, index: int) -> Solution:
        """As a start; `accuracy.confirmed` gives it an error and a status."""
        shots, end = self.shots, descent.End(*self.table[index].tolist())
        unit, cells = shots.mesh(index), int(shots.cells[index])
        kernel, place = self.paths[index]
        (path, adjoints), count = kernel.path(place), _size(shots, index).modes
        modes = basis.modes_at_nodes(int(shots.warp[index]), cells, count)
        found = Solution(
            unit.stretched(float(end.time)),
            path,
            int(shots.row[index]),
            end.radius**2 / 2,
            route=Route.BATCHED,
            iterations=int(end.steps),
            noise=modes @ _with_modes(shots.noise[index, None], count)[0] / np.sqrt(end.time),
        )
        if not (end.slope > 0 and abs(end.shortfall) < 0.1) or shots.relaxed[index]:
            return found
        multiplier = end.radius * np.exp(end.shortfall) / end.slope
        costate = multiplier * adjoints / unit.weights[:, None]
        slope = float(-multiplier * end.by_time)
        return replace(found, costate=costate, multiplier=np.array([multiplier]), slope=slope)


def _size(shots: Shots, index: int) -> basis.Size:
    return basis.wide(0) if shots.wide[index] else basis.NARROW


def cells_needed(window: Window, conditions: Conditions, time: Floats | float) -> Floats:
    """The fewest cells on which a path up to `time` can be solved for and resolved."""
    by_drift = time * window.paces.coupling / _CELL_SPAN
    by_features = time / conditions.timing.finest / _FEATURE_SPAN
    fewest = _ACROSS_KINKS if len(conditions.timing.kinks) else 1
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


def with_noises(shots: Shots, noises: Sequence[Callable[[Floats], Floats]]) -> Shots:
    """Project each function, from times (N,) to u (N, k), on its shot's basis."""
    modes = basis.wide(0).modes if shots.wide.any() else basis.NARROW.modes
    noise = np.zeros((len(shots), modes, shots.noise.shape[2]))
    for index, (function, time) in enumerate(zip(noises, shots.time.tolist(), strict=True)):
        warp, cells = int(shots.warp[index]), 2 * int(shots.cells[index])
        mesh, count = basis.unit_mesh(warp, cells), _size(shots, index).modes
        values = np.sqrt(time) * mesh.weights[:, None] * function(mesh.ts * time)
        noise[index, :count] = basis.modes_at_nodes(warp, cells, count).T @ values
    return replace(shots, noise=noise)


def like(
    window: Window, conditions: Conditions, sources: Sequence[Solution], times: Floats
) -> Shots:
    """Shots with the noises of `sources`, moved in time so as to end at `times`."""

    def moved(source: Solution, time: float) -> Callable[[Floats], Floats]:
        noise = np.nan_to_num(source.noise_in(window))
        if abs(np.log(time / source.time)) < 0.5 and source.time * window.paces.slowest < _STIFF:
            ratio = source.time / time
            return lambda ts: np.sqrt(ratio) * source.mesh.values_at(noise, ts * ratio)
        return lambda ts: source.mesh.values_at(noise, np.maximum(ts + source.time - time, 0))

    shots = blank(window, conditions, np.array([source.row for source in sources]), times)
    depth = [1.0 if s.multiplier is None else 2 * s.rate / s.multiplier[0] for s in sources]
    return with_noises(replace(shots, depth=np.array(depth)), list(map(moved, sources, times)))


def run(
    window: Window,
    conditions: Conditions,
    shots: Shots,
    effort: descent.Effort,
    caps: Floats | None = None,
    *,
    compete: bool = True,
) -> Ends:
    """Descend from each shot, under its cap on the action. With no caps, none can `compete`."""
    count = len(shots)
    normal = np.zeros((count, window.size))
    if conditions.half_spaces is not None and shots.relaxed.any():
        normals, gaps = (values[shots.row] for values in conditions.half_spaces)
        normal = normals * np.where(shots.relaxed, 1 / gaps, 0)[:, None]
    scale = np.minimum(_TIME_SCALE, 2 * conditions.timing.finest / shots.time)
    problem = np.arange(count) if caps is None or not compete else conditions.problem[shots.row]
    caps = np.full(count, np.inf) if caps is None else caps.copy()
    table = np.empty((count, len(descent.End._fields)))
    paths: dict[int, tuple[Kernel, int]] = {}
    most_modes = basis.wide(0).modes if shots.wide.any() else shots.noise.shape[1]
    noise = _with_modes(shots.noise, most_modes).copy()
    for some, kernel, modes in _kernels(window, conditions, shots, 0 * normal, normal):
        start = descent.Start(
            problem[some],
            ~shots.relaxed[some],
            noise[some, :modes].reshape(len(some), -1),
            shots.time[some],
            scale[some] * conditions.free_time[shots.row[some]],
            caps[some],
            np.where(shots.relaxed, 1.0, shots.depth)[some],
        )
        end, noises = descent.Descent(kernel, start, effort, window.horizon).run()
        kernel.release()
        table[some], noise[some, :modes] = np.array(end).T, noises.reshape(len(some), modes, -1)
        paths |= {index: (kernel, place) for place, index in enumerate(some.tolist())}
    ended = replace(shots, time=descent.End(*table.T).time, noise=noise)
    return Ends(ended, table, [paths[index] for index in range(count)])


def linearise(window: Window, conditions: Conditions, shots: Shots, offset: Floats) -> Margin:
    """The margin and its derivatives with no noise, with each path shifted by its `offset`."""
    count, modes = len(shots), basis.wide(0).modes if shots.wide.any() else basis.NARROW.modes
    result = Margin(
        *(
            np.zeros((count, *shape))
            for shape in ((), (modes, shots.noise.shape[2]), (), offset.shape[1:], ())
        )
    )
    for some, kernel, used in _kernels(window, conditions, shots, offset, 0 * offset):
        noise, ones = np.zeros((len(some), used * shots.noise.shape[2])), np.ones(len(some))
        margin = kernel.evaluate(noise, shots.time[some], _ROUGH * ones, ones > 0)
        result.value[some], result.by_shift[some] = margin.value, margin.by_shift
        result.by_noise[some, :used] = margin.by_noise.reshape(len(some), used, -1)
    return result


def weakest(
    window: Window, conditions: Conditions, shots: Shots, strongest: float, relief: Floats
) -> Floats:
    """The least multiple of each noise that comes within `relief` of its event; NaN if none did.

    A path that cannot be followed is taken to have gone too far.
    """
    zeros, result = np.zeros((len(shots), window.size)), np.full(len(shots), np.nan)
    for some, kernel, modes in _kernels(window, conditions, shots, zeros, zeros):
        noise, ones = (
            _with_modes(shots.noise[some], modes).reshape(len(some), -1),
            np.ones(len(some)),
        )
        low, high = ones * np.log(strongest) - _RAY_RANGE, ones * np.log(strongest)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            trial = np.exp(middle)[:, None] * noise
            margin = kernel.evaluate(
                trial, shots.time[some], _ROUGH * ones, ones > 0, adjoint=False
            )
            value = margin.value + relief[some]
            result[some] = np.where(value >= 0, np.exp(middle), result[some])
            low, high = np.where(value < 0, middle, low), np.where(value < 0, high, middle)
    return result


def drive(window: Window, conditions: Conditions, shots: Shots) -> Floats:
    """x − x0 (n, N, m) under noises that share a mesh; NaN from where one could not be followed."""
    zeros, paths = np.zeros((len(shots), window.size)), []
    for some, kernel, _ in _kernels(window, conditions, shots, zeros, zeros + 1):
        noise, ones = shots.noise[some].reshape(len(some), -1), np.ones(len(some))
        lost = np.isnan(
            kernel.evaluate(noise, shots.time[some], _ROUGH * ones, ones > 0, adjoint=False).value
        )
        for place in range(len(some)):
            paths.append(kernel.path(place)[0])
            paths[-1][-basis.DEGREE :] += np.nan if lost[place] else 0
    return np.array(paths)


def _kernels(
    window: Window, conditions: Conditions, shots: Shots, offset: Floats, normal: Floats
) -> Iterator[tuple[Ints, Kernel, int]]:
    """For each group of shots: their positions, a kernel, and its number of modes."""
    data = conditions.data[shots.row]
    for (wide, warp, cells, time), members in _groups(window, shots).items():
        size = basis.wide(window.size) if wide else basis.NARROW
        grid = basis.grid(size, warp, cells, _decays(window, time))
        step = max(_AT_ONCE // (size.most_cells * window.size) // 16, 2) * 16
        for first in range(0, len(members), step):
            some = np.array(members[first : first + step])
            event = Event(data[some], offset[some], normal[some])
            yield some, Kernel(window, conditions, grid, cells, event), size.modes


def _groups(window: Window, shots: Shots) -> dict[tuple[bool, int, int, float], list[int]]:
    """The shots that can share a mesh, and the time that their decays are scaled for."""
    times = np.full(len(shots), window.horizon)
    stiffness = window.paces.decays.max() * window.horizon
    if stiffness > _STIFF and (shots.time != window.horizon).any():
        ratio = np.maximum(shots.time / window.horizon, _STIFF / stiffness / 2)
        times *= 2 ** np.rint(np.log2(ratio))
    groups = defaultdict(list)
    keys = zip(*(a.tolist() for a in (shots.wide, shots.warp, shots.cells, times)), strict=True)
    for index, key in enumerate(keys):
        groups[key].append(index)
    return groups


def _decays(window: Window, time: float) -> tuple[float, ...]:
    """Rounded, so that new numbers seldom need a new grid. They only speed up the iteration."""
    return tuple(np.expm1(np.rint(16 * np.log1p(window.paces.decays * time)) / 16).tolist())
