"""The mixture that importance sampling draws from: optimal noises, by branch and time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from fwsolve.arrays import Floats
from fwsolve.probability.branches import MARGIN, Branch, Moment, noise_between, rates_between

_MOST_TILTS = 1024
_MOST_NUMBERS = 2**24
_UNTILTED = 0.05  # this share keeps every weight below 20
_SPARE = 2.0  # in ε
_FLATTENING = 0.8  # the rate alone is a rough guide to what a tilt is worth


class Mixture(NamedTuple):
    """Each component shifts the means of a path's standard normal increments."""

    shares: Floats  # (components,)
    shifts: Floats  # (components, steps, k)


class _Aim(NamedTuple):
    time: float
    rate: float
    before: Moment
    after: Moment
    delay: float = 0.0  # of an escape, against its best path

    def noise(self, earlier: Floats) -> Floats:
        if self.delay:
            shifted = earlier + self.delay + self.after.time - self.time
            return (
                self.after.noise(shifted) * ((shifted >= 0) & (shifted <= self.after.time))[:, None]
            )
        if self.before is self.after:
            return self.after.noise(earlier)
        return noise_between(self.before, self.after, self.time, earlier)


def mixture(branches: Sequence[Branch], ts: Floats, noises: int, epsilon: float) -> Mixture:
    """Tilts on the steps between `ts`. With no branches, this is direct sampling."""
    shape = (len(ts) - 1, noises)
    if not branches:
        return Mixture(np.ones(1), np.zeros((1, *shape)))
    ceiling = min(branch.best.rate for branch in branches) + MARGIN * epsilon
    followed = sum(len(branch.moments) > 1 or branch.best.escapes for branch in branches) or 1
    each = max(min(_MOST_TILTS, _MOST_NUMBERS // (shape[0] * noises)) // followed, 2)
    aims = [aim for branch in branches for aim in _aims(branch, ceiling, epsilon, each)]
    aims += [aim for branch in branches for aim in _escapes(branch.best, ts[-1], epsilon, each)]
    shares = softmax([-_FLATTENING * aim.rate / epsilon for aim in aims])
    shifts = np.zeros((len(aims) + 1, *shape))
    for shift, aim in zip(shifts, aims, strict=False):
        lengths = np.diff(np.minimum(ts, aim.time))
        lengths = lengths[lengths > 0]
        noise = aim.noise(aim.time - ts[: len(lengths)] - lengths / 2)
        # A blend of two noises falls a little short of the event.
        strength = np.sqrt(2 * aim.rate / (lengths @ (noise**2).sum(1) + 1e-300))
        scale = strength * lengths / np.sqrt(epsilon * np.diff(ts)[: len(lengths)])
        shift[: len(lengths)] = scale[:, None] * noise
    return Mixture(np.r_[(1 - _UNTILTED) * shares, _UNTILTED], shifts)


def _aims(branch: Branch, ceiling: float, epsilon: float, most: int) -> list[_Aim]:
    """Times of event so close together that their tilts overlap, wherever the branch is cheap."""
    best, spans = branch.best, branch.spans(ceiling)
    aims = [_Aim(best.time, best.rate, best, best)]
    if not spans:
        return aims
    spacing = _spacing(best, epsilon)
    matters = 0.0
    for before, after in spans:
        rates = rates_between(before, after, np.linspace(before.time, after.time, 65))
        matters += (after.time - before.time) * float(np.mean(rates < ceiling))
    spacing = max(spacing, matters / most)
    for before, after in spans:
        first, last = (np.floor((moment.time - best.time) / spacing) for moment in (before, after))
        counts = np.arange(first + 1, last + 1)
        times = best.time + spacing * counts[counts != 0]
        rates = rates_between(before, after, times)
        pairs = zip(times[rates < ceiling], rates[rates < ceiling], strict=True)
        aims += [_Aim(time, rate, before, after) for time, rate in pairs]
    return aims


def _escapes(best: Moment, horizon: float, epsilon: float, most: int) -> list[_Aim]:
    """The same noise at every other time. It costs the same, though the action has one minimum."""
    if not best.escapes:
        return []
    assert best.found is not None
    mesh = best.found.mesh
    spent = np.cumsum(mesh.weights * (best.node_noise**2).sum(1) / 2)
    # The stretch that holds all but a few ε of the action must fit in the window.
    spare = min(_SPARE * epsilon, spent[-1] / 4)
    first, last = np.interp([spare, spent[-1] - spare], spent, mesh.ts)
    spacing = max(_spacing(best, epsilon), horizon / most)
    delays = spacing * np.arange(np.ceil(-first / spacing), (horizon - last) / spacing)
    return [_Aim(horizon, best.rate, best, best, delay) for delay in delays.tolist() if delay]


def _spacing(moment: Moment, epsilon: float) -> float:
    """The delay that moves a noise by about one standard deviation of the sampling."""
    assert moment.found is not None
    earlier = np.union1d(
        moment.time * np.r_[0, np.geomspace(1e-8, 1, 200)], moment.time - moment.found.mesh.ts
    )
    noise, delay = moment.noise(earlier), moment.time / 4
    while delay > 1e-7 * moment.time:
        delayed = moment.noise(earlier - delay) * (earlier >= delay)[:, None]
        if np.trapezoid(((noise - delayed) ** 2).sum(1), earlier) < epsilon:
            break
        delay /= 1.5
    return delay
