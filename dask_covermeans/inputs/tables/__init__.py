"""Readers of tables, whose columns can be chosen."""

from typing import Any

Table = Any


def is_table(path: Any) -> bool:
    from ..recognise import ZARR, format_named

    return format_named(path) not in (None, ZARR)
