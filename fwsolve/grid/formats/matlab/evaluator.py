"""Evaluating expression trees. A value is a matrix, a string, a struct (dict) or `Unknown`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fwsolve.grid.formats.matlab import matrices
from fwsolve.grid.formats.matlab.library import FUNCTIONS, OPERATORS
from fwsolve.grid.formats.matlab.matrices import Matrix, Subscript, numeric, scalar
from fwsolve.grid.formats.matlab.statements import Statement
from fwsolve.grid.formats.matlab.syntax import Tree, Unsupported

# MATLAB's types are known only at run time. The interpreter reports a value of the wrong type.
Value = Any
Struct = dict[str, Value]

_MAX_STEPS = 2_000_000  # some seconds of work
_ELEMENTS_PER_STEP = 5_000  # that NumPy handles in the time of one step
_RANGE_ROUNDING = 1e-10  # in steps, so that 0:0.1:0.3 reaches its end


@dataclass(frozen=True)
class Unknown:
    """The result of a statement that could not be evaluated. It matters only if it is used."""

    statement: Statement
    reason: str


class TooMuchWork(Exception):
    """The file computes for far longer than any case needs."""


class Evaluator:
    """Variables and the expressions over them. Values are shared, so none is changed in place."""

    def __init__(self, load_case: Callable[[str], Struct]) -> None:
        self.variables: Struct = {}
        self._load_case = load_case
        self._ends: list[int] = []
        self._steps = 0

    def spend(self, elements: int = 0) -> None:
        self._steps += 1 + elements // _ELEMENTS_PER_STEP
        if self._steps > _MAX_STEPS:
            raise TooMuchWork

    def evaluate(self, tree: Tree) -> Value:
        value = self._evaluate(tree)
        if isinstance(value, Unknown):
            _, is_inherited, origin = value.reason.rpartition(" depends on ")
            if not is_inherited:
                origin = f"{value.statement.quote()}, where {value.reason}"
            raise Unsupported(f"it depends on {origin}")
        if not isinstance(value, str | dict):
            value = np.atleast_2d(value)
            value = value.astype(float) if value.dtype.kind == "i" else value
        self.spend(0 if tree[0] in ("name", "field") else np.size(value))
        return value

    def holds(self, tree: Tree) -> bool:
        value = numeric(self.evaluate(tree))
        return bool(value.size and value.all())

    def store(self, target: Tree, value: Value) -> None:
        """Assign to a variable, a field or part of a matrix; None deletes that part."""
        match target:
            case ("name", name):
                self.variables[name] = value
            case ("field", owner, name):
                self.store(owner, {**self._existing(owner, {}), name: value})
            case ("index", owner, arguments):
                matrix = self._existing(owner, np.zeros((0, 0)))
                self.spend(numeric(matrix).size)
                subscripts = self._subscripts(matrix, arguments)
                if value is None:
                    self.store(owner, matrices.delete(matrix, subscripts))
                else:
                    numeric(value)
                    self.store(owner, matrices.assign(matrix, subscripts, value))
            case _:
                raise Unsupported("this kind of assignment is not supported")

    def _existing(self, tree: Tree, default: Value) -> Value:
        match tree:
            case ("name", name) if name not in self.variables:
                return default
            case ("field", owner, name) if name not in self._existing(owner, {}):
                return default
        return self.evaluate(tree)

    def _evaluate(self, tree: Tree) -> Value:
        match tree:
            case ("constant", value):
                return value
            case ("name", "end") if self._ends:
                return self._ends[-1]
            case ("name", name):
                return self.variables[name] if name in self.variables else self._call(name, [])
            case ("field", owner, name):
                struct = self.evaluate(owner)
                if not isinstance(struct, dict) or name not in struct:
                    raise Unsupported(f"there is no field `{name}`")
                return struct[name]
            case ("index", ("name", name), arguments) if name not in self.variables:
                return self._call(name, arguments)
            case ("index" | "content" as kind, owner, arguments):
                matrix = self.evaluate(owner)
                part = matrices.select(matrix, self._subscripts(matrix, arguments))
                return part if kind == "index" else part.item()
            case ("binary", "&&", left, right):
                return self.holds(left) and self.holds(right)
            case ("binary", "||", left, right):
                return self.holds(left) or self.holds(right)
            case ("binary", operator, left, right):
                return OPERATORS[operator](self.evaluate(left), self.evaluate(right))
            case ("prefix", operator, operand):
                value = numeric(self.evaluate(operand))
                if operator in ("~", "!"):
                    return value == 0
                return -value if operator == "-" else value
            case ("transpose", operand):
                return self.evaluate(operand).T
            case ("range", *bounds):
                start, step, stop = (scalar(self.evaluate(bound)) for bound in bounds)
                (count,) = matrices.bounded(np.floor((stop - start) / step + _RANGE_ROUNDING) + 1)
                return start + step * np.arange(count)
            case ("matrix", rows):
                return matrices.concatenate([list(map(self.evaluate, row)) for row in rows])
            case ("cell", rows) if all(item[0] == "constant" for row in rows for item in row):
                return matrices.concatenate(
                    [[np.full((1, 1), item[1], dtype=object) for item in row] for row in rows]
                )
        raise Unsupported("this kind of expression is not supported")

    def _call(self, name: str, arguments: list[Tree]) -> Value:
        if name in FUNCTIONS:
            return FUNCTIONS[name](*map(self.evaluate, arguments))
        if name == "loadcase" and len(arguments) == 1:
            source = self.evaluate(arguments[0])
            return source if isinstance(source, dict) else self._load_case(source)
        if name == "struct":
            values = list(map(self.evaluate, arguments))
            return dict(zip(values[::2], values[1::2], strict=True))
        if name.startswith(("case", "pglib_")) and not arguments:
            return self._load_case(name)
        raise Unsupported(f"`{name}` is neither a variable nor a supported function")

    def _subscripts(self, matrix: Matrix, arguments: list[Tree]) -> list[Subscript]:
        subscripts = []
        for tree, extent in zip(arguments, matrices.extents(matrix, len(arguments)), strict=True):
            self._ends.append(extent)
            try:
                subscripts.append(None if tree[0] == "all" else self.evaluate(tree))
            finally:
                self._ends.pop()
        return subscripts
