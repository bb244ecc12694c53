"""Random problems under checks that need no reference: is any result wrong while shown as right?

Each result is set against driven paths, its own path is checked, and one related problem is solved.
Each fault is a line on stderr, and `python -m benchmarks.net SEED` repeats it.
"""

import argparse
import sys
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

import fwsolve as fw
from benchmarks.checks import RELATIONS, Relation, false_path, undercut
from benchmarks.families import FAMILIES
from benchmarks.random_problems import problem
from benchmarks.timing import markdown

COUNT = 72 * len(FAMILIES)
TIME_LIMIT = 30.0  # seconds for each solve
_SLOW = 10.0  # seconds of CPU for a solve, with any compiling
_WRONG = "wrong while shown as right"
_COLUMNS = (
    "problems",
    "converged",
    "above",
    "unreachable",
    "not converged",
    "related one not converged",
    "raised",
    _WRONG,
)


@dataclass
class Verdict:
    marks: Counter[str] = field(default_factory=lambda: Counter(problems=1))
    faults: list[str] = field(default_factory=list)

    def note(self, mark: str, detail: str) -> None:
        self.marks[mark] = 1
        self.faults.append(f"{mark}: {detail}")

    def note_if_slow(self, what: str, start: float) -> None:
        if (seconds := time.process_time() - start) > _SLOW:
            self.faults.append(f"slow: {what} took {seconds:.0f} s")


def relation_for(seed: int) -> Relation | None:
    """Each event of each family goes through the relations that apply to it."""
    case = problem(seed)
    relations = [relation for relation in RELATIONS if relation.applies(case)]
    turn = seed // len(FAMILIES) // len(case.family.events)
    return relations[turn % len(relations)] if relations else None


def judge(seed: int, time_limit: float | None = TIME_LIMIT) -> Verdict:
    verdict = Verdict()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fw.ConvergenceWarning)
        try:
            _check(seed, time_limit, verdict)
        except Exception as error:  # one fault must not hide the others
            verdict.note("raised", repr(error))
    return verdict


def _check(seed: int, time_limit: float | None, verdict: Verdict) -> None:
    case, rng, start = problem(seed, time_limit), np.random.default_rng(seed), time.process_time()
    found = case.solve()
    verdict.note_if_slow("the solve", start)
    shown = f"{found.rate:.8g} ({found.status}, {found.route})"
    if not (found.converged or found.status == "above"):
        verdict.note("not converged", f"{shown}: {found.reason}")
        return
    verdict.marks["converged" if found.status == "certain" else str(found.status)] = 1
    objections = [undercut(case, found, rng), false_path(case, found)]
    if relation := relation_for(seed):
        start = time.process_time()
        other = relation.solve(case, found, np.random.default_rng(seed))
        verdict.note_if_slow(relation.name, start)
        objections.append(relation.broken(found, other))
        if not (other.converged or other.status == "above"):
            detail = f"{shown}, but {relation.name} gives {other.rate:.8g}: {other.reason}"
            verdict.note("related one not converged", detail)
    for objection in filter(None, objections):
        verdict.note(_WRONG, f"{shown}, but {objection}")


def tally(seeds: Iterable[int], time_limit: float) -> dict[str, Counter[str]]:
    totals: dict[str, Counter[str]] = defaultdict(Counter)
    for seed in seeds:
        case, start = problem(seed), time.process_time()
        verdict = judge(seed, time_limit)
        totals[case.family.name].update(verdict.marks, seconds=time.process_time() - start)
        for fault in verdict.faults:
            print(f"seed {seed}, {case.family.name}, {case.event}: {fault}", file=sys.stderr)
    return {**totals, "**all**": sum(totals.values(), Counter())}


def _table(totals: dict[str, Counter[str]]) -> str:
    rows = (
        [name, *(marks[column] for column in _COLUMNS), f"{marks['seconds']:.0f}"]
        for name, marks in totals.items()
    )
    return markdown(["family", *_COLUMNS, "CPU s"], rows)


def run(seeds: Iterable[int] = range(COUNT)) -> str:
    return _table(tally(seeds, TIME_LIMIT))


def _seeds(text: str) -> range:
    """A seed, or FIRST:STOP[:STEP]."""
    numbers = [int(number) for number in text.split(":")]
    if not 1 <= len(numbers) <= 3 or min(numbers) < 0:
        raise ValueError(text)
    return range(*numbers) if len(numbers) > 1 else range(numbers[0], numbers[0] + 1)


def _part(text: str) -> tuple[int, int]:
    index, count = map(int, text.split("/"))
    if not 1 <= index <= count:
        raise ValueError(text)
    return index, count


def main(arguments: list[str] | None = None) -> int:
    """The exit status is 1 if a result was wrong or a solve raised an exception."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.net", description=__doc__)
    parser.add_argument("seeds", nargs="*", type=_seeds, help=f"N or FIRST:STOP[:STEP]; 0:{COUNT}")
    parser.add_argument(
        "--part", type=_part, default=(1, 1), metavar="I/N", help="every Nth family, from the Ith"
    )
    parser.add_argument("--time-limit", type=float, default=TIME_LIMIT, help="seconds for a solve")
    options = parser.parse_args(arguments)
    index, count = options.part
    seeds = [seed for some in options.seeds or [range(COUNT)] for seed in some]
    # By family, so that the parts do not all compile the same code.
    seeds = [seed for seed in seeds if seed % len(FAMILIES) % count == index - 1]
    totals = tally(seeds, options.time_limit)
    print(_table(totals))
    return int(totals["**all**"][_WRONG] + totals["**all**"]["raised"] > 0)


if __name__ == "__main__":
    sys.exit(main())
