"""The overload probability of each line, and of any."""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from fwsolve.action.search.outcomes import TOLERANCE, Outcomes
from fwsolve.action.search.pipeline import search
from fwsolve.action.solution import WITH_PATH
from fwsolve.arrays import Floats
from fwsolve.overload.events import overloads
from fwsolve.overload.lines import Lines
from fwsolve.overload.rates import solve
from fwsolve.probability import sharp
from fwsolve.probability.branches import MARGIN, RATE_ERROR
from fwsolve.probability.methods import Estimate, Estimator, Report, doubted
from fwsolve.probability.results import CERTAIN, UNREACHABLE, Outcome, Probability, without_number
from fwsolve.probability.sampling.monitor import monitor_lines, overloaded_at_start
from fwsolve.sde.equation import SDE
from fwsolve.status import Status

_REACH = 2 * MARGIN  # in ε above the least rate. Wide, as there may be thousands of such lines.
_MINOR = 5  # in the same units: a line that adds less than about 1% to the network
_MOST_IF_OPTIONAL = 2**16  # samples
_FAR = 10  # times the rates that matter: lines beyond are not sought, even as the most exposed
_HIGHEST_CUTOFF = 1e6  # in ε
_SMALL = 20_000  # lines × coordinates, up to which a linear SDE has every rate solved for


def simulated(
    estimator: Estimator, lines: Lines, report: Report
) -> tuple[Probability, list[Probability]]:
    """By direct sampling, which owes nothing to the optimiser."""
    each = [CERTAIN] * len(lines)
    rows = np.flatnonzero(~overloaded_at_start(lines))
    network = CERTAIN
    if len(rows):
        monitor = monitor_lines(lines.select(rows), estimator.window)
        *results, network = estimator.sample(monitor, [], report).results
        for row, result in zip(rows, results, strict=False):
            each[row] = result
    return network if len(rows) == len(lines) else CERTAIN, each


def from_rates(
    estimator: Estimator, sde: SDE, lines: Lines, most_exposed: int, report: Report
) -> tuple[Probability, list[Probability]]:
    """By importance sampling or the sharp formula. Lines that cannot matter are not estimated."""
    epsilon, started, window = estimator.epsilon, overloaded_at_start(lines), estimator.window
    solved = _rates(estimator, sde, lines, most_exposed)
    floors, least = _floors(solved), _least(solved)
    matter = floors < least + _REACH * epsilon
    order = np.argsort(np.where(started, np.inf, floors), kind="stable")
    chosen = matter.copy()
    chosen[order[:most_exposed]] = True
    chosen &= matter | np.isin(solved.status, WITH_PATH)
    rows = np.flatnonzero(chosen & ~started & np.isfinite(floors)).tolist()

    def part(index: int) -> Report:
        return lambda share: report((index + share) / (len(rows) + 1))

    estimates: dict[int, Estimate] = {}
    if rows:
        # A probability needs its rate to a share of ε, which spares a path along a kink much work.
        tolerance = np.clip(RATE_ERROR * epsilon / (floors[rows].max() + epsilon), TOLERANCE, 1e-4)
        request = replace(estimator.request, tolerance=tolerance)
        minima = search(window, overloads("temperature", window, lines.select(rows)), request)
    for index, row in enumerate(rows):
        part(index)(0)
        minor = floors[row] > least + _MINOR * epsilon
        optional = floors[row] > least + MARGIN * epsilon and row not in order[:most_exposed]
        fitting = _rougher(estimator, optional) if minor else estimator
        monitor = monitor_lines(lines.select([row]), window)
        estimate = fitting.from_minima(minima, index, monitor, part(index))
        slight = estimate.result.log_probability < -least / epsilon - MARGIN
        if estimate.result.converged or not (optional and slight):
            estimates[row] = estimate

    def result(row: int) -> Probability:
        if started[row] or np.isinf(floors[row]):
            return CERTAIN if started[row] else UNREACHABLE
        if row in estimates:
            found = estimates[row].result
            same = abs(found.rate - solved.rate[row]) <= 2 * tolerance * found.rate
            return replace(found, rate=float(solved.rate[row])) if same else found
        evidence = " (local)" if solved.local[row] else ""
        reason = (
            f"its rate is at least {floors[row]:.4g}{evidence}, too high to matter to the network"
        )
        rate = solved.rate[row] if solved.status[row] == Status.CONVERGED else np.nan
        return without_number(Outcome.NEGLIGIBLE, reason, float(rate))

    network = CERTAIN
    if not started.any():
        mattering = {row: estimate for row, estimate in estimates.items() if matter[row]}
        network = _any(estimator, lines, mattering, floors, part(len(rows)))
        rates = [result(row).rate for row in mattering]
        network = replace(network, rate=float(np.fmin.reduce(rates))) if rates else network
    return network, [result(row) for row in range(len(lines))]


def _rougher(estimator: Estimator, optional: bool) -> Estimator:
    """The rarest lines cost the most to sample, and matter the least.

    One that is `optional` adds nothing that shows, and is left as negligible if it does not settle.
    """
    error = estimator.budget.relative_error
    budget = estimator.budget._replace(relative_error=max(error, min(5 * error, 0.1)))
    if not optional:
        return replace(estimator, budget=budget)
    most = min(budget.max_samples or _MOST_IF_OPTIONAL, _MOST_IF_OPTIONAL)
    return replace(estimator, budget=budget._replace(max_samples=most), most_followed=0)


def _rates(estimator: Estimator, sde: SDE, lines: Lines, most_exposed: int) -> Outcomes:
    """The cutoff is raised until it leaves out no line that is needed."""
    epsilon, window = estimator.epsilon, estimator.window
    easy = window.structure.linear and lines.sensitivity.size <= _SMALL
    cutoff = np.inf if easy else 2 * _REACH * epsilon
    while True:
        solved = solve("temperature", sde, lines, window.horizon, cutoff=cutoff)
        beyond = (solved.status == Status.ABOVE) & (solved.rate >= cutoff)
        enough = (np.isfinite(solved.rate) & ~beyond).sum() >= most_exposed
        needed = _least(solved) + _REACH * epsilon
        if not beyond.any() or (needed <= cutoff and (enough or cutoff > _FAR * needed)):
            return solved
        cutoff = cutoff * 4 if cutoff < _HIGHEST_CUTOFF * epsilon else np.inf


def _floors(solved: Outcomes) -> Floats:
    """What each line's rate is known to be at least."""
    error = np.where(solved.status == Status.INACCURATE, solved.error, 0)
    return np.fmax(solved.rate - error, 0)


def _least(solved: Outcomes) -> float:
    found = np.isin(solved.status, [Status.CONVERGED, Status.CERTAIN, Status.INACCURATE])
    return float(solved.rate[found].min(initial=np.inf))


def _any(
    estimator: Estimator,
    lines: Lines,
    estimates: dict[int, Estimate],
    floors: Floats,
    report: Report,
) -> Probability:
    if not estimates:
        return UNREACHABLE
    logarithms = {row: estimate.result.log_probability for row, estimate in estimates.items()}
    known = {row: value for row, value in logarithms.items() if not np.isnan(value)}
    largest = max(known.values(), default=-np.inf)
    rate = float(np.fmin.reduce([estimate.result.rate for estimate in estimates.values()]))
    # A line without a number is taken at exp(−I/ε), which is seldom too low.
    sizes = {row: known.get(row, -floors[row] / estimator.epsilon) for row in estimates}
    troubled = [
        row
        for row in sorted(sizes, key=lambda row: -sizes[row])
        if not estimates[row].result.converged and sizes[row] > largest + np.log(0.01)
    ]
    doubt = ""
    if troubled:
        worst = next((row for row in troubled if row not in known), troubled[0])
        doubt = f"line {lines._names[worst]}: {estimates[worst].result.reason}"
        if not known or estimates[worst].result.status is Outcome.NOT_APPLICABLE:
            return without_number(estimates[worst].result.status, doubt, rate)
    rows = [row for row, value in known.items() if value > largest - MARGIN]
    if estimator.method == "sharp":
        shares = [share for row in rows for share in estimates[row].shares]
        return doubted(sharp.combined(shares, rate), doubt)
    total = float(logsumexp(list(known.values())))
    if total < largest + estimator.budget.relative_error / 10:
        result = estimates[max(known, key=known.__getitem__)].result
    else:
        tilted = all(estimates[row].branches for row in rows)
        branches = [branch for row in rows for branch in estimates[row].branches] if tilted else []
        monitor = monitor_lines(lines.select(list(estimates)), estimator.window)
        result = estimator.sample(monitor, branches, report).results[-1]
        if result.effective_samples > 0:
            # Sampling error must not take a union outside what its parts allow.
            (low, high), value = (
                result.log_interval,
                min(max(result.log_probability, largest), total),
            )
            result = replace(
                result, log_probability=value, log_interval=(min(low, value), max(high, value))
            )
    return doubted(replace(result, rate=rate), doubt)
