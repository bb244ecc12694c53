"""What needs no solve: events that happen without noise, and events that are out of reach."""

import numpy as np

from fwsolve.action.bounds import exclusion
from fwsolve.action.bounds.envelope import SIGNS
from fwsolve.action.bounds.reach import Reach, reach_of
from fwsolve.action.events.conditions import Conditions, HalfSpaces
from fwsolve.action.search.probes import probes_at
from fwsolve.action.solution import Solution, without_noise
from fwsolve.action.solvers.batched import shots
from fwsolve.action.window import Window
from fwsolve.arrays import Bools, Floats, Ints
from fwsolve.errors import InputError

_OVERSHOOT = 0.1  # of a reach, by which the coarse mesh of a probe may pass it
_WALL_TEST = 50.0  # the action of the probes that test an infinite budget
_FLOORS = 4.0 ** np.arange(-3, 16)  # the budgets that are tried for a problem with no path
_NEAR_MISS = 1e-2  # of a margin's range: a peak this close to 0 is looked at more closely
_WORTH_OCTAVES = 200  # rows
_ROWS = 1024  # at a time, to bound memory


def tested_reach(
    window: Window, conditions: Conditions, budget: float, forever: bool = False
) -> Reach | None:
    """The reach of a budget, unless a path within that budget is seen to pass it.

    The bound is a proof if the SDE's program was read rightly. This guards against that failing.
    """
    reach = reach_of(window, budget, forever=forever)

    def holds() -> bool:
        paths = window.path[None]
        if np.isfinite(reach.farthest).any() and shots.applies(window, conditions):
            # Probes round their radius up, by as much as √2.
            paths = probes_at(window, conditions, np.sqrt(min(budget, _WALL_TEST))).paths
        moves = np.nan_to_num(SIGNS[:, None, None, None] * paths).max((1, 2), initial=0)
        allowed = reach.farthest + _OVERSHOOT * np.where(
            np.isinf(reach.farthest), moves, reach.farthest
        ).sum(0)
        return bool((moves <= allowed + 1e-9 * np.abs(window.x0)).all())

    return reach if window.derived(("tested", budget, forever), holds) else None


def excluded(
    window: Window,
    conditions: Conditions,
    rows: Ints,
    budget: float,
    forever: bool = False,
    *,
    quickly: bool = False,
) -> Bools:
    """Which of these rows are proved to cost more than the budget; if it is ∞, to be impossible.

    With `quickly`, rows that have half-spaces are judged by those alone.
    """
    reach = tested_reach(window, conditions, budget, forever) if len(rows) else None
    if reach is None:
        return np.zeros(len(rows), bool)
    if quickly and conditions.half_spaces is not None:
        return exclusion.beyond_half_spaces(reach, conditions.half_spaces)[rows]
    return exclusion.beyond(window, reach, conditions, rows, forever=forever)


def dearer_than(
    window: Window, conditions: Conditions, rows: Ints, budgets: Floats, forever: bool
) -> Bools:
    """Which of these half-spaces are proved to cost more than a budget of their own.

    A reach also serves smaller budgets, less sharply. So only very many rows get one each octave.
    """
    assert conditions.half_spaces is not None
    levels, result = 2 ** np.ceil(np.log2(budgets)), np.zeros(len(rows), bool)
    if len(rows) <= _WORTH_OCTAVES:
        levels = np.maximum(levels, levels.max(initial=0, where=np.isfinite(levels)))
    for level in set(levels.tolist()):
        if reach := tested_reach(window, conditions, level, forever):
            some = levels == level
            halves = HalfSpaces(*(values[rows[some]] for values in conditions.half_spaces))
            result[some] = exclusion.beyond_half_spaces(reach, halves, budgets[some])
    return result


def proved_floor(window: Window, conditions: Conditions, rows: Ints, forever: bool) -> float:
    """The largest of some budgets that none of these rows is within; 0 if there is none."""
    low, high = -1, len(_FLOORS)
    while high - low > 1:
        middle = (low + high) // 2
        if excluded(window, conditions, rows, _FLOORS[middle], forever).all():
            low = middle
        else:
            high = middle
    return float(_FLOORS[low]) if low >= 0 else 0.0


def met_without_noise(window: Window, conditions: Conditions) -> dict[int, Solution]:
    """For each problem that the noise-free path solves, that path up to when it first does."""
    if conditions.target is not None:
        miss = np.abs(conditions.target - window.path[-1])
        met = window.lost is None and (miss <= 1e-11 * np.abs(window.path).max(0)).all()
        return {0: without_noise(window, window.horizon)} if met else {}
    first: dict[int, tuple[float, int]] = {}
    for row in _within_noise_free_reach(window, conditions).tolist():
        time, problem = _first_time(window, conditions, row), int(conditions.problem[row])
        if time < first.get(problem, (np.inf,))[0]:
            first[problem] = time, row
    return {problem: without_noise(window, *when) for problem, when in first.items()}


def _within_noise_free_reach(window: Window, conditions: Conditions) -> Ints:
    if conditions.half_spaces is None:
        return np.arange(len(conditions.problem))
    normal, gap = conditions.half_spaces
    farthest = np.zeros(len(gap))
    if not window.steady:
        path = window.reference(window.dense.ts)
        for first in range(0, len(gap), _ROWS):
            moves = normal[first : first + _ROWS] @ path.T
            farthest[first : first + _ROWS] = moves.max(1, initial=0) + _NEAR_MISS * np.ptp(
                moves, axis=1
            )
    return np.flatnonzero(farthest >= gap - conditions.allowance)


def _first_time(window: Window, conditions: Conditions, row: int) -> float:
    """When the noise-free path first meets a row; ∞ if it never does."""
    start, allowance = (
        conditions.terms(row, np.zeros(1), window.x0[None]).values[0],
        conditions.allowance,
    )
    if conditions.any_time and np.isnan(start).any():
        raise InputError("The event's function returned NaN at x0. Make it defined there.")
    if conditions.any_time and start[0] >= -allowance:
        return 0.0
    if window.steady and conditions.time_free and start[1] <= 0 and start[0] < -allowance:
        return np.inf
    mesh = window.dense.with_edges(conditions.timing.mesh.edges)
    for _ in range(3):
        margins = conditions.margins(row, mesh, window.x0 + window.reference(mesh.ts)) + allowance
        if not conditions.any_time:
            if np.isnan(margins[-1]):
                raise InputError(
                    "The event's function returned NaN on the path without noise. Make it "
                    "defined there."
                )
            return window.horizon if margins[-1] >= 0 else np.inf
        ts, margins = (
            np.r_[0.0, mesh.ts],
            np.nan_to_num(np.r_[start[0] + allowance, margins], nan=-np.inf),
        )
        if (margins >= 0).any():
            span = slice((margins >= 0).argmax() - 1, (margins >= 0).argmax() + 1)
            return float(np.interp(0, margins[span], ts[span]))
        peak = margins.argmax()
        if margins[peak] < -_NEAR_MISS * np.ptp(margins) or not 0 < peak < len(ts) - 1:
            break
        mesh = mesh.with_edges(np.linspace(ts[peak - 1], ts[peak + 1], 5))
    return np.inf
