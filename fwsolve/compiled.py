"""Functions compiled once, and run in float64 whatever the caller's JAX settings."""

import os
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from fwsolve import compile_cache
from fwsolve.arrays import Floats
from fwsolve.errors import InputError

# The defaults split sums and order work for threads, which only costs on arrays as small as ours.
_SMALL_ARRAYS: dict[str, Any] = {
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_copy_insertion_use_region_analysis": True,
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_use_fusion_emitters": False,  # the older emitters compile in half the time
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_MOST_THREADS = 8
_executables: dict[Hashable, Any] = {}
_lightly_optimised: set[Callable[..., Any]] = set()

Arrays = tuple[Any, ...]  # of NumPy or JAX
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@contextmanager
def plain_jax() -> Iterator[None]:
    """JAX's defaults with float64. Solvers meet NaN on purpose, and hand arrays to and fro."""
    with (
        jax.enable_x64(True),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
        jax.sharding.use_abstract_mesh(_NO_MESH),
    ):
        yield


_NO_MESH = jax.sharding.AbstractMesh((), ())


def lightly_optimised(function: Callable[..., Any]) -> Callable[..., Any]:
    """For long code on short arrays: it then compiles a fifth sooner, and runs no slower."""
    _lightly_optimised.add(function)
    return function


def launch(function: Callable[..., Any], statics: tuple[Any, ...], *arrays: Any) -> Any:
    """Run `function(*statics, *arrays)`, compiled once for these statics and shapes.

    Each static is a number, a string, or has a `key` that stands for it. The results are NumPy's.
    """
    results = _run(_executable(function, statics, arrays), arrays)
    return in_numpy(results) if isinstance(results, jax.Array) else list(map(in_numpy, results))


def launch_each(
    function: Callable[..., Any], statics: tuple[Any, ...], batches: Sequence[Arrays]
) -> list[Any]:
    """`launch` on batches of equal shapes, on all the cores. The results wait for `in_numpy`."""
    run = partial(_run, _executable(function, statics, batches[0]))
    return on_all_cores(run, batches) if len(batches) > 1 else [run(batches[0])]


def _run(executable: Any, arrays: Arrays) -> Any:
    try:
        with jax.enable_x64(True):
            return executable(*arrays)
    except (FloatingPointError, ValueError, jax.errors.JaxRuntimeError):
        # One of JAX's aids is on. Turning them all off takes longer than a small launch does.
        with plain_jax():
            return executable(*arrays)


def in_numpy(result: jax.Array) -> Floats:
    try:
        return np.asarray(result)
    except jax.errors.JaxRuntimeError:
        with plain_jax():
            return np.asarray(result)


def on_all_cores(work: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """For work that is mostly compiled code, which leaves Python free for other threads.

    The caller's thread does its share, as waking another can take as long as an item does.
    """
    waiting, results = deque(enumerate(items)), {}

    def take_turns() -> None:
        try:
            while True:
                try:
                    index, item = waiting.popleft()
                except IndexError:
                    return
                results[index] = work(item)
        finally:
            waiting.clear()  # after an error or Ctrl-C, the others stop too

    helpers = [_threads("work").submit(take_turns) for _ in range(min(cores(), len(items)) - 1)]
    take_turns()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [results[index] for index in range(len(items))]


@cache
def cores() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(count or 1, _MOST_THREADS)


@cache
def _threads(purpose: str) -> ThreadPoolExecutor:
    """Work may wait for a compilation, so each has threads of its own."""
    return ThreadPoolExecutor(cores(), f"fwsolve {purpose}")


def on_device(array: ArrayLike) -> jax.Array:
    """Hand over once an array that many launches will read."""
    with jax.enable_x64(True), jax.transfer_guard("allow"):
        return jax.device_put(np.ascontiguousarray(array, dtype=np.float64), _device())


@cache
def _device() -> Any:
    """A processor that runs code in the caller's thread.

    JAX's own hands each call to another thread. A solve makes thousands of small calls, and on a
    busy machine those hand-overs take longer than the work. The option that stops this is global,
    and the caller's to set.
    """
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(asynchronous=False, num_devices=1)
        return client.devices()[0]
    except (ImportError, TypeError):  # a version of jaxlib without it
        return jax.devices()[0]


def _executable(function: Callable[..., Any], statics: tuple[Any, ...], arrays: Arrays) -> Any:
    names = [getattr(static, "key", static) for static in statics]
    key = (function.__module__, function.__name__, *names, *[array.shape for array in arrays])
    if key not in _executables:
        stored = compile_cache.load(key, _device())
        # In a thread, which has none of the caller's settings and leaves Ctrl-C free to act.
        work = partial(_compile, key, partial(function, *statics), arrays)
        _executables[key] = stored or _threads("compile").submit(work).result()
    return _executables[key]


def _compile(key: Hashable, function: "partial[Any]", arrays: Arrays) -> Any:
    place = on_device(np.zeros(1)).sharding
    shapes = [jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=place) for array in arrays]
    with plain_jax(), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        try:
            lowered = jax.jit(function).lower(*shapes)
        except (ValueError, TypeError, NotImplementedError) as error:
            raise _explained(error) from None
    options = dict(_SMALL_ARRAYS)
    if function.func in _lightly_optimised:
        options["xla_backend_optimization_level"] = 1
    try:
        executable = lowered.compile(options)
    except jax.errors.JaxRuntimeError:  # a version of XLA without one of these options
        executable = lowered.compile()
    compile_cache.store(key, lowered, executable)
    return executable


def _explained(error: Exception) -> Exception:
    """Say what to change if it is a user's function that JAX cannot differentiate."""
    message = str(error)
    if "while_loop" in message:
        return InputError(
            "JAX cannot differentiate a lax.while_loop in reverse, and the drift, diffusion or "
            "event has one. Use lax.scan or lax.fori_loop with a fixed number of steps, or give "
            "the loop a derivative with jax.custom_jvp."
        )
    if any(word in message for word in ("ifferentiation", "JVP", "jvp", "vmap", "Batching")):
        return InputError(
            f"JAX cannot differentiate the drift, diffusion or event: {message.strip()[:300]}"
        )
    return error
