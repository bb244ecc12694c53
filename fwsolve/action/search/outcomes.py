"""What a search is asked for, and what it found."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from fwsolve.action.events.conditions import Conditions
from fwsolve.action.events.constraint import Constraint
from fwsolve.action.solution import Solution, without_path
from fwsolve.action.window import Window
from fwsolve.arrays import Bools, Floats, Ints
from fwsolve.status import Route, Status

TOLERANCE = 1e-6
PROVED = "no path that costs less can move the state far enough"
LOCAL = "every start led to a dearer path, which is evidence but no proof"


@dataclass(frozen=True)
class Request:
    tolerance: float = TOLERANCE
    cutoff: float = np.inf  # a dearer problem only has to be shown to be so
    accuracy: float = np.inf  # of the gradient, if the path must be better than the rate needs
    factor: float = 1.04  # minima up to the best one times this, which allows for a coarse mesh,
    slack: float = 0.0  # plus this, are all solved for
    forever: bool = False  # whether the window's horizon is only where the search begins
    guiding: bool = False  # whether any one minimum will do, as it only guides another search
    guess: Solution | None = None  # one more start, for every problem
    # For some problems, a solution of a nearby one. It is then their only start, if it converges.
    nearby: Mapping[int, Solution] = field(default_factory=dict)

    @property
    def keeps_rivals(self) -> bool:
        """Whether the other minima are wanted for their own sake."""
        return self.slack > 0 or self.factor > Request.factor

    def ceiling(self, best: float) -> float:
        """The cost above which a path no longer matters, given the best one so far."""
        return min(best * self.factor + self.slack, self.cutoff * Request.factor)


class Outcomes:
    """The result for every problem. Arrays are (problems,)."""

    def __init__(self, window: Window, conditions: Conditions, request: Request) -> None:
        self.window, self.conditions, self.request = window, conditions, request
        count = conditions.problems
        self.rate, self.error, self.time = np.full((3, count), np.nan)
        self.status = np.full(count, "", "U14")
        self.route = np.full(count, "", "U14")
        self.starts, self.iterations = np.zeros((2, count), int)
        self.reasons: dict[int, str] = {}
        # The answer, then the other minima. Made on demand, as few paths are ever looked at.
        self._solutions: dict[int, Callable[[], list[Solution]]] = {}

    @property
    def local(self) -> Bools:
        """Where the rate is only bounded, and that by local solves."""
        return (self.status == Status.ABOVE) & (self.route != Route.BOUND)

    def mark(
        self,
        problems: Ints | int,
        status: Status,
        route: Route,
        rate: Floats | float,
        error: Floats | float,
    ) -> None:
        self.status[problems], self.route[problems] = status, route
        self.rate[problems], self.error[problems] = rate, error

    def defer(self, problem: int, solutions: Callable[[], list[Solution]]) -> None:
        self._solutions[problem] = solutions

    def keep(self, problem: int, best: Solution, others: list[Solution] | None = None) -> None:
        self.mark(problem, best.status, best.route, best.rate, best.error)
        self.time[problem] = best.time if best.path.size else np.nan
        if best.reason:
            self.reasons[problem] = best.reason
        self.defer(problem, lambda: [best, *(others or [])])

    def reason(self, problem: int) -> str:
        """Why there is no converged rate; empty if there is one."""
        if problem in self.reasons or self.status[problem] != Status.ABOVE:
            return self.reasons.get(problem, "")
        return PROVED if self.route[problem] == Route.BOUND else LOCAL

    def solutions(self, problem: int) -> list[Solution]:
        if problem in self._solutions:
            return self._solutions[problem]()
        status, route = Status(self.status[problem]), Route(self.route[problem])
        return [without_path(status, float(self.rate[problem]), self.reason(problem), route)]

    def best(self, problem: int) -> Solution:
        return self.solutions(problem)[0]

    def constraint(self, row: int) -> Constraint:
        return Constraint(self.window, self.conditions, row)
