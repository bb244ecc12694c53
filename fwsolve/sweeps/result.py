"""A sweep's result: one tidy table, and a row for each point for people to read."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

from fwsolve.status import Status
from fwsolve.study.values import Axis
from fwsolve.sweeps.point import Outcome, PointStatus, Values
from fwsolve.table import Table, Tabular, rate_text

_SHOWN_RATES = ("current", "taylor", "temperature")
_SHOWN_DIGITS = 5
_VERDICTS = ("unsafe", "unknown", "safe")  # the gravest first

Record = dict[str, Any]  # a row of the table: numbers, text and None


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Tabular):
    """The rates of a study at each point of a sweep. Make one with `sweep`.

    It prints as each point's most exposed line. `records` and `to_pandas` have all the lines.

    Attributes:
        axes: the values of each swept key, in hours and MW. Points count from 0 through their
            combinations, with the last key varying fastest.
        resumed: how many points came from the journal.
        notes: sentences that the reader of the result should see, such as what was left out.

    Examples:
        >>> import fwsolve as fw
        >>> found = fw.sweep("ieee14", {"tau": ["15 min", "30 min"]})
        >>> found.axes, found.converged
        ({'tau': (0.25, 0.5)}, True)
    """

    axes: dict[str, Axis]
    resumed: int
    _outcomes: list[Outcome]
    notes: tuple[str, ...] = ()

    @property
    def statuses(self) -> tuple[str, ...]:
        """For each point: "solved", "not converged", "split" (by its outage) or "failed"."""
        return tuple(str(outcome.status) for outcome in self._outcomes)

    @property
    def converged(self) -> bool:
        """Whether every point was solved, or shown to split the grid."""
        return set(self.statuses) <= {PointStatus.SOLVED, PointStatus.SPLIT}

    @property
    def verdict(self) -> str:
        """One of "unsafe" if any point is, "safe" if all that have flows are, and "unknown"."""
        verdicts = {_verdict(o) for o in self._outcomes if o.status != PointStatus.SPLIT}
        return min(verdicts, key=_VERDICTS.index, default="unknown")

    def records(self) -> list[Record]:
        """Return a row for each point and line, all with the same keys.

        A point that failed or split has one row, in which the line's columns are None.
        """
        names = [name for outcome in self._outcomes for name in outcome.columns or ()]
        blank = dict.fromkeys(names or ["line"])
        records = []
        for point, outcome in enumerate(self._outcomes):
            head = {"point": point, **self._values[point], "point_status": str(outcome.status)}
            tail = {"point_reason": outcome.reason}
            records += [head | blank | line | tail for line in _lines(outcome) or [blank]]
        return records

    @cached_property
    def _values(self) -> list[Values]:
        return [dict(zip(self.axes, row, strict=True)) for row in product(*self.axes.values())]

    def _ranking(self) -> list[int]:
        """The points by verdict, then by their measure against their target. Splits come last."""

        def gravity(point: int) -> tuple[int, float]:
            outcome = self._outcomes[point]
            if outcome.status == PointStatus.SPLIT:
                return len(_VERDICTS), math.inf
            line = _most_exposed(outcome)
            margin = _rate(line, "temperature") / line["target_rate"] if line else math.inf
            if line and "any_probability" in line:
                margin = -line["any_probability_high"] / line["target_probability"]
            return _VERDICTS.index(_verdict(outcome)), -math.inf if math.isnan(margin) else margin

        return sorted(range(len(self._outcomes)), key=gravity)

    def _describe(self, point: int) -> str | None:
        """Name a point's most exposed line and its rate, if it has one."""
        line = _most_exposed(self._outcomes[point])
        if line is None or not _is_ranked(line):
            return None
        values = ", ".join(f"{key} = {_text(value)}" for key, value in self._values[point].items())
        name = _name(line, " after the outage of ")
        if "any_probability" in line:
            return (
                f"point {point} ({values}), with a probability of {_probability_text(line)} "
                f"against a target of {line['target_probability']:g}. Its worst line is {name}"
            )
        return (
            f"line {name} at point {point} ({values}), with a temperature rate of "
            f"{_rate_text(line, 'temperature')} against a target of {line['target_rate']:.4g}"
        )

    def _data(self) -> Table:
        records = self.records()
        return Table({name: [record[name] for record in records] for name in records[0]})

    def _shown(self) -> Table:
        head, rows = self._summary(range(len(self._outcomes)))
        return Table(dict(zip(head, zip(*rows, strict=True), strict=True)))

    def _summary(self, points: Iterable[int]) -> tuple[list[str], list[list[str]]]:
        """The head of the table for people, and its rows for these points."""
        head = ["point", *self.axes, "most exposed", *_SHOWN_RATES, "verdict", "status"]
        is_sampled = any("any_probability" in (o.columns or ()) for o in self._outcomes)
        if is_sampled:
            head.insert(-2, "P(any line)")
        rows = []
        for point in points:
            outcome, values = self._outcomes[point], self._values[point].values()
            rows.append([str(point), *map(_text, values), *_cells(outcome), str(outcome.status)])
            if is_sampled:
                line = _most_exposed(outcome)
                rows[-1].insert(-2, _probability_text(line) if line else "")
        return head, rows


def by_point(remarks: Iterable[tuple[int, str]]) -> list[str]:
    """Give each remark once, with the first point that it is about and a count of the others."""
    points: dict[str, list[int]] = {}
    for point, remark in remarks:
        points.setdefault(remark, []).append(point)
    sentences = []
    for remark, (first, *others) in points.items():
        more = f" and {len(others):,} more" if others else ""
        sentences.append(f"Point {first}{more}, {remark}")
    return sentences


def _verdict(outcome: Outcome) -> str:
    return outcome.verdict or "unknown"


def _lines(outcome: Outcome) -> list[Record]:
    columns = outcome.columns or {}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _most_exposed(outcome: Outcome) -> Record | None:
    return {name: cells[0] for name, cells in outcome.columns.items()} if outcome.columns else None


def _is_ranked(line: Record) -> bool:
    """Lines with no rate, or only a lower bound on it, have no order."""
    return line["temperature_status"] not in (Status.UNREACHABLE, Status.ABOVE)


def _name(line: Record, joint: str) -> str:
    """A line's label, and after `joint` that of the branch that is out, if one is."""
    outage = line.get("outage_line")
    return f"{line['line']}{joint}{outage}" if outage else line["line"]


def _rate(line: Record, kind: str) -> float:
    unconverged = line[f"{kind}_status"] in (Status.ABOVE, Status.INACCURATE)
    return line[f"{kind}_unconverged" if unconverged else kind]


def _rate_text(line: Record, kind: str) -> str:
    error, status = line[f"{kind}_error"], line[f"{kind}_status"]
    local = bool(line.get(f"{kind}_local"))
    return rate_text(_rate(line, kind), error, status, _SHOWN_DIGITS, local=local)


def _probability_text(line: Record) -> str:
    """That any line overloads at this line's point."""
    value, status = line["any_probability"], line["any_probability_status"]
    if math.isnan(value):
        return "< 1e-308" if status == "converged" else status
    return f"{value:.3g}"


def _cells(outcome: Outcome) -> list[str]:
    """A point's most exposed line, its rates and the verdict."""
    line = _most_exposed(outcome)
    if line is None:
        return ["", *("" for _ in _SHOWN_RATES), ""]
    verdict = "UNSAFE" if outcome.verdict == "unsafe" else _verdict(outcome)
    if not _is_ranked(line):
        return ["none", "", "", _rate_text(line, "temperature"), verdict]
    return [_name(line, "|"), *(_rate_text(line, kind) for kind in _SHOWN_RATES), verdict]


def _text(value: float | str) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)
