"""The search for the least action of each problem, from the cheapest means to the dearest."""

from dataclasses import replace
from itertools import groupby

import numpy as np

from fwsolve.action.events.conditions import Conditions
from fwsolve.action.search import screening, starts
from fwsolve.action.search.choice import choose
from fwsolve.action.search.descents import Descents
from fwsolve.action.search.exploration import explore
from fwsolve.action.search.findings import Pending
from fwsolve.action.search.outcomes import Outcomes, Request
from fwsolve.action.search.refinement import Refinement, alike
from fwsolve.action.solution import WITH_PATH, Solution, without_path
from fwsolve.action.solvers.batched import bridge, shots
from fwsolve.action.window import Window
from fwsolve.arrays import Ints
from fwsolve.progress import OUT_OF_TIME, Progress, out_of_time
from fwsolve.status import Route, Status

_FEW_ROWS = 128  # up to which solving is quicker than first finding the walls
_BLOCK = 4096  # problems × coordinates at a time, to bound memory and to report progress
_FAIR = 0.01  # a relative error with which a path is still worth having
_UNCONFIRMED = "no finer solve confirmed this minimum"
_TICKS = 100  # of progress, for a lone problem


@np.errstate(all="ignore")  # solvers meet NaN and ∞ on purpose, and say so in their status
def search(
    window: Window, conditions: Conditions, request: Request, progress: Progress | None = None
) -> Outcomes:
    outcomes = Outcomes(window, conditions, request)
    if window.lost and conditions.target is None:
        raise window.lost
    rows, met = np.arange(len(conditions.problem)), screening.met_without_noise(window, conditions)
    for problem, found in met.items():
        outcomes.keep(problem, found)
    if met:
        rows = rows[outcomes.status[conditions.problem] == ""]
    if request.cutoff < np.inf or len(rows) > _FEW_ROWS:
        rows = _screened(outcomes, rows, quickly=True)
    total = conditions.problems if conditions.problems > 1 else _TICKS
    shown = 0

    def report(share: float = 0.0) -> None:
        nonlocal shown
        if progress:
            done = np.count_nonzero(outcomes.status != "") + share
            shown = max(shown, int(done * total / conditions.problems))
            progress(shown, total)

    step = max(_BLOCK // window.size // (8 if conditions.free_time.any() else 1), 16)
    for block in _blocks(conditions, rows, step):
        report()
        _solve(outcomes, block, lambda done, of: report(0.99 * done / max(of, 1)))
    report()
    return outcomes


def _blocks(conditions: Conditions, rows: Ints, problems: int) -> list[Ints]:
    """The rows of so many problems at a time."""
    if len(rows) <= problems:
        return [rows] if len(rows) else []
    firsts = np.flatnonzero(np.diff(conditions.problem[rows], prepend=-1))
    return np.split(rows, firsts[problems::problems])


def _screened(outcomes: Outcomes, rows: Ints, *, quickly: bool) -> Ints:
    """Record the problems that a bound settles, and return the rows that are left of the others."""
    window, conditions, request = outcomes.window, outcomes.conditions, outcomes.request
    for budget in dict.fromkeys([np.inf, request.cutoff]):
        out = screening.excluded(window, conditions, rows, budget, request.forever, quickly=quickly)
        settled = np.setdiff1d(conditions.problem[rows], conditions.problem[rows[~out]])
        if budget == np.inf:
            outcomes.mark(settled, Status.UNREACHABLE, Route.BOUND, np.inf, 0.0)
        else:
            outcomes.mark(settled, Status.ABOVE, Route.BOUND, budget, np.inf)
        rows = rows[~out]
    return rows


def _solve(outcomes: Outcomes, rows: Ints, progress: Progress) -> None:
    window, conditions, request = outcomes.window, outcomes.conditions, outcomes.request
    if conditions.target is not None:
        known, pending = _bridges(outcomes)
        if known and not pending and request.guess is None and not out_of_time():
            outcomes.keep(0, known[0], known[1:])
        elif known or len(_screened(outcomes, rows, quickly=False)):
            _refine(outcomes, 0, [0], known, pending, progress)
        return
    refined = {p for p, near in request.nearby.items() if near.route != Route.BATCHED}
    owners = dict(zip(rows.tolist(), conditions.problem[rows].tolist(), strict=True))
    drivable = shots.applies(window, conditions) and not out_of_time()
    driven = [row for row, problem in owners.items() if drivable and problem not in refined]
    descents = Descents(window, conditions, request, driven)
    explore(descents)
    settled = {p for p in descents.findings if _recorded(outcomes, p, descents)}
    rows = np.array([row for row, problem in owners.items() if problem not in settled], int)
    if len(rows) and not out_of_time():
        rows = _screened(outcomes, rows, quickly=False)
    for problem, members in groupby(rows.tolist(), owners.__getitem__):
        own, known, pending, witness = list(members), [], [], np.inf
        if found := descents.findings.get(problem):
            known, pending = found.leftovers(final=descents.is_final)
            pending = [one for one in pending if one.start.row in own]
            if shots.is_faithful(window, conditions):
                answered = found.answered_rows() if known or pending else set()
                own, witness = [row for row in own if row not in answered], found.witness
        if problem in refined:
            pending.append(Pending(0.0, request.nearby[problem]))
        if problem in request.nearby and (known or pending):
            own = []
        _refine(outcomes, problem, own, known, pending, progress, witness)


def _recorded(outcomes: Outcomes, problem: int, descents: Descents) -> bool:
    """Count the batched solver's work on a problem, and keep its answer if it has one."""
    found = descents.findings[problem]
    outcomes.starts[problem], outcomes.iterations[problem] = found.starts, found.steps
    minima = found.answer() if descents.is_final and not out_of_time() else None
    if minima is None:
        return False
    if not minima:
        outcomes.mark(problem, Status.ABOVE, Route.BATCHED, outcomes.request.cutoff, np.inf)
        return True
    outcomes.mark(problem, Status.CONVERGED, Route.BATCHED, minima[0].rate, minima[0].error)
    outcomes.time[problem] = minima[0].landing.shot.time
    outcomes.defer(problem, lambda: [minimum.solution() for minimum in minima])
    return True


def _bridges(outcomes: Outcomes) -> tuple[list[Solution], list[Pending]]:
    """The batched solver's minima for a fixed end, and the starts that it could not settle."""
    window, conditions, request = outcomes.window, outcomes.conditions, outcomes.request
    assert conditions.target is not None
    if request.forever or window.lost or not bridge.applies(window, conditions):
        return [], []
    paths = starts.to_fixed_end(window, conditions.target, bridge.MESH.stretched(window.horizon))
    ends, outcomes.iterations[0] = bridge.solve(window, paths, request.tolerance, request.factor)
    outcomes.starts[0] = len(paths)
    known: list[Solution] = []
    for end in sorted((e for e in ends if e.status is Status.CONVERGED), key=lambda e: e.rate):
        if not known or (
            request.keeps_rivals and not any(alike(window, end, one) for one in known)
        ):
            known.append(end)
    least = known[0].rate * (1 - request.tolerance) if known else np.inf
    unsettled = [end for end in ends if end.status is not Status.CONVERGED]
    doubtful = [e for e in unsettled if request.keeps_rivals or not e.rate - e.error >= least]
    return known, [Pending(0.0, end) for end in doubtful]


def _refine(
    outcomes: Outcomes,
    problem: int,
    rows: list[int],
    known: list[Solution],
    pending: list[Pending],
    progress: Progress,
    witness: float = np.inf,
) -> None:
    """Finish one problem. Each of `rows` must be answered by a solve or by a bound."""
    window, conditions, request = outcomes.window, outcomes.conditions, outcomes.request
    work = Refinement(outcomes, problem, known, progress)
    if request.guess is not None:
        guess, every = request.guess, np.array(conditions.rows_of(problem))
        row = every[0]
        if conditions.half_spaces is not None:
            row = every[np.argmax(conditions.half_spaces.normal[every] @ guess.path[-1])]
        time = guess.time if conditions.free_time[row] else window.horizon
        pending = [*pending, Pending(0.0, replace(guess.on(guess.mesh.stretched(time)), row=row))]
        outcomes.starts[problem] += 1
    follows = problem in request.nearby and pending and not known
    if not (follows and work.follow(min(pending, key=lambda one: one.floor).start)):
        work.descend(pending)
    if conditions.half_spaces is not None:  # the nearer side first
        rows = sorted(rows, key=conditions.half_spaces.gap.item)
    # With no minimum from the batched solver, its starts were not enough to go by.
    unsure = not known and (conditions.half_spaces is None or request.forever)
    unsure = unsure or not shots.is_faithful(window, conditions)
    open_rows = []
    for row in rows:
        if (work.has_answer(row) and not unsure) or (not out_of_time() and work.is_excluded(row)):
            continue
        work.descend_from_drawn(row)
        rough = any(one.row == row and one.error < _FAIR * one.rate for one in work.results)
        if not (work.has_answer(row) or rough or conditions.target is not None or out_of_time()):
            work.approach_by_stages(row)
        if not any(one.row == row and one.status is not Status.FAILED for one in work.results):
            open_rows.append(row)
    best = choose(work.results, open_rows, witness, request.cutoff, request.tolerance)
    rough_minima = [one.start for one in pending if one.start.error < _FAIR * one.start.rate]
    if best.status is Status.FAILED and rough_minima:  # they say more than a failure does
        nearest = min(rough_minima, key=lambda one: one.rate)
        best = replace(nearest, status=Status.INACCURATE, error=np.inf, reason=_UNCONFIRMED)
    if out_of_time():
        best = _cut_short(best, [one.start for one in pending])
    elif best.status is Status.FAILED:
        every = np.array(conditions.rows_of(problem))
        if floor := screening.proved_floor(window, conditions, every, request.forever):
            best = without_path(Status.ABOVE, floor, best.reason, Route.BOUND)
    others: list[Solution] = []
    rivals = [one for one in work.results if one.status in WITH_PATH and np.isfinite(one.error)]
    for one in sorted(rivals, key=lambda one: (one.status is not Status.CONVERGED, one.rate)):
        if best.status in WITH_PATH and not any(alike(window, one, o) for o in [best, *others]):
            others.append(one)
    outcomes.keep(problem, best, sorted(others, key=lambda one: one.rate))


def _cut_short(best: Solution, starts: list[Solution]) -> Solution:
    """The best so far. Starts were left untried, so its error is unknown."""
    if best.status not in WITH_PATH:
        met = [start for start in starts if start.multiplier is not None and start.rate > 0]
        if not met:
            return without_path(Status.FAILED, np.nan, OUT_OF_TIME)
        best = min(met, key=lambda start: start.rate)
    return replace(best, status=Status.INACCURATE, error=np.inf, reason=OUT_OF_TIME)
