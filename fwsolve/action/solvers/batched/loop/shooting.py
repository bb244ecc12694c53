"""From a noise to its path, the event's margin, and the margin's gradient. This is compiled code.

The path solves the collocation equations of `action/mesh.py`, a cell at a time. Each cell is solved
by Picard's iteration, with every coordinate's own decay taken implicitly, as in waveform relaxation
(Lelarasmee, Ruehli and Sangiovanni-Vincentelli, 1982). An iteration evaluates the SDE at all nodes
of all the batch at once, which vectorises far better than Runge–Kutta stages do. The adjoint
equations are solved likewise, backwards. Nothing is inverted, so the noise may be degenerate.

Here the batch is the last axis: values at a cell's nodes are (m, nodes, batch).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwsolve.action.dynamics import Model
from fwsolve.action.solvers.batched.basis import DEGREE, Grid
from fwsolve.action.solvers.batched.loop.products import applied, over_nodes, total
from fwsolve.arrays import Either
from fwsolve.sde.trace.branches import branch
from fwsolve.sde.trace.program import STATE, Program

_MOST_SWEEPS = 40  # a cell that needs more is too wide
_WATCHED_NODE = DEGREE // 3  # here and at the last node, an iteration is seen to settle
_ROUNDING = 1e-13


class Form(NamedTuple):
    """All that the code depends on, besides shapes."""

    model: Model
    event: Program
    uncoupled: bool  # whether the Jacobian is diagonal

    @property
    def key(self) -> tuple[object, ...]:
        return self.model.key, self.event.key, self.uncoupled


class Paths(NamedTuple):
    """The last solution, from which the next iteration starts."""

    lefts: Either  # (cells, m, batch): x − x0 at each cell's left edge
    rises: Either  # (cells, m, nodes, batch): from there
    adjoints: Either  # the same shape: ∂margin/∂x' times the weights


class Margin(NamedTuple):
    value: Either  # (batch,); NaN if the path or its adjoint was not found
    by_noise: Either  # (k, modes, batch)
    by_time: Either
    by_shift: Either  # (m, batch): the derivative in a shift of the whole path
    squares: Either  # the squared norm of the gradient in the noise, outside the basis too


@dataclass(frozen=True)
class Shooting:
    form: Form
    numbers: jax.Array
    event_numbers: jax.Array
    grid: Grid
    cells: jax.Array
    adjoint_cells: jax.Array  # 0 if only the paths and the margin are wanted
    data: jax.Array  # (d, batch): the event's rows
    offset: jax.Array  # (m, batch): the event is evaluated at x + offset
    normal: jax.Array  # (m, batch): unless 0, the margin is normal·(x − x0) − 1 instead

    @property
    def x0(self) -> jax.Array:
        return self.form.model.start(self.numbers)

    def field(self, cell: jax.Array, v: jax.Array, time: jax.Array) -> Callable[..., jax.Array]:
        """From x − x0 to T·b + √T·σv, which is the path's slope in unit time."""
        model, mixing = self.form.model, self.form.model.mixed
        program = mixing or model.program  # σv = s(Fv), and Fv need only be worked out once
        ts = (self.grid.times[cell, :, None] * time).ravel()
        coefficients = program.of_state(self.numbers, ts)
        times, v = jnp.tile(time, DEGREE), (v * jnp.sqrt(time)).reshape(len(v), -1)
        if mixing:
            v = coefficients(jnp.zeros((model.size, len(ts))))[2][..., 0] @ v

        def slopes(moves: jax.Array) -> jax.Array:
            states = self.x0[:, None] + moves.reshape(model.size, -1)
            drift, noise, *_ = coefficients(model.seen(self.numbers, states))
            # An early iterate may overshoot the edge of a square root's domain.
            noise = jnp.where(jnp.isnan(noise), 0, noise)
            if mixing or noise.ndim == 2:
                push = noise.reshape(model.size, -1) * v
            else:
                push = noise[..., 0] @ v if noise.shape[2] == 1 else jnp.sum(noise * v, 1)
            return (times * drift + push).reshape(moves.shape)

        return slopes

    def margin_part(self, cell: jax.Array, moves: jax.Array, time: jax.Array) -> jax.Array:
        """What one cell adds to the margin, (batch,)."""
        event, numbers, shares = self.form.event, self.event_numbers, self.grid.times[cell, :, None]
        states = self.x0[:, None, None] + self.offset[:, None] + moves
        data = jnp.tile(self.data, DEGREE)
        running = event(numbers, (shares * time).ravel(), states.reshape(len(states), -1), data)[1]
        running = jnp.broadcast_to(running, data.shape[1:]).reshape(DEGREE, -1)
        last = cell == self.cells - 1
        # The terminal part may be undefined before the end, so it is shown a constant there.
        end = jnp.where(last, states[:, -1], jax.lax.stop_gradient(states[:, -1]))
        terminal, _, decay = event(numbers, jnp.where(last, time, 0), end, self.data)
        weights = self.grid.weights[cell, :, None] * time * jnp.exp(decay * time * (shares - 1))
        own = jnp.sum(weights * running, 0) + jnp.where(last, terminal, 0)
        relaxed = jnp.where(last, jnp.sum(self.normal * moves[:, -1], 0) - 1, 0)
        return jnp.where((self.normal != 0).any(0), relaxed, own)

    def evaluate(
        self, z: jax.Array, time: jax.Array, paths: Paths, tolerance: jax.Array
    ) -> tuple[Margin, Paths]:
        """For noises z (k, modes, batch) and times (batch,)."""
        grid, decays = self.grid, self.grid.decays[:, None, None]

        def noise(cell: jax.Array) -> jax.Array:
            return applied(grid.modes[cell], z)

        def cross(cell: jax.Array, left: jax.Array, guess: jax.Array, value: jax.Array) -> tuple:
            slopes, resolvents = self.field(cell, noise(cell), time), grid.resolvents[cell]
            rise, found = _fixed_point(
                lambda y: resolvents @ (slopes(left[:, None] + y) + decays * y),
                guess,
                tolerance,
                _ROUNDING * (jnp.abs(self.x0)[:, None] + jnp.abs(left)),
            )
            value += jnp.where(found, self.margin_part(cell, left[:, None] + rise, time), jnp.nan)
            return value, jnp.where(found, left + rise[:, -1], jnp.nan), rise

        def forwards(cell: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            value, left, lefts, rises = carry
            value, right, rise = cross(cell, left, rises[cell], value)
            return value, right, _put(lefts, left, cell), _put(rises, rise, cell)

        zero, each = jnp.zeros(paths.lefts.shape[1:]), jnp.zeros_like(time)
        first = each, zero, paths.lefts, paths.rises
        value, _, lefts, rises = jax.lax.fori_loop(0, self.cells, forwards, first)

        def cross_back(
            cell: jax.Array, later: jax.Array, guess: jax.Array, margin: Margin
        ) -> tuple:
            moves = lefts[cell, :, None] + rises[cell]
            slopes, back = jax.vjp(
                lambda x, v, T: self.field(cell, v, T)(x), moves, noise(cell), time
            )
            pull, by_time = jax.grad(lambda *a: self.margin_part(cell, *a).sum(), (0, 1))(
                moves, time
            )
            source = pull + later[:, None] * (np.arange(DEGREE) == DEGREE - 1)[:, None]
            transposed = grid.resolvents[cell].mT
            diagonal = back(jnp.ones_like(guess))[0] if self.form.uncoupled else None

            def by_state(adjoint: jax.Array) -> jax.Array:
                return back(adjoint)[0] if diagonal is None else diagonal * adjoint

            adjoint, found = _fixed_point(
                lambda p: transposed @ (by_state(p) + decays * p + source),
                guess,
                tolerance,
                jnp.zeros(()),
            )
            _, by_noise, by_pace = back(adjoint)
            # The adjoint weighs what the iteration left undone, so the value is good to its square.
            undone = total(adjoint * (slopes - applied(grid.derivative[cell], rises[cell])))
            margin = Margin(
                margin.value + jnp.where(found, undone, jnp.nan),
                margin.by_noise + applied(grid.modes[cell].T, by_noise),
                margin.by_time + by_time + by_pace,
                margin.by_shift + over_nodes(pull),
                margin.squares + total(by_noise**2 / grid.weights[cell, :, None]),
            )
            return margin, over_nodes(by_state(adjoint) + source), adjoint

        def backwards(index: jax.Array, carry: tuple) -> tuple:
            (margin, later, adjoints), cell = carry, self.cells - 1 - index
            margin, earlier, adjoint = cross_back(cell, later, adjoints[cell], margin)
            return margin, earlier, _put(adjoints, adjoint, cell)

        last = Margin(value, jnp.zeros_like(z), each, zero, each), zero, paths.adjoints
        margin, _, adjoints = jax.lax.fori_loop(0, self.adjoint_cells, backwards, last)
        return margin, Paths(lefts, rises, adjoints)

    def crosses_a_kink(self, time: jax.Array, paths: Paths) -> jax.Array:
        """Whether the coefficients or the event switch branch along each path, (batch,)."""
        event, model = self.form.event, self.form.model

        def at(t: jax.Array, moves: jax.Array, data: jax.Array) -> jax.Array:
            x = self.x0 + moves
            values = event.values(self.event_numbers, t, x, data)
            own = branch(event, values, event.results[1], by=(STATE,))
            return model.branch(self.numbers, t, x) + np.pi * own

        def widen(cell: jax.Array, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, ...]:
            moves = paths.lefts[cell, :, None] + paths.rises[cell]
            ts = self.grid.times[cell, :, None] * time
            branches = jax.vmap(jax.vmap(at, (0, 1, 1)), (0, 1, None))(ts, moves, self.data)
            return jnp.minimum(ends[0], branches.min(0)), jnp.maximum(ends[1], branches.max(0))

        # From well before the first node, since a path may start right beside a kink.
        early = 1e-3 * self.grid.times[0, 0] * time, 1e-3 * paths.rises[0, :, 0], self.data
        first = jax.vmap(at, (0, 1, 1))(*early)
        low, high = jax.lax.fori_loop(0, self.adjoint_cells, widen, (first, first))
        return 1.0 * (low < high)


def _put(cells: jax.Array, values: jax.Array, cell: jax.Array) -> jax.Array:
    """`cells.at[cell].set(values)` would check its bounds, in operations of their own."""
    return jax.lax.dynamic_update_index_in_dim(cells, values, cell, 0, allow_negative_indices=False)


def _fixed_point(
    update: Callable[[jax.Array], jax.Array],
    start: jax.Array,
    tolerance: jax.Array,
    floor: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Iterate until no member of the batch changes. One that does not settle is set to 0."""

    def watched(values: jax.Array) -> jax.Array:
        return jnp.abs(values[:, _WATCHED_NODE]) + jnp.abs(values[:, -1])

    def sweep(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        count, old, _ = carry
        new = update(old)
        size = watched(new)
        allowed = tolerance * size + floor + _ROUNDING * size.max(0)
        return count + 1, new, (watched(new - old) > allowed).any(0)

    first: tuple[jax.Array, ...] = jnp.zeros((), int), start, jnp.ones(start.shape[-1], bool)
    _, values, moving = jax.lax.while_loop(
        lambda carry: (carry[0] < _MOST_SWEEPS) & carry[2].any(), sweep, first
    )
    found = ~moving & jnp.isfinite(watched(values)).all(0)
    return jnp.where(found, values, 0), found
