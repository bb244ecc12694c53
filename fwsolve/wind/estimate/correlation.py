"""The correlations between farms' noises, by matching those of their changes over the horizon.

Changes are less correlated than the noises behind them, since the farms' volatilities differ from
hour to hour. Simulation shows by how much.
"""

from dataclasses import replace

import numpy as np

from fwsolve.arrays import Floats
from fwsolve.wind.estimate.jackknife import groups, jackknife
from fwsolve.wind.parameters import Parameters
from fwsolve.wind.simulation import STATES_AT_ONCE, simulate, substeps, white_noise
from fwsolve.wind.windows import Windows

_FEWEST_PATHS, _MOST_PATHS = 2**14, 2**17  # otherwise there is one for each window
_EULER_STEPS, _ROUNDS = 24, 3
_PROBE = 0.6  # the correlation at which the response of the changes is measured
_WEAK_RESPONSE = 0.02  # with less, as when η is near 0, a correlation is left near 0
_LEAST_EIGENVALUE = 1e-3  # so that no combination of farms is free of noise


def fit_correlations(farms: Parameters, windows: Windows, seed: int) -> Parameters:
    """`farms` with both correlations, and with their (m, m) standard errors among its errors.

    That of the outputs' noises is matched to the correlation of the changes, and that of the
    volatilities' noises to the correlation of the changes' sizes.
    """
    count = len(farms.capacity)
    if count == 1:
        return farms
    starts = windows.spread_starts(int(np.clip(len(windows.starts), _FEWEST_PATHS, _MOST_PATHS)))
    usable, group = windows.usable[starts], groups(windows, starts)
    names = ["correlation"] + ["volatility_correlation"] * (farms.model == "random_volatility")

    def correlations(changes: Floats) -> tuple[Floats, Floats]:
        """For each name, the correlation that it is matched to, and the error of that."""
        measures = (changes, abs(changes))[: len(names)]
        sums = np.stack([_pair_sums(values, usable, group) for values in measures], axis=1)
        return jackknife(_pair_correlation, sums)

    def with_noises(matrices: Floats) -> Parameters:
        volatilities = matrices[1] if len(names) == 2 else farms.volatility_correlation
        return replace(farms, correlation=matrices[0], volatility_correlation=volatilities)

    def simulated(matrices: Floats) -> Floats:
        parameters, random, changes = with_noises(matrices), np.random.default_rng(seed), []
        for batch in np.array_split(starts, len(starts) * count // STATES_AT_ONCE):
            noise = white_noise(random, parameters, len(batch))
            paths = simulate(parameters, windows, batch, noise, substeps(windows, _EULER_STEPS))
            changes.append(paths[-1] - paths[0])
        return correlations(np.concatenate(changes))[0]

    target, error = correlations(windows.outputs[starts + windows.length] - windows.outputs[starts])
    matrices = np.array([np.eye(count)] * len(names))
    current, gain = simulated(matrices), np.empty_like(matrices)
    for index in range(len(names)):
        probe = matrices.copy()
        probe[index] += _PROBE * (1 - np.eye(count))
        response = np.maximum(simulated(probe)[index] - current[index], 0) / _PROBE
        gain[index] = response / (response**2 + _WEAK_RESPONSE**2)

    for round_ in range(_ROUNDS):
        if round_:
            current = simulated(matrices)
        matrices = np.array([_made_valid(one) for one in matrices + gain * (target - current)])
    errors = dict(zip(names, np.minimum(gain * error, 1), strict=True))
    return replace(with_noises(matrices), errors={**farms.errors, **errors})


def _pair_sums(values: Floats, usable: Floats, group: Floats) -> Floats:
    """For each group, Σ xᵢxⱼ and Σ xᵢ² over the windows that farms i and j share."""
    values = np.where(usable, values, 0).astype(float)
    values = usable * (values - values.sum(axis=0) / np.maximum(usable.sum(axis=0), 1))
    members = (group == one for one in range(group.max() + 1))
    return np.array([[values[g].T @ values[g], (values[g] ** 2).T @ usable[g]] for g in members])


def _pair_correlation(sums: Floats) -> Floats:
    products, squares = sums[:, 0], np.maximum(sums[:, 1], 1e-100)
    return products / np.sqrt(squares * np.swapaxes(squares, 1, 2))


def _made_valid(matrix: Floats) -> Floats:
    """A correlation matrix near `matrix`, by raising its small eigenvalues."""
    values, vectors = np.linalg.eigh(np.clip(matrix, -1, 1))
    matrix = (vectors * np.maximum(values, _LEAST_EIGENVALUE)) @ vectors.T
    scale = np.sqrt(np.diag(matrix))
    return matrix / np.outer(scale, scale)
