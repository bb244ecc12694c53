"""Keeping BLAS on one thread for a while."""

import sys
from contextlib import AbstractContextManager
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController


@cache
def _controller(with_scipy: bool) -> "ThreadpoolController":
    """SciPy brings a BLAS of its own, which a controller sees only once it is loaded."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_thread() -> AbstractContextManager[object]:
    """On small matrices, threads that wait for a busy core make BLAS up to 20 times slower."""
    return _controller("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas")
