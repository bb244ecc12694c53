"""Cheap driven paths, which show what the linearisation cannot.

A probe pushes one coordinate one way, for a stretch of time, with a given action. Probes belong to
the SDE and not to an event, so the lines of a grid share them. They find starts past a barrier or a
flat curve, and they are the test that every bound must pass before it is given.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fwsolve.action.events.conditions import Conditions
from fwsolve.action.mesh import Mesh
from fwsolve.action.solvers.batched import basis, runs, shots
from fwsolve.action.window import Window
from fwsolve.arrays import Bools, Floats, Ints

_FAINT = 2.0**-14  # the radius at which a response is taken to be the linear one
_GAIN = 1.25  # a response that exceeds the linear one by this factor may hide another minimum
_WIDTHS = np.array([1.5, 5, 16])  # of a push, in relaxation times
_FORGOTTEN = 2.0  # relaxation times, after which a linear response has mostly faded
_MOST_CENTRES = 16  # in time, for each width
_MOST_PROBES = 1024
_MOST_BLENDS = 30  # every pair of six coordinates


class Pushes(NamedTuple):
    """Noises direction × exp(−((t − centre)/width)²). Arrays are (probes, ...)."""

    direction: Floats  # (probes, k)
    centre: Floats
    width: Floats
    kind: Ints  # the same for pushes that differ only in time

    def shapes(self, ts: Floats, some: Ints | slice = slice(None)) -> Floats:
        return np.exp(-(((ts - self.centre[some, None]) / self.width[some, None]) ** 2))


@dataclass(frozen=True, eq=False)
class Probes:
    pushes: Pushes
    radius: float  # √(2 × action)
    mesh: Mesh
    paths: Floats  # (probes, N, m), as x − x0; NaN from where one could not be followed
    gain: Floats  # the most that any coordinate responds, over its linear response; ∞ if lost

    @property
    def amplified(self) -> Bools:
        return self.gain > _GAIN

    def stay(self, window: Window) -> Bools:
        """Those that are still far off long after their push, having passed into another well."""
        pushes, away = self.pushes, np.abs(self.paths - window.reference(self.mesh.ts))
        since = (window.horizon - pushes.centre - 2 * pushes.width) * window.paces.slowest
        farthest = away.max(1)
        kept = (away[:, -1] > farthest / 2) & (farthest > window.spread)
        return self.amplified & (since > _FORGOTTEN) & kept.any(1)


def probes_at(window: Window, conditions: Conditions, radius: float) -> Probes:
    """With at least this radius. They are kept for radii a factor √2 apart."""
    level = int(np.ceil(2 * np.log2(max(radius, _FAINT))))
    key = level, *_key(conditions)
    return window.derived(("probes", *key), lambda: _drive(window, conditions, 2 ** (level / 2)))


def _key(conditions: Conditions) -> tuple[float, bool]:
    """All that probes need to know of an event: how brief its features are, and if it is curved."""
    return conditions.timing.finest, conditions.half_spaces is None and not conditions.affine


def _drive(window: Window, conditions: Conditions, radius: float) -> Probes:
    pushes = window.derived(("pushes", *_key(conditions)), lambda: _pushes(window, conditions))
    count = len(pushes.kind)
    plain = replace(conditions, decay=0 * conditions.decay)
    one = shots.blank(
        window, plain, np.zeros(1, int), np.array([window.horizon]), anywhen=not window.steady
    )
    largest = basis.wide(window.size) if one.wide[0] else basis.NARROW
    one = replace(one, cells=np.minimum(one.cells * (1 if one.wide[0] else 2), largest.most_cells))
    unit = one.mesh(0)
    modes = basis.modes_at_nodes(int(one.warp[0]), int(one.cells[0]), largest.modes)
    series = pushes.shapes(unit.ts * window.horizon) * unit.weights @ modes
    series /= np.linalg.norm(series, axis=1, keepdims=True) + 1e-300
    noises = series[..., None] * pushes.direction[:, None]

    def paths(noises: Floats) -> Floats:
        batch = replace(one[np.zeros(len(noises), int)], noise=noises)
        return runs.drive(window, conditions, batch)

    key = "faint", *_key(conditions)
    if not count:
        found = np.full((count, len(unit.ts), window.size), np.nan)
        return Probes(pushes, radius, unit.stretched(window.horizon), found, np.zeros(count))
    found = paths(radius * noises)
    faint = window.derived(key, lambda: paths(_FAINT * np.vstack([noises, 0 * noises[:1]])))
    linear = np.abs(faint[:-1] - faint[-1]).max(1) * (radius / _FAINT)
    response = np.abs(found - faint[-1]).max(1)
    rounding = 1e-9 * (np.abs(window.x0) + np.abs(faint[-1]).max(0))
    gain = np.nan_to_num(response / (linear + rounding + 1e-300), nan=np.inf).max(1)
    return Probes(pushes, radius, unit.stretched(window.horizon), found, gain)


def _blends(rows: Floats) -> Floats:
    """Pushes of several coordinates at once, since an event such as x·y ≥ 1 answers to no one."""
    first, second = np.triu_indices(len(rows), 1)
    blends = np.vstack([rows[first] + rows[second], rows[first] - rows[second]])
    if len(blends) > _MOST_BLENDS:
        blends = np.random.default_rng(0).normal(size=(_MOST_BLENDS, len(rows))) @ rows
    norms = np.linalg.norm(blends, axis=1)
    return blends[norms > 1e-6] / norms[norms > 1e-6, None]


def _pushes(window: Window, conditions: Conditions) -> Pushes:
    """Each coordinate that has a noise, both ways, at each of some stretches of time."""
    horizon, noise = window.horizon, window.along.noise
    loudest = np.abs(noise).reshape(*noise.shape[:2], -1).sum(2).argmax(0)
    rows = noise[loudest, np.arange(window.size)]
    rows = np.diag(rows) if rows.ndim == 1 else rows
    rows = rows[np.abs(rows).any(1)]
    # A noise that is silent along the noise-free path may come alive elsewhere.
    silent = ~np.abs(rows).any(0) & (not window.structure.additive)
    rows = np.vstack([rows, np.eye(window.structure.noises)[silent]][: 1 if len(rows) else 2])
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    if _key(conditions)[1]:
        rows = np.vstack([rows, _blends(rows)])
    directions = np.vstack([rows, -rows])

    widths = np.minimum(_WIDTHS / window.paces.slowest, 2 * horizon)
    widths = widths[np.r_[True, widths[1:] > 2 * widths[:-1]]]
    stretches = [(horizon, width) for width in widths]
    if not window.steady:  # from rest, an early push is as good as a late one
        brief = min(widths[0], horizon / 3, 4 * conditions.timing.finest)
        for width in np.unique([brief, *widths[widths < horizon / 2]]):
            count = int(min(np.ceil(horizon / width / 1.5), _MOST_CENTRES))
            stretches += [
                (horizon * (i + 0.5) / count, max(width, horizon / count / 2)) for i in range(count)
            ]
    most = max(_MOST_PROBES // max(len(directions), 1), 2)
    centre, width = np.array(stretches)[:: -(-len(stretches) // most)].T
    kind = np.repeat(np.arange(len(directions)), len(centre))
    centre, width = np.tile([centre, width], len(directions))
    return Pushes(directions[kind], centre, width, kind)
