"""External grids, generators and storage as rows of MATPOWER's gen and gencost tables."""

from collections.abc import Iterator

import numpy as np

import fwsolve.grid.case as mp
from fwsolve.arrays import Bools, Floats
from fwsolve.grid.formats.pandapower.tables import Net, Table

# The sign that turns p_mw into generation.
_KINDS = {"ext_grid": 1, "gen": 1, "sgen": 1, "storage": -1, "load": -1}
_NO_COST = [mp.POLYNOMIAL, 0, 0, 1, 0.0]

Element = tuple[str, float]  # its kind and its index


def generator_tables(net: Net) -> tuple[Floats, Floats]:
    """Return ext_grid, gen, sgen, storage and controllable loads, and their costs."""
    costs = _polynomial_costs(net["poly_cost"]) | _piecewise_costs(net["pwl_cost"])
    blocks, cost_rows = [], []
    for kind in _KINDS:
        table = net[kind]
        kept = table.flags("controllable") | (kind != "load")
        blocks.append(_rows(table, kind)[kept])
        for index, priced in zip(table.index[kept], _is_priced(table, kind)[kept], strict=True):
            cost_rows.append(costs.get((kind, index), _NO_COST) if priced else _NO_COST)
    if not costs:
        return np.vstack(blocks), np.zeros((0, 0))
    width = max(map(len, cost_rows), default=0)
    return np.vstack(blocks), np.array([row + [0] * (width - len(row)) for row in cost_rows])


def cost_notes(net: Net) -> Iterator[str]:
    """Name the costs of consumption that are read as written, which rundcopp does not do."""
    polynomial, piecewise = net["poly_cost"], net["pwl_cost"]
    curved = polynomial.numbers("cp2_eur_per_mw2", 0) > 0
    kinked = np.zeros(len(piecewise), dtype=bool)
    for row in _active_power_rows(piecewise):
        kinked[row] = len(_ranges(piecewise, row)) > 1
    names = []
    for kind in ("storage", "load"):
        priced = net[kind].index[_is_priced(net[kind], kind) & net[kind].in_service]
        for table, differs in ((polynomial, curved), (piecewise, kinked)):
            elements = table.numbers("element")[differs & (table.words("et") == kind)]
            names += [f"{kind} {index:.15g}" for index in np.intersect1d(elements, priced)]
    if names:
        yield (
            f"the cost of {mp.listed(names)} is read as a function of the MW consumed. "
            "pandapower's rundcopp turns its sign, and may find another dispatch"
        )


def _is_priced(table: Table, kind: str) -> Bools:
    """Return whose cost counts. To rundcopp a fixed sgen, storage or load is only demand."""
    return table.flags("controllable") | (kind in ("ext_grid", "gen"))


def _rows(table: Table, kind: str) -> Floats:
    sign, is_grid = _KINDS[kind], kind == "ext_grid"
    nominal = np.zeros(len(table)) if is_grid else table.numbers("p_mw")
    power = nominal * table.numbers("scaling", 1)
    held = nominal if kind == "gen" else power  # rundcopp does not scale a fixed gen
    free = table.flags("controllable", kind == "gen") | is_grid
    low = np.where(free, table.numbers("min_p_mw", -np.inf), held)
    high = np.where(free, table.numbers("max_p_mw", np.inf), held)
    limits = (high, low) if sign > 0 else (-low, -high)
    columns = (table.numbers("bus"), sign * power, 0, 0, 0, 1, 100, table.in_service, *limits)
    return np.column_stack(np.broadcast_arrays(*columns))


def _polynomial_costs(table: Table) -> dict[Element, list[float]]:
    costs: dict[Element, list[float]] = {}
    terms = [table.numbers(name, 0) for name in ("cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur")]
    for kind, element, square, slope, constant in zip(
        table.words("et").tolist(), table.numbers("element").tolist(), *terms, strict=True
    ):
        if _KINDS.get(kind, 1) < 0:
            # rundcopp negates all three terms. We follow it, unless that makes the cost concave.
            square, slope, constant = abs(square), -slope, -constant
        costs[kind, element] = [mp.POLYNOMIAL, 0, 0, 3, square, slope, constant]
    return costs


def _piecewise_costs(table: Table) -> dict[Element, list[float]]:
    costs: dict[Element, list[float]] = {}
    kinds, elements = table.words("et").tolist(), table.numbers("element").tolist()
    for row in _active_power_rows(table):
        start, stop, slope = _ranges(table, row).T
        mw = np.append(start[0], stop)
        cost = start[0] * slope[0] + np.append(0, np.cumsum((stop - start) * slope))
        if _KINDS.get(kinds[row], 1) < 0:
            mw, cost = -mw[::-1], cost[::-1]
        points = np.column_stack([mw, cost])
        costs[kinds[row], elements[row]] = [mp.PIECEWISE, 0, 0, len(points), *points.flat]
    return costs


def _active_power_rows(table: Table) -> list[int]:
    return np.flatnonzero(table.words("power_type") != "q").tolist()


def _ranges(table: Table, row: int) -> Floats:
    """Return the ranges of a piecewise cost, each as from, to and the cost per MW."""
    try:
        ranges = np.array(table.columns["points"][row], dtype=float, ndmin=2)
        start, stop, _ = ranges.T
    except (TypeError, ValueError, KeyError):
        raise table.error(row, "points must be a list of [from, to, cost per MW]") from None
    if np.any(start[1:] != stop[:-1]):
        raise table.error(row, "each range of points must begin where the last one ends")
    return ranges
