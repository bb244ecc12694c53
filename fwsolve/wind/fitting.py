"""Fitting the models to a series, and choosing among them on held-out blocks."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import count
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fwsolve.arrays import Floats, one_each, positive, require
from fwsolve.errors import InputError
from fwsolve.progress import Progress
from fwsolve.wind.backtest.checks import Backtest, compare
from fwsolve.wind.backtest.exceedances import Observed, observe, predict
from fwsolve.wind.backtest.quantities import MOST_LINES, watched
from fwsolve.wind.cleaning import as_columns
from fwsolve.wind.estimate.calibration import calibrate
from fwsolve.wind.estimate.correlation import fit_correlations
from fwsolve.wind.estimate.moments import fit_moments
from fwsolve.wind.fit import WindFit
from fwsolve.wind.fit_file import rounded
from fwsolve.wind.parameters import MODELS, Model, Parameters
from fwsolve.wind.prepare import digest, prepare
from fwsolve.wind.windows import LEAST_HORIZONS, Windows

if TYPE_CHECKING:
    from fwsolve.overload.lines import Lines

_FOLDS = (0, 1)
_PATHS_PER_WINDOW, _FEWEST_PATHS, _MOST_PATHS = 6, 2**14, 2**18  # in each fold's backtest
_FIT_SEED, _TEST_SEED = 0, 1_000_000  # apart, so that no model is tested on the noise it was fit to

# In a score, a level counts as if its error were at least this, so that the plentiful small ramps
# weigh no more than the tail.
_SCORE_TOLERANCE = 0.3

# Scores this close are a tie. It goes to the model with fewer states if the series is long enough
# to have shown a heavy tail, and otherwise to the model that allows for one.
_TIE, _HORIZONS_FOR_A_TAIL = 0.03, 1000


def fit_wind(
    outputs: ArrayLike,
    step: float,
    capacity: ArrayLike,
    horizon: float = 1.0,
    *,
    model: Model | None = None,
    forecast: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    lines: "Lines | None" = None,
    most_lines: int = MOST_LINES,
    progress: Progress | None = None,
) -> WindFit:
    """Fit a model of wind farms to their measured output, at the scale of the horizon.

    Each model is fitted to every other block of the series and tried on the blocks between, and
    the reverse. The one that best predicts how often large ramps came is then fitted to all of
    it. If even that one understates the tail, there is a warning. The result is the same each time.

    Args:
        outputs: (n, m) MW, a row for each time and a column for each farm. NaN is a gap. Outages,
            stuck meters and impossible readings are dropped, and listed in the fit's `notes`.
        step: the hours between rows.
        capacity: (m,) MW, or one number for all.
        horizon: the hours over which the model is to be right.
        model: "ou", "jacobi" or "random_volatility", to fit that one only.
        forecast: (n, m) MW, what was forecast for each row at least a horizon before it.
        names: of the farms.
        lines: to be checked on the held-out blocks as well as the farms.
        most_lines: as for `backtest`.
        progress: called with the work done and the total.

    Returns:
        The model, with its parameters, their errors, and its backtest on the held-out blocks.

    >>> from scipy.signal import lfilter
    >>> noise = np.random.default_rng(0).normal(size=20_000)
    >>> outputs = 50 + lfilter([1], [1, -np.exp(-0.5 / 12)], noise)  # OU with γ = 0.5
    >>> fit = fit_wind(outputs, step=1 / 12, capacity=100, horizon=1.0, model="ou")
    >>> print(fit.parameters["gamma"].round(1))
    [0.5]
    """
    if model is not None and model not in MODELS:
        raise InputError(f"model must be one of {', '.join(MODELS)}, not {model!r:.60}.")
    rows = as_columns("outputs", outputs)
    names = _farm_names(names, getattr(outputs, "columns", None), rows.shape[1])
    step, horizon = positive("step", step), positive("horizon", horizon)
    limits = one_each("capacity", capacity, len(names), "farms")
    require("capacity", limits, limits > 0, "positive")
    windows, notes = prepare(rows, forecast, limits, step, horizon, names)
    _require_movement(windows, names)
    candidates = MODELS if model is None else (model,)
    done, total = count(1), len(names) * (len(_FOLDS) * len(candidates) + 1)

    def advance() -> None:
        if progress:
            progress(next(done), total)

    quantities, line_notes = watched(windows, names, lines, most_lines)
    observed = observe(windows, quantities)
    paths = int(np.clip(_PATHS_PER_WINDOW * len(windows.starts) // 2, _FEWEST_PATHS, _MOST_PATHS))
    predicted = {one: _cross_predict(one, windows, observed, paths, advance) for one in candidates}
    scores = {str(one): _tail_score(observed, predicted[one], len(names)) for one in candidates}
    chosen = model or _best(scores, len(windows.starts) / windows.length)
    checks = compare(observed, predicted[chosen], len(_FOLDS) * paths)
    held_out = Backtest(checks, (*notes, *line_notes))

    parameters, unsettled = _estimate(chosen, windows, advance)
    parameters = fit_correlations(parameters, windows, _FIT_SEED)
    cautions = [held_out.warning] if held_out.warning else []
    cautions += [f"The search for the parameters of {names[i]} did not settle." for i in unsettled]
    cautions += _unshared_pairs(windows, names)
    for caution in cautions:
        warnings.warn(caution, stacklevel=2)
    return WindFit(
        _as_saved(parameters),
        names,
        windows.step,
        horizon,
        scores,
        notes=(*notes, held_out.reach, *cautions),
        credit="",
        _digest=digest(windows),
        _periods=(),
        held_out=held_out,
    )


def _farm_names(names: Sequence[str] | None, columns: object, farms: int) -> tuple[str, ...]:
    """As given, or else a DataFrame's columns, or else numbers."""
    if names is None:
        names = list(columns) if hasattr(columns, "__iter__") else []
        if len(set(names)) != farms or not all(isinstance(name, str) for name in names):
            names = [f"farm {number}" for number in range(1, farms + 1)]
    labels = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(labels) != farms or len(set(labels)) != farms:
        raise InputError(f"names must be {farms} different names, but is {labels!r:.80}.")
    return labels


def _require_movement(windows: Windows, names: Sequence[str]) -> None:
    """Each half of the data must show each farm moving, or it could not be fitted."""
    for farm, name in enumerate(names):
        for half in map(windows.of_farm(farm).of_fold, _FOLDS):
            starts = half.starts
            moved = np.count_nonzero(half.outputs[starts + half.length] - half.outputs[starts])
            if moved < LEAST_HORIZONS * half.length / 10:
                raise InputError(
                    f"Too little data: the output of {name} hardly ever changes, or does so only "
                    "in one short part of the series."
                )


def _unshared_pairs(windows: Windows, names: Sequence[str]) -> list[str]:
    usable = windows.usable[:: windows.length].astype(np.float32)
    pairs = np.argwhere(np.triu(usable.T @ usable < LEAST_HORIZONS, k=1))
    if not len(pairs):
        return []
    first, second = pairs[0]
    return [
        f"{names[first]} and {names[second]} were seldom or never measured at the same time, so "
        f"their correlation is not known. Such pairs: {len(pairs)}."
    ]


def _estimate(
    model: Model, windows: Windows, advance: Callable[[], None]
) -> tuple[Parameters, list[int]]:
    """The parameters of independent farms, and the farms whose search did not settle."""
    farms, unsettled = [], []
    for farm in range(len(windows.capacity)):
        if model == "random_volatility":
            parameters, settled = calibrate(windows.of_farm(farm), _FIT_SEED + 1 + farm)
            unsettled += [] if settled else [farm]
        else:
            parameters = fit_moments(model, windows.of_farm(farm))
        farms.append(parameters)
        advance()
    return Parameters.joined(farms), unsettled


def _cross_predict(
    model: Model, windows: Windows, observed: Observed, paths: int, advance: Callable[[], None]
) -> Floats:
    """The counts in each block, as predicted by a fit to the blocks of the other fold."""
    counts = np.zeros_like(observed.counts)
    for fold in _FOLDS:
        training = windows.of_fold(1 - fold)
        parameters, _ = _estimate(model, training, advance)
        if any(quantity.kind == "line" for quantity in observed.quantities):
            parameters = fit_correlations(parameters, training, _FIT_SEED)
        tested = replace(windows, usable=windows.usable & (windows.block % 2 == fold)[:, None])
        counts += predict(parameters, tested, observed, paths, _TEST_SEED + fold)
    return counts


def _tail_score(observed: Observed, predicted: Floats, farms: int) -> float:
    """The root mean square of ln(predicted / observed) over farms, directions, levels and folds.

    Folds are scored apart: summed, the errors of a model that fits noise would cancel.
    """
    windows_per_episode = observed.counts.sum(axis=-1) / np.maximum(observed.episodes, 1)
    size = np.maximum(windows_per_episode[:farms], 1)
    seen, made = (
        np.array([table[:farms, ..., fold::2].sum(axis=-1) / size for fold in _FOLDS])
        for table in (observed.counts, predicted)
    )
    weights = seen / (1 + seen * _SCORE_TOLERANCE**2)
    # Half an event is added to both, so that a prediction of none has a logarithm.
    errors = np.log((made + 0.5) / (seen + 0.5))
    return float(np.sqrt(np.sum(weights * errors**2) / max(weights.sum(), 1e-300)))


def _best(scores: Mapping[str, float], horizons: float) -> Model:
    handicap = _TIE if horizons >= _HORIZONS_FOR_A_TAIL else -_TIE
    return min(MODELS, key=lambda model: scores[model] + handicap * (model == "random_volatility"))


def _as_saved(parameters: Parameters) -> Parameters:
    """Rounded, so that a fit is the very same model after it is saved and loaded."""
    values = {name: rounded(value) for name, value in parameters.values.items()}
    values["mean"] = np.minimum(values["mean"], parameters.capacity)
    matrices = (parameters.correlation, parameters.volatility_correlation)
    outputs, volatilities = (((matrix + matrix.T) / 2).round(6) for matrix in matrices)
    return replace(
        parameters, values=values, correlation=outputs, volatility_correlation=volatilities
    )
