"""Apply fitted centres to rows, a block at a time: eagerly in memory, otherwise lazily."""

import math
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..inputs.kinds import is_dask_array, is_dask_frame
from ..inputs.layout import fold
from ..inputs.opening import is_open_table
from ..inputs.reading import rows_per_read, slices
from ..inputs.screening import RowScreen
from ..inputs.source import RowSource, open_source
from ..inputs.values import as_floats
from ..kmeans.distances import DistanceTable, squared_distances_to
from ..kmeans.nearest import Labeller
from ..kmeans.options import RunOptions
from ..kmeans.run import label_points
from ..kmeans.update import summarize
from ..kmeans.workspace import Workspace
from ..runtime.memory import BASE_MEMORY, require_memory
from ..tree.handle import Tree
from .labels import OMITTED, labels_like_input, rows_in_input_order, template_of

_MOST_BLOCK_BYTES = 2**23
_MOST_CHUNK_BYTES = 2**28  # of a lazy result
_COPIES_OF_CENTERS = 4


def predict_labels(data: RowSource | Tree, centers: np.ndarray, options: RunOptions) -> Any:
    if isinstance(data, Tree):
        return labels_like_input(data, label_points(data.arrays, centers, options), options)
    labels = _RowMap.of(Labeller, np.int32(OMITTED), (), data, centers, options).apply(data)
    return labels if data.template is None else fold(labels, data.template, "labels")


def transform_rows(data: RowSource | Tree, centers: np.ndarray, options: RunOptions) -> Any:
    if isinstance(data, Tree):
        template = template_of(data)
        rows = rows_in_input_order(data, options, keep_omitted=True)
        data = open_source(rows, nan_policy="omit")
    else:
        template = data.template
    row_map = _RowMap.of(
        _CosineTable if options.metric == "cosine" else DistanceTable,
        np.float64(np.nan),
        (len(centers),),
        data,
        centers,
        options,
    )
    distances = row_map.apply(data)
    return distances if template is None else fold(distances, template, "distances", "cluster")


def total_inertia(data: RowSource | Tree, centers: np.ndarray, options: RunOptions) -> float:
    share = 0.5 if options.metric == "cosine" else 1.0  # of a squared distance
    if isinstance(data, Tree):
        labels = label_points(data.arrays, centers, options)
        workspace = Workspace(data.arrays, options)
        *_, inertia = summarize(workspace, labels, np.array(centers, np.float64, order="C"))
        workspace.release()
        return share * float(inertia.sum())
    sums, label = [], Labeller(centers)
    for points, weights, *_ in data.blocks(block_bytes(centers, options.memory_limit)):
        squared = squared_distances_to(points, centers, label(points))
        sums.append((squared if weights is None else squared * weights).sum())
    return share * math.fsum(sums)


def block_bytes(centers: np.ndarray, memory_limit: int) -> int:
    fixed = _COPIES_OF_CENTERS * centers.nbytes
    require_memory(memory_limit, BASE_MEMORY * 3 // 4 + max(fixed, BASE_MEMORY // 4), "this model")
    return min(_MOST_BLOCK_BYTES, (memory_limit - fixed) // 16)


class _CosineTable(DistanceTable):
    """1 - cosine, as half the squared distance of unit vectors, which keeps small values exact."""

    def __call__(self, points: np.ndarray) -> np.ndarray:
        distances = super().__call__(points)
        distances *= distances
        distances *= 0.5
        return distances


@dataclass(frozen=True, eq=False)
class _RowMap:
    """A function of each row and the centres. It travels to workers, so it holds no model."""

    function: Callable[[np.ndarray], Callable]
    fill: np.generic  # the result for an omitted row, whose dtype all results share
    row_shape: tuple[int, ...]  # of one row's result
    centers: np.ndarray
    dtype: np.dtype  # of the points
    screen: RowScreen
    block_bytes: int
    chunk_bytes: int

    @classmethod
    def of(
        cls,
        function: Callable[[np.ndarray], Callable],
        fill: np.generic,
        row_shape: tuple[int, ...],
        source: RowSource,
        centers: np.ndarray,
        options: RunOptions,
    ) -> "_RowMap":
        limit = options.memory_limit
        sizes = block_bytes(centers, limit), min(_MOST_CHUNK_BYTES, limit // 8)
        return cls(function, fill, row_shape, centers.copy(), source.dtype, source.screen, *sizes)

    def apply(self, source: RowSource) -> Any:
        if source.in_memory:
            return self._map(source.data, "row {}".format)
        if is_open_table(source.data):
            return np.concatenate(list(self._map_table(source.data)))
        return self._map_lazily(self._as_dask_array(source))

    @property
    def _result_row_bytes(self) -> int:
        return self.fill.itemsize * math.prod(self.row_shape)

    def _map(self, rows: Any, name_row: Callable[[int], str], first: int = 0) -> np.ndarray:
        point_bytes = self.centers.shape[1] * self.dtype.itemsize
        step = max(1, self.block_bytes // (point_bytes + self._result_row_bytes))
        result = np.empty((rows.shape[0], *self.row_shape), self.fill.dtype)
        function = self.function(self.centers)
        for number, piece in enumerate(slices(rows, step)):
            start = number * step
            points, kept, _ = self.screen(as_floats(piece, self.dtype), name_row, first + start)
            window = result[start : start + step]
            if kept is not None:
                window[...] = self.fill
            window[slice(None) if kept is None else kept] = function(points)
        return result

    def _map_table(self, table: Any) -> Iterator[np.ndarray]:
        start = 0
        yield np.empty((0, *self.row_shape), self.fill.dtype)
        for points, _ in table.batches():
            yield self._map(points, "row {}".format, start)
            start += len(points)

    def _as_dask_array(self, source: RowSource) -> Any:
        """The input with whole rows in each chunk. An image keeps its dimensions and tiles."""
        import dask.array as da

        from ..inputs.dask_rows import frame_as_array

        data = source.data if source.image is None else source.image.data
        if is_dask_frame(data):
            return frame_as_array(data, source.dtype)
        if not is_dask_array(data):
            chunks = rows_per_read(data, self.block_bytes), -1
            meta = np.empty((0, 0), data.dtype)
            data = da.from_array(data, chunks=chunks, name=False, meta=meta)
        if data.numblocks[-1] > 1:
            data = data.rechunk({data.ndim - 1: -1})
        if self.row_shape and not math.isnan(data.size):
            # With many more clusters than features, a chunk of distances would dwarf its rows.
            slab_bytes = self._result_row_bytes * math.prod(data.chunksize[1:-1])
            most = max(1, self.chunk_bytes // slab_bytes)
            if data.chunksize[0] > most:
                sizes = [min(most, n - i) for n in data.chunks[0] for i in range(0, n, most)]
                data = data.rechunk({0: tuple(sizes)})
        return data

    def _map_lazily(self, data: Any) -> Any:
        import dask

        # As a key of its own, the centres reach each worker once rather than with every task.
        shared = dask.delayed(partial(self._map_chunk, data.chunks[:-1]), traverse=False)
        return data.map_blocks(
            _call_on_chunk,
            shared,
            name=f"kmeans-{'transform' if self.row_shape else 'predict'}-{uuid.uuid4().hex}",
            chunks=(*data.chunks[:-1], *((size,) for size in self.row_shape)),
            drop_axis=None if self.row_shape else data.ndim - 1,
            meta=np.empty((0,) * (data.ndim - 1 + len(self.row_shape)), self.fill.dtype),
        )

    def _map_chunk(self, sizes: tuple[tuple, ...], chunk: Any, index: tuple) -> np.ndarray:
        rows = chunk.reshape(math.prod(chunk.shape[:-1]), chunk.shape[-1])
        result = self._map(rows, partial(_name_row, sizes, index[: len(sizes)]))
        return result.reshape(*chunk.shape[:-1], *self.row_shape)


def _call_on_chunk(chunk: Any, function: Callable, block_id: Any = None) -> np.ndarray:
    return function(chunk, block_id)


def _name_row(sizes: tuple[tuple, ...], index: tuple[int, ...], row: int) -> str:
    """Where a row of the chunk at `index` is in an array whose chunks have these sizes."""
    corner = [sum(along[:number]) for along, number in zip(sizes, index, strict=True)]
    if len(sizes) == 1:
        is_known = not math.isnan(corner[0])
        return f"row {corner[0] + row}" if is_known else f"row {row} of chunk {index[0]}"
    shape = [along[number] for along, number in zip(sizes, index, strict=True)]
    return f"position {tuple(np.add(corner, np.unravel_index(row, shape)).tolist())}"
