"""What `taylor_accuracy` found, as arrays, as a table and in words."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from fwsolve.arrays import Bools, Floats
from fwsolve.errors import InputError
from fwsolve.overload.results import NAMES
from fwsolve.status import Status
from fwsolve.table import Cells, Table, Tabular, first_few, rate_text
from fwsolve.taylor.curves import APPROXIMATIONS, Curves
from fwsolve.taylor.leader import Contest, Leader


@dataclass(frozen=True, eq=False, repr=False)
class TaylorAccuracy(Tabular):
    """The approximations against the exact rate I, from `taylor_accuracy`.

    Arrays have a row for each of `labels` and a column for each of `taus`, with NaN where a rate
    did not converge or does not apply. A method's `name` is "taylor", "lower_bound" or
    "first_order". `to_pandas` has each error and status.

    Attributes:
        taus: The values of τ, (n,), rising.
        epsilon: ε, for `log10_factor`.
        within: The relative error that counts as good, for `ranges`.
    """

    taus: Floats
    epsilon: float
    within: float
    _contest: Contest
    _rows: list[int]
    _curves: list[Curves]  # also between the values of `taus`
    _own: Leader  # with each line at its own τ
    _leaders: list[Leader]

    @property
    def labels(self) -> tuple[str, ...]:
        """Of the lines that were compared."""
        return tuple(map(self._label, self._rows))

    @property
    def most_exposed(self) -> tuple[str | None, ...]:
        """For each of `taus`, given to every line: the line of least rate, of those that do not
        start at their limits. None if no line can overload, or if that is in doubt.
        """
        return tuple(
            self._label(leader.row) if leader.rate < np.inf and not leader.doubtful else None
            for leader in self._leaders
        )

    @property
    def converged(self) -> bool:
        """Whether every rate behind the table, the ranges and `most_exposed` converged."""
        return not self._troubles()

    def rate(self, name: str = "temperature") -> Floats:
        """Any of the five rates, so `name` may also be "current" or "temperature"."""
        return self._stacked(name, NAMES, Curves.plain)

    def relative_error(self, name: str = "taylor") -> Floats:
        """approximation/I − 1. It is 0 where both are 0 or ∞, and −1 where only I is ∞."""
        return self._stacked(name, APPROXIMATIONS, Curves.relative_error)

    def log10_factor(self, name: str = "taylor") -> Floats:
        """log₁₀ of exp(−approximation/ε)/exp(−I/ε). Below 0, the probability is understated."""
        excess = self._stacked(name, APPROXIMATIONS, Curves.excess)
        return -excess / self.epsilon / math.log(10) + 0.0

    def unsafe(self, name: str = "taylor") -> Bools:
        """Where it is shown to overstate I, beyond the errors of both. False where unknown."""
        tolerance = self._contest.model.tolerance
        return self._stacked(name, APPROXIMATIONS, lambda c, n: c.overstates(n, tolerance))

    def ranges(self, name: str = "taylor") -> list[list[tuple[float, float]]]:
        """For each line, the intervals of τ up to the last of `taus` in which the relative error is
        at most `within` and I is finite. Where the error crosses that bound, the end is found to
        0.5% and lies on the good side.
        """
        require_name(name, APPROXIMATIONS)
        return [curves.ranges(name, self.within) for curves in self._curves]

    def summary(self) -> str:
        """The findings in words."""
        parts = [self._findings(i) for i in range(len(self._rows))] + [self._remarks()]
        return "\n\n".join("\n".join(part) for part in parts if part)

    def _label(self, row: int) -> str:
        return str(self._contest.lines._names[row])

    def _named(self, rows: Iterable[int]) -> str:
        return first_few([self._label(row) for row in rows])

    def _stacked(
        self, name: str, valid: tuple[str, ...], read: Callable[[Curves, str], np.ndarray]
    ) -> np.ndarray:
        require_name(name, valid)
        return np.array([read(curves.at(self.taus), name) for curves in self._curves])

    def _flags(self, name: str) -> np.ndarray:
        absent = self._stacked(name, NAMES, Curves.status) == Status.NOT_APPLICABLE
        cases = self.unsafe(name), absent, np.isnan(self.relative_error(name))
        return np.select(cases, ["unsafe", "not applicable", "unknown"], "safe")

    def _data(self) -> Table:
        columns: dict[str, Cells] = {
            "line": np.repeat(self.labels, len(self.taus)),
            "tau": np.tile(self.taus, len(self._rows)),
            **{name: self.rate(name).ravel() for name in NAMES},
        }
        for name in APPROXIMATIONS:
            columns[f"{name}_relative_error"] = self.relative_error(name).ravel()
            columns[f"{name}_log10_factor"] = self.log10_factor(name).ravel()
            columns[f"{name}_verdict"] = self._flags(name).ravel()
        for name in NAMES:
            parts = zip(
                *(curves.at(self.taus).column(name) for curves in self._curves), strict=True
            )
            rate, columns[f"{name}_error"], columns[f"{name}_status"] = map(np.concatenate, parts)
            columns[f"{name}_unconverged"] = np.where(
                np.isnan(self.rate(name).ravel()), rate, np.nan
            )
        return Table(columns)

    def _cells(self, position: int, digits: int = 4) -> list[tuple[str, list[str]]]:
        """The columns that people see for one line, each under its heading."""
        curves = self._curves[position].at(self.taus)

        def texts(name: str) -> list[str]:
            rows = zip(*curves.column(name), curves.local[:, NAMES.index(name)], strict=True)
            return [
                _rate(rate, error, status, local, digits) for rate, error, status, local in rows
            ]

        cells = [("tau", [f"{tau:.4g}" for tau in self.taus]), ("exact", texts("temperature"))]
        for name in APPROXIMATIONS:
            flags = np.where(self.unsafe(name)[position], " UNSAFE", "")
            errors = map(_percent, self.relative_error(name)[position])
            cells += [
                (name, texts(name)),
                (f"{name} off by", [e + flag for e, flag in zip(errors, flags, strict=True)]),
                (f"{name} P ×", list(map(_factor, self.log10_factor(name)[position]))),
            ]
        return cells

    def _shown(self) -> Table:
        columns: dict[str, list[str]] = {"line": np.repeat(self.labels, len(self.taus)).tolist()}
        for position in range(len(self._rows)):
            for heading, cells in self._cells(position):
                columns.setdefault(heading, []).extend(cells)
        return Table(columns)

    def _findings(self, position: int, unit: str = "") -> list[str]:
        curves, findings = self._curves[position], []
        for name in APPROXIMATIONS:
            start = f"Line {self.labels[position]}, {name}:"
            absent = curves.status(name) == Status.NOT_APPLICABLE
            if absent.any():
                reason = curves.reasons[absent.argmax(), NAMES.index(name)]
                findings.append(f"{start} does not apply, because {reason}.")
                continue
            finding = self._safety(position, name, unit)
            if curves.tau[-1] and not np.isinf(curves.plain("temperature")).all():
                spans = [_span(*ends) for ends in self.ranges(name)[position] if ends[1] > 0]
                where = f"for τ {' and '.join(spans)}{unit}" if spans else "at no τ > 0 tried"
                finding += f"; within {100 * self.within:g}% {where}"
            findings.append(f"{start} {finding}.")
        return findings

    def _safety(self, position: int, name: str, unit: str) -> str:
        """Judged at every τ that was solved, so that a short list of `taus` hides nothing."""
        curves = self._curves[position]
        over = curves.overstates(name, self._contest.model.tolerance)
        if over.any():
            errors = np.where(over, curves.relative_error(name), 0)
            worst = f"{_percent(errors.max())[1:]} at τ = {curves.tau[errors.argmax()]:.3g}{unit}"
            return f"UNSAFE, overstates the rate by as much as {worst}"
        if np.isnan(curves.excess(name)).any():
            return "not above the exact rate where both converged, and unknown elsewhere"
        return f"not above the exact rate at any τ tried up to {self.taus[-1]:.3g}{unit}"

    def _remarks(self, unit: str = "") -> list[str]:
        contest, remarks = self._contest, []
        if contest.at_limit.any():
            named = self._named(np.flatnonzero(contest.at_limit).tolist())
            remarks.append(f"At or past the limit from the start, with every rate 0: {named}.")
        if len(contest.lines) > 1:
            remarks.append(self._ranking(unit))
        if np.isinf(self.rate()).any():
            remarks.append("∞: the injections cannot overload the line.")
        return remarks + self._troubles(unit)

    def _ranking(self, unit: str) -> str:
        at_limit, spans = self._contest.at_limit, []
        names = [
            label or ("in doubt" if leader.doubtful else "none can overload")
            for label, leader in zip(self.most_exposed, self._leaders, strict=True)
        ]
        for name, run in groupby(zip(names, self.taus, strict=True), lambda pair: pair[0]):
            taus = [tau for _, tau in run]
            spans.append(f"{name} for τ {_span(taus[0], taus[-1])}{unit}")
        subject = "of the other lines" if at_limit.any() and not at_limit.all() else "line"
        changes = " CHANGES with τ" if len(set(self.most_exposed) - {None}) > 1 else ""
        proviso = ", if all lines are given the same τ" if np.ptp(self._contest.lines.tau) else ""
        return f"The most exposed {subject}{changes}{proviso}: {'; '.join(spans)}."

    def _troubles(self, unit: str = "") -> list[str]:
        troubles = []
        for label, curves in zip(self.labels, self._curves, strict=True):
            for name in NAMES:
                if (bad := curves.unsettled(name)).any():
                    taus, reason = curves.tau[bad], curves.reasons[bad.argmax(), NAMES.index(name)]
                    troubles.append(
                        f"Line {label}, {name}: did not converge at {len(taus)} of the τ tried, "
                        f"{_span(taus[0], taus[-1])}{unit}: {reason or 'the current rate did not'}."
                    )
        if doubtful := sorted({row for x in (self._own, *self._leaders) for row in x.doubtful}):
            troubles.append(f"Did not converge, and may be most exposed: {self._named(doubtful)}.")
        return troubles


def require_name(name: str, valid: tuple[str, ...]) -> None:
    if name not in valid:
        raise InputError(f"name must be one of {', '.join(valid)}, but is {name!r:.60}.")


def _span(low: float, high: float) -> str:
    return f"= {low:.3g}" if low == high else f"from {low:.3g} to {high:.3g}"


def _rate(rate: float, error: float, status: str, local: bool, digits: int) -> str:
    """With its trailing zeros, and no digit that the error leaves open."""
    if status != Status.CONVERGED or not 0 < abs(rate) < np.inf:
        return rate_text(rate, error, status, digits, local=local)
    known = digits if not error else int(np.clip(np.log10(abs(rate) / error), 1, digits))
    return f"{rate:#.{known}g}".rstrip(".")


def _percent(error: float) -> str:
    if not math.isfinite(error):
        return "" if math.isnan(error) else "+∞"
    if abs(error) < 1e-6:
        return "0"
    return f"{error:+.{max(1, math.ceil(-math.log10(abs(error))) - 1)}%}"


def _factor(log10: float) -> str:
    if math.isnan(log10) or log10 == math.inf:
        return "" if math.isnan(log10) else "∞"
    if 100 <= abs(log10) < math.inf:  # so far out, the rates' own errors move the digits
        return f"~1e{log10:+.0f}"
    return f"{10.0**log10:.{3 if abs(log10) < 3 else 2}g}"
