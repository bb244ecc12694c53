"""The rates of a set of lines, and their paths."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, SupportsIndex, overload

import numpy as np

from fwsolve.action.mesh import Mesh
from fwsolve.action.path import Path
from fwsolve.arrays import Bools, Floats
from fwsolve.overload.heating import temperatures
from fwsolve.overload.lines import Lines
from fwsolve.overload.solve import Solved
from fwsolve.sde.equation import SDE
from fwsolve.sde.program import concrete, is_followed
from fwsolve.status import SETTLED, Status
from fwsolve.table import Table, Tabular, rate_text

NAMES = ("current", "lower_bound", "taylor", "first_order", "temperature")


@dataclass(frozen=True, eq=False, repr=False)
class OverloadPath(Path):
    """The most likely path to one line's overload. It ends at the time of overload."""

    line: Lines = field(kw_only=True)

    @cached_property
    def flow(self) -> Floats:
        """Y at `ts`, in units of the limit."""
        return self.line.flow[0] + (self.xs - self.sde.x0) @ self.line.sensitivity[0]

    @cached_property
    def temperature(self) -> Floats:
        """Θ at `ts`; the limit is 1."""
        line, found = self.line, self._found
        if len(self.ts) < 2:
            return line._start[: len(self.ts)]
        if not line.tau[0]:
            return self.flow**2
        mesh = Mesh(self.ts)
        flows = line.flow + found.mesh.path_at(found.path, mesh.ts) @ line.sensitivity.T
        heat = temperatures(mesh, flows, line.tau[0], line._start)
        return np.r_[line._start, heat[mesh.degree - 1 :: mesh.degree, 0]]

    def _columns(self) -> dict[str, Any]:
        return super()._columns() | {"flow": self.flow, "temperature": self.temperature}


@dataclass(frozen=True, eq=False)
class _Paths(Sequence[OverloadPath]):
    """Built on demand, since a large grid has more paths than anyone looks at."""

    sde: SDE
    lines: Lines
    solved: Solved

    def __len__(self) -> int:
        return len(self.lines)

    @overload
    def __getitem__(self, row: int) -> OverloadPath: ...

    @overload
    def __getitem__(self, row: slice) -> list[OverloadPath]: ...

    def __getitem__(self, row: int | slice) -> OverloadPath | list[OverloadPath]:
        if isinstance(row, slice):
            return [self[one] for one in range(len(self))[row]]
        found = self.solved.candidate(range(len(self))[row])
        return OverloadPath(
            *(found.rate, found.error, found.status, found.reason, self.sde),
            line=self.lines.select([row]),
            _window=self.solved.problem.window,
            _found=found,
        )


@dataclass(frozen=True, eq=False, repr=False)
class LineRates(Tabular):
    """One rate for each line. Every array has shape (L,).

    Read `rate` with `status`: where `converged` is false it is a lower bound ("above"), the best
    that was found ("inaccurate"), or NaN ("failed", "not applicable"); `reason(line)` says why.
    """

    rate: Any
    error: Floats  # an estimate of the absolute error
    status: np.ndarray
    time: Floats  # of the overload; NaN if there is no path
    paths: Sequence[OverloadPath]  # for the two expansions, those of `current`
    _lines: Lines = field(kw_only=True)
    _reasons: dict[int, str] = field(kw_only=True)

    @cached_property
    def converged(self) -> Bools:
        first, second, third = (self.status == str(status) for status in SETTLED)
        return first | second | third

    def reason(self, line: SupportsIndex) -> str:
        """Why this line has no converged rate; empty if it has one."""
        above = "it is above the cutoff" if self.status[line] == Status.ABOVE else ""
        return self._reasons.get(range(len(self.status))[line]) or above

    def _texts(self, digits: int = 7) -> list[str]:
        columns = zip(concrete(self.rate), self.error, self.status, strict=True)
        return [rate_text(*row, digits) for row in columns]

    @property
    def _plain(self) -> Any:
        """The rates with NaN wherever a bare number would mislead."""
        mask = np.where(self.converged, 0, np.nan)
        return (
            self.rate + mask
            if is_followed(self.rate)
            else np.where(self.converged, self.rate, mask)
        )

    def _shown(self) -> Table:
        errors = [f"{error:.1g}" if np.isfinite(error) else "" for error in self.error]
        columns = {"rate": self._texts(), "error": errors, "status": self.status, "time": self.time}
        return Table({"line": self._lines._names} | columns)

    def _columns(self, name: str, prefix: str) -> dict[str, Any]:
        unsettled = np.where(self.converged, np.nan, self.rate)
        return {
            name: self._plain,
            f"{prefix}error": self.error,
            f"{prefix}status": self.status,
            f"{prefix}unconverged": unsettled,
        }

    def _data(self) -> Table:
        return Table({"line": self._lines._names} | self._columns("rate", "") | {"time": self.time})


@dataclass(frozen=True, eq=False, repr=False)
class DecayRates(Tabular):
    """The five rates of each line.

    Each attribute is an array (L,), with NaN where the rate did not converge or does not apply.
    `rates["temperature"]`, and likewise for each name, has the errors, statuses and paths.
    """

    _results: dict[str, LineRates]

    def __getitem__(self, name: str) -> LineRates:
        return self._results[name]

    @property
    def current(self) -> Floats:
        """The least action with |Y| = 1."""
        return self["current"]._plain

    @property
    def lower_bound(self) -> Floats:
        """The least action with |Y| = α, where α² = (1 − θ₀e^(−T/τ))/(1 − e^(−T/τ))."""
        return self["lower_bound"]._plain

    @property
    def taylor(self) -> Floats:
        """The heuristic current + τ(K(T) − K(0)), with K = ½|u|² on the path of `current`."""
        return self["taylor"]._plain

    @property
    def first_order(self) -> Floats:
        """The true expansion in τ, current + τ(K(0) + K(T)/2)."""
        return self["first_order"]._plain

    @property
    def temperature(self) -> Floats:
        """The least action with Θ = 1."""
        return self["temperature"]._plain

    def _shown(self) -> Table:
        names = self["current"]._lines._names
        return Table({"line": names} | {name: self[name]._texts() for name in NAMES})

    def _data(self) -> Table:
        columns: dict[str, Any] = {"line": self["current"]._lines._names}
        for name in NAMES:
            columns |= self[name]._columns(name, f"{name}_")
        return Table(
            columns | {f"{name}_time": self[name].time for name in ("current", "temperature")}
        )
