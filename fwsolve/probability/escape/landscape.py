"""The potential of a drift b = −M∇V, about a stable point.

With constant noise and a constant M, where M + Mᵀ = σσᵀ, the density exp(−V/ε) is stationary and V
is the quasipotential. Gradient, rotated-gradient and underdamped Langevin systems are of this kind.
M can be read at the stable point: it is −AΣ, for the Jacobian A and the stationary covariance Σ of
the linearised SDE. In one dimension every SDE has a potential, with M = σ(x)²/2.

Points here are y, with x = x0 + √(εΣ) y, and heights are V/ε. So the well is ½|y|² near its bottom.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_continuous_lyapunov
from scipy.special import roots_sh_legendre

from fwsolve.action.bounds.walls import noise_walls
from fwsolve.action.dynamics import Coefficients
from fwsolve.action.window import Window
from fwsolve.arrays import Floats

Margin = Callable[[Floats], Floats]  # from points (n, m) to (n,), which is 0 or more in the event

_AT_REST = 0.05  # widths of the well, which is a height of 0.001
_NEUTRAL = 1e-10  # of the largest: a decay or a variance this small is rounding
_ASYMMETRY = 1e-6  # of a Hessian, or change of σ, that is put down to rounding
_CHECKS, _BESIDE = 24, 0.1  # points at which that is checked, and how far off the path, relatively
_NEWTON_STEPS, _NEWTON_REST = 30, 1e-6
_NODES = 96  # of the quadrature for a height
_DIRECTIONS, _DISTANCES = 32, (0.7, 1.2, 2.0, 3.0)  # of starts, in search of other wells
_DESCENT_STEPS, _STRIDE = 80, 0.1  # the longest step is this share of the way to the saddle


class NoFormulaError(Exception):
    """An assumption of the Eyring–Kramers formula fails. The message says which."""


class Landscape:
    """V/ε about x0, which must be a stable point. Use it only where `require_potential` passes."""

    def __init__(self, window: Window, epsilon: float) -> None:
        self.window, self.size = window, window.size
        jacobian = window.structure.uses.dense(window.start.jacobian[0])
        eigenvalues = np.linalg.eigvals(jacobian)
        if eigenvalues.real.max() >= -_NEUTRAL * np.abs(eigenvalues).max():
            raise NoFormulaError("x0 is not a linearly stable point of the drift")
        self.eigenvalues = eigenvalues
        covariance = solve_continuous_lyapunov(jacobian, -epsilon * window.start.covariance[0])
        self.axes = _square_root(covariance)
        self._to_gradient = np.linalg.inv(jacobian @ self.axes)
        self.linear_drift = np.linalg.solve(self.axes, jacobian @ self.axes)
        if np.linalg.norm(self.gradients(np.zeros((1, self.size)))) > _AT_REST:
            raise NoFormulaError(
                "x0 is not at rest: start at the stable point, where the drift is 0"
            )

    def states(self, points: Floats) -> Floats:
        return self.window.x0 + points @ self.axes.T

    def points(self, states: Floats) -> Floats:
        return np.linalg.solve(self.axes, (states - self.window.x0).T).T

    def _coefficients(self, points: Floats) -> Coefficients:
        return self.window.dynamics.coefficients(np.zeros(len(points)), self.states(points))

    def _relative_noise(self, values: Coefficients) -> Floats:
        return values.variance.sum(1) / self.window.start.variance.sum()

    def noise(self, points: Floats) -> Floats:
        """σ² over its value at x0, (n,). In more than one dimension it has to be 1."""
        return self._relative_noise(self._coefficients(points))

    def gradients(self, points: Floats) -> Floats:
        values = self._coefficients(points)
        return values.drift @ self._to_gradient.T / self._relative_noise(values)[:, None]

    def hessian(self, point: Floats) -> Floats:
        """Where the noise varies, this holds only at points of rest."""
        values = self._coefficients(point[None])
        jacobian = self.window.structure.uses.dense(values.jacobian[0])
        return self._to_gradient @ jacobian @ self.axes / self._relative_noise(values)

    def height(self, point: Floats) -> float:
        """Above x0, by integrating the gradient along a straight line."""
        nodes, weights = roots_sh_legendre(_NODES)
        return float(weights @ self.gradients(np.outer(nodes, point)) @ point)

    def require_potential(self, path: Floats) -> None:
        """Check about a path that b = −M∇V, which makes the Hessian symmetric."""
        if self.size == 1:
            return
        lengths = np.r_[0, np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum()]
        evenly = np.searchsorted(lengths, np.linspace(0, lengths[-1], _CHECKS))
        # Beside the path, since on an axis of symmetry any drift looks like a gradient.
        aside = np.random.default_rng(0).normal(size=(_CHECKS, self.size)) / np.sqrt(self.size)
        points = path[evenly] + _BESIDE * np.linalg.norm(path, axis=1).max() * aside
        change = np.abs(self._coefficients(points).noise - self.window.start.noise)
        scale = np.sqrt(self.window.start.variance[0])
        if not (change.reshape(_CHECKS, self.size, -1).max(2) <= _ASYMMETRY * scale).all():
            raise NoFormulaError("the noise depends on the state, in more than one dimension")
        for hessian in map(self.hessian, points):
            if not np.abs(hessian - hessian.T).max() <= _ASYMMETRY * np.abs(hessian).max():
                raise NoFormulaError(
                    "the drift is not −M∇V for a constant matrix M, so the stationary density is "
                    "not known to be exp(−V/ε)"
                )

    def rest_near(self, point: Floats) -> Floats | None:
        """A point where the drift is 0, by Newton's method."""
        for _ in range(_NEWTON_STEPS):
            gradient, hessian = self.gradients(point[None])[0], self.hessian(point)
            if not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
                return None
            if np.linalg.norm(gradient) < _NEWTON_REST:
                return point
            point = point - np.linalg.lstsq(hessian, gradient)[0]
        return None

    def lowest_other_well(self, margin: Margin, reach: float) -> float:
        """The least height that descents come to, away from x0 and without meeting the event.

        They start up to a few times `reach` from x0, mostly along the well's widest axes.
        """
        widest = np.eye(self.size)[::-1][: _DIRECTIONS // 4]
        mixed = np.random.default_rng(0).normal(size=(_DIRECTIONS - 2 * len(widest), self.size))
        mixed *= np.linalg.norm(self.axes, axis=0)
        directions = np.vstack([widest, -widest, mixed / np.linalg.norm(mixed, axis=1)[:, None]])
        points = np.vstack([reach * distance * directions for distance in _DISTANCES])
        low, high = noise_walls(self.window)
        moves = points @ self.axes.T
        points = points[((moves > low) & (moves < high)).all(1)]
        if not len(points):
            return np.inf
        sizes, before = np.ones(len(points)), np.zeros_like(points)
        met = np.zeros(len(points), bool)
        for _ in range(_DESCENT_STEPS):
            met |= margin(points) >= 0
            gradients = np.nan_to_num(self.gradients(points), posinf=0, neginf=0)
            overshot = (gradients * before).sum(1) < 0
            longest = _STRIDE * reach / (np.linalg.norm(gradients, axis=1) + 1e-300)
            sizes = np.minimum(sizes * np.where(overshot, 0.5, 1.2), longest)
            points, before = points - sizes[:, None] * gradients, gradients
        distances = np.linalg.norm(points, axis=1)
        settled = np.linalg.norm(before, axis=1) < _AT_REST
        away = (distances > reach / 2) | (settled & (distances > 1))
        ends = np.unique(points[away & ~met].round(1), axis=0)
        return float(np.nanmin([np.inf, *map(self.height, ends)]))


def _square_root(covariance: Floats) -> Floats:
    """L with LLᵀ = Σ and its widest axis last, whatever the units of the coordinates."""
    scale = np.sqrt(np.abs(covariance.diagonal()))
    if scale.all():
        variances, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
        if variances[0] > _NEUTRAL * variances[-1]:
            return scale[:, None] * axes * np.sqrt(variances)
    raise NoFormulaError("the noise does not spread in every direction about x0")
