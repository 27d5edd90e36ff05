"""The largest table that is read. A cell of text costs about 100 bytes, and a row of a past about 700."""

from ppdesym.tables.sheet import refusal

MOST_ROWS = 2_000_000
MOST_CELLS = 20_000_000
MOST_BYTES = 400_000_000
_FIX = "keep only the rows and columns that are needed"


def check_size(source: str, rows: int, cells: int) -> None:
    if rows > MOST_ROWS:
        raise refusal(source, f"there are {rows:,} rows, and the limit is {MOST_ROWS:,}", _FIX)
    if cells > MOST_CELLS:
        raise refusal(source, f"there are {cells:,} cells, and the limit is {MOST_CELLS:,}", _FIX)


def check_bytes(source: str, size: int) -> None:
    if size > MOST_BYTES:
        raise refusal(source, f"the file holds more than the limit of {MOST_BYTES // 10**6} MB", _FIX)
