import dataclasses
import pickle
import subprocess
import sys

import numpy as np
import pytest
from pypower.api import case300, ext2int, makePTDF

from fwsolve.errors import InputError
from fwsolve.grid import GridSplit, read_grid

SPUR = """
mpc.bus(4, :) = [99 1 7 0 0 0 1 1 0 230 1 1.1 0.9];
mpc.branch(4, :) = [35 99 0 0.3 0 0 0 0 0 0 1 0 0];
"""
ISLAND = """
mpc.bus(4:5, :) = [1 3 0 0 0 0 1 1 0 230 1 1.1 0.9; 2 1 7 0 0 0 1 1 0 230 1 1.1 0.9];
mpc.branch(4, :) = [1 2 0 0.3 0 0 0 0 0 0 1 0 0];
mpc.gen(3, :) = [1 0 0 0 0 1 100 1 10 0];
"""


def test_attributes_keep_the_files_numbers_and_order(triangle):
    grid = triangle()
    assert grid.buses.tolist() == [10, 20, 35]
    assert grid.loads.tolist() == [0, 60, 30]
    assert (grid.from_bus.tolist(), grid.to_bus.tolist()) == ([10, 10, 20], [20, 35, 35])
    assert grid.ratings.tolist() == [100, 0, 25]
    assert grid.generators.output == pytest.approx([90, 0])
    assert grid.generators.maximum.tolist() == [200, 80]


# Each is worked by hand from the voltage law round the one loop.
@pytest.mark.parametrize(
    ("change", "flows"),
    [
        ("", [50, 40, -10]),
        ("mpc.branch(3, TAP) = 3;", [54, 36, -6]),
        ("mpc.branch(1, SHIFT) = 0.03 * 180/pi;", [40, 50, -20]),
        ("mpc.bus(3, GS) = 30;", [60, 60, 0]),
        ("mpc.branch(3, BR_X) = -0.05;", [40, 50, -20]),
        ("mpc.branch(4, :) = mpc.branch(1, :);", [30, 30, 0, 30]),
        ("mpc.branch(3, [BR_STATUS BR_X]) = 0;", [60, 30, 0]),
        ("mpc.gen(2, PG) = 30;", [40, 20, -20]),
        ("mpc.gen(2, [PG GEN_STATUS]) = [30 0];", [50, 40, -10]),
        ("mpc.bus(3, BUS_TYPE) = NONE;", [60, 0, 0]),
        ("mpc.bus(4, 1:2) = [5 PQ];", [50, 40, -10]),
        ("mpc.bus = mpc.bus([3 1 2], :); mpc.bus(2, VA) = 30;", [50, 40, -10]),
        ("mpc.gen(1, GEN_STATUS) = 0;", [20, -20, -40]),
        ("mpc.bus(1, BUS_TYPE) = PV;", [50, 40, -10]),
        ("mpc.bus(3, [BUS_TYPE VA]) = [REF, -0.02 * 180/pi];", [40, 20, -20]),
        (ISLAND, [50, 40, -10, 7]),
    ],
)
def test_flows(triangle, change, flows):
    assert triangle(change).flows == pytest.approx(flows, abs=1e-10)


def test_dc_lines_are_left_out_with_a_warning(triangle):
    with pytest.warns(UserWarning, match="DC lines scheduled at 12 MW"):
        grid = triangle("mpc.dcline = [10 20 1 12 12 zeros(1, 12)];")
    assert grid.flows == pytest.approx([50, 40, -10])
    changed = grid.with_load_level(2).with_dispatch(0).with_injections(20, 1).without_branch(0)
    (note,) = pickle.loads(pickle.dumps(changed)).notes
    assert "12 MW" in note
    assert triangle().notes == ()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("mpc.branch(3, BR_X) = -0.2;", r"cancel.*branch 20-35 \(row 3\)"),
        (ISLAND + "mpc.bus(4, BUS_TYPE) = PV;", "buses 1, 2 is in an island with no slack"),
        ("mpc.gen(:, GEN_STATUS) = 0;", "no slack.* bus 10"),
        ("mpc.gen = [];", "no slack"),
        ("mpc.branch(2, T_BUS) = 36;", "branch 10-36 .* not in the bus table"),
        ("mpc.gen(2, GEN_BUS) = 36;", "generator at bus 36"),
        ("mpc.bus(3, BUS_I) = 20;", "bus 20 is listed more than once"),
        ("mpc.bus(3, BUS_TYPE) = 7;", "bus 35 has type 7"),
        ("mpc.bus(2, PD) = NaN;", "PD in row 2 of bus"),
        ("mpc.branch(1, RATE_A) = -1;", "branch 10-20 .* rating"),
        ("mpc.branch = mpc.branch(:, 1:9);", "branch needs 11 columns"),
        ("mpc.baseMVA = 0;", "baseMVA"),
        ("mpc.bus = 'none';", "bus must hold real numbers"),
    ],
)
def test_faulty_cases_are_refused(triangle, change, message):
    with pytest.raises(InputError, match=message):
        triangle(change)


def test_sensitivities_match_pypower():
    case = case300()
    inner = ext2int(case)
    slack = np.flatnonzero(inner["bus"][:, 1] == 3).item()
    expected = makePTDF(inner["baseMVA"], inner["bus"], inner["branch"], slack)
    grid = read_grid(case)
    found = grid.sensitivities(np.delete(grid.buses, slack))
    expected = np.delete(expected, slack, axis=1)
    np.testing.assert_allclose(found, expected, atol=1e-10)
    assert np.all(found[np.abs(expected) < 1e-14] == 0)


def test_sensitivities_predict_injections_on_a_large_grid():
    grid = read_grid("case2869pegase")
    buses = grid.buses[5::70]
    mw = np.random.default_rng(0).normal(size=len(buses))
    change = grid.with_injections(buses, mw).flows - grid.flows
    np.testing.assert_allclose(grid.sensitivities(buses) @ mw, change, atol=1e-8)


def test_branches_that_cannot_feel_a_bus_are_exactly_zero(triangle):
    assert triangle(SPUR).sensitivities([20, 99])[3].tolist() == [0, pytest.approx(-1)]
    both = triangle(ISLAND).sensitivities([20, 2])
    assert (both != 0).T.tolist() == [[True, True, True, False], [False, False, False, True]]
    assert read_grid("case14").flows[13] == 0


@pytest.mark.parametrize(
    ("bus", "message"),
    [(10, "Bus 10 is a slack"), (11, "no bus 11"), (20.5, "no bus 20.5"), (99, "99 .* isolated")],
)
def test_unusable_buses_are_named(triangle, bus, message):
    with pytest.raises(InputError, match=message):
        triangle(SPUR + "mpc.bus(4, BUS_TYPE) = NONE;").sensitivities([20, bus])


def test_changed_copies_leave_the_original(triangle):
    grid = triangle("mpc.gen(2, PG) = 30;")
    assert grid.with_dispatch([0, 60]).flows == pytest.approx([30, 0, -30])
    assert grid.with_injections([35, 35], 15).flows == pytest.approx([30, 0, -30])
    assert grid.with_load_level(1.5).flows == pytest.approx([60, 30, -30])
    assert grid.with_load_level(1.5).generators.output == pytest.approx([90, 45])
    assert grid.without_branch(2).flows == pytest.approx([60, 0, 0])
    assert grid.without_branch(2).in_service.tolist() == [True, True, False]
    assert grid.with_load_level(1).flows == pytest.approx([40, 20, -20])


def test_an_outage_that_splits_the_grid_is_named(triangle):
    with pytest.raises(GridSplit, match=r"branch 35-99 .* cuts off bus 99"):
        triangle(SPUR).without_branch(3)
    for index in (-1, 3, 1.0):
        with pytest.raises(InputError, match="no branch"):
            triangle().without_branch(index)


def test_a_grid_is_immutable_and_can_be_pickled(triangle):
    grid = triangle()
    with pytest.raises(ValueError, match="read-only"):
        grid.flows[0] = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        grid.name = "other"
    copy = pickle.loads(pickle.dumps(grid))
    assert copy.sensitivities([20]).ravel() == pytest.approx([-2 / 3, -1 / 3, 1 / 3])


def test_a_small_case_needs_no_heavy_import():
    code = (
        "import sys; from fwsolve.grid import read_grid; read_grid('case14').sensitivities([2]);"
        "assert not {'jax', 'scipy', 'pandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
