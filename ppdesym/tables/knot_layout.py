"""Finds a function's table among rows of text. Unlike a history's, its header may be numbers, and its knots tenors."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ppdesym.tables.knots import is_entry
from ppdesym.tables.layout import HEAD, Row, cell_at, is_comment, is_footer, make_columns, uncommented, width_of
from ppdesym.tables.sheet import Sheet, refusal

# A row is judged by its first cells: more would slow the search for a wide grid's separator.
_CELLS_JUDGED = 6


def _entries(row: Row) -> list[int]:
    return [] if not row or is_comment(row) else [at for at, cell in enumerate(row[:_CELLS_JUDGED]) if is_entry(cell)]


@dataclass(frozen=True)
class KnotLayout:
    variables: int

    def data_rows(self, rows: Sequence[Row]) -> int:
        return sum(len(_entries(row)) >= 2 for row in rows[:HEAD])

    def find_table(self, source: str, rows: list[Row], separator: str | None = None) -> Sheet:
        filled = [index for index, row in enumerate(rows) if "".join(row).strip()]
        found = [_entries(rows[index]) for index in filled[:HEAD]]
        anchors = [entries[0] for entries in found if len(entries) >= 2]
        if not anchors:
            message = "no row holds a knot and a value" if filled else "the file is empty"
            raise refusal(source, message, "give it a row for each knot, such as 3M,4.2%")
        anchor = min(anchors)  # the table's first column
        first = next(place for place, entries in enumerate(found) if len(entries) >= 2 and entries[0] == anchor)
        above, body = filled[:first], [index for index in filled[first:] if not is_comment(rows[index])]
        while len(body) > 1 and is_footer(rows[body[-1]], anchor) and not _entries(rows[body[-1]][anchor:][:1]):
            body.pop()
        width = Counter(width_of(rows[index]) for index in body).most_common(1)[0][0]
        top = self._header([uncommented(rows[index]) for index in above], anchor, width)
        header = [] if top is None else [uncommented(rows[above[top]])]
        # Damaged rows above the first whole one are data too: they must be reported, not taken for a title.
        body[:0] = [index for index in above[0 if top is None else top + 1 :] if _entries(rows[index])]
        if not header and self.variables == 2 and len(body) > 1 and width_of(rows[body[0]]) == width - 1 > anchor + 2:
            header = [["", *rows[body.pop(0)]]]  # R leaves out a grid's corner
        return Sheet(source, make_columns(source, rows, header, body, anchor), np.array(body) + 1, separator)

    def _header(self, above: list[Row], anchor: int, width: int) -> int | None:
        """Its place among the rows above the data."""

        def is_words(row: Row) -> bool:
            is_full = all(cell_at(row, at) for at in range(anchor + 1, width))
            return (is_full and not _entries(row)) or list(row) == ["", "0"]  # as pandas heads a series

        def is_knots(row: Row) -> bool:
            # A wide grid's may begin with a row counter, or have a damaged heading.
            firsts = [[anchor + 1], [anchor + 2]] if width > anchor + 3 else [[anchor + 1]]
            return self.variables == 2 and width_of(row) >= width and _entries(row)[:1] in firsts

        top = next((at for at in reversed(range(len(above))) if is_words(above[at]) or is_knots(above[at])), None)
        # What lies under a grid's header is its units or a damaged row. So is a row of numbers under "t, S, vol".
        while top:
            upper, is_wide = above[top - 1], width > anchor + 3
            heads_points = not is_wide and is_words(upper) and cell_at(upper, anchor)
            if not ((is_knots(upper) and is_wide) or (is_knots(above[top]) and (is_knots(upper) or heads_points))):
                break
            top -= 1
        return top
