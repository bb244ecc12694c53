"""MATPOWER's struct, from a .m file, a .mat file or PYPOWER: its versions and extensions."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

import fwsolve.grid.case as mp
from fwsolve.grid.case import Case, build_case
from fwsolve.grid.islands import settle_links

_VERSION_1_GEN_INPUTS = 10  # columns
_VERSION_2_GEN_INPUTS = 21
_VERSION_2_BRANCH_INPUTS = 13
_NO_ANGLE_LIMIT = 360


def convert_struct(name: str, fields: Mapping[str, object], *, from_file: bool) -> Case:
    """Return the case that MATPOWER's rundcpf would solve."""
    extensions = _extensions(fields)
    case = build_case(name, fields, dclines_on="dcline" in extensions)
    if _is_version_1(fields, from_file):
        case = _from_version_1(case, fields)
    return settle_links(case.with_notes(_omissions(case, extensions)))


def _width(table: object) -> int:
    return np.atleast_2d(np.asarray(table)).shape[1]


def _is_version_1(fields: Mapping[str, object], from_file: bool) -> bool:
    """As MATPOWER's loadcase, which goes by the generator table if no version is stated."""
    if "version" in fields:
        return np.asarray(fields["version"]).ravel().tolist() in (["1"], [1])
    # Dicts are often typed with short generator rows. Version 1 never has 13 branch columns.
    if not from_file and _width(fields["branch"]) == _VERSION_2_BRANCH_INPUTS:
        return False
    return _width(fields["gen"]) < _VERSION_2_GEN_INPUTS


def _from_version_1(case: Case, fields: Mapping[str, object]) -> Case:
    """Clear the columns that hold a solver's results in version 1, and limits in version 2."""
    angles = np.abs(case.branch[:, [mp.ANGMIN, mp.ANGMAX]])
    has_limits = np.any((angles > 0) & (angles < _NO_ANGLE_LIMIT))
    if has_limits and _width(fields["branch"]) == _VERSION_2_BRANCH_INPUTS:
        note = (
            "MATPOWER takes this case for version 1, so its limits on angle differences are left "
            "out. To keep them, set mpc.version = '2'"
        )
        case = case.with_notes([note])
    gen, branch = case.gen.copy(), case.branch.copy()
    gen[:, _VERSION_1_GEN_INPUTS:] = 0
    branch[:, mp.ANGMIN :] = 0
    return replace(case, gen=gen, branch=branch)


def _extensions(fields: Mapping[str, object]) -> list[str]:
    """Name the user's constraints, costs and callbacks, and what toggle_* has switched on."""
    used = [key for key in ("A", "N", "userfcn") if not _is_empty(fields.get(key, []))]
    callbacks = fields.get("userfcn")
    if not isinstance(callbacks, dict) or not isinstance(callbacks.get("status"), dict):
        return used
    toggled = [name for name, on in callbacks["status"].items() if np.any(on)]
    most_in_a_stage = max(
        len(stage) if isinstance(stage, list) else 0 for stage in callbacks.values()
    )
    if most_in_a_stage <= len(toggled):  # each toggle adds at most one callback to a stage
        used.remove("userfcn")
    return used + toggled


def _is_empty(value: object) -> bool:
    if isinstance(value, list | tuple | dict):
        return not value
    return value is None or getattr(value, "shape", ())[:1] == (0,)


def _omissions(case: Case, extensions: list[str]) -> Iterator[str]:
    for extension in extensions:
        if extension != "dcline":
            yield f"the extension `{extension}` is left out"
    scheduled = np.abs(case.dcline[case.dcline[:, mp.DC_STATUS] > 0, mp.DC_PF]).sum()
    if scheduled > 0 and not case.dclines_on:
        yield (
            f"DC lines scheduled at {scheduled:g} MW are left out, as in MATPOWER's rundcpf. "
            "To count them, end the case with mpc = toggle_dcline(mpc, 'on')"
        )
