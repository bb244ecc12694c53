"""A program with its corners in x rounded off, each over a width that is one more of its numbers.

|z| becomes √(z² + width²), and so likewise for max, min, clip, where and interp.
"""

from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from fwsolve.sde.trace.program import STATE, TIME, Program, Step, Values, reached_from

_SIDES = {"gt": 1, "ge": 1, "lt": -1, "le": -1}


class Corner(NamedTuple):
    kind: str
    inputs: tuple[int, ...]  # the first two are compared; for abs and interp, the first alone
    output: int

    def switch(self, values: list[Any]) -> Any:
        """The quantity in whose units the width is."""
        return values[0] if self.kind in ("abs", "interp") else values[0] - values[1]

    def rounded(self, values: list[Any], width: Any) -> Any:
        def size(z: Any, width: Any = width) -> Any:
            return jnp.sqrt(z * z + width * width)

        z = self.switch(values)
        if self.kind == "abs":
            return size(z)
        if self.kind in ("max", "min"):
            return (values[0] + values[1] + (size(z) if self.kind == "max" else -size(z))) / 2
        if self.kind == "where":
            return values[2] + (values[3] - values[2]) * (1 + z / size(z)) / 2
        knots, heights = (table.ravel() for table in values[1:])
        bends = jnp.diff(jnp.diff(heights) / jnp.diff(knots), prepend=0, append=0)
        hinges = size(z[..., None] - knots, width[..., None])
        return (heights[0] + heights[-1] + jnp.sum(bends * hinges, -1)) / 2


@cache
def corners(program: Program) -> tuple[Corner, ...]:
    of_state, varying = reached_from(program, STATE), reached_from(program, TIME, STATE)
    found: dict[int, Corner] = {}
    comparisons = {}
    for step in program.steps:
        output = step.outputs[0] if step.outputs else -1
        if step.name == "interp":
            if varying.isdisjoint(step.inputs[1:]) and len(program.shapes[step.inputs[2]]) == 1:
                found[output] = Corner("interp", step.inputs, output)
        elif step.name in _SIDES:
            comparisons[output] = step.inputs[:: _SIDES[step.name]]
        elif step.name == "broadcast_in_dim" and not program.shapes[step.inputs[0]]:
            comparisons[output] = comparisons.get(step.inputs[0], ())
        elif step.name in ("abs", "max", "min"):
            found.setdefault(output, Corner(step.name, step.inputs, output))
        elif step.name == "select_n" and (compared := comparisons.get(step.inputs[0])):
            found.setdefault(output, Corner("where", compared + step.inputs[1:], output))
    return tuple(c for c in found.values() if not of_state.isdisjoint(c.inputs[:2]))


def operands(program: Program, values: Values, slots: tuple[int, ...]) -> list[Any]:
    """These values, each with an axis for points if the program is run on many."""
    many = program.has_points(values, TIME)
    return [
        jnp.asarray(values[slot])[..., None]
        if many and not program.has_points(values, slot)
        else values[slot]
        for slot in slots
    ]


@dataclass(eq=False)
class _Rounded(Program):
    widths: dict[int, tuple[Corner, int]] = field(default_factory=dict)  # by output, with a slot

    def amend(self, step: Step, values: Values) -> None:
        if step.same_as:  # the corners of such as relu are in its opened copy
            values.update(zip(step.outputs, (values[s] for s in step.same_as), strict=True))
        for output in self.widths.keys() & step.outputs:
            corner, slot = self.widths[output]
            *inputs, width = operands(self, values, (*corner.inputs, slot))
            exact = values[output]
            if all(jnp.result_type(value).kind == "f" for value in (exact, inputs[0])):
                values[output] = jnp.broadcast_to(corner.rounded(inputs, width), exact.shape)


def rounded(program: Program) -> Program:
    """Its numbers are the program's, then a width for each entry of each corner's output."""
    shapes, numbers, widths = list(program.shapes), dict(program.numbers), {}
    count = max((place.stop for place, _ in numbers.values()), default=0)
    for corner in corners(program):
        size = int(np.prod(shapes[corner.output]))
        widths[corner.output] = corner, len(shapes)
        numbers[len(shapes)] = slice(count, count + size), np.dtype(float)
        shapes.append(shapes[corner.output])
        count += size
    changed = replace(program, shapes=shapes, numbers=numbers, key=f"{program.key} rounded")
    return _Rounded(**vars(changed), widths=widths)
