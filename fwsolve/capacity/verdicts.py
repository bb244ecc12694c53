"""Holding an estimated probability against its target."""

import math
from typing import NamedTuple

from fwsolve.probability.results import Outcome, Probability

# A prefactor is taken to stay below this, so that a rate far enough above the target needs no
# estimate. It is about the number of relaxation times in the horizon, and seldom above 10.
LARGEST_PREFACTOR = 1000


class Target(NamedTuple):
    """The largest acceptable probability, at a noise level ε."""

    probability: float
    epsilon: float

    @property
    def rate(self) -> float:
        """ε ln(1/p)."""
        return -self.epsilon * math.log(self.probability)

    @property
    def clear_rate(self) -> float:
        """From this rate on, the target is met whatever the prefactor."""
        return self.rate + self.epsilon * math.log(LARGEST_PREFACTOR)

    def compare(self, found: Probability) -> str:
        """One of "safe", "unsafe" and "unknown", by the whole 95% interval where there is one."""
        if not (found.converged or found.status is Outcome.UPPER_BOUND or found._only_noisy):
            return "unknown"
        low, high = found.log_interval if found.samples else (found.log_probability,) * 2
        limit = math.log(self.probability)
        return "safe" if high <= limit else "unsafe" if low > limit else "unknown"

    def judge(self, found: Probability) -> str:
        """Like `compare`, but a rough estimate will do where the rate leaves no doubt."""
        verdict = self.compare(found)
        contradicts = found.log_probability > -found.rate / self.epsilon
        if verdict == "unknown" and found.rate >= self.clear_rate and not contradicts:
            return "safe"
        return verdict
