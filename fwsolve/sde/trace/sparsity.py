"""Which coordinates each result of a program depends on, and whether it does so linearly.

Both answers err only towards "depends" and "nonlinear", so the opposite claims can be relied on.
"""

from collections.abc import Mapping
from functools import cache

import numpy as np
from numpy.typing import NDArray

from fwsolve.arrays import Bools, Ints
from fwsolve.sde.trace.elements import moves, product_subscripts
from fwsolve.sde.trace.program import ELEMENTWISE, STATE, TIME, Program, Shape, Step, reached_from

Bits = NDArray[np.uint8]

CONSTANT, AFFINE, NONLINEAR = 0, 1, 2
_SUMS = ("add", "add_any", "sub", "neg", "copy", "copy_p", "reduce_sum", "cumsum")
_MOST_BYTES = 10**8  # of the pattern of one product, beyond which it is taken as dense


@cache
def degrees(program: Program) -> tuple[int, ...]:
    """For each result, whether it is CONSTANT, AFFINE or NONLINEAR in x."""
    degree, moved = {STATE: AFFINE}, moves(program)
    for step in program.steps:
        given = [degree.get(slot, CONSTANT) for slot in step.inputs]
        for slot in step.outputs if any(given) else ():
            if slot in moved or step.name in _SUMS:
                degree[slot] = max(given)
            elif step.name in ("mul", "dot_general"):
                degree[slot] = min(sum(given), NONLINEAR)
            elif (step.name == "div" and not given[1]) or (
                step.name == "select_n" and not given[0]
            ):
                degree[slot] = max(given)
            elif step.name == "convert_element_type" and step.params["new_dtype"] == np.float64:
                degree[slot] = given[0]
            else:
                degree[slot] = NONLINEAR
    return tuple(degree.get(slot, CONSTANT) for slot in program.results)


@cache
def time_terms(program: Program) -> list[int]:
    """The values that depend on t but not on x, and that a result or a step with x takes in."""
    of_time, of_state = reached_from(program, TIME), reached_from(program, STATE)
    used = set(program.results)
    used.update(slot for s in program.steps if of_state.intersection(s.inputs) for slot in s.inputs)
    return sorted((used & of_time) - of_state)


def dependence(program: Program, zero: Mapping[int, Bools] | None = None) -> list[Bools]:
    """For each result, which coordinates (last axis) each of its entries depends on.

    `zero` marks entries of slots that are 0 for all t and x, as in a sparse matrix written in full.
    Inside, a set of coordinates is a row of bits.
    """
    (size,), moved, zero = program.shapes[STATE], moves(program), zero or {}
    uses = {STATE: np.packbits(np.eye(size, dtype=bool), axis=-1)}
    width, never = uses[STATE].shape[1], np.array(False)

    def of(slot: int) -> Bits:
        return uses.get(slot, np.zeros((*program.shapes[slot], width), np.uint8))

    for step in program.steps:
        if uses.keys().isdisjoint(step.inputs):
            continue
        for position, slot in enumerate(step.outputs):
            shape = (*program.shapes[slot], width)
            if step.same_as:
                result = of(step.same_as[position])
            elif move := moved.get(slot):
                result = np.concatenate([of(s).reshape(-1, width) for s in move.slots])[
                    move.sources
                ]
                if move.targets is not None:
                    picked, result = result, np.zeros(shape, np.uint8).reshape(-1, width)
                    np.bitwise_or.at(result, move.targets, picked)
                result = result.reshape(shape)
            else:
                zeros = [zero.get(source, never) for source in step.inputs]
                result = _through(step, [of(source) for source in step.inputs], zeros, shape)
            uses[slot] = np.where(zero.get(slot, never)[..., None], np.uint8(0), result)
            uses[slot] = np.broadcast_to(uses[slot], shape)
    return [np.unpackbits(of(slot), axis=-1, count=size).astype(bool) for slot in program.results]


def _through(step: Step, uses: list[Bits], zeros: list[Bools], shape: Shape) -> Bits:
    if step.name in ELEMENTWISE:
        return np.bitwise_or.reduce(np.broadcast_arrays(*uses))
    if step.name.startswith("reduce_") and "axes" in step.params:
        return np.bitwise_or.reduce(uses[0], tuple(step.params["axes"]))
    if step.name == "dot_general" and (product := _product(step, uses, zeros)) is not None:
        return product
    if step.name in ("interp", "searchsorted", "gather"):
        # Each entry is looked up by itself in a table that does not depend on x.
        query = 0 if step.name == "interp" else 1
        others = uses[:query] + uses[query + 1 :]
        alike = uses[query].shape[:-1] in (shape[:-1], (*shape[:-1], 1))
        if alike and not any(table.any() for table in others):
            return uses[query].reshape(shape)
    return np.bitwise_or.reduce(np.concatenate([one.reshape(-1, shape[-1]) for one in uses]))


def _product(step: Step, uses: list[Bits], zeros: list[Bools]) -> Bits | None:
    """Lay out every term of the product, and merge the terms that are not 0."""
    *operands, result = product_subscripts(step, uses[0].ndim - 1, uses[1].ndim - 1)
    sizes = {
        axis: size
        for axes, one in zip(operands, uses, strict=True)
        for axis, size in zip(axes, one.shape, strict=False)
    }
    if np.prod([*sizes.values(), uses[0].shape[-1]], dtype=float) > _MOST_BYTES:
        return None
    order = result + [axis for axis in sizes if axis not in result]

    def laid_out(array: NDArray, axes: list[int]) -> NDArray:
        turned = array.transpose([*(axes.index(a) for a in order if a in axes), len(axes)])
        return turned.reshape([*(sizes[a] if a in axes else 1 for a in order), -1])

    terms = laid_out(uses[0], operands[0]) | laid_out(uses[1], operands[1])
    for zero, one, axes in zip(zeros, uses, operands, strict=True):
        terms = terms * ~laid_out(np.broadcast_to(zero, one.shape[:-1])[..., None], axes)
    return np.bitwise_or.reduce(terms, tuple(range(len(result), len(order))))


def colours(conflicts: Bools) -> Ints:
    """A greedy colouring of a graph (m, m), so that no two neighbours have the same colour."""
    colour = np.full(len(conflicts), -1)
    for index, neighbours in enumerate(conflicts):
        taken = set(colour[neighbours].tolist())
        colour[index] = next(c for c in range(len(conflicts)) if c not in taken)
    return colour
