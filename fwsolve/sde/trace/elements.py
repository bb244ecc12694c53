"""Where each entry goes in the steps that only move, copy or add up entries."""

from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from fwsolve.arrays import Floats, Ints
from fwsolve.compiled import plain_jax
from fwsolve.sde.trace.program import Program, Shape, Step

# For each such step, the positions of the inputs that are indices rather than entries.
_MOVES: dict[str, range] = dict.fromkeys(
    """broadcast_in_dim concatenate pad reshape rev slice split squeeze stack tile transpose
    unstack""".split(),  # noqa: SIM905
    range(0),
) | {
    "gather": range(1, 2),
    "scatter": range(1, 2),
    "scatter-add": range(1, 2),
    "dynamic_slice": range(1, 64),
    "dynamic_update_slice": range(2, 64),
}


class Move(NamedTuple):
    """Entry `targets[i]` of a result gets entry `sources[i]` of `slots`, laid end to end.

    Entries with the same target add up.
    """

    slots: tuple[int, ...]
    sources: Ints
    targets: Ints | None  # None for 0, 1, 2, ...


@cache
def moves(program: Program) -> dict[int, Move]:
    """By the slot of the result, for every step whose indices are the same in every run."""
    indices = _Indices(program)
    found: dict[int, Move] = {}
    with plain_jax():
        for step in program.steps:
            if step.name in _MOVES:
                slots = [slot for i, slot in enumerate(step.inputs) if i in _MOVES[step.name]]
                if indices.constant.issuperset(slots):
                    found |= _follow(program, step, {slot: indices.value(slot) for slot in slots})
    return found


class _Indices:
    """The values that depend neither on the arguments nor on the numbers."""

    def __init__(self, program: Program) -> None:
        self.known = dict(program.fixed)
        self.constant, self.maker = set(program.fixed), {}
        for step in program.steps:
            if self.constant.issuperset(step.inputs):
                self.constant.update(step.outputs)
                self.maker.update(dict.fromkeys(step.outputs, step))

    def value(self, slot: int) -> Any:
        if slot not in self.known:
            step = self.maker[slot]
            results = step.apply([self.value(source) for source in step.inputs])
            self.known.update(zip(step.outputs, results, strict=True))
        return self.known[slot]


def _follow(program: Program, step: Step, indices: dict[int, Any]) -> dict[int, Move]:
    """Run the step on the entries' own positions."""
    slots = tuple(slot for slot in step.inputs if slot not in indices)
    inputs, count = [], 0
    for slot in step.inputs:
        if slot in indices:
            inputs.append(indices[slot])
        else:
            size = int(np.prod(program.shapes[slot]))
            inputs.append(np.arange(count, count + size, 1.0).reshape(program.shapes[slot]))
            count += size
    if step.name == "scatter-add":
        base, where, added = inputs
        _, back = jax.vjp(lambda added: step.apply([base, where, added])[0], added)
        targets = np.r_[base.ravel(), np.ravel(back(base + 1)[0]) - 1].astype(int)
        return {step.outputs[0]: Move(slots, np.flatnonzero(targets >= 0), targets[targets >= 0])}
    results = _in_numpy(step, inputs, program.shapes[step.outputs[0]]) or step.apply(inputs)
    flat = [np.asarray(result).ravel() for result in results]
    return {
        slot: Move(slots, sources.astype(int), None)
        for slot, sources in zip(step.outputs, flat, strict=True)
        if not np.isnan(sources).any()  # NaN marks an index out of bounds
    }


def _in_numpy(step: Step, inputs: list[Floats], shape: Shape) -> list[Floats]:
    """The commonest steps, which JAX would compile one by one. Empty for any other."""
    name, params, first = step.name, step.params, inputs[0]
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [first]
    if name == "broadcast_in_dim":
        sizes = dict(zip(params["broadcast_dimensions"], first.shape, strict=True))
        return [np.broadcast_to(first.reshape([sizes.get(i, 1) for i in range(len(shape))]), shape)]
    if name == "slice":
        strides = params["strides"] or [1] * len(shape)
        return [first[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]]
    if name == "concatenate":
        return [np.concatenate(inputs, params["dimension"])]
    return []


def product_subscripts(step: Step, left: int, right: int) -> tuple[list[int], ...]:
    """A `dot_general` of operands with so many axes, as `np.einsum`'s three lists of subscripts."""
    (summed_left, summed_right), (kept_left, kept_right) = step.params["dimension_numbers"]
    first, second = list(range(left)), list(range(left, left + right))
    for one, other in zip((*summed_left, *kept_left), (*summed_right, *kept_right), strict=True):
        second[other] = one
    own = [i for i in first if i not in second] + [i for i in second if i not in first]
    return first, second, [*kept_left, *own]
