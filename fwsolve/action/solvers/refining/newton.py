"""Minimising on one mesh: a trust-region Newton method on an augmented Lagrangian.

A point is accepted only if the Hessian has no negative direction; otherwise that way is taken.
Lengths are in whitened coordinates, in which the action is about half the squared norm.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fwsolve.action.events.constraint import Constraint
from fwsolve.action.solution import Solution
from fwsolve.action.solvers.refining import krylov
from fwsolve.action.solvers.refining.augmented import Augmented, Point
from fwsolve.action.solvers.refining.banded import Factor, TooLarge
from fwsolve.arrays import Floats
from fwsolve.progress import OUT_OF_TIME, out_of_time
from fwsolve.status import Route, Status
from fwsolve.threads import one_thread

UNDEFINED = (
    "the drift, the diffusion or a derivative of theirs is NaN or infinite on the way to the "
    "event; define them wherever the noise can take x"
)
STALLED = "the minimisation stalled"
NO_PATH = "no path that meets the event was found"
_TOO_LARGE = "the path has too many coupled unknowns to fit in memory; use fewer coordinates"


class Settings(NamedTuple):
    """Shares of the tolerance are marked (tol). The rest are relative to the action."""

    most_steps: int = 400
    most_stalls: int = 8
    flat: float = 0.01  # of its usual cost: a step that promises less is along a valley
    corrections: int = 5  # of such a step
    damping: float = 0.01  # which keeps those from moving along the valley
    unresolved: float = 0.02  # of a path's scale: see `Augmented.unresolved`
    remaining: float = 2e-3  # (tol) the gain that may be left
    remaining_if_slow: float = 0.1  # (tol) the same, once steps no longer halve it
    slow_steps: int = 3  # such steps in a row, as along a nearly flat valley
    remembered: int = 8  # such steps, which together must have gained no more than that
    violation: float = 0.05  # (tol) of the constraints
    stiffest: float = 1e8  # the largest penalty
    stiffest_by_wall: float = 1e16  # beside a wall the action itself is far stiffer
    barrier_cut: float = 0.03  # at each update of the multipliers,
    least_barrier: float = 1e-5  # until it is below this, and is removed
    rounding: float = 0.8  # (tol) what may be left where rounding stops a descent
    rough: float = 1e-2  # a stalled path with errors below this still gives a rate


SETTINGS = Settings()


def minimize_on_mesh(
    constraint: Constraint,
    start: Solution,
    tolerance: float,
    ceiling: float = np.inf,
    is_known: Callable[[Floats], bool] = lambda path: False,
) -> Solution:
    """Descend from `start`. Stop early, as ABOVE, if its local minimum must pass `ceiling`.

    The error is that of the minimisation alone. INACCURATE means that the descent stalled or, with
    an infinite error, that it needs a finer mesh to go on or came to a path that `is_known`.
    """
    failed = replace(start, status=Status.FAILED, reason=UNDEFINED)
    with np.errstate(all="ignore"), one_thread():
        problem = Augmented(constraint, start)
        point = problem.at(problem.start.path)
        if np.isinf(point.merit):
            return failed
        try:
            found = _Descent(problem, point, tolerance).run(ceiling, is_known)
        except np.linalg.LinAlgError as error:
            return replace(failed, reason=_TOO_LARGE) if isinstance(error, TooLarge) else failed
    blocked = found.reason in (STALLED, NO_PATH) and problem.refusals > SETTINGS.most_stalls
    return replace(found, reason=UNDEFINED) if blocked else found


class _Descent:
    def __init__(self, problem: Augmented, point: Point, tolerance: float) -> None:
        self.problem, self.point, self.tolerance = problem, point, tolerance
        self.radius = np.sqrt(problem.typical)
        self.steps = 0
        self.least_violation = np.inf  # since the last update of the multipliers
        self.last_violation = np.inf  # at the last update of the multipliers

    @property
    def size(self) -> float:
        """Of the action."""
        return abs(self.point.merit) + 1e-12 * self.problem.typical

    @property
    def full_radius(self) -> float:
        """The length of a step that changes the path by about a third."""
        return 0.5 * np.sqrt(self.size)

    def run(self, ceiling: float, is_known: Callable[[Floats], bool]) -> Solution:
        problem, settings = self.problem, SETTINGS
        stalls = all_stalls = 0
        slow: list[float] = []  # the gains of the last steps that did not halve what remained
        remaining = violation = np.inf
        roughest = max(settings.unresolved, 2 * problem.unresolved(self.point.path))
        while self.steps < settings.most_steps and not out_of_time():
            self.steps += 1
            allowed = self.tolerance * self.size
            factor, gradient, hessian = problem.quadratic(self.point)
            space = krylov.model(hessian, gradient, self.full_radius)
            before, remaining = remaining, space.step(self.full_radius).gain
            slow = slow[-settings.remembered :] if remaining > before / 2 else []
            crawling = (
                len(slow) >= settings.slow_steps
                and sum(slow) < settings.remaining_if_slow * allowed
            )
            enough = allowed * (settings.remaining_if_slow if crawling else settings.remaining)
            if remaining > 1e-6 * enough:
                gain = self._step(factor, space)
                slow.append(gain)
                if (
                    gain < 1e-3 * min(enough, remaining)
                    and remaining > settings.remaining_if_slow * allowed
                ):
                    stalls, all_stalls, self.radius = (
                        stalls + 1,
                        all_stalls + 1,
                        self.full_radius / 100,
                    )
                    if all_stalls > settings.most_stalls:
                        break
            if is_known(self.point.path):
                return self._ended(Status.INACCURATE, np.inf)
            # Where the noise depends on x, a path could leap between nodes to where it is loud.
            if (
                not problem.window.structure.additive
                and problem.unresolved(self.point.path) > roughest
            ):
                return self._ended(Status.INACCURATE, np.inf)
            violation = problem.violation(self.point)
            if stalls and problem.slides:
                # Rounding in the stiff penalty feigns a negative curvature, which no step bore out.
                remaining = min(remaining, space.gain_by_gradient)
            # The multipliers move once the path is as good as they are.
            ready = remaining <= max(enough, min(1e-2 * violation, 1e-3 * self.size))
            # Along a flat valley, a path can gain by no more than leaving its multipliers behind.
            drifting = 1e-3 * self.size > remaining and violation > max(
                remaining, 2 * self.least_violation, allowed
            )
            self.least_violation = min(self.least_violation, violation)
            if not (ready or drifting) and stalls < 2:
                continue
            at_rest = problem.barrier < 1e-2 and not stalls
            if at_rest and self.point.merit > ceiling and problem.resolves(self.point):
                return self._ended(Status.ABOVE, np.inf)
            feasible = violation <= settings.violation * allowed and not problem.barrier
            if feasible and stalls and remaining > enough:
                return self._stalled(remaining, violation)
            if feasible and remaining <= enough:
                if problem.release_edge(self.point, allowed):
                    self.point = problem.at(self.point.path)
                    continue
                if not self._leave_saddle(factor, hessian, settings.remaining_if_slow * allowed):
                    return self._ended(
                        Status.CONVERGED, 2 * remaining + violation + 3 * crawling * sum(slow)
                    )
                continue
            if problem.walled and problem.stiffness > 1e4 and not problem.resolves(self.point):
                return self._ended(Status.INACCURATE, np.inf)
            if not self._update_multipliers(violation):
                break
            stalls = 0
        reason = OUT_OF_TIME if out_of_time() else ""
        if max(violation, remaining) < settings.rough * self.size:
            if problem.slides and not reason:
                return self._stalled(remaining, 2 * violation)
            return self._ended(Status.INACCURATE, 10 * (remaining + violation), reason or STALLED)
        return self._ended(Status.FAILED, np.inf, reason or NO_PATH)

    def _stalled(self, remaining: float, violation: float) -> Solution:
        """A path that slides in time stalls on the rounding of its stiff penalty, not on a kink."""
        error = (2 if self.problem.slides else 10) * remaining + violation
        if self.problem.slides and error <= SETTINGS.rounding * self.tolerance * self.size:
            return self._ended(Status.CONVERGED, error)
        return self._ended(Status.INACCURATE, error, STALLED)

    def _ended(self, status: Status, error: float, reason: str = "") -> Solution:
        point, start = self.point, self.problem.start
        return Solution(
            self.problem.mesh,
            point.path,
            start.row,
            point.merit,
            error,
            status,
            reason,
            Route.REFINING,
            start.iterations + self.steps,
            point.costate,
            point.multiplier,
            chart=self.problem.chart,
        )

    def _update_multipliers(self, violation: float) -> bool:
        """False if the constraints no longer improve, even with the largest penalty."""
        problem, settings = self.problem, SETTINGS
        stiffest = settings.stiffest_by_wall if problem.walled else settings.stiffest
        drifted = violation > 2 * self.least_violation
        left = np.inf if drifted else violation / (self.last_violation + 1e-300)
        self.least_violation = np.inf
        if left > 0.7 and problem.stiffness >= stiffest:
            return False
        if left > 0.05:
            problem.stiffness = min((100 if left > 0.7 else 10) * problem.stiffness, stiffest)
        removed = problem.barrier <= settings.least_barrier
        problem.barrier = 0.0 if removed else problem.barrier * settings.barrier_cut
        problem.multiplier, problem.anchor = self.point.multiplier, self.point.costate
        problem.typical = float(np.clip(self.size, problem.typical / 10, 10 * problem.typical))
        self.last_violation, self.radius = violation, max(self.radius, self.full_radius / 10)
        self.point = problem.at(self.point.path)
        return True

    def _step(self, factor: Factor, space: krylov.Subspace) -> float:
        """Shrink the radius until a step lowers the merit, and return by how much."""
        problem, point = self.problem, self.point
        self.radius = min(self.radius, 4 * self.full_radius)
        for _ in range(12):
            z, length, promised = space.step(self.radius)
            change = factor.path(z)
            trial = problem.at(problem.moved(point.path, change))
            flat = promised < SETTINGS.flat * problem.usual_cost(change)
            if flat and promised > 1e-12 * abs(point.merit):
                trial = self._corrected(trial, promised)
            gain = point.merit - trial.merit
            if promised < 1e-12 * abs(point.merit):  # too small to see in the merit
                self.point = trial if gain > -1e-10 * abs(point.merit) else point
                return max(gain, 0.0)
            if gain > 0.05 * promised:
                self.radius = max(self.radius, 2.5 * length) if gain > 0.6 * promised else length
                self.point = trial
                return gain
            self.radius = length / 4
        return 0.0

    def _corrected(self, trial: Point, promised: float) -> Point:
        """Return to the floor of a flat valley that bends, by damped steps across it."""
        problem, aim = self.problem, self.point.merit - 0.6 * promised
        for _ in range(SETTINGS.corrections):
            if not aim < trial.merit < np.inf:
                break
            self.steps += 1
            factor, gradient, hessian = problem.quadratic(trial, SETTINGS.damping)
            space = krylov.model(hessian, gradient, 4 * self.full_radius)
            step = space.step(4 * self.full_radius)
            better = problem.at(problem.moved(trial.path, factor.path(step.change)))
            if not better.merit < trial.merit:
                break
            trial, hopeless = better, better.merit - aim > 10 * step.gain
            if hopeless:
                break
        return trial

    def _leave_saddle(self, factor: Factor, hessian: krylov.Operator, enough: float) -> bool:
        """Move to a clearly lower point along any direction of negative curvature."""
        problem, point, radius = self.problem, self.point, self.full_radius
        probe = np.random.default_rng(0).normal(size=point.path.size)
        curvature, z = krylov.least_curvature(hessian, probe)
        while (promised := -curvature * radius**2 / 2) > enough:
            steps = (problem.moved(point.path, factor.path(s * radius * z)) for s in (1, -1))
            trial = min(map(problem.at, steps), key=lambda trial: trial.merit)
            if trial.merit < point.merit - 0.1 * promised:
                self.point, self.radius, self.last_violation = trial, self.full_radius, np.inf
                return True
            radius /= 3
        return False
