"""Starts for the batched solver and where they end, for any number of them on any meshes."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from fwsolve.action.events.conditions import Conditions
from fwsolve.action.mesh import Mesh
from fwsolve.action.solution import Solution
from fwsolve.action.solvers.batched import basis
from fwsolve.action.solvers.batched.descent import Effort, End, Start, Stop
from fwsolve.action.solvers.batched.kernel import BATCH, Kernel, Place
from fwsolve.action.window import Window
from fwsolve.arrays import Bools, Floats, Ints
from fwsolve.compiled import cores
from fwsolve.status import Route

_CELL_SPAN = 8.0  # the most that a cell's width times the drift's coupling may be, for Picard
_FEATURE_SPAN = 3.0  # cells of `TimeMesh` that one cell here can resolve
_ACROSS_KINKS = 4  # cells. With fewer, the corners of a forecast shift the noise-free path by 1%.
_UNWARPED = 10.0  # up to so many of its fastest time scales, a path needs no warp
_BY_WALL = 4  # the warp of a path that ends beside a wall
_STIFF = 4.0  # a decay times the time, from which the mesh must suit that very time
_TIME_SCALE = 0.4  # of log(time), over which the rate typically changes by about its own size
_ROUGH = Effort(0, first_tolerance=1e-3)  # for a path that only guides the search
_LATE = 1.5  # times the cost of its problem's cheapest start: a dearer one waits for a cap
_RAY_RANGE, _RAY_STEP = 4.0, 0.01  # in the logarithm of a noise's strength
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
    table: Floats  # (n, fields of `End`)
    paths: list[Place]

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

    @cached_property
    def end(self) -> End:
        return End(*self.table.T)

    @cached_property
    def rate(self) -> Floats:
        return self.end.rate

    def solution(self, index: int) -> Solution:
        """As a start; `accuracy.confirmed` gives it an error and a status."""
        shots, end = self.shots, End(*self.table[index].tolist())
        unit, cells = shots.mesh(index), int(shots.cells[index])
        (path, adjoints), count = self.paths[index].path(), _size(shots, index).modes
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


def could_meet_a_wall(window: Window, shots: Shots) -> Bools:
    """Those whose trouble may be a last dash to where the noise fades, which `crowded` helps."""
    fades = window.structure.time_free and not window.structure.additive
    return fades & ~shots.wide & (shots.warp < _BY_WALL)


def crowded(shots: Shots, some: Bools) -> Shots:
    """The same noises, some of them in a basis that is crowded towards the event."""
    noise, modes = shots.noise.copy(), basis.NARROW.modes
    for warp in set(shots.warp[some].tolist()):
        own = some & (shots.warp == warp)
        noise[own, :modes] = basis.change_of_warp(warp, _BY_WALL) @ noise[own, :modes]
    return replace(shots, noise=noise, warp=np.where(some, _BY_WALL, shots.warp))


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
    # A source that had to be crowded shows that its neighbour has to be.
    warps = np.array([source.mesh.warp * len(source.mesh.widths) for source in sources])
    walled = could_meet_a_wall(window, shots) & (warps == _BY_WALL)
    cells = np.where(walled, basis.NARROW.most_cells // 2, shots.cells)
    shots = replace(shots, warp=np.where(walled, _BY_WALL, shots.warp), cells=cells)
    depth = [1.0 if s.multiplier is None else 2 * s.rate / s.multiplier[0] for s in sources]
    return with_noises(replace(shots, depth=np.array(depth)), list(map(moved, sources, times)))


def run(
    window: Window,
    conditions: Conditions,
    shots: Shots,
    effort: Effort,
    caps: Floats | None = None,
    *,
    compete: bool = True,
) -> Ends:
    """Descend from each shot, under its cap on the action. With no caps, none can `compete`."""
    count = len(shots)
    rows = _rows(window, conditions, shots)
    start = Start(*rows.T[: len(Start._fields)])
    scale = np.minimum(_TIME_SCALE, 2 * conditions.timing.finest / shots.time)
    start.time_scale[:] = scale * conditions.free_time[shots.row]
    waves, compete = [np.arange(count)], compete and caps is not None
    if caps is not None:
        start.cap[:] = caps
    if compete:
        start.problem[:] = problem = conditions.problem[shots.row]
        waves = _waves(shots, problem) if count > BATCH else waves
    table, best = np.empty((count, len(End._fields))), np.full(conditions.problems, np.inf)
    noise = np.zeros((count, _most_modes(shots), shots.noise.shape[2]))
    places: dict[int, Place] = {}
    for some, kernel, width in _kernels(window, conditions, shots, waves):
        if compete and places:
            np.minimum(
                start.cap, best[problem] * effort.cap_factor + effort.cap_slack, out=start.cap
            )
        ended = kernel.run(rows[some, :width], effort)
        end, table[some] = ended.end, ended.table
        noise.reshape(count, -1)[some, : ended.noise.shape[1]] = ended.noise
        places.update(zip(some.tolist(), ended.places(), strict=True))
        if compete and len(places) < count:
            leading = end.near & ~shots.relaxed[some]
            np.minimum.at(best, problem[some], np.where(leading, end.rate, np.inf))
        stale = (end.stop == Stop.NOT_YET) | (end.stop == Stop.STALLED)
        if effort.most_steps and stale.any():  # their last trials may not have been taken
            start.time[some], rows[some, width - ended.noise.shape[1] : width] = (
                end.time,
                ended.noise,
            )
            again = kernel.run(rows[some[stale], :width], Effort(0))
            End(*table.T).kinked[some[stale]] = again.end.kinked
            places.update(zip(some[stale].tolist(), again.places(), strict=True))
    ended_shots = replace(shots, time=End(*table.T).time, noise=noise)
    return Ends(ended_shots, table, [places[index] for index in range(count)])


def _waves(shots: Shots, problem: Ints) -> list[Ints]:
    """The cheaper starts of each problem go first, so that the others soon meet their caps.

    Dear problems take the most steps. So they share batches, which the cores begin with.
    """
    cost, least = (shots.noise**2).sum((1, 2)), np.full(problem.max() + 1, np.inf)
    np.minimum.at(least, problem, cost)
    order = np.lexsort((problem, -least[problem]))
    late = ((cost > _LATE * least[problem]) | shots.relaxed)[order]
    return [order[~late], order[late]]


def linearise(
    window: Window, conditions: Conditions, shots: Shots, offset: Floats
) -> tuple[Floats, Floats, Floats]:
    """With no noise, and each path shifted by its `offset`: the margin, and its derivatives.

    They are in the noise (n, modes, k), and in the shift (n, m).
    """
    count, rows = len(shots), _rows(window, conditions, shots, offset)
    margin, by_shift = np.empty(count), np.empty_like(offset)
    by_noise = np.zeros((count, _most_modes(shots), shots.noise.shape[2]))
    for some, kernel, width in _kernels(window, conditions, shots):
        found = kernel.run(rows[some, :width], _ROUGH)
        margin[some], by_shift[some] = found.end.margin, found.by_shift
        by_noise.reshape(count, -1)[some, : found.by_noise.shape[1]] = found.by_noise
    return margin, by_noise, by_shift


def weakest(
    window: Window, conditions: Conditions, shots: Shots, strongest: float, relief: Floats
) -> Floats:
    """The least multiple of each noise that comes within `relief` of its event; NaN if none did.

    A path that cannot be followed is taken to have gone too far.
    """
    count, each = len(shots), np.arange(len(shots))
    # A lone noise would leave most of a batch idle, so it tries several strengths at once.
    sections = 8 if count == 1 else 2
    trials = shots[each.repeat(sections - 1)]
    margin, result = np.empty(len(trials)), np.full(count, np.nan)
    low, width = np.full(count, np.log(strongest) - _RAY_RANGE), _RAY_RANGE
    while width > _RAY_STEP:
        width /= sections
        strengths = np.exp(low[:, None] + width * np.arange(1, sections))
        noise = strengths.reshape(-1, 1, 1) * trials.noise
        rows = _rows(window, conditions, replace(trials, noise=noise))
        for some, kernel, columns in _kernels(window, conditions, trials):
            margin[some] = kernel.run(rows[some, :columns], _ROUGH, adjoint=False).end.margin
        margins = margin.reshape(count, -1) + relief[:, None]
        short = np.cumprod(margins < 0, 1).sum(1)
        first = np.minimum(short, sections - 2)
        result = np.where(margins[each, first] >= 0, strengths[each, first], result)
        low += width * short
    return result


def drive(window: Window, conditions: Conditions, shots: Shots) -> Floats:
    """x − x0 (n, N, m) under noises that share a mesh; NaN from where one could not be followed."""
    rows = _rows(window, conditions, shots, normal=1.0)  # an event that is defined everywhere
    kernels = _kernels(window, conditions, shots)
    return np.concatenate(
        [
            kernel.run(rows[some, :width], _ROUGH, adjoint=False).paths()
            for some, kernel, width in kernels
        ]
    )


def _most_modes(shots: Shots) -> int:
    return basis.wide(0).modes if shots.wide.any() else basis.NARROW.modes


def _rows(
    window: Window,
    conditions: Conditions,
    shots: Shots,
    offset: Floats | float = 0.0,
    normal: Floats | float = 0.0,
) -> Floats:
    """As `Kernel.run` takes them: each a problem of its own, at a fixed time and with no cap."""
    count, size, first = len(shots), window.size, len(Start._fields)
    modes = _most_modes(shots)
    noise = _with_modes(shots.noise, modes).reshape(count, modes * shots.noise.shape[2])
    depth, event = shots.depth, first + conditions.data.shape[1]
    if conditions.half_spaces is not None and shots.relaxed.any():
        normals, gaps = (values[shots.row] for values in conditions.half_spaces)
        normal = normals * np.where(shots.relaxed, 1 / gaps, 0)[:, None]
        depth = np.where(shots.relaxed, 1.0, depth)
    rows = np.empty((count, event + 2 * size + noise.shape[1]))
    start = Start(np.arange(count), ~shots.relaxed, shots.time, 0.0, window.horizon, np.inf, depth)
    for column, values in zip(rows.T, start, strict=False):
        column[:] = values
    rows[:, first:event], rows[:, event + 2 * size :] = conditions.data[shots.row], noise
    rows[:, event : event + size], rows[:, event + size : event + 2 * size] = offset, normal
    return rows


def _kernels(
    window: Window, conditions: Conditions, shots: Shots, waves: list[Ints] | None = None
) -> Iterator[tuple[Ints, Kernel, int]]:
    """For each group of shots in each wave: their positions, a kernel, and its width of rows."""
    fixed = len(Start._fields) + conditions.data.shape[1] + 2 * window.size
    for wave in waves or [np.arange(len(shots))]:
        for (wide, warp, cells, time), members in _groups(window, shots, wave).items():
            size = basis.wide(window.size) if wide else basis.NARROW
            grid = basis.grid(size, warp, cells, _decays(window, time))
            step = max(_AT_ONCE // (size.most_cells * window.size) // BATCH, cores()) * BATCH
            kernel, width = (
                Kernel(window, conditions, grid, cells),
                fixed + size.modes * shots.noise.shape[2],
            )
            for first in range(0, len(members), step):
                yield np.array(members[first : first + step]), kernel, width


def _groups(
    window: Window, shots: Shots, some: Ints
) -> dict[tuple[bool, int, int, float], list[int]]:
    """Those of some shots that can share a mesh, and the time that their decays are scaled for."""
    times = [window.horizon] * len(shots)
    stiffness = window.paces.decays.max() * window.horizon
    if stiffness > _STIFF and (shots.time != window.horizon).any():
        ratio = np.maximum(shots.time / window.horizon, _STIFF / stiffness / 2)
        times = (window.horizon * 2 ** np.rint(np.log2(ratio))).tolist()
    groups = defaultdict(list)
    keys = list(
        zip(*(a.tolist() for a in (shots.wide, shots.warp, shots.cells)), times, strict=True)
    )
    for index in some.tolist():
        groups[keys[index]].append(index)
    return groups


def _decays(window: Window, time: float) -> tuple[float, ...]:
    """Rounded, so that new numbers seldom need a new grid. They only speed up the iteration."""
    decays = window.paces.decays.tolist()
    return tuple(math.expm1(round(16 * math.log1p(decay * time)) / 16) for decay in decays)
