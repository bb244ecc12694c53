"""Checks of a result that need no reference. Each says what is wrong, or returns ""."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.integrate import cumulative_trapezoid

import fwsolve as fw
from benchmarks.driven import Model, cheaper_path
from benchmarks.random_problems import Problem

_AGREEMENT = 2e-6  # of two rates beyond their error estimates: twice the default tolerance
_UNDERCUT = 2e-3  # by which a driven path must be cheaper, so that few need to be confirmed
_SAMPLING = 3e-3  # the error of the trapezoid rule on a path's own times, with room for jumps
_IDLE = 3  # coordinates


def claim(found: fw.Path) -> tuple[float, float]:
    """Between which values a result says that the rate lies."""
    if found.status == "unreachable":
        return np.inf, np.inf
    if found.status == "above":
        return found.rate * (1 - _AGREEMENT), np.inf
    if found.converged:
        slack = found.error + _AGREEMENT * found.rate
        return max(found.rate - slack, 0), found.rate + slack
    return 0.0, np.inf


def undercut(case: Problem, found: fw.Path, rng: np.random.Generator) -> str:
    """No driven path that meets the event costs less than the rate or the bound."""
    low = claim(found)[0]
    cost = cheaper_path(case, low * (1 - _UNDERCUT), rng) if low else None
    return "" if cost is None else f"a driven path meets the event for {cost:.6g}"


def false_path(case: Problem, found: fw.Path) -> str:
    """A converged path obeys the equation, costs its rate, and meets the event in time."""
    if found.status not in ("converged", "certain"):
        return ""
    model, ts, xs, noise = Model(case), found.ts, found.xs, found.noise
    late = ts[-1] / case.p["T"] - 1
    if late > 1e-9 or (late < -1e-9 and not case.any_time):
        return f"the path ends at {ts[-1]:.6g}, and the horizon is {case.p['T']:.6g}"
    cost = np.trapezoid((noise**2).sum(1), ts) / 2
    if not abs(cost - found.rate) <= _SAMPLING * found.rate + 1e-20:
        return f"the path's noise costs {cost:.6g}"
    # In integral form, since driving a path over a barrier would magnify every error.
    drift, push = model.drift(ts, xs.T), model.push(ts, xs.T, noise.T)
    defect = np.abs(xs - model.x0 - cumulative_trapezoid(drift + push, ts, initial=0).T).max()
    motion = np.trapezoid(np.abs(drift) + np.abs(push), ts).max()
    if not defect <= _SAMPLING * motion + 1e-12:
        return f"the path leaves the equation by {defect / motion:.2g} of its motion"
    if case.event == "endpoint":
        miss, scale = np.abs(xs[-1] - case.p["x1"]).max(), motion
    else:
        weights, offset = model.margin_map(ts, np.array([len(ts) - 1]))
        watched = model.watched(xs[..., None])
        miss, scale = -(weights @ watched + offset).item(), np.ptp(watched) * weights.sum()
    return (
        "" if miss <= _SAMPLING * scale / 10 + 1e-9 else f"the path misses the event by {miss:.2g}"
    )


@dataclass(frozen=True)
class Relation:
    """A second problem whose rate is the same or, if it is `larger`, no greater."""

    name: str
    applies: Callable[[Problem], bool]
    solve: Callable[[Problem, fw.Path, np.random.Generator], fw.Path]
    larger: bool = False

    def broken(self, found: fw.Path, other: fw.Path) -> str:
        (low, high), (other_low, other_high) = claim(found), claim(other)
        if other_low <= high and (self.larger or low <= other_high):
            return ""
        return f"{self.name} gives {other.rate:.8g} ({other.status})"


def _enlarged(case: Problem, found: fw.Path, rng: np.random.Generator) -> fw.Path:
    p, growth = case.p, 10 ** rng.uniform(-3, -1)
    if case.is_line and rng.random() < 0.5:
        scale = 1 + growth * (1 - abs(p["flow"]))  # a lower limit
        theta0 = (
            (scale * p["flow"]) ** 2 if p["theta0"] == p["flow"] ** 2 else scale**2 * p["theta0"]
        )
        return case.changed(c=scale * p["c"], flow=scale * p["flow"], theta0=theta0).solve()
    if case.is_line:
        return case.changed(T=p["T"] * (1 + growth)).solve()
    return case.changed(level=p["level"] - growth * abs(p["level"])).solve()


def _with_cutoff(case: Problem, found: fw.Path, rng: np.random.Generator) -> fw.Path:
    rate = found.rate if 0 < found.rate < np.inf else 10.0
    return case.overload(case.sde(), case.p["c"], rate * rng.choice([0.7, 1.001, 1.05, 2]))


def _reordered(case: Problem, found: fw.Path, rng: np.random.Generator) -> fw.Path:
    """Each farm takes its hidden state along, and a line is also turned round."""
    farms, p = case.family.farms, case.p
    order = np.roll(np.arange(farms), rng.integers(1, farms))
    order = (np.arange(0, len(p["x0"]), farms)[:, None] + order).ravel()
    p = {name: value[order] if np.ndim(value) else value for name, value in p.items()}
    if case.is_line:
        p |= {"c": -p["c"], "flow": -p["flow"]}
    return case.changed(**p).solve()


def _with_idle_coordinates(case: Problem, found: fw.Path, rng: np.random.Generator) -> fw.Path:
    """OU processes that nothing feels come first, among the coordinates and among the noises."""
    sde, gamma = case.sde(), rng.uniform(0.1, 5, _IDLE) / case.p["T"]

    def drift(t: Any, x: Any, p: Any) -> Any:
        return jnp.concatenate([-gamma * x[:_IDLE], sde.drift(t, x[_IDLE:], p)])

    def diffusion(t: Any, x: Any, p: Any) -> Any:
        sigma = sde.diffusion(t, x[_IDLE:], p)
        if sigma.ndim == 1:
            return jnp.concatenate([jnp.ones(_IDLE), sigma])
        return jnp.pad(sigma, (_IDLE, 0)).at[:_IDLE, :_IDLE].set(jnp.eye(_IDLE))

    wider = fw.SDE(drift, diffusion, np.r_[np.zeros(_IDLE), sde.x0], case.p)
    return case.overload(wider, np.r_[np.zeros(_IDLE), case.p["c"]])


def _rewritten(case: Problem, found: fw.Path, rng: np.random.Generator) -> fw.Path:
    p = case.p

    def flow(x: Any) -> Any:
        return p["flow"] + jnp.sum(p["c"] * (x - p["x0"]))

    def heating(t: Any, x: Any) -> Any:
        return jnp.exp((t - p["T"]) / p["tau"]) * (flow(x) ** 2 - p["theta0"]) / p["tau"]

    if case.event == "current":
        return case.minimize(fw.Threshold(lambda x: flow(x) ** 2, 1.0, any_time=True))
    if case.event == "temperature":  # from rest, the cheapest overload comes at the horizon
        return case.minimize(fw.Integral(heating, 1 - p["theta0"]))
    return case.minimize(
        fw.Threshold(lambda x: jnp.arctan(case.observable(x)), np.arctan(p["level"]))
    )


def _dear(name: str, solve: Callable[[Problem, fw.Path, np.random.Generator], fw.Path]) -> Relation:
    return Relation(name, lambda case: (name, case.event) in case.family.dear_checks, solve)


RELATIONS = (
    Relation("a larger event", lambda case: case.event != "endpoint", _enlarged, larger=True),
    Relation("a cutoff", lambda case: case.is_line, _with_cutoff),
    Relation("another order", lambda case: case.family.farms > 1, _reordered),
    _dear("idle coordinates", _with_idle_coordinates),
    _dear("written otherwise", _rewritten),
)
