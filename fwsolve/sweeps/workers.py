"""Noticing that a Dask cluster has stalled.

Dask pauses a worker near its memory limit until the memory is freed. What JAX holds never is, and
the tasks on that worker then wait for ever. So do tasks on a scheduler with no workers.
"""

import time
import warnings
from collections.abc import Collection
from enum import Enum, auto
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distributed import Client

# A stall is believed after this long, since workers start late and report with a delay.
GRACE_SECONDS = 3.0
_MEMORY_ADVICE = "Give each worker more memory, or run fewer of them."


class Stalled(Exception):
    """No worker can take a point, and the time to wait for one is over."""


class _State(Enum):
    WORKING = auto()
    STRANDED = auto()  # points wait on paused workers, while others could solve them
    ALL_PAUSED = auto()
    NO_WORKERS = auto()


class WorkerMonitor:
    """Looks at the workers whenever no point has come back for a moment.

    Args:
        client: of the cluster.
        wait: seconds to wait while no worker can take a point.
        may_restart: whether the workers are ours. A user's own may hold other work.
    """

    def __init__(self, client: "Client", wait: float, *, may_restart: bool) -> None:
        self._client = client
        self._wait = wait
        self._may_restart = may_restart
        self._restarted = False  # since the last point came back
        self._to_restart: list[str] = []
        self._warned: set[str] = set()
        self._last_working = time.monotonic()

    def record_progress(self) -> None:
        """Note that a point came back."""
        self._restarted = False
        self._last_working = time.monotonic()

    def should_resubmit(self, keys: Collection[str]) -> bool:
        """Return whether the tasks with these keys must be submitted anew, or raise `Stalled`."""
        state, paused = self._inspect(set(keys))
        if state is _State.WORKING:
            self._last_working = time.monotonic()
        idle = time.monotonic() - self._last_working
        if idle < GRACE_SECONDS:
            return False

        if state is _State.STRANDED:
            self._warn("A Dask worker has paused at its memory limit. Its points go to the others.")
        elif state is _State.ALL_PAUSED and self._may_restart and not self._restarted:
            self._warn("The Dask workers have paused at their memory limit, and are restarted.")
            self._to_restart, self._restarted = paused, True
        else:
            self._keep_waiting(state, idle)
            return False
        return True

    def recover(self) -> None:
        """Restart workers if that is due. Withdraw their tasks first, or those run again."""
        if self._to_restart:
            self._client.restart_workers(self._to_restart, raise_for_error=False)
            self._to_restart = []
        self._last_working = time.monotonic()

    def _keep_waiting(self, state: _State, idle: float) -> None:
        if state is _State.NO_WORKERS:
            problem, advice = "The Dask scheduler has no workers.", "Start some, or wait longer."
        else:
            problem, advice = "Every Dask worker has paused at its memory limit.", _MEMORY_ADVICE
        # Our own workers, if they pause again straight after a restart, will never resume.
        if idle >= self._wait or (state is _State.ALL_PAUSED and self._restarted):
            raise Stalled(f"{problem} {advice}")
        self._warn(f"{problem} Waiting up to {self._wait:g} s (--wait, or wait= in Python).")

    def _inspect(self, keys: set[str]) -> tuple[_State, list[str]]:
        """Return the state of the cluster, and the addresses of its paused workers."""
        workers = self._client.scheduler_info(n_workers=-1)["workers"]
        paused = [address for address, worker in workers.items() if worker["status"] == "paused"]
        assigned = self._client.processing()
        holders = [address for address in workers if keys.intersection(assigned.get(address, ()))]
        for address in holders:
            # A paused worker still finishes the task that it has begun.
            executing = workers[address]["metrics"].get("task_counts", {}).get("executing")
            if address not in paused or executing:
                return _State.WORKING, paused
        if not workers:
            return _State.NO_WORKERS, paused
        if len(paused) == len(workers):
            return _State.ALL_PAUSED, paused
        # With no holder, the points are queued behind other users' tasks.
        return (_State.STRANDED if holders else _State.WORKING), paused

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, stacklevel=2)
