"""The ways in which an event comes about: each local minimum of the action, followed in time.

The rate needs only the cheapest path. A probability needs every path that costs within a few ε of
it: the other side of a line, a mirror image, and the same route at earlier and later times.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from fwsolve.action import adaptive, search
from fwsolve.action.goal import Candidate
from fwsolve.action.mesh import Mesh
from fwsolve.action.threshold import ThresholdGoal
from fwsolve.action.window import Window
from fwsolve.arrays import Floats
from fwsolve.overload.limit import LimitGoal, Limits
from fwsolve.overload.timing import dips_of, linear_profiles
from fwsolve.status import Status

MARGIN = 10  # a path dearer than the best by this many ε adds nothing that shows
_TOLERANCE = 1e-6
_MOST_MOMENTS = 400
_MOST_WAYS = 32

Goal = LimitGoal | ThresholdGoal


@dataclass(frozen=True, eq=False)
class Moment:
    """The cheapest path of one way to meet the event at one time."""

    window: Window
    goal: Goal
    time: float
    found: Candidate | None  # None where there is no path cheap enough to matter
    failed: bool = False  # so that there may be one after all

    @property
    def rate(self) -> float:
        return np.inf if self.found is None else self.found.rate

    @cached_property
    def slope(self) -> float:
        """dI/dt, which is minus the Hamiltonian at the end of the path."""
        assert self.found is not None
        assert self.found.costate is not None and self.found.multiplier is not None
        goal, end = self.goal, self.found.path[-1:]
        if isinstance(goal, LimitGoal) and goal.tau:
            warming = ((goal.flow + end[0] @ goal.sensitivity) ** 2 - 1) / goal.tau
            return -float(self.found.multiplier[0] * warming)
        values = self.window.dynamics.coefficients(self.last_instant, self.window.x0 + end)
        return -float(values.hamiltonian(self.found.costate[-1:])[0])

    @property
    def last_instant(self) -> Floats:
        """Just before `time`, at which the coefficients may jump."""
        return np.array([self.time * (1 - 1e-8)])

    @cached_property
    def _node_noise(self) -> Floats:
        assert self.found is not None and self.found.costate is not None
        window, moving = self.window, ~self.window.frozen
        values = window.given.coefficients(self.found.mesh.ts, window.x0 + self.found.path * moving)
        return values.noise_for(self.found.costate * moving)

    def noise(self, earlier: Floats) -> Floats:
        """u (n, k) this long before the event; before the path began, as at its start."""
        assert self.found is not None
        ts = np.clip(self.time - earlier, 0, self.time)
        return self.found.mesh.values_at(self._node_noise, ts)


def overlap(one: Moment, other: Moment) -> float:
    """The cosine of the angle between two noises, each zero after its event."""
    assert one.found is not None and other.found is not None
    edges = np.union1d(one.found.mesh.edges, other.found.mesh.edges)
    mesh = Mesh(edges[edges <= min(one.time, other.time)])
    product = (one.noise(one.time - mesh.ts) * other.noise(other.time - mesh.ts)).sum(1)
    return float(mesh.weights @ product / (2 * np.sqrt(one.rate * other.rate)))


def rates_between(before: Moment, after: Moment, ts: Floats) -> Floats:
    """I(t), from the cubic through the values and slopes of log I."""
    width = after.time - before.time
    s, gain = (ts - before.time) / width, np.log(after.rate / before.rate)
    first, last = (width * moment.slope / moment.rate - gain for moment in (before, after))
    bend = np.clip(s * (1 - s) * (first * (1 - s) - last * s), -5, 5)
    return before.rate * np.exp(s * gain + bend)


def noise_between(before: Moment, after: Moment, time: float, earlier: Floats) -> Floats:
    """The noise for an event at `time`, blended from those of its neighbours."""
    share = (time - before.time) / (after.time - before.time)
    return (1 - share) * before.noise(earlier) + share * after.noise(earlier)


@dataclass(frozen=True, eq=False)
class Way:
    """One branch of minima, at times close enough to interpolate between wherever it matters."""

    moments: list[Moment]
    doubt: str = ""  # why it may be incomplete

    @cached_property
    def best(self) -> Moment:
        return min(self.moments, key=lambda moment: moment.rate)

    def spans(self, ceiling: float) -> list[tuple[Moment, Moment]]:
        """The pairs of neighbours between which the rate gets below `ceiling`."""
        pairs = [(a, b) for a, b in pairwise(self.moments) if a.found and b.found]
        return [pair for pair in pairs if _least(*pair) < ceiling]

    def episodes(self, epsilon: float) -> list["Way"]:
        """The way cut between the dips of its rate, as between two peaks of a forecast."""
        moments, rates = self.moments, np.array([moment.rate for moment in self.moments])
        cuts = [0]
        for i in range(1, len(rates) - 1):
            dips = max(rates[cuts[-1] : i].min(), rates[i + 1 :].min())
            if rates[i] >= max(rates[i - 1], rates[i + 1]) and rates[i] > dips + epsilon:
                cuts.append(i)
        parts = [Way(moments[a : b + 1]) for a, b in pairwise([*cuts, len(moments) - 1])]
        return [part for part in parts if part.best.rate < self.best.rate + MARGIN * epsilon]


def _least(before: Moment, after: Moment) -> float:
    if before.found and after.found:
        return rates_between(before, after, np.linspace(before.time, after.time, 17)).min()
    # With one end solved, the rate may still dip inside: follow its tangent.
    known, reach = (before, after.time) if before.found else (after, before.time)
    return known.rate + min(known.slope * (reach - known.time), 0) if known.found else np.inf


def _likely_times(window: Window, goal: Goal, ceiling: float) -> Floats:
    """Where the linearised rate dips, lowest first. A gust can be too brief for any even scan."""
    ts = window.dense.ts
    if isinstance(goal, LimitGoal):
        own = goal.sensitivity, goal.flow, goal.tau, goal.theta0, goal.level
        limits = Limits(*(np.array([value]) for value in own))
        rates = linear_profiles(window, limits, np.array([0]))[0, int(goal.sign > 0)]
    else:
        values, slopes, *_ = goal.observe(window.reference(ts))
        slopes = slopes.reshape(window.covariances.shape[:3])
        variance = np.einsum("ngi,ngij,ngj->n", slopes, window.covariances, slopes)
        with np.errstate(all="ignore"):
            rates = np.nan_to_num((goal.level - values) ** 2 / (2 * variance), nan=np.inf)
    dips = dips_of(rates)
    dips = dips[rates[dips] < 10 * max(ceiling, rates.min())]
    return ts[dips[np.argsort(rates[dips])]]


@dataclass(frozen=True)
class Approach:
    """A goal, and where to look for its minima."""

    goal: Goal
    starts: Callable[[Mesh], list[Candidate]]
    floor: float = 0.0  # under the cost of every path
    unique_below: float = 0.0  # below this cost it has one minimum at each time


@dataclass(eq=False)
class Survey:
    """The search for all the ways to one event."""

    window: Window
    epsilon: float
    any_time: bool
    least: float = np.inf
    _ways: list[Way] = field(default_factory=list)
    _doubt: str = ""
    _starts: list[Moment] = field(default_factory=list)

    @property
    def ceiling(self) -> float:
        return self.least + MARGIN * self.epsilon

    @property
    def _significant(self) -> float:
        """The cost below which a path adds about 1% or more."""
        return self.least + MARGIN * self.epsilon / 2

    def ways(self, approaches: Sequence[Approach], known: Candidate) -> tuple[list[Way], str]:
        """The ways that matter, and any doubt of that. `known` is a path of the first approach."""
        window, self.least = self.window, known.rate
        times = [known.mesh.horizon]
        if self.any_time and not window.steady:
            times += [t for t in window.horizon * np.arange(4, 0, -1) / 4 if t != times[0]]
        self._follow_if_new(approaches[0].goal, times[0], known)
        for approach in approaches:
            scanned = self.any_time and not window.steady and approach.floor < self.ceiling
            likely = _likely_times(window, approach.goal, self.ceiling).tolist() if scanned else []
            for time in dict.fromkeys(times + likely[:1]):
                followed = any(way.best.goal is approach.goal for way in self._ways)
                if approach.floor >= self.ceiling or (
                    followed and self.ceiling < approach.unique_below
                ):
                    break
                for start in approach.starts(self._mesh(approach.goal, time)):
                    if not start.rate > 4 * self.ceiling:
                        self._follow_if_new(approach.goal, time, start)
                        self._starts.append(Moment(window, approach.goal, time, start))
        ways = [way for way in self._ways if way.best.rate < self.ceiling]
        return ways, self._doubt or next((way.doubt for way in ways if way.doubt), "")

    def detours(self) -> list[Way]:
        """The starts that were cheap but no minima. They mark a flat valley of the action."""
        window, kept = self.window, [way.best for way in self._ways]
        for start in self._starts if not window.unforced.any() else []:
            found = start.found
            if found is not None and found.rate < self._significant:
                xs, speeds = window.x0 + found.path, found.mesh.slopes(found.path)
                costate = window.dynamics.local(found.mesh.ts, xs, speeds, 0 * window.x0, 0 * xs).p
                moment = replace(start, found=replace(found, costate=costate))
                if all(overlap(moment, other) < 0.98 for other in kept):
                    kept.append(moment)
        return [Way([moment]) for moment in kept[len(self._ways) :]]

    def _mesh(self, goal: Goal, time: float) -> Mesh:
        return self.window.starting_mesh(time, goal.layer, both_ends=not self.window.steady)

    def _descend(self, goal: Goal, time: float, start: Candidate, *, retry: bool = False) -> Moment:
        window, mesh, ceiling = self.window, self._mesh(goal, time), 3 * self.ceiling
        start = _retimed(window, start, mesh)
        found = adaptive.solve(window, goal, start, _TOLERANCE, ceiling)
        if retry and found.status is Status.FAILED:
            found = search.best_of(window, goal, mesh, [], list, _TOLERANCE, ceiling)
        usable = found.status in (Status.CONVERGED, Status.INACCURATE) and found.rate > 0
        if usable and isinstance(goal, LimitGoal):  # Θ is even in Y, so a descent can change sides
            usable = goal.sign * (goal.flow + found.path[-1] @ goal.sensitivity) > 0
        return Moment(window, goal, time, found if usable else None, found.status is Status.FAILED)

    def _follow_if_new(self, goal: Goal, time: float, start: Candidate) -> None:
        seed = self._descend(goal, time, start)
        if seed.failed and start.rate < self._significant:
            self._doubt = "a cheap path to the event did not lead to a minimum of the action"
        if seed.found is None or any(self._holds(way, seed) for way in self._ways):
            return
        self.least = min(self.least, seed.rate)
        if len(self._ways) == _MOST_WAYS:
            self._doubt = f"there are more than {_MOST_WAYS} ways to the event"
        elif not self.any_time or (self._gains_by_waiting(goal) and seed.rate > self.ceiling):
            self._ways.append(Way([seed]))
        else:
            self._ways.append(self._follow(seed))

    def _holds(self, way: Way, seed: Moment) -> bool:
        solved = [moment for moment in way.moments if moment.found]
        nearest = min(solved, key=lambda moment: abs(moment.time - seed.time))
        if nearest.goal is not seed.goal:
            return False
        if nearest.time != seed.time:
            nearest = self._next(nearest, seed.time)
        return nearest.found is not None and overlap(nearest, seed) > 0.999

    def _gains_by_waiting(self, goal: Goal) -> bool:
        hot = isinstance(goal, LimitGoal) and goal.theta0 > goal.flow**2
        return self.window.steady and not hot

    def _next(self, moment: Moment, time: float) -> Moment:
        assert moment.found is not None
        found = self._descend(moment.goal, time, moment.found, retry=True)
        self.least = min(self.least, found.rate)
        return found

    def _follow(self, seed: Moment) -> Way:
        """Scan the window, then halve every span that matters until its middle is as predicted."""
        window, moments = self.window, [seed]
        if not self._gains_by_waiting(seed.goal):
            scan = np.union1d(np.arange(1, 9) * window.horizon / 8, window.mesh.edges[1:])
            scan = np.union1d(scan, _likely_times(window, seed.goal, self.ceiling))
            scan = scan[np.diff(scan, append=np.inf) > 1e-6 * window.horizon]
            away = 1e-6 * window.horizon
            for times in (scan[scan > seed.time + away], scan[scan < seed.time - away][::-1]):
                latest = seed
                for time in times:
                    moments.append(self._next(latest, time))
                    latest = moments[-1] if moments[-1].found else latest
        moments.append(Moment(window, seed.goal, 0.0, None))
        open_spans, doubt = list(pairwise(sorted(moments, key=lambda moment: moment.time))), ""
        while open_spans:
            before, after = open_spans.pop()
            if _least(before, after) >= self.ceiling:
                continue
            whole = before.found and after.found
            if after.time - before.time < 1e-5 * after.time or len(moments) > _MOST_MOMENTS:
                unsure = not whole or len(moments) > _MOST_MOMENTS
                if unsure and _least(before, after) < self._significant:
                    doubt = f"the likeliest path could not be followed past t = {after.time:.4g}"
                continue
            middle = self._next(after if after.found else before, (before.time + after.time) / 2)
            moments.append(middle)
            if not (whole and middle.found and self._predicted(before, middle, after)):
                open_spans += [(before, middle), (middle, after)]
        return Way(sorted(moments, key=lambda moment: moment.time), doubt)

    def _predicted(self, before: Moment, middle: Moment, after: Moment) -> bool:
        assert middle.found is not None
        mesh = middle.found.mesh
        earlier = middle.time - mesh.ts
        miss = noise_between(before, after, middle.time, earlier) - middle.noise(earlier)
        (rate,) = rates_between(before, after, np.array([middle.time]))
        # More slack where the span is a smaller part of the whole.
        slack = self.epsilon * np.exp(max(_least(before, after) - self.least, 0) / self.epsilon / 3)
        return bool(
            abs(rate - middle.rate) < 0.05 * slack + 3 * _TOLERANCE * rate
            and mesh.weights @ (miss**2).sum(1) < slack
        )


def _retimed(window: Window, start: Candidate, mesh: Mesh) -> Candidate:
    """A start on `mesh`: the same departure from the noise-free path, stretched to fit."""
    moved = start.on(mesh)
    old = window.reference(mesh.ts * start.mesh.horizon / mesh.horizon)
    return replace(moved, path=moved.path - old + window.reference(mesh.ts))
