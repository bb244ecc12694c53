"""Numbers with a decimal point or comma, and with their thousands grouped or not."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fwsolve.errors import InputError

Texts = NDArray[np.str_]

_NUMBER = re.compile(r"[-+]?([0-9.,][0-9.,' ’]*+)((?:[eE][-+]?[0-9]+)?\s*[A-Za-z%]*)")
_AMBIGUOUS = re.compile(r"[1-9][0-9]{0,2}([.,])[0-9]{3}")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([.,' ’])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)([.,])[0-9]*)?")
_PLAIN = re.compile(r"[0-9]*([.,])[0-9]*")
_OTHER_MARK = {".": ",", ",": "."}


@dataclass(frozen=True)
class Decimals:
    """How one file writes its numbers."""

    declared: str | None  # the decimal mark that the user named
    shown: str | None  # the only one that the file's unambiguous numbers have
    advice: str  # a sentence on how to name it

    @classmethod
    def of(
        cls, columns: Sequence[Texts], delimiter: str, declared: str | None, advice: str
    ) -> "Decimals":
        marks = [mark for mark in ".," if any(_shows(cells, mark) for cells in columns)]
        if not marks and delimiter == ",":
            marks = ["."]
        return cls(declared, marks[0] if len(marks) == 1 else None, advice)

    def with_point(self, cell: str) -> str:
        """A number rewritten with a decimal point and no grouping. Other text stays as it is."""
        match = _NUMBER.fullmatch(cell)
        if not match:
            return cell
        digits = match[1].strip()
        mark = _only_mark(digits)
        if mark is None:
            mark = self._settle(digits, has_exponent=match[2][:1] in ("e", "E"))
        if not (_GROUPED.fullmatch(digits) or _PLAIN.fullmatch(digits)):
            return cell
        kept = "".join(c for c in digits if c.isdigit() or c == mark)
        return cell.replace(digits, kept.replace(",", "."), 1)

    def _settle(self, digits: str, has_exponent: bool) -> str:
        """The decimal mark of a number such as 1,234."""
        written = digits[-4]
        if has_exponent or (not self.declared and self.shown == written):
            return written
        if self.declared:
            return self.declared
        raise InputError(
            f"{digits!r} could be {digits.replace(',', '.')} or {digits.replace(written, '')}. "
            f"{self.advice}"
        )


def _shows(cells: Texts, mark: str) -> bool:
    """Whether some cell is a number whose decimal mark can only be `mark`."""
    has_mark = np.strings.find(cells, mark) >= 0
    is_grouped = np.strings.count(cells, _OTHER_MARK[mark]) > 1
    matches = map(_NUMBER.fullmatch, cells[has_mark | is_grouped])
    return any(_only_mark(match[1].strip()) == mark for match in matches if match)


def _only_mark(digits: str) -> str | None:
    """The mark that `digits` can only be read with: "" if it has none, None if it is unclear."""
    if _AMBIGUOUS.fullmatch(digits):
        return None
    if grouped := _GROUPED.fullmatch(digits):
        return grouped[2] or _OTHER_MARK.get(grouped[1], "")
    plain = _PLAIN.fullmatch(digits)
    return plain[1] if plain else ""
