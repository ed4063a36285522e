"""Labels as a CSV or Parquet file, each beside the place of its row in the input."""

from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from ..inputs.tables import PARQUET_SUFFIXES, Table

SUFFIXES = (".csv", *PARQUET_SUFFIXES)
_LAYOUTS = (["row", "label"], ["row", "line", "label"], ["row", "file", "label"])
_ROWS_AT_ONCE = 2**16


def is_label_table(path: Path) -> bool:
    """Whether a file has just the columns that `write_label_table` writes."""
    if path.suffix.lower() == ".csv":
        with open(path, errors="replace") as file:
            return file.readline(100).strip().replace('"', "").split(",") in _LAYOUTS
    try:
        return pq.read_schema(path).names in _LAYOUTS
    except (pa.ArrowException, OSError):
        return False


def write_label_table(
    path: Path, suffix: str, labels: Iterable[np.ndarray], table: Table | None
) -> None:
    # The labels wait on disk, since a table knows its origins best once it has been read.
    with TemporaryFile(dir=path.parent) as waiting:
        for block in labels:
            waiting.write(block.astype(np.int32, copy=False).data)
        origins = _row_numbers(waiting.tell() // 4) if table is None else table.origins()
        waiting.seek(0)
        batches = (_with_labels(origin, waiting) for origin in origins)
        first = next(batches)
        writer_type = pyarrow.csv.CSVWriter if suffix == ".csv" else pq.ParquetWriter
        with open(path, "wb") as file, writer_type(file, first.schema) as writer:
            for batch in chain([first], batches):
                writer.write_batch(batch)


def _row_numbers(n_rows: int) -> Iterator[dict[str, np.ndarray]]:
    for start in range(0, n_rows, _ROWS_AT_ONCE):
        yield {"row": np.arange(start, min(start + _ROWS_AT_ONCE, n_rows))}


def _with_labels(origin: dict[str, np.ndarray], waiting: Any) -> pa.RecordBatch:
    labels = np.frombuffer(waiting.read(4 * len(origin["row"])), np.int32)
    return pa.record_batch({**origin, "label": labels})
