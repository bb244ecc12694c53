"""A few random problems of every family, and proof that each check on them can fail."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import accuracy, net
from benchmarks.checks import RELATIONS, false_path, undercut
from benchmarks.families import FAMILIES
from benchmarks.random_problems import Problem, problem
from fwsolve.status import Status

pytestmark = pytest.mark.filterwarnings("ignore::fwsolve.ConvergenceWarning")


def seed_of(family, event, turn=0):
    (index,) = (i for i, one in enumerate(FAMILIES) if one.name.startswith(family))
    events = FAMILIES[index].events
    return index + len(FAMILIES) * (events.index(event) + turn * len(events))


# One kind of event for each family, since another kind compiles again. Turns go through relations.
CHOSEN = {
    "stiffening": [("current", 0), ("temperature", 1), ("temperature", 3)],
    "Jacobi, near": [("current", 1), ("temperature", 2)],
    "coupled": [("current", 0), ("temperature", 1)],
    "forecast": [("current", 1), ("temperature", 0)],
    "two double wells": [("endpoint", 0), ("endpoint", 1)],
    "Duffing": [("threshold", 0), ("threshold", 1)],
    "Jacobi, just": [("current", 0), ("current", 1)],
    "start beside": [("current", 1), ("temperature", 0)],
    "hidden wind": [("current", 1), ("temperature", 2)],
    "random volatility": [("current", 2), ("temperature", 0)],
    "12 correlated": [("current", 2), ("temperature", 1)],
    "periodically": [("passage", 0), ("passage", 1)],
    "nonlinear": [("integral", 0), ("integral", 1)],
    "dead bands": [("threshold", 0), ("threshold", 1)],
}
SEEDS = [seed_of(family, *one) for family, some in CHOSEN.items() for one in some]
SEEDS += [563, 731]  # a curved event, met most cheaply at one of several dips in time
SEEDS += [92]  # every wind is above its rated speed, and one must be held at it
SEEDS += [151, 347, 417]  # a forced well that is best crossed early, with a last push much later
SEEDS += [487]  # a path over a barrier, which magnifies what its iteration leaves undone
SEEDS += [381]  # starts on wide and narrow meshes, of which only the narrow ones are run again
# Each kind of event, on code that the problems above have compiled.
SPOILED = [
    ("coupled", "current"),
    ("coupled", "temperature"),
    ("two double wells", "endpoint"),
    ("Duffing", "threshold"),
    ("periodically", "passage"),
    ("nonlinear", "integral", 1),
]


def test_no_family_is_left_out():
    assert {problem(seed).family.name for seed in SEEDS} == {family.name for family in FAMILIES}


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_problem_is_settled_and_passes_the_checks(seed):
    verdict = net.judge(seed, time_limit=None)
    assert set(verdict.marks) - {"converged", "unreachable"} == {"problems"}, verdict.faults


@pytest.mark.parametrize(
    "which", [("Jacobi, near", "temperature"), ("forecast", "current"), ("Duffing", "threshold")]
)
def test_against_a_second_method(which):
    assert +accuracy.judge(seed_of(*which)) == {"problems": 1, "converged": 1, "checked": 1}


@pytest.mark.parametrize("which", SPOILED)
def test_a_rate_or_bound_that_is_too_high_is_undercut(which):
    case, rng = problem(seed_of(*which)), np.random.default_rng(0)
    found = case.solve()
    assert not undercut(case, found, rng)
    for status, factor in [
        (Status.CONVERGED, 1.03),
        (Status.ABOVE, 2),
        (Status.UNREACHABLE, np.inf),
    ]:
        spoiled = replace(found, status=status, rate=factor * found.rate)
        assert "a driven path meets the event" in undercut(case, spoiled, rng)


@pytest.mark.parametrize("which", SPOILED)
def test_a_path_that_is_not_what_it_claims_is_caught(which):
    case = problem(seed_of(*which))
    found, p = case.solve(), case.p
    assert not false_path(case, found)
    assert "noise costs" in false_path(case, replace(found, rate=0.99 * found.rate))
    assert "leaves the equation" in false_path(case.changed(sigma=0.95 * p["sigma"]), found)
    assert "horizon" in false_path(case.changed(T=0.99 * found.time), found)
    harder = {"c": 0.98 * p["c"]} if case.is_line else {"level": p.get("level", 0) + 0.02}
    assert "misses" in false_path(case.changed(**harder, x1=p.get("x1", 0) + 0.02), found)


@pytest.mark.parametrize("relation", RELATIONS, ids=lambda relation: relation.name)
def test_a_related_result_that_disagrees_is_caught(relation):
    found = problem(seed_of("coupled", "current")).solve()
    dearer, cheaper = (replace(found, rate=found.rate * factor) for factor in (1.0001, 0.9999))
    assert not relation.broken(found, found)
    assert not relation.broken(found, replace(cheaper, status=Status.ABOVE))
    assert relation.broken(found, dearer)
    assert relation.broken(found, replace(dearer, status=Status.ABOVE))
    assert relation.broken(found, replace(found, rate=np.inf, status=Status.UNREACHABLE))
    assert bool(relation.broken(found, cheaper)) != relation.larger


def test_the_command_names_a_wrong_result_and_counts_it(monkeypatch, capsys):
    seed, solve = seed_of("coupled", "current"), Problem.solve
    assert net.main([str(seed)]) == 0
    assert "| **all** | 1 | 1 | 0 | 0 | 0 | 0 | 0 | 0 |" in capsys.readouterr().out
    monkeypatch.setattr(Problem, "solve", lambda case: replace(solve(case), rate=1e3))
    assert net.main([f"0:{len(FAMILIES)}", "--part", f"{seed + 1}/{len(FAMILIES)}"]) == 1
    printed = capsys.readouterr()
    assert "| **all** | 1 | 1 | 0 | 0 | 0 | 0 | 0 | 1 |" in printed.out
    assert printed.err.startswith(f"seed {seed}, coupled, three noises, current: wrong")
