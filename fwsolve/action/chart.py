"""Coordinates that go as the root of the distance to a wall.

Where the noise fades like that root, as Jacobi's and CIR's do, this is Lamperti's transform. A
polynomial in x can rest on a wall at its nodes for nothing, as the action there is 0/0, and that
gives false minima. A polynomial in these coordinates cannot.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fwsolve.action.dynamics import Derivatives
from fwsolve.action.structure import Pattern
from fwsolve.arrays import Floats

_FLAT = 1e-100  # a frequency that leaves no curve
_LEAVING = 30  # times its first distance from a wall: a path that goes further starts sharply in y


class Motion(NamedTuple):
    """At the nodes of a path, in x."""

    path: Floats
    speed: Floats
    costate: Floats
    covariance: Floats  # ∂²H/∂p², (N, m) or (N, m, m)


@dataclass(frozen=True, eq=False)
class Chart:
    """x − x0 = φ(y), with φ(0) = 0 and φ'² = (1 + below·φ)(1 − above·φ).

    Both fields are (m,): the reciprocals of the distances from x0 to the walls, or 0 for no wall.
    """

    below: Floats
    above: Floats

    @classmethod
    def between(cls, walls: Floats, reference: Floats) -> "Chart":
        """For those of the walls (2, m) that the noise-free path does not begin right beside."""
        distance = np.abs(walls)
        apart = _LEAVING * distance > np.abs(walls[:, None] - reference).max(1)
        return cls(*np.where(apart, 1 / distance, 0))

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

    def derivatives(self, coupling: Pattern, motion: Motion, of_x: Derivatives) -> Derivatives:
        """Those of H(φ(y), q/φ'(y)), which is the Hamiltonian of y and its costate q = φ'p."""
        (rows, columns), (wide_rows, wide_columns) = coupling.entries, coupling.squared.entries
        slope, bend = self.slope(motion.path), self.bend(motion.path)
        ratio, own = bend / slope, rows == columns
        turn = ratio * motion.costate  # −∂p/∂y
        if motion.covariance.ndim == 2:
            covariance = motion.covariance[:, rows] * own
        else:
            covariance = motion.covariance[:, rows, columns]
        stretched, turned = of_x.h_px * slope[:, columns], covariance * turn[:, columns]
        h_px = (stretched - turned) / slope[:, rows]
        h_px[:, own] -= ratio * motion.speed / slope
        h_xx = of_x.h_xx * slope[:, wide_rows] * slope[:, wide_columns]
        for places in coupling.places_in_square:
            h_xx[:, places] += turn[:, rows] * (turned / 2 - stretched)
        flow = (2 * ratio**2 + self.frequency**2) * motion.costate * motion.speed
        h_xx[:, wide_rows == wide_columns] += bend * of_x.h_x + flow
        return Derivatives(slope * of_x.h_x - turn * motion.speed, h_px, h_xx)
