"""The ends of the safe intervals for any SDE, by root-finding on all lines at once.

Along any one path the heat is convex in the flow. So the safe flows form an interval, and a path
that is too cheap rules out every flow beyond its own, on the side to which it leans. Each end thus
has a bracket, in which Newton's or the secant method runs on √rate: nearly straight, and exactly so
for OU current. Flows here are counted outwards, so that both ends are upper ends.
"""

from dataclasses import replace

import numpy as np

from fwsolve.action.bounds.reach import reach_of
from fwsolve.arrays import Bools, Floats, Ints
from fwsolve.capacity.ends import MARGIN, End, Ends
from fwsolve.capacity.free_lines import FreeLines, Trial
from fwsolve.capacity.ou_bounds import ou_bounds
from fwsolve.overload import ou_spectrum
from fwsolve.overload.events import SIGNS
from fwsolve.status import Status

_TOLERANCE = 1e-6  # on the rate, relative
_ROUGH = 1e-3  # the same for trials that only guide, which need to come within `_NEARLY`
_CUTOFF = 4  # times the target: a rate beyond this only needs to be known as safe
_NARROWEST = 1e-6  # an interval no wider than this counts as empty
_AT_WALL = 1e-5  # no path can be solved for much nearer than this to the edge of the farms' reach
_MOST_SWEEPS = 80
_MOST_FAILURES = 4
_MOST_FOLLOWED, _NEWTON_STEPS = 6, 4  # sweeps after which Newton's method is tried, and its steps
_BENT = 0.01  # of the distance to a wall: a step so long allows for the wall
_CLOSE, _NEARLY = 0.03, 3e-3  # relative misses of the rate, before and after one of Newton's steps
_STEEPER = 10  # the most by which another minimum's rate is taken to change faster with the flow


def search_ends(lines: FreeLines, kind: str, rate: float, guess: Floats | None = None) -> Ends:
    """`guess` (L, 2) may hold first trials, and NaN. A good enough one comes back as it is."""
    search = _Search(lines, kind, rate)
    if guess is not None:
        search.trial = np.where(SIGNS * guess < search.outer, SIGNS * guess, search.trial)
    for _ in range(_MOST_SWEEPS):
        rows, sides = np.nonzero(search.open)
        if not len(rows):
            break
        flows = SIGNS[sides] * search.trial[rows, sides]
        guiding = guess is None and not search.sweeps
        tolerance, rivals = (_ROUGH, 0.0) if guiding else (_TOLERANCE, _STEEPER * _NEARLY)
        trial = lines.select(rows).probe(
            kind, flows, _CUTOFF * rate, tolerance, near=rate, rivals=rivals, guiding=guiding
        )
        search.learn(rows, sides, trial, guiding=guiding)
        if search.sweeps <= _MOST_FOLLOWED:
            miss = np.abs(trial.rates.rate / rate - 1)
            # Past a barrier a rate is nearly flat, and a rival's may still go as the move squared.
            with np.errstate(all="ignore"):
                miss *= np.fmax(1, 2 * rate / np.abs(trial.slope * (1 - SIGNS[sides] * flows)))
            alone = (miss < _NEARLY) & (trial.runner_up > trial.rates.rate * (1 + _STEEPER * miss))
            sure = alone & (not guiding)
            _follow(search, lines, kind, (rows, sides), flows, trial, sure, final=True)
            _follow(search, lines, kind, (rows, sides), flows, trial, ~sure, final=False)
    return search.ends()


def _follow(
    search: "_Search",
    lines: FreeLines,
    kind: str,
    ends: tuple[Ints, Ints],
    flows: Floats,
    trial: Trial,
    wanted: Bools,
    *,
    final: bool,
) -> None:
    """Choose the next trials by Newton's method, with each solve starting from the last path.

    That follows one local minimum, which is cheap but shows nothing to be safe. So it only moves
    the trials, unless it is `final`: a full search has come so near that no rival can overtake.
    """
    (rows, sides), target = ends, np.sqrt(search.rate)
    last_flows = last_root = np.full(len(rows), np.nan)
    for step in range(_NEWTON_STEPS + 1):
        with np.errstate(all="ignore"):
            root = np.sqrt(trial.rates.rate)
            slope = trial.slope / (2 * root)
            # Where the noise fades at a wall, √rate is straight in the root of the distance.
            room = SIGNS[sides] * flows - search.wall[rows, sides]
            if kind == "taylor" and step:  # its own slope is only a guess
                before = 1 + SIGNS[sides] * (last_flows - flows) / room
                chord = (root - last_root) / (flows - last_flows) * (1 + np.sqrt(before)) / 2
                slope = np.where(chord * slope > 0, chord, slope)
            change = SIGNS[sides] * (target - root) / slope
            outward = SIGNS[sides] * flows + change
            bent = outward + np.where(change > -2 * room, change**2 / (4 * room), np.nan)
        outward = np.where(np.abs(change) > _BENT * room, bent, outward)
        miss = np.abs(trial.rates.rate / search.rate - 1)
        if final and step:
            search.take_hits(rows, sides, flows, trial, target * slope)
        usable = wanted & (trial.rates.error < _NEARLY * trial.rates.rate)
        usable &= (trial.lean == SIGNS[sides]) & search.open[rows, sides]
        usable &= outward < search.outer[rows, sides]
        usable &= outward > np.maximum(search.inner, search.wall)[rows, sides]
        search.trial[rows[usable], sides[usable]] = outward[usable]
        # Newton's error is about the square of the miss, so the next trial should come near.
        enough = _NEARLY if kind == "taylor" and not step else _CLOSE
        kept = np.flatnonzero(usable & (miss < _NEARLY if final else miss > enough))
        if not len(kept) or step == _NEWTON_STEPS:
            return
        last_flows, last_root, wanted = flows[kept], root[kept], wanted[kept]
        rows, sides, flows = rows[kept], sides[kept], (SIGNS[sides] * outward)[kept]
        nearby = {
            new: replace(trial.paths[old], row=2 * new + trial.paths[old].row % 2)
            for new, old in enumerate(kept.tolist())
        }
        tolerance, near = (_TOLERANCE, search.rate) if final else (_ROUGH, 0.0)
        trial = lines.select(rows).probe(
            kind, flows, _CUTOFF * search.rate, tolerance, nearby=nearby, near=near
        )


def _moves(lines: FreeLines, low: Floats, high: Floats) -> Floats:
    """The farthest that each flow moves down and up, (L, 2), while low ≤ x − x0 ≤ high."""
    pushes = lines.sensitivity[:, None] * SIGNS[:, None]
    return np.maximum(pushes * np.maximum(low, -1e50), pushes * np.minimum(high, 1e50)).sum(2)


class _Search:
    """Arrays are (L, 2), for the two ends of each line."""

    def __init__(self, lines: FreeLines, kind: str, rate: float) -> None:
        window, self.rate = lines.window, rate
        if window.lost:
            raise window.lost
        shape = (len(lines), 2)
        path = np.vstack([0 * window.x0, window.reference(window.dense.ts)])
        drifted = np.zeros(shape)
        if not window.steady:
            for state in path:
                np.maximum(drifted, np.outer(lines.sensitivity @ state, SIGNS), out=drifted)
        edge = lines.flow_before(kind, np.zeros(shape))
        self.inner = np.full(shape, -np.inf)  # the farthest flow known to be safe
        self.outer = lines.flow_before(kind, drifted)  # this and all beyond are unsafe
        if kind == "temperature":  # the drift heats the line only for part of the time
            cooled = np.where(lines.follows[:, None], 0, drifted[:, ::-1])
            self.outer = np.where(lines.tau[:, None] > 0, edge + cooled * (edge > 0), self.outer)
        # Short of this flow the line is out of the farms' reach. The solver has the last word.
        low, high = SIGNS[:, None] * reach_of(window, np.inf).farthest
        self.wall = lines.flow_before(kind, _moves(lines, low, high)) - MARGIN

        # The first trial is the end for the OU process with the same variance and time scale.
        gamma = np.array([window.paces.slowest])
        variance = window.variance_along(lines.sensitivity)[:, None]
        powers = np.abs(variance) / ou_spectrum.spread(gamma, lines.horizon)
        bound = np.maximum(ou_bounds(lines, kind, rate, powers, gamma)[0], 0)[:, None]
        anchor = lines.flow_before(kind, drifted)
        self.trial = np.minimum(np.maximum(bound - (edge - anchor), self.wall), self.outer - MARGIN)
        # On a flat power curve that variance is 0, and a trial beside the limit is the hardest.
        middle = (np.maximum(self.wall, self.outer - 1) + self.outer) / 2
        flat = (variance == 0) & (self.outer - self.wall > _AT_WALL)
        self.trial = np.where(flat, middle, self.trial)

        # The two flows whose √rate came nearest the target's, and their misses. Best first.
        self.places = np.stack([anchor, np.full(shape, np.nan)])
        self.misses = np.stack([np.full(shape, -np.sqrt(rate)), np.full(shape, np.inf)])
        self.valued = np.zeros(shape, bool)  # whether `inner` came with a finite rate
        self.failures = np.zeros(shape, int)
        self.found, self.error = np.full((2, *shape), np.nan)
        self.sweeps = 0

    @property
    def empty(self) -> np.ndarray:
        return self.outer.sum(1, keepdims=True) <= _NARROWEST

    @property
    def leapt(self) -> np.ndarray:
        """The bracket has closed on a jump."""
        at_wall = (self.failures > 0) & (np.abs(self.inner - self.wall) <= 2 * MARGIN)
        width = np.select([at_wall, self.valued], [_AT_WALL, 1e-4 * MARGIN], 2 * MARGIN)
        return self.outer - self.inner <= width

    @property
    def open(self) -> np.ndarray:
        done = np.isfinite(self.found) | self.empty | self.leapt
        return ~done & (self.failures < _MOST_FAILURES)

    def learn(self, rows: Ints, sides: Ints, trial: Trial, *, guiding: bool) -> None:
        """Take in the rates at the trial flows, and choose the next.

        The minima of a search that was only `guiding` may not be the least, so they settle nothing.
        """
        here, flows = (rows, sides), self.trial[rows, sides]
        found, lean = trial.rates, trial.lean
        own = (lean * SIGNS[sides] >= 0) & np.isin(
            found.status, (Status.CONVERGED, Status.INACCURATE)
        )
        self._remember(rows[own], sides[own], np.sqrt(np.maximum(found.rate[own], 0)))
        with np.errstate(all="ignore"):
            slope = np.diff(self.misses, axis=0)[0] / np.diff(self.places, axis=0)[0]
            secant = self.places[0] - self.misses[0] / slope
        # Half the estimate, since the slope may be that of a long chord.
        by_flow = np.where(
            np.isfinite(trial.slope), trial.slope / 2, np.sqrt(self.rate) * slope[here]
        )
        hit = unsure = guiding & np.isin(found.status, (Status.CONVERGED, Status.INACCURATE))
        if not guiding:
            hit = self.take_hits(rows, sides, SIGNS[sides] * flows, trial, by_flow)
        safe = ~unsure & (hit | found.at_least(self.rate))
        unsafe = ~hit & found.below(self.rate)

        further = safe & (flows > self.inner[here])
        self.valued[rows[further], sides[further]] = (found.status == Status.CONVERGED)[further]
        np.maximum.at(self.inner, (rows[safe], sides[safe]), flows[safe])
        np.maximum.at(self.inner, (rows[safe], 1 - sides[safe]), -flows[safe])
        across = lean * SIGNS[sides] < 0
        ruled = (rows[unsafe], (sides ^ across)[unsafe])
        np.minimum.at(self.outer, ruled, np.where(across, -flows, flows)[unsafe])

        lost = np.zeros(self.trial.shape, bool)
        lost[here] = ~(safe | unsafe | unsure)
        self.failures += lost
        self.sweeps += 1
        self.trial = self._next(secant, lost)

    @np.errstate(all="ignore")
    def take_hits(
        self, rows: Ints, sides: Ints, flows: Floats, trial: Trial, by_flow: Floats
    ) -> Bools:
        """Record the signed flows at which the rate is the target, given its derivative there."""
        found, miss = trial.rates, np.abs(trial.rates.rate - self.rate)
        hit = (trial.lean * SIGNS[sides] >= 0) & (found.status == Status.CONVERGED)
        hit &= np.maximum(miss, found.error) <= _TOLERANCE * self.rate
        self.found[rows[hit], sides[hit]] = (SIGNS[sides] * flows)[hit]
        self.error[rows[hit], sides[hit]] = ((miss + found.error) / np.abs(by_flow))[hit]
        return hit

    def _remember(self, rows: Ints, sides: Ints, roots: Floats) -> None:
        places = np.vstack([self.trial[rows, sides], self.places[:, rows, sides]])
        misses = np.vstack([roots - np.sqrt(self.rate), self.misses[:, rows, sides]])
        best = np.argsort(np.abs(misses), axis=0)[:2]
        self.places[:, rows, sides] = np.take_along_axis(places, best, 0)
        self.misses[:, rows, sides] = np.take_along_axis(misses, best, 0)

    def _next(self, secant: Floats, lost: np.ndarray) -> Floats:
        low, high = np.maximum(self.inner, -self.outer[:, ::-1]), self.outer
        # Near a wall the rate grows like a logarithm, so the end may lie very close to it.
        walled = np.abs(low - self.wall) <= 2 * MARGIN
        share = np.where(walled, 1 / 16, 1 / 2)
        fallback = np.where(
            (low < self.wall) & (self.wall < high), self.wall, low + share * (high - low)
        )
        usable = (np.maximum(low, self.wall) < secant) & (secant < high)
        stalling = self.sweeps > 8 and self.sweeps % 2
        trial = np.where(usable & (not stalling), secant, fallback)
        # Where the solver failed, try a little to one side, then a little more to the other.
        towards = np.where(self.failures % 2, low, high)
        nudged = self.trial + (towards - self.trial) * np.minimum(0.02 * 3.0**self.failures, 0.5)
        away = low + np.sqrt(np.abs((self.trial - low) * (high - low)))
        return np.where(lost, np.where(walled, away, nudged), trial)

    def ends(self) -> Ends:
        hit = np.isfinite(self.found)
        flow = np.where(hit, self.found, self.inner)
        status = np.select(
            [np.broadcast_to(self.empty, hit.shape), hit, self.leapt, np.isfinite(flow)],
            [End.EMPTY, End.CONVERGED, End.JUMP, End.INACCURATE],
            End.FAILED,
        ).astype("U14")
        known = ~np.isin(status, (End.EMPTY, End.FAILED))
        error = np.where(hit, self.error, self.outer - self.inner)
        return Ends(np.where(known, SIGNS * flow, np.nan), np.where(known, error, np.nan), status)
