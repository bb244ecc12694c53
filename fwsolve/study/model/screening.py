"""Which pairs of line and outage need no solve of their own. Importing this imports JAX.

Let r(c) be the farthest that a path of action below the cutoff moves the flow c·(x − x₀). It obeys
the triangle inequality, so after the outage of branch k, the flow of line l moves by at most
r(c_l) + |L| r(c_k), where L is the distribution factor. With r known for each branch, that settles
nearly every pair from a few numbers, whatever the model.

√Θ is a norm of the flow, so an outage that changes the flow by at most d raises √Θ by at most d. A
line that stays below √Θ = 1 − d on all those paths is thus safe after every such outage, and one
solve stands for the thousands of distant outages that barely touch it.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fwsolve.arrays import Bools, Floats
from fwsolve.errors import ConvergenceWarning
from fwsolve.overload.heating import needed_flow
from fwsolve.overload.lines import Lines
from fwsolve.overload.rates import temperature_rate
from fwsolve.overload.screen import above_cutoff
from fwsolve.sde.equation import SDE
from fwsolve.status import Status

# r is sought between these multiples of |c|, which are MW of the injections.
_LEAST_MOVE, _MOST_MOVE = 1e-4, 1e6
_PROOFS = 12  # bisections, which leave r within 1%
_SOLVES, _SOLVED_RANGE = 6, 1000  # likewise by the solver, down to r over this: within 12%
_CHANGES = np.array([3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1])  # the values of d that are tried
_AT_LIMIT = 1e-6  # of the limit: a pair so near it is left to the solver


@dataclass(frozen=True, eq=False)
class Screen:
    """Shows that rates are at least `cutoff`."""

    sde: SDE
    horizon: float
    cutoff: float

    def clears(self, lines: Lines) -> Bools:
        """Whether each line's temperature rate is proved to be at least the cutoff."""
        return above_cutoff(self.sde, lines, horizon=self.horizon, cutoff=self.cutoff)

    def solves_above(self, lines: Lines) -> Bools:
        """Like `clears`, but by the solver. A solve that falls short clears nothing."""
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            found = temperature_rate(self.sde, lines, horizon=self.horizon, cutoff=self.cutoff)
        return (found.converged | (found.status == Status.ABOVE)) & (found.rate >= self.cutoff)

    def safe_flow(self, tau: Floats, theta0: Floats) -> Floats:
        """The flow below which a line that starts at θ₀ does not overload within the horizon."""
        steady = np.where(tau > 0, needed_flow(tau, theta0, self.horizon), 1.0)
        return np.where((tau > 0) & (theta0 > 1 - _AT_LIMIT), 0.0, steady) - _AT_LIMIT

    def reach(self, sensitivity: Floats) -> Floats:
        """An upper bound on r for each row of `sensitivity`, and ∞ where none can be proved."""
        size = np.linalg.norm(sensitivity, axis=1)
        unknown = np.where(size > 0, np.inf, 0)
        low, high = _LEAST_MOVE * size, _MOST_MOVE * size
        return _bisected(self.clears, sensitivity, unknown, low, high, _PROOFS)

    def solved_reach(self, sensitivity: Floats, proved: Floats) -> Floats:
        """A tighter bound on r, for models of which little can be proved."""
        size = np.linalg.norm(sensitivity, axis=1)
        high = np.where(np.isfinite(proved), proved, _SOLVED_RANGE * size)
        return _bisected(
            self.solves_above, sensitivity, proved, high / _SOLVED_RANGE, high, _SOLVES
        )

    def harmless_change(self, lines: Lines) -> Floats:
        """For each line, a change d in its flow that keeps its rate above the cutoff, or 0."""
        rows = np.repeat(np.arange(len(lines)), len(_CHANGES))
        scale = 1 / (1 - np.tile(_CHANGES, len(lines)))
        stricter = Lines(
            lines.sensitivity[rows] * scale[:, None],
            lines.flow[rows] * scale,
            lines.tau[rows],
            lines._start[rows] * scale**2,
        )
        return (self.solves_above(stricter).reshape(len(lines), -1) * _CHANGES).max(axis=1)


def _bisected(
    is_safe: Callable[[Lines], Bools],
    sensitivity: Floats,
    known: Floats,
    low: Floats,
    high: Floats,
    steps: int,
) -> Floats:
    """The least limit found at which each row, as a line with no flow, is safe; or else `known`."""
    for _ in range(steps):
        limit = np.sqrt(low * high)
        scaled = sensitivity / np.where(limit > 0, limit, 1)[:, None]
        holds = is_safe(Lines(scaled, np.zeros(len(limit)), 0.0))
        low, high = np.where(holds, low, limit), np.where(holds, limit, high)
        known = np.where(holds, limit, known)
    return known
