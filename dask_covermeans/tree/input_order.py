"""Values that belong to a tree's points, returned to the order of the input's rows."""

import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..runtime.mapping import release_pages
from ..runtime.memory import MAX_BLOCK_BYTES, trim_heap
from ..storage.lazy_rows import VALUES_FILE, file_rows, held_rows
from ..storage.scratch import ScratchDir
from ..storage.shard import raw_bytes
from ..storage.spool import Columns, Spool, distribute
from .handle import Tree

MAX_WINDOW_BYTES = 2**26  # of the result, filled in memory at a time
MAX_HELD_BYTES = 2**25  # a lazy result this small stays in memory, and so travels with its graph
MAX_CHUNK_BYTES = 2**22


def to_input_order(
    tree: Tree,
    values: np.ndarray,
    *,
    fill: Any,
    memory_limit: int,
    scratch_dir: Any = None,
    lazy: bool,
    chunks: Sequence[int] | None = None,
) -> Any:
    """Reorder ``values``, which follow the tree's points, to follow the input's rows.

    Omitted rows get ``fill``. The result is a NumPy array, or if ``lazy`` a Dask array that keeps
    its own scratch file alive. It needs neither ``tree`` nor ``values`` afterwards.
    """
    n_rows = tree.origin.n_input_rows
    row_bytes = values.itemsize * math.prod(values.shape[1:])
    block_rows = max(min(MAX_BLOCK_BYTES, memory_limit // 16) // (row_bytes + 8), 1)
    blocks = _blocks(tree.arrays.rows, values, block_rows)
    fill = fill if n_rows > len(values) else None
    if not lazy:
        return _scattered(blocks, n_rows, values, fill)

    chunk_rows = max(min(MAX_CHUNK_BYTES, memory_limit // 32) // row_bytes, 1)
    chunks = chunks or [min(chunk_rows, n_rows - start) for start in range(0, n_rows, chunk_rows)]
    if n_rows * row_bytes <= min(MAX_HELD_BYTES, memory_limit // 8):
        result = _scattered(blocks, n_rows, values, fill)
        return held_rows(result, chunks)

    scratch = ScratchDir(scratch_dir)
    window_rows = max(min(MAX_WINDOW_BYTES, memory_limit // 4) // row_bytes, 1)
    try:
        with open(scratch.path / VALUES_FILE, "wb") as file:
            for window, size in _by_window(blocks, n_rows, window_rows, scratch.path, block_rows):
                file.write(raw_bytes(_scattered(window, size, values, fill)).data)
    except BaseException:
        scratch.close()
        raise
    trim_heap()
    return file_rows(scratch, values, chunks)


def _blocks(rows: np.ndarray, values: np.ndarray, block_rows: int) -> Iterator[Columns]:
    for start in range(0, len(rows), block_rows):
        yield rows[start : start + block_rows], values[start : start + block_rows]
        release_pages(rows, values)


def _scattered(blocks: Iterable[Columns], n_rows: int, like: np.ndarray, fill: Any) -> np.ndarray:
    result = np.empty((n_rows, *like.shape[1:]), like.dtype)
    if fill is not None:
        result[...] = fill
    for rows, values in blocks:
        result[rows] = values
    return result


def _by_window(
    blocks: Iterable[Columns], n_rows: int, window_rows: int, folder: Path, block_rows: int
) -> Iterator[tuple[Iterable[Columns], int]]:
    """Each window's blocks and length. Sorting by window first keeps every write sequential."""
    if n_rows <= window_rows:
        yield blocks, n_rows
        return
    starts = range(0, n_rows, window_rows)
    spools = [Spool(folder / str(start), block_rows) for start in starts]
    for rows, values in blocks:
        windows = rows // window_rows
        offsets = (rows - windows * window_rows).astype(np.uint32)
        distribute([offsets, values], windows.astype(np.min_scalar_type(len(spools))), spools)
    for start, spool in zip(starts, spools, strict=True):
        yield spool.drain(), min(window_rows, n_rows - start)
