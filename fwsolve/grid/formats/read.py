"""Reading a grid from any of the formats."""

import os
import re
import warnings
from collections.abc import Mapping
from pathlib import Path

from fwsolve.errors import InputError
from fwsolve.files import read_bytes, read_text
from fwsolve.grid.case import Case
from fwsolve.grid.formats.locate import locate_case
from fwsolve.grid.formats.matfile import read_mat
from fwsolve.grid.formats.matlab.evaluator import Struct
from fwsolve.grid.formats.matlab.interpreter import run_case_file
from fwsolve.grid.formats.matpower import convert_struct
from fwsolve.grid.formats.pandapower.convert import convert_net
from fwsolve.grid.formats.pandapower.tables import parse_json
from fwsolve.grid.formats.psse.convert import read_raw
from fwsolve.grid.grid import Grid, solve_grid

MAX_FILE_BYTES = 200_000_000
_MAX_FILES = 8  # that one case may be built from


def read_grid(source: str | os.PathLike[str] | Mapping[str, object]) -> Grid:
    """Read a case and run its DC power flow.

    Args:
        source: the path of a MATPOWER .m or .mat, PSS/E .raw or pandapower .json file; the name
            of one of MATPOWER's cases; a PYPOWER dict; or a pandapower network.

    Returns:
        The grid at the case's own dispatch, in MW. Whatever was left out that could change a flow
        is in its `notes`, each of which is also issued as a warning.

    Raises:
        InputError: the case cannot be found or read, or has no DC power flow.

    Examples:
        >>> import fwsolve as fw
        >>> fw.read_grid("case14")
        <Grid case14: 14 buses, 20 branches>
    """
    grid = solve_grid(_read_case(source))
    for note in grid.notes:
        warnings.warn(note, stacklevel=2)
    return grid


def _read_case(source: str | os.PathLike[str] | Mapping[str, object]) -> Case:
    if isinstance(source, str | os.PathLike):
        return _read_file(locate_case(source, Path()))
    if not isinstance(source, Mapping):
        raise InputError(
            "A case is a path, a MATPOWER case name, a PYPOWER dict or a pandapower network, "
            f"but got {source!r:.80}."
        )
    if "ext_grid" in source:
        return convert_net(str(source.get("name") or "the network"), source)
    return convert_struct("the case", source, from_file=False)


def _read_file(path: Path) -> Case:
    suffix = path.suffix.lower()
    if suffix == ".mat":
        data = read_bytes(path, max_bytes=MAX_FILE_BYTES)
        return convert_struct(path.stem, read_mat(path.name, data), from_file=True)
    text = read_text(path, max_bytes=MAX_FILE_BYTES)
    match suffix if suffix in (".m", ".raw", ".json") else _guess_suffix(text):
        case ".m":
            return convert_struct(path.stem, _run_script(path, text, [path]), from_file=True)
        case ".raw":
            return read_raw(path.stem, path.name, text)
        case ".json":
            return convert_net(path.stem, parse_json(path.name, text))
    raise InputError(
        f"Cannot tell the format of {path}. "
        "A case file is MATPOWER .m or .mat, PSS/E .raw or pandapower .json."
    )


def _guess_suffix(text: str) -> str | None:
    for suffix, pattern in (
        (".json", r"\A\s*\{"),
        (".raw", r"\A(@!|\s*0[ ,]+[0-9.]+[ ,]+[23][0-9]\b)"),
        (".m", r"\bmpc\.bus\s*="),
    ):
        if re.search(pattern, text):
            return suffix
    return None


def _run_script(path: Path, text: str, opened: list[Path]) -> Struct:
    def load_case(name: str) -> Struct:
        other = locate_case(name, path.parent)
        opened.append(other)
        if other.suffix.lower() != ".m" or len(opened) > _MAX_FILES:
            raise InputError(
                f"{path.name} loads {name!r}, but a case may be built from .m files only, "
                f"and from at most {_MAX_FILES}."
            )
        return _run_script(other, read_text(other, max_bytes=MAX_FILE_BYTES), opened)

    return run_case_file(path.name, text, load_case)
