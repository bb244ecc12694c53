"""Grids and their DC power flow, in NumPy alone.

`formats` reads every kind of file into a `case.Case`, which holds MATPOWER's tables. `islands`
finds what is connected and which buses are slacks, with the graph searches of `topology`.
`network` solves for flows and sensitivities, helped by `ties` where a branch has no reactance.
`grid.Grid` is the view of all that for users. On it build `outages` (distribution factors) and
`balancing` (generators that share an imbalance). `conductors` rates a line from the weather.
"""

from fwsolve.grid.formats.read import read_grid
from fwsolve.grid.formats.write import write_case
from fwsolve.grid.grid import Generators, Grid, GridSplit

__all__ = ["Generators", "Grid", "GridSplit", "read_grid", "write_case"]
