"""A study's rates, ranked and judged against its target."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fwsolve.action.bounds.walls import walls_of
from fwsolve.action.search.outcomes import LOCAL, TOLERANCE
from fwsolve.action.structure import structure_of
from fwsolve.action.window import window_of
from fwsolve.arrays import Bools, Floats, Ints
from fwsolve.capacity.verdicts import LARGEST_PREFACTOR
from fwsolve.errors import ConvergenceWarning
from fwsolve.grid.outages import time_to_overload
from fwsolve.overload.rates import decay_rates, temperature_rate
from fwsolve.overload.results import NAMES, DecayRates
from fwsolve.probability.results import Outcome, OverloadProbability
from fwsolve.progress import Progress
from fwsolve.status import Status
from fwsolve.study.model.pairs import Pairs
from fwsolve.study.probability import (
    VERDICT_ERROR,
    probability_columns,
    study_probability,
    target_of,
)
from fwsolve.study.study import Study
from fwsolve.table import Cells, Table

_MARGIN_IF_COUPLED = 2
_SMALL = 20_000  # lines × states, up to which every line is solved
_MARGIN = 10  # beyond that, a line with this many times the target rate is only shown to be safe
_MARGIN_BY_WALLS = 1000  # paths dearer than this hug the bounds of a farm, and are slow to solve
_MANY_PAIRS = 200_000  # of line and outage, beyond which the margin is narrower still:
_MARGIN_FOR_MANY = 2  # each line that comes within it may bring in thousands of pairs
_MOST_SOLVED = 1000  # pairs, which take some seconds. Beyond that, an unsafe line keeps only
_WORST_OF_A_LINE = 30  # this many of its outages,
_TRIED_OF_A_LINE = 2  # and this many are solved first, to see whether it is unsafe
_AT_TARGET = 1e-5  # an OPF leaves a line at the target only to the accuracy of the rate
_MOST_REMARKS = 10


@dataclass(frozen=True, eq=False)
class Exposure:
    """Arrays have an entry for each of `pairs`, which without outages are the study's lines."""

    study: Study
    pairs: Pairs
    rates: DecayRates
    cutoff: float
    sampled: OverloadProbability | None = None  # if the study's measure is the probability

    @cached_property
    def order(self) -> Ints:
        """The most exposed line first. One that failed might be, so it leads."""
        exact = self.rates["temperature"]
        least = exact.rate - np.where(exact.status == Status.INACCURATE, exact.error, 0)
        keys = [np.where(np.isnan(least), -np.inf, least)]
        if self.study.has_outages:
            keys.append(np.where(least == 0, self.lasts, np.inf))
        keys += [self.rates["current"].rate, -np.abs(self.pairs.lines.flow)]
        # Rounded, so that parallel lines keep the order of the file.
        return np.lexsort([key.astype(np.float32) for key in reversed(keys)])

    @cached_property
    def lasts(self) -> Floats:
        """Hours until a line overloads without noise, or NaN if it does not.

        Beyond the horizon, that is at the flow of time 0.
        """
        exact, lines = self.rates["temperature"], self.pairs.lines
        steady = time_to_overload(lines.flow, lines._start, lines.tau)
        steady[np.isinf(steady)] = np.nan
        if window_of(self.study.sde, self.study.horizon).steady:
            return np.where(exact.time == 0, 0.0, steady)  # at its limit, up to rounding
        later = np.where(steady > self.study.horizon, steady, np.nan)
        return np.where(exact.status == Status.CERTAIN, exact.time, later)

    @cached_property
    def verdicts(self) -> np.ndarray:
        """ "safe", "UNSAFE", or "unknown" where the measure may lie on either side."""
        if self.sampled is None:
            return self._verdicts_by_rate(self.study.target_rate)
        target = target_of(self.study)
        words = [target.judge(line).replace("unsafe", "UNSAFE") for line in self.sampled.lines]
        is_skipped = np.array([line.status is Outcome.NEGLIGIBLE for line in self.sampled.lines])
        is_cleared = self._verdicts_by_rate(target.clear_rate) == "safe"
        return np.where(is_skipped & is_cleared, "safe", words)

    def _verdicts_by_rate(self, target: float) -> np.ndarray:
        exact = self.rates["temperature"]
        above = exact.status == Status.ABOVE
        doubt = np.where(exact.converged | above, 0, exact.error)
        safe = exact.rate - doubt >= target * (1 - _AT_TARGET)
        unsafe = ~above & (exact.rate + doubt < target)
        return np.select([safe, unsafe], ["safe", "UNSAFE"], "unknown")

    @property
    def verdict(self) -> str:
        """Of the whole grid. By the probability, lines that are each safe may not be together."""
        if self.sampled is None or "UNSAFE" in self.verdicts:
            return next(v for v in ("UNSAFE", "unknown", "safe") if v in self.verdicts).lower()
        return target_of(self.study).judge(self.sampled)

    @cached_property
    def unsettled(self) -> Bools:
        """The lines with a rate that did not converge, or with no verdict by the exponent."""
        statuses = np.array([self.rates[name].status for name in NAMES])
        failed = np.asarray(np.isin(statuses, [Status.INACCURATE, Status.FAILED]).any(0))
        return failed if self.sampled else failed | (self.verdicts == "unknown")

    @property
    def converged(self) -> bool:
        return not (self.unsettled.any() or self.doubts)

    @cached_property
    def doubts(self) -> list[str]:
        """Sentences on the probabilities that did not converge, and so gave no verdict."""
        if self.sampled is None:
            return []
        estimates = [("Any line", self.sampled, self.verdict)] + [
            (f"Line {self.pairs.labels[row]}", self.sampled.lines[row], self.verdicts[row])
            for row in self.order
        ]
        return [
            f"{name}, probability: {found.reason}."
            for name, found, verdict in estimates
            if verdict == "unknown" and not found.converged
        ]

    def remarks(self) -> list[str]:
        """Sentences on whatever in the table is not a plain number."""
        labels, taylor, remarks = self.pairs.labels, self.rates["taylor"], self.pairs.remarks()
        statuses = np.array([self.rates[name].status for name in NAMES])
        if (statuses == Status.UNREACHABLE).any():
            remarks.append("∞: the injections cannot overload the line.")
        if (statuses == Status.ABOVE).any():
            remarks.append("above R: the rate was shown to be at least R, and not solved for.")
        if any(self.rates[name].local.any() for name in NAMES):
            remarks.append(f"(local): {LOCAL}.")
        reasons = {taylor.reason(i) for i in np.flatnonzero(taylor.status == Status.NOT_APPLICABLE)}
        remarks += [f"n/a: the expansions in τ do not apply where {r}." for r in sorted(reasons)]
        troubled = self.order[self.unsettled[self.order]]
        for line in troubled[:_MOST_REMARKS]:
            name = next(
                n
                for n in NAMES[::-1]
                if not self.rates[n].converged[line]
                and self.rates[n].status[line] != Status.NOT_APPLICABLE
            )
            remarks.append(f"Line {labels[line]}, {name}: {self.rates[name].reason(line)}.")
        if len(troubled) > _MOST_REMARKS:
            remarks.append(f"{len(troubled) - _MOST_REMARKS:,} more lines did not converge.")
        if self.sampled and any(line.status is Outcome.NEGLIGIBLE for line in self.sampled.lines):
            remarks.append(
                f"A line with no probability is safe by its rate: its exp(-I/ε) is below "
                f"1/{LARGEST_PREFACTOR} of the target."
            )
        remarks += self.doubts[:_MOST_REMARKS]
        return remarks

    def records(self) -> list[dict[str, Any]]:
        """A flat record for each line, in `order`. A rate that did not converge is NaN."""
        study, pairs, exact = self.study, self.pairs, self.rates["temperature"]
        columns: dict[str, Cells] = {
            **pairs.identity,
            "flow_mw": pairs.lines.flow * pairs.limits,
            "limit_mw": pairs.limits,
            "tau": pairs.lines.tau,
            **pairs.temperatures,
            **{name: getattr(self.rates, name) for name in NAMES},
            "log10_exp_rate": -self.rates.temperature / study.epsilon / np.log(10) + 0.0,
            "verdict": np.char.lower(self.verdicts),
            "current_time": self.rates["current"].time,
            "temperature_time": exact.time,
        }
        if study.has_outages:
            columns |= {"initial_temperature": pairs.lines._start, "lasts": self.lasts}
        for name in NAMES:
            columns |= self.rates[name]._columns(name, f"{name}_")
        records = Table(columns).records(self.order)
        if self.sampled is not None:
            of_any = probability_columns(self.sampled, "any_probability")
            for record, row in zip(records, self.order, strict=True):
                own = probability_columns(self.sampled.lines[row], "overload_probability")
                record |= {"measure": "probability"} | own | of_any
        return records


def default_cutoff(study: Study) -> float:
    if study._pair_count > _MANY_PAIRS:
        return _MARGIN_FOR_MANY * study.target_rate
    rows = len(study.branches) + study._pair_count
    structure = structure_of(study.sde._traced)
    if rows * len(study.state_names) > _SMALL or not study._has_few_pairs:
        # Far dearer paths press some of many farms against a bound. Unless the farms are
        # independent, each such line takes as long as all the others together.
        is_easy = structure.linear or (structure.uncoupled and structure.diagonal)
        return (_MARGIN if is_easy else _MARGIN_IF_COUPLED) * study.target_rate
    if np.isinf(walls_of(window_of(study.sde, study.horizon)).distance).all():
        return np.inf
    # With hidden states, far dearer paths run along the bounds of the outputs, and are slow too.
    return (_MARGIN_BY_WALLS if structure.uncoupled else _MARGIN) * study.target_rate


def _abridged(study: Study) -> Pairs:
    """The pairs that may miss the target, but only the worst of a line that is seen to miss it."""
    pairs = study.pairs(study.target_rate)
    ranks = pairs.ranks()
    is_crowded = np.isin(pairs.branches, pairs.branches[ranks > _WORST_OF_A_LINE])
    tried = np.flatnonzero(is_crowded & (ranks <= _TRIED_OF_A_LINE))
    if len(pairs) - len(study.lines) <= _MOST_SOLVED or not len(tried):
        return pairs
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        found = temperature_rate(study.sde, pairs.lines.select(tried), horizon=study.horizon)
    misses = found.converged & (found.rate < study.target_rate * (1 - _AT_TARGET))
    is_unsafe = np.isin(pairs.branches, pairs.branches[tried[misses]])
    return pairs.without_milder(is_unsafe & (ranks > _WORST_OF_A_LINE))


def exposure(
    study: Study,
    *,
    cutoff: float | None = None,
    tolerance: float = TOLERANCE,
    progress: Progress | None = None,
) -> Exposure:
    """The study's five rates, and its probabilities if they are its measure.

    With no `cutoff`, one is chosen by the size of the study.
    """
    may_abridge, sampled = cutoff is None, None
    cutoff = default_cutoff(study) if cutoff is None else cutoff
    if study.measure == "probability":
        cutoff = max(cutoff, target_of(study).clear_rate)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # see `doubts`
            pairs, sampled = study_probability(
                study, most_exposed=None, relative_error=VERDICT_ERROR, progress=progress
            )
    else:
        # A pair that is screened out has no verdict of its own, so it must be known to be safe.
        pairs = study.pairs(np.inf if study._has_few_pairs else max(cutoff, study.target_rate))
        is_many = not study._has_few_pairs and len(pairs) - len(study.lines) > _MOST_SOLVED
        if may_abridge and is_many:
            pairs = _abridged(study)
    rates = decay_rates(
        study.sde,
        pairs.lines,
        horizon=study.horizon,
        tolerance=tolerance,
        cutoff=cutoff,
        progress=None if sampled else progress,
    )
    return Exposure(study, pairs, rates, cutoff, sampled)
