"""Tracing a function once into a program, with its numbers set apart.

Functions that differ only in their numbers have equal programs, so they share compiled code. The
program's key covers all else that the code depends on. Where that cannot be read, it is unique.
"""

import hashlib
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import filterfalse
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from fwsolve.arrays import Floats
from fwsolve.compiled import plain_jax
from fwsolve.errors import InputError
from fwsolve.sde.trace.program import Program, Shape, Step, Traced

_CALLS = {"jit", "pjit", "closed_call", "core_call"}
_CUSTOM_DERIVATIVES = {"custom_jvp_call", "custom_vjp_call"}
# How the trace of jnp.interp ends if it holds its end values, rather than extrapolating.
_HOLDS_BOTH_ENDS = ["lt", "_where", "gt", "_where"]


def is_followed(value: object) -> bool:
    """Whether a JAX transformation is following `value`."""
    return isinstance(value, jax.core.Tracer)


def concrete(value: Any) -> Any:
    """The plain value of something that `jax.grad` may be following."""
    if isinstance(value, jax.Array):
        value = jax.lax.stop_gradient(value) if is_followed(value) else value
        if is_followed(value):
            raise InputError(
                "fwsolve adapts its mesh to the numbers it is given, so it cannot run under "
                "jax.jit or jax.vmap. Call it outside them; jax.grad works."
            )
        with jax.transfer_guard("allow"):
            return np.asarray(value)
    return value


def gathered(value: Any) -> Any:
    """Turn a list that holds followed numbers into one followed array."""
    if isinstance(value, list | tuple) and any(map(is_followed, jax.tree.leaves(value))):
        return jnp.asarray(value)
    return value


def trace(function: Callable[..., Any], *shapes: Shape) -> Traced:
    """Trace `function(t, x, ...)` in float64 on arguments of the given shapes."""
    with plain_jax():
        # A new closure each time, because JAX would otherwise reuse an old trace.
        closed = jax.make_jaxpr(lambda *arguments: function(*arguments))(*map(np.zeros, shapes))
        return Builder(Program(list(shapes))).traced(closed)


def _derivative_rules(program: Program, count: int, shapes: Sequence[Shape]) -> str:
    """Custom rules are Python closures, whose constants show only once they have been run."""

    def total(*inputs: jax.Array) -> jax.Array:
        return jnp.stack([jnp.sum(result**2) for result in program(*inputs)]).sum()

    def second_derivatives(*inputs: jax.Array) -> Any:
        return jax.jvp(jax.grad(total, range(len(inputs))), inputs, inputs)

    try:
        closed = jax.make_jaxpr(second_derivatives)(np.zeros(count), *map(np.zeros, shapes))
    except Exception:  # the solver that needs these derivatives will say what is wrong
        return uuid.uuid4().hex
    text = repr(_describe(closed))
    return uuid.uuid4().hex if "callback" in text else text


@dataclass
class Builder:
    """From a jaxpr to a program, which at first has only the shapes of its arguments."""

    program: Program
    numbers: list[Floats] = field(default_factory=list)
    followed: list[tuple[slice, jax.Array]] = field(default_factory=list)
    count: int = 0

    def traced(self, closed: ClosedJaxpr) -> Traced:
        program, shapes = self.program, tuple(self.program.shapes)
        program.results = self.inline(closed, range(len(shapes)))
        steps = [(s.name, _describe(s.params), s.inputs, s.outputs) for s in program.steps]
        fixed = _describe(program.fixed)
        text = repr((program.shapes, program.results, program.numbers, fixed, steps))
        if "callback" in text:  # Python code, which may do anything
            text += uuid.uuid4().hex
        elif "custom_" in text:
            text += _derivative_rules(program, self.count, shapes)
        program.key = hashlib.sha256(text.encode()).hexdigest()
        return Traced(program, np.concatenate([[], *self.numbers]), tuple(self.followed))

    def unknown(self, variable: Var, slots: dict[Var, int]) -> int:
        """The slot of an argument that the program lacks, if a subclass has one."""
        raise KeyError(variable)

    def absorbs(self, equation: JaxprEqn) -> bool:
        """Whether a subclass deals with an equation, so that it makes no step."""
        return False

    def slot(self, shape: Shape) -> int:
        self.program.shapes.append(tuple(shape))
        return len(self.program.shapes) - 1

    def constant(self, value: Any, aval: Any, *, fixed: bool = False) -> int:
        slot = self.slot(aval.shape)
        array = np.asarray(concrete(value), dtype=aval.dtype)
        if (fixed and not is_followed(value)) or array.dtype.kind != "f":
            self.program.fixed[slot] = array
            return slot
        place = slice(self.count, self.count + array.size)
        self.count = place.stop
        self.program.numbers[slot] = (place, array.dtype)
        self.numbers.append(array.ravel())
        if is_followed(value):
            self.followed.append((place, value))
        return slot

    def inline(self, closed: ClosedJaxpr, arguments: Sequence[int]) -> tuple[int, ...]:
        jaxpr = closed.jaxpr
        slots = dict(zip(jaxpr.invars, arguments, strict=False))
        constants = dict(zip(jaxpr.constvars, closed.consts, strict=True))

        def read(atom: Var | Literal, *, fixed: bool = False) -> int:
            if isinstance(atom, Literal):
                return self.constant(atom.val, atom.aval, fixed=fixed)
            if atom in constants:
                slots[atom] = self.constant(constants.pop(atom), atom.aval)
            return slots[atom] if atom in slots else self.unknown(atom, slots)

        for equation in filterfalse(self.absorbs, jaxpr.eqns):
            name, params = _name(equation), equation.params
            # A fixed exponent lets the compiler turn x**2.0 and x**0.5 into cheap operations.
            inputs = tuple(read(atom, fixed=name == "pow") for atom in equation.invars)
            outputs: tuple[int, ...] = ()
            if name in _CALLS or name in _CUSTOM_DERIVATIVES:
                outputs = self.inline(params.get("jaxpr") or params["call_jaxpr"], inputs)
            if name not in _CALLS:
                opened, outputs = outputs, tuple(self.slot(v.aval.shape) for v in equation.outvars)
                whole = all(jnp.issubdtype(v.aval.dtype, jnp.integer) for v in equation.outvars)
                step = Step(name, equation.primitive, params, inputs, outputs, opened, whole)
                self.program.steps.append(step)
            slots.update(zip(equation.outvars, outputs, strict=True))
        return tuple(map(read, jaxpr.outvars))


def _name(equation: JaxprEqn) -> str:
    """Table look-ups stay whole, since their inner loops would hide what they do."""
    called = equation.params.get("name") if equation.primitive.name in _CALLS else None
    if called == "_interp" and _is_plain_table(equation):
        return "interp"
    return "searchsorted" if called == "searchsorted" else equation.primitive.name


def _is_plain_table(equation: JaxprEqn) -> bool:
    """One table at any x, or several tables with the same knots at one x."""
    if len(equation.invars) != 3:
        return False
    avals: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    x, knots, heights, result = (aval.shape for aval in avals)
    one = heights == knots and result == x
    several = x == () and heights == result + knots and len(result) == 1
    names = [e.params.get("name", e.primitive.name) for e in equation.params["jaxpr"].eqns]
    ending = [name for name in names if name not in ("slice", "squeeze")][-4:]
    floats = avals[-1].dtype == np.float64
    return len(knots) == 1 and (one or several) and floats and ending == _HOLDS_BOTH_ENDS


def _describe(value: Any) -> Any:
    """Spell out a step's parameter, with every number that a nested program holds."""
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, dict):
        return [(name, _describe(item)) for name, item in value.items()]
    if isinstance(value, list | tuple):
        return [_describe(item) for item in value]
    if isinstance(value, Literal):
        return _describe(np.asarray(value.val))
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    if hasattr(value, "eqns"):
        constants = [np.asarray(concrete(one)) for one in getattr(value, "consts", ())]
        jaxpr = getattr(value, "jaxpr", value)
        literals = [atom for atom in jaxpr.outvars if isinstance(atom, Literal)]
        steps = [
            (step.params, [atom for atom in step.invars if isinstance(atom, Literal)])
            for step in value.eqns
        ]
        return str(value), _describe(constants), _describe(literals), _describe(steps)
    # A derivative rule is a function, and is covered by `_derivative_rules`.
    return type(value).__name__ if hasattr(value, "call_wrapped") else repr(value)
