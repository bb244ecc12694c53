"""Distribution factors against a new power flow without the branch."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from fwsolve import GridSplit, InputError, read_grid
from fwsolve.grid import outages
from fwsolve.grid.outages import outage_factors, splitting_outages, time_to_overload


def random_grid(seed, small_reactance, small):
    """Two islands, one with two slacks; parallel, open and phase-shifting branches, and spurs."""
    rng = np.random.default_rng(seed)
    bus = np.zeros((16, 13))
    bus[:, 0], bus[:, 1], bus[:, 2] = np.arange(1, 17), 1, rng.uniform(0, 50, 16)
    bus[[0, 1, 10], 1], bus[1, 8] = 3, 2.0 * (small_reactance != 0)
    gen = np.zeros((4, 10))
    gen[:, 0], gen[:, 1], gen[:, 7] = [1, 2, 11, 5], 60, 1
    ends = []
    for first, last in ((1, 10), (11, 16)):
        ends += [(rng.integers(first, new), new) for new in range(first + 1, last + 1)]
        ends += [rng.choice(np.arange(first, last + 1), 2, replace=False) for _ in range(3)]
    ends += [ends[4], ends[5][::-1], ends[6]]
    branch = np.zeros((len(ends), 13))
    branch[:, :2], branch[:, 3], branch[:, 10] = ends, rng.uniform(0.02, 0.3, len(ends)), 1
    branch[:, 8] = rng.choice([0, 0.95], len(ends))
    branch[:, 9] = rng.choice([0, 0, -3, 5], len(ends))
    branch[small, 3], branch[small, 9] = small_reactance, 0
    branch[-1, 10] = 0
    return read_grid({"baseMVA": 100, "bus": bus, "gen": gen, "branch": branch})


def check_against_new_power_flows(grid, buses, tolerance):
    intact, splits = grid.sensitivities(buses), splitting_outages(grid)
    for index in np.flatnonzero(splits):
        with pytest.raises(GridSplit):
            grid.without_branch(index)
    seen, known = [], ~np.isnan(grid.flows)
    for chunk in outage_factors(grid, lines=np.flatnonzero(known)):
        flows, norms = chunk.flows(grid.flows), chunk.squared_norms(intact)
        for column, index in enumerate(chunk.outages):
            after = grid.without_branch(index)
            expected = after.sensitivities(buses)[known]
            found = chunk.sensitivities(
                intact, np.arange(known.sum()), np.full(known.sum(), column)
            )
            assert flows[:, column] == pytest.approx(after.flows[known], abs=1000 * tolerance)
            assert found == pytest.approx(expected, abs=tolerance)
            assert norms[:, column] == pytest.approx(
                np.sum(expected**2, axis=1), abs=10 * tolerance
            )
            assert np.all(norms[:, column] >= np.sum(found**2, axis=1))
            seen.append(index)
    assert seen == np.flatnonzero(grid.in_service & ~splits).tolist()


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize(
    ("reactance", "branches", "tolerance"),
    [
        (-0.011, [3, 5], 1e-8),
        (1e-8, [3, 5], 1e-6),
        (0, [3, 5], 1e-10),  # ties
        (0, [1, 2, 4, 7, 13, 14, 20], 1e-10),  # ties in chains and loops
    ],
)
def test_every_outage_of_a_random_grid(seed, reactance, branches, tolerance):
    check_against_new_power_flows(random_grid(seed, reactance, branches), [4, 9, 14], tolerance)


def test_chunks_cover_every_outage_of_a_published_case(monkeypatch):
    monkeypatch.setattr(outages, "_CHUNK_ENTRIES", 5000)
    grid = read_grid("case89pegase")
    assert max(chunk.factors.size for chunk in outage_factors(grid)) <= 5000
    check_against_new_power_flows(grid, grid.buses[[3, 40, 77]], 1e-8)


def test_a_line_that_an_outage_leaves_as_a_spur_feels_nothing():
    grid = read_grid("case14")
    (chunk,) = outage_factors(grid, outages=[16], lines=[19])  # without 9-14, 13-14 feeds only 14
    first = np.array([0])
    assert not chunk.sensitivities(grid.sensitivities([2, 9, 13]), first, first).any()
    assert chunk.flows(grid.flows).item() == pytest.approx(grid.loads[13])


def test_impossible_outages_are_named():
    grid = read_grid("case14")
    with pytest.raises(GridSplit, match="cuts off bus 8"):
        outage_factors(grid, [0, 13])
    with pytest.raises(InputError, match=r"1-2 .* already out of service"):
        outage_factors(grid.without_branch(0), [0])
    for wrong in ([20], [-1], [1.5], ["1-2"]):
        with pytest.raises(InputError, match="from 0 to 19"):
            outage_factors(grid, wrong)
    assert not list(outage_factors(grid, []))


@pytest.mark.parametrize(("flow", "theta0"), [(1.2, 0.64), (-3.0, 0.0), (1.001, 0.99)])
def test_the_time_to_overload_is_that_of_the_heat_equation(flow, theta0):
    solution = solve_ivp(
        lambda t, theta: (flow**2 - theta) / 0.3,
        (0, 5),
        [theta0],
        events=lambda t, theta: theta[0] - 1,
        rtol=1e-11,
        atol=1e-13,
    )
    assert time_to_overload(flow, theta0, 0.3) == pytest.approx(solution.t_events[0][0], rel=1e-6)


def test_lines_that_last_for_ever_or_not_at_all():
    assert time_to_overload([0.5, 1, 0.5], [0.9, 0.9, 1.1], 0.3).tolist() == [np.inf, np.inf, 0]
    assert time_to_overload([0.5, 1, -2], [1.1, 0, 0], 0).tolist() == [np.inf, 0, 0]
