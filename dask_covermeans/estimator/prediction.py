"""Apply fitted centres to rows, a block at a time: eagerly in memory, otherwise lazily."""

import math
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..inputs.layout import fold
from ..inputs.reader import Pieces, Reader
from ..inputs.reading import slices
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
from .labels import (
    OMITTED,
    PerRow,
    Rows,
    label_image,
    labels_like_input,
    rows_in_input_order,
    template_of,
)

if TYPE_CHECKING:
    import dask.array as da

_MOST_BLOCK_BYTES = 2**23
_MOST_CHUNK_BYTES = 2**28  # of a lazy result
_COPIES_OF_CENTERS = 4

RowFunction = Callable[[np.ndarray], np.ndarray]


def predict_labels(data: RowSource | Tree, centers: np.ndarray, options: RunOptions) -> PerRow:
    if isinstance(data, Tree):
        return labels_like_input(data, label_points(data.arrays, centers, options), options)
    labels = _RowMap.of(Labeller, np.int32(OMITTED), (), data, centers, options).apply(data.reader)
    return labels if data.reader.template is None else label_image(labels, data.reader.template)


def transform_rows(data: RowSource | Tree, centers: np.ndarray, options: RunOptions) -> PerRow:
    if isinstance(data, Tree):
        template = template_of(data)
        rows = rows_in_input_order(data, options, keep_omitted=True)
        data = open_source(rows, nan_policy="omit")  # with the cosine, they have unit length
    else:
        template = data.reader.template
    table = _cosine_table if options.metric == "cosine" else DistanceTable
    row_map = _RowMap.of(table, np.float64(np.nan), (len(centers),), data, centers, options)
    distances = row_map.apply(data.reader)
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


def _cosine_table(centers: np.ndarray) -> RowFunction:
    """1 - cosine, as half the squared distance of unit vectors, which keeps small values exact."""
    table = DistanceTable(centers)
    return lambda points: 0.5 * np.square(table(points))


@dataclass(frozen=True, eq=False)
class _RowMap:
    """A function of each row and the centres. It travels to workers, so it holds no model."""

    prepare: Callable[[np.ndarray], RowFunction]  # takes milliseconds, so once for many blocks
    fill: np.generic  # the result for an omitted row, whose dtype all results share
    row_shape: tuple[int, ...]  # of one row's result
    centers: np.ndarray
    dtype: np.dtype  # of the rows as floats
    screen: RowScreen
    block_bytes: int
    block_rows: int
    chunk_rows: int

    @classmethod
    def of(
        cls,
        prepare: Callable[[np.ndarray], RowFunction],
        fill: np.generic,
        row_shape: tuple[int, ...],
        source: RowSource,
        centers: np.ndarray,
        options: RunOptions,
    ) -> "_RowMap":
        n_bytes, result_bytes = (
            block_bytes(centers, options.memory_limit),
            fill.itemsize * math.prod(row_shape),
        )
        return cls(
            *(prepare, fill, row_shape, centers.copy(), source.reader.dtype, source.screen),
            block_bytes=n_bytes,
            block_rows=max(
                1, n_bytes // (source.n_features * source.dtype.itemsize + result_bytes)
            ),
            chunk_rows=max(1, min(_MOST_CHUNK_BYTES, options.memory_limit // 8) // result_bytes),
        )

    def apply(self, reader: Reader) -> Rows:
        if (array := reader.lazy(self.block_bytes)) is not None:
            return self._map_lazily(self._whole_rows(array))
        return self._map(reader.pieces(self.block_bytes), reader.shape[0], "row {}".format)

    def _map(
        self, pieces: Pieces, n_rows: int | None, name_row: Callable[[int], str]
    ) -> np.ndarray:
        results = np.empty((n_rows or 0, *self.row_shape), self.fill.dtype)
        blocks = self._results(pieces, name_row)
        if n_rows is None:
            return np.concatenate([results, *(block for _, block in blocks)])
        for start, block in blocks:
            results[start : start + len(block)] = block
        return results

    def _results(
        self, pieces: Pieces, name_row: Callable[[int], str]
    ) -> Iterator[tuple[int, np.ndarray]]:
        function, start = self.prepare(self.centers), 0
        for piece in pieces:
            for rows in slices(piece, self.block_rows):
                points, kept, _ = self.screen(as_floats(rows, self.dtype), name_row, start)
                if kept is None:
                    yield start, function(points)
                else:
                    block = np.full((len(rows), *self.row_shape), self.fill)
                    block[kept] = function(points)
                    yield start, block
                start += len(rows)

    def _whole_rows(self, data: "da.Array") -> "da.Array":
        """With all features in each chunk. An image keeps its dimensions and tiles."""
        if data.numblocks[-1] > 1:
            data = data.rechunk({data.ndim - 1: -1})
        if self.row_shape and not math.isnan(data.size):
            # With many more clusters than features, a chunk of distances would dwarf its rows.
            most = max(1, self.chunk_rows // int(math.prod(data.chunksize[1:-1])))
            if data.chunksize[0] > most:
                sizes = [min(most, n - i) for n in data.chunks[0] for i in range(0, n, most)]
                data = data.rechunk({0: tuple(sizes)})
        return data

    def _map_lazily(self, data: "da.Array") -> "da.Array":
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

    def _map_chunk(self, sizes: tuple[tuple, ...], chunk: np.ndarray, index: tuple) -> np.ndarray:
        rows = chunk.reshape(math.prod(chunk.shape[:-1]), chunk.shape[-1])
        result = self._map(iter([rows]), len(rows), partial(_name_row, sizes, index[: len(sizes)]))
        return result.reshape(*chunk.shape[:-1], *self.row_shape)


def _call_on_chunk(chunk: np.ndarray, function: Callable, block_id: tuple = ()) -> np.ndarray:
    return function(chunk, block_id)


def _name_row(sizes: tuple[tuple, ...], index: tuple[int, ...], row: int) -> str:
    """Where a row of the chunk at `index` is in an array whose chunks have these sizes."""
    corner = [sum(along[:number]) for along, number in zip(sizes, index, strict=True)]
    if len(sizes) == 1:
        is_known = not math.isnan(corner[0])
        return f"row {corner[0] + row}" if is_known else f"row {row} of chunk {index[0]}"
    shape = [along[number] for along, number in zip(sizes, index, strict=True)]
    return f"position {tuple(np.add(corner, np.unravel_index(row, shape)).tolist())}"
