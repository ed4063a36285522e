"""A text table: CSV, TSV and the like, perhaps compressed."""

import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from lzma import LZMAError
from typing import Any
from zipfile import BadZipFile, ZipFile

import numpy as np
from fsspec.core import OpenFile

from .csv_layout import detect_layout
from .csv_numbers import NumberReader
from .csv_text import CellBlock, detect_encoding, read_blocks
from .table_base import ColumnRequest, CsvOptions, Table

_SAMPLE_SIZE = 2**16
_LEAST_SAMPLE_LINES = 50
_ORIGIN_ROWS = 2**16
_TOTAL_WORD = re.compile(
    r"\W*(grand |sub)?(totals?|sum|summe|gesamt|totale|totaal|somme|suma|итого|合计|合計)\W*", re.I
)
_LEAST_ROWS_TO_TRUST_A_SUM = 5


class CsvTable(Table):
    """Rows of a text file. Titles, the header and empty rows are not rows."""

    has_lines = True

    def __init__(
        self,
        path: str,
        filesystem: Any,
        inner_path: str,
        request: ColumnRequest,
        options: CsvOptions,
    ) -> None:
        super().__init__(path, request)
        self._file = partial(OpenFile, filesystem, inner_path, compression="infer")
        self._decimal = options.decimal
        self._consecutive_rows: int | None = None  # known after a pass that met no gap
        with self._errors_named():
            if inner_path.lower().endswith(".zip"):
                _require_one_member(filesystem, inner_path)
            with self._file("rb") as stream:
                self._encoding, guessed = detect_encoding(
                    stream.read(_SAMPLE_SIZE), request.names()
                )
            if options.encoding and self._encoding != "utf-8-sig":
                self._encoding, guessed = options.encoding, False
            self._layout = detect_layout(self._first_lines(), options, request.names())
        for note in self._layout.notes:
            self._note(note)
        if guessed and not all(column.name.isascii() for column in self._layout.columns):
            self._note(f"not valid UTF-8, so names are read as {self._encoding}. See --encoding.")
        self._choose(self._layout.columns, named=self._layout.has_header)

    def origins(self) -> Iterator[dict[str, np.ndarray]]:
        if self._consecutive_rows is not None:
            for start in range(0, self._consecutive_rows, _ORIGIN_ROWS):
                rows = np.arange(start, min(start + _ORIGIN_ROWS, self._consecutive_rows))
                yield {"row": rows, "line": self._layout.first_line + rows}
            return
        n_rows = 0
        for block in self._blocks():
            yield {"row": n_rows + np.arange(len(block.lines)), "line": block.lines}
            n_rows += len(block.lines)

    def _read_chosen(self) -> Iterator[np.ndarray]:
        numbers = NumberReader(self._decimal, self._layout.shape.delimiter, self._note)
        sums = np.zeros(len(self._chosen))
        n_rows = 0
        with self._errors_named():
            for block in self._blocks():
                values = numbers.read(block.cells, partial(self._locate, block))
                values = values.reshape(len(self._chosen), -1).T
                self._check_missing(values, partial(_name_line, block))
                with np.errstate(all="ignore"):
                    sums += np.nansum(values, axis=0)
                n_rows += len(values)
                yield values
            self._check_for_totals(block, values[-1], sums, n_rows)
        if block.lines[-1] == self._layout.first_line + n_rows - 1:
            self._consecutive_rows = n_rows

    def _blocks(self) -> Iterator[CellBlock]:
        """The blocks that hold rows."""
        n_empty, first_empty = 0, 0
        with self._open_text() as stream:
            layout = self._layout
            for block in read_blocks(stream, layout.shape, self._chosen, layout.first_line):
                if block.empty_lines:
                    n_empty += len(block.empty_lines)
                    first_empty = first_empty or block.empty_lines[0]
                if len(block.lines):
                    yield block
        if n_empty:
            self._note(f"empty rows get no label: {n_empty}, the first at line {first_empty}.")

    def _open_text(self) -> OpenFile:
        # A stray byte in a text column is harmless, and in a number it is reported as such.
        return self._file("rt", encoding=self._encoding, errors="replace")

    def _first_lines(self) -> list[str]:
        with self._open_text() as stream:
            lines = [line for _ in range(_LEAST_SAMPLE_LINES) if (line := stream.readline())]
            return lines + stream.readlines(_SAMPLE_SIZE)

    def _locate(self, block: CellBlock, cell: int) -> str:
        column, row = divmod(cell, len(block.lines))
        return f"{_name_line(block, row)}, column {self._names[column]}"

    def _check_for_totals(
        self, block: CellBlock, last: np.ndarray, sums: np.ndarray, n_rows: int
    ) -> None:
        """A spreadsheet's row of totals would be a far outlier, and take a cluster of its own."""
        with np.errstate(all="ignore"):
            adds_up = np.isclose(last, sums - last, rtol=1e-3, atol=0) & (last != 0)
        labelled = any(map(_TOTAL_WORD.fullmatch, block.last_row))
        if labelled and adds_up.any():
            raise ValueError(f"line {block.lines[-1]} holds the totals of the rows. Delete it.")
        if labelled or (adds_up.all() and n_rows >= _LEAST_ROWS_TO_TRUST_A_SUM):
            self._note(f"line {block.lines[-1]} looks like totals, but is used as a row.")

    @contextmanager
    def _errors_named(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, EOFError, OSError, zlib.error, LZMAError, BadZipFile) as error:
            raise ValueError(f"{self.path}: {error}") from error


def _name_line(block: CellBlock, row: int) -> str:
    return f"line {block.lines[row]}"


def _require_one_member(filesystem: Any, path: str) -> None:
    """fsspec would read the first file of an archive and ignore the others."""
    with filesystem.open(path, "rb") as stream, ZipFile(stream) as archive:
        members = [name for name in archive.namelist() if not name.startswith("__MACOSX/")]
    if len(members) != 1:
        raise ValueError(f"the archive holds {len(members)} files. Unpack the one to read.")
