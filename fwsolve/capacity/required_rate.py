"""The rate that every line needs for the probability that any overloads to meet a target.

A design, such as the cheapest dispatch, keeps each line's temperature rate at R or above. Its
probability is near C exp(−R/ε), where C sums the prefactors of the lines that bind and changes
slowly. So a secant method on the logarithm finds R in about three trials. It runs on the sharp
formula for as long as that applies, and then on importance sampling, which has the last word.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, Protocol, TypeVar

from fwsolve.capacity.dispatch import InfeasibleDispatch
from fwsolve.capacity.verdicts import Target
from fwsolve.errors import SolveError
from fwsolve.probability.results import Probability

_LEAST_RATE = 0.02  # in ε. Below it, a line is as good as at its limit.
_NARROWEST = 0.02  # in ε: across a bracket this narrow, a smooth probability changes by 2%
_SLOPES = (0.05, 3.0)  # the least and the most that ln P is taken to fall for each ε of rate
_MOST_TRIALS = 25


class Design(Protocol):
    """Flows that keep every line at some rate."""

    @property
    def is_bound(self) -> bool:
        """Whether a lower rate might give another design."""

    def probability(self, method: str) -> Probability:
        """That any line overloads."""


D = TypeVar("D", bound=Design)


class NotConfirmed(SolveError):
    """Sampling did not show that a design meets the target."""


class _Stage(NamedTuple):
    """A method, and where its result should lie, in shares of the target."""

    method: str
    least: float
    aim: float
    most: float


# Sampling is judged by the upper end of its 95% interval, some 6% above its estimate. The sharp
# formula aims lower by as much, so that the first sample usually passes.
_SHARP = _Stage("sharp", 0.86, 0.88, 0.90)
_SAMPLED = _Stage("importance", 0.80, 0.93, 1.0)


@dataclass(frozen=True, eq=False)
class Trial(Generic[D]):
    """A design for one `rate`, with its probability."""

    rate: float
    design: D
    probability: Probability

    @property
    def log_upper(self) -> float:
        found = self.probability
        return found.log_interval[1] if found.samples else found.log_probability


def required_rate(design_for: Callable[[float], D], target: Target) -> Trial[D]:
    """The design of about the least rate whose sampled probability meets the target.

    Raises:
        InfeasibleDispatch: `design_for` raises it at every rate that would be enough.
        NotConfirmed: sampling fell short.
    """
    search = _Search(design_for, target)
    rate = max(target.rate, _LEAST_RATE * target.epsilon)
    rough = search.run(_SHARP, rate)
    found = search.run(_SAMPLED, rough.rate) if rough else None
    verdict = target.judge(found.probability) if found else "unsafe"
    if found and verdict == "safe":
        return found
    if search.refusal and verdict == "unsafe" and (not found or search.is_out_of_reach(found)):
        raise _explained(search.refusal, search.infeasible_from, found)
    assert found is not None
    reason = found.probability.reason or f"it came to {found.probability._texts()['probability']}"
    raise NotConfirmed(f"Sampling did not confirm the probability of overload: {reason}.")


def _explained(
    refusal: InfeasibleDispatch, rate: float, best: Trial[D] | None
) -> InfeasibleDispatch:
    lead = f"Even a rate of {rate:.3g} on every line is out of reach."
    if best:
        chance = best.probability._texts()["probability"]
        lead += f" At {best.rate:.3g}, the probability that any overloads is still {chance}."
    refusal.args = (f"{lead} {refusal}",)
    return refusal


@dataclass(eq=False)
class _Search(Generic[D]):
    """What the two stages share: the designs, and the least rate that has none."""

    design_for: Callable[[float], D]
    target: Target
    designs: dict[float, D] = field(default_factory=dict)
    infeasible_from: float = math.inf
    refusal: InfeasibleDispatch | None = None

    def run(self, stage: _Stage, rate: float) -> Trial[D] | None:
        """The trial to go on from: one on target, else the nearest. None if no rate is feasible."""
        epsilon, log_target = self.target.epsilon, math.log(self.target.probability)
        trials: list[Trial[D]] = []
        safe = unsafe = None
        for _ in range(_MOST_TRIALS):
            if trial := self._try(rate, stage.method):
                trials.append(trial)
                excess = trial.log_upper - log_target
                if math.isnan(excess):
                    return trial
                if excess > math.log(stage.most):
                    unsafe = trial
                elif excess >= math.log(stage.least) or not trial.design.is_bound:
                    return trial
                else:
                    safe = trial
            low = unsafe.rate if unsafe else _LEAST_RATE * epsilon
            high = min(safe.rate if safe else math.inf, self.infeasible_from)
            if high - low <= _NARROWEST * epsilon:
                return safe or unsafe
            if unsafe and not safe and self.is_out_of_reach(unsafe):
                return unsafe
            rate = self._secant(trials, log_target + math.log(stage.aim)) if trial else math.nan
            if not low < rate < high:
                rate = (low + high) / 2 if high < math.inf else 2 * low
        if stage is _SAMPLED:
            raise NotConfirmed(f"The required rate did not settle in {_MOST_TRIALS} trials.")
        return safe or unsafe

    def is_out_of_reach(self, unsafe: Trial[D]) -> bool:
        """Whether the rates that are left to try cannot bring this probability to the target."""
        room = (self.infeasible_from - unsafe.rate) / self.target.epsilon
        excess = unsafe.probability.log_probability - math.log(self.target.probability)
        return room <= _NARROWEST or excess > _SLOPES[1] * room

    def _try(self, rate: float, method: str) -> Trial[D] | None:
        if rate not in self.designs:
            try:
                self.designs[rate] = self.design_for(rate)
            except InfeasibleDispatch as error:
                self.infeasible_from, self.refusal = rate, error
                return None
        return Trial(rate, self.designs[rate], self.designs[rate].probability(method))

    def _secant(self, trials: list[Trial[D]], log_aim: float) -> float:
        last, epsilon, slope = trials[-1], self.target.epsilon, 1.0
        if len(trials) > 1:
            before = trials[-2]
            chord = epsilon * (before.log_upper - last.log_upper) / (last.rate - before.rate)
            slope = min(max(chord, _SLOPES[0]), _SLOPES[1]) if math.isfinite(chord) else 1.0
        step = epsilon * (last.log_upper - log_aim) / slope
        if step > 0 and last.probability.rate > last.rate + _NARROWEST * epsilon:
            # No line is at this rate, so nothing changes until the least of theirs is passed.
            return last.probability.rate + epsilon * (last.log_upper - log_aim)
        return last.rate + step
