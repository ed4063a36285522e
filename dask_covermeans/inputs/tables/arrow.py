"""Arrow tables, datasets and streams, and what Parquet files share with them."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from ..reader import NoRows, Pieces, Reader, Request
from ..values import FLOAT64, common_dtypes
from .arrow_columns import column_as_floats, is_vector, number_dtype, offer, vector_width
from .columns import Choice, Column
from .table import Table

_BATCH_BYTES = 2**20


class ArrowBatches(Table):
    def __init__(self, where: str, schema: pa.Schema, n_rows: int | None, request: Request) -> None:
        self._where = where
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        offered = [
            Column(field.name, "an index") if field.name in index else offer(field.name, field.type)
            for field in schema
        ]
        choice = Choice(where, offered, request, whole=self.in_memory and not _has_text(index))
        for name in choice.names:
            if (count := schema.names.count(name)) > 1:
                raise ValueError(f"{where} has {count} columns named {name!r}.")
        kinds = {name: schema.field(name).type for name in choice.names}
        dtypes = [number_dtype(kinds[name], where, name) for name in choice.names]
        self.dtype, self.own_dtype = common_dtypes(dtypes[: len(choice.features)])
        widths = [self._width(name, kinds[name], n_rows, request) for name in choice.names]
        self._adopt(choice, widths, n_rows, request)

    @abstractmethod
    def _record_batches(
        self, columns: Sequence[str], n_rows: int, max_bytes: int = 0, *, looking: bool
    ) -> Iterator[pa.RecordBatch]:
        """About `n_rows` each, for blocks of `max_bytes`. If `looking`, they are read again."""

    def _width(self, name: str, kind: pa.DataType, n_rows: int | None, request: Request) -> int:
        if not is_vector(kind):
            return 1
        batches = self._record_batches([name], 16, looking=True)
        if width := vector_width(kind, (batch[name] for batch in batches)):
            return width
        if request.expected:
            return request.expected.n_features
        error = NoRows if n_rows == 0 else ValueError
        raise error(f"{self._where}: column {name!r} holds no vector with values.")

    def _batches(self, max_bytes: int) -> Pieces:
        names, dtype = self._choice.names, FLOAT64 if self.weighted else self.dtype
        n_rows = max(1, min(max_bytes, _BATCH_BYTES) // (dtype.itemsize * sum(self._widths)))
        first_row = 0
        for whole in self._record_batches(
            list(dict.fromkeys(names)), n_rows, max_bytes, looking=False
        ):
            for start in range(0, len(whole), n_rows):
                batch, name_row = whole.slice(start, n_rows), partial(self._name_row, first_row)
                columns = [
                    column_as_floats(batch[name], width, dtype, name, name_row)
                    for name, width in zip(names, self._widths, strict=True)
                ]
                values = columns[0] if len(columns) == 1 else np.hstack(columns)
                self._check_missing(values, name_row)
                first_row += len(values)
                yield values

    def _name_row(self, first_row: int, row: int) -> str:
        return f"{self._where}: row {first_row + row} (from 0)"


def _has_text(index_columns: Sequence[object]) -> bool:
    """Whether pandas stored its index as columns, which it then lists by name."""
    return any(isinstance(column, str) for column in index_columns)


class ArrowTable(ArrowBatches):
    """A Table or RecordBatch, a Dataset, or a RecordBatchReader, which can be read only once."""

    def __init__(self, data: Any, request: Request) -> None:
        self._data = pa.Table.from_batches([data]) if isinstance(data, pa.RecordBatch) else data
        self._looked_at: list[pa.RecordBatch] = []  # of a stream
        self.in_memory = isinstance(self._data, pa.Table)
        n_rows = len(data) if self.in_memory else None
        super().__init__(request.name, data.schema, n_rows, request)

    def _record_batches(
        self, columns: Sequence[str], n_rows: int, max_bytes: int = 0, *, looking: bool
    ) -> Iterator[pa.RecordBatch]:
        if self.in_memory:
            yield from self._data.select(columns).to_batches()
        elif isinstance(self._data, pa.RecordBatchReader):
            yield from self._looked_at
            if not looking:
                self._looked_at = []
            for batch in self._data:
                if looking:
                    self._looked_at.append(batch)
                yield batch
        else:
            sparing = {"batch_readahead": 0, "fragment_readahead": 0, "use_threads": False}
            yield from self._data.to_batches(columns=columns, batch_size=n_rows, **sparing)


def open_column(column: pa.Array | pa.ChunkedArray, request: Request) -> Reader:
    if is_vector(column.type):
        reader = ArrowTable(pa.table({"0": column}), replace(request, columns=["0"]))
        reader.columns = []
        return reader
    from .frames import PandasFrame

    return PandasFrame(column.to_pandas(), request)


def open_polars(frame: Any, request: Request) -> Reader:
    return ArrowTable(frame.to_arrow(), request)
