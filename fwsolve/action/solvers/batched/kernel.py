"""Launching `shooting` from NumPy, for noises that share a mesh."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwsolve.action.events.conditions import Conditions
from fwsolve.action.solvers.batched.basis import DEGREE, Grid
from fwsolve.action.solvers.batched.shooting import Form, Margin, Paths, Shooting
from fwsolve.action.window import Window
from fwsolve.arrays import Bools, Floats
from fwsolve.compiled import launch_each

_WORTH_FREEING = 2**16  # numbers


class Event(NamedTuple):
    """As `Shooting` takes it, with a row for each noise."""

    data: Floats
    offset: Floats
    normal: Floats


def batch_size(window: Window) -> int:
    """Wider batches vectorise better, but a small problem seldom has the starts to fill them."""
    return 8 if window.size <= 3 else 16


def _shoot(form: Form, numbers: jax.Array, event_numbers: jax.Array, *arrays: jax.Array) -> tuple:
    """Each column of `inputs` holds a time, a tolerance, an `Event`'s row and a noise."""
    *grid, counts, inputs, lefts, rises, adjoints = arrays
    size, modes, cells = form.model.size, Grid(*grid).modes.shape[2], counts.astype(int)
    ends = np.cumsum([1, 1, form.event.shapes[2][0], size, size])
    (time,), (tolerance,), data, offset, normal, z = jnp.split(inputs, ends)
    shooting = Shooting(
        form, numbers, event_numbers, Grid(*grid), cells[0], cells[1], data, offset, normal
    )
    z = z.reshape(modes, -1, len(time))
    margin, paths = shooting.evaluate(z, time, Paths(lefts, rises, adjoints), tolerance)
    kinked = shooting.crosses_a_kink(time, paths, cells[2])
    numbers = jnp.stack([margin.value, margin.by_time, margin.unresolved, kinked])
    return jnp.vstack([numbers, margin.by_shift, margin.by_noise.reshape(-1, len(time))]), *paths


class Kernel:
    """It keeps each noise's last path, from which the next evaluation starts."""

    def __init__(
        self, window: Window, conditions: Conditions, grid: Grid, cells: int, event: Event
    ) -> None:
        self.form = Form(window.dynamics.model, conditions.traced.program)
        self.fixed = window.dynamics.numbers, conditions.traced.numbers, *grid
        self.cells, self.size, self.width = cells, window.size, batch_size(window)
        self.event, self.count = np.hstack(event), len(event.data)
        # The last noise is repeated to fill the last batch.
        padded = np.minimum(np.arange(self.count + -self.count % self.width), self.count - 1)
        self.batches = padded.reshape(-1, self.width)
        empty = np.zeros((len(grid.times), self.size, DEGREE, self.width))
        self.paths = [Paths(np.ascontiguousarray(empty[:, :, 0]), empty, empty)] * len(self.batches)
        self.kinked = np.zeros(self.count, bool)

    def evaluate(
        self,
        noise: Floats,
        time: Floats,
        tolerance: Floats,
        wanted: Bools,
        *,
        adjoint: bool = True,
        kinks: bool = False,
    ) -> Margin:
        """For noises (n, modes × k). Arrays of the result have the noises along their first axis.

        Only the batches that hold a `wanted` noise are run, and the rest of the result is NaN.
        """
        counts = self.cells * np.array([1.0, adjoint, kinks])
        inputs = np.column_stack([time, tolerance, self.event, noise])
        running = np.flatnonzero(wanted[self.batches].any(1)).tolist()
        arguments = [
            (*self.fixed, counts, inputs[self.batches[i]].T, *self.paths[i]) for i in running
        ]
        table = np.full((*self.batches.shape, 4 + self.size + noise.shape[1]), np.nan)
        for index, (columns, *paths) in zip(
            running, launch_each(_shoot, (self.form,), arguments), strict=True
        ):
            table[index], self.paths[index] = columns.T, Paths(*paths)
        table = table.reshape(self.batches.size, -1)[: self.count]
        value, by_time, unresolved, kinked = table[:, :4].T
        self.kinked = np.where(wanted, kinked > 0, self.kinked)
        return Margin(
            value, table[:, 4 + self.size :], by_time, table[:, 4 : 4 + self.size], unresolved
        )

    def path(self, index: int) -> tuple[Floats, Floats]:
        """One noise's x − x0 and adjoint at the nodes, each (N, m)."""
        batch, column = divmod(index, self.width)
        lefts, rises, adjoints = (values[: self.cells, ..., column] for values in self.paths[batch])
        moves = lefts[..., None] + rises
        moves[:-1][np.isnan(lefts[1:, 0])] = np.nan  # a cell that failed leaves NaN to the next
        return moves.swapaxes(1, 2).reshape(-1, self.size), adjoints.swapaxes(1, 2).reshape(
            -1, self.size
        )

    def release(self) -> None:
        """Free the cells that were not used. No evaluation may follow."""
        if self.paths[0].rises.size > _WORTH_FREEING:
            self.paths = [Paths(*(a[: self.cells].copy() for a in paths)) for paths in self.paths]
