"""Lines whose flow is still to be chosen, and their rates at any choice."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from fwsolve.action.search.outcomes import TOLERANCE
from fwsolve.action.solution import WITH_PATH, Solution
from fwsolve.action.window import Window, window_of
from fwsolve.arrays import Bools, Floats, Ints
from fwsolve.overload.events import AT_LIMIT, Kind
from fwsolve.overload.expansions import PATH_ACCURACY, expansions, restoring
from fwsolve.overload.heating import needed_flow
from fwsolve.overload.lines import Lines
from fwsolve.overload.ou import ou_rates
from fwsolve.overload.rates import solve
from fwsolve.progress import Progress
from fwsolve.sde.equation import SDE
from fwsolve.sde.models import ou_parameters
from fwsolve.status import SETTLED, Status


class Rates(NamedTuple):
    """One kind of rate for each line."""

    rate: Floats
    error: Floats
    status: np.ndarray
    local: Bools  # whether an "above" rests on local solves

    @property
    def converged(self) -> Bools:
        return np.isin(self.status, SETTLED)

    def at_least(self, rate: float) -> Bools:
        doubt = np.where(self.status == Status.INACCURATE, self.error, 0)
        return self.rate - doubt >= rate

    def below(self, rate: float) -> Bools:
        """A path that costs less was found, whether or not it is the cheapest."""
        doubt = np.where(self.converged, 0, self.error)
        return (self.rate + doubt < rate) & (self.status != Status.ABOVE)


class Trial(NamedTuple):
    """Lines solved at some flows."""

    rates: Rates
    lean: Floats  # the way in which more flow would help each line's path: ±1, or 0 without one
    slope: Floats  # the rate's derivative in the flow, by the envelope theorem; NaN if unknown
    paths: dict[int, Solution]
    runner_up: Floats  # the rate at the next minimum, in proportion; ∞ if none was kept


@dataclass(frozen=True, eq=False)
class FreeLines:
    """`measured` is θ₀, or NaN where the line starts at its flow squared, whatever that is."""

    sde: SDE
    horizon: float
    sensitivity: Floats  # (L, m)
    tau: Floats
    measured: Floats

    def __post_init__(self) -> None:
        object.__setattr__(self, "measured", np.where(self.tau > 0, self.measured, np.nan))

    def __len__(self) -> int:
        return len(self.tau)

    @property
    def window(self) -> Window:
        return window_of(self.sde, self.horizon)

    @property
    def follows(self) -> Bools:
        """Whether θ₀ is the flow squared."""
        return np.isnan(self.measured)

    @property
    def kept(self) -> Floats:
        """e^(−T/τ): the share of θ₀ that is left at the horizon."""
        with np.errstate(divide="ignore"):
            return np.exp(-self.horizon / self.tau)

    def select(self, rows: Ints) -> "FreeLines":
        return replace(
            self,
            sensitivity=self.sensitivity[rows],
            tau=self.tau[rows],
            measured=self.measured[rows],
        )

    def at(self, flows: Floats) -> Lines:
        theta0 = np.where(self.follows, flows**2, self.measured)
        return Lines(self.sensitivity, flows, self.tau, theta0)

    def flow_before(self, kind: str, move: Floats) -> Floats:
        """The largest flow that survives a rise by `move` (L, k) which, for heat, lasts throughout.

        That is 1 − d for current, and otherwise the root of α = ν + d: with θ₀ = ν² and
        e = e^(−T/τ), √(1 − d²e(1 − e)) − d(1 − e).
        """
        if kind in ("current", "taylor"):
            return 1 - move
        kept = self.kept[:, None]
        square = 1 - move**2 * kept * (1 - kept)
        own = np.where(square > 0, np.sqrt(np.abs(square)) - move * (1 - kept), -1.0)
        level = needed_flow(self.tau, np.nan_to_num(self.measured), self.horizon)[:, None]
        return np.where(self.follows[:, None], own, level - move)

    def rates(
        self,
        kind: str,
        flows: Floats,
        cutoff: float = np.inf,
        tolerance: float = TOLERANCE,
        progress: Progress | None = None,
    ) -> Rates:
        """From the closed forms wherever they hold, and from the solver elsewhere."""
        found = self._closed_forms(kind, flows, cutoff)
        rough = (found.status == Status.CONVERGED) & ~(found.error <= tolerance * found.rate)
        rest = np.flatnonzero(rough)
        if len(rest):
            solved = self.select(rest).probe(kind, flows[rest], cutoff, tolerance, progress).rates
            for column, part in zip(found, solved, strict=True):
                column[rest] = part
        return found

    def _closed_forms(self, kind: str, flows: Floats, cutoff: float) -> Rates:
        """NaN where there is none."""
        rate, error = np.full(len(self), np.nan), np.zeros(len(self))
        spared = np.zeros(len(self), bool)
        if parameters := ou_parameters(self.sde):
            gamma, volatility = parameters
            forms = partial(ou_rates, gamma=gamma, volatility=volatility, horizon=self.horizon)
            rate = forms(replace(self, tau=0 * self.tau).at(flows)).current
            if kind != "current":
                # With unequal γ each line needs its own eigenvalues, and current is a floor.
                spared = (np.ptp(gamma) > 0) & self.follows & (rate >= cutoff) & (kind != "taylor")
                exact = forms(replace(self, tau=self.tau * ~spared).at(flows))
                rate, error = (
                    getattr(exact, kind),
                    exact.temperature_error * (kind == "temperature"),
                )
            start = flows**2 if kind == "current" else self.at(flows)._start
            rate = np.where(start >= (1 - AT_LIMIT) ** 2, 0.0, rate)
        statuses = [Status.CERTAIN, Status.UNREACHABLE, Status.ABOVE]
        status = np.select([rate == 0, rate == np.inf, spared], statuses, Status.CONVERGED)
        return Rates(rate, error, status.astype("U14"), np.zeros(len(self), bool))

    @np.errstate(invalid="ignore")  # trials beyond the farms' reach meet ∞ − ∞
    def probe(
        self,
        kind: str,
        flows: Floats,
        cutoff: float,
        tolerance: float = TOLERANCE,
        progress: Progress | None = None,
        nearby: Mapping[int, Solution] | None = None,
        near: float | None = None,
        rivals: float = 0.0,
        guiding: bool = False,
    ) -> Trial:
        """Solve at these flows. A line with a `nearby` solution only follows that one.

        With `near`, the heuristic is accurate only where it is about that. Other minima are
        kept up to the share `rivals` above the least. If it is only `guiding`, a rate may not be
        the least.
        """
        lines, taylor = self.at(flows), kind == "taylor"
        solved = solve(
            "current" if taylor else cast(Kind, kind),
            *(self.sde, lines, self.horizon, tolerance),
            np.inf if taylor and not restoring(self.window) else cutoff,
            progress=progress,
            accuracy=PATH_ACCURACY if taylor else np.inf,
            nearby=nearby,
            rivals=rivals,
            guiding=guiding,
        )
        found = Rates(solved.rate, solved.error, solved.status, solved.local)
        if taylor:
            found = Rates(*expansions(solved, lines, near)["taylor"][:3], solved.local)
        rows = np.flatnonzero(np.isin(solved.status, WITH_PATH)).tolist()
        paths, runner_up = {}, np.full(len(self), np.inf)
        for row in rows:
            paths[row], *others = solved.solutions(row)
            if others and paths[row].rate:
                runner_up[row] = found.rate[row] * others[0].rate / paths[row].rate
        pull, slope = np.zeros(len(self)), np.full(len(self), np.nan)
        for row, path in paths.items():
            pull[row] = self._pull(kind, path, row, flows[row])
            if (
                path.multiplier is not None
            ):  # the heuristic is nearly a multiple of the current rate
                slope[row] = -path.multiplier[0] * pull[row] * found.rate[row] / path.rate
        return Trial(found, np.sign(pull), slope, paths, runner_up)

    def _pull(self, kind: str, found: Solution, row: int, flow: float) -> float:
        """The derivative of the margin in the flow, along a line's path."""
        tau, follows = self.tau[row], np.isnan(self.measured[row])
        if not found.time:
            return flow
        flows = flow + found.path @ self.sensitivity[row]
        if kind == "temperature" and tau:
            weights = found.mesh.discounted_weights(1 / tau) / tau
            return 2 * float(weights @ flows + follows * (1 - weights.sum()) * flow)
        if kind == "lower_bound" and tau and follows:  # α itself falls as |ν| grows
            level = needed_flow(tau, np.square(flow), self.horizon)
            return float(np.sign(flows[-1]) + flow / level / np.expm1(min(self.horizon / tau, 700)))
        return float(np.sign(flows[-1]))
