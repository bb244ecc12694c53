"""Derivatives of the lines' rates, for `jax.grad`."""

from dataclasses import replace
from typing import Any

import numpy as np

from fwsolve.action import envelope
from fwsolve.arrays import Floats
from fwsolve.overload.at_time import side_of
from fwsolve.overload.heating import final_weights, needed_flow
from fwsolve.overload.lines import Lines
from fwsolve.overload.solve import Solved
from fwsolve.sde.equation import SDE
from fwsolve.sde.program import is_followed
from fwsolve.status import Status

_STEP = 1e-5


def differentiable(kind: str, solved: Solved, sde: SDE, lines: Lines, horizon: Any) -> Any:
    """The rates, linked to every input that `jax.grad` follows. Unconverged ones give NaN."""
    count, size = lines.sensitivity.shape
    widths = {"numbers": sde._traced.numbers.size, "x0": size, "sensitivity": size}
    widths |= dict.fromkeys(("horizon", "flow", "tau", "theta0"), 1)
    slopes = {name: np.zeros((count, width)) for name, width in widths.items()}
    for row, status in enumerate(solved.status):
        if status == Status.CONVERGED:
            for name, value in _of_line(kind, solved, lines, row).items():
                slopes[name][row] = value
        elif status not in (Status.CERTAIN, Status.UNREACHABLE):
            for slope in slopes.values():
                slope[row] = np.nan
    shared = [(sde._given_x0, slopes["x0"]), (horizon, slopes["horizon"])]
    own = [(value, slopes[name]) for name, value in lines._given.items()]
    return envelope.attach(
        solved.rate, shared + envelope.links(sde._traced, slopes["numbers"]), own
    )


def _of_line(kind: str, solved: Solved, lines: Lines, row: int) -> dict[str, Any]:
    problem, found = solved.problem, solved.candidate(row)
    window = problem.window
    goal = problem.limits.goal(row, side_of(problem.limits, row, found))
    if kind == "temperature" and not goal.tau and is_followed(lines._given.get("tau")):
        # The slope at τ = 0 comes from a boundary layer, so there has to be one.
        goal = replace(goal, tau=1e-6 * min(window.response_time, found.mesh.horizon))
        found = replace(found, costate=None, multiplier=None)
    found = envelope.polished(window, goal, found, problem.tolerance)
    if found.multiplier is None:
        return {"flow": np.nan}
    mesh, pull = found.mesh, found.multiplier[0]
    slopes: dict[str, Any] = dict(
        zip(("numbers", "x0"), envelope.by_model(window, found), strict=True)
    )
    at_end = mesh.horizon == window.horizon
    slopes["horizon"] = envelope.by_duration(window, goal, found) if at_end else 0.0
    flows, weights = goal.flow + found.path @ goal.sensitivity, goal.weights(mesh)
    forces = -pull * weights * (2 * flows if goal.tau else goal.sign)
    slopes |= {"flow": forces.sum(), "sensitivity": forces @ found.path, "theta0": 0.0}
    if goal.tau:
        change = np.diff(final_weights(mesh, goal.tau * np.array([1 - _STEP, 1 + _STEP])), axis=0)[
            0
        ]
        slopes["tau"] = -pull * change @ (flows**2 - 1) / (2 * _STEP * goal.tau)
        slopes["tau"] -= pull * change.sum() * (1 - goal.theta0) / (2 * _STEP * goal.tau)
        slopes["theta0"] = -pull * (1 - weights.sum())
    elif kind == "lower_bound" and lines.tau[row]:
        for name, slope in _level_slopes(lines.tau[row], lines._start[row], window.horizon).items():
            slopes[name] = slopes.get(name, 0.0) + pull * slope
    if lines.theta0 is None:
        slopes["flow"] += 2 * goal.flow * slopes["theta0"]
    return slopes


def _level_slopes(tau: Floats, theta0: Floats, horizon: float) -> dict[str, Any]:
    """The derivatives of α."""
    level, kept = needed_flow(tau, theta0, horizon), np.exp(-horizon / tau)
    by_ratio = -(1 - theta0) * kept / (1 - kept) ** 2 / (2 * level)
    by_start = -kept / (1 - kept) / (2 * level)
    return {"horizon": by_ratio / tau, "tau": -by_ratio * horizon / tau**2, "theta0": by_start}
