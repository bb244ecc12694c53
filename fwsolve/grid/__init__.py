"""Case files and DC power flow."""

from fwsolve.grid.formats.read import read_grid
from fwsolve.grid.formats.write import write_case
from fwsolve.grid.grid import Generators, Grid, GridSplit

__all__ = ["Generators", "Grid", "GridSplit", "read_grid", "write_case"]
