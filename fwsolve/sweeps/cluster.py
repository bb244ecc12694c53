"""A sweep's points on a Dask cluster."""

import logging
import pickle
import queue
import signal
import uuid
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing, contextmanager
from itertools import chain, islice
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias

from fwsolve import compile_cache
from fwsolve.errors import InputError, SolveError
from fwsolve.sweeps.point import REVISION, Outcome, Point, PointSolver, PointStatus, Values
from fwsolve.sweeps.workers import Stalled, WorkerMonitor

if TYPE_CHECKING:
    from distributed import Client, Future, Worker
    from distributed.deploy import Cluster

Scheduler: TypeAlias = "Client | Cluster | str"

_POINTS_PER_THREAD = 2  # handed out at once: few, so that few are in flight when a run stops
_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 10
_POLL_SECONDS = 1.0  # without a result, after which the workers are looked at


def require_dask() -> ModuleType:
    """Return the module `distributed`, or say how to install it."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            'A sweep on Dask needs the dask extra. In a clone, run: pip install ".[dask]"'
        ) from None
    return distributed


def on_dask(
    solver: PointSolver,
    points: Iterable[Point],
    *,
    workers: int | None,
    scheduler: "Scheduler | None",
    wait: float,
) -> Generator[tuple[int, Outcome], None, None]:
    """Yield each point's number and outcome, from a new local cluster or from `scheduler`.

    If no worker can take a point for `wait` seconds, the points that are left fail with that
    reason, so that the caller still gets the finished ones.
    """
    with _client(workers, scheduler) as client:
        cache = compile_cache._folder if workers else None  # other machines have other disks
        monitor = WorkerMonitor(client, wait, may_restart=bool(workers))
        pending = iter(points)
        suspects: list[Point] = []
        with closing(_Dispatcher(client, solver, cache, monitor)) as dispatcher:
            try:
                for point, outcome in dispatcher.run(pending):
                    if outcome is None:
                        suspects.append(point)
                    else:
                        yield point.number, outcome
                # Dask may blame a worker's death on all its points. Alone, only the culprit fails.
                died = "every worker that tried it died; is memory short?"
                while suspects:
                    for point, outcome in dispatcher.run(iter([suspects.pop(0)])):
                        yield point.number, outcome or Outcome(PointStatus.FAILED, died)
            except Stalled as stall:
                for point in chain(dispatcher.in_flight.values(), suspects, pending):
                    yield point.number, Outcome(PointStatus.FAILED, str(stall))
            except (CancelledError, OSError) as error:
                raise SolveError(f"The Dask cluster was lost: {error}") from None


class _Dispatcher:
    """Keeps a few points in flight for each of the cluster's threads."""

    def __init__(
        self, client: "Client", solver: PointSolver, cache: Path | None, monitor: WorkerMonitor
    ) -> None:
        self.in_flight: dict[Future, Point] = {}
        self._client = client
        self._packed_solver = pickle.dumps(solver)
        self._cache = cache
        self._monitor = monitor
        self._done: queue.SimpleQueue[Future] = queue.SimpleQueue()

    def run(self, points: Iterator[Point]) -> Iterator[tuple[Point, Outcome | None]]:
        """Yield outcomes as they come. None is for a point whose workers kept dying."""
        solver = self._share_solver()
        while True:
            # Counted anew each time, since workers may join a cluster late.
            threads = max(sum(self._client.nthreads().values()), 1)
            room = max(_POINTS_PER_THREAD * threads - len(self.in_flight), 0)
            self._submit(solver, islice(points, room))
            if not self.in_flight:
                return
            try:
                future = self._done.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                if self._monitor.should_resubmit([task.key for task in (solver, *self.in_flight)]):
                    stranded = list(self.in_flight.values())
                    self.close()
                    self._monitor.recover()
                    solver = self._share_solver()
                    self._submit(solver, stranded)
                continue
            if future in self.in_flight:  # and not one that was submitted anew
                self._monitor.record_progress()
                outcome = _outcome(future)
                future.release()  # or Dask would solve it again when its worker is lost
                yield self.in_flight.pop(future), outcome

    def close(self) -> None:
        """Withdraw the points in flight."""
        for future in self.in_flight:
            future.release()
        self.in_flight.clear()

    def _share_solver(self) -> "Future":
        """A task and not scattered data, which would be lost with the workers that hold it."""
        key = f"fwsolve-study-{uuid.uuid4().hex}"
        return self._client.submit(_unpack, self._packed_solver, REVISION, key=key)

    def _submit(self, solver: "Future", points: Iterable[Point]) -> None:
        for point in points:
            future = self._client.submit(_solve, solver, point.values, self._cache, pure=False)
            self.in_flight[future] = point
            future.add_done_callback(self._done.put)


def _outcome(future: "Future") -> Outcome | None:
    try:
        return future.result()
    except require_dask().KilledWorker:
        return None
    except (CancelledError, OSError):  # the cluster is lost, and not just this point
        raise
    except Exception as error:  # as when a worker has no fwsolve
        return Outcome(PointStatus.FAILED, f"{type(error).__name__}: {error}")


def dask_setup(worker: "Worker") -> None:
    """Dask calls this in each local worker. Ctrl-C is for the parent, which then closes them."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _unpack(packed: bytes, revision: int) -> PointSolver:
    if revision != REVISION:
        raise InputError("A Dask worker has another version of fwsolve. Install the same on all.")
    return pickle.loads(packed)


def _solve(solver: PointSolver, values: Values, cache: Path | None) -> Outcome:
    if cache:
        compile_cache.use(cache)
    return solver(values)


@contextmanager
def _client(workers: int | None, scheduler: "Scheduler | None") -> Iterator["Client"]:
    """Whatever is started here is closed here. A user's own client is left open."""
    distributed = require_dask()
    if isinstance(scheduler, distributed.Client):
        if scheduler.status != "running":
            raise InputError(f"scheduler is a Dask client that is {scheduler.status}.")
        yield scheduler
        return
    with ExitStack() as stack:
        if workers:
            import dask

            # By default a worker that takes over 15 s to restart, as on a busy machine, is dropped.
            stack.enter_context(dask.config.set({"distributed.deploy.lost-worker-timeout": "10m"}))
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                processes=True,
                host=_LOOPBACK,
                dashboard_address=f"{_LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False},
                preload=[__name__],
                silence_logs=logging.CRITICAL,
            )
            scheduler = stack.enter_context(cluster)
        try:
            client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"Cannot reach the Dask scheduler {scheduler!r:.80}: {error}"
            ) from None
        yield stack.enter_context(client)
