"""Telling the caller how far a long computation has come, and stopping it at a time limit."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from fwsolve.arrays import positive

Progress = Callable[[int, int], None]  # called with the work done and the total

OUT_OF_TIME = "the time limit was reached"
_deadline = ContextVar("deadline", default=math.inf)


@contextmanager
def limited_to(seconds: float | None) -> Iterator[None]:
    """Within this block, `out_of_time()` turns true after so many seconds."""
    unlimited = seconds is None or seconds == math.inf
    end = math.inf if unlimited else time.monotonic() + positive("time_limit", seconds)
    token = _deadline.set(min(end, _deadline.get()))
    try:
        yield
    finally:
        _deadline.reset(token)


def out_of_time() -> bool:
    return time.monotonic() > _deadline.get()
