"""Trust-region steps and the least curvature of a Hessian near the identity, by Lanczos.

See Gould, Lucidi, Roma and Toint, Solving the trust-region subproblem using the Lanczos method
(1999).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fwsolve.arrays import Floats

Operator = Callable[[Floats], Floats]

_MOST_VECTORS = 120


class Step(NamedTuple):
    change: Floats
    length: float
    gain: float  # that the quadratic model promises


@dataclass(frozen=True)
class Subspace:
    """A Hessian restricted to a Krylov space, in its eigenbasis."""

    basis: Floats  # (k, n)
    curvatures: Floats  # (k,), ascending
    rotation: Floats  # (k, k)
    gradient: Floats  # (k,), the vector that the space grew from
    leak: float  # how strongly the space couples to the rest

    def _coordinates(self, radius: float) -> Floats:
        shift = max(-self.curvatures[0], 0.0) * (1 + 1e-10) + 1e-12
        for _ in range(30):
            step = -self.gradient / (self.curvatures + shift)
            length = np.sqrt(step @ step)
            if length <= 1.05 * radius:
                break
            shift += (length / radius - 1) * length**2 / np.sum(step**2 / (self.curvatures + shift))
        return step

    def step(self, radius: float) -> Step:
        """The best step within `radius`."""
        step = self._coordinates(radius)
        promised = -step @ (self.gradient + self.curvatures * step / 2)
        return Step(self.rotation @ step @ self.basis, float(np.sqrt(step @ step)), float(promised))

    @property
    def gain_by_gradient(self) -> float:
        """What the gradient promises if every curvature is taken as positive."""
        return float(np.sum(self.gradient**2 / (np.abs(self.curvatures) + 1e-12)) / 2)

    def residual(self, radius: float) -> float:
        return abs(self.leak * (self.rotation[-1] @ self._coordinates(radius)))


def _subspaces(hessian: Operator, start: Floats) -> Iterator[Subspace]:
    length = float(np.linalg.norm(start))
    most = min(_MOST_VECTORS, len(start))
    basis, matrix = np.empty((most + 1, len(start))), np.zeros((most + 1, most + 1))
    if not np.isfinite(length):
        raise np.linalg.LinAlgError
    basis[0] = start / length if length else len(start) ** -0.5
    for size in range(1, most + 1):
        image, known = hessian(basis[size - 1]), basis[:size]
        overlap = known @ image
        image -= overlap @ known
        image -= (known @ image) @ known
        leak = float(np.sqrt(image @ image))
        matrix[size - 1, size - 1], matrix[size, size - 1] = overlap[-1], leak
        last = size == most or not leak > 1e-12
        if last or size % (4 if size < 32 else 12) == 0:
            curvatures, rotation = np.linalg.eigh(matrix[:size, :size])
            yield Subspace(known, curvatures, rotation, length * rotation[0], leak)
        if last:
            return
        basis[size] = image / leak


def model(hessian: Operator, gradient: Floats, radius: float) -> Subspace:
    """A space large enough to hold the trust-region step."""
    for space in _subspaces(hessian, gradient):
        _, length, promised = space.step(radius)
        if length * space.residual(radius) <= 1e-3 * min(length**2, promised):
            break
    return space


def least_curvature(hessian: Operator, probe: Floats) -> tuple[float, Floats]:
    """The Hessian's least eigenvalue, to as many digits as its sign needs, and its direction."""
    for space in _subspaces(hessian, probe):
        lowest = space.curvatures[0]
        if lowest > 0:
            # As for conjugate gradients: a small residual leaves no room for a negative direction.
            if space.residual(np.inf) < 1e-4 * np.linalg.norm(probe) / np.sqrt(len(probe)):
                break
        elif abs(space.leak * space.rotation[-1, 0]) < -0.1 * lowest:
            break
    return float(lowest), space.rotation[:, 0] @ space.basis
