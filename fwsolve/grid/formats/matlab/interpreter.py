"""Running a case file's statements. What cannot be evaluated is refused if the case needs it."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache

import numpy as np

from fwsolve.errors import InputError
from fwsolve.grid.case import FIELDS
from fwsolve.grid.formats.matlab.evaluator import Evaluator, Struct, TooMuchWork, Unknown
from fwsolve.grid.formats.matlab.library import COLUMNS
from fwsolve.grid.formats.matlab.matrices import numeric
from fwsolve.grid.formats.matlab.statements import BRACKETS, STRING, Block, Statement, parse_blocks
from fwsolve.grid.formats.matlab.syntax import Unsupported, parse, parse_value

_VERSION_1 = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")
_CLAUSES = ("if", "elseif", "else", "while", "switch", "case", "otherwise", "try", "catch")
_JUMPS = ("return", "break", "continue")
_HARMLESS = ("disp", "display", "fprintf", "warning", "clc", "format", "tic", "toc", "assert")
_RUNS_TEXT = re.compile(r"\b(eval|evalc|evalin|assignin)\s*\(")
_EQUALS = re.compile(STRING + r"|[][(){}]|[=~!<>]=|=")
_TARGET = re.compile(r"([A-Za-z]\w*)(?:\s*\.\s*([A-Za-z]\w*))?")
_LOOP = re.compile(r"(?:par)?for\s*(\()?\s*(\w+)\s*=(.*)", re.DOTALL)
_MAX_LIST = 100_000  # characters; longer cell arrays hold names, which flows never need


def run_case_file(name: str, source: str, load_case: Callable[[str], Struct]) -> Struct:
    """Return the struct that the file builds. `load_case` reads another that it starts from."""
    program = parse_blocks(name, source)
    outputs = ["mpc"]
    if program and isinstance(program[0], Statement) and program[0].keyword == "function":
        header, _, _ = program[0].text.removeprefix("function").rpartition("=")
        outputs = re.findall(r"\w+", header) or outputs
        program = program[1:]
    interpreter = _Interpreter(name, load_case)
    with np.errstate(all="ignore", invalid="raise"):
        interpreter.run(program)

    variables = interpreter.evaluator.variables
    struct: object
    if len(outputs) > 1:  # version 1 of the format returns the tables one by one
        struct = {
            **dict(zip(_VERSION_1, map(variables.get, outputs), strict=False)),
            "version": "1",
        }
    else:
        struct = variables.get(outputs[0])
    for value in map(struct.get, FIELDS) if isinstance(struct, dict) else [struct]:
        if isinstance(value, Unknown):
            raise interpreter.refusal(value)
    if not isinstance(struct, dict):
        raise InputError(f"{name} is not a MATPOWER case: it never sets {outputs[0]}.bus.")
    return struct


class _Interpreter:
    def __init__(self, name: str, load_case: Callable[[str], Struct]) -> None:
        self.name = name
        self.evaluator = Evaluator(load_case)
        self.parse, self.parse_value = cache(parse), cache(parse_value)  # for loops

    def refusal(self, unknown: Unknown) -> InputError:
        return InputError(
            f"{self.name}, {unknown.statement.quote()}: this may change the case and cannot be "
            f"evaluated, because {unknown.reason}. Correct or remove it, or save the finished case "
            "with MATPOWER's savecase."
        )

    def run(self, body: Sequence[Statement | Block]) -> str | None:
        """Run statements in turn, and return the jump that cut them short, if any."""
        for item in body:
            opening = item.clauses[0][0] if isinstance(item, Block) else item
            try:
                with _as_unsupported():
                    self.evaluator.spend()
                    jump = self._block(item) if isinstance(item, Block) else self._statement(item)
            except Unsupported as error:
                self._give_up(item, Unknown(opening, str(error)))
            except TooMuchWork:
                raise self.refusal(Unknown(opening, "the file computes for too long")) from None
            else:
                if jump:
                    return jump
        return None

    def _block(self, block: Block) -> str | None:
        opening, body = block.clauses[0]
        if loop := _LOOP.fullmatch(opening.text):
            values = self.evaluator.evaluate(self.parse((loop[1] or "") + loop[3]))
            for column in numeric(values).T if values.size else ():
                self.evaluator.spend()
                self.evaluator.variables[loop[2]] = column[:, None]
                if (jump := self.run(body)) in ("break", "return"):
                    return jump if jump == "return" else None
            return None
        if opening.keyword != "if":
            raise Unsupported(f"`{opening.keyword}` is not supported")
        for clause, body in block.clauses:
            condition = clause.text.removeprefix(clause.keyword)
            if clause.keyword == "else" or self.evaluator.holds(self.parse(condition)):
                return self.run(body)
        return None

    def _statement(self, statement: Statement) -> str | None:
        if statement.text in _JUMPS:
            return statement.text
        equals = _find_equals(statement.text)
        if equals is not None:
            self._assign(statement, equals)
        elif statement.text.removesuffix("()") == "define_constants":
            for columns in COLUMNS.values():
                self._set(list(columns), list(columns.values()))
        elif statement.text != "end" and not self._only_prints(statement):
            raise Unsupported("it is not an assignment or a supported command")
        return None

    def _only_prints(self, statement: Statement) -> bool:
        known = statement.keyword in _HARMLESS or statement.keyword in self.evaluator.variables
        return known and not statement.text.endswith(("++", "--"))

    def _assign(self, statement: Statement, equals: int) -> None:
        left, right = statement.text[:equals].strip(), statement.text[equals + 1 :].strip()
        if left.startswith("["):
            names = left[1:-1].replace(",", " ").split()
            if not all(name.isidentifier() or name == "~" for name in names):
                raise Unsupported("it assigns several things at once")
            if columns := COLUMNS.get(right.removesuffix("()")):
                self._set(names, list(columns.values())[: len(names)])
            elif re.match(r"size\s*\(", right):
                self._set(names, self.evaluator.evaluate(self.parse(right)).ravel().tolist())
            else:
                raise Unsupported("it assigns several things at once")
            return
        if right.startswith("{") and len(right) > _MAX_LIST:
            raise Unsupported("the list is too long")
        value = self.evaluator.evaluate(self.parse_value(statement, equals + 1))
        target = self.parse(left)
        deletes = target[0] == "index" and "".join(right.split()) == "[]"
        self.evaluator.store(target, None if deletes else value)

    def _set(self, names: list[str], numbers: Sequence[float]) -> None:
        for name, number in zip(names, numbers, strict=True):
            self.evaluator.variables[name] = np.full((1, 1), float(number))

    def _give_up(self, item: Statement | Block, unknown: Unknown) -> None:
        """Mark all that `item` might assign as unknown, or refuse if that could be anything."""
        for statement in item.statements() if isinstance(item, Block) else [item]:
            equals = _find_equals(statement.text)
            if _RUNS_TEXT.search(statement.text[:_MAX_LIST]):
                raise self.refusal(unknown)
            if loop := _LOOP.fullmatch(statement.text):
                self._forget(loop[2], "", unknown)
            elif equals is not None:
                left = statement.text[:equals]
                # A clause may run on into its body without a comma, as in `if (a) b = 1`.
                single = not left.startswith("[") and statement.keyword not in _CLAUSES
                for name, field in _TARGET.findall(left)[: 1 if single else None]:
                    self._forget(name, field, unknown)
            elif not (statement.keyword in (*_CLAUSES, "error") and isinstance(item, Block)):
                if not self._only_prints(statement):
                    raise self.refusal(unknown)
            elif re.search(r"\b(return|break|continue)\b", statement.text):
                raise self.refusal(unknown)

    def _forget(self, name: str, field: str, unknown: Unknown) -> None:
        variables = self.evaluator.variables
        old = variables.get(name, {})
        if field and isinstance(old, dict):
            variables[name] = {**old, field: _first_cause(old.get(field), unknown)}
        else:
            variables[name] = _first_cause(old, unknown)


def _first_cause(old: object, new: Unknown) -> Unknown:
    return old if isinstance(old, Unknown) else new


def _find_equals(text: str) -> int | None:
    depth = 0
    for match in _EQUALS.finditer(text):
        depth += BRACKETS.get(match[0], 0)
        if match[0] == "=" and not depth:
            return match.start()
    return None


@contextmanager
def _as_unsupported() -> Iterator[None]:
    """Translate NumPy's objections to a statement that MATLAB would reject as well."""
    try:
        yield
    except InputError:
        raise
    except IndexError:
        raise Unsupported("an index lies outside its matrix") from None
    except ArithmeticError:
        raise Unsupported("its result is not a real number") from None
    except RecursionError:
        raise Unsupported("it is nested too deeply") from None
    except (ValueError, TypeError, AttributeError, KeyError):
        raise Unsupported("the sizes or types in it do not fit") from None
