"""A sweep's points on a Dask cluster."""

import logging
import pickle
import signal
import uuid
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from fwsolve import compile_cache
from fwsolve.errors import InputError, SolveError
from fwsolve.sweeps.point import Outcome, PointSolver, PointStatus

Point = tuple[int, dict[str, Any]]

_AHEAD = 2  # points handed out for each thread: few, so that few are in flight when a run stops
_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 10


def require_dask() -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(
            'A sweep on Dask needs the dask extra. In a clone, run: pip install ".[dask]"'
        ) from None
    return distributed


def on_dask(
    solver: PointSolver, points: Iterable[Point], workers: int | None, scheduler: Any
) -> Generator[tuple[int, Outcome], None, None]:
    """Outcomes as they come, from a new local cluster of `workers` or from `scheduler`."""
    cache = compile_cache._folder if workers else None  # other machines have other disks
    with _client(workers, scheduler) as client:
        # A task and not scattered data, which would be lost with the workers that hold it.
        name = f"fwsolve-study-{uuid.uuid4().hex}"
        shared = client.submit(_unpack, pickle.dumps(solver), key=name)
        width = _AHEAD * max(sum(client.nthreads().values()), 1)
        suspects: list[Point] = []
        with closing(_run(client, shared, cache, iter(points), width)) as results:
            for point, outcome in results:
                if outcome is None:
                    suspects.append(point)
                else:
                    yield point[0], outcome
        # Dask may blame a worker's death on all the points it held. Alone, only the culprit fails.
        killed = Outcome(PointStatus.FAILED, "every worker that tried it died; is memory short?")
        for point in suspects:
            shared = client.submit(_unpack, pickle.dumps(solver), key=f"{name}-{point[0]}")
            for _, outcome in _run(client, shared, cache, iter([point]), 1):
                yield point[0], outcome or killed


def _run(
    client: Any, shared: Any, cache: Path | None, points: Iterator[Point], width: int
) -> Generator[tuple[Point, Outcome | None], None, None]:
    """None stands for a point that Dask gave up on, after it had moved it from dead workers."""
    distributed = require_dask()
    queue, running = distributed.as_completed(loop=client.loop), {}

    def hand_out(count: int) -> None:
        for point in islice(points, count):
            future = client.submit(_solve, shared, point[1], cache, pure=False)
            running[future] = point
            queue.add(future)

    try:
        hand_out(width)
        for future in queue:
            try:
                outcome = future.result()
            except distributed.KilledWorker:
                outcome = None
            except (CancelledError, OSError) as error:
                raise SolveError(f"The Dask cluster was lost: {error}") from None
            except Exception as error:  # as when a worker has no fwsolve
                outcome = Outcome(PointStatus.FAILED, f"{type(error).__name__}: {error}")
            yield running.pop(future), outcome
            hand_out(1)
    finally:
        for future in running:
            future.release()


def dask_setup(worker: Any) -> None:
    """Dask calls this in each local worker. Ctrl-C is for the parent, which then closes them."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _unpack(packed: bytes) -> PointSolver:
    return pickle.loads(packed)


def _solve(solver: PointSolver, values: dict[str, Any], cache: Path | None) -> Outcome:
    if cache:
        compile_cache.use(cache)
    return solver(values)


@contextmanager
def _client(workers: int | None, scheduler: Any) -> Iterator[Any]:
    """Whatever is started here is closed here. A user's own client is left open."""
    distributed = require_dask()
    if isinstance(scheduler, distributed.Client):
        if scheduler.status != "running":
            raise InputError(f"scheduler is a Dask client that is {scheduler.status}.")
        yield scheduler
        return
    with ExitStack() as stack:
        if workers:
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
