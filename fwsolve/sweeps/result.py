"""A sweep's result: one tidy table, and a row for each point for people to read."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

from fwsolve.study.values import Axis
from fwsolve.sweeps.point import Outcome, PointStatus
from fwsolve.table import Table, Tabular, rate_text

_SHOWN_RATES = ("current", "taylor", "temperature")


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Tabular):
    """Shows each point's most exposed line. `records` and `to_pandas` have all the lines.

    Points count from 0 through the combinations of `axes`, the last of which varies fastest.
    """

    axes: dict[str, Axis]
    resumed: int  # how many points came from the journal
    _outcomes: list[Outcome]

    @property
    def statuses(self) -> tuple[str, ...]:
        """For each point: "solved", "not converged", "split" (by its outage) or "failed"."""
        return tuple(str(outcome.status) for outcome in self._outcomes)

    @property
    def converged(self) -> bool:
        """Whether every point was solved, or shown to split the grid."""
        return set(self.statuses) <= {PointStatus.SOLVED, PointStatus.SPLIT}

    def records(self) -> list[dict[str, Any]]:
        """A row for each point and line. A point that failed or split has one row, with no line."""
        names = next((list(o.columns) for o in self._outcomes if o.columns), ["line"])
        records = []
        for point, (values, outcome) in enumerate(self._points()):
            head = {"point": point, **values, "point_status": str(outcome.status)}
            columns = outcome.columns or {name: [None] for name in names}
            records += [
                head | dict(zip(columns, row, strict=True)) | {"point_reason": outcome.reason}
                for row in zip(*columns.values(), strict=True)
            ]
        return records

    def _points(self) -> Iterator[tuple[dict[str, Any], Outcome]]:
        for values, outcome in zip(product(*self.axes.values()), self._outcomes, strict=True):
            yield dict(zip(self.axes, values, strict=True)), outcome

    def _data(self) -> Table:
        records = self.records()
        return Table({name: [record[name] for record in records] for name in records[0]})

    def _shown(self) -> Table:
        head = ["point", *self.axes, "most exposed", *_SHOWN_RATES, "verdict", "status"]
        rows = []
        for point, (values, outcome) in enumerate(self._points()):
            texts = [f"{v:.6g}" if isinstance(v, float) else str(v) for v in values.values()]
            rows.append([str(point), *texts, *_first_line(outcome), str(outcome.status)])
        return Table(dict(zip(head, zip(*rows, strict=True), strict=True)))


def _first_line(outcome: Outcome) -> list[str]:
    if not outcome.columns:
        return [""] * (len(_SHOWN_RATES) + 2)
    first = {name: cells[0] for name, cells in outcome.columns.items()}
    rates = []
    for name in _SHOWN_RATES:
        status = first[f"{name}_status"]
        rate = first[f"{name}_unconverged" if status in ("above", "inaccurate") else name]
        rates.append(rate_text(rate, first[f"{name}_error"], status, 5))
    # Lines with no rate, or only a floor under it, have no order.
    ranked = first["temperature_status"] not in ("unreachable", "above")
    verdict = "UNSAFE" if outcome.verdict == "unsafe" else str(outcome.verdict)
    return [first["line"], *rates, verdict] if ranked else ["none", "", "", rates[-1], verdict]
