"""The cheapest dispatch in one region, with the intervals of the noise at that very dispatch.

Each round solves an OPF, then looks at the rates it leads to. Lines near the target get an
interval, so most never need one. Where the noise follows the dispatch, the intervals are worked out
again, until the dispatch lies within them and the ends that bind it no longer move. Once the intact
grid is nearly settled, `security` adds the pairs of line and outage that bind.
"""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from fwsolve.arrays import Bools, Floats, Ints
from fwsolve.capacity.dispatch import Dispatch, InfeasibleDispatch, secure_dispatch, solve_dispatch
from fwsolve.capacity.ends import End, Ends
from fwsolve.capacity.free_lines import FreeLines
from fwsolve.capacity.intervals import find_ends, taylor_obstacle
from fwsolve.capacity.outage_limits import NO_OUTAGE_LIMITS, OutageLimits
from fwsolve.capacity.plane import listed
from fwsolve.capacity.required_rate import Trial, required_rate
from fwsolve.capacity.verdicts import Target
from fwsolve.errors import InputError, SolveError
from fwsolve.overload.events import SIGNS
from fwsolve.probability.results import Probability
from fwsolve.sde.models import ou_parameters
from fwsolve.study.file.settings import Settings
from fwsolve.study.limits import TAYLOR_AFTER_OUTAGE, free_lines, start_shift
from fwsolve.study.probability import any_overload
from fwsolve.study.security import Security
from fwsolve.study.study import Study

_NEAR = 2  # times the target rate: a line below this is given its interval
_AGREEMENT = 1e-6  # of an end's distance from the limit
_BINDING = 1e-7  # of the limit
_ROUNDING = 1e-9  # of the limit, in the flows of an OPF
_SHARES = (0.02, 1.5)  # of the way to the new intervals, the least and the most in one round
_NEARLY_INSIDE = 1e-4  # of the limit: from here on, outages are looked at
_MOST_ROUNDS = 40
_MOST_ROUNDS_WITH_OUTAGES = 150
_MOST_RETREATS = 4


class NoAgreement(SolveError):
    """No dispatch is known to be the cheapest in the region. `branches` holds those at fault."""

    def __init__(self, message: str, branches: Ints) -> None:
        super().__init__(message)
        self.branches = branches


class NotApplicable(InputError):
    """The Taylor heuristic's assumptions do not hold."""


def deterministic_dispatch(study: Study) -> Dispatch:
    return _within(study, np.tile(SIGNS, (len(study.branches), 1)))


def noise_at(study: Study, dispatch: Dispatch) -> tuple[FreeLines, Floats]:
    """The lines under the noise of this dispatch, and their `start_shift`."""
    if study.noise_depends_on_dispatch:
        try:
            study = study.at(dispatch.grid)
        except InputError as error:
            message = f"The OPF chose a dispatch at which the noise is not defined: {error}"
            raise NoAgreement(message, np.zeros(0, int)) from None
    return free_lines(study), start_shift(study)


def safe_dispatch(study: Study, kind: str, rate: float, start: Dispatch) -> Dispatch:
    """`start` is the deterministic dispatch of the intact grid."""
    if kind == "deterministic":
        limits = study._all_branches.limits
        return secure_dispatch(study.grid, limits, study.outages) if len(study.outages) else start
    if kind == "taylor" and len(study.outages):
        raise NotApplicable(f"There is no such region: {TAYLOR_AFTER_OUTAGE}.")
    count, dispatch = len(study.branches), start
    allowed = np.tile(SIGNS, (count, 1))  # the flows at the means that gave `dispatch`
    ends, watched = Ends.blank(count, End.CONVERGED), np.zeros(count, bool)
    security = Security(study, kind, rate)
    stepper = _Stepper(study, security, np.zeros((count, 2), bool))
    rounds = _MOST_ROUNDS_WITH_OUTAGES if len(study.outages) else _MOST_ROUNDS
    for _ in range(rounds):
        lines, shift = noise_at(study, dispatch)
        if kind == "taylor" and (obstacle := taylor_obstacle(lines)):
            raise NotApplicable(f"There is no such region: {obstacle}.")
        flows = dispatch.flows[study.branches] / study.limits
        new = _needing_interval(lines, kind, rate, flows + shift, ~watched)
        rows = np.flatnonzero(new | watched if study.noise_depends_on_dispatch else new)
        if len(rows):
            guess = np.where(watched[:, None], allowed + shift[:, None], np.nan)
            ends.put(rows, find_ends(lines.select(rows), kind, rate, guess[rows]))
        watched |= new
        _refuse(study, kind, ends.having(End.FAILED))

        wanted = np.where(watched[:, None], ends.flow, SIGNS) - shift[:, None]
        binding = np.abs(flows[:, None] - allowed) <= _BINDING
        slack = np.fmin(np.nan_to_num(ends.error) / 4, _BINDING) + _ROUNDING
        slack += _AGREEMENT * np.abs(1 - np.abs(np.nan_to_num(ends.flow)))
        inside = SIGNS * (flows[:, None] - wanted) <= slack
        apart = ~inside | (binding & ~(np.abs(wanted - allowed) <= slack))
        doubtful = (ends.status == End.INACCURATE) & binding
        is_settled = not (apart & ~doubtful).any()
        is_near = is_settled or (SIGNS * (flows[:, None] - wanted) <= _NEARLY_INSIDE).all()
        if is_near and security.accepts(dispatch) and is_settled:
            _refuse(study, kind, np.flatnonzero(doubtful.any(1)))
            return dispatch
        dispatch, allowed = stepper.towards(wanted, allowed, binding, ends, kind)
    rows = np.flatnonzero(apart.any(1))
    if not len(rows):
        raise NoAgreement(f"The limits after outages did not settle in {rounds} rounds.", rows)
    advice = "Give the farms a fixed mean"
    if study._settings.options.balancing == "headroom":
        advice += ", and balance by capacity"
    raise NoAgreement(
        f"The dispatch and the noise that follows it did not come to agree in {rounds} "
        f"rounds, on {_names(study, rows)}. {advice}.",
        study.branches[rows],
    )


@dataclass(frozen=True, eq=False)
class Dispatched:
    """A study with one of its dispatches, as `required_rate` needs it."""

    study: Study
    dispatch: Dispatch

    @property
    def is_bound(self) -> bool:
        return bool(len(self.dispatch.binding) or len(self.dispatch.binding_after_outage.lines))

    def probability(self, method: str) -> Probability:
        return any_overload(self.study.at(self.dispatch.grid), method)


def probability_dispatch(study: Study, target: Target, start: Dispatch) -> Trial[Dispatched]:
    """The temperature region's dispatch at the rate at which the lines together meet `target`."""
    study = replace(study, _settings=_with_probability(study._settings, target.probability))
    return required_rate(
        lambda rate: Dispatched(study, safe_dispatch(study, "temperature", rate, start)), target
    )


def _with_probability(settings: Settings, probability: float) -> Settings:
    """Unlike `Study.with_values`, this never leads to another operating point."""
    options = settings.options.model_copy(update={"probability": probability})
    return replace(settings, options=options)


def _needing_interval(
    lines: FreeLines, kind: str, rate: float, flows: Floats, open_: Bools
) -> Bools:
    if ou_parameters(lines.sde) or not open_.any():  # closed forms cost next to nothing
        return open_
    near = open_.copy()
    found = lines.select(np.flatnonzero(open_)).rates(kind, flows[open_], _NEAR * rate)
    # The interval of a line with a measured temperature may reach past its limit.
    near[open_] = ~found.at_least(_NEAR * rate) | ~lines.follows[open_]
    return near


@dataclass(eq=False)
class _Stepper:
    """Moves the OPF's limits towards the intervals, by less if the whole way would overshoot."""

    study: Study
    security: Security
    active: Bools  # the ends that have ever bound a dispatch
    gap: Floats | None = None  # between wanted and allowed, in the round before
    share: float = 1.0
    retreats: int = 0

    def towards(
        self, wanted: Floats, allowed: Floats, binding: Bools, ends: Ends, kind: str
    ) -> tuple[Dispatch, Floats]:
        follows = self.study.noise_depends_on_dispatch
        try:
            if len(rows := ends.having(End.EMPTY)):
                raise InfeasibleDispatch(
                    f"No flow is safe on {_names(self.study, rows)} under the {kind} rate.",
                    self.study.branches[rows].tolist(),
                )
            limits = self._damped(wanted, allowed, binding) if follows else wanted
            dispatch = _within(self.study, limits, self.security.limits)
        except InfeasibleDispatch as error:
            if follows and (retreat := self._retreat(wanted, allowed)):
                return retreat
            if not len(ends.having(End.EMPTY)):
                _refuse_if_decisive(self.security, wanted, ends.having(End.INACCURATE))
            if follows:
                error.args = (f"{error} That is with the noise of the last dispatch found.",)
            raise
        return dispatch, limits

    def _damped(self, wanted: Floats, allowed: Floats, binding: Bools) -> Floats:
        """Aitken's relaxation, on the ends that have an effect."""
        self.active |= binding
        gap = np.where(self.active, wanted - allowed, 0)
        if self.gap is not None and (change := np.where(self.gap != 0, gap - self.gap, 0)).any():
            share = -self.share * (self.gap * change).sum() / (change**2).sum()
            self.share = float(np.clip(share, *_SHARES)) if share > 0 else 1.0
        self.gap = gap
        return wanted - (1 - self.share) * gap

    def _retreat(self, wanted: Floats, allowed: Floats) -> tuple[Dispatch, Floats] | None:
        """Part of the way may lead to a dispatch with less noise, and so to wider intervals."""
        self.gap, self.share, share = None, 1.0, 1.0
        while self.retreats < _MOST_RETREATS:
            self.retreats, share = self.retreats + 1, share / 2
            limits = allowed + share * (np.nan_to_num(wanted) - allowed)
            try:
                return _within(self.study, limits, self.security.limits), limits
            except InfeasibleDispatch:
                continue
        return None


def _within(study: Study, flows: Floats, after_outage: OutageLimits = NO_OUTAGE_LIMITS) -> Dispatch:
    """The OPF with the monitored lines between `flows` (L, 2), in units of their limits."""
    mw = np.tile(np.inf * SIGNS, (len(study.grid.flows), 1))
    mw[study.branches] = flows * study.limits[:, None]
    return solve_dispatch(study.grid, mw[:, 0], mw[:, 1], after_outage)


def _names(study: Study, rows: Ints) -> str:
    return listed([study.labels[row] for row in rows])


def _refuse_if_decisive(security: Security, wanted: Floats, unsettled: Ints) -> None:
    """Infeasibility is not shown if it vanishes when the unsettled lines are left free."""
    if len(unsettled):
        freed = wanted.copy()
        freed[unsettled] = np.inf * SIGNS
        with contextlib.suppress(InfeasibleDispatch):
            _within(security.study, freed, security.limits)
            _refuse(security.study, security.kind, unsettled)


def _refuse(study: Study, kind: str, unsettled: Ints) -> None:
    if len(unsettled):
        message = f"The {kind} interval of {_names(study, unsettled)} did not converge."
        raise NoAgreement(message, study.branches[unsettled])
