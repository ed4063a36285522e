"""Rows waiting on disk, in order, in small files that go as soon as they are read."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .shard import raw_bytes

Columns = Sequence[np.ndarray]  # arrays of equal length that describe the same rows


@dataclass(slots=True)
class _Segment:
    number: int
    dtypes: tuple[np.dtype, ...]
    n_rows: int = 0


class Spool:
    """A queue of rows. Each segment has one raw file for each column, named after ``prefix``.

    Each segment keeps the dtypes that it was given, so a column may be narrow where it can be.
    """

    def __init__(self, prefix: Path, segment_rows: int):
        self.prefix = prefix
        self.n_rows = 0
        self._segment_rows = segment_rows
        self._segments: deque[_Segment] = deque()
        self._row_shapes: list[tuple[int, ...]] = []

    def append(self, columns: Columns) -> None:
        self._row_shapes = [column.shape[1:] for column in columns]
        dtypes = tuple(column.dtype for column in columns)
        done, n_rows = 0, len(columns[0])
        while done < n_rows:
            segment = self._segment_with_room(dtypes)
            count = min(n_rows - done, self._segment_rows - segment.n_rows)
            for index, column in enumerate(columns):
                with open(self._file(segment, index), "ab") as file:
                    file.write(raw_bytes(column[done : done + count]).data)
            segment.n_rows += count
            done += count
        self.n_rows += n_rows

    def dtypes(self) -> list[np.dtype]:
        """For each column, the dtype that holds all of it."""
        distinct = {segment.dtypes for segment in self._segments}
        return [np.result_type(*column) for column in zip(*distinct, strict=True)]

    def take(self, positions: np.ndarray) -> np.ndarray:
        """The first column at a few positions."""
        result = np.empty((len(positions), *self._row_shapes[0]), self.dtypes()[0])
        segments = list(self._segments)
        stops = np.cumsum([segment.n_rows for segment in segments])
        for slot, position in enumerate(positions):
            index = int(np.searchsorted(stops, position, side="right"))
            first = int(position - stops[index]) + segments[index].n_rows
            self._read(segments[index], 0, result[slot : slot + 1], first)
        return result

    def load(self) -> Columns:
        """Every row. The files stay."""
        columns = self._empty(self.n_rows, self.dtypes())
        start = 0
        for segment in self._segments:
            for index, column in enumerate(columns):
                self._read(segment, index, column[start : start + segment.n_rows])
            start += segment.n_rows
        return columns

    def drain(self) -> Iterator[Columns]:
        """Take out one segment at a time. Each overwrites the arrays of the one before."""
        buffers = self._empty(min(self.n_rows, self._segment_rows), self.dtypes())
        while self._segments:
            segment = self._segments[0]
            columns = [buffer[: segment.n_rows] for buffer in buffers]
            for index, column in enumerate(columns):
                self._read(segment, index, column)
            self._drop_first()
            yield columns

    def clear(self) -> None:
        while self._segments:
            self._drop_first()

    def _segment_with_room(self, dtypes: tuple[np.dtype, ...]) -> _Segment:
        last = self._segments[-1] if self._segments else None
        if last is None or last.dtypes != dtypes or last.n_rows == self._segment_rows:
            self._segments.append(_Segment(0 if last is None else last.number + 1, dtypes))
        return self._segments[-1]

    def _drop_first(self) -> None:
        segment = self._segments.popleft()
        self.n_rows -= segment.n_rows
        for index in range(len(segment.dtypes)):
            self._file(segment, index).unlink()

    def _file(self, segment: _Segment, column: int) -> Path:
        return Path(f"{self.prefix}-{segment.number}-{column}")

    def _empty(self, n_rows: int, dtypes: list[np.dtype]) -> Columns:
        formats = zip(self._row_shapes, dtypes, strict=True)
        return [np.empty((n_rows, *row_shape), dtype) for row_shape, dtype in formats]

    def _read(self, segment: _Segment, column: int, out: np.ndarray, first: int = 0) -> None:
        dtype = segment.dtypes[column]
        stored = out if out.dtype == dtype else np.empty(out.shape, dtype)
        with open(self._file(segment, column), "rb") as file:
            file.seek(first * stored[:1].nbytes)
            if file.readinto(raw_bytes(stored).data) != stored.nbytes:
                raise OSError(f"The scratch file {file.name} was cut short while in use.")
        if stored is not out:
            out[...] = stored


def distribute(columns: Columns, groups: np.ndarray, spools: Sequence[Spool]) -> None:
    """Append each row to the spool of its group, keeping their order."""
    order = np.argsort(groups, kind="stable")  # a radix sort, for small integers
    firsts = np.searchsorted(groups, np.arange(len(spools), dtype=groups.dtype), sorter=order)
    for spool, chosen in zip(spools, np.split(order, firsts[1:]), strict=True):
        if len(chosen):
            spool.append([column.take(chosen, axis=0) for column in columns])
