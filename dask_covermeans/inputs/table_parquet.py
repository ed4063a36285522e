"""A Parquet file, or a folder of them."""

import posixpath
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from .table_base import Column, ColumnRequest, Table, listed
from .tables import PARQUET_SUFFIXES

_BATCH_BYTES = 2**20
_READ_BUFFER_BYTES = 2**16  # for each column; without a buffer, a whole row group is read
_ORIGIN_ROWS = 2**16


class ParquetTable(Table):
    """Rows of one file, or of a folder's files in the natural order of their paths."""

    def __init__(self, path: str, filesystem: Any, inner_path: str, request: ColumnRequest):
        super().__init__(path, request)
        self._filesystem = filesystem
        is_folder = filesystem.isdir(inner_path)
        files = self._list_files(inner_path) if is_folder else [inner_path]
        with self._open(files[0]) as first:
            offered = _offered_columns(first.schema_arrow)
        self._choose(offered, named=True)
        self._file_rows: dict[str, int] = {}
        fits_float32 = True
        for file in files:
            with self._open(file) as parquet:
                types = [self._checked_type(file, parquet.schema_arrow, n) for n in self._names]
                self._file_rows[file] = parquet.metadata.num_rows
            fits_float32 &= all(map(_fits_float32, types[: self.n_features]))
        if is_folder:
            self.files = {posixpath.relpath(f, inner_path): n for f, n in self._file_rows.items()}
        self.n_rows = sum(self._file_rows.values())
        self.dtype = np.dtype(np.float32 if fits_float32 else np.float64)

    def origins(self) -> Iterator[dict[str, np.ndarray]]:
        file_start = 0
        for name, n_rows in (self.files or self._file_rows).items():
            for start in range(0, n_rows, _ORIGIN_ROWS):
                rows = file_start + np.arange(start, min(start + _ORIGIN_ROWS, n_rows))
                names = np.full(len(rows), np.array(name, dtype=object))
                yield {"row": rows, "file": names} if self.files else {"row": rows}
            file_start += n_rows

    def _read_chosen(self) -> Iterator[np.ndarray]:
        for file in self._file_rows:
            first_row = 0
            for values in self._read_file(file):
                self._check_missing(values, partial(_name_row, file, first_row))
                first_row += len(values)
                yield values

    def _read_file(self, file: str) -> Iterator[np.ndarray]:
        batch_rows = max(1, _BATCH_BYTES // (8 * len(self._names)))
        columns = list(dict.fromkeys(self._names))
        with self._open(file) as parquet:
            # A reader for each row group, so that none of them stays in memory.
            for group in range(parquet.num_row_groups):
                for batch in parquet.iter_batches(batch_rows, [group], columns, use_threads=False):
                    yield np.column_stack([_as_floats(batch[name]) for name in self._names])

    def _list_files(self, folder: str) -> list[str]:
        # Writers keep their markers and unfinished parts under names that start with _ or a dot.
        visible = [
            file
            for file in self._filesystem.find(folder)
            if not re.search(r"(^|/)[_.]", posixpath.relpath(file, folder))
        ]
        files = [file for file in visible if file.lower().endswith(PARQUET_SUFFIXES)]
        if not files:
            raise ValueError(f"{self.path} holds no .parquet files.")
        if others := sorted(set(visible) - set(files)):
            names = [posixpath.relpath(file, folder) for file in others]
            self._note(f"left out {listed(names)} (not named .parquet).")
        return sorted(files, key=_natural_order)

    @contextmanager
    def _open(self, file: str) -> Iterator[pq.ParquetFile]:
        with self._filesystem.open(file, "rb") as stream:
            try:
                yield pq.ParquetFile(stream, buffer_size=_READ_BUFFER_BYTES, pre_buffer=False)
            except (pa.ArrowException, OSError) as error:
                raise ValueError(f"{file} cannot be read as Parquet: {error}") from error

    @staticmethod
    def _checked_type(file: str, schema: pa.Schema, name: str) -> pa.DataType:
        if (count := schema.names.count(name)) != 1:
            raise ValueError(f"{file} has {count or 'no'} columns named {name!r}.")
        kind = schema.field(name).type
        if not (_is_number(kind) or pa.types.is_boolean(kind) or pa.types.is_null(kind)):
            raise ValueError(f"{file}: column {name!r} holds {kind}, not numbers.")
        return kind


def _name_row(file: str, first_row: int, row: int) -> str:
    return f"{file}: row {first_row + row} (from 0)"


def _offered_columns(schema: pa.Schema) -> list[Column]:
    index_columns = (schema.pandas_metadata or {}).get("index_columns", [])

    def why_unsuitable(field: pa.Field) -> str | None:
        if field.name in index_columns:
            return "an index"
        return None if _is_number(field.type) else str(field.type)

    return [Column(field.name, why_unsuitable(field)) for field in schema]


def _is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def _fits_float32(kind: pa.DataType) -> bool:
    return not pa.types.is_decimal(kind) and np.can_cast(kind.to_pandas_dtype(), np.float32)


def _as_floats(column: pa.Array) -> np.ndarray:
    if pa.types.is_decimal(column.type):
        column = column.cast(pa.string())  # the direct cast is not correctly rounded
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _natural_order(path: str) -> list[str | int]:
    """Sort part.2 before part.10, as Dask does."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", path)]
