"""MATPOWER's tables, checked: the one form that every format is read into."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fwsolve.arrays import Floats, Ints
from fwsolve.errors import InputError

# MATPOWER's codes, and its columns counted from 0.
PQ, PV, REF, ISOLATED = 1, 2, 3, 4
BUS_I, BUS_TYPE, PD, QD, GS, VM, VA, BASE_KV = 0, 1, 2, 3, 4, 7, 8, 9
GEN_BUS, PG, GEN_STATUS, PMAX, PMIN = 0, 1, 7, 8, 9
F_BUS, T_BUS, BR_X, RATE_A, TAP, SHIFT, BR_STATUS, ANGMIN, ANGMAX = 0, 1, 3, 5, 8, 9, 10, 11, 12
PIECEWISE, POLYNOMIAL = 1, 2
MODEL, NCOST, COST = 0, 3, 4
DC_STATUS, DC_PF, DC_LOSS0, DC_LOSS1 = 2, 3, 15, 16

_Impedance = TypeVar("_Impedance", float, NDArray[np.complexfloating])
_MAX_LISTED = 8  # things that one message names

# Columns that a table must have, and columns that are input rather than a solver's results.
_WIDTHS = {
    "bus": (13, 13),
    "gen": (10, 21),
    "branch": (11, 13),
    "gencost": (4, None),
    "dcline": (17, 17),
}
_FINITE = {
    "bus": {BUS_I: "BUS_I", BUS_TYPE: "BUS_TYPE", PD: "PD", GS: "GS"},
    "gen": {GEN_BUS: "GEN_BUS", PG: "PG", GEN_STATUS: "GEN_STATUS"},
    "branch": {
        F_BUS: "F_BUS",
        T_BUS: "T_BUS",
        BR_X: "BR_X",
        TAP: "TAP",
        SHIFT: "SHIFT",
        BR_STATUS: "BR_STATUS",
    },
}
FIELDS = ("baseMVA", *_WIDTHS)


@dataclass(frozen=True, eq=False)
class Case:
    """A case in MATPOWER's columns and units. No table is ever changed in place.

    `node` gives for each bus the row of the bus that stands for it: its own, unless closed
    switches join it to another. The lines of `dcline` count only if `dclines_on`, and then stay
    at their set points. `notes` says what the reader left out or assumed.
    """

    name: str
    base_mva: float
    bus: Floats
    gen: Floats
    branch: Floats
    gencost: Floats
    dcline: Floats
    node: Ints
    dclines_on: bool = False
    notes: tuple[str, ...] = ()

    def with_notes(self, clauses: Iterable[str]) -> "Case":
        """Return a copy with more notes, each made a sentence that names the case."""
        return replace(self, notes=(*self.notes, *(f"{self.name}: {text}." for text in clauses)))

    def rows(self, numbers: Floats | Ints) -> Ints:
        """Return the row of each bus number, or -1 where the case has no such bus."""
        order = np.argsort(self.bus[:, BUS_I])
        places = np.searchsorted(self.bus[order, BUS_I], numbers)
        rows = order[np.minimum(places, len(order) - 1)]
        return np.where(self.bus[rows, BUS_I] == numbers, rows, -1)

    def describe_branch(self, index: int) -> str:
        start, end = self.branch[index, [F_BUS, T_BUS]]
        return f"branch {start:.15g}-{end:.15g} (row {index + 1})"

    def describe_generator(self, index: int) -> str:
        return f"the generator at bus {self.gen[index, GEN_BUS]:.15g} (row {index + 1})"

    def describe_buses(self, rows: Ints) -> str:
        numbers = listed(f"{number:.15g}" for number in self.bus[rows, BUS_I])
        return f"{'bus' if len(rows) == 1 else 'buses'} {numbers}"


def listed(names: Iterable[str]) -> str:
    """Join the first few names for a message, and count the rest."""
    names = list(names)
    rest = f" and {len(names) - _MAX_LISTED} more" if len(names) > _MAX_LISTED else ""
    return ", ".join(names[:_MAX_LISTED]) + rest


def branch_columns(
    start: ArrayLike,
    end: ArrayLike,
    x: ArrayLike,
    rating: ArrayLike,
    closed: ArrayLike,
    tap: ArrayLike = 0,
    shift: ArrayLike = 0,
) -> tuple[ArrayLike, ...]:
    """Return the columns of the branch table, with no resistance, charging or angle limits."""
    return (start, end, 0, x, 0, rating, 0, 0, tap, shift, closed, -360, 360)


def star_leg(pairs: Sequence[_Impedance], winding: int) -> _Impedance:
    """Return a winding's impedance to the star point, from those of pairs 1-2, 2-3 and 3-1."""
    to_next, opposite, to_previous = (pairs[(winding + step) % 3] for step in range(3))
    return (to_next + to_previous - opposite) / 2


def build_case(
    name: str, fields: Mapping[str, object], node: Ints | None = None, *, dclines_on: bool = False
) -> Case:
    """Check the fields of a MATPOWER struct or PYPOWER dict, and copy them into a case."""
    missing = [key for key in ("baseMVA", "bus", "gen", "branch") if key not in fields]
    if missing:
        raise InputError(f"{name} is not a whole case: it has no {', '.join(missing)}.")
    base = _numbers(name, "baseMVA", fields["baseMVA"])
    if base.size != 1 or not 0 < base.item() < np.inf:
        raise InputError(f"{name}: baseMVA must be one positive number, but is {base}.")
    tables = {key: _table(name, key, fields.get(key, [])) for key in _WIDTHS}
    if not len(tables["bus"]):
        raise InputError(f"{name} has no buses.")
    node = np.arange(len(tables["bus"])) if node is None else node
    case = Case(name, base.item(), node=node, dclines_on=dclines_on, notes=(), **tables)
    _check_buses(case)
    _check_equipment(case)
    if dclines_on:
        _check_dclines(case)
    return case


def _numbers(name: str, key: str, value: object) -> Floats:
    try:
        array = np.asarray(value)
        if np.iscomplexobj(array) and array.imag.any():
            raise TypeError
        return array.real.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name}: {key} must hold real numbers in rows of one length.") from None


def _table(name: str, key: str, value: object) -> Floats:
    least, most = _WIDTHS[key]
    table = np.atleast_2d(_numbers(name, key, [] if value is None else value))
    if not table.size:
        return np.zeros((0, most or least))
    if table.ndim != 2 or table.shape[1] < least:
        raise InputError(f"{name}: {key} needs {least} columns, but has shape {table.shape}.")
    for column, label in _FINITE.get(key, {}).items():
        for row in np.flatnonzero(~np.isfinite(table[:, column])):
            raise InputError(f"{name}: {label} in row {row + 1} of {key} is {table[row, column]}.")
    if most is None:
        return table
    return np.pad(table[:, :most], ((0, 0), (0, max(most - table.shape[1], 0))))


def _check_buses(case: Case) -> None:
    numbers, types = case.bus[:, BUS_I], case.bus[:, BUS_TYPE]
    for number in numbers[(numbers != np.round(numbers)) | (numbers < 0) | (numbers > 2**53)]:
        raise InputError(f"{case.name}: bus {number:g} needs a whole number of at least 0.")
    distinct, counts = np.unique(numbers, return_counts=True)
    for number in distinct[counts > 1]:
        raise InputError(f"{case.name}: bus {number:.15g} is listed more than once.")
    for row in np.flatnonzero(~np.isin(types, (PQ, PV, REF, ISOLATED))):
        raise InputError(
            f"{case.name}: bus {numbers[row]:.15g} has type {types[row]:g}, not 1, 2, 3 or 4."
        )
    for number in numbers[(types == REF) & ~np.isfinite(case.bus[:, VA])]:
        raise InputError(f"{case.name}: the angle of reference bus {number:.15g} is not finite.")


def _check_equipment(case: Case) -> None:
    for numbers, describe in (
        (case.gen[:, GEN_BUS], case.describe_generator),
        (case.branch[:, F_BUS], case.describe_branch),
        (case.branch[:, T_BUS], case.describe_branch),
    ):
        for index in np.flatnonzero(case.rows(numbers) < 0).tolist():
            raise InputError(
                f"{case.name}: {describe(index)} is connected to bus {numbers[index]:.15g}, "
                "which is not in the bus table."
            )
    for column, wrong, wanted in (
        (RATE_A, ~(case.branch[:, RATE_A] >= 0), "a rating of at least 0 (0 is unlimited)"),
        (BR_STATUS, ~np.isin(case.branch[:, BR_STATUS], (0, 1)), "a status of 0 or 1"),
    ):
        for index in np.flatnonzero(wrong).tolist():
            raise InputError(
                f"{case.name}: {case.describe_branch(index)} needs {wanted}, "
                f"but has {case.branch[index, column]:g}."
            )


def _check_dclines(case: Case) -> None:
    columns = [F_BUS, T_BUS, DC_PF, DC_LOSS0, DC_LOSS1]
    for index in np.flatnonzero(case.dcline[:, DC_STATUS] > 0):
        row, place = case.dcline[index], f"{case.name}: row {index + 1} of dcline"
        if not np.isfinite(row[columns]).all():
            raise InputError(f"{place} needs finite buses, PF, LOSS0 and LOSS1.")
        ends = row[[F_BUS, T_BUS]]
        for number in ends[case.rows(ends) < 0]:
            raise InputError(f"{place} ends at bus {number:.15g}, which is not in the bus table.")
