"""Numbers as people write them: either decimal mark, thousands marks, currency signs.

A column is cleaned and checked as one text with a line for each cell, which keeps a million rows within seconds.
"""

import re
from collections.abc import Sequence
from functools import cached_property
from itertools import filterfalse, islice

import numpy as np

from ppdesym.errors import InputError
from ppdesym.tables.sheet import Column, Numeral, Sheet, Stamps, as_text, quoted

_SAMPLE = 1000
_LOOKALIKES = {"−": "-", "–": "-", "－": "-", "．": ".", "，": ",", "’": "'", "\t": " "} | dict.fromkeys(
    "\xa0\u2009\u202f\u3000", " "
)
_CODES = (
    "AED ARS AUD BRL BTC CAD CHF CLP CNH CNY COP CZK DKK EUR GBP GBX GBp HKD HUF IDR ILS INR JPY KRW MXN MYR NOK NZD"
    r" PHP PLN RMB RON RUB SAR SEK SGD THB TRY TWD USD ZAR kr\.? Fr\.? Rs\.? zł Kč Ft 円 元"
)
_CURRENCY = re.compile(rf"(?=[^\d.,\n ])(?:[A-Z]{{0,2}}\$|[¢£¥฿₠-₿￥]|{'|'.join(_CODES.split())})")
_AFTER_SIGN = re.compile(r"^([-+(])[ ¤]+", re.MULTILINE)
_IN_BRACKETS = re.compile(r"^\((.*?)[ ¤]*\)$", re.MULTILINE)
_OTHER = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}
# Besides the usual ones, the Federal Reserve's ND, Bloomberg's #N/A N/A, and Excel's #N/A in other languages.
_MISSING = frozenset(
    [
        *("", "-", "--", "–", "—", ".", "..", "na", "n/a", "n.a.", "<na>", "nan", "nat", "null", "none", "\\n"),
        *("nd", "#n/a", "#n/a n/a", "#nv", "#n/d", "#n/b", "#н/д", "holiday", "closed"),
    ]
)


def _grammar(mark: str) -> str:
    # Groups of two before the last three are the Indian lakh and crore.
    grouped = "|".join(
        rf"(?!0)\d{{1,3}}(?:[{s}]\d{{3}})+|(?!0)\d\d?(?:[{s}]\d\d)+[{s}]\d{{3}}" for s in [_OTHER[mark], " '"]
    )
    return rf"[-+]?(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?$"


_NUMBER = re.compile(f"{_grammar('.')}|{_grammar(',')}")
_MISFIT = {mark: re.compile(f"^(?!{_grammar(mark)})", re.MULTILINE) for mark in _OTHER}
_PROOF = {mark: re.compile(f"^(?={_grammar(mark)})(?!{_grammar(_OTHER[mark])})", re.MULTILINE) for mark in _OTHER}


def is_number(cell: str) -> bool:
    return bool(_NUMBER.match(_bare(cell)))


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def missing(column: Column) -> np.ndarray:
    """Which rows have no value."""
    cells = column.cells
    if isinstance(cells, Stamps):
        return np.isnat(cells.local)
    return np.isnan(cells) if isinstance(cells, np.ndarray) else np.fromiter(map(is_missing, cells), bool, len(cells))


def first_cells(column: Column, count: int = 25) -> list[str]:
    """The first few cells that have a value, as text; none for a column of stamps."""
    cells = column.cells
    if isinstance(cells, Stamps):
        return []
    if isinstance(cells, np.ndarray):
        return [as_text(value) for value in cells[~np.isnan(cells)][:count].tolist()]
    return list(islice(filterfalse(is_missing, cells), count))


def has_numbers(column: Column) -> bool:
    return any(map(is_number, first_cells(column)))


class NumberReader:
    """Reads a sheet's columns. A mark that could be decimal or thousands is settled by proof, or refused."""

    def __init__(self, sheet: Sheet, decimal: str | None) -> None:
        self._sheet = sheet
        self._decimal = decimal

    def read(self, column: Column, rows: np.ndarray | None = None) -> np.ndarray:
        """The finite numbers in all rows, or in those at the given indices."""
        sheet, column = (self._sheet, column) if rows is None else (self._sheet.numbered(rows), column.take(rows))
        cells = column.cells
        if isinstance(cells, Stamps):
            raise sheet.error(f"column {quoted(column.name)} holds dates", "choose another with --column")
        values = cells if isinstance(cells, np.ndarray) else self._parse(sheet, column, cells)
        faulty = np.flatnonzero(~np.isfinite(values))
        if faulty.size:
            raise _not_a_number(sheet, column, int(faulty[0]), str(cells[faulty[0]]))
        return values

    def _parse(self, sheet: Sheet, column: Column, cells: Sequence[str]) -> np.ndarray:
        typed = [index for index, cell in enumerate(cells) if isinstance(cell, Numeral)]
        written = _written(cells)
        text = _bare(written)
        mark = self._decimal or _proven_mark(text) or self._presumed_mark(sheet, column, cells, text)
        if misfit := _MISFIT[mark].search(text):
            index = _line(text, misfit)
            if not is_number(cells[index]):
                raise _not_a_number(sheet, column, index, cells[index])
            message = f"{quoted(cells[index])} in column {quoted(column.name)} does not fit the decimal "
            if self._decimal:
                raise sheet.error(f"{message}{_MARK_NAMES[mark]} asked for", "change or drop --decimal", index)
            raise sheet.error(f"{message}{_MARK_NAMES[mark]} of other rows", "use one mark throughout", index)
        if written != text:
            _require_one_currency(sheet, column, written)
        for thousands in (_OTHER[mark], " ", "'"):
            text = text.replace(thousands, "")
        values = np.fromiter(map(float, text.replace(",", ".").split("\n")), float, len(cells))
        values[typed] = [float(cells[index]) for index in typed]
        return values

    def _presumed_mark(self, sheet: Sheet, column: Column, cells: Sequence[str], text: str) -> str:
        """The mark of a column in which each one is followed by three digits, as in 1,234."""
        doubtful = re.search(r"^[-+]?\d+([.,])\d{3}$", text, re.MULTILINE)
        if not doubtful:
            return "."
        if len(self._marks_elsewhere) == 1:
            return next(iter(self._marks_elsewhere))
        mark, index = doubtful[1], _line(text, doubtful)
        if mark == "." and not self._may_group_by_points(text):
            return "."
        raise sheet.error(
            f"{quoted(cells[index])} in column {quoted(column.name)} could be "
            f"{doubtful[0].replace(mark, '.')} or {doubtful[0].replace(mark, '')}",
            f"pass --decimal '{mark}' for the first or --decimal '{_OTHER[mark]}' for the second",
            index,
        )

    def _may_group_by_points(self, text: str) -> bool:
        """Semicolons, dotted dates, or 998 beside 1.002, all suggest a country where 1.002 is a whole number."""
        firsts = (c.cells[0] for c in self._sheet.columns if isinstance(c.cells, Sequence))
        return (
            self._sheet.separator == ";"
            or any(re.match(r"\s*\d+\.\d+\.\d+", cell) for cell in firsts)
            or (self._sheet.separator != "," and bool(re.search(r"^-?\d{3}$", text, re.MULTILINE)))
        )

    @cached_property
    def _marks_elsewhere(self) -> set[str]:
        samples = (c.cells[:_SAMPLE] for c in self._sheet.columns if isinstance(c.cells, Sequence))
        return {mark for cells in samples if (mark := _proven_mark(_bare(_written(cells))))}


def _require_one_currency(sheet: Sheet, column: Column, text: str) -> None:
    signs = list(dict.fromkeys(_CURRENCY.findall(text)))
    if len(signs) > 1:
        other = next(sign for sign in _CURRENCY.finditer(text) if sign[0] != signs[0])
        message = f"column {quoted(column.name)} changes from {signs[0]} to {signs[1]}"
        raise sheet.error(message, "give every row in one currency", _line(text, other))


def _not_a_number(sheet: Sheet, column: Column, index: int, cell: str) -> InputError:
    if is_missing(cell):
        return sheet.error(f"the value in column {quoted(column.name)} is missing", "fill it in", index)
    message = f"{quoted(cell)} in column {quoted(column.name)} is not a finite number"
    return sheet.error(message, "write a plain number there, or delete the row", index)


def _written(cells: Sequence[str]) -> str:
    """A line for each cell, with a neutral 0 for those that were never text."""
    return "\n".join(["0" if isinstance(cell, Numeral) else cell.replace("\n", " ").strip() for cell in cells])


def _bare(text: str) -> str:
    """Each line without its currency sign and padding, and with an accountant's brackets as a minus."""
    if not re.search(r"[^-+0-9.,e\n]", text):
        return text
    for lookalike, plain in _LOOKALIKES.items():
        text = text.replace(lookalike, plain)
    # The stand-in is removed only at an end of the number, so that 12€50 does not become 1250.
    text = _CURRENCY.sub("¤", text)
    text = "\n".join([line.strip(" ¤") for line in text.split("\n")])
    return _IN_BRACKETS.sub(r"-\1", _AFTER_SIGN.sub(r"\1", text))


def _proven_mark(text: str) -> str | None:
    """The decimal mark of the first line that can be read in only one way."""
    if "." not in text and "," not in text:
        return None
    proofs = [(proof.start(), mark) for mark in _OTHER if (proof := _PROOF[mark].search(text, 0, _reach(text)))]
    return min(proofs)[1] if proofs else next((mark for mark in _OTHER if _PROOF[mark].search(text)), None)


def _reach(text: str) -> int:
    """The end of a line far enough down that the lines above it nearly always hold a proof."""
    end = text.find("\n", 20 * _SAMPLE)
    return len(text) if end < 0 else end


def _line(text: str, match: re.Match[str]) -> int:
    return text.count("\n", 0, match.start())
