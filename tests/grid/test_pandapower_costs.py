"""The conventions of pandapower's OPF."""

import numpy as np
import pandapower as pp
import pytest

from fwsolve.capacity.dispatch import solve_dispatch
from fwsolve.grid import read_grid

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

FREE = {"controllable": True, "min_p_mw": 0, "max_p_mw": 40}


@pytest.fixture
def net():
    """100 MW of load behind an impedance of 50 MVA, with power at 10 before it and 50 behind."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110)
    pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=500)
    pp.create_gen(net, 1, 0, controllable=True, min_p_mw=0, max_p_mw=500)
    pp.create_load(net, 1, 100, controllable=False)
    pp.create_impedance(net, 0, 1, 0, 0.1, sn_mva=50)
    pp.create_poly_cost(net, 0, "ext_grid", 10)
    pp.create_poly_cost(net, 0, "gen", 50)
    return net


def dispatch(net):
    grid = read_grid(net)
    return solve_dispatch(grid, -grid.ratings, grid.ratings)


def test_an_impedance_is_rated(net):
    assert dispatch(net).cost == pytest.approx(3000)


@pytest.mark.parametrize(
    ("kind", "element", "cost"),
    [
        ("sgen", {"controllable": False, "scaling": 0.5}, (7, 3, 0)),
        ("sgen", FREE, (7, 3, 1)),
        ("gen", {**FREE, "controllable": False, "scaling": 0.5}, (7, 3, 0)),
        ("load", FREE, (-70, 3, 0)),
        ("load", FREE, (-70, 3, -1)),
        ("storage", {**FREE, "min_p_mw": -40, "max_e_mwh": 9}, (-30, 3, -1)),
        ("storage", {"controllable": False, "max_e_mwh": 9}, (-30, 3, 0)),
    ],
)
def test_costs_match_rundcopp(net, kind, element, cost):
    index = getattr(pp, f"create_{kind}")(net, 1, 20, **element)
    slope, constant, square = cost
    pp.create_poly_cost(net, index, kind, slope, cp0_eur=constant, cp2_eur_per_mw2=square)
    found = dispatch(net)
    pp.rundcopp(net)
    assert found.cost == pytest.approx(net.res_cost, rel=1e-6)
    assert found.output[1] == pytest.approx(net.res_gen.p_mw[0], abs=1e-3)
    assert found.grid.notes == ()


@pytest.mark.parametrize("piecewise", [False, True])
def test_costs_that_rundcopp_would_turn_over_are_read_as_written(net, piecewise):
    index = pp.create_load(net, 1, 20, **FREE)
    if piecewise:
        pp.create_pwl_cost(net, index, "load", [[0, 10, -60], [10, 40, -20]])
    else:
        pp.create_poly_cost(net, index, "load", -70, cp2_eur_per_mw2=1)
    with pytest.warns(UserWarning, match="cost of load 1 .* rundcopp"):
        found = dispatch(net)
    # The load takes 10 MW, up to which it is worth more than the price of 50.
    assert found.output == pytest.approx(np.array([50, 60, -10]), abs=1e-4)
    assert found.cost == pytest.approx(3500 - 600)
