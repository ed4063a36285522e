"""Dask arrays and DataFrames as a stream of whole rows."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from dask.highlevelgraph import HighLevelGraph

from .graphs import stream_groups
from .kinds import is_dask_array, is_dask_frame, is_dask_series
from .reading import unzip
from .values import FLOAT64, as_floats, refuse_sparse


def frame_as_array(frame: Any, dtype: np.dtype) -> Any:
    """A Dask DataFrame or Series as a Dask array of floats, with unknown chunk sizes."""
    shape = (0, len(frame.columns)) if is_dask_frame(frame) else (0,)
    name = "X" if is_dask_frame(frame) else "sample_weight"
    return frame.map_partitions(as_floats, dtype, name, meta=np.empty(shape, dtype))


def stream_collection(data: Any, max_bytes: int, scratch_dir: str | None) -> Iterator[Any]:
    """The chunks of an array, joined across columns, or the partitions of a DataFrame."""
    if not is_dask_array(data):
        data = data.optimize()
    graph, groups = _graph_and_groups(data)
    size = _band_bytes(data)
    for chunks in stream_groups(
        graph, groups, group_bytes=size, max_bytes=max_bytes, scratch_dir=scratch_dir
    ):
        yield _join(chunks)


def stream_together(
    data: Any, weights: Any, dtype: np.dtype, max_bytes: int, scratch_dir: str | None
) -> tuple[Iterator[Any], Iterator[Any]]:
    """Streams of rows and of their weights, which compute the tasks that they share once."""
    if is_dask_frame(data) and is_dask_series(weights) and data.npartitions == weights.npartitions:
        # As one collection, or the optimiser would fuse what they share into both.
        both = data.map_partitions(_pair, weights, meta=data._meta, enforce_metadata=False)
        return unzip(stream_collection(both, max_bytes, scratch_dir))
    if not is_dask_array(data):
        data = frame_as_array(data, dtype)
    if not is_dask_array(weights):
        weights = frame_as_array(weights, FLOAT64)
    if not math.isnan(data.shape[0] + weights.shape[0]):
        weights = weights.rechunk((data.chunks[0],))
    if data.numblocks[0] != weights.numblocks[0]:
        return (
            stream_collection(data, max_bytes, scratch_dir),
            stream_collection(weights, max_bytes, scratch_dir),
        )
    graph, groups = _graph_and_groups(data, weights)
    size = _band_bytes(data) + _band_bytes(weights)
    stream = stream_groups(
        graph, groups, group_bytes=size, max_bytes=max_bytes, scratch_dir=scratch_dir
    )
    return unzip(map(_join_weighted, stream))


def _graph_and_groups(data: Any, weights: Any = None) -> tuple[dict, list[list]]:
    """The optimised graph, and for each band of rows its keys, the weights' last."""
    groups = [list(keys) if isinstance(keys, list) else [keys] for keys in data.__dask_keys__()]
    graph = data.__dask_graph__()
    if weights is not None:
        graph = HighLevelGraph.merge(graph, weights.__dask_graph__())
        for group, key in zip(groups, weights.__dask_keys__(), strict=True):
            group.append(key)
    if not is_dask_array(data):
        return dict(graph), groups
    optimized = dict(data.__dask_optimize__(graph, groups))
    # The optimiser leaves out the futures of a persisted array.
    optimized |= {key: graph[key] for group in groups for key in group if key not in optimized}
    return optimized, groups


def _band_bytes(data: Any) -> float:
    if not is_dask_array(data):
        return math.nan
    return max(data.chunks[0]) * math.prod(data.shape[1:]) * data.dtype.itemsize


def _join(chunks: list) -> Any:
    """Join chunks side by side. Empties the list, so that they are not held twice."""
    refuse_sparse(chunks[0])
    if len(chunks) == 1:
        return chunks.pop()
    is_masked = any(isinstance(chunk, np.ma.MaskedArray) for chunk in chunks)
    joined = np.ma.concatenate(chunks, axis=1) if is_masked else np.concatenate(chunks, axis=1)
    chunks.clear()
    return joined


def _join_weighted(chunks: list) -> tuple[Any, Any]:
    weights = chunks.pop()
    return _join(chunks), weights


def _pair(partition: Any, weights: Any) -> tuple[Any, Any]:
    return partition, weights
