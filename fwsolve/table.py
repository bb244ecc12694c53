"""Results as tables: as text, in Jupyter and in pandas."""

import html
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fwsolve.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_ROWS = 60  # that a result shows of itself
_LEAST_LOGARITHM = -700  # of a number that a float holds in full
_LEAST_EXPONENT = -1e5  # below this, the rate's own error moves the exponent

Cells = Sequence[object] | np.ndarray  # one column


def rate_text(
    rate: float, error: float, status: str, digits: int = 7, *, local: bool = False
) -> str:
    """A rate for people to read. Only one that converged comes out as a plain number.

    >>> rate_text(5.1327, 1e-7, "converged", 3), rate_text(129.99, math.inf, "above")
    ('5.13', 'above 129')
    """
    if status == "above":
        # Three digits, rounded down so that it stays a bound.
        unit = 10.0 ** (math.floor(math.log10(rate)) - 2) if rate > 0 else 1.0
        return f"above {math.floor(rate / unit + 1e-9) * unit:.3g}{' (local)' if local else ''}"
    if status == "inaccurate":
        return f"{rate:.{min(digits, 6)}g} ± {error:.1g} (not converged)"
    if status in ("failed", "not applicable"):
        return "failed" if status == "failed" else "n/a"
    return "∞" if math.isinf(rate) else f"{rate:.{digits}g}"


def probability_text(logarithm: float, digits: int = 3) -> str:
    """e^logarithm in scientific notation, however far below the range of floats it lies."""
    if not math.isfinite(logarithm):
        return "0" if logarithm < 0 else "?"
    if logarithm > _LEAST_LOGARITHM:
        return f"{math.exp(logarithm):.{digits}g}"
    exponent = math.floor(logarithm / math.log(10))
    mantissa, carry = f"{10 ** (logarithm / math.log(10) - exponent):.{digits - 1}e}".split("e")
    return f"{mantissa if exponent > _LEAST_EXPONENT else 1}e{exponent + int(carry)}"


def first_few(names: Sequence[str], most: int = 8) -> str:
    """Names for a sentence.

    >>> first_few(["1-2", "2-3", "3-4"], most=2)
    '1-2, 2-3 and 1 more'
    """
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def _cell(value: object) -> str:
    return f"{value:.7g}" if isinstance(value, float) else str(value)


@dataclass(frozen=True)
class Table:
    """Named columns of equal length."""

    columns: Mapping[str, Any]

    def to_pandas(self) -> "DataFrame":
        try:
            import pandas
        except ImportError:
            raise InputError("to_pandas needs pandas. Run: pip install pandas") from None
        return pandas.DataFrame(dict(self.columns))

    def records(self, order: Iterable[int] | None = None) -> list[dict[str, Any]]:
        """The rows, or those in `order`, as dictionaries of plain Python values."""
        rows = slice(None) if order is None else np.fromiter(order, int)
        cells = [np.asarray(column)[rows].tolist() for column in self.columns.values()]
        return [dict(zip(self.columns, row, strict=True)) for row in zip(*cells, strict=True)]

    def _shown(self) -> list[list[str]]:
        count = len(next(iter(self.columns.values())))
        columns = [[name, *map(_cell, cells[:_MOST_ROWS])] for name, cells in self.columns.items()]
        rows = [list(row) for row in zip(*columns, strict=True)]
        more = [f"… {count - _MOST_ROWS} more"] + [""] * (len(columns) - 1)
        return [*rows, more] if count > _MOST_ROWS else rows

    def __repr__(self) -> str:
        rows = self._shown()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in rows)

    def _repr_html_(self) -> str:
        def row(tag: str, cells: list[str]) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        head, *body = self._shown()
        rows = "".join(row("td", cells) for cells in body)
        # The classes keep a "$" in a user's label from being typeset as mathematics.
        opening = '<table class="tex2jax_ignore mathjax_ignore">'
        return f"{opening}<thead>{row('th', head)}</thead><tbody>{rows}</tbody></table>"


class Tabular:
    """A result that shows as a table. `_shown` is for people, `_data` for programs."""

    def _shown(self) -> Table:
        raise NotImplementedError

    def _data(self) -> Table:
        raise NotImplementedError

    def to_pandas(self) -> "DataFrame":
        """The result as a DataFrame, with each value's error and status beside it."""
        return self._data().to_pandas()

    def __repr__(self) -> str:
        return repr(self._shown())

    def _repr_html_(self) -> str:
        return self._shown()._repr_html_()
