"""`descent` on `shooting` as one compiled loop, and its launch for noises that share a mesh."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwsolve.action.events.conditions import Conditions
from fwsolve.action.solvers.batched import descent, lbfgs
from fwsolve.action.solvers.batched.basis import DEGREE, Grid
from fwsolve.action.solvers.batched.descent import Effort, End, Response, Start, Stop, Trial
from fwsolve.action.solvers.batched.one_kernel import as_one_kernel
from fwsolve.action.solvers.batched.shooting import Form, Margin, Paths, Shooting
from fwsolve.action.window import Window
from fwsolve.arrays import Floats
from fwsolve.compiled import launch_each
from fwsolve.progress import out_of_time

BATCH = 8  # noises to a launch. More vectorise no better, and spill out of the fastest cache.
# Steps × cells × coordinates that take about a second, so that Ctrl-C and time limits act soon.
_STEPS_AT_ONCE, _FEWEST_STEPS = 2**16, 12
_WORTH_FREEING = 2**16  # numbers


class _Carry(NamedTuple):
    """From one step to the next."""

    steps_left: jax.Array  # negative once every start has stopped
    state: descent.State
    noise: jax.Array  # of the trials, (k, modes, batch)
    margin: Margin  # of the last trials
    paths: Paths


def _descend(
    form: Form, numbers: jax.Array, event_numbers: jax.Array, *arrays: jax.Array
) -> tuple[jax.Array, ...]:
    """`settings` and each row of `table` are laid out by `Kernel.run`."""
    *parts, settings, table = arrays
    grid, size = Grid(*parts), form.model.size
    columns = np.cumsum([len(Start._fields), form.event.shapes[2][0], size, size])

    def for_shooting(trial: Trial) -> jax.Array:
        noise = trial.direction * jnp.exp(trial.log_radius)[:, None]
        return noise.reshape(BATCH, grid.modes.shape[2], -1).T

    def in_rows(values: jax.Array) -> jax.Array:
        return values.T.reshape(BATCH, -1)

    def begin() -> tuple[_Carry, list[jax.Array], list[jax.Array]]:
        starts, *event, noise = jnp.split(table, columns, axis=1)
        state = descent.begin(Start(*starts.T), noise, Effort(*settings[2:]))
        z, zero = for_shooting(state.trial), jnp.zeros(BATCH)
        margin = Margin(zero, jnp.zeros_like(z), zero, jnp.zeros((size, BATCH)), zero)
        empty = jnp.zeros((len(grid.times), size, DEGREE, BATCH))
        first = _Carry(settings[2], state, z, margin, Paths(empty[:, :, 0], empty, empty))
        return first, list(settings[:2].astype(int)), [part.T for part in event]

    first, cells, event = as_one_kernel(begin)
    shooting = Shooting(form, numbers, event_numbers, grid, *cells, *event)

    def step(carry: _Carry) -> _Carry:
        state, trial = carry.state, carry.state.trial
        margin, paths = shooting.evaluate(carry.noise, trial.time, carry.paths, trial.tolerance)

        def take_in() -> tuple[descent.Iterate, lbfgs.Lesson]:
            response = Response(
                margin.value, margin.by_time, margin.squares, in_rows(margin.by_noise)
            )
            return descent.take_in(table[:, : columns[0]], state, response)

        now, lesson = as_one_kernel(take_in)
        memory = lbfgs.remembered(state.memory, lesson)

        def go_on() -> tuple[jax.Array, jax.Array, Trial, jax.Array]:
            starts, effort = table[:, : columns[0]], Effort(*settings[2:])
            ends, trial = descent.go_on(starts, effort, now, memory)
            running = (End(*ends.T).stop == Stop.NOT_YET).any()
            return jnp.where(running, carry.steps_left - 1, -1), ends, trial, for_shooting(trial)

        steps_left, ends, trial, noise = as_one_kernel(go_on)
        return _Carry(
            steps_left, descent.State(now._replace(end=ends), memory, trial), noise, margin, paths
        )

    last = jax.lax.while_loop(lambda carry: carry.steps_left >= 0, step, first)

    def report() -> jax.Array:
        end, margin = last.state.end, last.margin
        end = end._replace(kinked=shooting.crosses_a_kink(end.time, last.paths))
        noise = last.state.now.direction * jnp.exp(end.log_radius)[:, None]
        return jnp.hstack([jnp.stack(end, 1), noise, in_rows(margin.by_noise), margin.by_shift.T])

    return as_one_kernel(report), *last.paths


class Place(NamedTuple):
    """Where a launch left one noise's path."""

    paths: Paths
    column: int

    def path(self) -> tuple[Floats, Floats]:
        """x − x0 and the adjoint at the nodes, each (N, m)."""
        own = Paths(*(values[..., self.column, None] for values in self.paths))
        return _moves(own)[0], _at_nodes(own.adjoints)[0]


def _at_nodes(values: Floats) -> Floats:
    """From (cells, m, nodes, batch) to (batch, N, m)."""
    return values.transpose(3, 0, 2, 1).reshape(values.shape[3], -1, values.shape[1])


def _moves(paths: Paths) -> Floats:
    moves = paths.lefts[:, :, None] + paths.rises
    moves[:-1] += 0 * paths.lefts[1:, :, None]  # a cell that failed leaves NaN to the next
    return _at_nodes(moves)


class Launched(NamedTuple):
    """Arrays have a row for each start."""

    table: Floats  # (n, fields of `End`)
    end: End
    noise: Floats  # (n, modes × k), where it ended
    by_noise: Floats  # the margin's derivatives at the last trial
    by_shift: Floats  # (n, m)
    batches: list[Paths]

    def places(self) -> list[Place]:
        return [Place(self.batches[i // BATCH], i % BATCH) for i in range(len(self.table))]

    def paths(self) -> Floats:
        """x − x0 (n, N, m); NaN from where one could not be followed."""
        paths = np.concatenate([_moves(batch) for batch in self.batches])[: len(self.table)]
        paths[np.isnan(self.end.margin), -DEGREE:] = np.nan
        return paths


class Kernel(NamedTuple):
    window: Window
    conditions: Conditions
    grid: Grid
    cells: int

    def run(self, rows: Floats, effort: Effort, *, adjoint: bool = True) -> Launched:
        """Each row holds a `Start`, the `data`, `offset` and `normal` of `Shooting`, and a noise.

        Starts compete only within a batch, so those of one problem should be neighbours.
        """
        dynamics, traced, count = self.window.dynamics, self.conditions.traced, len(rows)
        affordable = max(_STEPS_AT_ONCE // (self.cells * self.window.size), _FEWEST_STEPS)
        steps = 0 if out_of_time() else min(effort.most_steps, affordable)
        settings = np.array([self.cells, self.cells * adjoint, steps, *effort[1:]], float)
        fixed = dynamics.numbers, traced.numbers, *self.grid, settings
        # The last start is repeated to fill the last batch.
        rows = rows[np.minimum(np.arange(count + -count % BATCH), count - 1)]
        results = launch_each(
            _descend,
            (Form(dynamics.model, traced.program),),
            [(*fixed, batch) for batch in rows.reshape(-1, BATCH, rows.shape[1])],
        )
        batches = [Paths(*(part[: self.cells] for part in result[1:])) for result in results]
        if results[0][2].size > _WORTH_FREEING:  # most of its cells were not used
            batches = [Paths(*map(np.copy, paths)) for paths in batches]
        table = np.concatenate([result[0] for result in results])[:count]
        first, last = len(End._fields), table.shape[1] - self.window.size
        middle = (first + last) // 2
        parts = table[:, first:middle], table[:, middle:last], table[:, last:]
        return Launched(table[:, :first], End(*table.T[:first]), *parts, batches)
