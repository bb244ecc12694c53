"""Where a setting was written, so that every message can name its file and line."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches

from fwsolve.errors import InputError

KeyPath = tuple[str | int, ...]


@dataclass(frozen=True)
class Origin:
    """A source and the line of each key in it. The empty path is the source's own first line."""

    source: str
    lines: Mapping[KeyPath, int] = field(default_factory=dict)
    inherited: Mapping[str, "Origin"] = field(default_factory=dict)  # keys written elsewhere

    def place(self, *path: str | int) -> str:
        if path and path[0] in self.inherited:
            return self.inherited[str(path[0])].place(*path)
        for length in range(len(path), -1, -1):
            if path[:length] in self.lines:
                return f"{self.source}, line {self.lines[path[:length]]}"
        return self.source

    def error(self, message: object, *path: str | int) -> InputError:
        return InputError(f"{self.place(*path)}: {message}")


def suggestion(word: str, valid: Iterable[str]) -> str:
    """A sentence with the valid name nearest to `word`, or else with the first few of them."""
    names = {name.casefold(): name for name in valid}
    nearest = get_close_matches(word[:80].casefold(), names, n=1)
    if nearest:
        return f"Did you mean {names[nearest[0]]!r}?"
    listed = ", ".join(list(names.values())[:25])
    return f"Choose from: {listed}{', ...' if len(names) > 25 else '.'}"
