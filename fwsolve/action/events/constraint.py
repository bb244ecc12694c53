"""One row of some conditions, as a constraint on a path that is given on a mesh."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fwsolve.action.dynamics import Dynamics
from fwsolve.action.events.conditions import Conditions
from fwsolve.action.mesh import Mesh
from fwsolve.action.solution import Rounding
from fwsolve.action.time_mesh import Kinks, find_kinks
from fwsolve.action.window import Window
from fwsolve.arrays import Floats

_GROWTH = 2.5  # from one cell to the next, away from an end of the path
_CELL_SPAN = 3  # relaxation times to a cell of a first mesh
_MOST_EVEN_CELLS = 48


class Expansion(NamedTuple):
    """A margin to second order about a path."""

    gradient: Floats  # (N, m)
    bend: Callable[[Floats], Floats]  # the Hessian times a change of path


@lru_cache(maxsize=8)
def _weights(mesh: Mesh, decay: float) -> Floats:
    """Of the terminal and the running part at each node, (N, 2)."""
    last = np.arange(len(mesh.ts)) == len(mesh.ts) - 1
    return np.column_stack([last, mesh.discounted_weights(decay)])


@dataclass(frozen=True, eq=False)
class Constraint:
    """Paths are (N, m), as x − x0."""

    window: Window
    conditions: Conditions
    row: int
    relief: float = 0.0  # added to the margin, to approach a hard event by stages
    rounding: Rounding | None = None

    @property
    def dynamics(self) -> Dynamics:
        return self.window.dynamics if self.rounding is None else self.rounding.dynamics

    @property
    def fixed_end(self) -> bool:
        return self.conditions.target is not None

    @property
    def decay(self) -> float:
        return float(self.conditions.decay[self.row])

    @property
    def noise_free_margin(self) -> float:
        return float(self.excess(self.window.mesh, self.window.path)[0])

    def rounded(self, rounding: Rounding | None) -> "Constraint":
        return replace(self, rounding=rounding)

    def weights(self, mesh: Mesh) -> Floats:
        """Of the terminal and the running part at each node, (N, 2)."""
        return _weights(mesh, self.decay)

    def excess(self, mesh: Mesh, path: Floats) -> Floats:
        """The margin, (1,); for a fixed end, the miss in each coordinate."""
        if self.conditions.target is not None:
            return path[-1] - self.conditions.target
        if not self.conditions.has_memory(self.row):
            if (halves := self.conditions.half_spaces) is not None:
                return path[-1:] @ halves.normal[self.row] - halves.gap[self.row] + self.relief
            end = self.conditions.terms(self.row, mesh.ts[-1:], self.window.x0 + path[-1:]).values
            return end[:, 0] + self.relief + end[:, 1] * self.weights(mesh)[:, 1].sum()
        values = self.conditions.terms(self.row, mesh.ts, self.window.x0 + path).values
        return np.array([self._summed(mesh, values[..., None]).sum() + self.relief])

    def expand(self, mesh: Mesh, path: Floats) -> Expansion:
        conditions, xs = self.conditions, self.window.x0 + path
        moving = ~self.window.frozen
        if conditions.half_spaces is not None:  # the Hessian has rank 1, so one launch gives it
            normal = conditions.half_spaces.normal[self.row]
            if not conditions.has_memory(self.row):
                return Expansion(self.weights(mesh)[:, :1] * normal * moving, np.zeros_like)
            terms = conditions.terms(self.row, mesh.ts, xs, 0 * xs + normal / (normal @ normal))
            along = self._summed(mesh, terms.bends) * moving
            gradient = self._summed(mesh, terms.gradients) * moving
            return Expansion(gradient, lambda change: along * (change @ (normal * moving))[:, None])
        # Without a running part, only the last node matters.
        some = slice(None) if conditions.has_memory(self.row) else slice(-1, None)

        def bend(change: Floats) -> Floats:
            bends = np.zeros((len(xs), 2, len(moving)))
            if not conditions.affine:
                terms = conditions.terms(self.row, mesh.ts[some], xs[some], change[some])
                bends[some] = terms.bends
            return self._summed(mesh, bends) * moving

        gradients = np.zeros((len(xs), 2, len(moving)))
        gradients[some] = conditions.terms(self.row, mesh.ts[some], xs[some]).gradients
        return Expansion(self._summed(mesh, gradients) * moving, bend)

    def _summed(self, mesh: Mesh, parts: Floats) -> Floats:
        """The terminal part counts at the end alone, and may be undefined before."""
        weights = self.weights(mesh)[..., None]
        return (weights * np.where(weights != 0, parts, 0)).sum(1)

    def first_mesh(self, time: float) -> Mesh:
        """For an event at `time`: graded to the drift at the ends, and to the event's memory."""
        window, paces = self.window, self.window.paces
        finest = max(2 / max(paces.fastest, self.decay / 1.5), 1e-9 * time)
        steps = np.arange(np.log(time / 4 / finest) / np.log(_GROWTH))
        gaps = finest * _GROWTH**steps
        count = int(np.clip(time * paces.gentlest / _CELL_SPAN, 4, _MOST_EVEN_CELLS))
        early = gaps[gaps > 1 / paces.fastest] if self.fixed_end or not window.steady else gaps[:0]
        extra = np.r_[time - gaps, early, np.arange(count) * time / count]
        known = window.mesh.with_edges(self.conditions.timing.mesh.edges)
        return known.until(time).with_edges(extra)

    def kinks_along(self, mesh: Mesh, path: Floats, ts: Floats) -> Kinks:
        """Where the path crosses a kink in x, of the coefficients or of the running part."""
        conditions, remembers = self.conditions, self.conditions.has_memory(self.row)

        def sample(ts: Floats) -> tuple[Floats, Floats]:
            xs = self.window.x0 + mesh.path_at(path, ts)
            drift, variance, branch = self.dynamics.samples(ts, xs)
            if not remembers:
                return np.hstack([drift, variance]), branch
            terms = conditions.terms(self.row, ts, xs)
            return np.hstack([drift, variance, terms.values[:, 1:]]), branch + np.pi * terms.branch

        times, jumps = find_kinks(sample, ts)
        apart = np.abs(times[:, None] - conditions.timing.kinks).min(1, initial=np.inf)
        of_state = apart > 1e-9 * mesh.horizon
        return Kinks(times[of_state], jumps[of_state])
