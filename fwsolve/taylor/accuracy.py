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
    """The heuristic, the lower bound and the first order against the exact temperature rate.

    `select` names lines by label or position. By default it is the most exposed line that does not
    start at its limit. `taus` defaults to round values from horizon/100 to twice the horizon,
    those lines' own τ, and the τ that most lines have. `epsilon` turns an error in a rate into a
    factor in exp(−I/ε). `within` is the relative error up to which an approximation counts as
    good; `tolerance` is the solver's.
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
    powers = range(int(np.floor(np.log10(horizon))) - 2, int(np.ceil(np.log10(horizon))) + 1)
    values = np.array([float(f"{digit}e{power}") for power in powers for digit in (1, 2, 5)])
    wanted = (values >= horizon / 100.001) & (values <= 2 * horizon)
    return np.union1d(values[wanted & ~np.isclose(values[:, None], own, atol=0).any(1)], own)


def _positions(lines: Lines, select: int | str | Sequence[int | str]) -> list[int]:
    rows = []
    for name in np.atleast_1d(np.array(select, object)).tolist():
        if isinstance(name, str) and name in (lines.labels or ()):
            rows.append(lines._names.index(name))
        elif np.issubdtype(type(name), np.integer) and -len(lines) <= name < len(lines):
            rows.append(int(name) % len(lines))
        else:
            labels = f", or a label such as {lines.labels[0]!r}" if lines.labels else ""
            raise InputError(
                f"select: {name!r:.60} is not a line. Give a position from 0 to "
                f"{len(lines) - 1}{labels}."
            )
    if not rows:
        raise InputError("select names no line. Leave it out for the most exposed one.")
    return list(dict.fromkeys(rows))
