"""Arithmetic written by users, parsed against a whitelist and run on NumPy or JAX arrays."""

import math
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from fwsolve.errors import InputError

MAX_LENGTH = 2000
MAX_NESTING = 50

# Each function's name in NumPy and jax.numpy, and how many arguments it takes.
FUNCTIONS = {
    **{name: (name, 1) for name in ("abs", "sqrt", "exp", "log", "log10")},
    **{name: (name, 1) for name in ("sin", "cos", "tan", "atan", "sinh", "cosh", "tanh")},
    "min": ("minimum", 2),
    "max": ("maximum", 2),
    "clip": ("clip", 3),
}
CONSTANTS = {"pi": math.pi}
NAME = r"[^\W\d]\w*"

_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negate": operator.neg,
}
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "×": "*", "·": "*", "÷": "/", "²": "^2", "³": "^3"}
)
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME})|\*\*|\S"
)


class _Step(NamedTuple):
    """Push a number or a variable, or replace the top `arity` values by an operation's result."""

    action: str
    what: Any
    arity: int = 0


@dataclass(frozen=True)
class Expression:
    """A formula as a flat postfix program. Two are equal whatever their spacing."""

    steps: tuple[_Step, ...]
    text: str = field(compare=False)

    @cached_property
    def variables(self) -> frozenset[str]:
        return frozenset(step.what for step in self.steps if step.action == "variable")

    @cached_property
    def curves(self) -> frozenset[str]:
        """The names it calls that are not built-in functions."""
        return frozenset(step.what for step in self.steps if step.action == "curve")

    def evaluate(
        self, variables: Mapping[str, Any], curves: Mapping[str, Any], xp: ModuleType = np
    ) -> Any:
        """Compute with the array module `xp`. Each curve is an (n, 2) array of points."""
        stack: list[Any] = []
        for step in self.steps:
            if step.action == "number":
                stack.append(step.what)
            elif step.action == "variable":
                stack.append(xp.asarray(variables[step.what]))
            elif step.action == "curve":
                points = xp.asarray(curves[step.what])
                stack.append(xp.interp(stack.pop(), points[:, 0], points[:, 1]))
            else:
                stack[-step.arity :] = [_apply(step, stack[-step.arity :], xp)]
        return stack.pop()


def _apply(step: _Step, operands: list[Any], xp: ModuleType) -> Any:
    if step.action == "function":
        return getattr(xp, FUNCTIONS[step.what][0])(*operands)
    last = operands[-1]
    if step.what == "^" and isinstance(last, float) and last.is_integer() and abs(last) <= 64:
        return operands[0] ** int(last)  # every derivative of a whole power is finite at 0
    return _OPERATORS[step.what](*operands)


@lru_cache(maxsize=256)
def parse_expression(text: str) -> Expression:
    """Parse `text` in time proportional to its length, or say what is wrong and where."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"the expression is longer than the limit of {MAX_LENGTH} characters.")
    return Expression(_Parser(text.translate(_TYPOGRAPHY)).parse(), text)


class _Parser:
    """Recursive descent that emits postfix steps and folds constants in float64."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = list(_TOKEN.finditer(text))
        self.position = 0
        self.nesting = 0
        self.steps: list[_Step] = []

    def parse(self) -> tuple[_Step, ...]:
        self.sum()
        if self.position < len(self.tokens):
            raise self.unexpected("an operator")
        return tuple(self.steps)

    def sum(self) -> None:
        self.product()
        while symbol := self.take("+", "-"):
            self.product()
            self.emit(_Step("operator", symbol, 2))

    def product(self) -> None:
        self.signed()
        while symbol := self.take("*", "/"):
            self.signed()
            self.emit(_Step("operator", symbol, 2))

    def signed(self) -> None:
        if self.nesting > MAX_NESTING:
            raise self.error(f"nesting is deeper than the limit of {MAX_NESTING}")
        self.nesting += 1
        if sign := self.take("+", "-"):
            self.signed()
            if sign == "-":
                self.emit(_Step("operator", "negate", 1))
        else:
            self.atom()
            if self.take("^", "**"):
                self.signed()
                self.emit(_Step("operator", "^", 2))
        self.nesting -= 1

    def atom(self) -> None:
        if self.take("("):
            self.sum()
            self.close()
            return
        if self.position == len(self.tokens) or not self.tokens[self.position].lastgroup:
            raise self.unexpected("a number, a name or '('")
        token = self.tokens[self.position]
        self.position += 1
        if token.lastgroup == "number":
            self.push_number(float(token[0]))
        elif self.take("("):
            self.call(token[0])
        elif token[0] in CONSTANTS:
            self.push_number(CONSTANTS[token[0]])
        else:
            self.steps.append(_Step("variable", token[0]))

    def call(self, name: str) -> None:
        self.sum()
        count = 1
        while self.take(","):
            self.sum()
            count += 1
        self.close()
        if name.lower() in FUNCTIONS:
            wanted = FUNCTIONS[name.lower()][1]
            if count != wanted:
                raise self.error(f"{name} takes {wanted} argument{'s' * (wanted > 1)}, not {count}")
            self.emit(_Step("function", name.lower(), count))
        elif count == 1:
            self.steps.append(_Step("curve", name, 1))
        else:
            raise self.error(f"{name!r:.40} is not among the functions ({', '.join(FUNCTIONS)})")

    def close(self) -> None:
        if not self.take(")"):
            raise self.unexpected("an operator or ')'")

    def take(self, *symbols: str) -> str | None:
        if self.position == len(self.tokens) or self.tokens[self.position][0] not in symbols:
            return None
        self.position += 1
        return self.tokens[self.position - 1][0]

    def emit(self, step: _Step) -> None:
        operands = self.steps[-step.arity :]
        if any(operand.action != "number" for operand in operands):
            self.steps.append(step)
            return
        del self.steps[-step.arity :]
        with np.errstate(all="ignore"):
            self.push_number(float(_apply(step, [np.float64(o.what) for o in operands], np)))

    def push_number(self, value: float) -> None:
        if not math.isfinite(value):
            raise self.error("a constant part is not a finite number")
        self.steps.append(_Step("number", value))

    def unexpected(self, wanted: str) -> InputError:
        if self.position == len(self.tokens):
            return self.error(f"expected {wanted} at the end")
        token = self.tokens[self.position]
        hint = ""
        if token[0] == ",":
            hint = " (write decimals with a point)"
        elif token.lastgroup or token[0] == "(":
            hint = " (write products with *)"
        found = f"found {token[0]!r:.40} at character {token.start() + 1}"
        return self.error(f"expected {wanted} but {found}{hint}")

    def error(self, problem: str) -> InputError:
        shown = self.text if len(self.text) <= 80 else f"{self.text[:77]}..."
        return InputError(f"in {shown!r}, {problem}.")
