"""The time of overload, where it may come before the horizon.

The rate against time is scanned twice: densely for the linearised SDE, and at a few times for the
true one. Each dip that could win is then followed down with the derivative dI/dt.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fwsolve.action import search
from fwsolve.action.goal import Candidate
from fwsolve.action.window import Window
from fwsolve.arrays import Floats, Ints
from fwsolve.overload import screen
from fwsolve.overload.at_time import Overloads, Swept
from fwsolve.overload.batch import DEGREE, Batch
from fwsolve.overload.follow import follow, retimed
from fwsolve.overload.heating import temperatures
from fwsolve.overload.limit import SIGNS, Limits
from fwsolve.status import Status

_SCAN = np.r_[np.arange(1, 16) / 16, 0.995, 1.0]
_SLOW_SCAN = np.array([0.25, 0.5, 0.75, 1.0])


def noise_free_load(window: Window, limits: Limits, rows: Ints) -> tuple[Floats, Floats]:
    """Y and √Θ without noise at the nodes of the window's dense mesh, each (n, lines)."""
    mesh = window.dense
    flows = limits.flow[rows] + window.reference(mesh.ts) @ limits.sensitivity[rows].T
    load = np.abs(flows)
    for tau in np.unique(limits.tau[rows][limits.tau[rows] > 0]):
        same = limits.tau[rows] == tau
        heat = temperatures(mesh, flows[:, same], tau, limits.theta0[rows][same])
        load[:, same] = np.sqrt(np.maximum(heat, 0))
    return flows, load


def linear_profiles(window: Window, limits: Limits, rows: Ints) -> Floats:
    """Roughly, the linearised rate of an overload at each dense time: (lines, 2, n)."""
    flows, load = noise_free_load(window, limits, rows)
    ts, tau = window.dense.ts[:, None], limits.tau[rows]
    variance = screen.linear_variance(limits.sensitivity[rows], window.covariances)
    with np.errstate(all="ignore"):
        # The steady push on the flow that makes up the missing heat in the time there is.
        warmed = -np.expm1(-np.minimum(ts, 2 * window.response_time) / tau)
        needed = np.sqrt(flows**2 + (limits.level[rows] ** 2 - load**2) / warmed)
        profiles = (needed - SIGNS[:, None, None] * flows) ** 2 / (2 * variance)
    return np.nan_to_num(profiles, nan=np.inf, posinf=np.inf).transpose(2, 0, 1)


def dips_of(values: Floats) -> Ints:
    """The positions of local minima, the end included. A level stretch counts once."""
    steps = np.diff(np.log(np.clip(np.r_[np.inf, values, np.inf], 1e-300, 1e300)))
    moving = np.flatnonzero(np.abs(steps) > 1e-10)
    return moving[1:][(steps[moving[:-1]] < 0) & (steps[moving[1:]] > 0)] - 1


class _Lead(NamedTuple):
    """A time near which the rate may have a minimum."""

    side: int
    time: float
    estimate: float
    linear: bool
    starts: list[Candidate]


@dataclass(frozen=True, eq=False)
class Timing:
    """The scans of some lines."""

    problem: Overloads
    rows: Ints
    profiles: Floats  # (lines, 2, dense times)
    scan: Floats  # (lines, 2, scan times); ∞ where the fast solver has no value
    paths: Floats  # (lines, 2, scan times, N, m)
    batches: list[Batch]

    @classmethod
    def of(cls, problem: Overloads, rows: Ints) -> "Timing":
        window, limits = problem.window, problem.limits
        profiles = linear_profiles(window, limits, rows)
        scan = np.full((len(rows), 2, len(_SCAN)), np.inf)
        paths, batches = np.zeros((*scan.shape, DEGREE * (not window.degenerate), window.size)), []
        if not window.degenerate:
            lines, sides = np.nonzero(problem.floors[rows] < problem.cutoff)
            for step, time in enumerate(_SCAN * window.horizon):
                batches.append(Batch(window, limits, time, 1e-4, rivals=False))
                ends = batches[-1].plain(rows[lines], sides)
                scan[lines, sides, step] = np.where(np.isnan(ends.rate), np.inf, ends.rate)
                paths[lines, sides, step] = ends.paths.reshape(len(lines), *paths.shape[3:])
        return cls(problem, rows, profiles, scan, paths, batches)

    def leads(self, position: int) -> list[_Lead]:
        window, row = self.problem.window, self.rows[position]
        leads = []
        for side in np.flatnonzero(self.problem.floors[row] < self.problem.cutoff).tolist():
            scan, profile = self.scan[position, side], self.profiles[position, side]
            times, dense = _SCAN * window.horizon, window.dense.ts
            dips = dips_of(scan)
            linear = dips_of(profile)
            for dip in dips:
                leads.append(
                    _Lead(
                        side, times[dip], scan[dip], False, self._start(position, side, times[dip])
                    )
                )
            for dip in linear:
                # The coarse scan stands for a dip only if it is as smooth as the scan can follow.
                near = np.abs(times[dips, None] - dense[linear]) <= window.horizon / 16
                if not (near[:, linear == dip][:, 0] & (near.sum(1) == 1)).any() or not self._broad(
                    profile, dip
                ):
                    start = self._start(position, side, dense[dip])
                    leads.append(_Lead(side, dense[dip], profile[dip], True, start))
            if not len(dips):
                leads += [
                    _Lead(side, time, np.inf, False, []) for time in _SLOW_SCAN * window.horizon
                ]
        return sorted(leads, key=lambda lead: lead.estimate)

    def _broad(self, profile: Floats, dip: int) -> bool:
        """Whether a scan time sees nearly the depth of this dip."""
        window = self.problem.window
        times, dense = _SCAN * window.horizon, window.dense.ts
        nearest = times[np.abs(times - dense[dip]).argmin()]
        return bool(np.interp(nearest, dense, np.minimum(profile, 1e300)) < 1.1 * profile[dip])

    def _start(self, position: int, side: int, time: float) -> list[Candidate]:
        step = int(np.abs(_SCAN * self.problem.window.horizon - time).argmin())
        rate = self.scan[position, side, step]
        if np.isinf(rate):
            return []
        found = Candidate(self.batches[step].frames.mesh, self.paths[position, side, step], rate)
        return [retimed(self.problem, found, time, self.problem.limits.tau[self.rows[position]])]

    def best(self, position: int, swept: Swept | None) -> Candidate:
        """The least action of one line over sides and times."""
        problem, row = self.problem, self.rows[position]
        horizon, scan = problem.window.horizon, self.scan[position]
        outcomes: list[Candidate] = []
        ratios: dict[int, float] = {}  # of the true rate to the linear one, at its least
        for side in range(2):
            known = np.isfinite(scan[side])
            linear = np.interp(
                _SCAN * horizon,
                problem.window.dense.ts,
                np.minimum(self.profiles[position, side], 1e300),
            )
            if known.any():
                ratios[side] = float(
                    (scan[side] / linear)[known][np.argsort(scan[side][known])[:4]].min()
                )
        at_end = False
        for lead in self.leads(position):
            ceiling = problem.ceiling(outcomes)
            expected = (
                lead.estimate * ratios.get(lead.side, 0) / 1.5
                if lead.linear
                else lead.estimate / 1.5
            )
            if problem.floors[row, lead.side] >= ceiling or ceiling < expected < np.inf:
                continue
            if (
                swept is not None
                and lead.time == horizon
                and not lead.linear
                and np.isfinite(lead.estimate)
            ):
                if not at_end:
                    outcomes.append(problem.at_horizon(row, swept))
                    at_end = True
                # The scan's last step shows the rate still falling, unless the scan was rough.
                if self.batches[-1].frames.resolves_time and outcomes[-1].costate is None:
                    continue
            starts = lead.starts
            if starts and (lead.estimate > problem.convex_below):
                goal = problem.limits.goal(row, lead.side)
                starts = starts + problem.shots(goal, starts[0].mesh, problem.gaps[row, lead.side])
            found = problem.on_side(row, lead.side, lead.time, starts, 1.5 * ceiling)
            if found.status is Status.CONVERGED:
                if lead.linear:
                    ratios[lead.side] = min(
                        ratios.get(lead.side, np.inf), found.rate / lead.estimate
                    )
                found = follow(problem, row, lead.side, found, outcomes)
            elif found.status is Status.ABOVE and not np.isfinite(lead.estimate):
                found = replace(found, rate=max(found.rate, problem.floors[row, lead.side]))
            outcomes.append(found)
        return search.least(outcomes or [problem.above_cutoff(row)], problem.tolerance)
