"""The random-volatility model for one farm, by the method of simulated moments.

The model is run from the starts of the data's windows with fixed noise, and its parameters are
moved until it makes ramps of each size as often as the data do (McFadden, Econometrica 57, 1989).
A likelihood would be ruled by the many small changes, and leave the tail to the model's shape.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from fwsolve.arrays import Floats, Ints
from fwsolve.wind.estimate.jackknife import group_sums, groups, jackknife
from fwsolve.wind.estimate.moments import fit_moments
from fwsolve.wind.estimate.ramp_counts import RampCounter
from fwsolve.wind.parameters import Parameters, centrality
from fwsolve.wind.simulation import STATES_AT_ONCE, simulate, substeps
from fwsolve.wind.windows import Windows, log_volatility, step_volatility

# With fewer steps, Euler's method would understate how fast the volatility can grow.
_EULER_STEPS = 36
_PATHS_PER_WINDOW, _MOST_BATCHES = 3, 8  # a batch has STATES_AT_ONCE paths
_SLOPE_BATCHES = 2  # the Jacobian only steers, so it is taken from a few batches
_DIFFERENCE = 0.03  # of an unknown's prior spread; wide enough to pass over the counts' roughness
_MOST_EVALUATIONS, _SETTLED = 30, 1e-2  # the search ends when the misfit falls by a smaller share

# The ceiling on s√T. At it, a farm forgets its start within a horizon, so that a higher volatility
# would change little except to make Euler steps unstable.
_CEILING = 3.0

# κ comes from the covariance of log-volatilities, each measured over a horizon and at least so
# many rows, at two lags. It is kept within these multiples of 1/T.
_MEASURE_ROWS, _NEAR_LAG, _FAR_LAG = 6, 1, 4
_LEAST_KAPPA, _MOST_KAPPA = 0.01, 2.0


class _Unknown(NamedTuple):
    """In units of the horizon and the capacity. The weak prior settles what data leave open."""

    prior: float
    spread: float
    lowest: float
    highest: float


def calibrate(windows: Windows, seed: int) -> tuple[Parameters, bool]:
    """The parameters of one farm, and whether their search settled."""
    problem = _Problem(windows, seed)
    prior, spread, lowest, highest = np.transpose(list(problem.unknowns.values()))

    def residuals(point: Floats, batches: int = problem.batches) -> Floats:
        counts = problem.simulated_counts(point, batches).sum(axis=0)
        misfit = problem.counter.misfit(problem.counter.observed.sum(axis=0), counts)
        return np.concatenate([misfit, (point - prior) / spread])

    def jacobian(point: Floats) -> Floats:
        batches = min(problem.batches, _SLOPE_BATCHES)
        here = residuals(point, batches)
        moves = np.diag(_DIFFERENCE * spread)
        return np.transpose([(residuals(point + d, batches) - here) / d.sum() for d in moves])

    found = least_squares(
        residuals,
        prior,
        jacobian,
        bounds=(lowest, highest),
        x_scale=spread,
        ftol=_SETTLED,
        xtol=_SETTLED / 30,
        max_nfev=_MOST_EVALUATIONS,
    )

    # To first order, the estimate moves by the Jacobian's pseudo-inverse times the misfit.
    of_data, of_prior = np.split(np.linalg.pinv(found.jac), [-len(prior)], axis=1)
    _, errors = jackknife(
        lambda observed, simulated: of_data @ problem.counter.misfit(observed, simulated),
        problem.counter.observed,
        problem.simulated_counts(found.x, problem.batches),
    )
    errors = np.sqrt(errors**2 + (of_prior**2).sum(axis=1))
    return problem.parameters(found.x, errors), found.success


class _Problem:
    def __init__(self, windows: Windows, seed: int) -> None:
        self.windows, starts = windows, windows.starts
        self.capacity, horizon = windows.capacity.item(), windows.horizon
        self.jacobi = fit_moments("jacobi", windows)
        self.counter = RampCounter(windows, self.jacobi)
        self.kappa, self.kappa_error = _reversion_of_volatility(windows, starts)
        self.typical_recent = windows.recent[starts].mean(dtype=float)
        self.typical_level = centrality(windows.outputs[starts] / self.capacity).mean()

        mean, gamma, volatility = (
            self.jacobi.values[name].item() for name in ("mean", "gamma", "volatility")
        )
        # A mixture of volatilities has a median below its root mean square.
        median = np.log(np.clip(0.5 * volatility * horizon**0.5, 1e-4, _CEILING / 2))
        self.unknowns = {
            "volatility": _Unknown(median, 1.0, -12.0, np.log(_CEILING)),  # its logarithm
            "mean": _Unknown(np.clip(mean / self.capacity, 0.02, 0.98), 0.3, 0.01, 0.99),
            "gamma": _Unknown(0.5 * gamma * horizon + 1e-3, 0.1 + gamma * horizon, 1e-4, 5.0),
            "eta": _Unknown(0.8, 0.7, 0.0, 3.0),
            "mixing": _Unknown(0.5, 1.0, 0.0, 1.5),
            "leverage": _Unknown(0.0, 0.4, -0.8, 0.8),
            "start_recent": _Unknown(0.7, 0.7, 0.0, 1.5),
            "start_level": _Unknown(0.0, 0.7, -2.0, 2.0),
        }
        self.units = {"mean": self.capacity, "gamma": 1 / horizon, "eta": horizon**-0.5}

        wanted = -(-_PATHS_PER_WINDOW * len(starts) // STATES_AT_ONCE)
        self.batches = min(wanted, _MOST_BATCHES)
        self.substeps = substeps(windows, _EULER_STEPS)
        # Each batch spans the whole series, so that a few of them are a fair sample.
        spread = windows.spread_starts(self.batches * STATES_AT_ONCE)
        self.starts = spread.reshape(STATES_AT_ONCE, self.batches).T.copy()
        shape = (self.batches, self.substeps * (len(windows.offsets) - 1), 2, STATES_AT_ONCE)
        self.noise = np.random.default_rng(seed).standard_normal(shape, dtype=np.float32)

    def parameters(self, point: Floats, errors: Floats | None = None) -> Parameters:
        def in_units(numbers: Floats) -> dict[str, float]:
            pairs = zip(self.unknowns, numbers, strict=True)
            return {name: number * self.units.get(name, 1.0) for name, number in pairs}

        root_horizon = self.windows.horizon**0.5
        values = {name: value.item() for name, value in self.jacobi.values.items()}
        values |= in_units(point)
        values["volatility"] = np.exp(values["volatility"]) / root_horizon
        values["max_volatility"] = _CEILING / root_horizon
        values["kappa"], values["typical_recent"] = self.kappa, self.typical_recent
        values["start_offset"] = -(  # so that V(0) is 0 on average
            values["start_recent"] * self.typical_recent
            + values["start_level"] * self.typical_level
        )
        spreads = {name: error.item() for name, error in self.jacobi.errors.items()}
        if errors is not None:
            spreads |= in_units(errors) | {"kappa": self.kappa_error}
            spreads["volatility"] *= values["volatility"]
        return Parameters.of_one_farm("random_volatility", self.capacity, values, spreads)

    def simulated_counts(self, point: Floats, batches: int) -> Floats:
        parameters = self.parameters(point)
        counts = []
        for starts, noise in zip(self.starts[:batches], self.noise, strict=False):
            paths = simulate(parameters, self.windows, starts, noise, self.substeps)
            counts.append(self.counter.count(paths[..., 0], starts))
        return np.sum(counts, axis=0)


def _reversion_of_volatility(windows: Windows, starts: Ints) -> tuple[float, float]:
    """κ and its error. Noise in the measures is independent, and drops out of their covariances."""
    rows = max(windows.length, _MEASURE_ROWS)
    sizes = step_volatility(windows.outputs[:, 0] / windows.capacity, windows.step)
    # Only steps in these windows count, so that nothing is learnt from blocks that are held out.
    seen = np.isfinite(sizes) & windows.usable[:, 0]
    total = np.concatenate([[0], np.cumsum(np.where(seen, sizes, 0))])
    count = np.concatenate([[0], np.cumsum(seen)])
    measure = np.full(len(sizes) + _FAR_LAG * rows, np.nan)
    whole = np.flatnonzero(count[rows:] - count[:-rows] == rows)
    if len(whole):
        logs = log_volatility(np.maximum(total[whole + rows] - total[whole], 0) / rows)
        measure[whole] = logs - logs.mean()

    near, far = (measure[starts] * measure[starts + lag * rows] for lag in (_NEAR_LAG, _FAR_LAG))
    products = np.nan_to_num(np.column_stack([near, far])) * np.isfinite(near + far)[:, None]
    span = (_FAR_LAG - _NEAR_LAG) * rows * windows.step

    def estimate(sums: Floats) -> Floats:
        kappa = np.log(sums[0] / sums[1]) / span if sums.min() > 0 else np.inf
        return np.clip(kappa, _LEAST_KAPPA / windows.horizon, _MOST_KAPPA / windows.horizon)

    kappa, error = jackknife(estimate, group_sums(groups(windows, starts), products))
    return float(kappa), float(error)
