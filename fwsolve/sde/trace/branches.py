"""A number that changes exactly where a program switches branch, so that kinks can be found."""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fwsolve.sde.trace.program import STATE, TIME, Program, Step, Values, reached_from

_SWITCH_IS_RESULT = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "argmax", "argmin"}
_SWITCH_IS_INTEGER = {"searchsorted", "scan", "while", "convert_element_type"}


def _switches(step: Step, inputs: list[Any], outputs: list[Any]) -> list[Any]:
    name = step.name
    if name in _SWITCH_IS_RESULT:
        return outputs
    if name in _SWITCH_IS_INTEGER:  # a table look-up
        return [value for value in outputs if jnp.issubdtype(value.dtype, jnp.integer)]
    if name == "interp":
        return [inputs[0][..., None] >= inputs[1]]
    if name in ("max", "min"):
        return [inputs[0] > inputs[1]]
    if name == "abs":
        return [inputs[0] > 0]
    if name == "clamp":
        return [inputs[1] > inputs[0], inputs[1] > inputs[2]]
    if name == "rem":
        return [inputs[0] // inputs[1]]
    if name in ("reduce_max", "reduce_min"):
        return [inputs[0] == jnp.expand_dims(outputs[0], step.params["axes"])]
    return []


@cache
def _varying_steps(program: Program, results: tuple[int, ...], by: tuple[int, ...]) -> list[Step]:
    varying, needed, steps = reached_from(program, *by), set(results), []
    for step in reversed(program.steps):
        if needed.intersection(step.outputs):
            needed.update(step.inputs, step.same_as)
            steps += [step] if varying.intersection(step.inputs) else []
    return steps


def branch(
    program: Program, values: Values, *results: int, by: tuple[int, ...] = (TIME, STATE)
) -> jax.Array:
    """A hash of every choice on the way to some results, or to all. It is exact as a float.

    Only those choices count that depend on one of the arguments `by`.
    """
    weights = np.random.default_rng(0)
    total = jnp.zeros((), jnp.int64)
    for step in _varying_steps(program, results or program.results, by):
        inputs, outputs = ([values[s] for s in slots] for slots in (step.inputs, step.outputs))
        for switch in _switches(step, inputs, outputs):
            total += jnp.sum(switch.astype(jnp.int64) * weights.integers(1, 2**30, switch.shape))
    return total.astype(jnp.float64)
