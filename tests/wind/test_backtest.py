"""A backtest predicts what the fit's SDE does, and its intervals hold the truth."""

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import fwsolve as fw

STEP = 1 / 12
LINE = fw.Lines([[0.01, -0.005]], [0.5], 0.25, labels=["a-b"])


def pick(result, name, direction, frequency):
    (check,) = (c for c in result.checks if c[1:4] == (name, direction, frequency))
    return check


def euler_paths(sde, starts, random, steps=60):
    """Outputs every 5 minutes for an hour: (13, starts, 2)."""

    @jax.jit
    @jax.vmap
    def advance(x, dw):
        diffusion = sde.diffusion(0.0, x, sde.args)
        return x + sde.drift(0.0, x, sde.args) / steps + diffusion @ dw

    path = [starts]
    for _ in range(steps):
        path.append(advance(path[-1], random.normal(size=starts.shape) / steps**0.5))
    return np.array(path)[:: steps // 12, :, :2]


@pytest.mark.filterwarnings("ignore:The model understates")
@pytest.mark.parametrize("model", ["ou", "jacobi", "random_volatility"])
def test_predictions_are_those_of_the_sde(model, gusty_fit, gusty_series, simulate):
    fit = (
        gusty_fit if model == gusty_fit.model else fw.fit_wind(gusty_series, STEP, 100, model=model)
    )
    unseen = simulate("random_volatility", farms=2, pieces=1, hours=240, rho=0.6, seed=1)[:2880]
    result = fw.backtest(fit, unseen, lines=LINE)

    starts = np.array([fit.start(unseen[: row + 1]) for row in range(6, len(unseen) - 12)])
    paths = euler_paths(fit.sde(unseen), np.repeat(starts, 20, axis=0), np.random.default_rng(0))
    lagged, furthest = 0.0, 0.0
    for flow in (paths[1:] - paths[0]) @ LINE.sensitivity[0]:
        lagged = flow + (lagged - flow) * np.exp(-STEP / 0.25)
        furthest = np.maximum(furthest, lagged)
    moves = {(fit.names[1], "down"): (paths[0] - paths[-1])[:, 1], ("a-b", "up"): furthest}
    for (name, direction), sizes in moves.items():
        for frequency in (0.1, 0.03):
            check = pick(result, name, direction, frequency)
            share = np.mean(sizes > check.level)
            assert check.predicted == pytest.approx(share, abs=4 * np.sqrt(2 * share / len(sizes)))
    fall = (unseen[6:-12] - unseen[18:])[:, 1]
    check = pick(result, fit.names[1], "down", 0.03)
    assert check.observed == pytest.approx(np.mean(fall > check.level), abs=1e-9)


def test_intervals_hold_the_truth_although_windows_overlap(simulate):
    fit = fw.fit_wind(simulate("ou", pieces=300), STEP, 100, model="ou")
    unseen = simulate("ou", pieces=20 * 6, seed=1).reshape(20, -1)
    checks = [c for x in unseen for c in fw.backtest(fit, x).checks if c.checkable]
    covered = np.mean([check.low < 1 < check.high for check in checks])
    assert 0.9 < covered < 0.999
    assert np.median([c.high / c.low for c in checks if c.frequency == 0.1]) < 2


def test_the_limit_of_the_data_is_stated(gusty_fit, simulate):
    unseen = simulate("random_volatility", farms=2, pieces=4, rho=0.6, seed=2)
    result = fw.backtest(gusty_fit, unseen)
    assert result.least_checkable in (0.03, 0.01)  # 190 horizons
    assert f"cannot check probabilities below {result.least_checkable:g}" in result.reach
    assert not pick(result, "north", "up", 1e-3).checkable
    assert gusty_fit.held_out.least_checkable < result.least_checkable


def test_gusty_wind_is_predicted_on_held_out_blocks(gusty_fit):
    ratios = [check.ratio for check in gusty_fit.held_out.pooled if check.checkable]
    assert len(ratios) >= 4 and min(ratios) > 0.75 and max(ratios) < 1.4


def test_the_data_of_the_fit_cannot_test_it(gusty_fit, gusty_series):
    with pytest.raises(fw.InputError, match="these very data"):
        fw.backtest(gusty_fit, gusty_series)


def test_the_most_exposed_lines_are_checked(gusty_fit, gusty_series):
    sensitivity = [[0.001, 0, 0], [0, 0, 0], [0.001, 0, 0], [0, 0.004, 0]]
    lines = fw.Lines(sensitivity, [0.1, 0.99, 0.9, 0.1], 0.2, labels=list("abcd"))
    result = fw.backtest(gusty_fit, gusty_series[:2000], lines=lines, most_lines=2)
    names = [check.name for check in result.checks if check.kind == "line"]
    assert list(dict.fromkeys(names)) == ["c", "d", "all lines"]
    with pytest.raises(fw.InputError, match="a column for each of the 2 farms"):
        fw.backtest(gusty_fit, gusty_series[:2000], lines=fw.Lines([[1.0]], [0], 0))


def test_the_figure_shows_the_pooled_checks(gusty_fit):
    result = gusty_fit.held_out
    ax = fw.plot.predicted_against_observed({"mine": result}, ax=Figure().add_subplot())
    (curve,) = (line for line in ax.lines if line.get_label() == "mine")
    expected = [(c.observed, c.predicted) for c in result.pooled if c.checkable]
    np.testing.assert_allclose(curve.get_xydata(), expected)
