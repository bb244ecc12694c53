"""`descent` on `shooting` as one compiled loop, and its launch for noises that share a mesh."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwsolve.action.events.conditions import Conditions
from fwsolve.action.one_kernel import as_one_kernel
from fwsolve.action.solvers.batched.basis import DEGREE, Grid
from fwsolve.action.solvers.batched.landing import Landing, Place, moves_of
from fwsolve.action.solvers.batched.loop import descent, ray
from fwsolve.action.solvers.batched.loop.descent import Response
from fwsolve.action.solvers.batched.loop.products import total
from fwsolve.action.solvers.batched.loop.shooting import Form, Paths, Shooting
from fwsolve.action.solvers.batched.loop.states import Effort, End, Start, Stop
from fwsolve.action.solvers.batched.shots import Shot
from fwsolve.action.window import Window
from fwsolve.arrays import Floats
from fwsolve.compiled import in_numpy, launch_each, lightly_optimised
from fwsolve.progress import out_of_time

BATCH = 8  # noises to a launch. More vectorise no better, and spill out of the fastest cache.
# Steps × cells × coordinates that take about a second, so that Ctrl-C and time limits act soon.
_STEPS_AT_ONCE = 2**16
_WORTH_FREEING = 2**16  # numbers


class _Carry(NamedTuple):
    """From one step to the next."""

    steps_left: jax.Array  # negative once every start has stopped
    state: descent.State
    offset: jax.Array  # of `Shooting`, which only the first step has
    paths: Paths


@lightly_optimised
@as_one_kernel
def _descend(form: Form, *arrays: jax.Array) -> tuple[jax.Array, ...]:
    """`shared` and `table` are laid out by `Kernel`. Each array from NumPy slows a launch."""
    *parts, shared, table = arrays
    grid, size = Grid(*parts), form.model.size
    modes = grid.modes.shape[2]
    sections = np.cumsum([2, len(Effort._fields), form.event.count])
    cells, settings, event_numbers, numbers = jnp.split(shared, sections)
    columns = np.cumsum([len(Start._fields), form.event.shapes[2][0], size, size])
    starts, data, offset, normal, noise = jnp.split(table, columns, axis=1)
    effort, (forwards, back) = Effort(*settings), cells.astype(int)
    shooting = Shooting(
        form, numbers, event_numbers, grid, forwards, back, data.T, offset.T, normal.T
    )
    turn = descent.random_turn(modes, noise.shape[1] // modes).ravel()

    def step(carry: _Carry) -> _Carry:
        state, trial = carry.state, carry.state.trial
        z = (trial.direction * jnp.exp(trial.log_radius)[:, None]).reshape(BATCH, modes, -1).T
        margin, paths = replace(shooting, offset=carry.offset).evaluate(
            z, trial.time, carry.paths, trial.tolerance
        )
        by_noise, shifted = (
            margin.by_noise.T.reshape(BATCH, -1),
            total(margin.by_shift * carry.offset),
        )
        response = Response(margin.value, margin.by_time, margin.squares, by_noise, shifted)
        state = descent.advance(starts, effort, state, response, turn)
        steps_left = jnp.where((state.end.stop == Stop.NOT_YET).any(), carry.steps_left - 1, -1)
        return _Carry(steps_left, state, jnp.zeros_like(carry.offset), paths)

    empty = jnp.zeros((len(grid.times), size, DEGREE, BATCH))
    state, paths = (
        descent.begin(Start(*starts.T), noise, effort),
        Paths(empty[:, :, 0], empty, empty),
    )
    first = _Carry(settings[0], state, offset.T, paths)
    _, state, _, paths = jax.lax.while_loop(lambda carry: carry.steps_left >= 0, step, first)
    end = state.end._replace(kinked=shooting.crosses_a_kink(state.end.time, paths))
    noise = state.now.direction * jnp.exp(end.log_radius)[:, None]
    return jnp.hstack([jnp.stack(end, 1), noise]), *paths


class Kernel(NamedTuple):
    window: Window
    conditions: Conditions
    grid: Grid
    cells: int

    def run(self, shots: Sequence[Shot], starts: Sequence[Start], effort: Effort) -> list[Landing]:
        """Starts compete only within a batch, so those of one problem should be neighbours."""
        landings, width, noises = [], len(End._fields), self.window.structure.noises
        results = self._launch(self._table(shots, starts), effort, self.cells)
        for batch, (report, *parts) in enumerate(results):
            paths, table = Paths(*parts), in_numpy(report)
            if paths.rises.size > _WORTH_FREEING:  # most of its cells were not used
                paths = Paths(*(in_numpy(part)[: self.cells].copy() for part in paths))
            own = shots[batch * BATCH : (batch + 1) * BATCH]
            ends, noise = (
                table[: len(own), :width].tolist(),
                table[:, width:].reshape(BATCH, -1, noises),
            )
            for column, (row, _, resolution, given, depth, relaxed, optional) in enumerate(own):
                end = End(*ends[column])
                depth = depth if given.size else end.depth
                shot = Shot(row, end.time, resolution, noise[column], depth, relaxed, optional)
                landings.append(Landing(shot, end, Place(paths, self.cells, column)))
        return landings

    def drive(self, noises: Floats, start: Start) -> Floats:
        """x − x0 (n, N, m) under each noise; NaN from where a path could not be followed."""
        count, (data, _, normal, noise, width) = len(noises), self._columns
        table = np.zeros((count + -count % BATCH, width))
        table[:, :data], table[:count, noise:] = tuple(start), noises.reshape(count, -1)
        table[:, normal:noise] = 1  # an event that is defined everywhere
        parts = []
        for report, lefts, rises, _ in self._launch(table, Effort(most_steps=0), 0):
            moves = moves_of(in_numpy(lefts)[: self.cells], in_numpy(rises)[: self.cells])
            moves[np.isnan(in_numpy(report)[:, End._fields.index("margin")]), -DEGREE:] = np.nan
            parts.append(moves)
        return np.concatenate(parts)[:count]

    def _launch(self, table: Floats, effort: Effort, adjoint_cells: int) -> list[Any]:
        dynamics, traced = self.window.dynamics, self.conditions.traced
        affordable = max(_STEPS_AT_ONCE // (self.cells * self.window.size), ray.MOST_STEPS)
        steps = 0 if out_of_time() else min(effort.most_steps, affordable)
        settings = self.cells, adjoint_cells, steps, *effort[1:]
        shared = np.concatenate([settings, traced.numbers, dynamics.numbers])
        form = Form(dynamics.model, traced.program, self.window.structure.uncoupled)
        batches = [table[first : first + BATCH] for first in range(0, len(table), BATCH)]
        return launch_each(_descend, (form,), [(*self.grid, shared, one) for one in batches])

    @property
    def _columns(self) -> tuple[int, ...]:
        """After a row's `Start`: the columns of `data`, `offset`, `normal`, the noise; the end."""
        data, size = len(Start._fields), self.window.size
        offset = data + self.conditions.data.shape[1]
        noise = self.grid.modes.shape[2] * self.window.structure.noises
        return data, offset, offset + size, offset + 2 * size, offset + 2 * size + noise

    def _table(self, shots: Sequence[Shot], starts: Sequence[Start]) -> Floats:
        count, conditions = len(shots), self.conditions
        data, offset, normal, noise, width = self._columns
        table = np.zeros((count + -count % BATCH, width))
        rows, numbers = [shot.row for shot in shots], chain.from_iterable(starts)
        table[:count, :data] = np.fromiter(numbers, float, count * data).reshape(count, data)
        table[:count, data:offset] = conditions.data.take(rows, 0)
        for index, shot in enumerate(shots):
            if shot.noise.size:
                table[index, noise : noise + shot.noise.size] = shot.noise.ravel()
        if conditions.half_spaces and any(shot.relaxed or not shot.noise.size for shot in shots):
            table[:count, offset:normal], table[:count, normal:noise] = self._aims(shots, rows)
        table[count:] = table[count - 1]  # to fill the last batch
        return table

    def _aims(self, shots: Sequence[Shot], rows: list[int]) -> tuple[Floats, Floats]:
        """The `offset` of blank shots, and the `normal` of relaxed ones.

        An event is linearised where it happens: at the nearest point of its half-space.
        """
        assert self.conditions.half_spaces is not None
        normals, gaps = (values.take(rows, 0) for values in self.conditions.half_spaces)
        left = gaps
        if not self.window.steady:
            path = self.window.reference(np.array([shot.time for shot in shots]))
            left = gaps - np.vecdot(normals, path)
        steps = (left / (np.vecdot(normals, normals) + 1e-300)).tolist()
        factors = [
            (0.0, 1 / gap) if shot.relaxed else (0.0 if shot.noise.size else step, 0.0)
            for shot, gap, step in zip(shots, gaps.tolist(), steps, strict=True)
        ]
        offsets, scaled = np.array(factors).T[..., None] * normals
        return offsets, scaled
