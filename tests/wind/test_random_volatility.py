"""The named model's equations, against values worked out from its formula."""

import numpy as np
import pytest

import fwsolve as fw

GIVEN = {"gamma": 0.1, "volatility": 0.2, "kappa": 0.3, "eta": 0.8}


def coefficients(sde, t, state):
    return (np.asarray(f(t, np.array(state), sde.args)) for f in (sde.drift, sde.diffusion))


def test_coefficients_follow_the_formula():
    sde = fw.random_volatility(40, 100, **GIVEN, mixing=0.5, max_volatility=0.3, x0=10, v0=1)
    assert sde.x0.tolist() == [10, 1]
    drift, diffusion = coefficients(sde, 0.0, [25.0, np.log(2)])
    s = 0.24  # 1/s² = 1/0.4² + 1/0.3²
    assert drift == pytest.approx([(0.1 + 0.5 * s**2) * 15, -0.3 * np.log(2)], rel=1e-5)
    assert diffusion == pytest.approx([s * np.sqrt(25.2 * 75.2), 0.8], rel=1e-5)


def test_noises_have_the_given_correlations():
    sde = fw.random_volatility(
        [40, 60], 100, **GIVEN, leverage=[0.6, 0], correlation=0.5, volatility_correlation=0.25
    )
    _, diffusion = coefficients(sde, 0.0, sde.x0)
    unit = diffusion / np.linalg.norm(diffusion, axis=1, keepdims=True)
    expected = [[1, 0.5, 0.6, 0], [0.5, 1, 0.3, 0], [0.6, 0.3, 1, 0.2], [0, 0, 0.2, 1]]
    assert unit @ unit.T == pytest.approx(np.array(expected), abs=1e-6)


@pytest.mark.parametrize("output", [-5.0, -0.2, 100.2, 130.0])
def test_beyond_a_bound_there_is_no_noise_and_the_drift_leads_back(output):
    drift, diffusion = coefficients(fw.random_volatility(40, 100, **GIVEN), 0.0, [output, 3.0])
    assert diffusion[0] == pytest.approx(0, abs=1e-2)
    assert np.sign(drift[0]) == np.sign(40 - output)


def test_the_mean_follows_a_table():
    sde = fw.random_volatility([[20], [60]], 100, **GIVEN, times=[0, 2])
    assert sde.x0[0] == 20
    assert next(coefficients(sde, 0.5, sde.x0))[0] == pytest.approx(0.1 * (30 - 20))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x0": 101}, "x0 must be between 0 and the capacity"),
        ({"eta": -1}, "eta must be 0 or more"),
        ({"leverage": 2}, "leverage must be between"),
        ({"kappa": [1, 2]}, "each of the 3 farms"),
        ({"correlation": -0.9}, "positive semidefinite"),
        ({"correlation": np.eye(2)}, "3 × 3"),
        ({"times": [0, 1]}, r"shape \(2, 3\)"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(fw.InputError, match=message):
        fw.random_volatility([10, 20, 30], 100, **GIVEN | change)
