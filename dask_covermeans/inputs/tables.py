"""Tables on disk, read a batch at a time: CSV and its relatives, and Parquet."""

import os
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import Any

from .table_base import ColumnRequest, CsvOptions, Table

PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")
_TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat")
_COMPRESSION_SUFFIXES = (".gz", ".bz2", ".xz", ".zip")
_ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")


def is_table(path: Any) -> bool:
    """Whether `path` is named like a table, or is a local folder of Parquet files."""
    if not isinstance(path, str | os.PathLike):
        return False
    folder = Path(path).expanduser()
    if not folder.is_dir():
        return _suffix(path) in PARQUET_SUFFIXES + _TEXT_SUFFIXES
    if any((folder / marker).exists() for marker in _ZARR_MARKERS):
        return False
    return _suffix(path) in PARQUET_SUFFIXES or any(
        file.suffix.lower() in PARQUET_SUFFIXES for file in folder.rglob("*")
    )


def open_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    weights: str | None = None,
    fitted_names: Sequence[str] | None = None,
    allow_missing: bool = True,
    csv_options: CsvOptions | None = None,
    storage_options: dict[str, Any] | None = None,
) -> Table:
    """Find a table's layout and columns, reading only its start or its metadata.

    Whatever is assumed or left out is reported as a `TableWarning`.

    Parameters
    ----------
    path : str or path
        A local path or fsspec URL for which `is_table` holds.
    columns : sequence of str, optional
        The features, by name or by position from 1. By default, every numeric column.
    weights : str, optional
        The column that holds the weight of each row.
    fitted_names : sequence of str, optional
        The features of a fitted model, to be found by name if `columns` is not given.
    allow_missing : bool, default=True
        Whether a missing feature is read as NaN, or is an error that says where it stands.
    csv_options : CsvOptions, optional
        What a text file leaves ambiguous.
    storage_options : dict, optional
        For fsspec.
    """
    import fsspec

    path = os.fspath(path)
    filesystem, inner_path = fsspec.url_to_fs(path, **(storage_options or {}))
    if not filesystem.exists(inner_path):
        raise FileNotFoundError(f"{path} does not exist.")
    request = ColumnRequest(columns, weights, fitted_names, allow_missing)
    if _suffix(path) in PARQUET_SUFFIXES or filesystem.isdir(inner_path):
        from .table_parquet import ParquetTable

        return ParquetTable(path, filesystem, inner_path, request)
    from .csv_table import CsvTable

    return CsvTable(path, filesystem, inner_path, request, csv_options or CsvOptions())


def _suffix(path: str | os.PathLike[str]) -> str:
    name = PurePosixPath(os.fspath(path).lower())
    if name.suffix in _COMPRESSION_SUFFIXES:
        name = name.with_suffix("")
    return name.suffix
