"""External grids, generators and storage as rows of MATPOWER's gen and gencost tables."""

import numpy as np

from fwsolve.arrays import Floats
from fwsolve.grid import case as mp
from fwsolve.grid.formats.pandapower.tables import Net, Table

# The sign that turns p_mw into generation.
_KINDS = {"ext_grid": 1, "gen": 1, "sgen": 1, "storage": -1, "load": -1}


def generator_tables(net: Net) -> tuple[Floats, Floats]:
    """Return ext_grid, gen, sgen, storage and controllable loads, and their costs."""
    blocks, keys = [], []
    for kind, sign in _KINDS.items():
        table = net[kind]
        kept = table.flags("controllable") | (kind != "load")
        blocks.append(_rows(table, kind, sign)[kept])
        keys += [(kind, index) for index in table.index[kept].tolist()]
    costs = _costs(net)
    if not costs:
        return np.vstack(blocks), np.zeros((0, 0))
    rows = [costs.get(key, [mp.POLYNOMIAL, 0, 0, 1, 0]) for key in keys]
    width = max(map(len, rows), default=0)
    return np.vstack(blocks), np.array([row + [0] * (width - len(row)) for row in rows])


def _rows(table: Table, kind: str, sign: int) -> Floats:
    is_grid = kind == "ext_grid"
    power = np.zeros(len(table)) if is_grid else table.numbers("p_mw") * table.numbers("scaling", 1)
    free = table.flags("controllable", kind == "gen") | is_grid
    low = sign * np.where(free, table.numbers("min_p_mw", -np.inf), power)
    high = sign * np.where(free, table.numbers("max_p_mw", np.inf), power)
    limits = (high, low) if sign > 0 else (low, high)
    columns = (table.numbers("bus"), sign * power, 0, 0, 0, 1, 100, table.in_service, *limits)
    return np.column_stack(np.broadcast_arrays(*columns))


def _costs(net: Net) -> dict[tuple[str, float], list[float]]:
    costs = {}
    table = net["poly_cost"]
    terms = [table.numbers(name, 0) for name in ("cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur")]
    for kind, element, square, slope, constant in zip(
        table.words("et").tolist(), table.numbers("element").tolist(), *terms, strict=True
    ):
        slope *= _KINDS.get(kind, 1)
        costs[kind, element] = [mp.POLYNOMIAL, 0, 0, 3, square, slope, constant]
    table = net["pwl_cost"]
    kinds, elements = table.words("et").tolist(), table.numbers("element").tolist()
    for row in np.flatnonzero(table.words("power_type") != "q").tolist():
        try:
            start, stop, slope = np.array(table.columns["points"][row], dtype=float, ndmin=2).T
        except (TypeError, ValueError, KeyError):
            raise table.error(row, "points must be a list of [from, to, cost per MW]") from None
        if np.any(start[1:] != stop[:-1]):
            raise table.error(row, "each range of points must begin where the last one ends")
        sign = _KINDS.get(kinds[row], 1)
        values = np.cumsum(np.r_[start[0] * slope[0], (stop - start) * slope])
        points = np.column_stack([sign * np.r_[start[0], stop], values])[::sign]
        costs[kinds[row], elements[row]] = [mp.PIECEWISE, 0, 0, len(points), *points.flat]
    return costs
