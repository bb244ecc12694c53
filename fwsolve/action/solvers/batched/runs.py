"""Running any number of shots, on any meshes: descents from them, or just their paths."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fwsolve.action.events.conditions import Conditions
from fwsolve.action.solution import Solution
from fwsolve.action.solvers.batched import basis
from fwsolve.action.solvers.batched.descent import Effort, End, Start, Stop
from fwsolve.action.solvers.batched.kernel import BATCH, Kernel, Place
from fwsolve.action.solvers.batched.shots import STIFF, Shots, with_modes
from fwsolve.action.window import Window
from fwsolve.arrays import Bools, Floats, Ints
from fwsolve.compiled import cores
from fwsolve.status import Route

_TIME_SCALE = 0.4  # of log(time), over which the rate typically changes by about its own size
_ROUGH = Effort(0, tolerance=1e-3)  # for a path that only guides the search
_LATE = 1.5  # times the cost of its problem's cheapest start: a dearer one waits for a cap
_RAY_RANGE, _RAY_STEP = 4.0, 0.01  # in the logarithm of a noise's strength
_AT_ONCE = 2**17  # noises × cells × coordinates, so that Ctrl-C and time limits act soon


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
        (path, adjoints), count = self.paths[index].path(), shots.modes(index)
        modes = basis.modes_at_nodes(int(shots.warp[index]), cells, count)
        found = Solution(
            unit.stretched(float(end.time)),
            path,
            int(shots.row[index]),
            end.radius**2 / 2,
            route=Route.BATCHED,
            iterations=int(end.steps),
            noise=modes @ with_modes(shots.noise[index, None], count)[0] / np.sqrt(end.time),
        )
        if not (end.slope > 0 and abs(end.shortfall) < 0.1) or shots.relaxed[index]:
            return found
        multiplier = end.radius * np.exp(end.shortfall) / end.slope
        costate = multiplier * adjoints / unit.weights[:, None]
        slope = float(-multiplier * end.by_time)
        return replace(found, costate=costate, multiplier=np.array([multiplier]), slope=slope)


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
    noise = np.zeros((count, shots.modes(), shots.noise.shape[2]))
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
            again = rows[some[stale], :width]
            again[:, -ended.noise.shape[1] :] = ended.noise[stale]
            resting = Start(*again.T[: len(Start._fields)])
            resting.time[:], resting.cap[:] = end.time[stale], np.inf
            ended = kernel.run(again, effort._replace(most_steps=0))
            End(*table.T).kinked[some[stale]] = ended.end.kinked
            places.update(zip(some[stale].tolist(), ended.places(), strict=True))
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
    by_noise = np.zeros((count, shots.modes(), shots.noise.shape[2]))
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


def _rows(
    window: Window,
    conditions: Conditions,
    shots: Shots,
    offset: Floats | float = 0.0,
    normal: Floats | float = 0.0,
) -> Floats:
    """As `Kernel.run` takes them: each a problem of its own, at a fixed time and with no cap."""
    count, size, first = len(shots), window.size, len(Start._fields)
    modes = shots.modes()
    noise = with_modes(shots.noise, modes).reshape(count, modes * shots.noise.shape[2])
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
    if stiffness > STIFF and (shots.time != window.horizon).any():
        ratio = np.maximum(shots.time / window.horizon, STIFF / stiffness / 2)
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
