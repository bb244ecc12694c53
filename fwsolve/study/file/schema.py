"""The keys of a study file, each with its type and range."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, PlainValidator, PrivateAttr, ValidationError

from fwsolve.capacity.kinds import ALL_KINDS, MEASURES
from fwsolve.errors import InputError
from fwsolve.reading.origin import KeyPath, Origin, suggestion
from fwsolve.reading.quantities import fraction, hours, megawatts, number, whole
from fwsolve.reading.time_options import DATE_ORDERS, TIME_FORMATS, TimeOptions
from fwsolve.study.file import checks
from fwsolve.study.file.checks import BranchName, Points, Shares
from fwsolve.study.file.expression import Expression

FORMAT = 1
MAX_HIDDEN_STATES = 10

# The spellings of each unit that a key may be written with, and no other.
CELSIUS = ("°c", "degc", "deg c", "c")
FIXED_UNITS = {
    **dict.fromkeys(("ambient", "max_temperature", "initial_celsius"), CELSIUS),
    "voltage": ("kv",),
    "wind_speed": ("m/s",),
    "wind_angle": ("°", "degrees", "deg"),
    "sun": ("w/m²", "w/m2", "w/m^2"),
    "altitude": ("m",),
}

Text = Annotated[str, PlainValidator(checks.text)]
Whole = Annotated[int, PlainValidator(whole)]
Number = Annotated[float, PlainValidator(number)]
Celsius = Annotated[float, checks.measured_in(*CELSIUS)]
Formula = Annotated[Expression, PlainValidator(checks.expression)]
Amount = Annotated[float | Expression, checks.number_or_formula(number)]
Power = Annotated[float | Expression, checks.number_or_formula(megawatts)]
TimeConstant = Annotated[float, checks.not_negative(hours)]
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

    def given(self) -> dict[str, Any]:
        """The keys that have a value."""
        return {key: value for key, value in self if value is not None}

    def place(self, *path: str | int) -> str:
        return self._origin.place(*path)

    def error(self, message: object, *path: str | int) -> InputError:
        return self._origin.error(message, *path)


class LimitRule(Section):
    basis: Annotated[str, checks.one_of("rating", "base_flow")] = "rating"
    factor: Annotated[float, checks.positive(fraction)] = 1.0


class DispatchRule(Section):
    region: Annotated[str, checks.one_of(*ALL_KINDS)]
    margin: Annotated[float, checks.bounded(fraction, lambda m: 0 <= m < 1, "in [0, 1)")] = 0.0
    secure: Annotated[bool | None, PlainValidator(checks.switch)] = None


class WindFiles(Section):
    fit: Text
    recent: Text
    unit: Annotated[str, checks.one_of("mw", "kw", "gw")] | None = None
    farm_column: Text | None = None


class Hidden(Section):
    start: Amount
    drift: Formula
    diffusion: Formula


class Injection(Section):
    bus: Whole
    kind: Annotated[str, checks.one_of("generator", "fluctuation", "new")]
    name: Text | None = None
    generator: Whole | None = None
    model: Annotated[str, checks.one_of("ou", "jacobi", "cir", "random_volatility")] | None = None
    mean: Power | None = None
    capacity: Annotated[float, checks.positive(megawatts)] | None = None
    start: Power | None = None
    gamma: Annotated[float, checks.positive(number)] | None = None
    volatility: Amount | None = None
    std: Power | None = None
    drift: Formula | None = None
    diffusion: Formula | None = None
    parameters: dict[str, Annotated[float, PlainValidator(hours)]] = {}
    hidden: dict[str, Hidden] = {}


class WeatherKeys(Section):
    """Their ranges and defaults are those of `grid.conductors`."""

    ambient: Celsius | None = None
    wind_speed: Annotated[float, checks.measured_in(*FIXED_UNITS["wind_speed"])] | None = None
    wind_angle: Annotated[float, checks.measured_in(*FIXED_UNITS["wind_angle"])] | None = None
    sun: Annotated[float, checks.measured_in(*FIXED_UNITS["sun"])] | None = None
    altitude: Annotated[float, checks.measured_in(*FIXED_UNITS["altitude"])] | None = None
    standard: Annotated[str, checks.one_of("ieee738", "cigre601")] | None = None


class OwnConductor(Section):
    """The fields of `grid.conductors.Conductor`."""

    diameter_mm: Number
    resistance_25: Number
    resistance_75: Number
    aluminium_mass: Number
    steel_mass: Number | None = None
    strand_diameter_mm: Number | None = None
    emissivity: Number | None = None
    absorptivity: Number | None = None


class Line(WeatherKeys):
    from_bus: Whole | None = None
    to_bus: Whole | None = None
    circuit: Whole | None = None
    branch: Whole | None = None
    limit: Annotated[float, checks.not_negative(megawatts)] | None = None
    tau: TimeConstant | None = None
    initial_temperature: (
        Annotated[float, checks.bounded(fraction, lambda theta: 0 <= theta <= 2, _TEMPERATURE)]
        | None
    ) = None
    conductor: Text | None = None
    max_temperature: Celsius | None = None
    initial_celsius: Celsius | None = None
    voltage: Annotated[float, checks.measured_in(*FIXED_UNITS["voltage"])] | None = None
    bundle: Whole | None = None
    power_factor: Number | None = None


class Options(Section):
    """The top level of the file, apart from `ENTRY_KEYS`."""

    format: Whole
    name: Text | None = None
    case: Text
    horizon: Annotated[float, checks.positive(hours)]
    tau: TimeConstant
    probability: Annotated[float, checks.bounded(fraction, lambda p: 0 < p < 1, "between 0 and 1")]
    measure: Annotated[str, checks.one_of(*MEASURES)] | None = None
    epsilon: Annotated[float, checks.positive(number)] = 1.0
    load_level: Annotated[float, checks.positive(fraction)] = 1.0
    outage: Annotated[BranchName | None, PlainValidator(checks.outage)] = None
    outages: Annotated[tuple[BranchName, ...] | None, PlainValidator(checks.outages)] = None
    balancing: Annotated[str | Shares | None, PlainValidator(checks.balancing)] = None
    weather: WeatherKeys | None = None
    conductors: dict[str, OwnConductor] | None = None
    controls: Annotated[tuple[int, int], PlainValidator(checks.two_buses)] | None = None
    correlation: Annotated[float | Points, PlainValidator(checks.correlation)] = 0.0
    volatility_correlation: Annotated[float | Points, PlainValidator(checks.correlation)] | None = (
        None
    )
    wind: WindFiles | None = None
    forecast: Text | None = None
    decimal: Annotated[str, checks.one_of(".", ",")] | None = None
    window_start: Annotated[str, PlainValidator(checks.moment)] | None = None
    date_order: Annotated[str, checks.one_of(*DATE_ORDERS)] | None = None
    time_format: Annotated[str, checks.one_of(*TIME_FORMATS)] | None = None
    period: Annotated[float, checks.positive(hours)] | None = None
    timezone: Annotated[str, PlainValidator(checks.zone)] | None = None
    limits: LimitRule = LimitRule.model_construct()
    dispatch: DispatchRule | None = None
    curves: dict[str, Annotated[Points, PlainValidator(checks.curve)]] = {}

    @property
    def shares_balancing(self) -> bool:
        return self.balancing not in (None, "slack")

    @property
    def time_options(self) -> TimeOptions:
        return TimeOptions(self.date_order, self.time_format, self.period, self.timezone)


ENTRY_KEYS = ("injection", "line", "sweep")
_TABLES: dict[str, type[Section]] = {
    "limits": LimitRule,
    "dispatch": DispatchRule,
    "weather": WeatherKeys,
    "conductors": OwnConductor,
    "wind": WindFiles,
    "hidden": Hidden,
}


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
    if section is Injection and path[-1] in ("kappa", "eta", "mixing", "leverage"):
        return f"Give it among the parameters, as in parameters = {{ {path[-1]} = 0.2 }}."
    if path[-1] in Options.model_fields:
        return "It belongs at the top of the file, above the first [table]."
    if len(path) > 1:
        section = _TABLES[str(path[0])]
    more = {Options: ENTRY_KEYS, Injection: ("file",), Line: ("file",)}.get(section, ())
    return suggestion(str(path[-1]), (*section.model_fields, *more))
