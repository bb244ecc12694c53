"""One kind of overload for every line: what needs no solve, then the fast solver, then the rest."""

from dataclasses import dataclass, field

import numpy as np

from fwsolve.action import search
from fwsolve.action.descents import Descents
from fwsolve.action.goal import Candidate
from fwsolve.arrays import Bools, Floats, Ints
from fwsolve.overload import screen
from fwsolve.overload.at_time import Overloads
from fwsolve.overload.timing import Timing, noise_free_load
from fwsolve.progress import Progress
from fwsolve.status import Status

AT_LIMIT = 1e-9  # an OPF leaves a line at its limit only to about this
_STATUS = np.dtype("U14")
_ROWS = 256  # at a time, to bound memory and to report progress
_KEPT_NUMBERS = 20_000_000  # of paths; beyond this, a path is solved again when it is asked for


@dataclass(eq=False)
class Solved:
    """The outcome for every line."""

    problem: Overloads
    rate: Floats
    error: Floats
    status: np.ndarray
    time: Floats
    slopes: Floats  # as in `Descents`; NaN for a line that the fast solver did not settle
    found: dict[int, Candidate] = field(default_factory=dict)
    fast_paths: dict[int, Floats] = field(default_factory=dict)

    @classmethod
    def blank(cls, problem: Overloads) -> "Solved":
        count = len(problem.limits.flow)
        table = np.full((5, count), np.nan)
        return cls(problem, table[0], table[1], np.empty(count, _STATUS), table[2], table[3:].T)

    def mark(
        self, rows: Ints | Bools, status: Status, rate: Floats | float, error: Floats | float
    ) -> None:
        self.rate[rows], self.error[rows], self.status[rows] = rate, error, status

    def keep(self, row: int, found: Candidate) -> None:
        self.mark(np.array(row), found.status, found.rate, found.error)
        self.time[row] = found.mesh.horizon if found.path.size else np.nan
        self.found[row] = found

    def candidate(self, row: int) -> Candidate:
        """The path of one line."""
        status, rate, error = (
            Status(self.status[row]),
            float(self.rate[row]),
            float(self.error[row]),
        )
        if row in self.found:
            return self.found[row]
        if status is Status.CERTAIN:
            return search.noise_free(self.problem.window, self.time[row], error)
        if status is not Status.CONVERGED:
            return search.without_path(
                status, rate, "it is above the cutoff" * (status is Status.ABOVE)
            )
        if row not in self.fast_paths:
            swept = self.problem.sweep(np.array([row]))
            self.fast_paths[row] = swept.lanes.ends.paths[swept.winner[0]]
        mesh = self.problem.batch.frames.mesh
        return Candidate(mesh, self.fast_paths[row].reshape(mesh.degree, -1), rate, error, status)


def solve_lines(problem: Overloads, progress: Progress | None = None) -> Solved:
    report = progress or (lambda done, total: None)
    if len(problem.limits.flow) == 1 and (single := _one_easy_line(problem)):
        report(1, 1)
        return single
    window, limits, result = problem.window, problem.limits, Solved.blank(problem)
    warmth = limits.theta0 - limits.flow**2
    floors = np.minimum(*problem.floors.T)
    left = floors < problem.cutoff
    if np.count_nonzero(left) < len(left):
        result.mark(~left, Status.ABOVE, floors[~left], np.inf)
        result.mark(np.isinf(floors), Status.UNREACHABLE, np.inf, 0.0)
    (rows,) = (left > _mark_certain(result, warmth)).nonzero()
    # From rest, and no hotter than its flow implies, a line gains by waiting for the horizon.
    timed = warmth > (1e-14 if window.steady else -np.inf)
    done, total = len(left) - len(rows), len(left)
    step = max(_ROWS // window.size, 8) if np.count_nonzero(timed) else _ROWS
    for first in range(0, len(rows), step):
        some = rest = rows[first : first + step]
        swept = None if window.degenerate else problem.sweep(some)
        if swept:
            settled = swept.settled > timed[some]
            _keep_settled(result, some[settled], swept.winner[settled], swept.lanes.ends)
            rest = some[~settled]
        done += len(some) - len(rest)
        timing = Timing.of(problem, rest[timed[rest]]) if len(rest) and timed[rest].any() else None
        for row in rest.tolist():
            report(done, total)
            early = (
                timing and timed[row] and timing.best(int(np.searchsorted(timing.rows, row)), swept)
            )
            result.keep(row, early or problem.at_horizon(row, swept))
            done += 1
        report(done, total)
    return result


def _one_easy_line(problem: Overloads) -> Solved | None:
    """What `solve_lines` gives for a line at rest that one launch settles; None for any other.

    For one line, the bookkeeping in arrays would take longer than the solve.
    """
    window, limits = problem.window, problem.limits
    flow, bar = limits.flow.item(), limits.level.item() * (1 - AT_LIMIT)
    at_rest = window.steady and limits.theta0.item() == flow * flow and abs(flow) < bar
    if not at_rest or window.degenerate or problem.guess or not problem.convex_below:
        return None
    (floors,) = problem.floors.tolist()
    sides = [side for side in (1, 0) if floors[side] < problem.cutoff]  # a tie goes to the first
    if not sides:
        return None
    ends = problem.batch.plain(np.zeros(len(sides), int), np.array(sides), problem.cutoff)
    lane, doubtful = ends.verdict(problem.tolerance)
    if lane is None:
        return None
    best = Descents(ends.table[lane : lane + 1].copy())
    rate = best.rate.item()
    if rate > min(problem.cutoff, problem.convex_below):
        return None
    if any(floors[sides[other]] < rate for other in doubtful):
        return None
    status, time = np.array([Status.CONVERGED], _STATUS), np.array([window.horizon])
    return Solved(problem, best.rate, best.error, status, time, best.slopes, {}, {0: best.paths[0]})


def _keep_settled(result: Solved, rows: Ints, lanes: Ints, ends: Descents) -> None:
    if np.count_nonzero(beaten := lanes < 0):
        result.mark(rows[beaten], Status.ABOVE, result.problem.cutoff, np.inf)
        rows, lanes = rows[~beaten], lanes[~beaten]
    best = Descents(ends.table[lanes])
    result.mark(rows, Status.CONVERGED, best.rate, best.error)
    result.time[rows], result.slopes[rows] = result.problem.window.horizon, best.slopes
    if len(result.fast_paths) * best.paths.shape[1] < _KEPT_NUMBERS:
        result.fast_paths.update(zip(rows.tolist(), best.paths, strict=True))


def _mark_certain(result: Solved, warmth: Floats) -> Bools:
    """Find the lines that overload without noise, and when they first do."""
    window, limits = result.problem.window, result.problem.limits
    peak, bar = np.sqrt(limits.theta0), limits.level * (1 - AT_LIMIT)
    certain = peak >= bar
    if window.steady and not np.count_nonzero(certain | (warmth < 0)):
        return certain
    time = np.where(certain, 0.0, np.nan)
    changing = np.flatnonzero(~certain & ((warmth < 0) | (not window.steady)))
    for first in range(0, len(changing), _ROWS):
        rows, ts = changing[first : first + _ROWS], np.r_[0.0, window.dense.ts]
        load = np.vstack([peak[rows], noise_free_load(window, limits, rows)[1]])
        peak[rows] = load.max(0)
        for column in np.flatnonzero(peak[rows] >= bar[rows]):
            end = (load[:, column] >= bar[rows[column]]).argmax()
            span = slice(end - 1, end + 1)
            time[rows[column]] = np.interp(bar[rows[column]], load[span, column], ts[span])
    certain = ~np.isnan(time)
    if certain.any():
        rows = np.flatnonzero(certain)
        variance = screen.linear_variance(limits.sensitivity[rows], window.covariance)
        short = np.maximum(limits.level[rows] - peak[rows], 0)
        error = np.divide(short**2, variance, out=np.zeros(len(rows)), where=variance > 0)
        result.mark(rows, Status.CERTAIN, 0.0, error)
        result.time[rows] = time[rows]
    return certain
