"""The checks that turn the values written in a study file into those of its keys."""

import re
from collections.abc import Callable, Mapping
from datetime import date, time

import numpy as np
from pydantic import PlainValidator

from fwsolve.errors import InputError
from fwsolve.reading.origin import suggestion
from fwsolve.reading.quantities import fraction, number, split_unit, whole
from fwsolve.reading.zones import find_zone
from fwsolve.study.file.expression import Expression, parse_expression

BALANCING_RULES = ("slack", "capacity", "headroom")

Points = tuple[tuple[float, ...], ...]
BranchName = str | int  # a label such as "12-13", or a row of the case from 1
Shares = tuple[tuple[int, float], ...]  # each bus with its weight
Convert = Callable[[object], float]


def bounded(convert: Convert, holds: Callable[[float], bool], wanted: str) -> PlainValidator:
    def check(value: object) -> float:
        amount = convert(value)
        if not holds(amount):
            raise InputError(f"must be {wanted}, but is {amount:g}.")
        return amount

    return PlainValidator(check)


def positive(convert: Convert) -> PlainValidator:
    return bounded(convert, lambda amount: amount > 0, "above 0")


def not_negative(convert: Convert) -> PlainValidator:
    return bounded(convert, lambda amount: amount >= 0, "0 or more")


def measured_in(*spellings: str) -> PlainValidator:
    """A number, which may be followed by its one unit in any of these lower-case spellings."""

    def check(value: object) -> float:
        for unit in spellings if isinstance(value, str) else ():
            if split_unit(bare := str(value).lower().strip().removesuffix(unit)):
                value = bare
        return number(value)

    return PlainValidator(check)


def one_of(*choices: str) -> PlainValidator:
    return PlainValidator(lambda value: _choice(value, choices))


def _choice(value: object, choices: tuple[str, ...]) -> str:
    choice = re.sub(r"[ -]", "_", str(value).strip().lower())
    if choice not in choices:
        raise InputError(f"cannot be {value!r:.60}. {suggestion(choice, choices)}")
    return choice


def text(value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"must be text in quotes, but is {value!r:.60}.")
    return value.strip()


def switch(value: object) -> bool | None:
    """False is the default, and is kept as None like every key that is left out."""
    if not isinstance(value, bool | None):
        raise InputError(f"must be true or false, but is {value!r:.60}.")
    return value or None


def expression(value: object) -> Expression:
    if isinstance(value, Expression):
        return value
    written = value if isinstance(value, str) else repr(number(value))
    try:
        return parse_expression(written)
    except InputError as error:
        raise InputError(f"is not a valid expression: {error}") from None


def number_or_formula(convert: Convert) -> PlainValidator:
    def check(value: object) -> float | Expression:
        is_formula = isinstance(value, str | Expression) and not split_unit(str(value))
        return expression(value) if is_formula else convert(value)

    return PlainValidator(check)


def moment(value: object) -> str:
    """TOML has dates and times of its own, which need no quotes."""
    if isinstance(value, date | time):
        return value.isoformat()
    return text(value) if isinstance(value, str) else f"{number(value):.15g}"


def zone(value: object) -> str:
    return find_zone(text(value)).key


def outage(value: object) -> BranchName | None:
    if not isinstance(value, str):
        return None if value is None else whole(value)
    return None if text(value).lower() == "none" else value.strip()


def outages(value: object) -> tuple[BranchName, ...] | None:
    """A list of branches, or ("all",), or None."""
    listed = value if isinstance(value, list | tuple | range | np.ndarray) else [value]
    names = [name for name in map(outage, listed) if name is not None]
    if any(str(name).lower() == "all" for name in names):
        return ("all",)
    return tuple(names) or None


def balancing(value: object) -> str | Shares | None:
    if value is None or isinstance(value, str):
        return None if value is None else _choice(value, BALANCING_RULES)
    is_checked = isinstance(value, tuple) and all(isinstance(pair, tuple) for pair in value)
    if not isinstance(value, Mapping) and not is_checked:
        raise InputError(
            'must be "capacity", "headroom", or shares by bus such as { 1 = 0.7, 2 = 0.3 }, '
            f"but is {value!r:.60}."
        )
    written = dict(value)  # type: ignore[call-overload]
    shares = {whole(bus): fraction(share) for bus, share in written.items()}
    if min(shares.values(), default=0) < 0 or not any(shares.values()):
        raise InputError("must have shares of 0 or more, and one above 0.")
    return tuple(sorted(shares.items()))


def two_buses(value: object) -> tuple[int, int]:
    if not isinstance(value, list | tuple) or len(value) != 2 or value[0] == value[1]:
        raise InputError(f"must be two different buses, such as [6, 9], but is {value!r:.60}.")
    return whole(value[0]), whole(value[1])


def _rows(value: object, width: int | None, wanted: str) -> Points:
    if not isinstance(value, list | tuple) or not all(
        isinstance(row, list | tuple) and len(row) == (width or len(value)) for row in value
    ):
        raise InputError(f"must be {wanted}.")
    return tuple(tuple(map(number, row)) for row in value)


def curve(value: object) -> Points:
    wanted = "two or more points [[input, output], ...] with rising inputs"
    points = _rows(value, 2, wanted)
    inputs = [point[0] for point in points]
    if len(points) < 2 or inputs != sorted(set(inputs)):
        raise InputError(f"must be {wanted}.")
    return points


def correlation(value: object) -> float | Points:
    if isinstance(value, list | tuple):
        return _rows(value, None, "one number or a square matrix")
    if abs(amount := fraction(value)) > 1:
        raise InputError(f"must be between -1 and 1, but is {amount:g}.")
    return amount
