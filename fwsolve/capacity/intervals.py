"""For each line, the interval of flow in which its rate is at least a target."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fwsolve.action.window import window_of
from fwsolve.arrays import Floats, Ints, positive
from fwsolve.capacity.end_search import search_ends
from fwsolve.capacity.ends import MARGIN, End, Ends
from fwsolve.capacity.free_lines import FreeLines
from fwsolve.capacity.kinds import KINDS, checked_kind
from fwsolve.capacity.ou_bounds import ou_bounds
from fwsolve.errors import ConvergenceWarning, InputError
from fwsolve.overload.events import SIGNS
from fwsolve.overload.lines import Lines
from fwsolve.progress import Progress
from fwsolve.sde.equation import SDE
from fwsolve.sde.models import ou_parameters
from fwsolve.table import Cells, Table, Tabular

SIDES = ("lower", "upper")
_DIGITS = 13  # to which the sensitivities of parallel circuits agree


@dataclass(frozen=True, eq=False, repr=False)
class Intervals(Tabular):
    """The safe flows of each line, at time 0.

    An end is NaN unless its `status` is "converged" (the rate there is the target) or "jump" (it
    leaps over the target there, as where bounded wind falls out of reach). Other statuses are
    "empty", "inaccurate", "failed" and "not applicable".
    """

    _names: Sequence[str | int]
    _ends: Ends

    @property
    def lower(self) -> Floats:
        """The least safe flow, (L,): in MW for a study, and otherwise in units of the limit."""
        return self._ends.plain[:, 0]

    @property
    def upper(self) -> Floats:
        """The greatest safe flow, (L,), in the unit of `lower`."""
        return self._ends.plain[:, 1]

    @property
    def error(self) -> Floats:
        """An estimate of the absolute error of the lower and the upper end, (L, 2)."""
        return self._ends.error

    @property
    def status(self) -> np.ndarray:
        """Of the lower and the upper end, (L, 2)."""
        return self._ends.status

    @property
    def _unsettled(self) -> Ints:
        return self._ends.having(End.INACCURATE, End.FAILED)

    def _columns(self, prefix: str = "") -> dict[str, Cells]:
        parts = {"": self._ends.plain, "_error": self.error, "_status": self.status}
        return {
            f"{prefix}{side}{suffix}": values[:, index]
            for suffix, values in parts.items()
            for index, side in enumerate(SIDES)
        }

    def _data(self) -> Table:
        return Table({"line": self._names} | self._columns())

    def _shown(self) -> Table:
        texts = {side: self._ends.texts(index) for index, side in enumerate(SIDES)}
        return Table({"line": self._names} | texts)


def safe_flows(
    sde: SDE, lines: Lines, *, horizon: float, rate: float, kind: str = "temperature"
) -> Intervals:
    """For each line, the flows ν, in units of its limit, at which its rate is at least `rate`.

    Args:
        sde: the injections, with m coordinates.
        lines: L lines, whose own `flow` plays no part. θ₀ is held at `lines.theta0` if that is
            given, and is ν² otherwise, as it is for the unmeasured lines of a study.
        horizon: T, in the SDE's unit of time.
        rate: for a probability p, this is ε ln(1/p).
        kind: "temperature", "current", "lower_bound", "taylor" or "deterministic".

    Returns:
        Each line's `lower` and `upper` end, with its error and status.

    >>> import fwsolve as fw
    >>> sde, lines = fw.ou(0, gamma=1, volatility=1), fw.Lines([[1.0]], flow=[0.6], tau=0.5)
    >>> fw.safe_flows(sde, lines, horizon=1, rate=0.25, kind="current").upper.round(3).tolist()
    [0.535]
    """
    window = window_of(sde, positive("horizon", horizon))
    if not isinstance(lines, Lines) or lines.sensitivity.shape[1] != window.size:
        raise InputError(
            f"lines must be fw.Lines with a column of sensitivity for each of the SDE's "
            f"{window.size} coordinates, not {lines!r:.60}."
        )
    free = FreeLines(sde, window.horizon, lines.sensitivity, lines.tau, lines._measured)
    found = Intervals(lines._names, find_ends(free, checked_kind(kind), positive("rate", rate)))
    warn_unsettled(found, kind)
    return found


def warn_unsettled(found: Intervals, kind: str) -> None:
    if len(rows := found._unsettled):
        others = f" (and {len(rows) - 1} more)" * (len(rows) > 1)
        message = f"The {kind} interval of line {found._names[rows[0]]}{others} did not converge."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def taylor_obstacle(lines: FreeLines) -> str:
    """Why the Taylor heuristic does not apply to all of these lines; empty if it does."""
    if not lines.window.steady:
        return "the Taylor heuristic needs injections that start at rest and do not depend on time"
    return "" if lines.follows.all() else "the Taylor heuristic cannot use a measured temperature"


def all_ends(lines: FreeLines, rate: float, progress: Progress | None) -> dict[str, Ends]:
    """The ends for each of the five regions."""
    found: dict[str, Ends] = {}
    for kind in KINDS:
        if kind == "lower_bound" and not ou_parameters(lines.sde):
            found[kind] = _from_current(lines, rate, found["current"])
        else:
            found[kind] = find_ends(lines, kind, rate)
        if progress:
            progress(len(found), len(KINDS))
    return found


def _from_current(lines: FreeLines, rate: float, current: Ends) -> Ends:
    """The lower bound allows for the same move of the flow as current does, up to α in place of 1.

    If α ≥ 1, the line's other side is only further off than it was, so no solve is needed.
    """
    margin = MARGIN * (current.status == End.JUMP)  # which must not shrink
    move = 1 - SIGNS * current.flow - margin
    flow = lines.flow_before("lower_bound", move)
    error = np.abs(lines.flow_before("lower_bound", move - current.error) - flow)
    flow, error = flow - margin, np.maximum(error, margin)
    ends = Ends(SIGNS * flow, error, current.status.copy())
    rest = np.flatnonzero((lines.measured >= 1) | np.isnan(current.flow).any(1))
    ends.put(rest, find_ends(lines.select(rest), "lower_bound", rate))
    return ends


def find_ends(lines: FreeLines, kind: str, rate: float, guess: Floats | None = None) -> Ends:
    """From the closed forms wherever they hold, and by a search from `guess` elsewhere."""
    ends = Ends.blank(len(lines), End.NOT_APPLICABLE)
    if kind == "deterministic":
        ends.flow[:], ends.error[:], ends.status[:] = SIGNS, 0.0, End.CONVERGED
        return ends
    left = np.ones(len(lines), bool) if kind != "taylor" else lines.follows & lines.window.steady
    if parameters := ou_parameters(lines.sde):
        gamma, volatility = parameters
        bound, error = ou_bounds(lines, kind, rate, (lines.sensitivity * volatility) ** 2, gamma)
        # A line that starts hotter than its flow would keep it may overload before the horizon.
        early = (kind == "temperature") & (bound > 0) & (lines.measured > bound**2)
        edge = lines.flow_before(kind, np.zeros((len(lines), 1)))[:, 0] - MARGIN
        status = np.select([bound <= 0, bound > edge], [End.EMPTY, End.JUMP], End.CONVERGED)
        error = np.where(bound > 0, error + np.maximum(bound - edge, 0), np.nan)
        flow = np.outer(np.where(bound > 0, np.minimum(bound, edge), np.nan), SIGNS)
        rows = left & ~early
        ends.put(rows, Ends(flow[rows], error[rows, None], status[rows, None]))
        left &= early
    if left.any():
        rest = np.flatnonzero(left)
        ends.put(
            rest, _searched(lines.select(rest), kind, rate, None if guess is None else guess[rest])
        )
    return ends


def _searched(lines: FreeLines, kind: str, rate: float, guess: Floats | None) -> Ends:
    """With one search for each set of lines that are alike."""
    some, copies, ratios = _distinct(lines, scaled=kind in ("current", "taylor"))
    found = search_ends(lines.select(some), kind, rate, None if guess is None else guess[some])
    ends = _scaled(Ends(*(column[copies] for column in found)), ratios)
    # A line may have safe flows though the more sensitive one that it copies has none.
    # The heuristic may also jump where the far side of that one takes over.
    is_open = np.isnan(ends.flow) | ((ends.status == End.JUMP) & (kind == "taylor"))
    unsure = np.flatnonzero((np.abs(ratios) != 1) & is_open.any(1))
    if len(unsure):
        ends.put(unsure, search_ends(lines.select(unsure), kind, rate))
    return ends


def _scaled(ends: Ends, ratios: Floats) -> Ends:
    """For lines whose flows move by so many times as much, or the other way."""
    size, turned = np.abs(ratios)[:, None], ratios[:, None] < 0
    outward, error, status = (
        np.where(turned, column[:, ::-1], column) for column in (SIGNS * ends.flow, *ends[1:])
    )
    margin = (1 - size) * MARGIN * (status == End.JUMP)  # which must not shrink
    moved = outward + (1 - size) * (1 - outward) - margin
    return Ends(SIGNS * moved, size * error + margin, status)


def _distinct(lines: FreeLines, *, scaled: bool) -> tuple[Ints, Ints, Floats]:
    """One of each set of equal lines, the one that each line copies, and their ratio.

    Parallel circuits are equal. If the rate depends on the flow's move alone, so are lines whose
    sensitivities are in proportion, as along a chain: then they are `scaled`.
    """
    sensitivity = lines.sensitivity
    largest = np.take_along_axis(sensitivity, np.abs(sensitivity).argmax(1)[:, None], 1)
    scale = np.where(largest == 0, 1, largest) if scaled else np.ldexp(1.0, np.frexp(largest)[1])
    alike = (sensitivity / scale).round(_DIGITS) + 0.0
    measured = np.nan_to_num(lines.measured, nan=-1)
    keys = np.c_[alike, scale * (not scaled), lines.tau, measured]
    # The most sensitive comes first, so that copies only shrink its errors.
    order = np.argsort(-np.abs(scale[:, 0]), kind="stable")
    _, first, copies = np.unique(keys[order], axis=0, return_index=True, return_inverse=True)
    first, copies = order[first], copies.ravel()[np.argsort(order)]
    return first, copies, scale[:, 0] / scale[first[copies], 0]
