"""The branches by which an event comes about: each local minimum of the action, followed in time.

The rate needs only the cheapest path. A probability needs every path that costs within a few ε of
it: the other side of a line, a mirror image, and the same route at earlier and later times.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np

from fwsolve.action.events.constraint import Constraint
from fwsolve.action.mesh import Mesh
from fwsolve.action.search import follow
from fwsolve.action.search.outcomes import Outcomes
from fwsolve.action.search.times import scan_times
from fwsolve.action.solution import WITH_PATH, Solution
from fwsolve.action.solvers.refining.sensitivity import with_slope
from fwsolve.arrays import Floats
from fwsolve.status import Route, Status

MARGIN = 10  # a path dearer than the best by this many ε adds nothing that shows
RATE_ERROR = 3e-3  # in ε, of each moment
_MOST_MOMENTS = 400
_MOST_BRANCHES = 32
_SAME = 0.999  # the overlap of two noises that are one
_COASTING = 0.02  # of the action, in the last relaxation time: less marks an escape from a well


@dataclass(frozen=True, eq=False)
class Moment:
    """The cheapest path of one branch to meet the event at one time."""

    constraint: Constraint
    time: float
    found: Solution | None  # None where there is no path cheap enough to matter

    @property
    def rate(self) -> float:
        return np.inf if self.found is None else self.found.rate

    @cached_property
    def slope(self) -> float:
        """dI/dt."""
        assert self.found is not None
        return with_slope(self.constraint, self.found).slope

    @property
    def last_instant(self) -> Floats:
        """Just before `time`, at which the coefficients may jump."""
        return np.array([self.time * (1 - 1e-8)])

    @cached_property
    def node_noise(self) -> Floats:
        assert self.found is not None
        return self.found.noise_in(self.constraint.window)

    def noise(self, earlier: Floats) -> Floats:
        """u (n, k) this long before the event; before the path began, as at its start."""
        assert self.found is not None
        return self.found.mesh.values_at(
            self.node_noise, np.clip(self.time - earlier, 0, self.time)
        )

    @cached_property
    def escapes(self) -> bool:
        """Whether its noise is spent well before the event, and could come at another time."""
        assert self.found is not None
        window, mesh = self.constraint.window, self.found.mesh
        late = mesh.ts > self.time - 1 / window.paces.slowest
        spent = mesh.weights[late] @ (self.node_noise[late] ** 2).sum(1) / 2
        remembers = self.constraint.conditions.has_memory(self.found.row)
        return window.structure.time_free and not remembers and spent < _COASTING * self.rate


def overlap(one: Moment, other: Moment) -> float:
    """The cosine of the angle between two noises, each zero after its event."""
    assert one.found is not None and other.found is not None
    edges = np.union1d(one.found.mesh.edges, other.found.mesh.edges)
    mesh = Mesh(edges[edges <= min(one.time, other.time)]).halved()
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
class Branch:
    """Minima that pass into each other, at times close enough to interpolate between."""

    moments: list[Moment]

    @cached_property
    def best(self) -> Moment:
        return min(self.moments, key=lambda moment: moment.rate)

    def spans(self, ceiling: float) -> list[tuple[Moment, Moment]]:
        """The pairs of neighbours between which the rate gets below `ceiling`."""
        pairs = [(a, b) for a, b in pairwise(self.moments) if a.found and b.found]
        return [pair for pair in pairs if _least(*pair) < ceiling]

    def episodes(self, epsilon: float) -> list["Branch"]:
        """The branch cut between the dips of its rate, as between two peaks of a forecast."""
        moments, rates = self.moments, np.array([moment.rate for moment in self.moments])
        cuts = [0]
        for i in range(1, len(rates) - 1):
            dips = max(rates[cuts[-1] : i].min(), rates[i + 1 :].min())
            if rates[i] >= max(rates[i - 1], rates[i + 1]) and rates[i] > dips + epsilon:
                cuts.append(i)
        parts = [Branch(moments[a : b + 1]) for a, b in pairwise([*cuts, len(moments) - 1])]
        return [part for part in parts if part.best.rate < self.best.rate + MARGIN * epsilon]


def _least(before: Moment, after: Moment) -> float:
    if before.found and after.found:
        return rates_between(before, after, np.linspace(before.time, after.time, 17)).min()
    # With one end solved, the rate may still dip inside: follow its tangent.
    known, reach = (before, after.time) if before.found else (after, before.time)
    return known.rate + min(known.slope * (reach - known.time), 0) if known.found else np.inf


@dataclass(eq=False)
class Survey:
    """The branches of one problem, from the minima that its search found."""

    outcomes: Outcomes
    epsilon: float
    least: float = np.inf
    branches: list[Branch] = field(default_factory=list)
    doubt: str = ""  # why they may be incomplete

    @property
    def ceiling(self) -> float:
        return self.least + MARGIN * self.epsilon

    @property
    def tolerance(self) -> float:
        return float(np.clip(RATE_ERROR * self.epsilon / self.least, 1e-8, 1e-4))

    def add(self, minima: Sequence[Solution]) -> None:
        """Follow each of these minima through time, unless it lies on a branch already."""
        conditions = self.outcomes.conditions
        for found in minima:
            if found.status not in WITH_PATH or found.rate >= self.ceiling:
                continue
            seed = Moment(self.outcomes.constraint(found.row), found.time, found)
            if any(self._holds(branch, seed) for branch in self.branches):
                continue
            self.least = min(self.least, seed.rate)
            if len(self.branches) == _MOST_BRANCHES:
                self.doubt = f"there are more than {_MOST_BRANCHES} routes to the event"
            elif not conditions.any_time or (found.route is Route.GEOMETRIC and seed.escapes):
                self.branches.append(Branch([seed]))
            else:
                self.branches.append(self._follow(seed))
        self.branches = [branch for branch in self.branches if branch.best.rate < self.ceiling]

    def valley(self) -> list[Branch]:
        """Cheap paths that are no minima, for sampling to aim at where the action is flat."""
        constraints = {b.best.constraint.row: b.best.constraint for b in self.branches}
        return [
            Branch([Moment(constraint, found.time, found)])
            for constraint in constraints.values()
            for found in follow.along_valley(constraint, self.ceiling)
        ]

    def _holds(self, branch: Branch, seed: Moment) -> bool:
        solved = [moment for moment in branch.moments if moment.found]
        nearest = min(solved, key=lambda moment: abs(moment.time - seed.time))
        if nearest.time != seed.time:
            if overlap(nearest, seed) < 0:
                return False
            (nearest,) = self._next([nearest], [seed.time])
        return nearest.found is not None and overlap(nearest, seed) > _SAME

    def _next(self, moments: Sequence[Moment], times: Sequence[float]) -> list[Moment]:
        constraint, sources = moments[0].constraint, [m.found for m in moments if m.found]
        results = follow.at_times(constraint, sources, times, self.tolerance, 3 * self.ceiling)
        followed = []
        for time, found in zip(times, results, strict=True):
            usable = found.status in (Status.CONVERGED, Status.INACCURATE) and found.rate > 0
            if usable and (halves := constraint.conditions.half_spaces) is not None:
                # Θ is even in Y, so a descent can change sides.
                normal = halves.normal[found.row]
                usable = (normal @ found.path[-1]) * (
                    normal @ sources[0].path[-1]
                ) > 0 or not constraint.decay
            followed.append(Moment(constraint, time, found if usable else None))
            self.least = min(self.least, followed[-1].rate)
        return followed

    def _follow(self, seed: Moment) -> Branch:
        """Scan the window, then halve every span that matters until its middle is as predicted."""
        window, conditions, moments = seed.constraint.window, seed.constraint.conditions, [seed]
        if conditions.free_time[seed.constraint.row]:
            scan = scan_times(window, conditions)
            scan = scan[np.abs(scan - seed.time) > 1e-6 * window.horizon]
            moments += self._next([seed] * len(scan), scan.tolist())
        moments.append(Moment(seed.constraint, 0.0, None))
        spans = list(pairwise(sorted(moments, key=lambda moment: moment.time)))
        while spans := [span for span in spans if self._needs_halving(*span, len(moments))]:
            sources = [after if after.found else before for before, after in spans]
            middles = self._next(sources, [(a.time + b.time) / 2 for a, b in spans])
            moments += middles
            spans = [
                half
                for (before, after), middle in zip(spans, middles, strict=True)
                if not self._predicted(before, middle, after)
                for half in ((before, middle), (middle, after))
            ]
        return Branch(sorted(moments, key=lambda moment: moment.time))

    def _needs_halving(self, before: Moment, after: Moment, count: int) -> bool:
        least = _least(before, after)
        if least >= self.ceiling:
            return False
        if after.time - before.time >= 1e-5 * after.time and count <= _MOST_MOMENTS:
            return True
        broken = not (before.found and after.found) or count > _MOST_MOMENTS
        if broken and least < self.least + MARGIN * self.epsilon / 2:  # it adds about 1% or more
            self.doubt = f"the likeliest path could not be followed past t = {after.time:.4g}"
        return False

    def _predicted(self, before: Moment, middle: Moment, after: Moment) -> bool:
        if not (before.found and middle.found and after.found):
            return False
        mesh = middle.found.mesh
        earlier = middle.time - mesh.ts
        miss = noise_between(before, after, middle.time, earlier) - middle.noise(earlier)
        (rate,) = rates_between(before, after, np.array([middle.time]))
        # More slack where the span is a smaller part of the whole.
        slack = self.epsilon * np.exp(max(_least(before, after) - self.least, 0) / self.epsilon / 3)
        return bool(
            abs(rate - middle.rate) < 0.05 * slack + 3 * self.tolerance * rate
            and mesh.weights @ (miss**2).sum(1) < slack
        )
