"""MATLAB's rules for indexing and combining matrices, on two-dimensional NumPy arrays."""

import math
from collections.abc import Sequence

import numpy as np

from fwsolve.arrays import Floats, Ints
from fwsolve.grid.formats.matlab.syntax import Unsupported

Matrix = np.ndarray  # of floats or booleans, or of objects for a cell array
Subscript = Matrix | None  # None is the bare colon

MAX_ELEMENTS = 20_000_000


def bounded(*shape: float) -> tuple[int, ...]:
    """Return a shape, after checking that it is one that fits in memory."""
    if not max(math.prod(shape), *shape) <= MAX_ELEMENTS:
        raise Unsupported(f"it makes a matrix of more than {MAX_ELEMENTS:,} numbers")
    return tuple(max(int(length), 0) for length in shape)


def numeric(value: object) -> Floats:
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "bif":
        raise Unsupported("it computes with something other than numbers")
    return value.astype(np.float64, copy=False)


def scalar(value: object) -> float:
    matrix = numeric(value)
    if matrix.size != 1:
        raise Unsupported("it has a matrix where one number is needed")
    return float(matrix.item())


def concatenate(rows: Sequence[Sequence[Matrix]]) -> Matrix:
    filled = [[block for block in row if block.size] for row in rows]
    bounded(sum(block.size for row in filled for block in row))
    strips = [np.hstack(row) for row in filled if row]
    for number, strip in enumerate(strips, start=1):
        if strip.shape[1] != strips[0].shape[1]:
            raise Unsupported(f"row {number} is not as long as row 1")
    return np.vstack(strips) if strips else np.zeros((0, 0))


def select(matrix: Matrix, subscripts: Sequence[Subscript]) -> Matrix:
    places = _places(matrix, subscripts)
    if len(places) == 2:
        bounded(*map(len, places))
        return matrix[np.ix_(*places)]
    picked, subscript = matrix.flatten("F")[places[0]], subscripts[0]
    if subscript is None:
        return picked[:, None]
    if 1 in matrix.shape and matrix.size != 1 and 1 in subscript.shape:
        return picked[None, :] if matrix.shape[0] == 1 else picked[:, None]
    if subscript.dtype == bool:
        return picked[None, :] if subscript.shape[0] == 1 else picked[:, None]
    return picked.reshape(subscript.shape, order="F")


def assign(matrix: Matrix, subscripts: Sequence[Subscript], value: Matrix) -> Matrix:
    """Return a changed copy, grown with zeros where the subscripts lie beyond it."""
    if matrix.shape == (0, 0) and len(subscripts) == 2:
        matrix = np.zeros(_first_shape(subscripts, value))
    places = _places(matrix, subscripts)
    counts = bounded(*map(len, places))
    if len(counts) == 1:
        fits = value.size == counts[0]
    else:
        fits = [n for n in value.shape if n != 1] == [n for n in counts if n != 1]
    if value.size != 1 and not fits:
        raise Unsupported("its two sides differ in size")
    reach = [int(place.max(initial=-1)) + 1 for place in places]
    if len(places) == 1:
        if reach[0] > matrix.size and min(matrix.shape) > 1:
            raise IndexError
        is_row = matrix.shape[0] <= 1
        reach = [1, reach[0]] if is_row else [math.ceil(reach[0] / matrix.shape[1]), 1]
    shape = bounded(*map(max, reach, matrix.shape))
    result = np.zeros(shape, np.result_type(matrix, value))
    result[: matrix.shape[0], : matrix.shape[1]] = matrix
    where = np.ix_(*places) if len(places) == 2 else np.unravel_index(places[0], shape, order="F")
    result[where] = value.item() if value.size == 1 else value.reshape(counts, order="F")
    return result


def _first_shape(subscripts: Sequence[Subscript], value: Matrix) -> tuple[int, ...]:
    """Return the shape that colons give to an empty matrix when `value` is assigned to it."""
    if all(subscript is None for subscript in subscripts):
        return value.shape
    return tuple(value.size if subscript is None else 0 for subscript in subscripts)


def delete(matrix: Matrix, subscripts: Sequence[Subscript]) -> Matrix:
    places = _places(matrix, subscripts)
    if len(places) == 1 and 1 in matrix.shape:
        return np.delete(matrix, places[0], axis=int(matrix.shape[0] == 1))
    if len(places) == 2 and any(subscript is None for subscript in subscripts):
        axis = int(subscripts[1] is not None)
        return np.delete(matrix, places[axis], axis=axis)
    raise Unsupported("only whole rows or columns can be deleted")


def extents(matrix: Matrix, count: int) -> tuple[int, ...]:
    """Return what `end` means in each of `count` subscripts."""
    if count not in (1, 2):
        raise Unsupported("it needs one or two subscripts")
    return matrix.shape if count == 2 else (matrix.size,)


def _places(matrix: Matrix, subscripts: Sequence[Subscript]) -> list[Ints]:
    places = []
    for subscript, extent in zip(subscripts, extents(matrix, len(subscripts)), strict=True):
        if subscript is None:
            places.append(np.arange(extent))
            continue
        numbers = numeric(subscript).flatten("F")
        if subscript.dtype == bool:
            places.append(np.flatnonzero(numbers))
        elif np.all((numbers >= 1) & (numbers <= MAX_ELEMENTS) & (numbers == np.floor(numbers))):
            places.append(numbers.astype(np.int64) - 1)
        else:
            raise IndexError
    return places
