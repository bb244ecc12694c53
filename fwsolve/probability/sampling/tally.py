"""Sampling to a relative error, with the time step halved until its bias is as small."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import betaincinv, logsumexp

from fwsolve.arrays import Bools, Floats, Ints
from fwsolve.compiled import cores, launch, on_all_cores, on_device
from fwsolve.probability.branches import Branch
from fwsolve.probability.results import Outcome, Probability
from fwsolve.probability.sampling.simulate import CHUNK, KEPT, Simulator
from fwsolve.probability.sampling.tilts import Mixture, mixture

_FEWEST_STEPS, _MOST_STEPS = 64, 2**13
_FEWEST_SAMPLES, _MOST_SAMPLES = 4096, 2**20
_PATIENCE = 2**17  # samples, after which weights that are still uneven call for other tilts
_MOST_WORK = 2**29  # samples × steps, unless the caller gives a number of samples
_FEW_TILTS, _MANY_TILTS = 8, 32  # to a launch
_MOST_STATES = 64
_TRUSTED = 100  # effective samples
_HEAVIEST = 0.05  # one path's share of Σw²
_HARMLESS = 0.15  # its share of Σw, over the target error
_Z = 1.959964  # of a 95% interval
_LOST = "some paths became infinite or NaN before they met the event; check the model"


class Budget(NamedTuple):
    relative_error: float
    max_samples: int | None
    seed: int
    patient: bool = True  # whether to go on for long while a few paths carry the weight


class _Batch(NamedTuple):
    fine: Floats  # (events, paths): the chance of each event, the last being "any"
    coarse: Floats  # the same, on the same noise, with steps twice as long
    lost: Bools
    log_weights: Floats
    states: Floats  # (times, m, paths), at the times of `_kept_steps`


class Sampled(NamedTuple):
    results: list[Probability]  # for each event and, last, for any
    lopsided: bool  # whether one path carries much of the variance
    heaviest: tuple[Floats, Floats]  # that path's times (n,) and states (n, m)
    cut_short: bool  # whether a patient budget would have drawn more


def _kept_steps(steps: int) -> Ints:
    """The steps after which states are kept, which are enough to show a path's route."""
    each = np.arange(CHUNK // KEPT, steps + 1, CHUNK // KEPT)
    return each[:: -max(len(each) // _MOST_STATES, 1)][::-1]


def _log_ratios(shifts: jax.Array, normals: jax.Array) -> jax.Array:
    return shifts @ normals - (shifts**2).sum(1, keepdims=True) / 2


def _add_log_ratios(total: Floats, shifts: Floats, normals: Floats) -> None:
    """Each tilt's log likelihood ratio. In JAX, as BLAS's idle threads would slow the stepping."""
    felt, normals_there = np.flatnonzero(shifts.any(1)), on_device(normals)
    step = _FEW_TILTS if len(shifts) <= 2 * _FEW_TILTS else _MANY_TILTS
    for first in range(0, len(felt), step):
        rows = felt[first : first + step]
        block = shifts[np.resize(rows, step)]
        total[rows] += launch(_log_ratios, (), block, normals_there)[: len(rows)]


def _batches(simulator: Simulator, ts: Floats, tilts: Mixture, seed: int) -> Iterator[_Batch]:
    """Each has a seed of its own, so that the result does not depend on the number of cores."""
    seeds, draw = np.random.SeedSequence(seed), partial(_draw, simulator, ts, tilts)
    yield draw(*seeds.spawn(1))  # alone, as it may have to compile
    while True:
        yield from on_all_cores(draw, seeds.spawn(cores()))


def _draw(simulator: Simulator, ts: Floats, tilts: Mixture, seed: np.random.SeedSequence) -> _Batch:
    count, tilted = simulator.batch, len(tilts.shares) > 1
    random = np.random.Generator(np.random.SFC64(seed))  # the quickest that NumPy has
    counts = random.multinomial(count, tilts.shares)  # the paths of one tilt are neighbours
    ends = np.cumsum(counts)
    log_ratios = np.zeros((len(tilts.shares), count))
    fine = coarse = simulator.start()
    kept, states = _kept_steps(len(ts) - 1), []
    for first in range(0, len(ts) - 1, 2 * CHUNK):
        normals = random.standard_normal((2 * CHUNK * simulator.noises, count))
        if tilted:
            shifts = tilts.shifts[:, first : first + 2 * CHUNK].reshape(len(log_ratios), -1)
            for tilt in np.flatnonzero(counts).tolist():
                normals[:, ends[tilt] - counts[tilt] : ends[tilt]] += shifts[tilt, :, None]
            _add_log_ratios(log_ratios, shifts, normals)
        normals = normals.reshape(2 * CHUNK, -1, count)
        times = ts[first : first + 2 * CHUNK + 1]
        fine, visited = simulator.advance(fine, times, normals)
        states.append(visited[np.isin(first + _kept_steps(2 * CHUNK), kept)])
        coarse, _ = simulator.advance(
            coarse, times[::2], (normals[::2] + normals[1::2]) / np.sqrt(2)
        )
    log_weights = -logsumexp(log_ratios + np.log(tilts.shares)[:, None], axis=0)
    met, lost = simulator.finish(fine)
    return _Batch(met, simulator.finish(coarse)[0], lost, log_weights, np.concatenate(states))


@dataclass(eq=False)
class _Tally:
    """Sums over paths for each event, in units of e^scale so that they never underflow."""

    sums: Floats  # (5, events): of w, of the coarse minus the fine w, of both squared, of lost w
    hits: Floats  # (events,)
    count: int = 0
    heaviest: float = 0.0  # the largest w of the last event
    scale: float = -np.inf
    states: Floats | None = None  # of the heaviest path

    def add(self, batch: _Batch, random: np.random.Generator) -> None:
        counted = (batch.fine[-1] > 0) | (batch.coarse[-1] > 0) | batch.lost
        self.count += len(counted)
        # One draw for all of a path's events, so that "any" is never rarer than one of them.
        self.hits += (random.random(len(counted)) < batch.fine).sum(1)
        if not counted.any():
            return
        fine, coarse, lost, log_weights = (array[..., counted] for array in batch[:4])
        size = np.maximum(np.maximum(fine[-1], coarse[-1]), lost)
        scale = max(self.scale, (log_weights + np.log(size)).max())
        self.sums *= np.exp(self.scale - scale) ** np.array([1, 1, 2, 2, 1])[:, None]
        self.heaviest *= np.exp(self.scale - scale)
        self.scale, weights = scale, np.exp(np.minimum(log_weights - scale, 700))
        value, change = fine * weights, (coarse - fine) * weights
        terms = value, change, value**2, change**2, lost * (1 - fine) * weights
        self.sums += np.sum(terms, axis=2)
        if value[-1].max() > self.heaviest:
            self.heaviest = value[-1].max()
            self.states = batch.states[..., np.flatnonzero(counted)[value[-1].argmax()]]

    def is_lopsided(self, target: float) -> bool:
        """Whether one path carries so much of the variance that heavier ones are likely unseen.

        That stops mattering once the path moves the estimate by far less than the target error.
        """
        heavy = self.heaviest**2 > _HEAVIEST * self.sums[2, -1]
        return bool(heavy and self.heaviest > _HARMLESS * target * self.sums[0, -1])

    def relative(self, event: int) -> tuple[float, float, float, float]:
        """Over the estimate: its standard error, step bias, error of that, and lost weight."""
        value, change, value_squares, change_squares, lost = self.sums[:, event]
        if not value_squares:
            return np.inf, np.nan, np.inf, np.inf if lost else 0.0
        error = np.sqrt(max(value_squares - value**2 / self.count, 0))
        return error / value, change / value, np.sqrt(change_squares) / value, lost / value

    def effective(self, event: int) -> float:
        value, _, squares, *_ = self.sums[:, event]
        return value**2 / squares if squares else 0.0

    def error(self, event: int, tilted: bool) -> float:
        if tilted:
            return self.relative(event)[0]
        hits = self.hits[event]
        return np.sqrt(1 / hits - 1 / self.count) if hits else np.inf


def sample(
    simulator: Simulator,
    branches: Sequence[Branch],
    budget: Budget,
    progress: Callable[[float], None],
) -> Sampled:
    """The probability of each watched event and, last, of any. That one decides when to stop."""
    window, monitor, target = simulator.window, simulator.monitor, budget.relative_error
    steps = max(8 * window.horizon * window.paces.fastest, window.horizon / monitor.time_scale)
    steps = int(np.clip(steps, _FEWEST_STEPS, _MOST_STEPS))
    while True:
        ts = simulator.times(steps)
        steps, random = len(ts) - 1, np.random.default_rng(budget.seed)
        tilts = mixture(branches, ts, simulator.noises, simulator.epsilon)
        unresolved = window.horizon / steps > 2 * monitor.time_scale
        # No number of samples makes up for steps that are too long.
        affordable = 0 if unresolved else min(_MOST_SAMPLES, _MOST_WORK // steps)
        most = budget.max_samples or max(affordable, _FEWEST_SAMPLES)
        events = len(monitor.memory) + 1
        tally, finer = _Tally(np.zeros((5, events)), np.zeros(events)), 1.0
        batches = _batches(simulator, ts, tilts, budget.seed)
        while tally.count < most and finer == 1:
            batch = next(batches)
            if most - tally.count < simulator.batch:  # at random, as paths are in order of tilt
                some = random.choice(simulator.batch, most - tally.count, replace=False)
                batch = _Batch._make(array[..., some] for array in batch)
            tally.add(batch, random)
            error = tally.error(-1, bool(branches))
            if steps < _MOST_STEPS:
                finer = _refinement(tally, target)
            progress(min(max(tally.count / most, (target / max(error, target)) ** 2), 1))
            trusted = not branches or not (
                tally.is_lopsided(target) or tally.effective(-1) < _TRUSTED
            )
            if error <= target and trusted and tally.count >= _FEWEST_SAMPLES:
                break
            if not budget.patient and tally.count >= _PATIENCE and tally.is_lopsided(target):
                break
        if finer == 1:
            results = [
                _summary(tally, e, bool(branches), target, steps, unresolved) for e in range(events)
            ]
            times = ts[np.r_[0, _kept_steps(steps)]]
            states = np.tile(window.x0, (len(times), 1))
            if tally.states is not None:
                states[1:] = np.nan_to_num(tally.states)
            lopsided = tally.is_lopsided(target)
            return Sampled(results, lopsided, (times, states), lopsided and tally.count < most)
        steps = min(int(steps * finer), _MOST_STEPS)


def _refinement(tally: _Tally, target: float) -> float:
    """By what factor the steps have been shown to be too long."""
    _, bias, doubt, lost = tally.relative(-1)
    if lost > target:
        return 4
    if not abs(bias) - 3 * doubt > target:
        return 1
    return float(np.clip(np.sqrt(abs(np.log(max(1 + bias, 1e-9))) / target), 2, 8))


def _summary(
    tally: _Tally, event: int, tilted: bool, target: float, steps: int, unresolved: bool
) -> Probability:
    count, hits, error = tally.count, tally.hits[event], tally.error(event, tilted)
    _, bias, doubt, lost = tally.relative(event)
    effective = tally.effective(event) if tilted else hits
    if not effective and (tilted or lost):
        reason = _LOST if lost else f"none of {count:,} tilted paths met the event"
        return Probability(np.nan, Outcome.FAILED, reason, samples=count, steps=steps)
    if tilted:
        logarithm = tally.scale + np.log(tally.sums[0, event] / count)
        interval = logarithm + _Z * np.array([-error, error])
    else:
        interval = _clopper_pearson(hits, count)
        logarithm = np.log(hits / count) if hits else interval[1]
    flaw = ""  # that the interval does not allow for
    if lost > target:
        flaw = _LOST
    elif unresolved:
        flaw = f"{steps:,} steps do not resolve tau; tau = 0 gives an upper bound"
    elif abs(bias) - 3 * doubt > target:
        flaw = f"{steps:,} steps leave a bias of up to {abs(bias):.1%}"
    elif tilted and effective < _TRUSTED:
        flaw = f"an effective sample of {effective:.0f} is too small to trust; allow more samples"
    elif tilted and tally.is_lopsided(target):
        flaw = "a few paths carry most of the weight, so the estimate may be too low"
    status, reason = Outcome.INACCURATE, flaw
    if not effective:
        status, reason = Outcome.UPPER_BOUND, f"none of {count:,} paths met the event"
        error = bias = np.nan
    else:
        interval += np.log1p(abs(bias)) * np.array([-1, 1])
        if error > target and not flaw:
            reason = f"{count:,} samples leave a relative error of {error:.2%}; allow more samples"
        status = status if reason else Outcome.CONVERGED
    low, high = np.minimum(interval, 0).tolist()
    return Probability(
        min(float(logarithm), 0.0),
        status,
        reason,
        (low, high),
        relative_error=float(error),
        step_bias=float(bias),
        effective_samples=float(effective),
        samples=count,
        steps=steps,
        _only_noisy=not flaw,
    )


def _clopper_pearson(hits: float, count: int) -> Floats:
    """The logarithms of the exact 95% interval of a binomial share."""
    low = np.log(betaincinv(hits, count - hits + 1, 0.025)) if hits else -np.inf
    high = np.log(betaincinv(hits + 1, count - hits, 0.975)) if hits < count else 0.0
    return np.array([low, high])
