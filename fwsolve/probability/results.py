"""A probability with what is known of its error."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum

from fwsolve.table import Table, Tabular, probability_text

Label = str | int  # of a line, which goes by its position if it has no name


class Outcome(StrEnum):
    """How an estimate ended. The first three count as converged."""

    CONVERGED = "converged"
    CERTAIN = "certain"  # the event holds from the start
    UNREACHABLE = "unreachable"
    UPPER_BOUND = "upper bound"  # no sample met the event
    INACCURATE = "inaccurate"  # a number, short of the accuracy that was asked for
    NEGLIGIBLE = "negligible"  # a line too safe to matter to the network, and not estimated
    NOT_APPLICABLE = "not applicable"  # the sharp estimate's assumptions do not hold
    FAILED = "failed"


@dataclass(frozen=True, eq=False, repr=False)
class Probability(Tabular):
    """The probability of an event, kept as its natural logarithm.

    Read it with `status`: unless `converged`, it is a bound ("upper bound"), a rough value
    ("inaccurate") or NaN. What a method does not measure is NaN.

    Attributes:
        log_probability: ln P.
        status: How the estimate ended.
        reason: Why it did not converge; empty if it did.
        log_interval: The logarithms of a 95% interval, which is widened by the step bias.
        relative_error: One standard error of the sampling, over the probability.
        step_bias: The relative change when the time step is doubled.
        effective_samples: (Σw)²/Σw² over the paths that met the event, with weights w.
        samples: How many paths were drawn.
        steps: How many time steps each took.
        rate: I, as in exp(−I/ε). Direct sampling does not know it.
    """

    log_probability: float
    status: Outcome
    reason: str = ""
    log_interval: tuple[float, float] = (math.nan, math.nan)
    relative_error: float = math.nan
    step_bias: float = math.nan
    effective_samples: float = math.nan
    samples: int = 0
    steps: int = 0
    rate: float = math.nan
    _only_noisy: bool = field(default=False, kw_only=True)  # inaccurate, but `interval` holds

    @property
    def probability(self) -> float:
        """As a float, which is 0 below about 1e-308. `log_probability` goes on."""
        return math.exp(self.log_probability)

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval as floats."""
        return math.exp(self.log_interval[0]), math.exp(self.log_interval[1])

    @property
    def converged(self) -> bool:
        """Whether this is the probability, to the accuracy that was asked for."""
        return self.status in (Outcome.CONVERGED, Outcome.CERTAIN, Outcome.UNREACHABLE)

    def _rows(self) -> list[tuple[dict[str, Label], "Probability"]]:
        """Each estimate of the table, after the cells that name it."""
        return [({}, self)]

    def _unsettled(self, method: str) -> list[tuple[Label | None, "Probability"]]:
        """The estimates that fell short, each with its line.

        Direct sampling sees few overloads of a safe line as a rule, so that is left to its status.
        """
        return [
            (names.get("line"), one)
            for names, one in self._rows()
            if not (one.converged or one.status is Outcome.NEGLIGIBLE)
            and (one is self or method != "direct")
        ]

    def _texts(self) -> dict[str, str]:
        def number(value: float, form: str) -> str:
            return format(value, form) if math.isfinite(value) else ""

        chance = "" if math.isnan(self.log_probability) else probability_text(self.log_probability)
        mark = {Outcome.UPPER_BOUND: "< ", Outcome.INACCURATE: "~ "}.get(self.status, "")
        has_interval = self.samples > 0 and not math.isnan(self.log_interval[1])
        ends = map(probability_text, self.log_interval)
        return {
            "probability": mark + chance,
            "95% interval": " to ".join(ends) if has_interval else "",
            "step bias": number(self.step_bias, "+.1%"),
            "effective samples": number(self.effective_samples, ",.0f"),
            "rate": number(self.rate, ".5g"),
            "status": self.status,
        }

    def _record(self) -> dict[str, float | str]:
        """Flat, with NaN wherever a bare number would mislead."""
        log10 = self.log_probability / math.log(10)
        underflows = self.probability == 0 and math.isfinite(log10)
        return {
            "probability": self.probability if self.converged and not underflows else math.nan,
            "log10_probability": log10 if self.converged else math.nan,
            "log10_unconverged": math.nan if self.converged else log10,
            "log10_low": self.log_interval[0] / math.log(10),
            "log10_high": self.log_interval[1] / math.log(10),
            "relative_error": self.relative_error,
            "step_bias": self.step_bias,
            "effective_samples": self.effective_samples,
            "samples": self.samples,
            "steps": self.steps,
            "rate": self.rate,
            "status": str(self.status),
            "reason": self.reason,
        }

    def _shown(self) -> Table:
        columns = _columns([names | one._texts() for names, one in self._rows()])
        return Table({name: cells for name, cells in columns.items() if any(cells)})

    def _data(self) -> Table:
        return Table(_columns([names | one._record() for names, one in self._rows()]))


@dataclass(frozen=True, eq=False, repr=False)
class OverloadProbability(Probability):
    """The probability that any line overloads.

    Attributes:
        lines: A `Probability` for each line on its own.
    """

    lines: tuple[Probability, ...] = field(kw_only=True)
    _names: Sequence[Label] = field(kw_only=True)

    def _rows(self) -> list[tuple[dict[str, Label], Probability]]:
        if not self.lines:  # the event was a threshold
            return super()._rows()
        named = zip(("any", *self._names), (self, *self.lines), strict=True)
        return [({"line": name}, one) for name, one in named]


def _columns(rows: Sequence[Mapping[str, float | str]]) -> dict[str, list[float | str]]:
    return {name: [row[name] for row in rows] for name in rows[0]}


def without_number(status: Outcome, reason: str, rate: float = math.nan) -> Probability:
    return Probability(math.nan, status, reason, rate=rate)


CERTAIN = Probability(0.0, Outcome.CERTAIN, log_interval=(0.0, 0.0), rate=0.0)
UNREACHABLE = Probability(
    -math.inf, Outcome.UNREACHABLE, log_interval=(-math.inf, -math.inf), rate=math.inf
)
