"""The probability that a study's lines overload, in the intact grid or after its outages."""

import math
import warnings
from typing import TypedDict, Unpack

import numpy as np

from fwsolve.capacity.free_lines import FreeLines
from fwsolve.capacity.verdicts import Target
from fwsolve.errors import ConvergenceWarning
from fwsolve.overload.lines import Lines
from fwsolve.probability.estimate import overload_probability
from fwsolve.probability.results import OverloadProbability, Probability
from fwsolve.progress import Progress
from fwsolve.study.model.pairs import Pairs
from fwsolve.study.study import Study

# Of the sampling behind a verdict. Its 95% interval then costs about 5% of the target.
VERDICT_ERROR = 0.025

_UNSEEN_SHARE = 1e-3  # of the network's probability, which pairs that are left out may hold
_CUTOFF_GROWTH = 4
_MOST_SCREENINGS = 4  # by then, what is left out lies below the smallest float


class Sampling(TypedDict, total=False):
    """Arguments of `overload_probability`."""

    method: str
    relative_error: float
    max_samples: int | None
    seed: int
    progress: Progress | None


def target_of(study: Study) -> Target:
    return Target(study.probability, study.epsilon)


def negligible_rate(study: Study, log_probability: float) -> float:
    """A rate at which all pairs of line and outage add next to nothing to this probability."""
    if study._has_few_pairs:
        return math.inf
    return study.epsilon * (math.log(study._pair_count / _UNSEEN_SHARE) - log_probability)


def study_probability(
    study: Study,
    *,
    kind: str = "temperature",
    most_exposed: int | None = 0,
    **sampling: Unpack[Sampling],
) -> tuple[Pairs, OverloadProbability]:
    """Of many pairs of line and outage, those that could matter to the network are estimated.

    If `most_exposed` is None, so is each line whose own probability may miss the target.
    """
    cutoff = negligible_rate(study, math.log(study.probability))
    for _ in range(_MOST_SCREENINGS):
        pairs = study.pairs(cutoff, kind=kind)
        found = overload_probability(
            study.sde,
            pairs.lines,
            horizon=study.horizon,
            epsilon=study.epsilon,
            kind=kind,
            most_exposed=_in_doubt(study, pairs.lines) if most_exposed is None else most_exposed,
            **sampling,
        )
        needed = negligible_rate(study, found.log_probability)
        if not pairs.screened or not needed > cutoff:
            break
        cutoff = min(needed + study.epsilon, _CUTOFF_GROWTH * cutoff)
    return pairs, found


def any_overload(study: Study, method: str, lines: Lines | None = None) -> Probability:
    """For a verdict on the study's lines and pairs, or on `lines`. The caller reads the status."""
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        if lines is None:
            return study_probability(study, method=method, relative_error=VERDICT_ERROR)[1]
        return overload_probability(
            study.sde,
            lines,
            horizon=study.horizon,
            epsilon=study.epsilon,
            method=method,
            relative_error=VERDICT_ERROR,
            most_exposed=0,
        )


def probability_columns(found: Probability | None, name: str) -> dict[str, float | str | None]:
    """For JSON and CSV: the value if it converged, its 95% interval, and its status."""
    names = (name, f"{name}_low", f"{name}_high", f"{name}_status")
    if found is None:
        return dict.fromkeys(names)
    cells = (found._record()["probability"], *found.interval, str(found.status))
    return dict(zip(names, cells, strict=True))


def probability_in_words(found: Probability) -> str:
    """Such as "8.8e-08 (95%: 8.3e-08 to 9.3e-08)"."""
    texts = found._texts()
    interval = f" (95%: {texts['95% interval']})" if texts["95% interval"] else ""
    return "not known" if math.isnan(found.log_probability) else texts["probability"] + interval


def _in_doubt(study: Study, lines: Lines) -> int:
    """How many lines have a rate that does not clear them."""
    clear = target_of(study).clear_rate
    free = FreeLines(study.sde, study.horizon, lines.sensitivity, lines.tau, lines._measured)
    return int(np.count_nonzero(~free.rates("temperature", lines.flow, clear).at_least(clear)))
