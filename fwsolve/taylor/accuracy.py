"""Can the Taylor heuristic be trusted here? The approximations beside the exact rate, over τ."""

import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from fwsolve.action.minimize import checked_tolerance
from fwsolve.action.search.outcomes import TOLERANCE
from fwsolve.arrays import Floats, finite, positive, require
from fwsolve.errors import ConvergenceWarning, InputError
from fwsolve.overload.lines import Lines
from fwsolve.progress import Progress
from fwsolve.sde.equation import SDE
from fwsolve.taylor.curves import Model, trace_curves
from fwsolve.taylor.leader import Contest
from fwsolve.taylor.result import TaylorAccuracy

# The default τ, over the horizon. The least is just under 1/100, so that rounding keeps that one.
_LEAST_TAU, _GREATEST_TAU = 0.0099999, 2.0


def taylor_accuracy(
    sde: SDE,
    lines: Lines,
    *,
    horizon: float,
    taus: ArrayLike | None = None,
    select: int | str | Sequence[int | str] | None = None,
    epsilon: float = 1.0,
    within: float = 0.05,
    tolerance: float = TOLERANCE,
    progress: Progress | None = None,
) -> TaylorAccuracy:
    """The heuristic, the lower bound and the first order against the exact temperature rate I.

    Each one's relative error is approximation/I − 1. Above 0 it is unsafe, since it understates the
    probability exp(−I/ε). `DecayRates` gives their formulas.

    Args:
        sde: The injections, with m coordinates.
        lines: L lines, with a sensitivity to each coordinate.
        horizon: T, in the SDE's unit of time.
        taus: The values of τ, (n,), in that unit. By default, round values from T/100 to 2T, the
            chosen lines' own τ, and the τ that most lines have.
        select: Lines, by label or by position from 0. By default, the most exposed one that does
            not start at its limit.
        epsilon: ε, which turns an error in a rate into a factor in the probability.
        within: The relative error up to which an approximation counts as good.
        tolerance: On each rate, relative.
        progress: Called with `(done, total)` on the way.

    Returns:
        The rates and their errors for each chosen line and τ, and where each is good or unsafe.

    Examples:
        >>> sde, lines = fw.ou(0, gamma=1, volatility=1), fw.Lines([[1.0]], flow=[0.6], tau=0.5)
        >>> found = fw.taylor_accuracy(sde, lines, horizon=1, taus=[0.5])
        >>> found.relative_error("taylor").round(3), found.unsafe("taylor")
        (array([[-0.097]]), array([[False]]))
    """
    if not isinstance(lines, Lines):
        raise InputError(f"lines must be fw.Lines(sensitivity, flow, tau), not {lines!r:.60}.")
    model = Model(sde, positive("horizon", horizon), checked_tolerance(tolerance))
    epsilon, within = positive("epsilon", epsilon), positive("within", within)
    if not 10 * model.tolerance <= within < 1:
        raise InputError(
            f"within must be a fraction below 1, such as 0.05, and at least ten times the "
            f"tolerance of {model.tolerance:g}, but is {within:g}."
        )
    given = None if taus is None else _checked_taus(taus)
    chosen = None if select is None else _positions(lines, select)

    contest = Contest(model, lines)
    own = contest.leader(lines.tau)
    rows = chosen or [own.row]
    shown = _default_taus(model.horizon, lines.tau, rows) if given is None else given
    report, total = progress or (lambda done, total: None), len(shown) + len(rows)
    leaders, curves = [], []
    for tau in shown:
        leaders.append(contest.leader(np.full(len(lines), tau), own.row))
        report(len(leaders), total)
    for row in rows:
        curves.append(trace_curves(model, lines, row, shown, within))
        report(len(shown) + len(curves), total)

    result = TaylorAccuracy(shown, epsilon, within, contest, rows, curves, own, leaders)
    if not result.converged:
        warnings.warn(" ".join(result._troubles()), ConvergenceWarning, stacklevel=2)
    return result


def _checked_taus(taus: ArrayLike) -> Floats:
    values = np.atleast_1d(finite("taus", taus))
    if values.ndim != 1 or not values.size:
        raise InputError(f"taus must list one or more values, but has shape {values.shape}.")
    require("taus", values, values >= 0, "0 or more")
    return np.unique(values)


def _default_taus(horizon: float, taus: Floats, rows: list[int]) -> Floats:
    """1, 2 and 5 times the powers of ten, the τ of these rows, and the commonest of all lines."""
    distinct, counts = np.unique(taus, return_counts=True)
    own = np.r_[taus[rows], distinct[counts.argmax()]]
    decade = int(np.floor(np.log10(horizon)))
    powers = range(decade - 2, decade + 2)
    values = np.array([float(f"{digit}e{power}") for power in powers for digit in (1, 2, 5)])
    in_range = (values >= _LEAST_TAU * horizon) & (values <= _GREATEST_TAU * horizon)
    repeated = np.isclose(values[:, None], own, atol=0).any(1)
    return np.union1d(values[in_range & ~repeated], own)


def _positions(lines: Lines, select: int | str | Sequence[int | str]) -> list[int]:
    rows, labels = [], lines.labels or ()
    for name in np.atleast_1d(np.array(select, object)).tolist():
        if isinstance(name, str) and name in labels:
            rows.append(labels.index(name))
        elif np.issubdtype(type(name), np.integer) and -len(lines) <= name < len(lines):
            rows.append(int(name) % len(lines))
        else:
            by_label = f", or a label such as {labels[0]!r}" if labels else ""
            raise InputError(
                f"select: {name!r:.60} is not a line. Give a position from 0 to "
                f"{len(lines) - 1}{by_label}."
            )
    if not rows:
        raise InputError("select names no line. Leave it out for the most exposed one.")
    return list(dict.fromkeys(rows))
