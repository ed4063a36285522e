"""Results for each row as a Dask array, from memory or from a scratch file."""

import math
import uuid
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from .scratch import ScratchDir

VALUES_FILE = "values"


def held_rows(values: np.ndarray, chunks: Sequence[int]) -> Any:
    return _dask_array([values[start:stop] for start, stop in _ranges(chunks)])


def file_rows(scratch: ScratchDir, like: np.ndarray, chunks: Sequence[int]) -> Any:
    """The raw rows in the folder's VALUES_FILE, whose dtype and shape are those of ``like``'s."""
    return _dask_array([_FileChunk(scratch, like, start, stop) for start, stop in _ranges(chunks)])


def _ranges(chunks: Sequence[int]) -> list[tuple[int, int]]:
    return list(pairwise(accumulate(chunks, initial=0)))


class _FileChunk:
    """Some rows of the scratch file. Any graph that reads them holds this, and so the file."""

    def __init__(self, scratch: ScratchDir, like: np.ndarray, start: int, stop: int):
        self._scratch = scratch
        self._file = scratch.path / VALUES_FILE
        self._start = start
        self.shape, self.dtype = (stop - start, *like.shape[1:]), like.dtype

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        offset = self._start * self.dtype.itemsize * math.prod(self.shape[1:])
        try:
            flat = np.fromfile(self._file, self.dtype, math.prod(self.shape), offset=offset)
        except FileNotFoundError:
            raise FileNotFoundError(
                f"These values live in the scratch file {self._file}, which this process cannot "
                "see. Compute them where they were made (scheduler='threads') and while the "
                "original array exists, or use a scratch_dir that all workers share."
            ) from None
        return flat.reshape(self.shape)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_scratch": None}  # a worker reads the file but does not own it

    def __deepcopy__(self, memo: dict[int, Any]) -> "_FileChunk":
        return self


def _dask_array(chunks: list[Any]) -> Any:
    import dask.array as da

    name = f"input-order-{uuid.uuid4().hex}"
    row_shape = chunks[0].shape[1:]
    graph = {(name, i, *[0] * len(row_shape)): (np.array, chunk) for i, chunk in enumerate(chunks)}
    sizes = (tuple(chunk.shape[0] for chunk in chunks), *((size,) for size in row_shape))
    return da.Array(graph, name, sizes, dtype=chunks[0].dtype)
