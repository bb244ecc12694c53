"""Series simulated straight from the models' equations, with none of the package's code."""

import numpy as np
import pytest

import fwsolve as fw

STEP = 1 / 12
TRUE = {
    "ou": {"mean": 50.0, "gamma": 0.5, "volatility": 9.0},
    "jacobi": {"mean": 30.0, "gamma": 0.3, "volatility": 0.4},
    "random_volatility": {
        "mean": 40.0,
        "gamma": 0.05,
        "volatility": 0.15,
        "kappa": 0.2,
        "eta": 0.5,
        "mixing": 0.6,
        "leverage": 0.3,
    },
}


def simulated(model, *, farms=1, pieces=100, hours=48, step=STEP, rho=0.0, mean=None, seed=0):
    """MW of 100 MW farms: stationary pieces, simulated side by side and then joined by gaps."""
    p, random = TRUE[model], np.random.default_rng(seed)
    fine = max(round(60 * step), 1)
    dt, settle = step / fine, round(20 / step)
    mix = np.linalg.cholesky(rho + (1 - rho) * np.eye(farms)).T
    x, v, rows = np.full((pieces, farms), p["mean"]), np.zeros((pieces, farms)), []
    for index in range(-settle * fine, round(hours / step) * fine):
        if index >= 0 and index % fine == 0:
            rows.append(x)
        target = p["mean"] if mean is None else mean(index * dt)
        dw = random.normal(size=x.shape) @ mix * dt**0.5
        if model == "ou":
            x = x + p["gamma"] * (target - x) * dt + p["volatility"] * dw
            continue
        s = p["volatility"] * np.exp(v)
        pull = p["gamma"] + p.get("mixing", 0) * s**2
        x = np.clip(x + pull * (target - x) * dt + s * np.sqrt(x * (100 - x)) * dw, 0, 100)
        if model == "random_volatility":
            db = random.normal(size=x.shape) * dt**0.5
            noise = p["leverage"] * dw + (1 - p["leverage"] ** 2) ** 0.5 * db
            v = v - p["kappa"] * v * dt + p["eta"] * noise
    rows += [np.nan * x] * round(4 / step)
    return np.swapaxes(rows, 0, 1).reshape(-1, farms)


@pytest.fixture(scope="session")
def truth():
    return TRUE


@pytest.fixture(scope="session")
def simulate():
    return simulated


@pytest.fixture(scope="session")
def gusty_series():
    return simulated("random_volatility", farms=2, pieces=40, rho=0.6)


@pytest.fixture(scope="session")
def gusty_fit(gusty_series):
    return fw.fit_wind(gusty_series, STEP, 100, 1.0, names=["north", "south"])
