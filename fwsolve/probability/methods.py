"""One event's probability from its likeliest path, by importance sampling or the sharp formula."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fwsolve.action.goal import Candidate
from fwsolve.action.window import Window
from fwsolve.probability import sharp
from fwsolve.probability.results import UNREACHABLE, Outcome, Probability, without_number
from fwsolve.probability.sampling import Budget, sample
from fwsolve.probability.simulate import Simulator
from fwsolve.probability.watch import Watch
from fwsolve.probability.ways import Approach, Survey, Way
from fwsolve.status import Status

METHODS = ("importance", "sharp", "direct")
_WORTH_TILTING = 1  # the least I/ε

Report = Callable[[float], None]  # of the share of one estimate that is done


class Estimate(NamedTuple):
    """A result, with what a union of several events needs of it."""

    result: Probability
    ways: Sequence[Way] = ()
    shares: Sequence[sharp.Share] = ()


@dataclass(frozen=True, eq=False)
class Estimator:
    window: Window
    epsilon: float
    method: str
    budget: Budget
    any_time: bool = True

    def sample(self, watch: Watch, ways: Sequence[Way], report: Report) -> list[Probability]:
        return sample(Simulator(self.window, self.epsilon, watch), ways, self.budget, report)

    def from_path(
        self,
        known: Candidate,
        approaches: Callable[[], Sequence[Approach]],
        watch: Watch,
        report: Report,
    ) -> Estimate:
        """`known` is what the optimiser made of the event, whether or not it found a path."""
        if known.status is Status.UNREACHABLE:
            return Estimate(UNREACHABLE)
        if not known.path.size or known.status in (Status.FAILED, Status.ABOVE):
            reason = f"its rate was not found ({known.reason or known.status})"
            return Estimate(without_number(Outcome.FAILED, reason))
        rate, ways, doubt = known.rate, list[Way](), ""
        rarity = sharp.RARE if self.method == "sharp" else _WORTH_TILTING
        if rate >= rarity * self.epsilon:
            survey = Survey(self.window, self.epsilon, self.any_time)
            ways, doubt = survey.ways(approaches(), known)
            if not ways:
                reason = "its likeliest path could not be refined"
                return Estimate(without_number(Outcome.FAILED, reason, rate))
            rate = min(way.best.rate for way in ways)
            if self.method == "importance":
                ways += survey.detours()
            if known.status is Status.INACCURATE and not known.error < 0.01 * self.epsilon:
                doubt = f"its rate did not converge ({known.reason})"
        if self.method == "importance":
            result = replace(self.sample(watch, ways, report)[-1], rate=rate)
            return Estimate(doubted(result, doubt), ways)
        if rate < rarity * self.epsilon:
            reason = f"the event is not rare: its rate is below {sharp.RARE}ε"
            return Estimate(without_number(Outcome.NOT_APPLICABLE, reason, rate))
        with np.errstate(invalid="ignore"):
            parts = [part for way in ways for part in way.episodes(self.epsilon)]
            shares = [sharp.share_of(part, self.epsilon, self.any_time) for part in parts]
        return Estimate(doubted(sharp.combined(shares, rate), doubt), ways, shares)


def doubted(result: Probability, doubt: str) -> Probability:
    if doubt and result.status in (Outcome.CONVERGED, Outcome.INACCURATE):
        return replace(result, status=Outcome.INACCURATE, reason=doubt, _only_noisy=False)
    return result
