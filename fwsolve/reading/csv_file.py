"""Reading a CSV file into columns of text, whatever its encoding, delimiter and title rows."""

import csv
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

from fwsolve.arrays import Floats, Ints
from fwsolve.errors import InputError
from fwsolve.files import read_text
from fwsolve.reading.decimals import Decimals, Texts
from fwsolve.reading.origin import Origin
from fwsolve.reading.quantities import split_unit

MAX_TITLE_ROWS = 50

_DELIMITERS = ",;\t|"
_REMARKS = re.compile(r"#.*|(note|comment|remark|description)s?")
_LINE = re.compile(r"[^\n]*\n|[^\n]+")
_ROWS_AT_ONCE = 250  # held as Python lists; more would keep the garbage collector busy
_TEXT = np.dtypes.StringDType()

# Says from a row and the one below it whether the first holds the headings.
HeaderTest = Callable[[Sequence[str], Sequence[str]], bool]


@dataclass(frozen=True)
class CsvOptions:
    max_bytes: int = 20_000_000
    max_rows: int = 200_000
    skip_short_rows: bool = False  # as a logger leaves them when it stops; otherwise an error
    decimal: str | None = None
    decimal_advice: str = (
        'Put decimal = "." or decimal = "," at the top of the study to say which mark comes before '
        "the decimals."
    )


@dataclass(frozen=True)
class Column:
    heading: str  # as written, without the unit; empty for the index that pandas writes
    key: str  # as `column_key` gives it
    unit: str  # from "tau (min)" or "limit [MW]", in lower case


@dataclass(frozen=True, eq=False)
class Table:
    """Trimmed cells under their columns."""

    origin: Origin  # of the headings
    columns: list[Column]
    cells: list[Texts]  # (rows,) for each column
    lines: Ints  # on which each row starts
    decimals: Decimals
    skipped: list[int] = field(default_factory=list)  # the lines of rows that were too short

    def place(self, row: int) -> Origin:
        return Origin(self.origin.source, {(): int(self.lines[row])})

    def text(self, row: int, column: int) -> str:
        """A cell, in which a number has a decimal point and no grouping."""
        try:
            return self.decimals.with_point(self.cells[column][row])
        except InputError as error:
            raise self.place(row).error(error) from None

    def numbers(self, column: int, units: Mapping[str, float] | None = None) -> Floats:
        """A column's values, with NaN where a cell is empty or is not a finite number.

        `units` says how many of each unit make 1. It applies to the unit of a cell, or else to
        that of the heading. A cell in any other unit is NaN.
        """
        cells, units = self.cells[column], units or {}
        heading_scale = units.get(self.columns[column].unit, 1.0)
        mark = self.decimals.declared or self.decimals.shown
        digits = np.strings.replace(cells, "-", "", 1)
        if mark:
            digits = np.strings.replace(digits, mark, "", 1)
        is_plain = np.strings.isdecimal(digits) & (np.strings.find(cells, "-") <= 0)
        plain = np.strings.replace(cells[is_plain], ",", ".") if mark == "," else cells[is_plain]
        values = np.full(len(cells), np.nan)
        values[is_plain] = plain.astype(float) / heading_scale

        scales, known = {**units, "": heading_scale}, {"": np.nan}
        others = np.flatnonzero(~is_plain)
        for row, cell in zip(others.tolist(), cells[others].tolist(), strict=True):
            if cell not in known:
                amount, unit = split_unit(self.text(row, column)) or (np.nan, "")
                known[cell] = amount / scales.get(unit, np.nan)
            values[row] = known[cell]
        return np.where(np.isfinite(values), values, np.nan)


def column_key(heading: str) -> str:
    """One spelling for "From Bus", "from-bus" and "from_bus"."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", heading).strip().casefold())


def column_of(text: str) -> Column:
    with_unit = re.fullmatch(r"([^(\[（]+)[(\[（]([^)\]）]*)[)\]）]", text)
    heading, unit = (with_unit[1].strip(), with_unit[2]) if with_unit else (text, "")
    return Column(heading, column_key(heading), unit.strip().lower())


def read_table(path: Path, *, marked_by: Collection[str], decimal: str | None) -> Table:
    """Read the rows below the first one that names a column in `marked_by`."""

    def is_header(row: Sequence[str], _: Sequence[str]) -> bool:
        return any(column_of(cell).key in marked_by for cell in row)

    wanted = f"a column {next(iter(marked_by))!r}"
    return read_csv(path, [is_header], wanted, CsvOptions(decimal=decimal))


def read_csv(path: Path, tests: Sequence[HeaderTest], wanted: str, options: CsvOptions) -> Table:
    """Read the rows below the headings, which the earliest of `tests` that can must find.

    `wanted` says what the headings must hold.
    """
    text = _normalised(read_text(path, max_bytes=options.max_bytes))
    delimiter, header_line = _find_header(path, text, tests, wanted)
    records = (record for record in _records(path, text, delimiter) if record[0] >= header_line)
    headings = next(records)[1]
    origin = Origin(str(path), {(): header_line})
    kept = _kept_columns(headings, origin)

    skipped: list[int] | None = [] if options.skip_short_rows else None
    rows = _aligned(records, headings, origin, delimiter, skipped)
    lines: list[int] = []
    pieces: list[list[Texts]] = [[] for _ in kept]
    while block := list(islice(rows, _ROWS_AT_ONCE)):
        lines += [line for line, _ in block]
        if len(lines) > options.max_rows:
            raise InputError(
                f"{path}, line {lines[options.max_rows]}: the table is longer than the limit of "
                f"{options.max_rows:,} rows."
            )
        block_columns = list(zip(*(cells for _, cells in block), strict=False))
        for piece, index in zip(pieces, kept, strict=True):
            piece.append(np.array(block_columns[index], dtype=_TEXT))
    if not lines:
        raise origin.error("there are no rows below the headings.")

    columns, cells = [], []
    for index, piece in zip(kept, pieces, strict=True):
        joined = np.concatenate(piece)
        piece.clear()
        if headings[index] or (joined != "").any():
            columns.append(column_of(headings[index]))
            cells.append(joined)
    decimals = Decimals.of(cells, delimiter, options.decimal, options.decimal_advice)
    return Table(origin, columns, cells, np.array(lines), decimals, skipped or [])


def _kept_columns(headings: list[str], origin: Origin) -> list[int]:
    """Those with a heading that does not mark a remark, and the first even if it has none."""
    kept: dict[str, int] = {}
    for index, heading in enumerate(headings):
        key = column_of(heading).key
        if (index and not key) or _REMARKS.fullmatch(key):
            continue
        if kept.setdefault(key, index) != index:
            raise origin.error(f"the column {heading!r:.60} appears twice.")
    return list(kept.values())


def _aligned(
    records: Iterator[tuple[int, list[str]]],
    headings: list[str],
    origin: Origin,
    delimiter: str,
    skipped: list[int] | None,
) -> Iterator[tuple[int, list[str]]]:
    """The rows of data. Short ones go into `skipped`, or are an error if that is None."""
    width = max(index for index, heading in enumerate(headings) if heading) + 1
    unnamed = [index for index in range(1, width) if not headings[index]]
    for line, cells in records:
        # "#1" may be a name and "#N/A" a spreadsheet's error, so a comment needs its space.
        if cells == headings or cells[0].partition(" ")[0] == "#":
            continue
        is_short = len(cells) < width
        has_stray = not is_short and (any(cells[width:]) or any(map(cells.__getitem__, unnamed)))
        if is_short and skipped is not None:
            skipped.append(line)
        elif is_short or has_stray:
            hint = " Is a decimal comma unquoted?" if has_stray and delimiter == "," else ""
            raise InputError(
                f"{origin.source}, line {line}: the cells {cells!r:.80} do not line up with the "
                f"headings on line {origin.lines[()]}.{hint}"
            )
        else:
            yield line, cells


def _records(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not empty, with the line on which it starts."""
    text_lines = (match[0] for match in _LINE.finditer(text))
    reader = csv.reader(text_lines, delimiter=delimiter, skipinitialspace=True)
    line, has_odd_quote = 1, text.count('"') % 2
    try:
        for record in reader:
            if reader.line_num > line and has_odd_quote:
                raise csv.Error("a quote is never closed")
            joined = "".join(record)
            if "  " in joined or not joined.isprintable():
                cells = [" ".join(cell.split()) for cell in record]
            else:
                cells = list(map(str.strip, record))
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: this is not a CSV row ({error}).") from None


def _normalised(text: str) -> str:
    if text.isascii():
        return text
    text = unicodedata.normalize("NFC", text)
    return text.replace("\ufeff", "").replace("\u200b", "").replace("−", "-")


def _find_header(
    path: Path, text: str, tests: Sequence[HeaderTest], wanted: str
) -> tuple[str, int]:
    """The delimiter and the line of the headings. A lone cell is likelier to be a title."""
    top = "".join(match[0] for match in islice(_LINE.finditer(text), MAX_TITLE_ROWS + 2))
    candidates = []
    for delimiter in _DELIMITERS:
        rows: list[tuple[int, list[str]]] = []
        with suppress(InputError):  # quotes make sense with the right delimiter only
            rows.extend(_records(path, top, delimiter))
        for (line, cells), (_, below) in pairwise([*rows, (0, [])]):
            is_lone = sum(map(bool, cells)) == 1
            ranks = [rank for rank, test in enumerate(tests) if test(cells, below)]
            if ranks:
                candidates.append((is_lone, ranks[0], line, delimiter))
    if not candidates:
        raise InputError(
            f"{path}: found no row of headings with {wanted}. The file must be CSV text, "
            "separated by commas, semicolons or tabs."
        )
    *_, line, delimiter = min(candidates, key=lambda candidate: candidate[:3])
    return delimiter, line
