import copy

import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pytest

from fwsolve.errors import InputError
from fwsolve.grid import read_grid, write_case

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

LINE = "149-AL1/24-ST1A 110.0"


def assert_matches_rundcpp(net, grid):
    pp.rundcpp(net, numba=False)
    legs = net.res_trafo3w[["p_hv_mw", "p_mv_mw", "p_lv_mw"]].to_numpy() * [1, -1, -1]
    switches = net.res_switch.p_from_mw[(net.switch.z_ohm > 0) & net.switch.closed]
    parts = [net.res_line.p_from_mw, net.res_trafo.p_hv_mw, legs.ravel()]
    expected = np.nan_to_num(np.concatenate([*parts, net.res_impedance.p_from_mw, switches]))
    np.testing.assert_allclose(grid.flows, expected, atol=1e-6)


@pytest.fixture(scope="module")
def template():
    """A meshed net with one of everything, so that every reactance and angle matters."""
    net = pp.create_empty_network(sn_mva=7)
    for index, kv in [
        (40, 110),
        (0, 110),
        (12, 110),
        (13, 110),
        (7, 20),
        (8, 20),
        (5, 10),
        (6, 10),
    ]:
        pp.create_bus(net, kv, index=index)
    pp.create_ext_grid(net, 40, va_degree=5)
    pp.create_line(net, 40, 0, 10, LINE, parallel=2, df=0.9, index=9)
    pp.create_line(net, 40, 13, 14, LINE, index=3)
    pp.create_line(net, 0, 12, 6, LINE, index=4)
    pp.create_line(net, 40, 12, 6, LINE, in_service=False, index=5)
    pp.create_line(net, 0, 13, 6, LINE, index=6)
    pp.create_switch(net, 13, 6, "l", closed=False)
    pp.create_switch(net, 12, 13, "b")
    pp.create_switch(net, 0, 13, "b", closed=False)
    pp.create_switch(net, 5, 6, "b", z_ohm=0.3)
    pp.create_impedance(net, 7, 8, 0.01, 0.04, sn_mva=20)
    for hv, lv, kv in [(0, 7, 21), (12, 6, 10.5)]:
        pp.create_transformer_from_parameters(
            *(net, hv, lv, 40, 115, kv, 0.4, 12, 30, 0.9),
            **{"shift_degree": 2, "tap_side": "hv", "tap_neutral": 1, "tap_pos": 4},
            **{"tap_step_percent": 1.5, "tap_changer_type": "Ratio", "parallel": 2},
        )
    pp.create_transformer3w_from_parameters(
        *(net, 13, 8, 5, 112, 20.5, 10.2, 60, 40, 25, 10, 11, 12, 0.3, 0.31, 0.32, 35, 0.9),
        **{"shift_mv_degree": 1, "shift_lv_degree": 3, "tap_side": "hv", "tap_neutral": 0},
        **{"tap_pos": -3, "tap_step_percent": 1.2, "tap_changer_type": "Ratio"},
    )
    pp.create_load(net, 7, 30, scaling=0.8)
    pp.create_load(net, 13, 11)
    pp.create_load(net, 8, 99, in_service=False)
    pp.create_load(net, 5, 9, controllable=True, min_p_mw=1, max_p_mw=12)
    pp.create_sgen(net, 8, 6, scaling=0.5)
    pp.create_gen(net, 12, 14, scaling=0.7)
    pp.create_storage(net, 6, 2, 10)
    pp.create_motor(net, 6, 1.5, 0.9, efficiency_percent=90, loading_percent=80)
    pp.create_shunt(net, 7, 1, p_mw=0.4, vn_kv=21, step=2, max_step=2)
    pp.create_ward(net, 0, 1, 0, 2, 0)
    pp.create_xward(net, 8, 0.5, 0, 0.7, 0, 0.1, 1, 1)
    pp.create_dcline(net, 0, 8, 4, 2, 0.1, 1, 1)
    return net


@pytest.fixture
def net(template):
    return copy.deepcopy(template)


@pytest.mark.parametrize(
    ("table", "values"),
    [
        ("trafo", {}),
        ("trafo", {"tap_side": "lv", "tap_step_degree": 40.0}),
        ("trafo", {"tap_changer_type": "Symmetrical", "tap_step_degree": 90.0}),
        ("trafo", {"tap_changer_type": "Ideal", "tap_side": "lv"}),
        ("trafo", {"tap_changer_type": "Ideal", "tap_step_percent": 0.0, "tap_step_degree": 2.0}),
        ("trafo", {"tap_changer_type": None}),
        ("trafo", {"leakage_reactance_ratio_hv": 0.2, "leakage_resistance_ratio_hv": 0.7}),
        ("trafo", {"in_service": False}),
        ("trafo3w", {"tap_side": "mv", "tap_step_degree": 30.0}),
        ("trafo3w", {"tap_at_star_point": True}),
        ("trafo3w", {"tap_at_star_point": True, "tap_step_degree": 20.0}),
        ("trafo3w", {"tap_at_star_point": True, "tap_step_degree": 20.0, "tap_side": "lv"}),
        ("trafo3w", {"loss_side": "mv"}),
        ("trafo3w", {"in_service": False}),
        ("switch", {"closed": False}),
        ("dcline", {"p_mw": -3.0}),
        ("gen", {"slack": True}),
    ],
    ids=str,
)
def test_elements_match_rundcpp(net, table, values):
    for column, value in values.items():
        net[table][column] = value
    assert_matches_rundcpp(net, read_grid(net))


def test_open_transformer_switches_and_dead_buses(net):
    pp.create_switch(net, 8, 0, "t3", closed=False)
    pp.create_switch(net, 12, 1, "t", closed=False)
    pp.create_line(net, 0, pp.create_bus(net, 110, in_service=False), 1, LINE)
    pp.create_load(net, pp.create_bus(net, 110, index=77), 3)
    with pytest.warns(UserWarning, match="no slack supplies bus 77, so 3 MW of load"):
        assert_matches_rundcpp(net, read_grid(net))


@pytest.mark.parametrize("name", ["case89pegase", "case300", "example_multivoltage"])
def test_published_nets_match_rundcpp(tmp_path, name):
    net = getattr(networks, name)()
    pp.to_json(net, str(tmp_path / "net.json"))
    assert_matches_rundcpp(net, read_grid(net))
    assert_matches_rundcpp(net, read_grid(tmp_path / "net.json"))


def test_zero_reactance_is_the_limit_of_a_small_one(net):
    net.trafo3w[["vkr_hv_percent", "vkr_mv_percent", "vkr_lv_percent"]] = 0.0
    net.trafo3w[["vk_hv_percent", "vk_mv_percent", "vk_lv_percent"]] = [8.0, 6.0, 11.0]
    net.line.loc[4, "x_ohm_per_km"] = 0.0
    grid = read_grid(net)  # 8/40 + 6/25 = 11/25, so the mv leg has no reactance either
    net.line.loc[4, "x_ohm_per_km"] = 1e-6
    net.trafo3w["vk_lv_percent"] -= 1e-6
    pp.rundcpp(net, numba=False)
    assert grid.flows[:5] == pytest.approx(net.res_line.p_from_mw, abs=1e-3)
    assert -grid.flows[8] == pytest.approx(net.res_trafo3w.p_mv_mw[0], abs=1e-3)


def test_the_load_level_leaves_a_dc_line_at_its_set_point(net):
    grid = read_grid(net).with_load_level(1.5)
    for table in ("load", "sgen", "gen", "storage", "motor"):
        net[table]["scaling"] *= 1.5
    for table in ("ward", "xward"):
        net[table]["ps_mw"] *= 1.5
    assert_matches_rundcpp(net, grid)


def test_indices_and_ratings(net):
    grid = read_grid(net)
    assert grid.buses.tolist() == [*net.bus.index, 41]
    assert grid.to_bus[:3].tolist() == [0, 13, 12]
    assert grid.ratings[0] == pytest.approx(3**0.5 * 110 * 0.47 * 2 * 0.9)
    assert grid.ratings[5:10].tolist() == [80, 80, 60, 40, 25]
    assert grid.ratings[10] == 20  # the impedance
    assert np.array_equal(grid.sensitivities([12]), grid.sensitivities([13]))


def test_json_and_a_written_case_keep_the_flows(net, tmp_path):
    grid = read_grid(net)
    (tmp_path / "net.json").write_text(pp.to_json(net), encoding="utf-16")
    write_case(grid, tmp_path / "net.m", grid.ratings)
    assert read_grid(tmp_path / "net.json").flows == pytest.approx(grid.flows)
    assert read_grid(tmp_path / "net.m").flows == pytest.approx(grid.flows)
    assert read_grid(tmp_path / "net.m").buses.min() > 0


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("trafo", "tap_dependency_table", True, "trafo 0: .*not supported"),
        ("line", "length_km", np.nan, "line 9: length_km"),
        ("load", "bus", 1234, "bus 1234|load 0"),
        ("ext_grid", "in_service", False, "no slack"),
    ],
)
def test_faulty_nets_are_refused(net, table, column, value, message):
    net[table][column] = value
    with pytest.raises(InputError, match=message):
        read_grid(net)


def test_unsupported_elements_are_refused(net):
    pp.create_tcsc(net, 0, 12, 1, -10, 5, 140)
    with pytest.raises(InputError, match="tcsc 0"):
        read_grid(net)
