"""From many starts to one answer, with nothing that failed left out in silence."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from fwsolve.action import adaptive, sliding
from fwsolve.action.goal import Candidate, Goal, LevelGoal
from fwsolve.action.mesh import Mesh
from fwsolve.action.newton import UNDEFINED, minimize_on_mesh
from fwsolve.action.window import Window
from fwsolve.sde.corners import corners
from fwsolve.status import Status

_FOUND = (Status.CONVERGED, Status.INACCURATE, Status.CERTAIN)
_MOST_ROUNDINGS = 4
# Shares of the way to the level. Beside a wall, the last millionth can hold much of the action.
_STAGES = (0.1, 0.3, 0.5, 0.7, *(1 - 0.4 ** np.arange(2, 20)), 1.0)


def noise_free(window: Window, horizon: float, error: float = 0.0) -> Candidate:
    """The answer when the event needs no noise."""
    inner = window.mesh.edges[window.mesh.edges < horizon * (1 - 1e-9)]
    mesh = Mesh(np.r_[inner, horizon]) if horizon else Mesh(np.zeros(2))
    path = window.reference(mesh.ts)
    return Candidate(mesh, path, 0.0, error, Status.CERTAIN, np.zeros_like(path))


def without_path(status: Status, rate: float, reason: str = "") -> Candidate:
    error = 0.0 if status is Status.UNREACHABLE else np.inf
    return Candidate(Mesh(np.zeros(2)), np.zeros((0, 0)), rate, error, status, reason=reason)


def best_of(
    window: Window,
    goal: Goal,
    mesh: Mesh,
    starts: Iterable[Candidate],
    more_starts: Callable[[], Iterable[Candidate]],
    tolerance: float,
    ceiling: float = np.inf,
) -> Candidate:
    """The least minimum that the starts lead to, or ABOVE if none is below `ceiling`.

    If every start fails, `more_starts` are tried, and then the goal is approached by stages.
    """
    outcomes: list[Candidate] = []
    reachable = False
    for source in (lambda: starts, more_starts):
        given = list(source())
        reachable |= any(np.isfinite(start.rate) for start in given)
        ends = _descend_all(window, goal, mesh, given, tolerance, ceiling)
        outcomes += _along_kinks(window, goal, mesh, ends, tolerance, ceiling)
        if any(outcome.status in (Status.CONVERGED, Status.ABOVE) for outcome in outcomes):
            break
    if not any(
        outcome.error < 1e-2 * outcome.rate or outcome.status is Status.ABOVE
        for outcome in outcomes
    ):
        outcomes.append(_by_stages(window, goal, mesh, tolerance, ceiling, reachable))
    # Starts of one problem are interchangeable: one that failed, or got stuck far above another's
    # minimum, casts no doubt on that minimum.
    bar = 2 * min((o.rate for o in outcomes if o.status is Status.CONVERGED), default=np.inf)
    usable = [o for o in outcomes if o.status is not Status.FAILED and not o.rate > bar]
    found = [o for o in usable if o.status in _FOUND]
    bounds = [o for o in usable if o.status is Status.ABOVE]
    if bounds and all(o.error > 1e-2 * o.rate and o.rate > bounds[-1].rate for o in found):
        return bounds[-1]
    if not found and outcomes[0].status is Status.FAILED:
        return without_path(Status.FAILED, np.nan, outcomes[0].reason)
    return least(found or outcomes[:1], tolerance)


def _descend_all(
    window: Window,
    goal: Goal,
    mesh: Mesh,
    starts: Iterable[Candidate],
    tolerance: float,
    ceiling: float,
) -> list[Candidate]:
    """Take each start to rest on the first mesh, then refine the distinct ones, cheapest first."""
    tried: list[Candidate] = []
    resting: list[Candidate] = []
    outcomes: list[Candidate] = []
    for start in starts:
        start = start.on(mesh)
        if any(_alike(window, start, other) for other in tried):
            continue
        bar = min([ceiling, *(other.rate for other in resting if other.status is Status.CONVERGED)])
        found = minimize_on_mesh(window, goal, start, 100 * tolerance, 3 * bar)
        if found.status in _FOUND and not any(_alike(window, found, other) for other in resting):
            resting.append(found)
        elif found.status is Status.FAILED:
            outcomes.append(found)
        elif found.status is Status.ABOVE and bar == ceiling:
            outcomes.append(without_path(Status.ABOVE, ceiling))
        tried += [start, found] if found.status in _FOUND else [start]
    hopeless = np.inf
    for start in sorted(resting, key=lambda start: start.rate):
        if start.rate > hopeless:
            break
        found = adaptive.solve(window, goal, start, tolerance, ceiling)
        outcomes.append(
            without_path(Status.ABOVE, ceiling) if found.status is Status.ABOVE else found
        )
        if found.status is Status.CONVERGED:
            ceiling = min(ceiling, found.rate)
            # Only beside a wall can the first mesh overstate an action so greatly.
            hopeless = np.inf if window.walled else min(hopeless, 1e3 * found.rate)
    return outcomes


def _along_kinks(
    window: Window,
    goal: Goal,
    mesh: Mesh,
    outcomes: list[Candidate],
    tolerance: float,
    ceiling: float,
) -> list[Candidate]:
    """The same outcomes, with those that stalled on a kink solved again where that helps."""
    if not corners(window.form.program):
        return outcomes
    stuck = [o for o in outcomes if o.status in (Status.INACCURATE, Status.FAILED)]
    result = [o for o in outcomes if o not in stuck]
    tries = 0
    for stalled in sorted(stuck, key=lambda o: (o.status is Status.FAILED, o.rate)):
        bar = min([ceiling, *(o.rate for o in result if o.status is Status.CONVERGED)])
        if any(o.rounding and _alike(window, o.on(mesh), stalled.on(mesh)) for o in result):
            continue
        found, solved = None, any(o.status is Status.CONVERGED for o in result)
        matters = stalled.rate < 2 * bar and not (solved and stalled.status is Status.FAILED)
        if matters and tries < _MOST_ROUNDINGS:
            found, tries = sliding.solve(window, goal, mesh, stalled, tolerance), tries + 1
        result.append(found if found and not found.error > stalled.error else stalled)
    return result


def _alike(window: Window, one: Candidate, other: Candidate) -> bool:
    extent = np.abs(one.path - window.reference(one.mesh.ts)).max(0)
    scale = np.maximum(extent, np.nan_to_num(0.1 * window.spread * np.sqrt(abs(one.rate))))
    return bool((np.abs(one.path - other.path) <= 0.02 * scale).all())


def _by_stages(
    window: Window, goal: Goal, mesh: Mesh, tolerance: float, ceiling: float, reachable: bool
) -> Candidate:
    """Raise the level in steps. The last level that was solved gives a lower bound.

    If no start was `reachable`, so does the minimum of the penalised problem.
    """
    start = Candidate(mesh, window.reference(mesh.ts))
    result = without_path(Status.FAILED, np.nan, "no path that meets the event was found")
    if not isinstance(goal, LevelGoal):
        return result
    gap = -goal.excess(mesh, start.path)[0]
    for share in _STAGES:
        if (
            0.99 < share < 1
            and start.multiplier is not None
            and start.multiplier[0] * (1 - share) * gap < 0.01 * start.rate
        ):
            continue
        accuracy = tolerance if share == 1 else 1e-3
        found = adaptive.solve(window, goal.nearer((1 - share) * gap), start, accuracy)
        if found.status is not Status.CONVERGED:
            stage = f"{result.reason}, and then " * (result.status is Status.ABOVE)
            result = replace(result, reason=stage + found.reason) if found.reason else result
            break
        if share == 1:
            return found
        reason = f"the event was solved {100 * share:.7g}% of the way to its level"
        result = without_path(Status.ABOVE, found.rate - found.error, reason)
        if result.rate > ceiling:
            return result
        # Later stages need the refined mesh, less the halving that confirmed it.
        start = found.on(
            mesh if share < 0.9 else Mesh(np.union1d(found.mesh.edges[::2], mesh.edges))
        )
    bound = ceiling if ceiling < np.inf else 1e3 * np.nan_to_num(result.rate, nan=1e3)
    if reachable:
        return result
    pressed = minimize_on_mesh(window, goal, start, 1e-3, 3 * bound)
    if pressed.status is not Status.ABOVE or (
        UNDEFINED in result.reason and not _noise_fades(window, pressed)
    ):
        return result
    return without_path(Status.ABOVE, bound, "no noise that was tried brings the event about")


def _noise_fades(window: Window, found: Candidate) -> bool:
    """Whether a path is held by a wall, rather than by the edge of where the SDE is defined."""
    ts = found.mesh.ts
    here, usual = (
        window.dynamics.coefficients(ts, window.x0 + path).variance
        for path in (found.path, window.reference(ts))
    )
    return bool((here < 1e-2 * usual).any())


def least(outcomes: list[Candidate], tolerance: float) -> Candidate:
    """The answer to "any of these". An outcome that might be lower widens its error."""
    found = [outcome for outcome in outcomes if outcome.status in _FOUND]
    if not found:
        return min(outcomes, key=lambda outcome: np.nan_to_num(outcome.rate, nan=-1, posinf=np.inf))
    lowest = min(outcome.rate for outcome in found)
    ties = [outcome for outcome in found if outcome.rate <= lowest * (1 + tolerance / 2)]
    best = min(ties, key=lambda outcome: (outcome.status is Status.INACCURATE, outcome.rate))
    doubt = min(outcomes, key=_floor)
    if doubt is best or _floor(doubt) >= best.rate * (1 - 1.5 * tolerance):
        return best
    reason = best.reason or f"another way to the event may be cheaper: {doubt.reason}"
    error = max(best.error, best.rate - _floor(doubt))
    return replace(best, error=error, status=Status.INACCURATE, reason=reason)


def _floor(outcome: Candidate) -> float:
    if outcome.status is Status.FAILED:
        return 0.0
    return max(outcome.rate - outcome.error, 0.0) if outcome.status in _FOUND else outcome.rate
