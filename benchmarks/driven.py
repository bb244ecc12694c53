"""Paths driven by a given noise, in NumPy alone, and a search for cheap ones that meet an event.

It shares no code with fwsolve. The noise is constant on each Runge–Kutta step, and is held as
z = u·√h, so that its cost is ½|z|². Arrays are (times, coordinates, paths).
"""

from types import SimpleNamespace
from typing import Any

import numpy as np

from benchmarks.random_problems import Problem

_FEWEST_STEPS, _MOST_STEPS = 40, 200
_DRAWN = 96  # random noises
_CLIMBERS = 10  # of those are improved: the best, and as many others
_ROUNDS = 10
_NUDGE = 1e-7  # of finite differences
# A stage of a step may lie just outside [0, 1].
_MATH = SimpleNamespace(**vars(np) | {"sqrt": lambda x: np.sqrt(np.maximum(x, 0))})


class Model:
    """A problem's coefficients and event, on states (coordinates, points)."""

    def __init__(self, case: Problem) -> None:
        self.case, self.family, self.x0 = case, case.family, case.p["x0"]
        self.p = {k: v[:, None] if np.ndim(v) == 1 else v for k, v in case.p.items()}
        first = self.family.diffusion(0.0, self.x0[:, None], self.p, _MATH)[0]
        self.nested = isinstance(first, list)
        self.noises = len(first if self.nested else self.p.get("mixing", self.x0).T)

    def drift(self, t: Any, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.family.drift(t, x, self.p, _MATH))

    def push(self, t: Any, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        sigma = self.family.diffusion(t, x, self.p, _MATH)
        if self.nested:
            return np.array([sum(s * v for s, v in zip(row, u, strict=True)) for row in sigma])
        return np.asarray(sigma) * (self.p["mixing"] @ u if "mixing" in self.p else u)

    def step(self, t: Any, h: Any, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        u = z / np.sqrt(h)
        slopes = [0.0]
        for share in (0, 0.5, 0.5, 1):
            time, state = t + share * h, x + share * h * slopes[-1]
            slopes.append(self.drift(time, state) + self.push(time, state, u))
        x = x + h / 6 * (slopes[1] + 2 * (slopes[2] + slopes[3]) + slopes[4])
        if bounded := self.family.bounded:
            x[:bounded] = x[:bounded].clip(0, 1)
        return x

    def drive(self, ts: np.ndarray, z: np.ndarray) -> np.ndarray:
        xs = [np.repeat(self.x0[:, None], z.shape[2], 1)]
        for t, h, noise in zip(ts[:-1], np.diff(ts), z, strict=True):
            xs.append(self.step(t, h, xs[-1], noise))
        return np.array(xs)

    def watched(self, xs: np.ndarray) -> np.ndarray:
        """What the event looks at, (times, paths): Y² for a line, or else the observable."""
        p = self.case.p
        if self.case.is_line:
            return (p["flow"] + p["c"] @ (xs - self.x0[:, None])) ** 2
        return self.family.observable(xs.transpose(1, 0, 2), p, np)

    def margin_map(self, ts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(W, b), where the event is met at `ts[ends]` if W·watched + b ≥ 0."""
        p, h = self.case.p, np.diff(ts)
        weights = np.zeros((len(ends), len(ts)))
        offset = np.full(len(ends), -1.0 if self.case.is_line else -p["level"])
        if self.case.event == "temperature":  # exact if Y² is linear on each step
            ages = (ts[ends, None] - ts[1:]) / p["tau"]
            kept = np.exp(-np.abs(ages)) * (ages >= 0)
            mean = -np.expm1(-h / p["tau"]) / (h / p["tau"])
            weights[:, :-1] += kept * (mean - np.exp(-h / p["tau"]))
            weights[:, 1:] += kept * (1 - mean)
            offset += p["theta0"] * np.exp(-ts[ends] / p["tau"])
        elif self.case.event == "integral":
            weights[:] = (np.r_[h, 0] + np.r_[0, h]) / 2 / p["T"]
        else:
            weights[np.arange(len(ends)), ends] = 1
        return weights, offset[:, None]


class _Grid:
    """Steps that shorten towards the horizon, where the noise of a fast drift gathers."""

    def __init__(self, model: Model, split: int = 1) -> None:
        p = model.case.p
        steps = int(np.clip(4 * p["gamma"].max() * p["T"], _FEWEST_STEPS, _MOST_STEPS))
        edges = p["T"] * np.sin(np.linspace(0, np.pi / 2, steps + 1))
        self.model, self.split = model, split
        self.ts = np.interp(np.arange(steps * split + 1) / split, np.arange(steps + 1), edges)
        if model.case.event != "endpoint":
            ends = np.arange(1 if model.case.any_time else len(self.ts) - 1, len(self.ts))
            self.weights, self.offset = model.margin_map(self.ts, ends)

    def drive(self, z: np.ndarray) -> np.ndarray:
        return self.model.drive(self.ts, np.repeat(z, self.split, 0) / np.sqrt(self.split))

    def margins(self, xs: np.ndarray) -> np.ndarray:
        margins = self.weights @ self.model.watched(xs) + self.offset
        return np.where(np.isfinite(margins), margins, -np.inf)

    def pulled_back(self, xs: np.ndarray, z: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The gradient in z of Σ slopes·xs, by the adjoint of the steps."""
        size = xs.shape[1]
        inputs = np.concatenate([xs[:-1], z], 1).transpose(1, 0, 2)
        nudges = _NUDGE * np.eye(len(inputs), len(inputs) + 1, 1)
        points = inputs[:, None] + nudges[:, :, None, None]
        shape, flat = points.shape[1:], points.reshape(len(inputs), -1)
        t, h = (
            np.broadcast_to(v[:, None], shape).ravel() for v in (self.ts[:-1], np.diff(self.ts))
        )
        ends = self.model.step(t, h, flat[:size], flat[size:]).reshape(size, *shape)
        jacobians = (ends[:, 1:] - ends[:, :1]) / _NUDGE
        gradient, adjoint = np.zeros_like(z), slopes[-1]
        for n in reversed(range(len(z))):
            pulled = (jacobians[:, :, n] * adjoint[:, None]).sum(0)
            gradient[n], adjoint = pulled[size:], pulled[:size] + slopes[n]
        return np.nan_to_num(gradient, posinf=0, neginf=0)

    def uphill(self, xs: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The gradient in z of each path's greatest margin."""
        watched, nudges = self.model.watched, _NUDGE * np.eye(xs.shape[1])[:, :, None]
        slopes = (
            np.stack([watched(xs + one) for one in nudges], 1) - watched(xs)[:, None]
        ) / _NUDGE
        weights = self.weights[self.margins(xs).argmax(0)].T
        return self.pulled_back(xs, z, slopes * weights[:, None])

    def random_noises(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Of length 1: bumps of any width at any time, in a few noises or in all."""
        shares, h = self.ts[1:, None] / self.ts[-1], np.diff(self.ts)[:, None]
        centres = np.minimum(rng.uniform(0, 1.3, count), 1)
        bumps = np.exp(-np.abs(shares - centres) / 10 ** rng.uniform(-1.5, 0.5, count))
        directions = rng.normal(size=(self.model.noises, count)) ** rng.choice([1, 3], count)
        z = (bumps * np.sqrt(h))[:, None] * directions
        return z / _length(z)


def _length(z: np.ndarray) -> np.ndarray:
    return np.sqrt((z**2).sum((0, 1))) + 1e-300


@np.errstate(all="ignore")  # a strong noise may blow a path up, which is then dropped
def cheaper_path(case: Problem, budget: float, rng: np.random.Generator) -> float | None:
    """The cost of a path that meets the event for less than `budget`, if one is found."""
    grid = _Grid(Model(case))
    if case.event == "endpoint":
        return _cheaper_bridge(grid, budget, rng)
    # Where no cost is said to suffice, the noises range from mild to violent.
    costs = np.full(_DRAWN, budget) if budget < np.inf else 10 ** rng.uniform(-1, 4, _DRAWN)
    z = grid.random_noises(rng, _DRAWN) * np.sqrt(2 * costs)
    order = np.argsort(-grid.margins(grid.drive(z)).max(0))
    chosen = np.r_[order[: _CLIMBERS // 2], rng.choice(order[_CLIMBERS // 2 :], _CLIMBERS // 2)]
    z, margins = _climbed(grid, z[..., chosen])
    return _confirmed(grid.model, z[..., margins > 0]) if (margins > 0).any() else None


def _climbed(grid: _Grid, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Projected gradient ascent of the margin, at no greater cost."""
    radius, xs, stride = _length(z), grid.drive(z), np.ones(z.shape[2])
    margins = grid.margins(xs).max(0)
    for _ in range(_ROUNDS):
        uphill = grid.uphill(xs, z)
        trial = z + stride * radius * uphill / _length(uphill)
        trial *= np.minimum(radius / _length(trial), 1)
        moved = grid.drive(trial)
        reached = grid.margins(moved).max(0)
        better = reached > margins
        z, xs = np.where(better, trial, z), np.where(better, moved, xs)
        margins, stride = np.maximum(reached, margins), stride * np.where(better, 1.5, 0.25)
    return z, margins


def _confirmed(model: Model, z: np.ndarray) -> float | None:
    """Scale noises down onto the event, on steps so short that their error cannot be the cause."""
    scaled = np.concatenate([scale * z for scale in 1 - np.linspace(0, 1, 24) ** 2], 2)
    fine, finer = _Grid(model, 3), _Grid(model, 9)
    rough = fine.margins(fine.drive(scaled)).max(0)
    if not (rough > 0).any():
        return None
    margins = finer.margins(finer.drive(scaled)).max(0)
    met = margins > np.abs(margins - rough)
    return float(_length(scaled)[met].min() ** 2 / 2) if met.any() else None


def _cheaper_bridge(grid: _Grid, budget: float, rng: np.random.Generator) -> float | None:
    """Gauss–Newton steps to the least noise that ends at the endpoint."""
    target, fine = grid.model.case.p["x1"][:, None], _Grid(grid.model, 4)
    radius = np.sqrt(2 * min(budget, 1e3))
    z = grid.random_noises(rng, _CLIMBERS) * radius
    for driver in [grid] * _ROUNDS + [fine] * 3:
        if driver is fine and not (_length(z) < radius).any():
            return None
        xs, rows = grid.drive(z), []
        for coordinate in range(len(target)):
            slopes = np.zeros_like(xs)
            slopes[-1, coordinate] = 1
            rows.append(grid.pulled_back(xs, z, slopes).reshape(-1, _CLIMBERS))
        jacobians, flat = np.transpose(rows, (2, 0, 1)), z.reshape(-1, _CLIMBERS).T[..., None]
        miss = np.nan_to_num((xs if driver is grid else fine.drive(z))[-1] - target).T[..., None]
        wanted = jacobians @ flat - miss if driver is grid else -miss
        least = (np.linalg.pinv(jacobians) @ wanted)[..., 0].T.reshape(z.shape)
        step = np.nan_to_num(least - z if driver is grid else least)
        z = z + step * np.minimum(radius / 2 / _length(step), 1)
    misses = np.abs(fine.drive(z)[-1] - target).max(0)
    costs = _length(z)[misses < 1e-5] ** 2 / 2
    return float(costs.min()) if (costs < budget).any() else None
