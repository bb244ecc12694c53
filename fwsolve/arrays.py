"""Array types, and checks that turn users' numbers into them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fwsolve.errors import InputError

Floats = NDArray[Any]  # of float64, which NumPy's own hints lose in many operations
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Either = Any  # an array of NumPy or of JAX, in code that runs both outside and inside a compilation


def finite(name: str, value: Any) -> Floats:
    """Return a float64 copy of `value`, or say which entry is not a finite number."""
    if isinstance(value, float | int) and abs(value) < 1e300:
        return np.array(float(value))
    try:
        if np.iscomplexobj(value) or value is None:
            raise TypeError
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold real numbers, but is {value!r:.80}.") from None
    if not (holds := np.isfinite(array)).all():
        require(name, array, holds, "finite")
    return array


def require(name: str, array: Floats, holds: Any, wanted: str) -> None:
    """Raise an error that names the first entry of `array` for which `holds` is false."""
    if holds is not True and not np.all(holds):
        index = np.unravel_index(np.argmin(holds), np.shape(holds) or array.shape)
        place = f"{name}[{', '.join(map(str, index))}]" if index else name
        raise InputError(f"{name} must be {wanted}, but {place} is {array[index]:g}.")


def positive(name: str, value: Any) -> float:
    """Return `value` as one positive number."""
    if isinstance(value, float | int) and 0 < value < 1e300:
        return float(value)
    array = finite(name, value)
    if array.size != 1:
        raise InputError(f"{name} must be one number, but has shape {array.shape}.")
    require(name, array, array.item() > 0, "positive")
    return array.item()


def one_each(name: str, value: Any, count: int, of: str) -> Floats:
    """Spread one number over `count` things, or check that there is one for each."""
    array = finite(name, value)
    if array.ndim > 1 or array.size not in (1, count):
        raise InputError(
            f"{name} must be one number or one for each of the {count} {of}, "
            f"but has shape {array.shape}."
        )
    return array if array.shape == (count,) else np.full(count, array.item())
