"""Splitting MATLAB source into statements, and those into blocks."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from fwsolve.errors import InputError

CONTINUED = "\f"  # stands for "...": a space that still counts as a line
STRING = r"""(?<![\w)\]}.'])'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*\""""
BRACKETS = {"(": 1, "[": 1, "{": 1, ")": -1, "]": -1, "}": -1}  # the change in depth
_MARKS = re.compile(STRING + r"|[%#].*|\.\.\..*|[][(){};,]")
_NOT_DATA = re.compile(r"""['"%#()[\]{}]|\.\.\.""")
_OPENERS = ("if", "for", "parfor", "while", "switch", "try")
_DIVIDERS = ("elseif", "else", "case", "otherwise", "catch")
_ENDS = ("end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch", "endfunction")
_MAX_NESTING = 32


@dataclass(frozen=True)
class Statement:
    line: int
    text: str

    @property
    def keyword(self) -> str:
        return re.split(r"\W", self.text[:20], maxsplit=1)[0]

    def quote(self) -> str:
        text = " ".join(self.text[:400].split())
        return f"line {self.line}, `{text[:120]}{' ...' if len(text) > 120 else ''}`"


@dataclass
class Block:
    """An if, for or the like: each clause is its opening statement and its body."""

    clauses: list[tuple[Statement, list["Statement | Block"]]] = field(default_factory=list)

    def statements(self) -> Iterator[Statement]:
        for opening, body in self.clauses:
            yield opening
            for item in body:
                yield from item.statements() if isinstance(item, Block) else [item]


def parse_blocks(name: str, source: str) -> list[Statement | Block]:
    """Return the first function or the script in `source`, its `function` line included."""
    program: list[Statement | Block] = []
    open_blocks: list[Block] = []
    for statement in _split(name, source):
        keyword = statement.keyword
        body = open_blocks[-1].clauses[-1][1] if open_blocks else program
        if keyword == "function" and program:
            break
        if keyword in _OPENERS:
            open_blocks.append(Block([(statement, [])]))
            body.append(open_blocks[-1])
            if len(open_blocks) > _MAX_NESTING:
                raise InputError(f"{name}, line {statement.line}: blocks are nested too deeply.")
        elif keyword in _DIVIDERS and open_blocks:
            open_blocks[-1].clauses.append((statement, []))
        elif statement.text in _ENDS and open_blocks:
            open_blocks.pop()
        elif statement.text in _ENDS:
            body.append(Statement(statement.line, "end"))
        else:
            body.append(statement)
    if open_blocks:
        raise InputError(f"{name}, {open_blocks[-1].clauses[0][0].quote()} has no `end`.")
    return program


def _split(name: str, source: str) -> Iterator[Statement]:
    parts: list[str] = []
    first = 1
    depth = 0

    def finish() -> Iterator[Statement]:
        whole = "".join(parts)
        parts.clear()
        line = first + whole[: len(whole) - len(whole.lstrip())].count(CONTINUED)
        text = whole.strip()
        if bare := re.match(r"(else|try|otherwise)\s+", text):
            yield Statement(line, bare[1])
            text = text[bare.end() :]
        if text:
            yield Statement(line, text)

    for number, line in _lines(source):
        if not parts:
            first = number
        if depth and not _NOT_DATA.search(line):
            parts.append(line + "\n")
            continue
        start, stop, ending = 0, len(line), "\n"
        for mark in _MARKS.finditer(line):
            symbol = mark[0][0]
            depth += BRACKETS.get(symbol, 0)
            if depth < 0:
                raise InputError(f"{name}, line {number}: `{symbol}` closes nothing.")
            if symbol in "%#.":
                stop = mark.start()
                # A line that holds only a comment does not end a continued one.
                carries_on = parts and parts[-1][-1:] == CONTINUED and not line[:stop].strip()
                ending = CONTINUED if symbol == "." or (depth and carries_on) else "\n"
            elif symbol in ";," and not depth:
                parts.append(line[start : mark.start()])
                yield from finish()
                start, first = mark.end(), number
        parts.append(line[start:stop] + ending)
        if not depth and ending == "\n":
            yield from finish()
    if depth:
        unclosed = Statement(first, "".join(parts)).quote()
        raise InputError(f"{name}, {unclosed}: a bracket is never closed. Is the file cut short?")
    yield from finish()


def _lines(source: str) -> Iterator[tuple[int, str]]:
    """Number the lines, and blank those of block comments."""
    commented = 0  # the depth of nested block comments
    for number, line in enumerate(source.replace(CONTINUED, " ").split("\n"), start=1):
        bare = line.strip()
        if bare in ("%{", "#{"):
            commented += 1
        yield number, "%" if commented else line
        if commented and bare in ("%}", "#}"):
            commented -= 1
