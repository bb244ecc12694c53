"""The probability of each branch to leading order in ε, with its prefactor and no sampling.

At one time it is ε times the density of z = λ·margin at 0. Within a window it is 1 − exp(−N), where
N is the integral over time of that density times the speed at which paths cross.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr

from fwsolve.action.bounds.walls import noise_walls
from fwsolve.arrays import Floats
from fwsolve.probability.branches import (
    MARGIN,
    Branch,
    Moment,
    noise_between,
    overlap,
    rates_between,
)
from fwsolve.probability.fluctuations import fluctuations, softness
from fwsolve.probability.results import Outcome, Probability, without_number
from fwsolve.probability.union import log_union

RARE = 3  # the least I/ε. The next order is about ε/2I.
_MINOR = np.log(0.01)  # a branch with less than this share may break the assumptions
_ESCAPE = (
    "the likeliest path escapes from a well, which it may do at any time at nearly the same cost; "
    "use importance sampling, or fw.mean_escape_time"
)
_TERMS = 1000
_MOST_TIMES = 1000  # in the integral equation, whose cost is their square


class Share(NamedTuple):
    """One branch's own probability."""

    branch: Branch
    logarithm: float
    obstacle: str  # why the formula does not hold for it


class _Crossing(NamedTuple):
    """What varies slowly with the time of the event."""

    log_spread: float
    speed: float  # of z, on the likeliest path
    scatter: float  # the standard deviation of that speed
    staying: float  # the share of downward crossings that end a burst
    diffusivity: float  # ½|u|² as z feels it; 0 if z is smooth, as a temperature is


def share_of(branch: Branch, epsilon: float, any_time: bool) -> Share:
    best = branch.best
    if best.escapes:
        return Share(branch, -best.rate / epsilon, _ESCAPE)
    about = fluctuations(best)
    obstacle = _obstacle(best, about.covariance, epsilon)
    logarithm = np.log(epsilon / (2 * np.pi)) / 2 - about.log_spread / 2 - best.rate / epsilon
    if any_time:
        count = _log_crossings(branch, epsilon)
        logarithm = count if count < -30 else np.log(-np.expm1(-np.exp(min(count, 30))))
    if not np.isfinite(logarithm):
        reason = "the likeliest path is not an isolated minimum of the action"
        return Share(branch, -best.rate / epsilon, obstacle or reason)
    return Share(branch, float(logarithm), obstacle)


def combined(shares: Sequence[Share], rate: float) -> Probability:
    """The probability of any of the branches, each overlap counted once."""
    largest = max(share.logarithm for share in shares)
    shares = [share for share in shares if share.logarithm > largest - MARGIN]
    shares.sort(key=lambda share: -share.logarithm)
    for share in shares:
        if share.obstacle and share.logarithm > largest + _MINOR:
            return without_number(Outcome.NOT_APPLICABLE, share.obstacle, rate)
    overlaps = np.eye(len(shares))
    for i, j in zip(*np.triu_indices(len(shares), 1), strict=True):
        overlaps[i, j] = overlaps[j, i] = _correlation(shares[i].branch, shares[j].branch)
    logarithms = np.array([share.logarithm for share in shares])
    return Probability(log_union(logarithms, overlaps), Outcome.CONVERGED, rate=rate)


def _correlation(likelier: Branch, other: Branch) -> float:
    """Of two branches' noises: at their best times or, if that is higher, at the same time."""
    best = other.best
    assert best.found is not None
    apart = overlap(likelier.best, best)
    for before, after in likelier.spans(np.inf):
        if before.time <= best.time <= after.time:
            mesh = best.found.mesh
            earlier = best.time - mesh.ts
            noises = np.array(
                [noise_between(before, after, best.time, earlier), best.noise(earlier)]
            )
            products = np.einsum("ink,jnk,n->ij", noises, noises, mesh.weights)
            return max(apart, float(products[0, 1] / np.sqrt(products.diagonal().prod())))
    return apart


def _obstacle(moment: Moment, covariance: Floats, epsilon: float) -> str:
    window, found = moment.constraint.window, moment.found
    assert found is not None
    soft = softness(moment)
    if np.isnan(covariance).any() or (soft > 3 and soft * epsilon > 0.4 * moment.rate):
        return "the likeliest path is not isolated: a whole family of paths costs nearly as little"
    ts, xs = found.mesh.ts, window.x0 + found.path
    here, ahead = (window.dynamics.samples(ts[1:-1], x).branch for x in (xs[1:-1], xs[2:]))
    if found.rounding or (here != ahead).any():
        return "the likeliest path crosses a kink in the drift or the diffusion"
    low, high = noise_walls(window)
    room = np.minimum(found.path[-1] - low, high - found.path[-1])
    end = window.dynamics.coefficients(moment.last_instant, xs[-1:])
    # Close to a bound, the next order is the noise there over the pull of the drift.
    pressed = (room < 0.1 * np.abs(found.path[-1])) & (
        epsilon * end.variance[0] > 0.08 * np.abs(end.drift[0]) * room
    )
    if (pressed | (room**2 < 4 * epsilon * covariance.diagonal()))[~window.frozen].any():
        return "the likeliest path ends so near a bound that the fluctuations are not Gaussian"
    return ""


def _crossing(moment: Moment, epsilon: float) -> _Crossing:
    about = fluctuations(moment)
    scatter = abs(epsilon * float(about.speed_slope @ about.covariance @ about.speed_slope)) ** 0.5
    decay = moment.constraint.decay
    staying = _staying_share(scatter / decay / epsilon) if decay else 1.0
    # dz/dt = p·b + |u|², and −dI/dt = p·b + ½|u|².
    speed = about.diffusivity - moment.slope
    return _Crossing(about.log_spread, speed, scatter, staying, about.diffusivity)


def _staying_share(reach: float) -> float:
    """The share of a temperature's downward crossings that no upward one follows at once.

    With a short τ it crosses in bursts, and each must count once. Near the limit it is a particle
    whose speed forgets itself in τ, and `reach` is how far that carries it over the length in which
    its density falls by e. The share is √(2π) reach × exp(Σₙ a(n) − ∫ a(n) dn) with
    a(n) = 2 asinh(reach / 2√n). That joins Rice's formula at long τ to the current's at τ = 0.
    """
    if not 0 < reach < 10:
        return float(np.exp(-1 / (6 * reach**2))) if reach else 0.0
    half, end = reach / 2, _TERMS + 0.5
    terms = np.arcsinh(half / np.sqrt(np.arange(1, _TERMS + 1))).sum()
    integral = end * np.arcsinh(half / np.sqrt(end)) + half * (np.sqrt(end + half**2) - half)
    return float(np.sqrt(2 * np.pi) * reach * np.exp(2 * (terms - integral)))


def _log_crossings(branch: Branch, epsilon: float) -> float:
    """The expected number of separate upward crossings, by Rice's formula."""
    spans = branch.spans(branch.best.rate + MARGIN * epsilon)
    moments = {moment for span in spans for moment in span}
    known = {moment: _crossing(moment, epsilon) for moment in moments}
    parts, scattered, grid = [-np.inf], [], []
    for before, after in spans:
        count = int(np.clip(8 * abs(after.rate - before.rate) / epsilon, 256, 2**16))
        places = (np.arange(count) + 0.5) / count
        ts = before.time + places * (after.time - before.time)
        # From a fixed start, all of these are near powers of the time.
        places = np.log(ts / before.time) / np.log(after.time / before.time)
        first, last = known[before], known[after]
        spread = _blend(first.log_spread, last.log_spread, places, geometric=False)
        scatter = _blend(first.scatter, last.scatter, places, geometric=True)
        staying = _blend(first.staying, last.staying, places, geometric=True)
        diffusivity = _blend(first.diffusivity, last.diffusivity, places, geometric=True)
        # In a brief gust dI/dt is far from straight, so its part of the speed follows the rates.
        rates = rates_between(before, after, ts)
        speed = diffusivity - np.gradient(rates, ts, edge_order=2)
        log_density = -rates / epsilon - spread / 2
        log_density += np.log((after.time - before.time) / count / np.sqrt(2 * np.pi * epsilon))
        flux = np.maximum(speed + staying * _positive_part(-speed, scatter), 1e-300)
        parts.append(logsumexp(log_density + np.log(flux)))
        scattered.append(logsumexp(log_density, b=np.maximum(flux - np.maximum(speed, 0), 1e-300)))
        grid.append(np.array([ts, log_density, speed, diffusivity]))
    if any(c.speed < 0 for c in known.values()) and all(c.diffusivity for c in known.values()):
        parts = [*scattered, _log_first_crossings(np.hstack(grid), epsilon)]
    return float(logsumexp(parts))


def _log_first_crossings(grid: Floats, epsilon: float) -> float:
    """For a rough z in a brief gust, after which paths cross back: Durbin's integral equation.

    Near the limit z is a Brownian motion, and the limit moves at the pace that the drift gives it.
    """
    ts, log_density, speed, diffusivity = grid
    shift = log_density.max()
    pace = (speed - 2 * diffusivity) / np.sqrt(2 * epsilon * diffusivity)
    widths = np.gradient(ts)
    columns = np.array(
        [
            ts,
            pace,
            np.cumsum(pace * widths) - pace * widths / 2,
            widths,
            np.exp(log_density - shift) * speed,
        ]
    )
    group = -(-len(ts) // _MOST_TIMES)
    columns = columns[:, len(ts) % group :].reshape(len(columns), -1, group).mean(2)
    (ts, pace, travel), (widths, mass) = columns[:3], group * columns[3:]
    for i in range(1, len(ts)):
        span, moved = ts[i] - ts[:i], travel[i] - travel[:i]
        density = np.exp(-(moved**2) / (2 * span)) / np.sqrt(2 * np.pi * span)
        mass[i] = max(mass[i] - widths[i] * ((pace[i] - moved / span) * density) @ mass[:i], 0)
    return float(shift + np.log(mass.sum() + 1e-300))


def _blend(first: float, last: float, places: Floats, *, geometric: bool) -> Floats:
    if geometric and 0 < first < 10 * last < 100 * first:
        return first * (last / first) ** places
    return first + places * (last - first)


def _positive_part(mean: Floats, deviation: Floats) -> Floats:
    """E max(V, 0) for a normal V."""
    ratio = mean / np.maximum(deviation, 1e-9 * np.abs(mean) + 1e-300)
    density = np.exp(-(ratio**2) / 2) / np.sqrt(2 * np.pi)
    return np.maximum(mean * ndtr(ratio) + deviation * density, 0)
