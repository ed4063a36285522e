"""Labels as a CSV or Parquet file, each beside the place of its row in the input."""

from collections.abc import Callable, Iterable
from itertools import chain
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from ..inputs.reader import Origins

_LAYOUTS = [["row", *places, "label"] for places in ([], ["line"], ["file"], ["file", "line"])]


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
    path: Path, suffix: str, labels: Iterable[np.ndarray], origins: Callable[[int], Origins]
) -> None:
    # The labels wait on disk, since an input knows its origins only once it has been read.
    with TemporaryFile(dir=path.parent) as waiting:
        for block in labels:
            waiting.write(block.astype(np.int32, copy=False).data)
        n_rows = waiting.tell() // 4
        waiting.seek(0)
        batches = (_with_labels(origin, waiting) for origin in origins(n_rows))
        first = next(batches)
        writer_type = pyarrow.csv.CSVWriter if suffix == ".csv" else pq.ParquetWriter
        with open(path, "wb") as file, writer_type(file, first.schema) as writer:
            for batch in chain([first], batches):
                writer.write_batch(batch)


def _with_labels(origin: dict[str, np.ndarray], waiting: IO[bytes]) -> pa.RecordBatch:
    labels = np.frombuffer(waiting.read(4 * len(origin["row"])), np.int32)
    return pa.record_batch({**origin, "label": labels})
