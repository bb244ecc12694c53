"""An injection's drift and diffusion, and the rules that tie its keys together."""

import math
import re
from collections.abc import Collection
from typing import NamedTuple

from fwsolve.reading.origin import KeyPath, suggestion
from fwsolve.sde.wind_noise import MARGIN
from fwsolve.study.file.expression import CONSTANTS, FUNCTIONS, NAME, Expression, parse_expression
from fwsolve.study.file.schema import MAX_HIDDEN_STATES, Injection

NUMERIC_KEYS = ("mean", "capacity", "start", "gamma", "volatility", "std")

_NAMED_DRIFT = "gamma * (mean - x)"
_NAMED_DIFFUSION = {
    "ou": "volatility",
    "jacobi": "volatility * sqrt(max(x * (capacity - x), 0))",
    "cir": "volatility * sqrt(max(x, 0))",
}
BOUNDED_MODELS = ("jacobi", "random_volatility")  # between 0 and the capacity

# The equations of `fw.random_volatility`, whose further constants are given as parameters.
LOG_VOLATILITY = "log_volatility"
VOLATILITY_DEFAULTS = {"mixing": 0.0, "leverage": 0.0, "max_volatility": math.inf, "v0": 0.0}
VOLATILITY_PARAMETERS = ("kappa", "eta", *VOLATILITY_DEFAULTS)
_PRECISION = f"(exp(-2 * {LOG_VOLATILITY}) / volatility^2 + least_precision)"  # 1/s²
_ROOM = f"max((x + {MARGIN} * capacity) * ({1 + MARGIN} * capacity - x), 0)"
_RANDOM_VOLATILITY = {
    "x": (f"(gamma + mixing / {_PRECISION}) * (mean - x)", f"sqrt({_ROOM}) / sqrt({_PRECISION})"),
    LOG_VOLATILITY: (f"-kappa * {LOG_VOLATILITY}", "eta"),
}

_KEYS_OF_A_FITTED_FARM = ("name", "bus", "kind", "generator")
_RESERVED = {"x", "t", *CONSTANTS, *Injection.model_fields}


class Equation(NamedTuple):
    state: str
    drift: Expression
    diffusion: Expression


def equations(injection: Injection) -> tuple[Equation, ...]:
    """One for the output `x`, then one for each hidden state."""
    if injection.model == "random_volatility":
        pairs = _RANDOM_VOLATILITY.items()
        return tuple(Equation(state, *map(parse_expression, texts)) for state, texts in pairs)
    if injection.model:
        texts = _NAMED_DRIFT, _NAMED_DIFFUSION[injection.model]
        return (Equation("x", *map(parse_expression, texts)),)
    assert injection.drift and injection.diffusion
    hidden = (Equation(name, h.drift, h.diffusion) for name, h in injection.hidden.items())
    return Equation("x", injection.drift, injection.diffusion), *hidden


def formulas(injection: Injection) -> dict[KeyPath, Expression]:
    """Every expression that the user wrote for an injection, by its key."""
    values: dict[KeyPath, object] = {(key,): value for key, value in injection}
    for name, state in injection.hidden.items():
        values |= {("hidden", name, key): value for key, value in state}
    return {path: value for path, value in values.items() if isinstance(value, Expression)}


def variables(injection: Injection) -> set[str]:
    return {name for formula in formulas(injection).values() for name in formula.variables}


def check_injection(injection: Injection, curves: Collection[str], has_forecast: bool) -> None:
    """Refuse keys that are missing, contradict each other or would have no effect."""
    if injection.model:
        _check_named_model(injection)
    else:
        _check_own_model(injection)
    _check_generator(injection)
    if has_forecast and injection.mean is not None:
        raise injection.error("this injection has a forecast, which is its mean.", "mean")
    has_mean = injection.mean is not None or has_forecast or injection.kind == "generator"
    if not has_mean and (injection.kind == "new" or injection.model in (*BOUNDED_MODELS, "cir")):
        raise injection.error("this injection needs a mean (MW) or a forecast.")
    _check_names(injection, curves)


def check_fitted_injection(injection: Injection) -> None:
    """A farm of a fit only says where it is."""
    for key, value in injection.given().items():
        if key not in _KEYS_OF_A_FITTED_FARM and value != {}:
            raise injection.error(f"{key} cannot be given: the fit under [wind] sets it.", key)
    _check_generator(injection)


def _check_generator(injection: Injection) -> None:
    if injection.generator is not None and injection.kind != "generator":
        raise injection.error('the key generator needs kind = "generator".', "generator")


def _check_named_model(injection: Injection) -> None:
    for key in ("drift", "diffusion", "hidden"):
        if getattr(injection, key):
            raise injection.error(f"{key} cannot be combined with model. Give one of them.", key)
    if injection.gamma is None:
        raise injection.error(f"the {injection.model} model needs gamma (per hour).")
    if injection.model == "random_volatility":
        _check_random_volatility(injection)
    if (injection.std is None) == (injection.volatility is None):
        raise injection.error("give exactly one of std (MW at the horizon) and volatility.", "std")
    needs_capacity = injection.model in BOUNDED_MODELS and injection.kind != "generator"
    if needs_capacity and injection.capacity is None:
        raise injection.error(f"the {injection.model} model needs capacity (MW).")


def _check_random_volatility(injection: Injection) -> None:
    given = injection.parameters
    if injection.volatility is None or not given.keys() >= {"kappa", "eta"}:
        raise injection.error(
            "the random_volatility model needs volatility (not std), and parameters such as "
            "{ kappa = 0.2, eta = 1 }."
        )
    ranges = {name: (given.get(name, 0) >= 0, "0 or more") for name in ("kappa", "eta", "mixing")}
    ranges["leverage"] = abs(given.get("leverage", 0)) <= 1, "between -1 and 1"
    ranges["max_volatility"] = given.get("max_volatility", 1) > 0, "above 0"
    for name, (holds, wanted) in ranges.items():
        if not holds:
            raise injection.error(f"{name} must be {wanted}.", "parameters", name)
    for name in sorted(given.keys() - {*VOLATILITY_PARAMETERS, *variables(injection)}):
        advice = suggestion(name, VOLATILITY_PARAMETERS)
        raise injection.error(f"unknown parameter {name!r:.60}. {advice}", "parameters", name)


def _check_own_model(injection: Injection) -> None:
    if injection.drift is None or injection.diffusion is None:
        raise injection.error(
            'an injection needs a model ("ou", "jacobi", "cir" or "random_volatility"), or both '
            "drift and diffusion, or a fit under [wind]."
        )
    if injection.std is not None:
        raise injection.error("std calibrates a named model, and cannot scale diffusion.", "std")
    if len(injection.hidden) > MAX_HIDDEN_STATES:
        raise injection.error(f"the limit is {MAX_HIDDEN_STATES} hidden states.", "hidden")
    for key in ("gamma", "volatility"):
        if getattr(injection, key) is not None and key not in variables(injection):
            raise injection.error(f"{key} has no effect, since no expression uses it.", key)


def _check_names(injection: Injection, curves: Collection[str]) -> None:
    for table, others in (("parameters", injection.hidden), ("hidden", injection.parameters)):
        for name in getattr(injection, table):
            if name in _RESERVED or name in others or not re.fullmatch(NAME, name):
                problem = f"{name!r:.60} is taken or is not a plain word. Choose another name."
                raise injection.error(problem, table, name)

    constants = ["mean", *injection.parameters]
    if injection.gamma is not None:
        constants.append("gamma")
    if injection.capacity is not None or injection.kind == "generator":
        constants.append("capacity")
    dynamic = ["x", "t", *injection.hidden]
    if injection.volatility is not None:
        dynamic.append("volatility")
    for path, formula in formulas(injection).items():
        known = constants[1:] if path == ("mean",) else constants
        known = known + dynamic if path[-1] in ("drift", "diffusion") else known
        for name in sorted(formula.variables.difference(known)):
            advice = suggestion(name, known) if known else "Give a number."
            raise injection.error(f"{path[-1]} uses {name!r:.60}, unknown here. {advice}", *path)
        for name in sorted(formula.curves.difference(curves)):
            advice = suggestion(name, (*curves, *FUNCTIONS))
            raise injection.error(f"{name!r:.60} is not a function or a curve. {advice}", *path)
