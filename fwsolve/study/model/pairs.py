"""Pairs of a line and an outage, each as one row of `Lines`. Importing this imports JAX.

The outage comes at time 0. So a pair has the flow and the sensitivities of the grid without that
branch, and starts at the temperature that the line had in the intact grid.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fwsolve.arrays import Bools, Floats, Ints
from fwsolve.errors import InputError
from fwsolve.grid import Grid
from fwsolve.grid.conductors import ThermalRating
from fwsolve.grid.outages import OutageFactors, outage_factors
from fwsolve.overload.lines import Lines
from fwsolve.study.model.branches import BranchIndex, BranchSettings
from fwsolve.study.model.lines import lines_with
from fwsolve.study.model.screening import Screen

INTACT = -1  # in place of the index of an outage

_MOST_ENTRIES = 30_000_000  # pairs × states that are kept: 240 MB, of which the solver makes copies
_MOST_PAIRS = 500_000
_ENTRIES_AT_ONCE = 2_000_000  # pairs × states that are formed for the screen


def in_words(label: str) -> str:
    return label.replace("|", " after the outage of ")


@dataclass(frozen=True, eq=False, repr=False)
class Pairs:
    """A study's lines in the intact grid, and then after each of its outages.

    Attributes:
        lines: a row for each pair, labelled "12-13" in the intact grid and "12-13|6-13" after the
            outage of 6-13.
        branches: (P,) the index of the line in the grid.
        outages: (P,) the index of the branch that is out, or −1 for the intact grid.
        factors: (P,) the share of the lost branch's flow that moves to the line.
        limits: (P,) MW.
        screened: how many more pairs were left out, as their rate is at least `cutoff`.
        unaffected: how many more were left out, as the outage changes nothing on the line.
    """

    lines: Lines
    branches: Ints
    outages: Ints
    factors: Floats
    limits: Floats
    cutoff: float
    screened: int
    unaffected: int
    _grid: Grid
    _ratings: dict[int, ThermalRating]
    _has_outages: bool  # the study asks for them, even if no pair is left

    def __len__(self) -> int:
        return len(self.branches)

    def __repr__(self) -> str:
        return f"<Pairs: {len(self):,} kept, {self.screened + self.unaffected:,} left out>"

    @property
    def labels(self) -> tuple[str, ...]:
        return self.lines.labels or ()

    def describe(self, row: int) -> str:
        return in_words(self.labels[row])

    @cached_property
    def identity(self) -> dict[str, list[str | int | None]]:
        """The columns that say which pair a row of results is about. Branches count from 1."""
        names = [label.partition("|") for label in self.labels]
        columns: dict[str, list[str | int | None]] = {
            "line": [line for line, _, _ in names],
            "branch": (self.branches + 1).tolist(),
            "from_bus": self._grid.from_bus[self.branches].tolist(),
            "to_bus": self._grid.to_bus[self.branches].tolist(),
        }
        if self._has_outages:
            columns["outage_line"] = [outage or None for _, _, outage in names]
            columns["outage_branch"] = [branch + 1 or None for branch in self.outages.tolist()]
        return columns

    def celsius(self, theta: Floats) -> Floats:
        """Each row's normalised temperature in °C, or NaN if its line has no conductor."""
        degrees = np.full(len(self), np.nan)
        for branch, rating in self._ratings.items():
            rows = self.branches == branch
            degrees[rows] = rating.celsius(theta[rows])
        return degrees

    @cached_property
    def temperatures(self) -> dict[str, Floats]:
        """Columns in °C, if any line has a conductor."""
        if not self._ratings:
            return {}
        return {
            "initial_celsius": self.celsius(self.lines._start),
            "steady_celsius": self.celsius(self.lines.flow**2),
            "max_celsius": self.celsius(np.ones(len(self))),
        }

    def shown_names(self) -> dict[str, list[str]]:
        """For a table: the line, and the outage if the study has any."""
        names = [label.partition("|") for label in self.labels]
        columns = {"line": [line for line, _, _ in names]}
        if self._has_outages:
            columns["outage"] = [outage or "none" for _, _, outage in names]
        return columns

    def shown_temperatures(self) -> list[str]:
        """For a table: "60 → 115 of 100" is at the start, once steady, and at most."""
        texts = []
        for start, steady, most in zip(*self.temperatures.values(), strict=True):
            change = "" if f"{start:.0f}" == f"{steady:.0f}" else f" → {steady:.0f}"
            texts.append("" if np.isnan(most) else f"{start:.0f}{change} of {most:g}")
        return [text.replace("inf", "melting") for text in texts]

    def summary(self) -> dict[str, object]:
        """For JSON: what was left out, if the study has outages."""
        counts = {"screened": self.screened, "cutoff": self.cutoff, "unaffected": self.unaffected}
        return {"pairs_left_out": counts} if self._has_outages else {}

    def remarks(self) -> list[str]:
        """Sentences on the pairs that were left out."""
        remarks = []
        if self.screened:
            proof = f"proved to have a rate of {self.cutoff:.4g} or more"
            remarks.append(f"Pairs of line and outage left out, as {proof}: {self.screened:,}.")
        if self.unaffected:
            reason = "the outage changes nothing on the line"
            remarks.append(f"Pairs left out, as {reason}: {self.unaffected:,}.")
        return remarks


class _Rows(NamedTuple):
    """Some pairs, in units of their lines' limits."""

    positions: Ints  # among the monitored lines
    outages: Ints
    factors: Floats
    flow: Floats
    sensitivity: Floats

    def where(self, kept: Bools) -> "_Rows":
        return _Rows(*(column[kept] for column in self))


@dataclass(eq=False)
class PairBuilder:
    """Makes the pairs of one intact grid, once."""

    grid: Grid
    settings: BranchSettings
    monitored: Ints
    lines: Lines  # the monitored ones
    start: Callable[[], tuple[Floats, Floats]]  # every branch's flow and sensitivity, in MW
    screened: int = 0
    unaffected: int = 0

    def intact(self) -> Pairs:
        return self._assemble([], np.inf, has_outages=False)

    def every(self, outages: Ints) -> Pairs:
        """Every line after every outage but its own."""
        parts: list[_Rows] = []
        for chunk in outage_factors(self.grid, outages, self.monitored):
            parts += self._formed(chunk, chunk.lines[:, None] != chunk.outages)
            self._require_room(parts)
        return self._assemble(parts, np.inf)

    def chosen(self, branches: Ints, outages: Ints) -> Pairs:
        """The line `branches[i]` after `outages[i]`, for each i."""
        parts: list[_Rows] = []
        count = len(self.grid.flows)
        for chunk in outage_factors(self.grid, np.unique(outages), self.monitored):
            codes = chunk.lines[:, None] * count + chunk.outages
            parts += self._formed(chunk, np.isin(codes, branches * count + outages))
        return self._assemble(parts, np.inf)

    def unsettled(self, outages: Ints, screen: Screen, with_inertia: bool) -> Pairs:
        """The pairs that differ from their intact line, and that `screen` does not clear."""
        flows, sensitivity = self._start
        tau, theta0 = self.lines.tau * with_inertia, self.lines._start
        reach = screen.reach(sensitivity)
        room = screen.safe_flow(tau, theta0) * self._limits - reach[self.monitored]
        parts = []
        for chunk in outage_factors(self.grid, outages, self.monitored):
            is_pair = chunk.lines[:, None] != chunk.outages
            differs = is_pair & (chunk.factors != 0)
            with np.errstate(invalid="ignore"):  # 0 × ∞, where the pair does not differ
                needed = np.abs(chunk.flows(flows)) + np.abs(chunk.factors) * reach[chunk.outages]
            self.unaffected += int(np.count_nonzero(is_pair & ~differs))
            self.screened += int(np.count_nonzero(differs))
            for rows in self._formed(chunk, differs & ~(needed < room[:, None])):
                own = Lines(
                    rows.sensitivity, rows.flow, tau[rows.positions], theta0[rows.positions]
                )
                parts.append(rows.where(~screen.clears(own)))
                self.screened -= len(parts[-1].flow)
                self._require_room(parts)
        return self._assemble(parts, screen.cutoff)

    @cached_property
    def _start(self) -> tuple[Floats, Floats]:
        return self.start()

    @cached_property
    def _limits(self) -> Floats:
        return self.settings.limits[self.monitored]

    def _formed(self, chunk: OutageFactors, wanted: Bools) -> Iterator[_Rows]:
        flows, sensitivity = self._start
        after = chunk.flows(flows)
        all_columns, all_rows = np.nonzero(wanted.T)  # outage by outage
        size = max(_ENTRIES_AT_ONCE // sensitivity.shape[1], 1)
        for first in range(0, len(all_rows), size):
            rows, columns = all_rows[first : first + size], all_columns[first : first + size]
            limits = self._limits[rows]
            yield _Rows(
                positions=rows,
                outages=chunk.outages[columns],
                factors=chunk.factors[rows, columns],
                flow=after[rows, columns] / limits,
                sensitivity=chunk.sensitivities(sensitivity, rows, columns) / limits[:, None],
            )

    def _require_room(self, parts: list[_Rows]) -> None:
        most = min(_MOST_PAIRS, _MOST_ENTRIES // self.lines.sensitivity.shape[1])
        if sum(len(part.flow) for part in parts) > most:
            raise InputError(
                f"More than {most:,} pairs of line and outage would have to be solved. List fewer "
                "outages, give a lower cutoff, or start from a dispatch that is safe without them."
            )

    def _assemble(self, parts: list[_Rows], cutoff: float, has_outages: bool = True) -> Pairs:
        lines, count = self.lines, len(self.lines)
        intact = _Rows(
            np.arange(count), np.full(count, INTACT), np.zeros(count), lines.flow, lines.sensitivity
        )
        rows = intact
        if parts:
            rows = _Rows(*map(np.concatenate, zip(intact, *parts, strict=True)))
            known = lines._start[rows.positions]
            known[:count] = self.settings.theta0[self.monitored]
            tau = lines.tau[rows.positions]
            lines = lines_with(rows.sensitivity, rows.flow, tau, known, self._labels(rows))
        return Pairs(
            lines=lines,
            branches=self.monitored[rows.positions],
            outages=rows.outages,
            factors=rows.factors,
            limits=self._limits[rows.positions],
            cutoff=cutoff,
            screened=self.screened,
            unaffected=self.unaffected,
            _grid=self.grid,
            _ratings=self.settings.ratings,
            _has_outages=has_outages,
        )

    def _labels(self, rows: _Rows) -> list[str]:
        index, names = BranchIndex(self.grid), self.lines.labels or ()
        endings = {
            k: "" if k == INTACT else f"|{index.label(k)}" for k in set(rows.outages.tolist())
        }
        pairs = zip(rows.positions.tolist(), rows.outages.tolist(), strict=True)
        return [names[position] + endings[outage] for position, outage in pairs]
