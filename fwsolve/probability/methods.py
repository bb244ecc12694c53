"""One problem's probability from the minima of its action, by sampling or by the sharp formula."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fwsolve.action.mesh import Mesh
from fwsolve.action.search.outcomes import Outcomes, Request
from fwsolve.action.search.pipeline import search
from fwsolve.action.solution import WITH_PATH, Solution
from fwsolve.action.window import Window
from fwsolve.probability import sharp
from fwsolve.probability.branches import MARGIN, Branch, Survey
from fwsolve.probability.results import UNREACHABLE, Outcome, Probability, without_number
from fwsolve.probability.sampling.monitor import Monitor
from fwsolve.probability.sampling.simulate import Simulator
from fwsolve.probability.sampling.tally import Budget, Sampled, sample
from fwsolve.status import Status

METHODS = ("importance", "sharp", "direct")
_WORTH_TILTING = 1  # the least I/ε
_LARGEST_PREFACTOR = 30  # for each relaxation time. More than this contradicts the rate.
_TOO_LIKELY = "sampling meets the event far more often than the rate allows, by an unknown route"

Report = Callable[[float], None]  # of the share of one estimate that is done


class Estimate(NamedTuple):
    """A result, with what a union of several events needs of it."""

    result: Probability
    branches: Sequence[Branch] = ()
    shares: Sequence[sharp.Share] = ()


@dataclass(frozen=True, eq=False)
class Estimator:
    window: Window
    epsilon: float
    method: str
    budget: Budget
    most_followed: int = 2  # sampled paths that may each lead to a route that the search missed

    @property
    def request(self) -> Request:
        """For a search that keeps every minimum that adds to a probability."""
        return Request(slack=MARGIN * self.epsilon)

    def sample(self, monitor: Monitor, branches: Sequence[Branch], report: Report) -> Sampled:
        return sample(Simulator(self.window, self.epsilon, monitor), branches, self.budget, report)

    @np.errstate(all="ignore")
    def from_minima(
        self, outcomes: Outcomes, problem: int, monitor: Monitor, report: Report
    ) -> Estimate:
        """`outcomes` is what the search made of the event, whether or not it found a path."""
        minima = outcomes.solutions(problem)
        known, doubt = minima[0], ""
        if known.status is Status.UNREACHABLE:
            return Estimate(UNREACHABLE)
        if known.status not in WITH_PATH:
            reason = f"its rate was not found ({known.reason or known.status})"
            return Estimate(without_number(Outcome.FAILED, reason))
        if self.method == "sharp" and known.rate < sharp.RARE * self.epsilon:
            reason = f"the event is not rare: its rate is below {sharp.RARE}ε"
            return Estimate(without_number(Outcome.NOT_APPLICABLE, reason, known.rate))
        if known.rate < _WORTH_TILTING * self.epsilon:
            return Estimate(replace(self.sample(monitor, [], report).results[-1], rate=known.rate))
        if known.status is Status.INACCURATE and not known.error < 0.01 * self.epsilon:
            doubt = f"its rate did not converge ({known.reason})"
        survey = Survey(outcomes, self.epsilon)
        survey.add(minima)
        if self.method == "importance":
            result = self._sampled(survey, problem, monitor, report)
            return Estimate(doubted(result, doubt or survey.doubt), survey.branches)
        parts = [part for branch in survey.branches for part in branch.episodes(self.epsilon)]
        shares = [
            sharp.share_of(part, self.epsilon, outcomes.conditions.any_time) for part in parts
        ]
        result = sharp.combined(shares, survey.least)
        return Estimate(doubted(result, doubt or survey.doubt), survey.branches, shares)

    def _sampled(
        self, survey: Survey, problem: int, monitor: Monitor, report: Report
    ) -> Probability:
        """Sample, and follow the path of most weight if it points to a route that was missed."""
        window = self.window
        prefactor = _LARGEST_PREFACTOR * (1 + window.horizon * window.paces.fastest)
        valley: list[Branch] = []
        hasty, tries = replace(self, budget=self.budget._replace(patient=False)), self.most_followed
        while True:
            sampled = (hasty if tries else self).sample(monitor, survey.branches + valley, report)
            result = replace(sampled.results[-1], rate=survey.least)
            too_likely = result.log_probability > np.log(prefactor) - survey.least / self.epsilon
            if not (too_likely or sampled.lopsided) or not tries:
                break
            before = survey.branches + valley
            survey.add(self._minima_near(survey.outcomes, problem, sampled))
            if survey.branches + valley == before and not valley:
                valley = survey.valley()
            tries = 0 if survey.branches + valley == before else tries - 1
            if survey.branches + valley == before and not sampled.cut_short:
                break
        return doubted(result, _TOO_LIKELY if too_likely else "")

    def _minima_near(self, outcomes: Outcomes, problem: int, sampled: Sampled) -> list[Solution]:
        """Search again, with the sampled path of most weight as one more start."""
        rows, (ts, xs) = outcomes.conditions.rows_of(problem), sampled.heaviest
        conditions, mesh = outcomes.conditions.of_rows(rows), Mesh(ts)
        states = np.column_stack([np.interp(mesh.ts, ts, x) for x in xs.T])
        time = mesh.horizon
        if conditions.any_time:
            margins = np.fmax.reduce(
                [conditions.margins(row, mesh, states) for row in range(len(rows))]
            )
            time = mesh.ts[np.nan_to_num(np.minimum(margins, 0), nan=-np.inf).argmax()]
        until = mesh.until(time)
        guess = Solution(until, mesh.path_at(states - self.window.x0, until.ts))
        found = search(self.window, conditions, replace(self.request, guess=guess)).solutions(0)
        return [replace(one, row=rows[one.row]) for one in found]


def doubted(result: Probability, doubt: str) -> Probability:
    if doubt and result.status in (Outcome.CONVERGED, Outcome.INACCURATE):
        return replace(result, status=Outcome.INACCURATE, reason=doubt, _only_noisy=False)
    return result
