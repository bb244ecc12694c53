"""Parsing one MATLAB expression or assignment into a tree of tuples: (kind, *children)."""

import re
from typing import Any, NamedTuple

import numpy as np

from fwsolve.grid.formats.matlab.statements import CONTINUED, STRING, Statement

Tree = tuple[Any, ...]

_TOKEN = re.compile(
    rf"(?P<space>[^\S\n]*)(?:(?P<string>{STRING})"
    r"|(?P<number>(?:[0-9]+(?:\.(?![*/^'])[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?)"
    r"|(?P<name>[A-Za-z]\w*)|(?P<symbol>\.[*/^']|[=~!<>]=|&&|\|\||[\s\S]))"
)
_LEVELS = (  # binary operators, from the loosest to the tightest
    ("||",),
    ("&&",),
    ("|",),
    ("&",),
    ("==", "~=", "!=", "<", "<=", ">", ">="),
    (":",),
    ("+", "-"),
    ("*", "/", ".*", "./"),
)
_PREFIXES = ("+", "-", "~", "!")
_MAX_CHARACTERS = 2_000_000  # of anything but a table of plain numbers


class Unsupported(Exception):
    """The code is wrong, or lies outside the part of MATLAB that is evaluated."""


class _Token(NamedTuple):
    kind: str
    text: str
    spaced: bool


def parse(text: str) -> Tree:
    if len(text) > _MAX_CHARACTERS:
        raise Unsupported("it is too long")
    parser = _Parser(text.strip())
    tree = parser.expression()
    parser.expect("")
    return tree


def parse_value(statement: Statement, start: int) -> Tree:
    """Parse from `start` on, taking a short cut through tables of plain numbers."""
    text = statement.text[start:].strip()
    if text[:1] + text[-1:] != "[]" or "_" in text:
        return parse(text)
    if "," in text and re.search(r"\d\t+-?\d+,\d", text):
        raise Unsupported("its numbers have decimal commas, and MATLAB needs points")
    lines = text[1:-1].replace(",", " ").split("\n")
    try:
        rows = [
            (offset, np.array(row.split(), dtype=float))
            for offset, line in enumerate(lines)
            for row in line.split(";")
            if row.strip()
        ]
    except ValueError:
        return parse(text)
    usual = np.bincount([len(row) for _, row in rows], minlength=1).argmax()
    for offset, row in rows:
        if len(row) != usual:
            before = statement.text[:start] + "".join(lines[:offset])
            line = statement.line + offset + before.count(CONTINUED)
            raise Unsupported(f"line {line} has {len(row)} values, and other rows have {usual}")
    return ("constant", np.array([row for _, row in rows]).reshape(len(rows), usual))


class _Parser:
    def __init__(self, text: str) -> None:
        self.tokens = [
            _Token(str(match.lastgroup), match[str(match.lastgroup)], bool(match["space"]))
            for match in _TOKEN.finditer(text)
        ]
        self.tokens += [_Token("end", "", False)] * 2
        self.position = 0
        self.in_matrix = False

    @property
    def next(self) -> _Token:
        return self.tokens[self.position]

    def take(self) -> _Token:
        token = self.next
        if token.kind != "end":
            self.position += 1
        return token

    def expect(self, text: str) -> None:
        if self.next.text != text:
            raise self.unexpected(self.next)
        self.take()

    def unexpected(self, token: _Token) -> Unsupported:
        return Unsupported(f"{token.text!r} is out of place" if token.text else "it ends too soon")

    def starts_element(self) -> bool:
        """In a matrix, `a -b` and `a (b)` are two elements, but `a - b` is one."""
        if not (self.in_matrix and self.next.spaced):
            return False
        signed = self.next.text in ("+", "-") and not self.tokens[self.position + 1].spaced
        return signed or self.next.text in ("(", "{")

    def expression(self, level: int = 0) -> Tree:
        if level == len(_LEVELS):
            return self.prefixed()
        tree = self.expression(level + 1)
        while self.next.text in _LEVELS[level] and not self.starts_element():
            operator, right = self.take().text, self.expression(level + 1)
            if operator != ":":
                tree = ("binary", operator, tree, right)
            elif self.next.text == ":":
                self.take()
                tree = ("range", tree, right, self.expression(level + 1))
            else:
                tree = ("range", tree, ("constant", np.ones((1, 1))), right)
        return tree

    def prefixed(self) -> Tree:
        if self.next.text in _PREFIXES:
            return ("prefix", self.take().text, self.prefixed())
        tree = self.indexed()
        while self.next.text in ("^", ".^", "'", ".'"):
            operator = self.take().text
            is_power = operator.endswith("^")
            tree = ("binary", operator, tree, self.exponent()) if is_power else ("transpose", tree)
        return tree

    def exponent(self) -> Tree:
        if self.next.text in _PREFIXES:
            return ("prefix", self.take().text, self.exponent())
        return self.indexed()

    def indexed(self) -> Tree:
        tree = self.atom()
        while self.next.text in ("(", "{", ".") and not self.starts_element():
            symbol = self.take().text
            if symbol == "(":
                tree = ("index", tree, self.arguments(")"))
            elif symbol == "{":
                tree = ("content", tree, self.arguments("}"))
            elif self.next.kind == "name":
                tree = ("field", tree, self.take().text)
            else:
                raise self.unexpected(self.next)
        return tree

    def atom(self) -> Tree:
        token = self.take()
        if token.kind == "number":
            return ("constant", np.full((1, 1), float(token.text.lower().replace("d", "e"))))
        if token.kind == "string":
            return ("constant", token.text[1:-1].replace(token.text[0] * 2, token.text[0]))
        if token.kind == "name":
            return ("name", token.text)
        if token.text == "[":
            return ("matrix", self.rows("]"))
        if token.text == "{":
            return ("cell", self.rows("}"))
        if token.text == "(" and len(inner := self.arguments(")")) == 1:
            return inner[0]
        raise self.unexpected(token)

    def arguments(self, closing: str) -> list[Tree]:
        outer, self.in_matrix = self.in_matrix, False
        trees: list[Tree] = []
        while self.next.text != closing:
            if trees:
                self.expect(",")
            trees.append(("all", self.take()) if self.next.text == ":" else self.expression())
        self.take()
        self.in_matrix = outer
        return trees

    def rows(self, closing: str) -> list[list[Tree]]:
        outer, self.in_matrix = self.in_matrix, True
        rows: list[list[Tree]] = [[]]
        while self.next.text != closing:
            if self.next.text in (";", "\n"):
                self.take()
                rows.append([])
                continue
            rows[-1].append(self.expression())
            if self.next.text == ",":
                self.take()
            elif not self.next.spaced and self.next.text not in (";", "\n", closing):
                raise self.unexpected(self.next)
        self.take()
        self.in_matrix = outer
        return [row for row in rows if row]
