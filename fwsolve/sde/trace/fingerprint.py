"""All that a Python function can read, as a value that changes whenever any of that does.

Only what is known to be harmless is let through: plain data, plain functions, and mathematics from
`math`, NumPy and JAX. An object, a module of the user's, a file or a random number gives None.
"""

import dis
import hashlib
import math
from collections.abc import Hashable
from functools import lru_cache, partial
from types import CodeType, FunctionType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_MODULES = (math, np, jnp, jax, jax.lax, jax.nn)
_BUILTINS = frozenset(
    """abs all any bool dict enumerate float int len list map max min pow range reversed round slice
    sum tuple zip""".split()  # noqa: SIM905
)
# What NumPy has and JAX lacks includes its random numbers, its clock and most of its files.
_IMPURE = frozenset(dir(np)).difference(dir(jnp)) | {"load", "fromfile", "config"}
_IMPURE_STEPS = {"IMPORT_NAME", "STORE_GLOBAL", "STORE_ATTR", "LOAD_BUILD_CLASS"}
_MATHEMATICS = {id(module): module for module in _MODULES} | {
    id(member): member
    for module in _MODULES
    for name, member in vars(module).items()
    if callable(member) and name not in _IMPURE and not name.startswith("_")
}
_DEEPEST = 16  # which also ends a recursion


class _OpaqueError(Exception):
    """Something was met that may change unseen."""


def fingerprint(value: object) -> Hashable | None:
    try:
        return _of(value, _DEEPEST)
    except (_OpaqueError, ValueError, TypeError):  # as from an empty cell, or a JAX random key
        return None


def _of(value: Any, depth: int) -> Any:
    kind, deeper = type(value), depth - 1
    if not depth:
        raise _OpaqueError
    if value is None or kind in (bool, int, str):
        return kind, value
    if kind is float:
        return value.hex()
    if kind in (tuple, list, dict):
        return kind, *[_of(part, deeper) for part in (value.items() if kind is dict else value)]
    if id(value) in _MATHEMATICS:
        return id(value)
    if kind is FunctionType:
        return value.__code__, *[_of(part, deeper) for part in _read_by(value)]
    if kind is partial:
        return partial, _of((value.func, value.args, value.keywords, vars(value)), deeper)
    is_array = kind is np.ndarray or isinstance(value, np.number | jax.Array)
    if is_array and not isinstance(value, jax.core.Tracer) and value.dtype.kind in "biuf":
        with jax.transfer_guard("allow"):
            content = hashlib.sha256(np.asarray(value).tobytes()).digest()
        return kind, value.dtype.str, value.shape, getattr(value, "weak_type", None), content
    raise _OpaqueError


def _read_by(function: FunctionType) -> list[Any]:
    """Its defaults, attributes, closure and globals."""
    values: list[Any] = [function.__defaults__, function.__kwdefaults__, vars(function) or None]
    values += [cell.cell_contents for cell in function.__closure__ or ()]
    for name in _globals_of(function.__code__):
        if name in function.__globals__:
            values += name, function.__globals__[name]
        elif name not in _BUILTINS:
            raise _OpaqueError
    return values


@lru_cache(maxsize=256)
def _globals_of(code: CodeType) -> tuple[str, ...]:
    steps = list(dis.get_instructions(code))
    names = [step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    attributes = [
        step.argval for step in steps if step.opname.endswith(("_ATTR", "_METHOD", "_FROM"))
    ]
    if any(step.opname in _IMPURE_STEPS for step in steps):
        raise _OpaqueError
    if any(name in _IMPURE or name.startswith("_") for name in attributes):
        raise _OpaqueError
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            names += _globals_of(inner)
    return tuple(dict.fromkeys(names))
