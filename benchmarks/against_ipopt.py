"""fwsolve against CasADi with IPOPT, both to a relative error of 1e-6.

The peer gets the fastest of many meshes and formulations that reaches 1e-6, scaled unknowns, the
start that wins, the right time of overload, and a loose stopping rule. It makes no error estimate.
"""

import itertools
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import casadi
import jax.numpy as jnp
import numpy as np

import fwsolve as fw
from benchmarks.peer import Collocation, Model
from benchmarks.timing import in_turn, markdown, once

_REFERENCE = Path(__file__).parents[1] / "tests" / "reference"
_RATES = json.loads((_REFERENCE / "rates.json").read_text())
_REALISTIC = json.loads((_REFERENCE / "realistic.json").read_text())
_CASES = {case["name"]: case for case in _RATES["lines"] + _RATES["general"] + _REALISTIC}
_CALLS = itertools.count(1)

Formula = Callable[..., Any]  # of (t, x, math, stack), so that either side can evaluate it
Solver = Callable[[], Any]


@dataclass
class Contest:
    name: str
    expected: Any
    solve: Callable[[fw.SDE, float], Any]  # from the SDE and the horizon to fwsolve's rates
    sde: fw.SDE
    horizon: float
    pose: Callable[[int, int, bool], Solver]  # from cells, degree and whether u is an unknown

    def ours(self) -> Any:
        return self.solve(self.sde, self.horizon)

    def new_horizon(self) -> Any:
        """Not seen before, so that nothing learnt of the SDE can be used again."""
        return self.solve(self.sde, self.horizon * (1 + 1e-12 * next(_CALLS)))

    def new_args(self) -> Any:
        sde = fw.SDE(self.sde.drift, self.sde.diffusion, self.sde.x0, 1 + 1e-12 * next(_CALLS))
        return self.solve(sde, self.horizon)


def _both(drift: Formula, diffusion: Formula, x0: Any, scale: Any) -> tuple[fw.SDE, Model]:
    """The same SDE for each side. Our `args` is a factor on the drift."""
    sde = fw.SDE(
        lambda t, x, args: args * drift(t, x, jnp, jnp.array),
        lambda t, x, args: diffusion(t, x, jnp, jnp.array),
        x0,
        1.0,
    )
    peers = [lambda t, x, f=f: f(t, x, casadi, casadi.vcat) for f in (drift, diffusion)]
    matrix = np.ndim(diffusion(0.0, np.array(x0, float), np, np.array)) == 2
    return sde, Model(*peers, np.array(x0, float), np.array(scale, float), matrix)


def _lines(
    name: str, sde: fw.SDE, model: Model, lines: fw.Lines, expected: Any, **known: Any
) -> Contest:
    """`known` may hold each line's `time` of overload, and the `guess` at where its path ends."""
    tau, times = lines.tau[0], known.get("time", [1.0] * len(lines))
    aims = lines.sensitivity * model.scale**2
    aims *= (1.4 * (np.sign(lines.flow) - lines.flow) / (aims * lines.sensitivity).sum(1))[:, None]

    def pose(cells: int, degree: int, noise_unknown: bool) -> Solver:
        line, solvers, calls = casadi.SX.sym("line", len(sde.x0) + 1), {}, []
        for time in set(times):
            edges = np.linspace(0, time, cells + 1)
            mesh = Collocation(model, edges, degree, noise_unknown=noise_unknown)
            heat = mesh.heat(line[1:], line[0], tau) + line[0] ** 2 * np.exp(-time / tau)
            slack = 1e-8 if len(lines) > 1 else 1e-7
            solvers[time] = mesh.ts, mesh.solver(heat - 1, line, tol=1e-4, constr_viol_tol=slack)
        for row, time in enumerate(times):
            ts, solve = solvers[time]
            start = np.outer(np.sinh(ts) / np.sinh(time), aims[row])
            if "guess" in known:
                start = np.outer(ts / time, known["guess"][row])
            calls.append(partial(solve, start, np.r_[lines.flow[row], lines.sensitivity[row]]))
        return lambda: np.array([call() for call in calls])

    def ours(sde: fw.SDE, horizon: float) -> Any:
        return fw.temperature_rate(sde, lines, horizon=horizon).rate

    return Contest(name, expected, ours, sde, 1.0, pose)


def _general(name: str, sde: fw.SDE, model: Model, event: Any, miss: Any, guess: Any) -> Contest:
    horizon = _CASES[name]["horizon"]

    def pose(cells: int, degree: int, noise_unknown: bool) -> Solver:
        edges = np.linspace(0, horizon, cells + 1)
        mesh = Collocation(model, edges, degree, noise_unknown=noise_unknown)
        solve = mesh.solver(miss(mesh.end), tol=1e-4, constr_viol_tol=1e-7)
        return partial(solve, guess(mesh.ts / horizon))

    def ours(sde: fw.SDE, horizon: float) -> Any:
        return fw.minimize_action(sde, event, horizon=horizon).rate

    return Contest(name, _CASES[name]["rate"], ours, sde, horizon, pose)


def bench118() -> Contest:
    data = json.loads((_REFERENCE / "bench118.json").read_text())
    sigma, width = np.array(data["sigma"]), np.array(data["width"])
    sde, model = _both(
        lambda t, x, math, stack: -x * (1 + 0.5 * (x / width) ** 2),
        lambda t, x, math, stack: sigma * (1 + 0.3 * math.tanh(x / width)),
        np.zeros(len(sigma)),
        sigma,
    )
    lines = fw.Lines(data["sensitivity"], data["flow"], data["tau"])
    return _lines("bench118, 32 lines", sde, model, lines, np.array(data["temperature"]))


def _joined(math: Any, *parts: Any) -> Any:
    return casadi.vertcat(*parts) if math is casadi else math.concatenate(parts)


def _mixing(case: str) -> np.ndarray:
    """The constant factor of each entry of a reference case's diffusion."""
    entries = _CASES[case]["diffusion"]
    return np.array([[float(entry.split("*")[0]) for entry in row] for row in entries])


def _realistic(name: str, drift: Formula, diffusion: Formula, scale: Any) -> Contest:
    case = _CASES[name]
    sde, model = _both(drift, diffusion, case["x0"], scale)
    lines = fw.Lines(case["sensitivity"], case["flow"], case["tau"])
    known = {"time": case["time"], "guess": case["guess"]}
    return _lines(f"{name}, 6 lines", sde, model, lines, np.array(case["temperature"]), **known)


def realistic() -> Iterator[Contest]:
    yield _realistic(
        "gusty",
        lambda t, x, math, stack: _joined(math, 0.06 * (0.3 - x[:4]), -0.2 * x[4:]),
        lambda t, x, math, stack: _joined(
            math, 0.21 * math.exp(x[4:]) * math.sqrt(x[:4] * (1 - x[:4])), np.full(4, 0.8)
        ),
        [0.2] * 4 + [0.8] * 4,
    )
    gusts = _mixing("hidden-wind")
    yield _realistic(
        "hidden-wind",
        lambda t, x, math, stack: _joined(
            math, 12 * (0.5 * (1 + math.tanh(2 * (x[4:] - 0.5))) - x[:4]), 0.5 * (0.3 - x[4:])
        ),
        lambda t, x, math, stack: casadi.DM(gusts) if math is casadi else gusts,
        [0.2] * 8,
    )
    mixing, swing = _mixing("forecast"), np.array([-0.1, 0.25, 0.15, 0.3])
    yield _realistic(
        "forecast",
        lambda t, x, math, stack: 2 * (0.3 + swing * math.sin(4.5 * t) - x),
        lambda t, x, math, stack: (
            casadi.diag(math.sqrt(x * (1 - x))) @ mixing
            if math is casadi
            else math.sqrt(x * (1 - x))[:, None] * mixing
        ),
        [0.2] * 4,
    )


def small() -> Iterator[Contest]:
    sde, model = _both(
        lambda t, x, math, stack: stack([2 * (40 - x[0]), 150 - x[1]]),
        lambda t, x, math, stack: math.sqrt(
            stack([0.4 * x[0] * (100 - x[0]), 0.2 * x[1] * (200 - x[1])])
        ),
        [40, 150],
        [20, 30],
    )
    line = fw.Lines([[0.006, -0.004]], [0.6], 0.25)
    yield _lines("jacobi", sde, model, line, _CASES["jacobi"]["temperature"])
    yield _general(
        "schorlepp",
        *_both(
            lambda t, x, math, stack: stack([-x[0] - x[0] * x[1], -4 * x[1] + x[0] ** 2]),
            lambda t, x, math, stack: stack([1.0, 0.5]),
            [0, 0],
            [1, 0.5],
        ),
        fw.Threshold(lambda x: x[0] + 2 * x[1], 3),
        lambda x: x[0] + 2 * x[1] - 3,
        lambda share: np.outer(share, [2, 0.5]),
    )
    yield _general(
        "maier-stein",
        *_both(
            lambda t, x, math, stack: stack(
                [x[0] - x[0] ** 3 - 10 * x[0] * x[1] ** 2, -(1 + x[0] ** 2) * x[1]]
            ),
            lambda t, x, math, stack: stack([1.0, 1.0]),
            [-1, 0],
            [1, 1],
        ),
        fw.Endpoint([0, 0]),
        lambda x: x,
        lambda share: np.column_stack([share, 0.3 * np.sin(np.pi * share)]),
    )


def _error(rates: Any, expected: Any) -> float:
    return float(np.max(np.abs(rates / expected - 1)))


def best_peer(contest: Contest) -> tuple[str, Solver]:
    """The fastest set-up that reaches 1e-6."""
    entrants = []
    for cells, noise_unknown in itertools.product((1, 2, 3, 4), (False, True)):
        for degree in range(4, 32 // cells + 1):
            solver = contest.pose(cells, degree, noise_unknown)
            if _error(solver(), contest.expected) <= 1e-6:
                entrants.append((f"{cells} × degree {degree}", solver))
                break
    times = in_turn(*(solver for _, solver in entrants), rounds=7, burst=1)
    return entrants[int(np.argmin(times))]


def _row(contest: Contest) -> list[str]:
    first = once(contest.ours)
    mesh, peer = best_peer(contest)
    *ours, theirs = in_turn(contest.ours, contest.new_horizon, contest.new_args, peer)
    errors = [f"{_error(solve(), contest.expected):.0e}" for solve in (contest.ours, peer)]
    cells = [f"{1e3 * seconds:.1f}, **{theirs / seconds:.2g}×**" for seconds in ours]
    return [contest.name, f"{1e3 * theirs:.1f}", *cells, f"{first:.1f}", ", ".join(errors), mesh]


def run() -> str:
    head = ["problem", "IPOPT, ms", "warm, ms", "new horizon, ms", "new `args`, ms"]
    head += ["first run, s", "errors: ours, IPOPT's", "IPOPT's mesh"]
    return markdown(head, map(_row, [bench118(), *realistic(), *small()]))
