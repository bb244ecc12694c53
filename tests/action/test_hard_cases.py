import pytest

from benchmarks.hard import CASES, outcome


@pytest.mark.parametrize("name", CASES)
def test_a_known_answer_is_found_and_converges(name):
    value, converged = outcome(CASES[name])
    assert converged
    assert CASES[name].low <= value <= CASES[name].high
