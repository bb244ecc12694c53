"""Cheap driven paths, which show what the linearisation cannot.

A probe pushes one coordinate one way, for a stretch of time, with a given action. Probes belong to
the SDE and not to an event, so the lines of a grid share them. They find starts past a barrier or a
flat curve, and they are the test that every bound must pass before it is given.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fwsolve.action.bounds.reach import noise_can_vanish
from fwsolve.action.events.conditions import Conditions
from fwsolve.action.mesh import Mesh
from fwsolve.action.solvers.batched import runs, shots
from fwsolve.action.solvers.batched.shots import Resolution
from fwsolve.action.window import Window
from fwsolve.arrays import Bools, Floats, Ints

PROBED = 1.3  # times the best radius, since a probe is far from the best noise of its kind
_RADII = 4.0 ** np.arange(7)  # that are tried in turn if nothing has met the event
_NEARER = 1.1  # times as far towards the event, for a stronger probe to have been worth it
_WELL_PAST = 1.5  # of the way to the event: the first time that a probe is there, is its time
_STRONGEST = 1e150  # a radius whose square is still a number
_FAINT = 2.0**-14  # the radius at which a response is taken to be the linear one
_GAIN = 1.25  # a response that exceeds the linear one by this factor may hide another minimum
_WIDTHS = (1.5, 5, 16)  # of a push, in relaxation times
_FORGOTTEN = 2.0  # relaxation times, after which a linear response has mostly faded
_MOST_CENTRES = 16  # in time, for each width
_MOST_HALVINGS = 4
_MOST_PROBES = 1024
_MOST_BLENDS = 30  # every pair of six coordinates


class Pushes(NamedTuple):
    """Noises direction × exp(−((t − centre)/width)²). Arrays are (probes, ...)."""

    direction: Floats  # (probes, k)
    centre: Floats
    width: Floats
    kind: Ints  # the same for pushes that differ only in time

    def shapes(self, ts: Floats, some: list[int] | slice = slice(None)) -> Floats:
        return np.exp(-(((ts - self.centre[some, None]) / self.width[some, None]) ** 2))

    def summed(self, some: list[int], ts: Floats) -> Floats:
        """The noise (N, k) of some together."""
        return self.shapes(ts, some).T @ self.direction[some]


@dataclass(frozen=True, eq=False)
class Probes:
    pushes: Pushes
    radius: float  # √(2 × action)
    mesh: Mesh
    paths: Floats  # (probes, N, m), as x − x0; NaN where not even a weaker one was found
    gain: Floats  # the most that any coordinate responds, over its linear response; ∞ if lost
    stay: Bools  # those that are still far off long after their push, as in another well
    lost: Bools  # those that could not be followed to the end at this radius

    @cached_property
    def amplified(self) -> Bools:
        return self.gain > _GAIN

    @cached_property
    def any_amplified(self) -> bool:
        return bool(self.amplified.any())

    def progress(
        self, window: Window, conditions: Conditions, rows: list[int]
    ) -> tuple[Floats, Floats]:
        """For each row and probe: the share of the way to the event that it comes, and when."""
        ts, lost = self.mesh.ts, self.lost
        paths = np.concatenate([self.paths, window.reference(ts)[None]])
        # A probe that ran away may well have met the event on its way.
        only_ends = not (conditions.any_time or lost.any())
        if conditions.half_spaces is None:
            xs = window.x0 + paths
            margins = np.array([conditions.margins(row, self.mesh, xs, only_ends) for row in rows])
        else:
            normal, gap = (values[rows] for values in conditions.half_spaces)
            margins = (paths @ normal.T - gap).transpose(2, 0, 1)
        shares = np.fmax(1 + margins[:, :-1] / np.maximum(-margins[:, -1:], 1e-300), -np.inf)
        if not conditions.any_time:
            shares = np.where(lost, shares.max(2), shares[..., -1])
            return shares, np.full(shares.shape, window.horizon)
        best = np.minimum(shares, _WELL_PAST).argmax(2)
        early = conditions.free_time[rows, None] & (best < len(ts) - 1)
        return shares.max(2), np.where(early, ts[best], window.horizon)


def probes_at(window: Window, conditions: Conditions, radius: float) -> Probes:
    """With at least this radius. They are kept for radii a factor √2 apart."""
    level = math.ceil(2 * math.log2(min(max(radius, _FAINT), _STRONGEST)))
    key = "probes", level, *_key(conditions)
    return window.derived(key, lambda: _drive(window, conditions, 2 ** (level / 2)))


def radii_that_meet(window: Window, conditions: Conditions, rows: list[int]) -> dict[int, float]:
    """For each row, the first radius at which a probe of its problem meets the event.

    If none does, it is the last at which one came markedly nearer.
    """
    radii, problem = np.full(len(rows), np.inf), conditions.problem[rows]
    nearest, at = np.zeros(len(rows)), np.ones(len(rows))
    for radius in _RADII:
        shares = probes_at(window, conditions, radius).progress(window, conditions, rows)[0]
        shares = shares.max(1, initial=0)
        at = np.where(shares > _NEARER * nearest, radius, at)
        nearest = np.maximum(nearest, shares)
        radii = np.where(np.isin(problem, problem[shares >= 1]), np.minimum(radii, radius), radii)
        if np.isfinite(radii).all():
            break
    return dict(zip(rows, np.where(np.isinf(radii), at, radii).tolist(), strict=True))


def _key(conditions: Conditions) -> tuple[float, bool]:
    """All that probes need to know of an event: how brief its features are, and if it is curved."""
    return conditions.timing.finest, not conditions.is_flat


def _drive(window: Window, conditions: Conditions, radius: float) -> Probes:
    key, horizon = _key(conditions), window.horizon
    pushes = window.derived(("pushes", *key), lambda: _pushes(window, conditions))
    warp, cells, wide = shots.resolution_for(
        window, conditions, horizon, 0.0, anywhen=not window.steady
    )
    resolution = Resolution(warp, cells if wide else 2 * cells, wide)
    unit, count = resolution.mesh, len(pushes.kind)
    mesh = unit.stretched(horizon)
    if not count:
        none = np.zeros((0, len(unit.ts), window.size))
        return Probes(pushes, radius, mesh, none, np.zeros(0), *np.zeros((2, 0), bool))
    series = pushes.shapes(unit.ts * horizon) @ (unit.weights[:, None] * resolution.modes)
    series /= np.sqrt(np.vecdot(series, series))[:, None] + 1e-300
    noises = series[..., None] * pushes.direction[:, None]
    # The first probes share their launches with faint ones, and with no noise at all.
    faint: list[Floats] = window.derived(("faint", *key), list)
    extra = [] if faint else [_FAINT * noises, 0 * noises[: 0 if window.steady else 1]]
    paths = runs.drive(window, conditions, resolution, np.concatenate([radius * noises, *extra]))
    if not faint:
        rest = 0 * paths[count] if window.steady else paths[-1].copy()
        faint += [rest, np.abs(paths[count : 2 * count] - rest).max(1) / _FAINT]
    (rest, linear), paths = faint, paths[:count]
    away = np.abs(paths - rest)
    farthest, rounding = away.max(1), 1e-9 * (np.abs(window.x0) + np.abs(rest).max(0)) + 1e-300
    gain = np.fmin((farthest / (radius * linear + rounding)).max(1), np.inf)
    stay = (horizon - pushes.centre - 2 * pushes.width) * window.paces.slowest > _FORGOTTEN
    if stay.any():
        stay &= (gain > _GAIN) & ((away[:, -1] > farthest / 2) & (farthest > window.spread)).any(1)
    lost = np.isnan(away[:, -1]).any(1)
    if lost.any() and not noise_can_vanish(window):  # beside a wall, many are lost
        _complete(window, conditions, resolution, radius * noises, paths)
    return Probes(pushes, radius, mesh, paths, gain, stay, lost)


def _complete(
    window: Window, conditions: Conditions, resolution: Resolution, noises: Floats, paths: Floats
) -> None:
    """Fill in lost paths from weaker noises, or a leap into a stiff well would go unseen."""
    for halvings in range(1, _MOST_HALVINGS + 1):
        if not (lost := np.isnan(paths[:, -1]).any(1)).any():
            return
        weaker = runs.drive(window, conditions, resolution, noises[lost] / 2**halvings)
        paths[lost] = np.where(np.isnan(paths[lost]), weaker, paths[lost])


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
    horizon, directions = window.horizon, _directions(window, conditions)
    widths = [min(width / window.paces.slowest, 2 * horizon) for width in _WIDTHS]
    widths = widths[:1] + [wider for width, wider in pairwise(widths) if wider > 2 * width]
    stretches = [(horizon, width) for width in widths]
    if not window.steady:  # from rest, an early push is as good as a late one
        brief = min(widths[0], horizon / 3, 4 * conditions.timing.finest)
        for width in sorted({brief, *(width for width in widths if width < horizon / 2)}):
            count = min(math.ceil(horizon / width / 1.5), _MOST_CENTRES)
            stretches += [
                (horizon * (i + 0.5) / count, max(width, horizon / count / 2)) for i in range(count)
            ]
    most = max(_MOST_PROBES // max(len(directions), 1), 2)
    stretches = stretches[:: math.ceil(len(stretches) / most)]
    kind = np.arange(len(directions)).repeat(len(stretches))
    centre, width = np.array(stretches * len(directions)).reshape(-1, 2).T
    return Pushes(directions[kind], centre, width, kind)


def _directions(window: Window, conditions: Conditions) -> Floats:
    """Unit vectors (n, k), in pairs of opposite signs."""
    structure, noise = window.structure, window.along.noise
    loudest = window.along.variance.argmax(0)
    rows = noise[loudest, np.arange(window.size)]
    rows = np.diag(rows) if structure.diagonal else rows
    rows = rows[rows.any(1)]
    if not (len(rows) or structure.additive):  # silent on the noise-free path, but maybe not off it
        rows = np.eye(structure.noises)
    rows = rows / np.sqrt(np.vecdot(rows, rows))[:, None]
    if not conditions.is_flat:
        rows = np.concatenate([rows, _blends(rows)])
    return np.concatenate([rows, -rows])
