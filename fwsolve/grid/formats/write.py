"""Writing a grid as a MATPOWER case file."""

import contextlib
import os
import re
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

import fwsolve.grid.case as mp
from fwsolve.arrays import Floats, one_each, require
from fwsolve.errors import InputError
from fwsolve.files import write_atomically
from fwsolve.grid.grid import Grid, network_of
from fwsolve.grid.network import Network


def write_case(grid: Grid, path: str | os.PathLike[str], ratings: ArrayLike) -> None:
    """Write a MATPOWER .m file of a grid at its dispatch, with new ratings.

    MATPOWER has neither switches nor a bus 0: buses joined by switches are merged, and bus 0
    takes the number after the highest. The grid's notes become comments.

    Args:
        grid: the grid to write.
        path: a name that ends in .m. A file there is replaced in one step, or not at all.
        ratings: (n_branch,) the new rateA in MW, or one number for all; 0 or inf is unlimited.

    Raises:
        InputError: a rating is negative or NaN, or the file cannot be written.

    Examples:
        >>> import pathlib, tempfile
        >>> import fwsolve as fw
        >>> grid = fw.read_grid("case9")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder) / "tight.m"
        ...     fw.write_case(grid, path, 0.9 * grid.ratings)
        ...     print(grid.ratings[0], fw.read_grid(path).ratings[0])
        250.0 225.0
    """
    network, path = network_of(grid), Path(path)
    if path.suffix.lower() != ".m":
        raise InputError(f"Cannot write {path}: the name of a MATPOWER case file ends in .m.")
    with contextlib.suppress(TypeError, ValueError):  # `one_each` names whatever is wrong
        ratings = np.where(np.asarray(ratings) == np.inf, 0, ratings)
    limits = one_each("ratings", ratings, len(grid.flows), "branches")
    require("ratings", limits, limits >= 0, "at least 0")

    tables = _tables(network)
    tables["branch"][:, mp.RATE_A] = limits
    lines = [
        f"function mpc = {_function_name(path)}",
        f"% {' '.join(grid.name.split())}, written by fwsolve with new values of rateA.",
        *(f"% {' '.join(note.split())}" for note in grid.notes),
        "mpc.version = '2';",
        f"mpc.baseMVA = {_number(network.case.base_mva)};",
    ]
    for name, table in tables.items():
        if len(table) or name == "branch":
            rows = ("\t" + "\t".join(map(_number, row)) + ";" for row in table.tolist())
            lines += ["", f"mpc.{name} = [", *rows, "];"]
    if len(network.links):
        lines += ["", "mpc = toggle_dcline(mpc, 'on');"]
    write_atomically(path, "\n".join(lines) + "\n")


def _function_name(path: Path) -> str:
    """Return the file's name as a MATLAB identifier: a letter, then letters, digits and _."""
    name = re.sub(r"\W", "c", path.stem.replace("-", "_"), flags=re.ASCII)
    return name if name[:1].isalpha() else f"c{name}"


def _tables(network: Network) -> dict[str, Floats]:
    case = network.case
    bus, gen, branch = case.bus.copy(), case.gen.copy(), case.branch.copy()
    dcline = case.dcline.copy()
    spare = bus[:, mp.BUS_I].max() + 1
    for numbers in (bus[:, mp.BUS_I], dcline[:, mp.F_BUS], dcline[:, mp.T_BUS]):
        numbers[numbers == 0] = spare
    gen[:, mp.GEN_BUS] = bus[network.site, mp.BUS_I]
    branch[:, mp.F_BUS] = bus[network.start, mp.BUS_I]
    branch[:, mp.T_BUS] = bus[network.end, mp.BUS_I]
    for column in (mp.PD, mp.GS):
        bus[:, column] = np.bincount(case.node, bus[:, column], len(bus))
    if len(network.link_slacks):  # MATPOWER would not find these slacks by itself
        bus[network.slacks, mp.BUS_TYPE] = mp.REF
    bus[~network.live, mp.BUS_TYPE] = mp.ISOLATED
    return {"bus": bus, "gen": gen, "branch": branch, "gencost": case.gencost, "dcline": dcline}


def _number(value: float) -> str:
    return repr(value).removesuffix(".0").replace("inf", "Inf").replace("nan", "NaN")
