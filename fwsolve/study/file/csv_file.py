"""Reading a table as spreadsheets and people save it."""

import csv
import io
import re
import unicodedata
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

from fwsolve.errors import InputError
from fwsolve.files import read_text
from fwsolve.study.file.origin import Origin

MAX_BYTES = 20_000_000
MAX_ROWS = 200_000
MAX_TITLE_ROWS = 50

_DELIMITERS = ",;\t|"
_REMARKS = re.compile(r"#.*|(note|comment|remark|description)s?")
_NUMBER = re.compile(r"[-+]?([0-9.,][0-9.,' ’]*+)((?:[eE][-+]?[0-9]+)?\s*[A-Za-z%]*)")
_AMBIGUOUS = re.compile(r"[1-9][0-9]{0,2}([.,])[0-9]{3}")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([.,' ’])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)([.,])[0-9]*)?")
_PLAIN = re.compile(r"[0-9]*([.,])[0-9]*")


@dataclass(frozen=True)
class Column:
    heading: str  # as written, without the unit
    key: str  # as `column_key` gives it
    unit: str  # from "tau (min)" or "limit [MW]", in lower case


@dataclass(frozen=True)
class Table:
    """Trimmed cells under their columns. Every number has a decimal point and no grouping."""

    origin: Origin
    columns: list[Column]
    rows: list[tuple[Origin, list[str]]]


def column_key(heading: str) -> str:
    """One spelling for "From Bus", "from-bus" and "from_bus"."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", heading).strip().casefold())


def read_table(path: Path, *, marked_by: Collection[str], decimal: str | None) -> Table:
    """Read the rows below the first one that names a column in `marked_by`."""
    text = read_text(path, max_bytes=MAX_BYTES)
    delimiter, header_line = _find_header(path, text, marked_by)
    records = (record for record in _records(path, text, delimiter) if record[0] >= header_line)
    headings = next(records)[1]
    origin = Origin(str(path), {(): header_line})
    columns = [_column(heading) for heading in headings]
    kept = [i for i, c in enumerate(columns) if c.key and not _REMARKS.fullmatch(c.key)]
    seen: set[str] = set()
    for index in kept:
        if columns[index].key in seen:
            raise origin.error(f"the column {headings[index]!r:.60} appears twice.")
        seen.add(columns[index].key)

    width = max(index for index, heading in enumerate(headings) if heading) + 1
    rows: list[tuple[Origin, list[str]]] = []
    for line, cells in records:
        # "#1" may be a name and "#N/A" a spreadsheet's error, so a comment needs its space.
        if cells == headings or cells[0].partition(" ")[0] == "#":
            continue
        row = Origin(str(path), {(): line})
        if len(rows) == MAX_ROWS:
            raise row.error(f"the table is longer than the limit of {MAX_ROWS:,} rows.")
        stray = any(cell and not any(headings[i : i + 1]) for i, cell in enumerate(cells))
        if stray or len(cells) < width:
            hint = " Is a decimal comma unquoted?" if stray and delimiter == "," else ""
            raise row.error(
                f"the cells {cells!r:.80} do not line up with the headings on line "
                f"{header_line}.{hint}"
            )
        rows.append((row, [cells[index] for index in kept]))
    if not rows:
        raise origin.error("there are no rows below the headings.")
    return Table(origin, [columns[i] for i in kept], _with_points(rows, delimiter, decimal))


def _records(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not empty, with the line on which it starts."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line, has_odd_quote = 1, text.count('"') % 2
    try:
        for record in reader:
            if reader.line_num > line and has_odd_quote:
                raise csv.Error("a quote is never closed")
            cells = [_trim(cell) for cell in record]
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: this is not a CSV row ({error}).") from None


def _trim(cell: str) -> str:
    cell = unicodedata.normalize("NFC", cell)
    return " ".join(cell.replace("\ufeff", "").replace("\u200b", "").replace("−", "-").split())


def _column(text: str) -> Column:
    with_unit = re.fullmatch(r"([^(\[（]+)[(\[（]([^)\]）]*)[)\]）]", text)
    heading, unit = (with_unit[1].strip(), with_unit[2]) if with_unit else (text, "")
    return Column(heading, column_key(heading), unit.strip().lower())


def _find_header(path: Path, text: str, marked_by: Collection[str]) -> tuple[str, int]:
    """The delimiter and the line of the headings: the first candidate, but a lone cell last."""
    top = "\n".join(text.split("\n", MAX_TITLE_ROWS + 1)[: MAX_TITLE_ROWS + 1])
    candidates = []
    for delimiter in _DELIMITERS:
        try:
            for line, cells in _records(path, top, delimiter):
                if any(_column(cell).key in marked_by for cell in cells):
                    candidates.append((sum(map(bool, cells)) == 1, line, delimiter))
        except InputError:
            continue  # quotes make sense with the right delimiter only
    if not candidates:
        raise InputError(
            f"{path}: found no row of headings with a column {next(iter(marked_by))!r}. The file "
            "must be CSV text, separated by commas, semicolons or tabs."
        )
    _, line, delimiter = min(candidates, key=lambda candidate: candidate[:2])
    return delimiter, line


def _decimal_mark(digits: str) -> str | None:
    """The mark that `digits` can only be read with: "" if it has none, None if it is unclear."""
    if _AMBIGUOUS.fullmatch(digits):
        return None
    if grouped := _GROUPED.fullmatch(digits):
        return grouped[2] or {".": ",", ",": "."}.get(grouped[1], "")
    plain = _PLAIN.fullmatch(digits)
    return plain[1] if plain else ""


def _with_points(
    rows: list[tuple[Origin, list[str]]], delimiter: str, declared: str | None
) -> list[tuple[Origin, list[str]]]:
    """Rewrite every number with a decimal point, refusing any that could be read two ways."""
    numbers = [
        (row, cells, index, match, match[1].strip())
        for row, cells in rows
        for index, cell in enumerate(cells)
        if not cell.isdigit() and (match := _NUMBER.fullmatch(cell))
    ]
    marks = [_decimal_mark(digits) for *_, digits in numbers]
    evidence = {mark for mark in marks if mark} or ({"."} if delimiter == "," else set())
    for (row, cells, index, match, digits), mark in zip(numbers, marks, strict=True):
        if mark is None:
            is_decimal = match[2][:1] in ("e", "E") or (not declared and evidence == {digits[-4]})
            mark = digits[-4] if is_decimal else declared
        if mark is None:
            raise row.error(
                f"{match[0]!r} could be {digits.replace(',', '.')} or "
                f'{digits[:-4]}{digits[-3:]}. Put decimal = "." or decimal = "," at the top of '
                "the study to say which mark comes before the decimals."
            )
        if _GROUPED.fullmatch(digits) or _PLAIN.fullmatch(digits):
            kept = "".join(c for c in digits if c.isdigit() or c == mark)
            cells[index] = match[0].replace(digits, kept.replace(",", "."), 1)
    return rows
