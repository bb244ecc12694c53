"""Where a function changes quickly, or switches branch, as time passes or along a path."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwsolve.action.dynamics import at_points
from fwsolve.action.mesh import Mesh
from fwsolve.arrays import Bools, Floats
from fwsolve.sde.trace.branches import branch
from fwsolve.sde.trace.program import Program
from fwsolve.sde.trace.sparsity import time_terms

_SAMPLES = 4096  # a smooth feature narrower than the horizon over this can go unseen
_TOLERANCE = 1e-5  # of interpolation on a cell; integrals over it are far more accurate
_MOST_HALVINGS = 12
_SECTIONS, _PASSES = 32, 7  # these place a kink to 3e-11 of the gap between two samples
_ROUNDS = 4  # each finds one more of the switches that lie between the same two samples
_JUMP = 1e-4  # a change by this share of a value, within such a gap, is a discontinuity

Sampler = Callable[[Floats], tuple[Floats, Floats]]  # from times to values (n, ·) and branches


class Kinks(NamedTuple):
    times: Floats  # the last instant before each switch
    jumps: Bools  # whether a value is discontinuous there


@dataclass(frozen=True, eq=False)
class TimeMesh:
    mesh: Mesh  # it resolves the changes in time, and has an edge at each kink
    kinks: Floats
    finest: float  # the width of the thinnest cell that a smooth change needed
    jumps: bool = False  # whether a value is discontinuous at one of the kinks

    @cached_property
    def closest(self) -> float:
        """The least time between two kinks."""
        return float(np.diff(self.kinks).min()) if len(self.kinks) > 1 else np.inf


def unchanging(horizon: float) -> TimeMesh:
    return TimeMesh(Mesh(np.array([0.0, horizon])), np.zeros(0), horizon)


def find_kinks(sample: Sampler, ts: Floats) -> Kinks:
    """Close in between those neighbours in `ts` that lie on different branches."""
    values, branches = sample(ts)
    changes = np.flatnonzero(np.diff(branches))
    times, jumps = [np.zeros(0)], [np.zeros(0, bool)]
    low, end, before, last = ts[changes], ts[changes + 1], branches[changes], branches[changes + 1]
    for _ in range(_ROUNDS):
        if not len(low):
            break
        high = end
        for _ in range(_PASSES):
            grid = np.linspace(low, high, _SECTIONS + 1, axis=1)
            switched = sample(grid[:, 1:].ravel())[1].reshape(len(low), -1) != before[:, None]
            switched[:, -1] = True
            low, high = (grid[np.arange(len(grid)), switched.argmax(1) + i] for i in (0, 1))
        (left, _), (right, after) = sample(low), sample(high)
        times.append(low)
        jumps.append((np.abs(left - right) > _JUMP * np.abs(values).max(0)).any(1))
        more = after != last
        low, end, before, last = high[more], end[more], after[more], last[more]
    order = np.argsort(np.concatenate(times))
    return Kinks(np.concatenate(times)[order], np.concatenate(jumps)[order])


def _in_time(program: Program, numbers: jax.Array, *arrays: jax.Array) -> tuple[jax.Array, ...]:
    *others, points = arrays

    def at(point: jax.Array) -> tuple[jax.Array, ...]:
        values = program.values(numbers, point[0], *others)
        terms = [values[slot].astype(float).ravel() for slot in time_terms(program)]
        for slot in program.results:  # these show where t and x enter together
            terms.append(jnp.reshape(values[slot], (*program.shapes[slot][:1], -1)).sum(-1))
        return jnp.hstack(terms), branch(program, values)

    return jax.vmap(at)(points)


def time_mesh(program: Program, numbers: Floats, horizon: float, *others: Floats) -> TimeMesh:
    """Resolve every term of a program that depends on time, whatever it multiplies.

    `others` are the arguments after t. A term such as a gust that acts only far from x0 is read
    from the program's steps, so it is found wherever they stand.
    """
    mesh, finest = unchanging(horizon).mesh, horizon

    def sample(ts: Floats) -> tuple[Floats, Floats]:
        values, branches = at_points(_in_time, program, (numbers, *others), ts)
        return np.nan_to_num(values, posinf=0, neginf=0), branches

    # Off the round times, at which a switch would fall on a sample.
    ts = horizon * (np.arange(_SAMPLES) + 0.382) / _SAMPLES
    kinks, jumps = find_kinks(sample, np.r_[1e-9 * horizon, ts, (1 - 1e-9) * horizon])
    mesh, exact = mesh.with_edges(kinks), sample(ts)[0]
    allowed = _TOLERANCE * np.abs(exact).max(0)
    for _ in range(_MOST_HALVINGS):
        missed = (np.abs(mesh.values_at(sample(mesh.ts)[0], ts) - exact) > allowed).any(1)
        cells = np.unique(mesh.cell_of(ts[missed]))
        if not len(cells):
            break
        finest = min(finest, mesh.widths[cells].min() / 2)
        mesh = mesh.halved(cells)
    return TimeMesh(mesh, kinks, finest, bool(jumps.any()))


def merged(one: TimeMesh, other: TimeMesh) -> TimeMesh:
    mesh = one.mesh.with_edges(other.mesh.edges)
    kinks, finest = np.union1d(one.kinks, other.kinks), min(one.finest, other.finest)
    return TimeMesh(mesh, kinks, finest, one.jumps or other.jumps)
