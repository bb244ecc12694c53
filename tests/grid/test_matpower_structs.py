"""Versions and extensions of MATPOWER's struct."""

import numpy as np
import pytest
from pypower.api import case9
from scipy.io import savemat

from fwsolve.capacity.dispatch import solve_dispatch
from fwsolve.errors import InputError
from fwsolve.grid import read_grid, write_case

LINK = "mpc.dcline = [10 20 1 30 999 0 0 1 1 0 100 -9 9 -9 9 0 0];"
ON = "mpc = toggle_dcline(mpc, 'on');"


@pytest.mark.parametrize(
    ("change", "flows", "slack"),
    [
        (LINK + ON, [30, 30, 0], 90),
        (ON + LINK, [30, 30, 0], 90),
        (LINK + "mpc.dcline(16:17) = [1.5 0.05];" + ON, [32, 31, -1], 93),
        (LINK + "mpc.dcline(4) = -30;" + ON, [70, 50, -20], 90),
        (LINK + "mpc.dcline(3) = 0;" + ON, [50, 40, -10], 90),
        (LINK + f"if ~toggle_dcline(mpc, 'status'), {ON} end", [30, 30, 0], 90),
    ],
)
def test_toggled_dc_lines_stay_at_their_set_points(triangle, tmp_path, change, flows, slack):
    grid = triangle(change)
    write_case(grid, tmp_path / "copy.m", 0)
    for copy in (grid, read_grid(tmp_path / "copy.m")):
        assert copy.flows == pytest.approx(flows)
        assert copy.generators.output[0] == pytest.approx(slack)
        assert copy.notes == ()


def test_a_dc_line_is_not_a_load(triangle):
    grid = triangle(LINK + ON)
    assert grid.loads.tolist() == [0, 60, 30]
    assert grid.with_load_level(2).flows == pytest.approx([80, 70, -10])
    assert solve_dispatch(grid, -np.inf, np.inf).flows == pytest.approx([30, 30, 0])


@pytest.mark.parametrize(
    ("change", "note"),
    [
        (LINK + ON + "mpc = toggle_dcline(mpc, 'OFF');", "30 MW are left out"),
        ("mpc = toggle_reserves(mpc, 'on');", "`reserves` is left out"),
        ("mpc.A = [1 2 3];", "`A` is left out"),
    ],
)
def test_what_is_left_out_is_noted(triangle, change, note):
    with pytest.warns(UserWarning, match=note):
        grid = triangle(change)
    assert grid.flows == pytest.approx([50, 40, -10])
    assert len(grid.notes) == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (LINK + "mpc.dcline(2) = 21;" + ON, "row 1 of dcline ends at bus 21"),
        (LINK + "mpc.dcline(4) = NaN;" + ON, "row 1 of dcline needs finite"),
        (LINK + "mpc = toggle_dcline(mpc, 'yes');", "must be 'on'"),
    ],
)
def test_faulty_dc_lines_are_refused(triangle, change, message):
    with pytest.raises(InputError, match=message):
        triangle(change)


@pytest.mark.parametrize("as_file", [True, False])
def test_solved_flows_in_a_struct_without_a_version_are_no_angle_limits(tmp_path, as_file):
    case = case9()
    del case["version"]
    case["gen"] = case["gen"][:, :10]
    flows = read_grid(case9()).flows
    case["branch"] = np.column_stack([case["branch"][:, :11], flows, 0 * flows, -flows, 0 * flows])
    savemat(tmp_path / "old.mat", {"mpc": case})
    grid = read_grid(tmp_path / "old.mat" if as_file else case)
    assert solve_dispatch(grid, -np.inf, np.inf).cost == pytest.approx(5216.0266)  # rundcopf
    assert grid.notes == ()


def test_angle_limits_lost_for_want_of_a_version_are_noted(read_source, triangle_text):
    text = triangle_text.replace("mpc.version = '2';", "") + "mpc.branch(1, 13) = 1;"
    with pytest.warns(UserWarning, match="version 1"):
        grid = read_source(text)
    assert solve_dispatch(grid, -np.inf, np.inf).flows == pytest.approx([50, 40, -10])
