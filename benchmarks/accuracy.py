"""How often fwsolve converges, and whether its error estimates hold, against CasADi with IPOPT.

The reference is the least that IPOPT finds from random starts and from fwsolve's own path, on a
graded mesh, refined until it settles. Where the overload may come early, it scans the time too.
"""

import sys
import warnings
from collections import Counter
from dataclasses import dataclass
from functools import cache
from typing import Any

import casadi
import numpy as np
from scipy.optimize import minimize_scalar

import fwsolve as fw
from benchmarks.families import FAMILIES, Family
from benchmarks.peer import Collocation, Model
from benchmarks.random_problems import Problem, problem
from benchmarks.timing import markdown

COUNT = 40 * len(FAMILIES)  # seeds, of which those of the families `for_ipopt` are used
_STARTS = 8
_EDGES = np.unique(
    np.r_[0.01, 0.03, np.linspace(0, 0.9, 10), 1 - 0.1 * 0.45 ** np.arange(1, 14), 1]
)


class _Reference:
    """A family's event on [0, 1], with the time of the event and all else as parameters."""

    def __init__(self, family: Family, event: str, halvings: int) -> None:
        drawn = family.draw(np.random.default_rng(0)) | {"side": 1.0, "time": 1.0}
        p = {name: casadi.SX.sym(name, np.size(value)) for name, value in drawn.items()}
        self.names, time, size = list(p), p["time"], len(drawn["x0"])
        matrix = isinstance(family.diffusion(0, drawn["x0"], drawn, np)[0], list)
        stack = casadi.blockcat if matrix else casadi.vcat
        model = Model(
            lambda t, x: time * casadi.vcat(family.drift(time * t, p["x0"] + x, p, casadi)),
            lambda t, x: (
                casadi.sqrt(time) * stack(family.diffusion(time * t, p["x0"] + x, p, casadi))
            ),
            np.zeros(size),
            np.ones(size),
            matrix,
        )
        edges = np.interp(
            np.arange(0, len(_EDGES) - 0.99, 0.5**halvings), range(len(_EDGES)), _EDGES
        )
        mesh = self.mesh = Collocation(model, edges, 7 if halvings else 5, noise_unknown=True)
        if event == "temperature":
            kept = p["theta0"] * casadi.exp(-time / p["tau"])
            miss = mesh.heat(p["c"], p["flow"], p["tau"] / time) + kept - 1
        elif event == "current":
            miss = p["flow"] + p["c"].T @ mesh.end - p["side"]
        else:
            end = p["x0"] + mesh.end
            miss = (
                end - p["x1"]
                if event == "endpoint"
                else family.observable(end, p, casadi) - p["level"]
            )
        self.solver = mesh.solver(miss, casadi.vcat(list(p.values())), tol=1e-10, max_iter=150)

    def solve(self, p: dict[str, Any], start: "_Found") -> "_Found":
        values = p | {"side": start.side, "time": start.time}
        guess = np.column_stack([np.interp(self.mesh.ts, start.shares, x) for x in start.path.T])
        rate = self.solver(guess, np.hstack([values[name] for name in self.names]))
        path = np.vstack([0 * guess[:1], self.mesh.path])
        return _Found(
            np.nan_to_num(rate, nan=np.inf), start.side, start.time, np.r_[0, self.mesh.ts], path
        )


_reference = cache(_Reference)


@dataclass(frozen=True)
class _Found:
    rate: float
    side: float
    time: float
    shares: np.ndarray
    path: np.ndarray


def _starts(case: Problem, ours: fw.Path) -> list[_Found]:
    p, rng, shares = case.p, np.random.default_rng(1), np.linspace(0, 1, 200)
    times = p["T"] * np.arange(1, 21) / 20 if case.family.timed else [p["T"]] * (_STARTS // 2)
    starts = []
    for time in times:
        for side in (-1.0, 1.0):
            aim = p["c"] * rng.exponential(size=len(p["c"])) ** 2
            end = (
                p["x1"] - p["x0"]
                if case.event == "endpoint"
                else (side - p["flow"]) * aim / (aim @ p["c"])
            )
            bow = 0.5 * rng.normal(size=len(end)) * np.abs(end).max()
            if "mean" in p:
                end, bow = np.clip(end, -0.9 * p["x0"], 0.9 * (1 - p["x0"])), 0 * bow
            path = np.outer(shares ** rng.choice([0.5, 1, 4]), end) + np.outer(
                np.sin(np.pi * shares), bow
            )
            starts.append(_Found(np.inf, side, time, shares, path))
    if len(ours.ts) > 1:
        side = np.sign(p["flow"] + p["c"] @ (ours.xs[-1] - p["x0"]))
        starts.append(_Found(np.inf, side, ours.ts[-1], ours.ts / ours.ts[-1], ours.xs - p["x0"]))
    return starts


def reference(case: Problem, ours: fw.Path) -> tuple[float, float]:
    """IPOPT's least action, and its own error."""
    rough = _reference(case.family, case.event, 0)
    best = min((rough.solve(case.p, start) for start in _starts(case, ours)), key=lambda f: f.rate)
    if case.family.timed:
        horizon, start = case.p["T"], best

        def at(time: float) -> _Found:
            return rough.solve(case.p, _Found(np.inf, start.side, time, start.shares, start.path))

        bounds = (
            max(best.time - horizon / 20, best.time / 2),
            min(best.time + horizon / 20, horizon),
        )
        time = minimize_scalar(lambda t: at(t).rate, bounds=bounds, options={"xatol": 1e-6}).x
        best = min(best, at(time), key=lambda found: found.rate)
    for halvings in (1, 2, 3):
        last, best = best, _reference(case.family, case.event, halvings).solve(case.p, best)
        if abs(best.rate - last.rate) < 1e-8 * best.rate:
            break
    return best.rate, abs(best.rate - last.rate) + 1e-9 * best.rate


def judge(seed: int) -> Counter[str]:
    case = problem(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fw.ConvergenceWarning)
        ours = case.solve()
    rate, doubt = reference(case, ours)
    checked, gap = bool(doubt < 1e-6 * rate), abs(ours.rate - rate) - doubt
    marks = Counter(problems=1, converged=int(ours.converged), checked=int(checked))
    marks["beyond estimate"] = int(checked and not gap <= ours.error)
    marks["wrong"] = int(checked and ours.converged and not gap <= 1e-6 * rate)
    if marks["beyond estimate"] or not (checked and ours.converged):
        print(
            f"seed {seed}, {case.family.name}, {case.event}: {ours}, {rate} ± {doubt:.1g}",
            file=sys.stderr,
        )
    return marks


def run(seeds: range = range(COUNT)) -> str:
    totals: dict[str, Counter[str]] = {f.name: Counter() for f in FAMILIES if f.for_ipopt}
    for seed in seeds:
        if (family := problem(seed).family).for_ipopt:
            totals[family.name].update(judge(seed))
    totals["**all**"] = sum(totals.values(), Counter())
    keys = ["problems", "converged", "checked", "beyond estimate", "wrong"]
    head = [
        "family",
        *keys[:2],
        "reference settled",
        "error above estimate",
        "converged but off by 1e-6",
    ]
    return markdown(head, ([name, *(marks[key] for key in keys)] for name, marks in totals.items()))
