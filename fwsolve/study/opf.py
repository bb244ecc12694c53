"""A study's DC OPF under each capacity region, checked with the exact temperature rate."""

import math
import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from fwsolve.arrays import Ints, finite, require
from fwsolve.capacity.dispatch import Dispatch, DispatchFailed, InfeasibleDispatch
from fwsolve.capacity.kinds import ALL_KINDS, KINDS
from fwsolve.capacity.plane import listed
from fwsolve.capacity.required_rate import NotConfirmed
from fwsolve.capacity.verdicts import Target
from fwsolve.errors import ConvergenceWarning, InputError
from fwsolve.grid import Grid
from fwsolve.progress import Progress
from fwsolve.status import Status
from fwsolve.study.dispatches import CostCurve, Dispatches, RegionDispatch
from fwsolve.study.limits import checked_study, free_lines
from fwsolve.study.model.branches import BranchIndex
from fwsolve.study.model.pairs import INTACT
from fwsolve.study.probability import target_of
from fwsolve.study.safe_dispatch import (
    NoAgreement,
    NotApplicable,
    deterministic_dispatch,
    noise_at,
    probability_dispatch,
    safe_dispatch,
)
from fwsolve.study.study import Study
from fwsolve.table import rate_text

_AT_TARGET = 1e-5  # an OPF leaves a line at the target rate only to about this
_FAR_SAFER = 4  # times the target rate: the check does not solve for more
_FAR_SAFER_AFTER_OUTAGE = 1.5  # the same for pairs, of which there may be millions


def optimal_dispatch(study: Study, *, progress: Progress | None = None) -> Dispatches:
    """The DC OPF under each capacity region, at the study's probability p.

    In a region, every line's rate of that kind is at least ε ln(1/p). If the study has outages,
    that also holds after each of them. If its `measure` is "probability", there is a sixth region
    of that name, in which the probability that any line overloads is at most p.

    Args:
        study: from `load_study`. Its case must have generator costs.
        progress: called with the number of regions done, and their total.

    Returns:
        For each region, the dispatch, its cost an hour, and its verdict by the exact rate.

    Raises:
        InputError: even the plain limits of the intact grid cannot be met. It names the lines.

    >>> import fwsolve as fw
    >>> found = fw.optimal_dispatch(fw.load_study("ieee14"))["current"]
    >>> found.status, found.verdict
    ('optimal', 'safe')
    """
    return cost_curve(study, [checked_study(study).probability], progress=progress).dispatches[0]


def cost_curve(
    study: Study, probabilities: ArrayLike, *, progress: Progress | None = None
) -> CostCurve:
    """`optimal_dispatch` at each of several target probabilities.

    Args:
        study: from `load_study`.
        probabilities: (n,), each between 0 and 1.
        progress: called with the number of OPFs done, and their total.

    Returns:
        For each region, (n,) costs of uncertainty: its cost over the deterministic cost, minus 1.

    >>> import fwsolve as fw
    >>> curve = fw.cost_curve(fw.load_study("ieee14"), [1e-3, 1e-7])
    >>> bool(curve["current"][0] < curve["current"][1])
    True
    """
    chances = np.atleast_1d(finite("probabilities", probabilities))
    if chances.ndim > 1 or not chances.size:
        raise InputError(f"probabilities must be a list of numbers, but has shape {chances.shape}.")
    require("probabilities", chances, (chances > 0) & (chances < 1), "between 0 and 1")
    start, dispatches = deterministic_dispatch(checked_study(study)), []
    kinds = ALL_KINDS if study.measure == "probability" else KINDS
    for index, chance in enumerate(chances.tolist()):
        results: dict[str, RegionDispatch] = {}
        for done, kind in enumerate(kinds, index * len(kinds) + 1):
            found = _solve(study, kind, Target(chance, study.epsilon), start)
            base = results.get("deterministic", found).cost
            rise = (found.cost - base) / abs(base) if base else math.nan
            results[kind] = replace(found, cost_of_uncertainty=rise)
            if found._unsettled:
                message = f"The {kind} OPF at p = {chance:g}: {found.reason}"
                warnings.warn(message, ConvergenceWarning, stacklevel=2)
            if progress:
                progress(done, len(chances) * len(kinds))
        dispatches.append(Dispatches(chance, results))
    return CostCurve(chances, tuple(dispatches))


def operating_point(study: Study, region: str) -> Grid:
    """The grid at the cheapest dispatch in a region, for a study whose [dispatch] asks for it."""
    start = deterministic_dispatch(study)
    if region == "probability":
        return probability_dispatch(study, target_of(study), start).design.dispatch.grid
    return safe_dispatch(study, region, study.target_rate, start).grid


def _solve(study: Study, kind: str, target: Target, start: Dispatch) -> RegionDispatch:
    def labels(branches: Ints, outages: Ints | None = None) -> tuple[str, ...]:
        index = BranchIndex(study.grid)
        lost = [INTACT] * len(branches) if outages is None else outages.tolist()
        pairs = dict.fromkeys(zip(branches.tolist(), lost, strict=True))
        return tuple(
            index.label(line) if outage == INTACT else f"{index.label(line)}|{index.label(outage)}"
            for line, outage in pairs
        )

    rate, sampled = target.rate, None
    try:
        if kind == "probability":
            trial = probability_dispatch(study, target, start)
            dispatch, rate, sampled = trial.design.dispatch, trial.rate, trial.probability
        else:
            dispatch = safe_dispatch(study, kind, rate, start)
    except NotApplicable as error:
        return RegionDispatch("not applicable", reason=str(error))
    except InfeasibleDispatch as error:
        lines = labels(error.branches, error.outages)
        return RegionDispatch("infeasible", lines=lines, reason=str(error))
    except NoAgreement as error:
        return RegionDispatch("not converged", lines=labels(error.branches), reason=str(error))
    except (DispatchFailed, NotConfirmed) as error:
        return RegionDispatch("not converged", reason=str(error))
    after = dispatch.binding_after_outage
    lines = labels(dispatch.binding) + labels(after.lines, after.outages)
    found = RegionDispatch("optimal", dispatch.cost, grid=dispatch.grid, lines=lines)
    found = _checked(study, found, dispatch, rate)
    if sampled is None:
        return found
    verdict = target.judge(sampled)
    return replace(
        found, verdict=verdict, missed=(), overload_probability=sampled, required_rate=rate
    )


def _checked(
    study: Study, found: RegionDispatch, dispatch: Dispatch, rate: float
) -> RegionDispatch:
    try:
        lines, shift = noise_at(study, dispatch)
    except NoAgreement as error:
        return replace(found, reason=str(error))
    flows, labels = dispatch.flows[study.branches] / study.limits + shift, study.labels
    ceiling = math.inf  # pairs that were screened out may have any rate above this
    if len(study.outages):
        there = study.at(dispatch.grid)
        pairs = there.pairs(_FAR_SAFER_AFTER_OUTAGE * rate)
        lines, flows, labels = free_lines(there, pairs), pairs.lines.flow, pairs.labels
        ceiling = pairs.cutoff if pairs.screened else math.inf
    exact = lines.rates("temperature", flows, _FAR_SAFER * rate)
    safe, unsafe = exact.at_least(rate * (1 - _AT_TARGET)), exact.below(rate * (1 - _AT_TARGET))
    doubt = np.where(exact.status == Status.INACCURATE, exact.error, 0)
    order = np.argsort(np.nan_to_num(exact.rate - doubt, nan=-np.inf), kind="stable")
    least, undecided = order[0], [labels[row] for row in np.flatnonzero(~safe & ~unsafe)]
    found = replace(
        found,
        reason=f"The exact rate of {listed(undecided)} did not converge." if undecided else "",
        verdict="unsafe" if unsafe.any() else "unknown" if undecided else "safe",
        missed=tuple(labels[row] for row in order[unsafe[order]]),
    )
    if exact.rate[least] > ceiling:
        return replace(found, _least_text=rate_text(ceiling, math.inf, Status.ABOVE))
    is_ranked = exact.status[least] not in (Status.ABOVE, Status.UNREACHABLE)
    return replace(
        found,
        least_rate=float(exact.rate[least]) if exact.converged[least] else math.nan,
        _least_text=rate_text(
            exact.rate[least], exact.error[least], exact.status[least], 5, local=exact.local[least]
        ),
        _least_line=labels[least] if is_ranked else "",
    )
