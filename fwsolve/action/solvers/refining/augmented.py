"""The augmented Lagrangian of an event on one mesh (Nocedal and Wright, chapter 17).

The action's integrand is L = max over p of p·x' − H, which is ½|u|² for the least noise u with
x' = b + σu. Where σσᵀ is singular the maximum takes a penalty ½ δ (p − p̄)², which vanishes once the
anchor p̄ has converged to p. So multipliers enforce both the event and the equations of motion.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fwsolve.action.bounds.walls import noise_walls
from fwsolve.action.chart import Chart, Motion
from fwsolve.action.dynamics import Derivatives
from fwsolve.action.events.constraint import Constraint
from fwsolve.action.solution import Solution
from fwsolve.action.solvers.refining import krylov
from fwsolve.action.solvers.refining.banded import Factor
from fwsolve.arrays import Floats

# First values for a start with a costate, and for one without. They are in units of the action.
_PENALTY = {True: 1e4, False: 1e2}
_BARRIER = {True: 1e-3, False: 1e-1}
# The penalty on the equations of motion: at most, since more costs digits. A path that lasts for
# many relaxation times could slide by exploiting a weak one, so it starts stiffer and may go
# higher.
_STIFFEST_MOTION, _STIFFEST_IF_LONG, _LONG = 1e6, 1e8, 10
_OF_DRAWN = 10  # the action of a drawn start is seldom more than this times its minimum
_UNMOVED = 0.03  # of its value: the least scale of a coordinate that the noise does not yet reach
_UNFINISHED = 0.01  # of the span: a start that misses the event by more is as good as new
_FAINT = 0.2  # of the action: a multiplier times the span, which is 2 for a linear problem
_CURVATURE_FLOOR = 1e-2  # keeps the preconditioner positive along a free direction
_NEAR_WALL = 0.98  # of the way there. A solved path that keeps further off needs no barrier.
_ROOM_PER_STEP = 0.9  # the share of the way to a wall that one step may cover


class Point(NamedTuple):
    path: Floats
    integrand: Floats  # (N,)
    costate: Floats
    speed: Floats  # x'
    covariance: Floats  # σσᵀ + δ, (N, m) or (N, m, m)
    precision: Floats  # its inverse
    derivatives: Derivatives
    excess: Floats
    multiplier: Floats  # the event's next one
    merit: float  # ∞ outside the SDE's domain


class Augmented:
    """S − λ·g + ½ρ|g|² on a fixed mesh, with multipliers that move between steps."""

    def __init__(self, constraint: Constraint, start: Solution) -> None:
        window = self.window = constraint.window
        self.constraint, self.mesh = constraint, start.mesh
        self.walls = noise_walls(window)
        self.walled = bool(np.isfinite(self.walls).any())
        self.reference = window.reference(self.mesh.ts)
        self.chart = Chart.between(self.walls, self.reference) if self.walled else None
        self.start = start = self._inside(start)
        self.refusals = 0  # of paths on which the SDE is undefined

        away = start.path - self.reference
        extent, spread = np.abs(away).max(0), window.spread
        linear = np.max((extent / np.where(spread > 0, spread, np.inf)) ** 2) / 2
        self.typical = start.rate if 0 < start.rate < np.inf else linear or 1.0  # action
        if np.isnan(start.rate) and not (self.walled or window.unforced.any()):
            # A drift that stiffens can make a path far dearer than its linearisation says.
            drawn = self.mesh.weights @ (start.noise_in(window) ** 2).sum(1) / 2
            self.typical = max(self.typical, np.nan_to_num(drawn, posinf=0) / _OF_DRAWN)
        scale = np.maximum(extent, spread * np.sqrt(2 * min(self.typical, linear or np.inf)))
        fallback = np.abs(window.x0) + np.abs(self.reference).max(0) + 1
        # An output on a flat stretch of its curve has hardly moved, but the next step may move it.
        scale = np.maximum(scale, _UNMOVED * np.abs(window.x0) * (spread == 0) * (scale > 0))
        self.scale = np.where(scale > 0, scale, fallback)  # of each coordinate

        warm = start.costate is not None
        self.anchor = np.zeros_like(away) if start.costate is None else start.costate
        self.stiffness, self.barrier = _PENALTY[warm], _BARRIER[warm] if self.walled else 0.0
        used = away / np.where(away > 0, *(self.walls[::-1, None] - self.reference))
        if self.chart:
            used *= np.where(away > 0, self.chart.above, self.chart.below) == 0
        if warm and not (used > _NEAR_WALL).any():
            self.barrier = 0.0
        self.slides = window.unforced.any() and self.mesh.horizon * window.paces.slowest > _LONG
        if warm and self.slides:
            self.stiffness = _STIFFEST_MOTION
        self.span, self.multiplier = self.scale, np.zeros_like(self.scale)  # of the event's excess
        if not constraint.fixed_end:
            rise = np.sum(constraint.expand(self.mesh, start.path).gradient * away)
            self.span = np.fmax(np.abs(constraint.excess(self.mesh, self.reference)), abs(rise))
            self.multiplier = 2 * self.typical / self.span
        if start.multiplier is not None:
            self.multiplier = start.multiplier
        missed = np.abs(constraint.excess(self.mesh, start.path)) > _UNFINISHED * self.span
        if missed.any() and not self.slides:  # a stiff penalty would wrench it out of shape
            self.stiffness = _PENALTY[False]
        # A path that coasts to the event has a faint multiplier, which a one-sided penalty would
        # switch on and off at every step. So such a path is held to the event's edge.
        faint = 0 < self.multiplier[0] * self.span[0] < _FAINT * self.typical
        self.on_edge = constraint.fixed_end or (warm and bool(faint))

    @property
    def penalty(self) -> Floats:
        """ρ."""
        return self.stiffness * self.typical / self.span**2

    @property
    def slack(self) -> Floats:
        """δ, (m,)."""
        duration = min(1 / self.window.paces.fastest, self.mesh.horizon)
        stiffness = min(self.stiffness, _STIFFEST_IF_LONG if self.slides else _STIFFEST_MOTION)
        return self.window.unforced * self.scale**2 / (self.typical * duration * stiffness)

    def at(self, path: Floats) -> Point:
        mesh, dynamics, slack = self.mesh, self.constraint.dynamics, self.slack
        xs = self.window.x0 + path
        values = dynamics.coefficients(mesh.ts, xs)
        chart = self.chart
        speed = chart.slope(path) * mesh.slopes(chart.to_y(path)) if chart else mesh.slopes(path)
        residual = speed - values.drift + slack * self.anchor
        if values.noise.ndim == 2:
            covariance = values.variance + slack
            precision = 1 / covariance
            costate = precision * residual
        else:
            covariance = values.covariance + np.diag(slack)
            precision = _inverses(covariance)
            costate = (precision @ residual[..., None])[..., 0]
        integrand = (costate * residual - slack * self.anchor**2).sum(1) / 2
        derivatives = dynamics.derivatives(mesh.ts, xs, costate)
        if self.barrier:
            integrand, derivatives = self._kept_off_walls(path, integrand, derivatives)
        excess = self.constraint.excess(mesh, path)
        multiplier = self.multiplier - self.penalty * excess
        if not self.on_edge:
            multiplier = np.maximum(multiplier, 0)
        counted = np.where(multiplier == 0, self.multiplier / self.penalty, excess)
        merit = mesh.weights @ integrand - counted @ (multiplier + self.multiplier) / 2
        defined = np.isfinite(merit + sum(part.sum() for part in derivatives))
        self.refusals += not defined
        merit = float(merit) if defined else np.inf
        return Point(
            path,
            integrand,
            costate,
            speed,
            covariance,
            precision,
            derivatives,
            excess,
            multiplier,
            merit,
        )

    def _kept_off_walls(
        self, path: Floats, integrand: Floats, derivatives: Derivatives
    ) -> tuple[Floats, Derivatives]:
        """Add a logarithmic barrier, which is 0 on the noise-free path and is later removed.

        Without it, Newton's method is drawn to points on a wall where the integrand is 0/0.
        """
        weight = self.barrier * self.typical / (self.mesh.horizon * self.window.size)
        per_room = np.where(self.window.frozen, 0, 1 / (self.walls[:, None] - self.reference))
        used = (path - self.reference) * per_room
        slope, bend = (per_room * used / (1 - used)).sum(0), ((per_room / (1 - used)) ** 2).sum(0)
        rows, columns = self.window.structure.coupling.squared.entries
        h_xx = derivatives.h_xx.copy()
        h_xx[:, rows == columns] -= weight * bend
        return (
            integrand + weight * (-np.log1p(-used) - used).sum((0, 2)),
            Derivatives(derivatives.h_x - weight * slope, derivatives.h_px, h_xx),
        )

    def violation(self, point: Point) -> float:
        """The first-order change in the action that meeting the constraints exactly would make."""
        defect = np.abs(self.slack * (point.costate - self.anchor) * point.costate).sum(1)
        multipliers = np.maximum(np.abs(point.multiplier), np.abs(self.multiplier))
        of_event = multipliers @ np.abs(point.excess)
        return float(of_event + self.mesh.weights @ defect + self.barrier * self.typical)

    def release_edge(self, point: Point, allowed: float) -> bool:
        """Let the path into the event, if it is held at the edge against its own pull."""
        if self.constraint.fixed_end or point.multiplier[0] * self.span[0] >= -allowed:
            return False
        self.on_edge, self.multiplier = False, 0 * self.multiplier
        return True

    def resolves(self, point: Point) -> bool:
        """Whether the action is good to about 1%. Beside a wall, a coarse mesh inflates it."""
        tails = self.mesh.series(point.integrand)[:, -1, 0]
        return bool(np.abs(tails) @ self.mesh.widths < 0.01 * point.merit)

    def usual_cost(self, change: Floats) -> float:
        """Twice the order of what a change of path costs, unless it is along a flat valley."""
        squares = self.mesh.weights @ ((change / self.scale) ** 2).sum(1)
        return float(self.typical * self.window.paces.slowest * squares)

    def unresolved(self, path: Floats) -> float:
        """The largest move in any cell's last Legendre mode, relative to the coordinate's scale."""
        y = self.chart.to_y(path) if self.chart else path
        return float((self.mesh.tails(y) / self.scale).max())

    def quadratic(
        self, point: Point, damping: float = 0.0
    ) -> tuple[Factor, Floats, krylov.Operator]:
        """A factor of the Hessian's main part, and the gradient and Hessian whitened by it.

        `damping` adds that many times the `usual_cost` of a step to its cost.
        """
        mesh, fixed_end, chart = self.mesh, self.constraint.fixed_end, self.chart
        weights, coupling = mesh.weights[:, None], self.window.structure.coupling
        pulled = not fixed_end and bool(point.multiplier[0])
        pull = np.zeros_like(point.path)  # of the event
        if pulled:
            expansion = self.constraint.expand(mesh, point.path)
            pull = point.multiplier * expansion.gradient
        elif fixed_end:
            pull[-1] = point.multiplier
        derivatives, precision = point.derivatives, point.precision
        if self.slides and self.stiffness >= _STIFFEST_MOTION and not self.barrier:
            # So stiff a penalty turns a tiny defect into a large error of the costate.
            costate = np.where(self.window.unforced, self.anchor, point.costate)
            xs = self.window.x0 + point.path
            derivatives = self.constraint.dynamics.derivatives(mesh.ts, xs, costate)
        derivatives = derivatives._replace(h_x=point.derivatives.h_x + pull / weights)
        slope = np.ones_like(pull)
        if chart:
            slope = chart.slope(point.path)
            motion = Motion(point.path, point.speed, point.costate, point.covariance)
            derivatives = chart.derivatives(coupling, motion, derivatives)
            precision = precision * (slope**2 if precision.ndim == 2 else _outer(slope))
        force = mesh.slopes_transposed(weights * slope * point.costate) - weights * derivatives.h_x
        factor = Factor(
            mesh,
            coupling,
            derivatives,
            precision,
            self.scale,
            _CURVATURE_FLOOR * self.typical / mesh.horizon,
            self.penalty * slope[-1] ** 2 * fixed_end,
            damping * self.typical * self.window.paces.slowest,
        )
        if not pulled:
            return (
                factor,
                factor.pulled_back(force),
                lambda z: z - factor.pulled_back(factor.remainder(factor.path(z))),
            )
        normal = np.sqrt(self.penalty) * factor.pulled_back(slope * expansion.gradient)
        drawn = point.multiplier * slope

        def hessian(z: Floats) -> Floats:
            change = factor.path(z)
            bent = factor.remainder(change) + drawn * expansion.bend(slope * change)
            return z - factor.pulled_back(bent) + normal * (normal @ z)

        return factor, factor.pulled_back(force), hessian

    def moved(self, path: Floats, change: Floats) -> Floats:
        """Take a step in the chart, bent so that it approaches a wall without reaching it."""
        if not self.chart:
            return path + change
        y = self.chart.to_y(path)
        room = np.where(change > 0, self.walls_in_chart[1] - y, y - self.walls_in_chart[0])
        step = change / (1 + (change / (_ROOM_PER_STEP * room + 1e-300)) ** 4) ** 0.25
        return self.chart.to_path(y + step)

    @cached_property
    def walls_in_chart(self) -> Floats:
        assert self.chart is not None
        finite = np.isfinite(self.walls)
        return np.where(finite, self.chart.to_y(np.where(finite, self.walls, 0)), self.walls)

    def _inside(self, start: Solution) -> Solution:
        """Pull a start back within the walls."""
        low, high = self.walls
        within = (start.path > low) & (start.path < high)
        if within.all():
            return start
        if start.costate is not None and within.any(0).all():
            # A solved path overshoots only between its old nodes, and must stay as close as it was.
            ts, columns = start.mesh.ts, zip(start.path.T, within.T, strict=True)
            path = np.column_stack([np.interp(ts, ts[ok], x[ok]) for x, ok in columns])
            return replace(start, path=path)
        away = start.path - self.reference
        room = 0.98 * np.where(away > 0, high - self.reference, self.reference - low) + 1e-300
        squeezed = away / (1 + np.minimum(np.abs(away / room), 1e9) ** 8) ** 0.125
        return replace(start, path=self.reference + squeezed)


def _outer(values: Floats) -> Floats:
    return values[:, :, None] * values[:, None]


def _inverses(matrices: Floats) -> Floats:
    """Of covariances, scaled to a unit diagonal first. NaN if one is singular."""
    root = np.sqrt(np.einsum("nii->ni", matrices))
    both = root[:, None] * root[..., None]
    try:
        inverses = np.linalg.inv(matrices / both)
    except np.linalg.LinAlgError:
        return np.full_like(matrices, np.nan)
    return np.where(np.einsum("nii->ni", inverses)[..., None] > 0, inverses / both, np.nan)
