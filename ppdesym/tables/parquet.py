"""Reads a Parquet file with PyArrow or Polars, whichever is installed."""

import importlib.util
import io
from typing import Any

from ppdesym.errors import InputError
from ppdesym.tables.frames import read_columns
from ppdesym.tables.limits import check_size
from ppdesym.tables.sheet import Sheet, refusal


def read_parquet(source: str, content: bytes) -> Sheet:
    readers = {"pyarrow": _with_pyarrow, "polars": _with_polars}
    library = next(filter(importlib.util.find_spec, readers), None)
    if library is None:
        fix = 'run pip install ".[parquet]" in a clone of ppdesym, or pip install pyarrow; or save the table as CSV'
        raise refusal(source, "reading Parquet needs PyArrow or Polars, and neither is installed", fix)
    try:
        columns = readers[library](source, content)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # The two libraries' errors share no other base.
        raise refusal(source, f"cannot read this as Parquet: {error}", "copy it again, or save it as CSV") from None
    return read_columns(source, [(_levels(name), values) for name, values in columns])


def _with_pyarrow(source: str, content: bytes) -> list[tuple[str, Any]]:
    from pyarrow import BufferReader, parquet

    file = parquet.ParquetFile(BufferReader(content))
    check_size(source, file.metadata.num_rows, file.metadata.num_rows * file.metadata.num_columns)
    table = file.read()
    return list(zip(table.column_names, table.columns, strict=True))


def _with_polars(source: str, content: bytes) -> list[tuple[str, Any]]:
    import polars

    scan = polars.scan_parquet(io.BytesIO(content))
    rows = scan.select(polars.len()).collect().item()
    check_size(source, rows, rows * len(scan.collect_schema()))
    return [(column.name, column) for column in scan.collect()]


def _levels(name: str) -> tuple[str, ...]:
    """pandas stores an index without a name as `__index_level_0__`, and a heading of two levels as `('Close', 'A')`."""
    if name.startswith("__index_level_"):
        return ()
    return tuple(name[2:-2].split("', '")) if name.startswith("('") and name.endswith("')") else (name,)
