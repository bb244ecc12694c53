"""Tracing functions once for all values of their `args`. A trace takes longer than a small solve.

When the same functions come a second time, they are also traced with the floats of `args` left
open. If that gives the very program and numbers of a plain trace, at two sets of values, later
ones are filled into it. Otherwise, or if `fingerprint` has a doubt, the functions are traced anew.
"""

import itertools
import operator
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var

from fwsolve.compiled import plain_jax
from fwsolve.sde.trace.fingerprint import fingerprint
from fwsolve.sde.trace.program import Program, Shape, Traced
from fwsolve.sde.trace.tracing import Builder, concrete, is_followed, trace

Formula = Callable[[Sequence[Any]], Any]  # of the floats of `args`

_SHIFT = 0.0137  # by which the floats are moved for a second check; no round number
# What Python works out by itself among scalars, so that a plain trace has only the result.
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "neg": operator.neg,
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "integer_pow": operator.pow,
    "convert_element_type": float,
}


@dataclass
class _Template:
    """A trace, and where the floats of `args` go among its numbers."""

    traced: Traced
    formulas: list[tuple[slice, Formula]]

    def filled(self, floats: Sequence[Any]) -> Traced:
        numbers = self.traced.numbers.copy()
        for place, formula in self.formulas:
            numbers[place] = np.ravel(formula(floats))
        return Traced(self.traced.program, numbers)


@dataclass
class _History:
    traces: int = 0
    template: _Template | None = None


@lru_cache(maxsize=64)
def _history(key: Hashable) -> _History:
    return _History()


def trace_with_args(
    function: Callable[..., Any], reads: object, args: Any, shapes: Sequence[Shape], form: Hashable
) -> Traced:
    """Trace `function(t, x, args)`, which depends on nothing else but `reads` and `form`."""
    outline, floats = _outline(reads, args)
    history = _History() if outline is None else _history((outline, form))
    if history.template:
        try:
            return history.template.filled(floats)
        except ArithmeticError:  # the plain trace says where
            pass
    traced = _plain(function, args, shapes)
    history.traces += 1
    # A function that changes what it reads has to be run each time.
    if history.traces == 2 and outline == _outline(reads, args)[0]:
        history.template = _checked_template(function, args, floats, shapes, traced)
    return traced


def _widened(leaf: object) -> object:
    if isinstance(leaf, np.ndarray | jax.Array) and jnp.issubdtype(leaf.dtype, jnp.floating):
        return jnp.asarray(leaf, jnp.float64)
    return leaf


def _outline(reads: object, args: Any) -> tuple[Hashable | None, list[Any]]:
    """The fingerprint of all but the floats of `args`, and those floats."""
    floats, kinds = [], []

    def taken_out(value: Any) -> None:
        floats.append(value.astype(float) if type(value) is np.ndarray else concrete(value))
        kinds.append(f"{type(value).__name__} {getattr(value, 'dtype', '')} {np.shape(floats[-1])}")

    marked = _replaced(args, lambda _: "open"), _replaced(args, taken_out)
    return fingerprint((reads, marked, kinds)), floats


def _replaced(args: Any, change: Callable[[Any], Any]) -> Any:
    """With each float, or array of floats, changed. Only plain containers are entered."""
    if type(args) in (tuple, list):
        return type(args)([_replaced(part, change) for part in args])
    if type(args) is dict:
        return {name: _replaced(part, change) for name, part in args.items()}
    is_array = type(args) is np.ndarray or (isinstance(args, jax.Array) and not is_followed(args))
    is_open = type(args) in (float, np.float64) or (is_array and args.dtype in (float, np.float32))
    return change(args) if is_open else args


def _checked_template(
    function: Callable[..., Any],
    args: Any,
    floats: list[Any],
    shapes: Sequence[Shape],
    plain: Traced,
) -> _Template | None:
    def opened(t: jax.Array, x: jax.Array, *values: jax.Array) -> Any:
        pairs = zip(floats, values, strict=True)
        left = (value if isinstance(given, float) else _widened(value) for given, value in pairs)
        # As in a plain trace, which has its dicts sorted on the way.
        return function(t, x, jax.tree.map(lambda v: v, _replaced(args, lambda _: next(left))))

    builder, shifts = _OpenBuilder(Program(list(shapes))), itertools.count(_SHIFT, _SHIFT)
    others = _replaced(
        args, lambda v: v * (1 + _SHIFT) + next(shifts) if isinstance(v, float) else v
    )
    try:
        with plain_jax():
            closed = jax.make_jaxpr(opened)(*map(np.zeros, shapes), *floats)
            builder.open(closed.jaxpr.invars[len(shapes) :], floats)
            template = _Template(builder.traced(closed), builder.formulas)
        # The values that were given may agree by chance, so others are tried too.
        elsewhere = template.filled(_outline(None, others)[1]), _plain(function, others, shapes)
    except Exception:  # it needs their values, as for an `if`; the plain trace has done its job
        return None
    agree = _same(template.traced, plain) and _same(*elsewhere)
    return _Template(plain, builder.formulas) if agree else None


def _plain(function: Callable[..., Any], args: Any, shapes: Sequence[Shape]) -> Traced:
    return trace(lambda t, x: function(t, x, jax.tree.map(_widened, args)), *shapes)


def _same(one: Traced, other: Traced) -> bool:
    return one.program == other.program and one.numbers.tobytes() == other.numbers.tobytes()


@dataclass
class _OpenBuilder(Builder):
    """It makes numbers of the open floats, as a plain trace does, and notes their formulas."""

    floats: Sequence[Any] = ()
    scalars: dict[Var, Formula] = field(default_factory=dict)  # each use is a number of its own
    arrays: dict[Var, Formula] = field(default_factory=dict)
    formulas: list[tuple[slice, Formula]] = field(default_factory=list)

    def open(self, variables: Sequence[Var], floats: Sequence[Any]) -> None:
        self.floats = floats
        for index, variable in enumerate(variables):
            kind = self.scalars if isinstance(floats[index], float) else self.arrays
            kind[variable] = operator.itemgetter(index)

    def unknown(self, variable: Var, slots: dict[Var, int]) -> int:
        formula, first = (self.scalars | self.arrays)[variable], self.count
        slot = self.constant(formula(self.floats), variable.aval)
        self.formulas.append((slice(first, self.count), formula))
        if variable in self.arrays:
            slots[variable] = slot
        return slot

    def absorbs(self, equation: JaxprEqn) -> bool:
        work, (result, *_) = _ARITHMETIC.get(equation.primitive.name), equation.outvars
        variables = [atom for atom in equation.invars if not isinstance(atom, Literal)]
        if not (work and variables and self.scalars.keys() >= set(variables)):
            return False
        if result.aval.shape or result.aval.dtype != np.float64:  # type: ignore[attr-defined]
            return False
        parts = [
            (lambda _, value=float(atom.val): value)
            if isinstance(atom, Literal)
            else self.scalars[atom]
            for atom in equation.invars
        ]
        exponent = [equation.params["y"]] if "y" in equation.params else []
        self.scalars[result] = lambda floats: work(*(part(floats) for part in parts), *exponent)
        return True
