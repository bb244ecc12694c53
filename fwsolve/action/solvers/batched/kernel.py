"""`descent` on `shooting` as one compiled loop, and its launch for noises that share a mesh."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwsolve.action.events.conditions import Conditions
from fwsolve.action.solvers.batched import descent, lbfgs, ray
from fwsolve.action.solvers.batched.basis import DEGREE, Grid
from fwsolve.action.solvers.batched.descent import Response, Trial
from fwsolve.action.solvers.batched.landing import Landing, Place, moves_of
from fwsolve.action.solvers.batched.one_kernel import as_one_kernel
from fwsolve.action.solvers.batched.products import total
from fwsolve.action.solvers.batched.shooting import Form, Margin, Paths, Shooting
from fwsolve.action.solvers.batched.shots import Shot
from fwsolve.action.solvers.batched.states import Effort, End, Start, Stop
from fwsolve.action.window import Window
from fwsolve.arrays import Floats
from fwsolve.compiled import launch_each
from fwsolve.progress import out_of_time

BATCH = 8  # noises to a launch. More vectorise no better, and spill out of the fastest cache.
# Steps × cells × coordinates that take about a second, so that Ctrl-C and time limits act soon.
_STEPS_AT_ONCE = 2**16
_WORTH_FREEING = 2**16  # numbers


class _Carry(NamedTuple):
    """From one step to the next."""

    steps_left: jax.Array  # negative once every start has stopped
    state: descent.State
    noise: jax.Array  # of the trials, (k, modes, batch)
    margin: Margin  # of the last trials
    paths: Paths


def _descend(form: Form, *arrays: jax.Array) -> tuple[jax.Array, ...]:
    """`shared` and `table` are laid out by `Kernel`. Each array from NumPy slows a launch."""
    *parts, shared, table = arrays
    grid, size = Grid(*parts), form.model.size
    sections = np.cumsum([2 + len(Effort._fields), form.event.count])
    columns = np.cumsum([len(Start._fields), form.event.shapes[2][0], size, size])

    def for_shooting(trial: Trial) -> jax.Array:
        noise = trial.direction * jnp.exp(trial.log_radius)[:, None]
        return noise.reshape(BATCH, grid.modes.shape[2], -1).T

    def in_rows(values: jax.Array) -> jax.Array:
        return values.T.reshape(BATCH, -1)

    def begin() -> tuple[Any, ...]:
        settings, event_numbers, numbers = jnp.split(shared, sections)
        starts, *event, noise = jnp.split(table, columns, axis=1)
        state = descent.begin(Start(*starts.T), noise, Effort(*settings[2:]))
        z, zero = for_shooting(state.trial), jnp.zeros(BATCH)
        margin = Margin(zero, jnp.zeros_like(z), zero, jnp.zeros((size, BATCH)), zero)
        empty = jnp.zeros((len(grid.times), size, DEGREE, BATCH))
        first = _Carry(settings[2], state, z, margin, Paths(empty[:, :, 0], empty, empty))
        cells = list(settings[:2].astype(int))
        return first, settings, (numbers, event_numbers), cells, [part.T for part in event]

    first, settings, numbers, cells, event = as_one_kernel(begin)
    shooting = Shooting(form, numbers[0], numbers[1], grid, *cells, *event)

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
        depth = total(margin.by_shift * shooting.offset) - end.margin
        return jnp.hstack([jnp.stack([*end, depth], 1), noise, in_rows(margin.by_noise)])

    return as_one_kernel(report), *last.paths


class Launched(NamedTuple):
    """Arrays have a row for each shot."""

    shots: Sequence[Shot]
    ends: Floats  # the fields of `End`
    noise: Floats  # (n, modes, k), where it ended
    by_noise: Floats  # the margin's gradient at the last trial
    depths: Floats  # minus that margin, with the shift taken back to first order
    batches: list[Paths]

    def landings(self) -> list[Landing]:
        landings = []
        for index, end in enumerate(map(End._make, self.ends.tolist())):
            shot = self.shots[index]._replace(time=end.time, noise=self.noise[index])
            landings.append(Landing(shot, end, Place(self.batches[index // BATCH], index % BATCH)))
        return landings

    def paths(self) -> Floats:
        """x − x0 (n, N, m); NaN from where one could not be followed."""
        paths = np.concatenate([moves_of(batch) for batch in self.batches])[: len(self.shots)]
        paths[np.isnan(self.depths), -DEGREE:] = np.nan
        return paths


class Kernel(NamedTuple):
    window: Window
    conditions: Conditions
    grid: Grid
    cells: int

    def run(
        self,
        shots: Sequence[Shot],
        starts: Sequence[Start],
        effort: Effort,
        shifts: Floats | None = None,
        *,
        paths_only: bool = False,
    ) -> Launched:
        """Starts compete only within a batch, so those of one problem should be neighbours."""
        dynamics, traced, count = self.window.dynamics, self.conditions.traced, len(shots)
        affordable = max(_STEPS_AT_ONCE // (self.cells * self.window.size), ray.MOST_STEPS)
        steps = 0 if out_of_time() else min(effort.most_steps, affordable)
        settings = self.cells, 0 if paths_only else self.cells, steps, *effort[1:]
        shared = np.concatenate([settings, traced.numbers, dynamics.numbers])
        table = self._table(shots, starts, shifts, paths_only)
        results = launch_each(
            _descend,
            (Form(dynamics.model, traced.program),),
            [(*self.grid, shared, batch) for batch in table.reshape(-1, BATCH, table.shape[1])],
        )
        cells = slice(self.cells)
        batches = [
            Paths(lefts[cells], rises[cells], back[cells]) for _, lefts, rises, back in results
        ]
        if results[0][2].size > _WORTH_FREEING:  # most of its cells were not used
            batches = [Paths(*map(np.copy, paths)) for paths in batches]
        report, width = np.concatenate([result[0] for result in results])[:count], len(End._fields)
        noises = report[:, width + 1 :].reshape(count, 2, -1, self.window.structure.noises)
        return Launched(
            shots, report[:, :width], noises[:, 0], noises[:, 1], report[:, width], batches
        )

    def _table(
        self,
        shots: Sequence[Shot],
        starts: Sequence[Start],
        shifts: Floats | None,
        paths_only: bool,
    ) -> Floats:
        """Each row has a `Start`, the `data`, `offset` and `normal` of `Shooting`, and a noise."""
        count, size, conditions = len(shots), self.window.size, self.conditions
        data = len(Start._fields)
        offset = data + conditions.data.shape[1]
        normal, noise = offset + size, offset + 2 * size
        width = noise + self.grid.modes.shape[2] * self.window.structure.noises
        table = np.zeros((count + -count % BATCH, width))
        for row, shot, start in zip(table, shots, starts, strict=False):
            row[:data], row[data:offset] = start, conditions.data[shot.row]
            row[noise : noise + shot.noise.size] = shot.noise.ravel()
            if shot.relaxed and (halves := conditions.half_spaces):
                row[normal:noise] = halves.normal[shot.row] / halves.gap[shot.row]
        if shifts is not None:
            table[:count, offset:normal] = shifts
        if paths_only:  # an event that is defined everywhere
            table[:, normal:noise] = 1
        table[count:] = table[count - 1]  # to fill the last batch
        return table
