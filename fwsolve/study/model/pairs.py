"""Pairs of a line and an outage, each as one row of `Lines`. Importing this imports JAX.

The outage comes at time 0. So a pair has the flow and the sensitivities of the grid without that
branch, and starts at the temperature that the line had in the intact grid.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fwsolve.arrays import Bools, Floats, Ints
from fwsolve.grid import Grid
from fwsolve.grid.conductors import ThermalRating
from fwsolve.overload.lines import Lines

INTACT = -1  # in place of the index of an outage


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
        milder: how many more were left out, as worse outages already make the line unsafe.
    """

    lines: Lines
    branches: Ints
    outages: Ints
    factors: Floats
    limits: Floats
    cutoff: float
    screened: int
    unaffected: int
    milder: int
    _grid: Grid
    _ratings: dict[int, ThermalRating]
    _has_outages: bool  # the study asks for them, even if no pair is left

    def __len__(self) -> int:
        return len(self.branches)

    def __repr__(self) -> str:
        left_out = self.screened + self.unaffected + self.milder
        return f"<Pairs: {len(self):,} kept, {left_out:,} left out>"

    @property
    def labels(self) -> tuple[str, ...]:
        return self.lines.labels or ()

    def ranks(self) -> Ints:
        """Each pair's place among those of its line, from 0, by a guess at which is the worst.

        The guess is the move of the injections that takes the flow to the limit. The intact line
        comes first.
        """
        size = np.linalg.norm(self.lines.sensitivity, axis=1)
        move = (1 - np.abs(self.lines.flow)) / np.maximum(size, np.finfo(np.float32).tiny)
        is_past = np.abs(self.lines.flow) >= 1
        guess = np.where(is_past, -np.abs(self.lines.flow), move)
        order = np.lexsort((guess, self.outages != INTACT, self.branches))
        ranks = np.empty(len(self), np.int64)
        ranks[order] = np.arange(len(self)) - np.searchsorted(
            self.branches[order], self.branches[order]
        )
        return ranks

    def without_milder(self, dropped: Bools) -> "Pairs":
        kept = np.flatnonzero(~dropped)
        arrays = {
            name: getattr(self, name)[kept] for name in ("branches", "outages", "factors", "limits")
        }
        return replace(self, lines=self.lines.select(kept), milder=int(dropped.sum()), **arrays)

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
        return {"pairs_left_out": counts | {"milder": self.milder}} if self._has_outages else {}

    def remarks(self) -> list[str]:
        """Sentences on the pairs that were left out."""
        remarks = []
        if self.screened:
            proof = f"shown to have a rate of {self.cutoff:.4g} or more"
            remarks.append(f"Pairs of line and outage left out, as {proof}: {self.screened:,}.")
        if self.unaffected:
            reason = "the outage changes nothing on the line"
            remarks.append(f"Pairs left out, as {reason}: {self.unaffected:,}.")
        if self.milder:
            reason = "worse outages already make the line unsafe (--cutoff solves them)"
            remarks.append(f"Pairs left out, as {reason}: {self.milder:,}.")
        return remarks
