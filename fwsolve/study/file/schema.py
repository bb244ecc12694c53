"""The keys of a study file, each with its type and range."""

import re
from collections.abc import Callable, Mapping
from datetime import date, time
from typing import Annotated, Any, Self, get_args

from pydantic import BaseModel, ConfigDict, PlainValidator, PrivateAttr, ValidationError

from fwsolve.errors import InputError
from fwsolve.reading.origin import KeyPath, Origin, suggestion
from fwsolve.reading.quantities import fraction, hours, megawatts, number, split_unit, whole
from fwsolve.reading.time_options import DATE_ORDERS, TIME_FORMATS, TimeOptions
from fwsolve.reading.zones import find_zone
from fwsolve.study.file.expression import Expression, parse_expression

FORMAT = 1
REGIONS = ("deterministic", "current", "lower_bound", "taylor", "temperature")
MAX_HIDDEN_STATES = 10

Points = tuple[tuple[float, ...], ...]


def _bounded(convert: Callable[[Any], float], holds: Callable[[float], bool], wanted: str) -> Any:
    def check(value: Any) -> float:
        amount = convert(value)
        if not holds(amount):
            raise InputError(f"must be {wanted}, but is {amount:g}.")
        return amount

    return PlainValidator(check)


def _positive(convert: Callable[[Any], float]) -> Any:
    return _bounded(convert, lambda amount: amount > 0, "above 0")


def _not_negative(convert: Callable[[Any], float]) -> Any:
    return _bounded(convert, lambda amount: amount >= 0, "0 or more")


def _one_of(*choices: str) -> Any:
    def check(value: Any) -> str:
        choice = re.sub(r"[ -]", "_", str(value).strip().lower())
        if choice not in choices:
            raise InputError(f"cannot be {value!r:.60}. {suggestion(choice, choices)}")
        return choice

    return PlainValidator(check)


def _text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"must be text in quotes, but is {value!r:.60}.")
    return value.strip()


def _expression(value: Any) -> Expression:
    if isinstance(value, Expression):
        return value
    text = value if isinstance(value, str) else repr(number(value))
    try:
        return parse_expression(text)
    except InputError as error:
        raise InputError(f"is not a valid expression: {error}") from None


def _number_or_formula(convert: Callable[[Any], float]) -> Any:
    def check(value: Any) -> float | Expression:
        is_formula = isinstance(value, str | Expression) and not split_unit(str(value))
        return _expression(value) if is_formula else convert(value)

    return PlainValidator(check)


def _moment(value: object) -> str:
    """TOML has dates and times of its own, which need no quotes."""
    if isinstance(value, date | time):
        return value.isoformat()
    return _text(value) if isinstance(value, str) else f"{number(value):.15g}"


def _zone(value: object) -> str:
    return find_zone(_text(value)).key


def _outage(value: Any) -> str | int | None:
    if not isinstance(value, str):
        return None if value is None else whole(value)
    return None if _text(value).lower() == "none" else value.strip()


def _two_buses(value: Any) -> tuple[int, int]:
    if not isinstance(value, list | tuple) or len(value) != 2 or value[0] == value[1]:
        raise InputError(f"must be two different buses, such as [6, 9], but is {value!r:.60}.")
    return whole(value[0]), whole(value[1])


def _rows(value: Any, width: int | None, wanted: str) -> Points:
    if not isinstance(value, list | tuple) or not all(
        isinstance(row, list | tuple) and len(row) == (width or len(value)) for row in value
    ):
        raise InputError(f"must be {wanted}.")
    return tuple(tuple(map(number, row)) for row in value)


def _curve(value: Any) -> Points:
    wanted = "two or more points [[input, output], ...] with rising inputs"
    points = _rows(value, 2, wanted)
    inputs = [point[0] for point in points]
    if len(points) < 2 or inputs != sorted(set(inputs)):
        raise InputError(f"must be {wanted}.")
    return points


def _correlation(value: Any) -> float | Points:
    if isinstance(value, list | tuple):
        return _rows(value, None, "one number or a square matrix")
    if abs(amount := fraction(value)) > 1:
        raise InputError(f"must be between -1 and 1, but is {amount:g}.")
    return amount


Text = Annotated[str, PlainValidator(_text)]
Whole = Annotated[int, PlainValidator(whole)]
Formula = Annotated[Expression, PlainValidator(_expression)]
Amount = Annotated[float | Expression, _number_or_formula(number)]
Power = Annotated[float | Expression, _number_or_formula(megawatts)]
TimeConstant = Annotated[float, _not_negative(hours)]
_TEMPERATURE = "from 0 to 2 (the rise above ambient over the rise allowed, not degrees)"


class Section(BaseModel):
    """A table of the study file that remembers where it was written."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, arbitrary_types_allowed=True, defer_build=True
    )
    _origin: Origin = PrivateAttr()

    @classmethod
    def checked(cls, values: Mapping[str, Any], origin: Origin) -> Self:
        try:
            section = cls.model_validate(values)
        except ValidationError as error:
            raise _explain(cls, error, origin) from None
        section._origin = origin
        return section

    def replaced(self, changes: Mapping[str, Any], source: Origin) -> Self:
        """A checked copy, in which mistakes in the changed keys are laid at `source`."""
        inherited = {**self._origin.inherited, **dict.fromkeys(changes, source)}
        origin = Origin(self._origin.source, self._origin.lines, inherited)
        return self.checked({**dict(self), **changes}, origin)

    def place(self, *path: str | int) -> str:
        return self._origin.place(*path)

    def error(self, message: object, *path: str | int) -> InputError:
        return self._origin.error(message, *path)


class Limits(Section):
    basis: Annotated[str, _one_of("rating", "base_flow")] = "rating"
    factor: Annotated[float, _positive(fraction)] = 1.0


class Dispatch(Section):
    region: Annotated[str, _one_of(*REGIONS)]
    margin: Annotated[float, _bounded(fraction, lambda m: 0 <= m < 1, "in [0, 1)")] = 0.0


class Hidden(Section):
    start: Amount
    drift: Formula
    diffusion: Formula


class Injection(Section):
    bus: Whole
    kind: Annotated[str, _one_of("generator", "fluctuation", "new")]
    name: Text | None = None
    generator: Whole | None = None
    model: Annotated[str, _one_of("ou", "jacobi", "cir")] | None = None
    mean: Power | None = None
    capacity: Annotated[float, _positive(megawatts)] | None = None
    start: Power | None = None
    gamma: Annotated[float, _positive(number)] | None = None
    volatility: Amount | None = None
    std: Power | None = None
    drift: Formula | None = None
    diffusion: Formula | None = None
    parameters: dict[str, Annotated[float, PlainValidator(hours)]] = {}
    hidden: dict[str, Hidden] = {}


class Line(Section):
    from_bus: Whole | None = None
    to_bus: Whole | None = None
    circuit: Whole | None = None
    branch: Whole | None = None
    limit: Annotated[float, _not_negative(megawatts)] | None = None
    tau: TimeConstant | None = None
    initial_temperature: (
        Annotated[float, _bounded(fraction, lambda theta: 0 <= theta <= 2, _TEMPERATURE)] | None
    ) = None


class Options(Section):
    """The top level of the file, apart from `ENTRY_KEYS`."""

    format: Whole
    name: Text | None = None
    case: Text
    horizon: Annotated[float, _positive(hours)]
    tau: TimeConstant
    probability: Annotated[float, _bounded(fraction, lambda p: 0 < p < 1, "between 0 and 1")]
    epsilon: Annotated[float, _positive(number)] = 1.0
    load_level: Annotated[float, _positive(fraction)] = 1.0
    outage: Annotated[str | int | None, PlainValidator(_outage)] = None
    controls: Annotated[tuple[int, int], PlainValidator(_two_buses)] | None = None
    correlation: Annotated[float | Points, PlainValidator(_correlation)] = 0.0
    forecast: Text | None = None
    decimal: Annotated[str, _one_of(".", ",")] | None = None
    window_start: Annotated[str, PlainValidator(_moment)] | None = None
    date_order: Annotated[str, _one_of(*DATE_ORDERS)] | None = None
    time_format: Annotated[str, _one_of(*TIME_FORMATS)] | None = None
    period: Annotated[float, _positive(hours)] | None = None
    timezone: Annotated[str, PlainValidator(_zone)] | None = None
    limits: Limits = Limits.model_construct()
    dispatch: Dispatch | None = None
    curves: dict[str, Annotated[Points, PlainValidator(_curve)]] = {}

    @property
    def time_options(self) -> TimeOptions:
        return TimeOptions(self.date_order, self.time_format, self.period, self.timezone)


ENTRY_KEYS = ("injection", "line", "sweep")


def _explain(section: type[Section], error: ValidationError, origin: Origin) -> InputError:
    # A misspelt key also shows as a missing one, and is the more useful of the two.
    problem = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    path: KeyPath = problem["loc"]
    key = ".".join(map(str, path))[:80]
    if problem["type"] == "extra_forbidden":
        return origin.error(f"unknown key {key!r}. {_advice(section, path)}", *path)
    if problem["type"] == "missing":
        return origin.error(f"the key {key!r} is missing.", *path)
    if problem["type"] == "value_error":
        return origin.error(f"{key} {problem['ctx']['error']}", *path)
    return origin.error(f"{key} must be a table of keys, but is {problem['input']!r:.60}.", *path)


def _advice(section: type[Section], path: KeyPath) -> str:
    if path[-1] in Options.model_fields:
        return "It belongs at the top of the file, above the first [table]."
    if len(path) > 1:
        annotation = section.model_fields[str(path[0])].annotation
        inner = (annotation, *get_args(annotation))
        section = next(s for s in (Limits, Dispatch, Hidden) if s in inner)
    more = {Options: ENTRY_KEYS, Injection: ("file",), Line: ("file",)}.get(section, ())
    return suggestion(str(path[-1]), (*section.model_fields, *more))
