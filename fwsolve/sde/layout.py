"""States and noises as diffrax users write them, laid out as the vectors that solvers use."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fwsolve.arrays import Floats, finite
from fwsolve.errors import InputError
from fwsolve.sde.trace.program import Shape
from fwsolve.sde.trace.tracing import concrete, gathered, is_followed

PyTree = Any  # an array, or dicts, tuples and registered classes of arrays
_VECTOR = jax.tree.structure(0)


def _is_array(value: PyTree) -> bool:
    """Lists and tuples of numbers are arrays, however deeply nested. Those of arrays are trees."""
    if type(value) in (np.ndarray, float, int):
        return True
    if type(value) not in (list, tuple):
        return jax.tree_util.treedef_is_leaf(jax.tree.structure(value))
    parts = [item for item in value if type(item) in (list, tuple)]
    if parts:
        alike = len(parts) == len(value) and len(set(map(len, parts))) == 1
        return alike and all(map(_is_array, parts))
    return all(_is_array(item) and np.ndim(item) == 0 for item in value)


@dataclass(frozen=True)
class Layout:
    """The structure of a state. Its leaves lie end to end, in the order of `jax.tree.leaves`."""

    tree: Any  # a PyTreeDef
    shapes: tuple[Shape, ...]

    @classmethod
    def of(cls, x0: PyTree) -> "Layout":
        if _is_array(x0):
            return cls(_VECTOR, (finite("x0", concrete(gathered(x0))).shape or (1,),))
        leaves, tree = jax.tree.flatten(x0, is_leaf=_is_array)
        return cls(tree, tuple(finite("x0", concrete(gathered(leaf))).shape for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def is_vector(self) -> bool:
        return self.tree == _VECTOR and len(self.shapes[0]) == 1

    @property
    def names(self) -> list[str]:
        """Of each coordinate: x1, x2, ... for a vector, and otherwise as it would be indexed."""
        if self.is_vector:
            return [f"x{index + 1}" for index in range(self.size)]
        paths = jax.tree.leaves_with_path(self.tree.unflatten(range(len(self.shapes))))
        return [
            f"x{jax.tree_util.keystr(path)}{list(index) if index else ''}"
            for (path, _), shape in zip(paths, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    def restored(self, flat: Floats | jax.Array) -> PyTree:
        """From (..., m) to the user's structure, with the leading axes on each leaf."""
        if self.is_vector:
            return flat
        leaves, first = [], 0
        for shape in self.shapes:
            size = math.prod(shape)
            leaves.append(flat[..., first : first + size].reshape(flat.shape[:-1] + shape))
            first += size
        return self.tree.unflatten(leaves)

    def leaves(self, name: str, value: PyTree) -> list[Any]:
        """The parts of `value` that stand where x0 has its leaves."""
        try:
            return self.tree.flatten_up_to(value)
        except (ValueError, TypeError):
            raise InputError(
                f"{name} must have the structure of x0, {self.tree}, but has "
                f"{jax.tree.structure(value)}."
            ) from None

    def flattened(self, name: str, state: PyTree, leading: int = 0) -> Floats | jax.Array:
        """From the user's structure to (..., m). It is a JAX array if `jax.grad` follows it."""
        given = [gathered(leaf) for leaf in self.leaves(name, state)]
        parts = []
        for leaf, shape in zip(given, self.shapes, strict=True):
            plain = finite(name, concrete(leaf))
            own = plain.shape[leading:]
            if own != shape and not (own == () and shape == (1,)):
                raise InputError(f"{name} has shape {own}, but x0 has shape {shape}.")
            parts.append((leaf if is_followed(leaf) else plain).reshape(*plain.shape[:leading], -1))
        return (jnp if any(map(is_followed, parts)) else np).concatenate(parts, -1)

    def drift(self, value: PyTree) -> jax.Array:
        """What the user's drift returned, as (m,)."""
        parts = [real("drift", leaf) for leaf in self.leaves("The drift", value)]
        for part, shape in zip(parts, self.shapes, strict=True):
            if part.shape != shape and not (part.ndim == 0 and shape == (1,)):
                raise InputError(
                    f"drift returned shape {part.shape}, but x0 has shape {shape}. "
                    "Return one entry for each coordinate."
                )
        return _joined([part if part.ndim == 1 else part.ravel() for part in parts])

    def diffusion(self, value: PyTree) -> jax.Array:
        """What the user's diffusion returned, as (m,) for independent noises or as (m, k)."""
        if hasattr(value, "as_matrix"):
            return self._operator(value)
        if _is_array(value) and self.tree != _VECTOR:
            value = real("diffusion", value)
            if value.ndim == 0:
                return jnp.broadcast_to(value, (self.size,))
        parts = [real("diffusion", leaf) for leaf in self.leaves("The diffusion", value)]
        pairs = list(zip(parts, self.shapes, strict=True))
        if all(part.shape in (shape, ()) for part, shape in pairs):
            full = [jnp.broadcast_to(p, shape) if p.shape != shape else p for p, shape in pairs]
            return _joined([part if part.ndim == 1 else part.ravel() for part in full])
        noises = parts[0].shape[-1:]
        for part, shape in pairs:
            if part.shape != shape + noises or not part.size:
                raise InputError(
                    f"diffusion returned shape {part.shape}. Return one number or shape {shape} "
                    f"for independent noises, or ({', '.join([*map(str, shape), 'k'])}) for k "
                    "shared ones."
                )
        return _joined([part.reshape(-1, *noises) for part in parts])

    def _operator(self, operator: Any) -> jax.Array:
        import lineax

        if operator.out_size() != self.size:
            raise InputError(
                f"diffusion returned an operator with {operator.out_size()} outputs, but x0 has "
                f"{self.size} entries."
            )
        diagonal = lineax.is_diagonal(operator) and operator.in_size() == self.size
        return real("diffusion", lineax.diagonal(operator) if diagonal else operator.as_matrix())


def _joined(parts: list[jax.Array]) -> jax.Array:
    return parts[0] if len(parts) == 1 else jnp.concatenate(parts)


def real(name: str, value: Any) -> jax.Array:
    """What a user's function returned, as a float64 array."""
    if isinstance(value, jax.Array) and value.dtype == np.float64 and not value.weak_type:
        return value
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must return numbers, but {str(error)[:200]}") from None
    if jnp.iscomplexobj(array):
        raise InputError(
            f"{name} returned complex numbers. Write real and imaginary parts as two coordinates."
        )
    return array.astype(jnp.float64)
