"""Shared balancing against PYPOWER's makePTDF with slack weights, and against a new power flow."""

import numpy as np
import pytest
from pypower.api import case9, case118, ext2int, makePTDF

from fwsolve import InputError, read_grid
from fwsolve.grid.balancing import balanced_sensitivities, participation_factors
from fwsolve.grid.outages import outage_factors

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")  # PYPOWER's matrices


def two_islands():
    case, other = case9(), case9()
    other["bus"][:, 0] += 10
    other["gen"][:, 0] += 10
    other["gen"][:, 8] = [100, 400, 500]
    other["branch"][:, :2] += 10
    tables = {key: np.vstack([case[key], other[key]]) for key in ("bus", "gen", "branch")}
    return {"baseMVA": 100, **tables}


@pytest.mark.parametrize("rule", ["capacity", "headroom", "given"])
def test_sensitivities_are_pypowers(rule):
    case = case118()
    grid = read_grid(case)
    given = np.random.default_rng(0).uniform(0, 5, len(case["gen"]))
    maximum = case["gen"][:, 8]
    weights = {"capacity": maximum, "headroom": maximum - grid.generators.output, "given": given}
    inner = ext2int(case118())
    at_bus = np.bincount(case["gen"][:, 0].astype(int) - 1, weights[rule], 118)
    expected = makePTDF(100, inner["bus"], inner["branch"], at_bus / at_bus.sum())
    shares = participation_factors(grid, given if rule == "given" else rule)
    found = balanced_sensitivities(grid, grid.buses, shares)
    assert found == pytest.approx(np.asarray(expected), abs=1e-9)


def test_each_island_balances_itself_also_after_an_outage():
    grid = read_grid(two_islands())
    shares = participation_factors(grid, "capacity", exclude=[1])
    assert shares == pytest.approx([250 / 520, 0, 270 / 520, 0.1, 0.4, 0.5])
    intact = balanced_sensitivities(grid, [11], shares)
    assert not intact[:9].any()
    (chunk,) = outage_factors(grid, [10])
    found = chunk.sensitivities(intact, chunk.lines, np.zeros_like(chunk.lines))
    after = grid.without_branch(10)
    moved = after.with_injections([11, 12, 13], [1 - 0.1, -0.4, -0.5])
    assert found[:, 0] == pytest.approx(moved.flows - after.flows, abs=1e-10)


def test_idle_and_full_generators_and_loads_take_no_share():
    case = two_islands()
    case["gen"] = case["gen"].astype(float)
    case["gen"][1, 7] = 0
    case["gen"][0, 8] = 100  # below its output
    case["gen"][4, [1, 8, 9]] = -20, 0, -50
    case["gen"][3, 8] = 1000
    case["gen"][5, 8] = case["gen"][5, 1] + 1e-9
    assert participation_factors(read_grid(case), "headroom").tolist() == [0, 0, 1, 1, 0, 0]


def test_balancing_that_cannot_work_is_named():
    case = two_islands()
    grid = read_grid(case)
    with pytest.raises(InputError, match=r"No generator .* island of bus 15"):
        balanced_sensitivities(grid, [5, 15], [1, 1, 1, 0, 0, 0])
    for rule, message in (("size", "not 'size'"), ([1, 2], "each of the 6"), ([-1] * 6, "0 or m")):
        with pytest.raises(InputError, match=message):
            participation_factors(grid, rule)
    case["gen"] = case["gen"].astype(float)
    case["gen"][2, 8], case["bus"][1, 1] = np.inf, 3
    with pytest.raises(InputError, match=r"bus 3 .* no finite maximum"):
        participation_factors(read_grid(case), "capacity")
    with pytest.raises(InputError, match=r"slacks \(buses 1, 2\)"):
        balanced_sensitivities(read_grid(case), [5], np.ones(6))
