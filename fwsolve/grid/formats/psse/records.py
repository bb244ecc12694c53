"""Splitting a RAW file into sections, items of equipment, records and fields."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from fwsolve.errors import InputError

_REVISIONS = range(29, 36)
_HEADER_LINES = 3
_GNE_VALUES_PER_LINE = 10
# A file may end after any section but these, unless it says Q.
_REQUIRED = ("bus", "load", "fixed shunt", "generator", "branch", "switch", "transformer")


def _quoted(quote: str) -> str:
    """Return a pattern for a name that may hold its own quote, as 'MILL'S END' does.

    A quote closes the name if a separator follows it. A blank counts as one unless the next quote
    is a better end, as in 'KINGS' LYNN'.
    """
    separator = r"\s*(?:[,/]|$)"
    better_end = rf"[^{quote},/]*{quote}{separator}"
    closes = rf"[-+.\d]*{separator}|\s(?!{better_end})"
    return rf"{quote}.*?{quote}(?={closes})|{quote}.*?{quote}"


_NAME = "|".join(map(_quoted, "'\""))
_FIELD = re.compile(rf"\s*(?:(?P<comment>/.*)|(?P<field>{_NAME}|[^\s,/]+)\s*,?|,)")


@dataclass(frozen=True)
class Record:
    """The fields of one line, and its place for messages."""

    place: str
    fields: list[str]

    def number(self, index: int, default: float | None = None) -> float:
        text = self.fields[index] if index < len(self.fields) else ""
        if not text and default is not None:
            return default
        try:
            if math.isfinite(value := float(text)):
                return value
        except ValueError:
            pass
        raise self.error(f"field {index + 1} must be a number, but is {text!r:.40}")

    def name(self, index: int) -> str:
        """Return a name or identifier without quotes and padding. The default is 1."""
        text = self.fields[index] if index < len(self.fields) else ""
        return text.strip("'\"").strip().upper() or "1"

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.place}: {problem}.")


Item = list[Record]  # the records of one piece of equipment


@dataclass(frozen=True)
class Substation:
    nodes: list[Record]
    switches: list[Record]
    terminals: list[Record]


class RawFile:
    """The `revision`, the system `base` in MVA, the `items` by section, and the `substations`.

    `cut_at` names the section in which the text runs out, if it does so without a closing Q.
    """

    def __init__(self, name: str, text: str) -> None:
        self._name = name
        lines = [
            (f"{name}, line {number}", line)
            for number, line in enumerate(text.split("\n"), 1)
            if not line.lstrip().startswith("@!")
        ]
        while lines and not lines[0][1].strip():
            del lines[0]
        self.revision, self.base = _read_header(*(lines[0] if lines else (f"{name}, line 1", "")))
        records = [record for line in lines[_HEADER_LINES:] if (record := _split(*line)).fields]
        self._records = iter(records)
        self._ended = False
        self.cut_at: str | None = None
        if self.revision >= 34 and records and not re.fullmatch(r"[1-9]\d*", records[0].fields[0]):
            list(self._section("system-wide"))  # skips solver settings, which not all files have

        self.items: dict[str, list[Item]] = defaultdict(list)
        for section in _sections(self.revision):
            self.items[section] = [self._item(section, first) for first in self._section(section)]
        self.substations: list[Substation] = []
        if self.revision >= 34:
            for _ in self._section("substation"):
                nodes = list(self._section("substation node"))
                switches = list(self._section("substation switch"))
                terminals = list(self._section("substation terminal"))
                self.substations.append(Substation(nodes, switches, terminals))

    def records(self, section: str) -> list[Record]:
        """Return the first record of each item in a section."""
        return [item[0] for item in self.items[section]]

    def _section(self, section: str) -> Iterator[Record]:
        required = section in _REQUIRED or section.startswith("substation ")
        while not self._ended:
            record = self._next(section) if required else next(self._records, None)
            if record is None or record.fields[0].upper() == "Q":
                self._ended = True
                self.cut_at = section if record is None else None
            elif self._ends_section(section, record):
                return
            else:
                yield record

    def _ends_section(self, section: str, record: Record) -> bool:
        if record.fields[0] != "0":
            return False
        # A correction table may run on into a line that starts with an angle of 0.
        runs_on = section == "correction" and self.revision >= 34 and len(record.fields) >= 3
        return not (runs_on and re.match(r"[-+.\d]", record.fields[1]))

    def _next(self, section: str) -> Record:
        record = next(self._records, None)
        if record is None:
            raise InputError(f"{self._name} ends within its {section} data. Is the file cut short?")
        return record

    def _item(self, section: str, first: Record) -> Item:
        return [first, *(self._next(section) for _ in range(_further_records(section, first)))]


def _split(place: str, line: str) -> Record:
    return Record(place, [field for comment, field in _FIELD.findall(line.rstrip()) if not comment])


def _read_header(place: str, line: str) -> tuple[int, float]:
    header = _split(place, line)
    in_comment = re.search(r"(?:PSS\S*E-|rawd?)(\d\d)", line, re.IGNORECASE)
    revision = int(header.number(2, int(in_comment[1]) if in_comment else 0))
    if revision not in _REVISIONS:
        raise header.error(
            f"the third field must give a PSS/E revision from {_REVISIONS[0]} to {_REVISIONS[-1]}, "
            "as in `0, 100.0, 33`"
        )
    if header.number(0, 0) != 0:
        raise header.error("the file holds changes to another case (IC is not 0)")
    return revision, header.number(1, 100)


def _sections(revision: int) -> list[str]:
    sections = [*_REQUIRED, "area", "two-terminal DC", "VSC DC", "correction", "multi-terminal DC"]
    sections += ["multi-section", "zone", "transfer", "owner", "FACTS"]
    if revision < 34:
        sections.remove("switch")
    if revision < 31:
        sections.remove("fixed shunt")
        sections.insert(sections.index("correction"), "switched shunt")
        return sections
    return [*sections, "switched shunt", "GNE", "induction machine"]


def _further_records(section: str, first: Record) -> int:
    """Return how many records follow the first one of an item."""
    match section:
        case "transformer":
            return 4 if first.number(2, 0) else 3  # K is the bus of a third winding
        case "two-terminal DC" | "VSC DC":
            return 2
        case "multi-terminal DC":
            return sum(int(first.number(index)) for index in (1, 2, 3))  # NCONV, NDCBS, NDCLN
        case "GNE":
            after_buses = 3 + abs(int(first.number(2, 1)))  # NTERM
            counts = (first.number(after_buses + i, 0) for i in range(3))  # NREAL, NINTG, NCHAR
            return 1 + sum(math.ceil(count / _GNE_VALUES_PER_LINE) for count in counts)
    return 0
