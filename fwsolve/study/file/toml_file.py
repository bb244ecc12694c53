"""Reading a TOML file together with the line of every key."""

import re
import tomllib
from collections import Counter
from pathlib import Path

from fwsolve.errors import InputError
from fwsolve.files import read_text
from fwsolve.reading.origin import KeyPath, Origin

MAX_BYTES = 2_000_000

_TOKEN = re.compile(
    r'''"""(?:\\.|[^\\])*?"{3,5}|\'\'\'.*?'{3,5}|"(?:\\.|[^"\\])*"|'[^']*'|#[^\n]*'''
    r"""|[\[\]{}=,.\n]|[^\s\[\]{}=,.#"']+""",
    re.DOTALL,
)
# tomllib takes quadratic time over the parts of a dotted key.
_ENDLESS_KEY = re.compile(r"""(?:^|[\[{,])(?:[\w"' \t-]++\.){20}""", re.MULTILINE)
_HINTS = (
    (r"[“”‘’]", "Use straight quotes."),
    (r'"[^"]*\\', "Write paths with / or in single quotes."),
    (r"=\s*-?\d+,\d", "Write decimals with a point."),
    (r"=\s*-?\.\d", "Write a 0 before the decimal point."),
    (r"""=\s*[\d.]*\s*[^\s\d.\[{"'#]""", 'Put text, durations and expressions in "quotes".'),
)


def read_toml(path: Path) -> tuple[dict[str, object], dict[KeyPath, int]]:
    """The file's content, and the line on which each key or table is written."""
    text = read_text(path, max_bytes=MAX_BYTES).replace("\N{NO-BREAK SPACE}", " ")
    try:
        if _ENDLESS_KEY.search(text):
            raise RecursionError
        return tomllib.loads(text), _KeyFinder(text).find()
    except RecursionError:
        raise InputError(f"{path}: its keys or lists are nested too deeply.") from None
    except ValueError as error:
        raise _syntax_error(path, text, str(error)) from None


def _syntax_error(path: Path, text: str, message: str) -> InputError:
    lines = text.rstrip("\n").split("\n")
    problem, _, place = message.partition(" (at ")
    found = re.match(r"line (\d+)", place)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1].strip()[:120]
    if re.match("Cannot (overwrite|declare)", problem):
        hint = "It is given twice."
    else:
        hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), "")
    origin = Origin(str(path), {(): number})
    return origin.error(f"{line!r} is not valid TOML ({problem:.100}). {hint}".rstrip())


class _KeyFinder:
    """Walks text that is known to be valid TOML, since tomllib keeps no positions."""

    def __init__(self, text: str) -> None:
        self.tokens = (match[0] for match in _TOKEN.finditer(text) if match[0][0] != "#")
        self.token = ""
        self.line = 1
        self.lines: dict[KeyPath, int] = {}
        self.entries: Counter[KeyPath] = Counter()

    def find(self) -> dict[KeyPath, int]:
        table: KeyPath = ()
        while self.advance():
            if self.token == "[":
                table = self.header()
            elif self.token != "\n":
                self.pair(table)
        return self.lines

    def advance(self) -> str:
        self.line += self.token.count("\n")
        self.token = next(self.tokens, "")
        if len(self.token) > 1000 and self.token[0] == "0":  # Python cannot even print such an int
            raise ValueError(f"the number is too long (at line {self.line})")
        return self.token

    def header(self) -> KeyPath:
        is_entry = self.advance() == "["
        path = self.key((), "]")
        if is_entry:
            self.advance()
            self.entries[path] += 1
            path = (*path, self.entries[path] - 1)
            self.lines[path] = self.line
        return path

    def key(self, path: KeyPath, end: str) -> KeyPath:
        while self.token not in (end, ""):
            if self.token not in (".", "["):
                if path in self.entries:
                    path = (*path, self.entries[path] - 1)
                path = (*path, self.token.strip("\"'"))
                self.lines.setdefault(path, self.line)
            self.advance()
        return path

    def pair(self, table: KeyPath) -> None:
        path = self.key(table, "=")
        self.advance()
        self.value(path)

    def value(self, path: KeyPath) -> None:
        """Step over one value, to the token after it."""
        if self.token in ("[", "{"):
            is_table, index = self.token == "{", 0
            self.advance()
            while self.token not in ("]", "}", ""):
                if self.token in (",", "\n"):
                    self.advance()
                elif is_table:
                    self.pair(path)
                else:
                    if self.token == "{":
                        self.lines[(*path, index)] = self.line
                    self.value((*path, index))
                    index += 1
            self.advance()
        while self.token not in (",", "]", "}", "\n", ""):
            self.advance()
