"""Which branches are monitored, under what names, limits and thermal settings."""

import re
from collections import defaultdict
from dataclasses import dataclass
from itertools import product

import numpy as np

from fwsolve.arrays import Floats, Ints
from fwsolve.errors import InputError
from fwsolve.grid import Grid
from fwsolve.grid.conductors import ThermalRating
from fwsolve.study.file.schema import Line
from fwsolve.study.file.settings import Settings
from fwsolve.study.model.conductors import base_kv, conductor_rating
from fwsolve.study.model.sites import blamed_on
from fwsolve.table import first_few

_NO_FLOW = 1e-9  # of the largest flow
_IDENTIFYING_KEYS = ("from_bus", "to_bus", "circuit", "branch")
_LABEL = re.compile(r"([0-9]{1,16})\s*[-–]\s*([0-9]{1,16})(?:\s*#\s*([0-9]{1,6}))?")


class BranchIndex:
    """Finds branches by their buses, in either order. Circuits count from 1 in file order."""

    def __init__(self, case: Grid) -> None:
        self.ends = list(zip(case.from_bus.tolist(), case.to_bus.tolist(), strict=True))
        self.circuits: defaultdict[tuple[int, int], list[int]] = defaultdict(list)
        for index, (start, end) in enumerate(self.ends):
            self.circuits[min(start, end), max(start, end)].append(index)

    def label(self, index: int) -> str:
        start, end = self.ends[index]
        parallel = self.between(start, end)
        return f"{start}-{end}" + (f"#{parallel.index(index) + 1}" if len(parallel) > 1 else "")

    def between(self, start: int, end: int, circuit: int | None = None) -> list[int]:
        found = self.circuits.get((min(start, end), max(start, end)))
        if not found:
            others = sorted({b if a == start else a for a, b in self.circuits if start in (a, b)})
            hint = f"Bus {start} is joined to {', '.join(map(str, others)) or 'no bus'}."
            raise InputError(f"the case has no branch between buses {start} and {end}. {hint}")
        if circuit is not None and not 1 <= circuit <= len(found):
            raise InputError(f"{start}-{end} has circuits 1 to {len(found)}, not {circuit}.")
        return found if circuit is None else [found[circuit - 1]]

    def one(self, name: str | int) -> int:
        """The branch with a label such as "42-49#2", or with a row number counted from 1."""
        if isinstance(name, int):
            if not 1 <= name <= len(self.ends):
                raise InputError(f"the case has branches 1 to {len(self.ends)}, not {name}.")
            return name - 1
        if not (label := _LABEL.fullmatch(name)):
            raise InputError(f'{name!r:.60} is not a line such as "12-13" or "42-49#2".')
        found = self.between(int(label[1]), int(label[2]), int(label[3]) if label[3] else None)
        if len(found) > 1:
            raise InputError(f"{name} could mean {' or '.join(map(self.label, found))}.")
        return found[0]

    def select(self, line: Line) -> list[int]:
        """The branches that a [[line]] entry is about."""
        if line.branch is not None and (line.from_bus, line.to_bus, line.circuit) == (None,) * 3:
            return [self.one(line.branch)]
        if line.from_bus is None or line.to_bus is None:
            raise InputError("a line needs from_bus and to_bus, or branch (its row in the case).")
        found = self.between(line.from_bus, line.to_bus, line.circuit)
        if line.branch is None:
            return found
        if self.one(line.branch) not in found:
            actual = self.label(line.branch - 1)
            raise InputError(f"branch {line.branch} is {actual}, not {self.label(found[0])}.")
        return [line.branch - 1]


@dataclass(frozen=True, eq=False)
class BranchSettings:
    """One entry for each branch of the case."""

    limits: Floats  # MW, and ∞ where there is none
    no_base_flow: Ints
    tau: Floats
    theta0: Floats  # NaN where it was not measured
    ratings: dict[int, ThermalRating]  # of the branches that have a conductor
    notes: tuple[str, ...]


def branch_settings(settings: Settings, case: Grid) -> BranchSettings:
    """Apply [limits] to the case as it was read, and then each [[line]] entry."""
    options = settings.options
    by_flow = options.limits.basis == "base_flow"
    basis = np.abs(np.nan_to_num(case.flows)) if by_flow else case.ratings
    has_no_basis = basis <= (_NO_FLOW * basis.max(initial=0) if by_flow else 0)
    limits = np.where(has_no_basis, 0, options.limits.factor * basis)
    tau, theta0 = np.full(len(limits), options.tau), np.full(len(limits), np.nan)
    ratings = {}

    entries, notes = _entries_by_branch(settings.lines, case)
    for branch, sources in entries.items():
        values = {key: getattr(line, key) for key, line in sources.items()}
        if rating := conductor_rating(sources, options, base_kv(case, branch)):
            ratings[branch] = rating
            values = {"limit": rating.limit, "tau": rating.tau} | values
            if "initial_celsius" in values:
                values["initial_temperature"] = rating.theta(values["initial_celsius"])
        if "limit" in values:
            limits[branch], has_no_basis[branch] = values["limit"], False
        tau[branch] = values.get("tau", options.tau)
        theta0[branch] = values.get("initial_temperature", np.nan)
    return BranchSettings(
        limits=np.where(limits > 0, limits, np.inf),
        no_base_flow=np.flatnonzero(has_no_basis & by_flow),
        tau=tau,
        theta0=theta0,
        ratings=ratings,
        notes=notes,
    )


def _entries_by_branch(
    lines: tuple[Line, ...], case: Grid
) -> tuple[dict[int, dict[str, Line]], tuple[str, ...]]:
    """For each branch, the entry that gives each of its keys. Also notes for the results."""
    if not lines:
        return {}, ()
    index = BranchIndex(case)
    entries: defaultdict[int, dict[str, Line]] = defaultdict(dict)
    shared_limits = []
    for line in lines:
        with blamed_on(line):
            branches = index.select(line)
        if len(branches) > 1 and line.limit:
            shared_limits.append(f"{line.from_bus}-{line.to_bus}")
        for key, branch in product(line.given(), branches):
            if key in _IDENTIFYING_KEYS:
                continue
            if (first := entries[branch].setdefault(key, line)) is not line:
                label = index.label(branch)
                hint = " Tell parallel lines apart with circuit." if "#" in label else ""
                raise line.error(f"{label} already has its {key} from {first.place()}.{hint}")
    if not shared_limits:
        return entries, ()
    which = first_few(shared_limits)
    return entries, (
        f"The limit given for {which} applies to each parallel circuit, not to their sum.",
    )


def left_out(branches: BranchSettings, grid: Grid) -> dict[str, Ints]:
    """The branches that are not monitored, each under one reason."""
    idle = np.zeros(len(grid.flows), dtype=bool)
    idle[branches.no_base_flow] = True
    reasons = {
        "out of service": ~grid.in_service,
        "no base flow": grid.in_service & idle,
        "unlimited": grid.in_service & ~idle & np.isinf(branches.limits),
    }
    return {reason: np.flatnonzero(mask) for reason, mask in reasons.items() if mask.any()}
