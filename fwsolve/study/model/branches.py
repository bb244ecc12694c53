"""Which branches are monitored, under what names, limits and thermal settings."""

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from fwsolve.arrays import Floats, Ints
from fwsolve.errors import InputError
from fwsolve.grid import Grid
from fwsolve.study.file.schema import Line
from fwsolve.study.file.settings import Settings
from fwsolve.study.model.sites import blamed_on

_NO_FLOW = 1e-9  # of the largest flow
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
            others = sorted({a + b - start for a, b in self.circuits if start in (a, b)})
            hint = f"Bus {start} is joined to {str(others)[1:-1] or 'no bus'}."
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
        if line.branch is not None and line.from_bus is line.to_bus is line.circuit is None:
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
    notes: tuple[str, ...]


def branch_settings(settings: Settings, case: Grid) -> BranchSettings:
    """Apply [limits] to the case as it was read, and then each [[line]] entry."""
    count = len(case.flows)
    own = {key: np.full(count, np.nan) for key in ("limit", "tau", "initial_temperature")}
    notes = _fill_from_lines(own, settings.lines, case) if settings.lines else ()
    limits = settings.options.limits
    by_flow = limits.basis == "base_flow"
    basis = np.abs(case.flows) if by_flow else case.ratings
    absent = basis <= (_NO_FLOW * basis.max(initial=0) if by_flow else 0)
    unlisted = np.isnan(own["limit"])
    mw = np.where(unlisted, np.where(absent, 0, limits.factor * basis), own["limit"])
    return BranchSettings(
        limits=np.where(mw > 0, mw, np.inf),
        no_base_flow=np.flatnonzero(absent & unlisted & by_flow),
        tau=np.where(np.isnan(own["tau"]), settings.options.tau, own["tau"]),
        theta0=own["initial_temperature"],
        notes=notes,
    )


def _fill_from_lines(
    own: dict[str, Floats], lines: tuple[Line, ...], case: Grid
) -> tuple[str, ...]:
    index = BranchIndex(case)
    given: dict[tuple[int, str], Line] = {}
    shared_limits = []
    for line in lines:
        with blamed_on(line):
            branches = index.select(line)
        if len(branches) > 1 and line.limit:
            shared_limits.append(f"{line.from_bus}-{line.to_bus}")
        for key in (key for key in own if getattr(line, key) is not None):
            for branch in branches:
                if (first := given.setdefault((branch, key), line)) is not line:
                    hint = " Tell parallel lines apart with circuit." * ("#" in index.label(branch))
                    problem = f"{index.label(branch)} already has its {key} from {first.place()}."
                    raise line.error(problem + hint)
            own[key][branches] = getattr(line, key)
    if not shared_limits:
        return ()
    listed = ", ".join(shared_limits[:5]) + ", ..." * (len(shared_limits) > 5)
    return (f"The limit given for {listed} applies to each parallel circuit, not to their sum.",)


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
