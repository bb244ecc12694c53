"""Timing and printing for the benchmarks."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

# A child starts from its parent's peak memory, so a small process in between does the measuring.
_MEASURE = """
import json, resource, subprocess, sys
printed = subprocess.check_output(sys.argv[1:], text=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
peak = used.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
print(json.dumps([used.ru_utime + used.ru_stime, peak, printed]))
"""


def process(arguments: list[str], cache: str) -> tuple[float, float, str]:
    """CPU seconds, peak memory in GB, and what was printed."""
    environment = os.environ | {"FWSOLVE_CACHE": cache}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    measured = subprocess.check_output(
        [sys.executable, "-c", _MEASURE, *arguments], env=environment
    )
    return tuple(json.loads(measured))


def once(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def in_turn(*works: Callable[[], Any], rounds: int = 15, burst: int = 3) -> list[float]:
    """The median seconds of each, taking turns so that a busy spell slows them all alike."""
    times = [[min(once(work) for _ in range(burst)) for work in works] for _ in range(rounds)]
    return np.median(times, axis=0).tolist()


def markdown(head: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = (head, ["---"] * len(head), *rows)
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
