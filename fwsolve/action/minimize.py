"""The least action of an endpoint or threshold event."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fwsolve.action import envelope, search, shooting
from fwsolve.action.descents import Effort, descend_from
from fwsolve.action.endpoint import EndpointGoal
from fwsolve.action.events import Endpoint, Threshold
from fwsolve.action.frame import frames_of
from fwsolve.action.goal import Candidate
from fwsolve.action.guess import Guess, guessed
from fwsolve.action.path import Path, warn_unconverged
from fwsolve.action.threshold import ThresholdGoal
from fwsolve.action.window import Window, window_of
from fwsolve.arrays import positive
from fwsolve.errors import InputError
from fwsolve.sde.equation import SDE
from fwsolve.sde.program import concrete
from fwsolve.status import SETTLED, Status

TOLERANCE = 1e-6


def checked_tolerance(tolerance: float) -> float:
    if not 1e-10 <= positive("tolerance", tolerance) <= 1e-2:
        raise InputError(f"tolerance must lie between 1e-10 and 1e-2, but is {tolerance:g}.")
    return float(tolerance)


def minimize_action(
    sde: SDE,
    event: Endpoint | Threshold,
    *,
    horizon: ArrayLike,
    guess: Guess | None = None,
    tolerance: float = TOLERANCE,
) -> Path:
    """Minimise S = ½∫|u|² dt over paths x' = b + σu from x0 that meet `event` at the horizon.

    The event's probability is then about exp(−rate/ε). `tolerance` is relative. A `guess` joins
    the built-in starts: a `Path`, a function of t, a pair (ts, xs), or states at even times.
    """
    window = window_of(sde, positive("horizon", concrete(horizon)))
    tolerance = checked_tolerance(tolerance)
    goal = _goal(window, event)
    found = _search(window, goal, guess, tolerance)
    if found.status not in SETTLED:
        warn_unconverged("minimize_action", found.status, found.reason)
    rate = found.rate
    target = event.x1 if isinstance(event, Endpoint) else event.level
    observed = isinstance(goal, ThresholdGoal) and bool(goal.traced.followed)
    if observed or envelope.follows(sde, horizon, target):
        rate = _differentiable(sde, goal, found, horizon, target, tolerance)
    return Path(rate, found.error, found.status, found.reason, sde, _window=window, _found=found)


def _goal(window: Window, event: Endpoint | Threshold) -> EndpointGoal | ThresholdGoal:
    if isinstance(event, Threshold):
        if window.lost:
            raise window.lost
        return ThresholdGoal(window, event._traced(window.size), event._height)
    if not isinstance(event, Endpoint):
        raise InputError(f"event must be fw.Endpoint(x1) or fw.Threshold(f, level): {event!r:.60}.")
    x1 = event._place
    if x1.shape != window.x0.shape:
        raise InputError(f"x1 has shape {x1.shape}, but x0 has shape {window.x0.shape}.")
    return EndpointGoal(window, x1 - window.x0)


def _search(
    window: Window, goal: EndpointGoal | ThresholdGoal, guess: Guess | None, tolerance: float
) -> Candidate:
    starts = [] if guess is None else [guessed(window, guess)]
    if not window.lost:
        if goal.certain():
            return search.noise_free(window, window.horizon)
        if goal.unreachable():
            return search.without_path(Status.UNREACHABLE, np.inf)
    settled, unsettled = _fast_search(window, goal, tolerance)
    if settled and not (starts or unsettled):
        return settled[0]
    mesh = window.starting_mesh(window.horizon, 0.0, both_ends=True)

    def own_starts() -> list[Candidate]:
        if isinstance(goal, EndpointGoal):
            return [Candidate(mesh, window.reference(mesh.ts) + away) for away in goal.shapes(mesh)]
        forces = np.zeros((len(goal.aims()), len(mesh.ts), window.size))
        forces[:, -1] = goal.aims()
        noises = shooting.linear_noise(window, mesh, forces), shooting.plain_noises(window, mesh, 3)
        return shooting.shoot(window, mesh, np.vstack(noises), lambda xs: goal.margins(mesh, xs))

    more: Callable[[], list[Candidate]] = own_starts
    if not (settled or unsettled):
        unsettled, more = own_starts(), list
    return search.best_of(window, goal, mesh, settled + starts + unsettled, more, tolerance)


def _fast_search(
    window: Window, goal: EndpointGoal | ThresholdGoal, tolerance: float
) -> tuple[list[Candidate], list[Candidate]]:
    """The fast solver's answer if it has one, and the starts that it could not rule out."""
    if window.degenerate:
        return [], []
    layer = None if isinstance(goal, EndpointGoal) else 0.0
    frames = frames_of(window, window.horizon, goal.degree, layer)
    starts, data = goal.lanes(frames)
    if not len(starts):
        return [], []
    effort, width = Effort.for_rate(tolerance, near_linear=False), 4 if window.size <= 2 else 8
    ends = descend_from(window, frames, goal.surface, starts, data, effort, width=width)
    best, doubtful = ends.verdict(tolerance)
    starts_left = [ends.candidate(lane, frames) for lane in doubtful if ends.rate[lane] < np.inf]
    settled = [] if best is None else [ends.candidate(best, frames)]
    return settled, sorted(starts_left, key=lambda found: found.rate)


def _differentiable(
    sde: SDE,
    goal: EndpointGoal | ThresholdGoal,
    found: Candidate,
    horizon: Any,
    target: Any,
    tolerance: float,
) -> Any:
    window = goal.window
    own = goal.traced.numbers.size if isinstance(goal, ThresholdGoal) else 0
    sizes = (sde._traced.numbers.size, window.size, 1, np.size(target), own)
    fill = 0.0 if found.status in SETTLED else np.nan
    by_numbers, by_x0, by_horizon, by_target, by_own = (np.full(size, fill) for size in sizes)
    if found.status is Status.CONVERGED:
        sharp = envelope.polished(window, goal, found, tolerance)
        assert sharp.multiplier is not None
        by_numbers, by_x0 = envelope.by_model(window, sharp)
        by_horizon[0] = envelope.by_duration(window, goal, sharp)
        by_target = pull = sharp.multiplier
        if isinstance(goal, ThresholdGoal):
            _, (slope,), (by_f,), _ = goal.observe(sharp.path[-1:])
            pull, by_own = pull * slope, -pull * by_f
        by_x0 -= pull
    pairs = [(sde._given_x0, by_x0), (horizon, by_horizon), (target, by_target)]
    if isinstance(goal, ThresholdGoal):
        pairs += envelope.links(goal.traced, by_own)
    return envelope.attach(found.rate, pairs + envelope.links(sde._traced, by_numbers))
