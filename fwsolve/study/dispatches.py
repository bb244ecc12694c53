"""The results of a study's OPF: one dispatch, one for each region, and those over probabilities."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fwsolve.arrays import Floats
from fwsolve.capacity.kinds import checked_region
from fwsolve.grid import Grid
from fwsolve.probability.results import Probability
from fwsolve.study.probability import probability_columns
from fwsolve.table import Table, Tabular


@dataclass(frozen=True, eq=False, repr=False)
class RegionDispatch(Tabular):
    """The cheapest dispatch in one region.

    Attributes:
        status: "optimal", "infeasible", "not converged" or "not applicable". Unless it is the
            first, the costs are NaN and there is no `grid`.
        cost: an hour, in the case's currency.
        cost_of_uncertainty: the rise over the deterministic cost, as a fraction.
        grid: at the dispatch, which is `grid.generators.output` in MW.
        lines: those that bind the dispatch, or those at fault if there is none. "12-13|6-13" is
            line 12-13 after the outage of 6-13.
        reason: why there is no dispatch, or what did not converge.
        verdict: "safe", "unsafe" or "unknown", by the exact temperature rate at this dispatch. In
            the "probability" region, it is by `overload_probability`.
        least_rate: the least exact rate, or NaN if it did not converge or was only shown to be far
            above the target.
        missed: the lines that fall short of the target.
        overload_probability: in the "probability" region, the probability that any line overloads,
            by importance sampling.
        required_rate: in that region, the temperature rate that every line is held to.
    """

    status: str
    cost: float = math.nan
    cost_of_uncertainty: float = math.nan
    grid: Grid | None = None
    lines: tuple[str, ...] = ()
    reason: str = ""
    verdict: str = "unknown"
    least_rate: float = math.nan
    missed: tuple[str, ...] = ()
    _least_text: str = ""
    _least_line: str = ""
    overload_probability: Probability | None = field(default=None, kw_only=True)
    required_rate: float = field(default=math.nan, kw_only=True)

    @property
    def _unsettled(self) -> bool:
        return self.status == "not converged" or (self.grid is not None and bool(self.reason))

    def _data(self) -> Table:
        if self.grid is None:
            return Table({"status": [self.status], "reason": [self.reason]})
        units = self.grid.generators
        rows = np.arange(len(units.bus)) + 1
        return Table({"generator": rows, "bus": units.bus, "output_mw": units.output})

    _shown = _data


@dataclass(frozen=True, eq=False, repr=False)
class Dispatches(Tabular):
    """`dispatches["temperature"]`, and likewise for each region, is a `RegionDispatch`.

    Attributes:
        probability: the target p.
    """

    probability: float
    _results: dict[str, RegionDispatch]

    def __getitem__(self, region: str) -> RegionDispatch:
        return self._results[checked_region(region, self.regions)]

    @property
    def regions(self) -> tuple[str, ...]:
        """Their names: five, and "probability" if that is the study's measure."""
        return tuple(self._results)

    def _measure_columns(self, region: str) -> dict[str, float | str | None]:
        """What a region's verdict rests on, if that differs between the regions."""
        if "probability" not in self.regions:
            return {}
        found = self[region]
        return {
            "measure": "probability" if region == "probability" else "exponent",
            "required_rate": found.required_rate,
            **probability_columns(found.overload_probability, "overload_probability"),
        }

    def _records(self) -> list[dict[str, object]]:
        names = ("status", "cost", "cost_of_uncertainty", "verdict", "least_rate")
        return [
            {"probability": self.probability, "region": kind}
            | {name: getattr(found, name) for name in names}
            | {"lines": " ".join(found.lines), "missed": " ".join(found.missed)}
            | self._measure_columns(kind)
            for kind, found in self._results.items()
        ]

    def _data(self) -> Table:
        return _table(self._records())

    def _shown(self) -> Table:
        results = self._results.values()
        return Table(
            {
                "region": self.regions,
                "cost": [f"{r.cost:.7g}" if r.grid else r.status for r in results],
                "cost of uncertainty": [_percent(r) for r in results],
                "least exact rate": [r._least_text for r in results],
                "verdict": [
                    r.verdict.replace("unsafe", "UNSAFE") if r.grid else "" for r in results
                ],
            }
        )


@dataclass(frozen=True, eq=False, repr=False)
class CostCurve(Tabular):
    """The `dispatches` at each of several `probabilities`.

    `curve["temperature"]`, and likewise for each region, holds the costs of uncertainty.

    Attributes:
        probabilities: (n,) the targets.
        dispatches: the result at each.
    """

    probabilities: Floats
    dispatches: tuple[Dispatches, ...]

    def __getitem__(self, region: str) -> Floats:
        return np.array([found[region].cost_of_uncertainty for found in self.dispatches])

    def _data(self) -> Table:
        return _table([row for found in self.dispatches for row in found._records()])

    def _shown(self) -> Table:
        def cell(found: RegionDispatch) -> str:
            flag = "" if found.verdict == "safe" else f" ({found.verdict})"
            return _percent(found) + flag if found.grid else found.status

        kinds = self.dispatches[0].regions[1:]
        columns = {kind: [cell(found[kind]) for found in self.dispatches] for kind in kinds}
        target = "target" if "probability" in kinds else "probability"
        return Table({target: [f"{p:.3g}" for p in self.probabilities]} | columns)


def _percent(found: RegionDispatch) -> str:
    return "" if math.isnan(found.cost_of_uncertainty) else f"{found.cost_of_uncertainty:z.2%}"


def _table(records: Sequence[dict[str, object]]) -> Table:
    return Table({name: [record[name] for record in records] for name in records[0]})
