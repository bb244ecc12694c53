"""A user's guess at a path, turned into a start."""

from collections.abc import Callable

import jax
import numpy as np
from numpy.typing import ArrayLike

from fwsolve.action.mesh import Mesh
from fwsolve.action.path import Path
from fwsolve.action.solution import Solution
from fwsolve.action.window import Window
from fwsolve.arrays import Floats, finite, require
from fwsolve.errors import InputError
from fwsolve.sde.layout import Layout

_SAMPLES, _CELLS = 257, 32

Guess = Path | Callable[[float], ArrayLike] | tuple[ArrayLike, ArrayLike] | ArrayLike


def sampled(ts: ArrayLike, xs: ArrayLike, size: int | None) -> tuple[Floats, Floats]:
    """Check that `xs` holds a row of `size` numbers for each of the rising times `ts`."""
    ts, xs = finite("ts", ts), finite("xs", xs)
    xs = xs[:, None] if xs.ndim == 1 and size in (1, None) else xs
    if ts.ndim != 1 or len(ts) < 2 or xs.shape != (len(ts), size or xs.shape[-1]):
        raise InputError(
            f"A path needs two times or more, (n,), and a state for each, (n, {size or 'm'}), "
            f"but the shapes are {ts.shape} and {xs.shape}."
        )
    require("ts", ts, np.diff(ts, prepend=-np.inf) > 0, "rising")
    return ts, xs


def guessed(window: Window, layout: Layout, guess: Guess, forever: bool = False) -> Solution:
    """The guess as a start, shifted to begin at x0. Its last time is taken as the event's."""
    ts: ArrayLike | None = None
    if isinstance(guess, Path):
        ts, xs = guess.ts, guess._states
    elif callable(guess):
        ts = np.linspace(0, window.horizon, _SAMPLES)
        xs = np.array([layout.flattened("guess(t)", guess(t)) for t in ts])
    else:
        states_alone = not layout.is_vector and jax.tree.structure(guess) == layout.tree
        if isinstance(guess, tuple) and len(guess) == 2 and not states_alone:
            ts, guess = guess
        xs = (
            finite("guess", guess)
            if layout.is_vector
            else np.asarray(layout.flattened("guess", guess, 1))
        )
    ts = np.linspace(0, window.horizon, len(np.atleast_1d(xs))) if ts is None else ts
    ts, xs = sampled(ts, xs, window.size)
    length = ts[-1] - ts[0]
    mesh = Mesh(np.linspace(0, length if forever else min(length, window.horizon), _CELLS + 1))
    stretched = ts[0] + mesh.ts * length / mesh.horizon
    path = np.column_stack([np.interp(stretched, ts, column) for column in xs.T]) - window.x0
    fading = np.exp(-10 * mesh.ts / mesh.horizon)
    return Solution(mesh, path - np.outer(fading, xs[0] - window.x0))
