"""The rates of a set of lines, and their paths."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import SupportsIndex, overload

import numpy as np

from fwsolve.action.mesh import Mesh
from fwsolve.action.minimize import other_minima
from fwsolve.action.path import Path
from fwsolve.action.search.outcomes import LOCAL, PROVED, Outcomes
from fwsolve.arrays import Bools, Floats, Ints
from fwsolve.overload.lines import Lines
from fwsolve.sde.equation import SDE
from fwsolve.sde.trace.tracing import concrete
from fwsolve.status import SETTLED, Route, Status
from fwsolve.table import Cells, Table, Tabular, rate_text

NAMES = ("current", "lower_bound", "taylor", "first_order", "temperature")


@dataclass(frozen=True, eq=False, repr=False)
class OverloadPath(Path):
    """The most likely path to one line's overload. It ends at the time of overload.

    It has all that a `Path` has, and the line's flow and temperature on the way.

    Attributes:
        line: The line, alone.

    Examples:
        >>> sde, lines = fw.ou(0, gamma=1, volatility=1), fw.Lines([[1.0]], flow=[0.6], tau=0.5)
        >>> path = fw.temperature_rate(sde, lines, horizon=1).paths[0]
        >>> path.temperature[[0, -1]].round(4)
        array([0.36, 1.  ])
    """

    line: Lines = field(kw_only=True)

    @cached_property
    def flow(self) -> Floats:
        """Y at `ts`, (n,), in units of the limit."""
        return self.line.flow[0] + (self._states - self._window.x0) @ self.line.sensitivity[0]

    @cached_property
    def temperature(self) -> Floats:
        """Θ at `ts`, (n,). The limit is 1."""
        line, found = self.line, self._found
        if len(self.ts) < 2:
            return line._start[: len(self.ts)]
        if not line.tau[0]:
            return self.flow**2
        mesh = Mesh(self.ts)
        flows = line.flow + found.path_at(mesh.ts) @ line.sensitivity.T
        heat = line._start + mesh.integrated((flows**2 - line._start) / line.tau, 1 / line.tau[0])
        return np.r_[line._start, heat[mesh.degree - 1 :: mesh.degree, 0]]

    def _columns(self) -> dict[str, Floats]:
        return super()._columns() | {"flow": self.flow, "temperature": self.temperature}


@dataclass(frozen=True, eq=False)
class _Paths(Sequence[OverloadPath]):
    """Built on demand, since a large grid has more paths than anyone looks at."""

    sde: SDE
    lines: Lines
    solved: Outcomes

    def __len__(self) -> int:
        return len(self.lines)

    @overload
    def __getitem__(self, row: int) -> OverloadPath: ...

    @overload
    def __getitem__(self, row: slice) -> list[OverloadPath]: ...

    def __getitem__(self, row: int | slice) -> OverloadPath | list[OverloadPath]:
        if isinstance(row, slice):
            return [self[one] for one in range(len(self))[row]]
        solved, row = self.solved, range(len(self))[row]
        found = solved.best(row)
        return OverloadPath(
            found.rate,
            found.error,
            found.status,
            solved.reason(row) or found.reason,
            self.sde,
            line=self.lines.select([row]),
            starts=int(solved.starts[row]),
            iterations=int(solved.iterations[row]),
            _window=solved.window,
            _found=found,
            _minima=partial(other_minima, solved, row),
        )


@dataclass(frozen=True, eq=False, repr=False)
class LineRates(Tabular):
    """One rate for each line. Every array has shape (L,).

    Attributes:
        rate: Read it with `status`: where `converged` is false it is a lower bound ("above"), the
            best that was found ("inaccurate"), or NaN ("failed", "not applicable").
        error: An estimate of the absolute error.
        status: How each solve ended: the values of `Status`. `reason(line)` says more.
        time: Of the overload; NaN if there is no path.
        paths: The likeliest path of each line. For the two expansions, those of `current`.
        route: What each rate came from: the values of `Route`.
        starts: How many starts each search descended from.
        iterations: How many steps they took in all.
    """

    rate: Floats
    error: Floats
    status: np.ndarray
    time: Floats
    paths: Sequence[OverloadPath]
    route: np.ndarray = field(kw_only=True)
    starts: Ints = field(kw_only=True)
    iterations: Ints = field(kw_only=True)
    _lines: Lines = field(kw_only=True)
    _reasons: dict[int, str] = field(kw_only=True)

    @classmethod
    def _of(cls, solved: Outcomes, sde: SDE, lines: Lines) -> "LineRates":
        return cls(
            solved.rate,
            solved.error,
            solved.status,
            solved.time,
            _Paths(sde, lines, solved),
            route=solved.route,
            starts=solved.starts,
            iterations=solved.iterations,
            _lines=lines,
            _reasons=solved.reasons,
        )

    @property
    def local(self) -> Bools:
        """Where the rate is a bound ("above") that rests on local solves, and not on a proof."""
        return (self.status == Status.ABOVE) & (self.route != Route.BOUND)

    @cached_property
    def converged(self) -> Bools:
        """Where `rate` is the rate, within `error`."""
        return np.isin(self.status, SETTLED)

    def reason(self, line: SupportsIndex) -> str:
        """Why a line has no converged rate.

        Args:
            line: Its position, from 0.

        Returns:
            A phrase, which is empty if the rate converged.
        """
        above = ""
        if self.status[line] == Status.ABOVE:
            above = (
                f"it is above the cutoff: {PROVED if self.route[line] == Route.BOUND else LOCAL}"
            )
        return self._reasons.get(range(len(self.status))[line]) or above

    def _texts(self, digits: int = 7) -> list[str]:
        columns = zip(concrete(self.rate), self.error, self.status, self.local, strict=True)
        return [
            rate_text(rate, error, status, digits, local=local)
            for rate, error, status, local in columns
        ]

    @property
    def _plain(self) -> Floats:
        """The rates with NaN wherever a bare number would mislead."""
        return self.rate + np.where(self.converged, 0, np.nan)  # a sum, so that jax.grad follows it

    def _shown(self) -> Table:
        errors = [f"{error:.1g}" if np.isfinite(error) else "" for error in self.error]
        columns = {"rate": self._texts(), "error": errors, "status": self.status, "time": self.time}
        return Table({"line": self._lines._names} | columns)

    def _columns(self, name: str, prefix: str) -> dict[str, Cells]:
        unsettled = np.where(self.converged, np.nan, self.rate)
        return {
            name: self._plain,
            f"{prefix}error": self.error,
            f"{prefix}status": self.status,
            f"{prefix}unconverged": unsettled,
            f"{prefix}local": self.local,
            f"{prefix}route": self.route,
        }

    def _data(self) -> Table:
        return Table({"line": self._lines._names} | self._columns("rate", "") | {"time": self.time})


@dataclass(frozen=True, eq=False, repr=False)
class DecayRates(Tabular):
    """The five rates of each line.

    Each attribute is an array (L,), with NaN where the rate did not converge or does not apply.
    `rates["temperature"]`, and likewise for each name, is a `LineRates` with the errors, statuses
    and paths.

    Examples:
        >>> sde, lines = fw.ou(0, gamma=1, volatility=1), fw.Lines([[1.0]], flow=[0.6], tau=0.5)
        >>> rates = fw.decay_rates(sde, lines, horizon=1)
        >>> rates.temperature.round(3), rates["temperature"].status.tolist()
        (array([0.41]), ['converged'])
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
        columns: dict[str, Cells] = {"line": self["current"]._lines._names}
        for name in NAMES:
            columns |= self[name]._columns(name, f"{name}_")
        return Table(
            columns | {f"{name}_time": self[name].time for name in ("current", "temperature")}
        )
