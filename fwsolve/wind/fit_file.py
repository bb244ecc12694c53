"""The TOML file in which a fit is saved."""

import json
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from fwsolve.arrays import Floats
from fwsolve.errors import InputError
from fwsolve.files import read_text, write_atomically
from fwsolve.sde.wind_noise import correlation_matrix
from fwsolve.wind.parameters import Model, Parameters, parameter_names

FORMAT = 1
_MOST_BYTES = 50_000_000
_DIGITS = 6  # far more than any data determine
_CORRELATIONS = ("correlation", "volatility_correlation")

Period = tuple[datetime, datetime]


@dataclass(frozen=True, eq=False, repr=False)
class SavedFit:
    """The part of a `WindFit` that its file holds."""

    _parameters: Parameters
    names: tuple[str, ...]
    step: float
    horizon: float
    scores: Mapping[str, float]
    notes: tuple[str, ...]
    credit: str
    # By these two, a backtest knows the data that the fit has seen.
    _digest: str
    _periods: tuple[Period, ...]


def rounded(values: Floats) -> Floats:
    """As the file holds them."""
    return np.vectorize(lambda value: float(f"{value:.{_DIGITS}g}"))(values)


def write(path: Path, fit: SavedFit) -> None:
    found = fit._parameters
    head = {"format": FORMAT, "model": found.model, "step": fit.step, "horizon": fit.horizon}
    lines = ["# A wind model fitted by fwsolve, in MW and hours. `error` holds standard errors."]
    lines += _entries(head | {"credit": fit.credit, "notes": list(fit.notes)})
    matrices = (found.correlation, found.volatility_correlation)
    for name, matrix in zip(_CORRELATIONS, matrices, strict=True):
        if not np.array_equal(matrix, np.eye(len(matrix))):
            lines += _entries({name: matrix.tolist()})
        if name in found.errors:
            lines += _entries({f"{name}_error": found.errors[name].round(3).tolist()})

    for farm, farm_name in enumerate(fit.names):
        lines += ["", "[[farm]]"]
        lines += _entries({"name": farm_name, "capacity": float(found.capacity[farm])})
        names = parameter_names(found.model, found.uses_forecast)
        lines += _entries({name: float(found.values[name][farm]) for name in names})
        lines += [f"error.{n} = {found.errors[n][farm]:.3g}" for n in names if n in found.errors]

    lines += ["", "[scores]  # on held-out blocks; the least is best"]
    lines += _entries({name: round(score, 4) for name, score in fit.scores.items()})
    lines += ["", "[data]  # that the fit has seen"]
    lines += _entries({"digest": fit._digest, "periods": [list(p) for p in fit._periods]})
    write_atomically(path, "\n".join(lines) + "\n")


def _entries(values: Mapping[str, object]) -> list[str]:
    return [f"{key} = {_toml(value)}" for key, value in values.items()]


def _toml(value: object) -> str:
    if isinstance(value, str):
        text = value.encode(errors="replace").decode()
        return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
    if isinstance(value, list) and value and isinstance(value[0], list | str):
        return "[\n" + "".join(f"    {_toml(item)},\n" for item in value) + "]"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return value.isoformat() if isinstance(value, datetime) else str(value)


_Positive = Annotated[float, Field(gt=0, strict=True)]
_NotNegative = Annotated[float, Field(ge=0, strict=True)]
_Number = Annotated[float, Field(strict=True)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class _Farm(_Table):
    name: str
    capacity: _Positive
    mean: _NotNegative
    gamma: _NotNegative
    volatility: _Positive
    kappa: _NotNegative | None = None
    eta: _NotNegative | None = None
    mixing: _NotNegative | None = None
    leverage: Annotated[_Number, Field(ge=-1, le=1)] | None = None
    max_volatility: _Positive | None = None
    start_offset: _Number | None = None
    start_recent: _Number | None = None
    start_level: _Number | None = None
    typical_recent: _Number | None = None
    forecast_weight: _Number | None = None
    forecast_lead: _Number | None = None
    error: dict[str, _NotNegative] = {}


class _Data(_Table):
    digest: str = ""
    periods: list[Period] = []


class _File(_Table):
    format: Literal[1]
    model: Model
    step: _Positive
    horizon: _Positive
    credit: str = ""
    notes: list[str] = []
    correlation: list[list[float]] | None = None
    correlation_error: list[list[float]] | None = None
    volatility_correlation: list[list[float]] | None = None
    volatility_correlation_error: list[list[float]] | None = None
    farm: Annotated[list[_Farm], Field(min_length=1)]
    scores: dict[Model, float] = {}
    data: _Data = _Data()


def read(path: Path) -> SavedFit:
    text = read_text(path, max_bytes=_MOST_BYTES)
    try:
        document = tomllib.loads(text)
        if "farm" not in document:
            raise InputError("it has no [[farm]], so it is not a file that `fwsolve fit` wrote.")
        if isinstance(document.get("format"), int) and document["format"] > FORMAT:
            raise InputError(f"its format, {document['format']}, needs a newer fwsolve.")
        return _checked(_File.model_validate(document))
    except ValidationError as error:
        first = error.errors()[0]
        place = " ".join(str(part + 1) if isinstance(part, int) else part for part in first["loc"])
        raise InputError(f"{path}: {place}: {first['msg'].lower()}.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not a fit file in TOML: {error}.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _checked(file: _File) -> SavedFit:
    farms, count = file.farm, len(file.farm)
    needed = parameter_names(file.model, farms[0].forecast_weight is not None)
    for farm in farms:
        given = farm.model_fields_set - {"name", "capacity", "error"}
        for name in sorted(given.symmetric_difference(needed)):
            problem = "is missing" if name in needed else "does not belong"
            raise InputError(f"farm {farm.name!r}: {name} {problem} in this {file.model} model.")
        if farm.mean > farm.capacity:
            raise InputError(f"farm {farm.name!r}: the mean is above the capacity.")
    names = tuple(farm.name for farm in farms)
    if len(set(names)) < count:
        raise InputError("two farms have the same name.")
    if file.horizon < 0.99 * file.step:
        raise InputError("the horizon is shorter than the step.")

    errors = {
        name: np.array([farm.error[name] for farm in farms])
        for name in needed
        if all(name in farm.error for farm in farms)
    }
    for name in _CORRELATIONS:
        if (rows := getattr(file, f"{name}_error")) is not None:
            if list(map(len, rows)) != [count] * count:
                raise InputError(f"{name}_error must be a {count} × {count} matrix.")
            errors[name] = np.array(rows)
    parameters = Parameters(
        file.model,
        np.array([farm.capacity for farm in farms]),
        {name: np.array([getattr(farm, name) for farm in farms]) for name in needed},
        errors,
        *(correlation_matrix(name, getattr(file, name), count) for name in _CORRELATIONS),
    )
    scores = {str(model): score for model, score in file.scores.items()}
    notes, periods = tuple(file.notes), tuple(file.data.periods)
    return SavedFit(
        parameters,
        names,
        file.step,
        file.horizon,
        scores,
        notes,
        file.credit,
        file.data.digest,
        periods,
    )
