"""Forming pairs from distribution factors, in chunks of bounded memory. This imports JAX."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fwsolve.arrays import Bools, Floats, Ints
from fwsolve.errors import InputError
from fwsolve.grid import Grid
from fwsolve.grid.outages import OutageFactors, outage_factors
from fwsolve.overload.lines import Lines
from fwsolve.study.model.branches import BranchIndex, BranchSettings
from fwsolve.study.model.lines import lines_with
from fwsolve.study.model.pairs import INTACT, Pairs
from fwsolve.study.model.screening import Screen

_MOST_ENTRIES = 30_000_000  # pairs × states that are kept: 240 MB, of which the solver makes copies
_MOST_PAIRS = 500_000
_ENTRIES_AT_ONCE = 2_000_000  # pairs × states that are formed for the screen
_WEAK_PROOFS = 0.1  # if they leave this share of the pairs, the solver finds each branch's reach,
_MANY_OUTAGES = 20  # provided that it saves solves: a line with more pairs than this repays six


class _Rows(NamedTuple):
    """Some pairs, in units of their lines' limits."""

    positions: Ints  # among the monitored lines
    outages: Ints
    factors: Floats
    flow: Floats
    sensitivity: Floats

    def where(self, kept: Bools) -> "_Rows":
        return _Rows(*(column[kept] for column in self))


def _joined(parts: list[_Rows]) -> _Rows:
    return _Rows(*map(np.concatenate, zip(*parts, strict=True)))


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
        lines, sensitivity = self.lines, self._start[1]
        lines = Lines(lines.sensitivity, lines.flow, lines.tau * with_inertia, lines._start)
        reach = screen.reach(sensitivity)
        parts = self._not_proved(outages, screen, lines, reach)
        left = sum(len(part.flow) for part in parts)
        if left > max(_WEAK_PROOFS * len(outages) * len(lines), _MANY_OUTAGES * len(reach)):
            reach = screen.solved_reach(sensitivity, reach)
            parts = self._not_proved(outages, screen, lines, reach)
        if parts:
            parts = [self._not_harmless(_joined(parts), screen, lines, reach)]
        return self._assemble(parts, screen.cutoff)

    def _not_proved(
        self, outages: Ints, screen: Screen, lines: Lines, reach: Floats
    ) -> list[_Rows]:
        """Those that pass neither the triangle inequality nor a bound of their own."""
        tau, theta0, flows = lines.tau, lines._start, self._start[0]
        room = screen.safe_flow(tau, theta0) * self._limits - reach[self.monitored]
        parts: list[_Rows] = []
        self.screened = self.unaffected = 0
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
        return parts

    def _not_harmless(self, rows: _Rows, screen: Screen, lines: Lines, reach: Floats) -> _Rows:
        """Those whose outage changes the flow by more than the intact line can spare."""
        crowded = np.flatnonzero(np.bincount(rows.positions, minlength=1) > _MANY_OUTAGES)
        if not len(crowded):
            return rows
        harmless = np.zeros(len(lines))
        harmless[crowded] = screen.harmless_change(lines.select(crowded))
        change = np.abs(rows.flow - lines.flow[rows.positions])
        change += np.abs(rows.factors) * reach[rows.outages] / self._limits[rows.positions]
        is_harmless = change < harmless[rows.positions]
        self.screened += int(is_harmless.sum())
        return rows.where(~is_harmless)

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
            rows = _joined([intact, *parts])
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
            milder=0,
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
