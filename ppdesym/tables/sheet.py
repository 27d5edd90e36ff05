"""A table as it was found, before any cell is given a meaning."""

import datetime
import decimal
import numbers
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ppdesym.errors import InputError, printable

YEAR = np.timedelta64(365, "D")
_MOST_LISTED = 12
_UNIT = re.compile(r"\s*[(\[][^\d()\[\]]*[)\]]\s*$")


class Numeral(str):
    """A cell that held a number and not text, so that no choice of decimal mark applies to it."""

    __slots__ = ()


@dataclass(frozen=True)
class Stamps:
    """Dates as the clock showed them, and the same instants in UTC; None if their zones are not all known."""

    local: np.ndarray
    utc: np.ndarray | None

    def __len__(self) -> int:
        return len(self.local)

    def __getitem__(self, rows: np.ndarray) -> "Stamps":
        return Stamps(self.local[rows], None if self.utc is None else self.utc[rows])


Cells = Sequence[str] | np.ndarray | Stamps


@dataclass(frozen=True, eq=False)
class Column:
    """`labels` has an entry for each header row that names the column. Cells are text, floats or stamps."""

    labels: tuple[str, ...]
    position: int
    cells: Cells

    @property
    def name(self) -> str:
        return " ".join(self.labels) or f"column {self.position}"

    @property
    def names(self) -> tuple[str, ...]:
        """All that a user may call it."""
        return self.name, *self.labels, f"column {self.position}"

    def take(self, rows: np.ndarray) -> "Column":
        """`rows` are increasing indices."""
        cells = self.cells
        if len(rows) == len(cells):
            return self
        cells = [cells[row] for row in rows.tolist()] if isinstance(cells, Sequence) else cells[rows]
        return replace(self, cells=cells)


@dataclass(frozen=True)
class Sheet:
    """`rows` numbers the data rows as the user sees them; `notes` says what was passed over."""

    source: str
    columns: list[Column]
    rows: np.ndarray
    separator: str | None = None
    notes: tuple[str, ...] = ()

    def error(self, message: str, fix: str, index: int | None = None) -> InputError:
        return refusal(self.source, message, fix, None if index is None else int(self.rows[index]))

    def numbered(self, rows: np.ndarray) -> "Sheet":
        """The sheet whose errors count rows as a column does after `take(rows)`."""
        return replace(self, rows=self.rows[rows])


def refusal(source: str, message: str, fix: str, row: int | None = None) -> InputError:
    place = source if row is None else f"{source}, row {row}"
    return InputError(f"{printable(f'{place}: {message}')}\n  fix: {printable(fix)}")


def quoted(text: str) -> str:
    text = text.strip()
    return f"'{text if len(text) <= 40 else text[:37] + '...'}'"


def listed(names: Iterable[str]) -> str:
    names = list(names)
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more


def without_unit(label: str) -> str:
    """`S` for `S (USD)`."""
    return _UNIT.sub("", label)


def words(text: str) -> list[str]:
    """The runs of letters and of digits, in lower case and without accents."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    plain = "".join(c for c in unicodedata.normalize("NFKD", spaced.casefold()) if not unicodedata.combining(c))
    return re.findall(r"[^\W\d_]+|\d+", unicodedata.normalize("NFC", plain))


def as_text(cell: object) -> str:
    """A typed cell of a workbook or a frame, spelt so that it reads back exactly."""
    if isinstance(cell, str):
        return cell
    if cell is None:
        return ""
    if isinstance(cell, float | numbers.Real | decimal.Decimal) and not isinstance(cell, bool):
        return Numeral(repr(float(cell)).removesuffix(".0"))
    return cell.isoformat() if isinstance(cell, datetime.date | datetime.time) else str(cell)
