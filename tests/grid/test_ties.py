"""Branches of zero reactance."""

import numpy as np
import pytest
from pypower.api import case30, case118

from fwsolve.errors import InputError
from fwsolve.grid import GridSplit, read_grid, write_case
from fwsolve.grid.grid import network_of

TIE = "mpc.branch(3, BR_X) = 0;"
PARALLEL_TIES = TIE + "mpc.branch(4, :) = mpc.branch(3, :);"


@pytest.mark.parametrize(
    ("change", "flows"),
    [
        (TIE, [45, 45, -15]),
        ("mpc.branch(3, BR_X) = 1e-17;", [45, 45, -15]),
        ("mpc.branch(1, BR_X) = 0;", [75, 15, 15]),
        ("mpc.branch(1:2, BR_X) = 0;", [60, 30, 0]),
        ("mpc.branch([1 3], BR_X) = 0;", [90, 0, 30]),
        (TIE + "mpc.branch(3, SHIFT) = 0.01 * 180/pi;", [40, 50, -20]),
        (PARALLEL_TIES, [45, 45, np.nan, np.nan]),
        (PARALLEL_TIES + "mpc.branch(1, BR_X) = 0;", [90, 0, np.nan, np.nan]),
        ("mpc.branch(:, BR_X) = 0;", [np.nan] * 3),
        ("mpc.branch(2, BR_X) = 0; mpc.bus(3, BUS_TYPE) = REF;", [30, np.nan, -30]),
    ],
)
def test_flows_worked_by_hand(triangle, change, flows):
    assert triangle(change).flows == pytest.approx(flows, abs=1e-10, nan_ok=True)


@pytest.mark.parametrize("make", [case30, case118])
@pytest.mark.parametrize("seed", range(3))
def test_a_tie_is_the_limit_of_a_small_reactance(make, seed):
    random = np.random.default_rng(seed)
    case = make()
    count = len(case["branch"])
    tied = random.choice(count, count // 3, replace=False)
    grids = []
    for x in (0, 1e-9):
        case["branch"][tied, 3] = x
        grids.append(read_grid(case))
    exact, near = grids
    known = ~np.isnan(exact.flows)
    assert known[tied].sum() > len(tied) / 2
    assert exact.flows[known] == pytest.approx(near.flows[known], abs=1e-3)
    assert exact.generators.output == pytest.approx(near.generators.output)
    buses = case["bus"][case["bus"][:, 1] != 3, 0]
    found, expected = exact.sensitivities(buses)[known], near.sensitivities(buses)[known]
    np.testing.assert_allclose(found, expected, atol=1e-5)

    # The OPF's gradient is the transpose of the sensitivities.
    network, weights = network_of(exact), random.normal(size=known.sum())
    gradient = network.gradient(np.flatnonzero(known), weights, network.factorise())
    np.testing.assert_allclose(gradient[case["bus"][:, 1] != 3], weights @ found, atol=1e-10)


def test_ties_in_a_large_grid(read_source):
    exact, near = (
        read_source(f"mpc = loadcase('case1354pegase'); mpc.branch(1:40:end, 4) = {x};")
        for x in (0, 1e-10)
    )
    assert exact.flows == pytest.approx(near.flows, abs=0.01)


def test_what_a_tie_shields_is_exactly_zero(triangle):
    assert triangle("mpc.branch(1, BR_X) = 0;").sensitivities([20]).ravel().tolist() == [-1, 0, 0]


def test_only_the_flows_in_a_loop_are_refused(triangle):
    grid = triangle(PARALLEL_TIES)
    assert grid.sensitivities([20]).ravel() == pytest.approx(
        [-0.5, -0.5, np.nan, np.nan], nan_ok=True
    )
    network_of(grid).require_determined(np.array([0, 1]))
    with pytest.raises(InputError, match=r"branch 20-35 \(row 4\) is undetermined.* loop"):
        network_of(grid).require_determined(np.array([0, 3]))
    assert grid.without_branch(3).flows == pytest.approx([45, 45, -15, 0])


def test_a_phase_shift_round_a_loop_of_ties_is_refused(triangle):
    with pytest.raises(InputError, match=r"branch 20-35 .* zero reactance.* phase shifts"):
        triangle(PARALLEL_TIES + "mpc.branch(4, SHIFT) = 1;")


def test_outages_and_written_cases(triangle, tmp_path):
    grid = triangle(TIE)
    assert grid.without_branch(2).flows == pytest.approx([60, 30, 0])
    assert grid.without_branch(0).flows == pytest.approx([0, 90, -60])
    with pytest.raises(GridSplit, match="bus 20"):
        grid.without_branch(0).without_branch(2)
    write_case(grid, tmp_path / "tie.m", 0)
    assert read_grid(tmp_path / "tie.m").flows == pytest.approx(grid.flows)
