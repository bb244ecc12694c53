"""Events as the solvers see them: one traced margin, and a row of numbers for each instance."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwsolve.action.dynamics import at_points
from fwsolve.action.mesh import Mesh
from fwsolve.action.time_mesh import TimeMesh, merged, time_mesh
from fwsolve.action.window import Window
from fwsolve.arrays import Bools, Floats, Ints
from fwsolve.sde.trace import sparsity
from fwsolve.sde.trace.branches import branch
from fwsolve.sde.trace.program import STATE, TIME, Program, Traced, reached_from


class HalfSpaces(NamedTuple):
    """A row's margin depends on x only through normal·(x − x0), which must at some time reach gap.

    For a row with no decay, the margin is just that less the gap.
    An event that can say this of itself is screened in bulk, and its starts are aimed.
    """

    normal: Floats  # (rows, m)
    gap: Floats  # (rows,)


class Terms(NamedTuple):
    """At n points. The second axis is for the terminal and the running part."""

    values: Floats  # (n, 2)
    gradients: Floats  # (n, 2, m)
    bends: Floats  # (n, 2, m): the Hessians times the changes that were given
    branch: Floats  # (n,), of the running part


@dataclass(frozen=True, eq=False)
class Conditions:
    """A problem is solved by meeting any one of its rows, as a line has two sides."""

    traced: Traced  # from (t, x, data) to the terminal part, the running part and the decay
    data: Floats  # (rows, d)
    problem: Ints  # (rows,), ascending from 0
    decay: Floats  # (rows,)
    free_time: Bools  # (rows,): whether the time must be searched for
    any_time: bool  # whether an earlier time counts, even if it is never cheaper
    timing: TimeMesh  # of the SDE and the margin together
    half_spaces: HalfSpaces | None = None
    allowance: float = 0.0  # a noise-free margin of minus this counts as met
    target: Floats | None = None  # x1 − x0 of an `Endpoint`
    followed: Floats | jax.Array | None = None  # `data`, or that x1, as jax.grad sees it

    @classmethod
    def single(cls, traced: Traced, window: Window, decay: float, any_time: bool) -> "Conditions":
        data, zero = np.zeros((1, 1)), np.zeros(1)
        timing = window.timing
        if _depends_on_time(traced.program):
            own = time_mesh(traced.program, traced.numbers, window.horizon, window.x0, zero)
            timing = merged(timing, own)
        return cls(
            traced, data, np.zeros(1, int), zero + decay, np.array([any_time]), any_time, timing
        )

    @property
    def problems(self) -> int:
        return int(self.problem[-1]) + 1

    def rows_of(self, problem: int) -> range:
        return range(*np.searchsorted(self.problem, [problem, problem + 1]))

    @property
    def time_free(self) -> bool:
        return not _depends_on_time(self.traced.program)

    @cached_property
    def affine(self) -> bool:
        """Whether the margin is an affine function of the path."""
        return max(sparsity.degrees(self.traced.program)) <= sparsity.AFFINE

    @cached_property
    def is_flat(self) -> bool:
        """Whether the margin sees the path through one linear function."""
        return self.half_spaces is not None or self.affine

    def has_memory(self, row: int) -> bool:
        """Whether the margin depends on more of the path than its end."""
        if self.half_spaces is not None:
            return bool(self.decay[row])
        return self.traced.program.results[1] in reached_from(self.traced.program, TIME, STATE)

    def of_rows(self, rows: range | Ints) -> "Conditions":
        """Some of the rows, with their problems numbered anew."""
        halves = self.half_spaces and HalfSpaces(*(values[rows] for values in self.half_spaces))
        return replace(
            self,
            data=self.data[rows],
            problem=np.unique(self.problem[rows], return_inverse=True)[1],
            decay=self.decay[rows],
            free_time=self.free_time[rows],
            half_spaces=halves,
        )

    def at_horizon(self) -> "Conditions":
        return replace(self, free_time=np.zeros_like(self.free_time))

    def terms(self, row: int, ts: Floats, xs: Floats, changes: Floats | None = None) -> Terms:
        fixed = self.traced.numbers, self.data[row]
        changes = 0 * xs if changes is None else changes
        return Terms(*at_points(_terms, self.traced.program, fixed, ts, xs, changes))

    def margins(self, row: int, mesh: Mesh, xs: Floats, only_end: bool = False) -> Floats:
        """The margin at every node of states (N, m), or of several paths of them (n, N, m).

        With `only_end`, the other nodes may be left out.
        """
        if only_end and not self.has_memory(row):
            ends = xs[..., -1, :].reshape(-1, xs.shape[-1])
            values = self.terms(row, np.full(len(ends), mesh.horizon), ends).values
            weight = mesh.discounted_weights(self.decay[row]).sum() if values[0, 1] else 0.0
            return (values[:, 0] + weight * values[:, 1]).reshape(*xs.shape[:-2], 1)
        flat = xs.reshape(-1, xs.shape[-1])
        values = self.terms(row, np.resize(mesh.ts, len(flat)), flat).values
        terminal, running = values.T.reshape(2, -1, len(mesh.ts))
        if running.any():
            terminal = terminal + mesh.integrated(running.T, self.decay[row]).T
        return terminal.reshape(xs.shape[:-1])

    def number_gradients(self, row: int, ts: Floats, xs: Floats) -> list[Floats]:
        """Of the three results: (n, 3, numbers) and (n, 3, d)."""
        fixed = self.traced.numbers, self.data[row]
        return at_points(_number_gradients, self.traced.program, fixed, ts, xs)


def waiting_is_free(window: Window, conditions: Conditions) -> bool:
    """Whether any path can be delayed at no cost, so that the horizon is a cheapest time."""
    if not (window.steady and conditions.time_free):
        return False
    return bool(conditions.terms(0, np.zeros(1), window.x0[None]).values[0, 1] >= 0)


def _depends_on_time(program: Program) -> bool:
    return not reached_from(program, TIME).isdisjoint(program.results)


def _terms(
    program: Program, numbers: jax.Array, data: jax.Array, points: jax.Array
) -> tuple[jax.Array, ...]:
    def at(point: jax.Array) -> tuple[jax.Array, ...]:
        t, (x, change) = point[0], point[1:].reshape(2, -1)
        parts = [
            jax.jvp(
                jax.value_and_grad(lambda x, i=i: program(numbers, t, x, data)[i]), (x,), (change,)
            )
            for i in (0, 1)
        ]
        (values, gradients), (_, bends) = jax.tree.map(lambda *both: jnp.stack(both), *parts)
        every = program.values(numbers, t, x, data)
        return values, gradients, bends, branch(program, every, program.results[1])

    return jax.vmap(at)(points)


def _number_gradients(
    program: Program, numbers: jax.Array, data: jax.Array, points: jax.Array
) -> tuple[jax.Array, jax.Array]:
    def results(numbers: jax.Array, data: jax.Array, point: jax.Array) -> jax.Array:
        return jnp.stack(program(numbers, point[0], point[1:], data))

    return jax.vmap(jax.jacrev(results, (0, 1)), (None, None, 0))(numbers, data, points)
