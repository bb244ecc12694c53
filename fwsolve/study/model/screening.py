"""Which pairs of line and outage are proved safe without a solve. Importing this imports JAX.

Let r(c) be the farthest that a path of action below the cutoff moves the flow c·(x − x₀). It obeys
the triangle inequality, so after the outage of branch k, the flow of line l moves by at most
r(c_l) + |L| r(c_k), where L is the distribution factor. With r known for each branch, that settles
nearly every pair from a few numbers, whatever the model. The rest get a bound of their own.
"""

from dataclasses import dataclass

import numpy as np

from fwsolve.action.window import window_of
from fwsolve.arrays import Bools, Floats
from fwsolve.overload.heating import needed_flow
from fwsolve.overload.limit import SIGNS
from fwsolve.overload.lines import Lines
from fwsolve.overload.screen import floors
from fwsolve.sde.equation import SDE

# r is sought between these multiples of |c|, which are MW of the injections, to within 1%.
_LEAST_MOVE, _MOST_MOVE = 1e-4, 1e6
_BISECTIONS = 12
_AT_LIMIT = 1e-6  # of the limit: a pair so near it is left to the solver


@dataclass(frozen=True, eq=False)
class Screen:
    """Proofs that rates are at least `cutoff`."""

    sde: SDE
    horizon: float
    cutoff: float

    def clears(self, lines: Lines) -> Bools:
        """Whether each line's temperature rate is proved to be at least the cutoff."""
        gaps = self.safe_flow(lines.tau, lines._start)[:, None] - SIGNS * lines.flow[:, None]
        window = window_of(self.sde, self.horizon)
        return floors(window, lines.sensitivity, gaps).min(axis=1) >= self.cutoff

    def safe_flow(self, tau: Floats, theta0: Floats) -> Floats:
        """The flow below which a line that starts at θ₀ does not overload within the horizon."""
        steady = np.where(tau > 0, needed_flow(tau, theta0, self.horizon), 1.0)
        return np.where((tau > 0) & (theta0 > 1 - _AT_LIMIT), 0.0, steady) - _AT_LIMIT

    def reach(self, sensitivity: Floats) -> Floats:
        """An upper bound on r for each row of `sensitivity`, and ∞ where none can be proved."""
        size = np.linalg.norm(sensitivity, axis=1)
        direction = sensitivity / np.where(size > 0, size, 1)[:, None]
        low, high = np.full(len(size), _LEAST_MOVE), np.full(len(size), _MOST_MOVE)
        for _ in range(_BISECTIONS):
            move = np.sqrt(low * high)
            too_far = self.clears(Lines(direction / move[:, None], np.zeros(len(size)), 0.0))
            low, high = np.where(too_far, low, move), np.where(too_far, move, high)
        return np.where((high < _MOST_MOVE) | (size == 0), high * size, np.inf)
