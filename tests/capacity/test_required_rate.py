"""The search for the required rate, on designs whose probability is a known function of it."""

import math
from dataclasses import dataclass

import pytest

from fwsolve.capacity.dispatch import InfeasibleDispatch
from fwsolve.capacity.required_rate import NotConfirmed, required_rate
from fwsolve.capacity.verdicts import Target
from fwsolve.probability.results import Outcome, Probability, without_number

TARGET = Target(1e-6, epsilon=0.5)


def sampled(value, rate, status=Outcome.CONVERGED):
    interval = math.log(0.95 * value), math.log(1.05 * value)
    return Probability(math.log(value), status, "it is rough", interval, samples=1000, rate=rate)


@dataclass
class Family:
    """P = prefactor · exp(−R/ε), where the cheapest design of all has the rate `free`."""

    prefactor: float = 0.1
    sharp_bias: float | None = 1.0
    feasible_below: float = math.inf
    free: float = 0.0
    status: Outcome = Outcome.CONVERGED

    def __post_init__(self):
        self.methods = []

    def __call__(self, rate):
        if rate >= self.feasible_below:
            raise InfeasibleDispatch("No room.", [7])
        return Design(self, max(rate, self.free), is_bound=rate > self.free)


@dataclass
class Design:
    family: Family
    rate: float
    is_bound: bool

    def probability(self, method):
        family = self.family
        family.methods.append(method)
        value = family.prefactor * math.exp(-self.rate / TARGET.epsilon)
        if method == "importance":
            return sampled(value, self.rate, family.status)
        if family.sharp_bias is None:
            return without_number(Outcome.NOT_APPLICABLE, "a kink", self.rate)
        return Probability(math.log(value * family.sharp_bias), Outcome.CONVERGED, rate=self.rate)


@pytest.mark.parametrize("prefactor", [1e-3, 0.1, 1, 40])
@pytest.mark.parametrize("sharp_bias", [1.0, 0.3, 4.0, None])
def test_sampling_has_the_last_word(prefactor, sharp_bias):
    family = Family(prefactor, sharp_bias)
    found = required_rate(family, TARGET)
    assert 0.75e-6 < prefactor * math.exp(-found.rate / TARGET.epsilon) <= 1e-6 / 1.05
    assert family.methods.count("importance") <= (1 if sharp_bias == 1 else 2)


def test_a_design_that_no_line_binds_is_kept_if_it_is_safe_and_tightened_if_not():
    assert required_rate(Family(free=20), TARGET).probability.rate == 20
    family = Family(prefactor=50, free=7.5)  # safe by the exponent, which needs 6.9
    assert 0.75e-6 < required_rate(family, TARGET).probability.probability < 1e-6
    assert len(family.methods) <= 3


@pytest.mark.parametrize("sharp_bias", [1.0, 3.0, None])
def test_the_target_may_be_met_where_the_exponent_cannot(sharp_bias):
    found = required_rate(Family(sharp_bias=sharp_bias, feasible_below=5.85), TARGET)
    assert found.rate < 5.85 and 0.75e-6 < found.probability.probability < 1e-6


@pytest.mark.parametrize("feasible_below", [0, 2, 5.6])
def test_a_target_out_of_reach_names_the_lines(feasible_below):
    with pytest.raises(InfeasibleDispatch, match=r"out of reach.*No room") as caught:
        required_rate(Family(feasible_below=feasible_below), TARGET)
    assert caught.value.branches.tolist() == [7]


def test_a_rough_sample_confirms_nothing_unless_the_rate_leaves_no_doubt():
    with pytest.raises(NotConfirmed, match="it is rough"):
        required_rate(Family(status=Outcome.INACCURATE), TARGET)
    assert required_rate(Family(status=Outcome.INACCURATE, free=20), TARGET).design.rate == 20
    assert TARGET.judge(sampled(1e-7, 20, Outcome.INACCURATE)) == "unknown"  # it belies the rate
