"""A table as it was found, before any cell is given a meaning."""

import datetime
import decimal
import numbers
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ppdesym.errors import InputError, printable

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


@dataclass(frozen=True)
class Sheet:
    """`rows` numbers the data rows as the user sees them; `notes` says what was passed over."""

    origin: str
    columns: list[Column]
    rows: np.ndarray
    separator: str | None = None
    notes: tuple[str, ...] = ()

    def error(self, message: str, fix: str, index: int | None = None) -> InputError:
        return refusal(self.origin, message, fix, None if index is None else int(self.rows[index]))


def refusal(origin: str, message: str, fix: str, row: int | None = None) -> InputError:
    place = origin if row is None else f"{origin}, row {row}"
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
