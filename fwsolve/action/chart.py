"""Coordinates that go as the root of the distance to a wall.

Where the noise fades like that root, as Jacobi's and CIR's do, this is Lamperti's transform. A
polynomial in x can rest on a wall at its nodes for nothing, as the action there is 0/0, and that
gives false minima. A polynomial in these coordinates cannot.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fwsolve.arrays import Floats

_FLAT = 1e-100  # a frequency that leaves no curve


@dataclass(frozen=True, eq=False)
class Chart:
    """x − x0 = φ(y), with φ(0) = 0 and φ'² = (1 + below·φ)(1 − above·φ).

    Both fields are (m,): the reciprocals of the distances from x0 to the walls, or 0 for no wall.
    """

    below: Floats
    above: Floats

    @cached_property
    def frequency(self) -> Floats:
        """k in φ‴ = −k²φ'."""
        return np.maximum(np.sqrt(self.below * self.above), _FLAT)

    def _roots(self, path: Floats) -> tuple[Floats, Floats]:
        lower, upper = 1 + self.below * path, 1 - self.above * path
        return np.sqrt(np.maximum(lower, 0)), np.sqrt(np.maximum(upper, 0))

    def to_y(self, path: Floats) -> Floats:
        sine = self.frequency * path / sum(self._roots(path))
        return 2 * np.arcsin(np.clip(sine, -1, 1)) / self.frequency

    def to_path(self, y: Floats) -> Floats:
        """Beyond a wall, y is reflected."""
        half = self.frequency * y / 2
        chord = np.sin(half) / self.frequency
        return chord * (2 * np.cos(half) + (self.below - self.above) * chord)

    def slope(self, path: Floats) -> Floats:
        """φ'."""
        lower, upper = self._roots(path)
        return lower * upper

    def bend(self, path: Floats) -> Floats:
        """φ''."""
        return (self.below - self.above) / 2 - self.below * self.above * path
