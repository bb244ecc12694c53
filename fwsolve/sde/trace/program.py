"""A function as a flat list of steps, which can be run at one point or at many."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive

from fwsolve.arrays import Floats

TIME, STATE = 0, 1  # the slots of t and x, which are the first arguments of every program

ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp
    convert_element_type copy copy_p cos cosh div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
    integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not one_minus_square
    or pow rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh
    xor""".split()  # noqa: SIM905
)
_SHORT_TABLE = 16  # knots. Up to here a sum of ramps is quicker than a look-up.

Shape = tuple[int, ...]
Values = dict[int, Any]  # by slot: arrays of NumPy or JAX


@dataclass(frozen=True, eq=False)
class Step:
    """One operation on numbered values, which are called slots."""

    name: str
    primitive: Primitive
    params: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    same_as: tuple[int, ...] = ()  # for a custom derivative: its results, worked out in the open
    whole: bool = False  # whether its results are whole numbers

    def apply(self, inputs: Sequence[Any]) -> list[Any]:
        if self.name == "interp" and inputs[1].size <= _SHORT_TABLE:
            return [_sum_of_ramps(*(jnp.asarray(value, jnp.float64) for value in inputs))]
        bound = self.primitive.get_bind_params(self.params)
        functions, params = bound if isinstance(bound, tuple) else ((), bound)
        result = self.primitive.bind(*functions, *inputs, **params)
        return list(result) if self.primitive.multiple_results else [result]


def _sum_of_ramps(x: jax.Array, knots: jax.Array, heights: jax.Array) -> jax.Array:
    """`jnp.interp`, for one table or for a row of `heights` each."""
    total = heights[..., 0] + jnp.zeros_like(x)
    for j in range(len(knots) - 1):
        width = jnp.maximum(knots[j + 1] - knots[j], 1e-150)  # a repeated knot is a jump
        share = jnp.clip(x - knots[j], 0, width) / width
        total += share * (heights[..., j + 1] - heights[..., j])
    return total


@dataclass(eq=False)
class Program:
    """The structure of a function. Two programs with the same `key` can share compiled code."""

    shapes: list[Shape] = field(default_factory=list)  # of each slot; the arguments come first
    steps: list[Step] = field(default_factory=list)
    results: tuple[int, ...] = ()
    fixed: Values = field(default_factory=dict)  # indices, masks and exponents
    numbers: dict[int, tuple[slice, np.dtype]] = field(default_factory=dict)  # their places
    key: str = ""

    @property
    def count(self) -> int:
        """Of its numbers."""
        return max((place.stop for place, _ in self.numbers.values()), default=0)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.key == other.key

    def __call__(self, numbers: jax.Array, *arguments: jax.Array) -> list[jax.Array]:
        """The results. For many points, one that is the same at all has a last axis of length 1."""
        return self._results(self.values(numbers, *arguments))

    def values(self, numbers: jax.Array, *arguments: jax.Array) -> Values:
        """Run every step, and return every value.

        Arguments may have one more axis, last, for many points; t or x must if any does. So then
        has every value that depends on them. That axis is long, and XLA vectorises along it.
        """
        return self._run(self.steps, self._inputs(numbers, arguments))

    def of_state(
        self, numbers: jax.Array, t: jax.Array, *others: jax.Array
    ) -> Callable[[jax.Array], list[jax.Array]]:
        """The results as a function of x alone, with all that does not depend on x done once."""
        varying = reached_from(self, STATE)
        once = [step for step in self.steps if varying.isdisjoint(step.inputs)]
        each_time = [step for step in self.steps if not varying.isdisjoint(step.inputs)]
        known = self._run(once, self._inputs(numbers, (t, None, *others)))
        return lambda x: self._results(self._run(each_time, known | {STATE: x}))

    def has_points(self, values: Values, slot: int) -> bool:
        return np.ndim(values[slot]) > len(self.shapes[slot])

    def amend(self, step: Step, values: Values) -> None:
        """A subclass may change the results of a step."""

    def _inputs(self, numbers: jax.Array, arguments: Sequence[jax.Array | None]) -> Values:
        values = dict(enumerate(arguments)) | self.fixed
        for slot, (place, dtype) in self.numbers.items():
            values[slot] = numbers[place].reshape(self.shapes[slot]).astype(dtype)
        return values

    def _run(self, steps: Iterable[Step], values: Values) -> Values:
        for step in steps:
            inputs = [values[slot] for slot in step.inputs]
            many = [self.has_points(values, slot) for slot in step.inputs]
            results = self._at_points(step, inputs, many) if any(many) else step.apply(inputs)
            values.update(zip(step.outputs, results, strict=True))
            self.amend(step, values)
        return values

    def _at_points(self, step: Step, inputs: list[Any], many: list[bool]) -> list[Any]:
        """`jax.vmap` would do, but it moves the axis of points about, at a cost."""
        points = inputs[many.index(True)].shape[-1:]
        shape = self.shapes[step.outputs[0]] + points if step.outputs else ()
        spread = [v if m else jnp.asarray(v)[..., None] for v, m in zip(inputs, many, strict=True)]
        if step.name in ELEMENTWISE:
            return step.apply([jnp.broadcast_to(value, shape) for value in spread])
        if step.name == "broadcast_in_dim":
            axes = (*step.params["broadcast_dimensions"], len(shape) - 1)
            return [jax.lax.broadcast_in_dim(inputs[0], shape, axes)]
        if step.name == "concatenate":
            parts = [jnp.broadcast_to(value, value.shape[:-1] + points) for value in spread]
            return [jnp.concatenate(parts, step.params["dimension"])]
        return jax.vmap(step.apply, ([-1 if m else None for m in many],), -1)(inputs)

    def _results(self, values: Values) -> list[jax.Array]:
        last = (1,) if self.has_points(values, TIME) or self.has_points(values, STATE) else ()
        return [
            values[slot]
            if self.has_points(values, slot)
            else jnp.reshape(values[slot], self.shapes[slot] + last)
            for slot in self.results
        ]


@cache
def reached_from(program: Program, *slots: int) -> frozenset[int]:
    """The slots that the given ones flow into."""
    reached = set(slots)
    for step in program.steps:
        if not reached.isdisjoint(step.inputs):
            reached.update(step.outputs)
    return frozenset(reached)


@dataclass(frozen=True, eq=False)
class Traced:
    """A program with its numbers, and those of them that `jax.grad` is following."""

    program: Program
    numbers: Floats
    followed: tuple[tuple[slice, jax.Array], ...] = ()
