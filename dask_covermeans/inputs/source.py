"""Any input as one pass of validated blocks of rows."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .files import NpyFile, local_paths
from .kinds import (
    is_dask_array,
    is_dask_frame,
    is_dask_series,
    is_data_array,
    is_instance,
    is_pandas_frame,
    is_stored_array,
)
from .layout import encode_layout, features_last, sample_template, unfold, unfold_weights
from .opening import feature_names_of, is_open_table, matrix_shape, open_data, open_weights
from .reading import read_ahead, rows_per_read, slices, unzip
from .screening import RowScreen, check_sums_fit
from .values import (
    FLOAT64,
    as_floats,
    check_weights,
    float_dtype,
    frame_dtype,
)

NO_ROWS = "The input has no rows: found 0 sample(s) while a minimum of 1 is required."


class RowBlock(NamedTuple):
    """Consecutive rows of the input, less the omitted ones, which may be all. Not to be written."""

    points: np.ndarray  # (m, n_features) float32 or float64, C-contiguous and finite
    weights: np.ndarray | None  # (m,) float64
    rows: np.ndarray  # (m,) int64, each point's row in the input
    n_input_rows: int  # input rows consumed so far, omitted ones included


class RowSource:
    """An opened input. See `open_source`."""

    def __init__(
        self, data: Any, weights: Any, image: Any, screen: RowScreen, scratch_dir: str | None
    ) -> None:
        self.n_rows, self.n_features = matrix_shape(data)
        if self.n_rows == 0:
            raise ValueError(NO_ROWS)
        self.data = data
        self.screen, self.nan_policy, self.metric = screen, screen.nan_policy, screen.metric
        self.dtype = FLOAT64 if self.metric == "cosine" else _points_dtype(data)
        own = getattr(data, "dtype", None)
        own = np.dtype("u1") if own == np.dtype(bool) else own
        is_small = isinstance(own, np.dtype) and own.kind in "iuf" and own.itemsize <= 2
        is_kept = is_small and self.metric == "euclidean"
        self.stored_dtype = own.newbyteorder("=") if is_kept else None
        self.notes: dict[str, Any] = {}
        self.feature_names = feature_names_of(data)
        self.in_memory = not (_is_dask(data) or _is_in_file(data) or is_open_table(data))
        self.image = image  # a DataArray with its features last, if that is the input
        self._weights = weights
        self._scratch_dir = scratch_dir

    @property
    def weighted(self) -> bool:
        return self._weights is not None or (is_open_table(self.data) and self.data.weighted)

    @property
    def paths(self) -> list[Path]:
        """Local files and folders that the input lives in."""
        return local_paths(self.data) + local_paths(self._weights)

    @cached_property
    def template(self) -> Any:
        """For a DataArray with a feature_dim, one with the shape and coordinates of its labels."""
        return None if self.image is None else sample_template(self.image)

    @cached_property
    def layout(self) -> dict | None:
        """The template in a form that a store can keep."""
        return None if self.image is None else encode_layout(self.template)

    def blocks(self, max_bytes: int) -> Iterator[RowBlock]:
        """Read the input once, in order, in blocks of at most about `max_bytes`."""
        n_read = n_kept = 0
        total_weight = largest = 0.0
        for points, weights in self._weighted_pieces(max_bytes):
            block, magnitude = self._screen(points, weights, n_read)
            n_read = block.n_input_rows
            n_kept += len(block.rows)
            with np.errstate(over="ignore"):
                total_weight += len(block.rows) if block.weights is None else block.weights.sum()
            largest = max(largest, magnitude)
            check_sums_fit(float(total_weight), largest, self.n_features)
            yield block
        if n_read == 0:
            raise ValueError(NO_ROWS)
        if n_kept == 0:
            raise ValueError("The input has no rows without NaN.")
        if total_weight == 0:
            raise ValueError("Every sample_weight is zero. At least one must be positive.")

    def _screen(
        self, points: np.ndarray, weights: np.ndarray | None, first: int
    ) -> tuple[RowBlock, float]:
        stop = first + len(points)
        points, kept, largest = self.screen(points, "row {}".format, first)
        rows = np.arange(first, stop, dtype=np.int64) if kept is None else kept + first
        if weights is not None:
            weights = weights if kept is None else weights[kept]
            check_weights(weights, rows)
        return RowBlock(points, weights, rows, stop), largest

    def _weighted_pieces(self, max_bytes: int) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        point_bytes = self.n_features * self.dtype.itemsize
        n_rows = max(1, max_bytes // (point_bytes + 8 + 8 * self.weighted))
        if self.in_memory and self.n_rows is not None and self.n_rows * point_bytes <= max_bytes:
            n_rows = self.n_rows
        chunks, weight_chunks = self._streams(n_rows, max_bytes)
        weights = None if weight_chunks is None else _WeightReader(weight_chunks)
        for chunk in chunks:
            for piece in slices(chunk, n_rows):
                points = as_floats(piece, self.dtype)
                if points.shape[1:] != (self.n_features,):
                    raise ValueError(
                        f"A chunk has the shape {points.shape}, but the input claims to have "
                        f"{self.n_features} columns."
                    )
                if isinstance(self._weights, float):
                    yield points, np.full(len(points), self._weights)
                else:
                    yield points, None if weights is None else weights.take(len(points))
        if weights is not None:
            weights.check_used_up()

    def _streams(self, n_rows: int, max_bytes: int) -> tuple[Iterator, Iterator | None]:
        """Chunks of rows and chunks of weights, which need not be cut at the same places."""
        data, weights = self.data, self._weights
        if is_open_table(data) and data.weighted:
            return unzip(read_ahead(data.batches()))
        if _is_dask(data) and _is_dask(weights):
            from .dask_rows import stream_together

            return stream_together(data, weights, self.dtype, max_bytes, self._scratch_dir)
        chunks = self._stream(data, n_rows, max_bytes)
        if weights is None or isinstance(weights, float):
            return chunks, None
        return chunks, self._stream(weights, n_rows, 8 * n_rows)

    def _stream(self, data: Any, n_rows: int, max_bytes: int) -> Iterator[Any]:
        if is_open_table(data):
            return (points for points, _ in read_ahead(data.batches()))
        if _is_dask(data):
            from .dask_rows import stream_collection

            return stream_collection(data, max_bytes, self._scratch_dir)
        if _is_in_file(data):
            pieces = slices(data, rows_per_read(data, max_bytes))
            # A loop over an HDF5 group holds h5py's lock, so another thread would wait for ever.
            return pieces if is_instance(data, "h5py", "Dataset") else read_ahead(pieces)
        return slices(data, n_rows)


class _WeightReader:
    """Hands out weights in the portions that the rows come in."""

    def __init__(self, chunks: Iterator[Any]) -> None:
        self._chunks = (as_floats(chunk, FLOAT64, "sample_weight") for chunk in chunks)
        self._left = np.empty(0)

    def take(self, n_rows: int) -> np.ndarray:
        parts = []
        while len(self._left) < n_rows:
            if len(self._left):
                parts.append(self._left)
                n_rows -= len(self._left)
            chunk = next(self._chunks, None)
            if chunk is None:
                raise ValueError("sample_weight has fewer values than the input has rows.")
            self._left = chunk
        last, self._left = self._left[:n_rows], self._left[n_rows:]
        return np.concatenate([*parts, last]) if parts else last

    def check_used_up(self) -> None:
        if len(self._left) or any(len(chunk) for chunk in self._chunks):
            raise ValueError("sample_weight has more values than the input has rows.")


def _is_dask(data: Any) -> bool:
    return is_dask_array(data) or is_dask_frame(data) or is_dask_series(data)


def _is_in_file(data: Any) -> bool:
    return is_stored_array(data) or isinstance(data, NpyFile)


def _points_dtype(data: Any) -> np.dtype:
    if is_pandas_frame(data) or is_dask_frame(data):
        return frame_dtype(data)
    return float_dtype(np.dtype(data.dtype))


def open_source(
    X: Any,
    *,
    sample_weight: Any = None,
    nan_policy: str = "raise",
    metric: str = "euclidean",
    columns: Any = None,
    feature_dim: Any = None,
    storage_options: dict | None = None,
    scratch_dir: str | None = None,
) -> RowSource:
    """Open an input, and check all that can be checked without reading its values.

    `feature_dim` applies to a DataArray only. `scratch_dir` is for Dask graphs that need more
    intermediate results at once than fit in memory. A RowSource is returned as it is.
    """
    if isinstance(X, RowSource):
        return X
    screen = RowScreen(nan_policy, metric)
    if columns is not None:
        if is_pandas_frame(X) or is_dask_frame(X):
            X = X[[columns] if isinstance(columns, str) else list(columns)]
        else:
            from .tables import open_table

            X = open_table(X, columns=columns, storage_options=storage_options)
    image = None
    if is_data_array(X) and feature_dim is not None:
        image = features_last(X, feature_dim)
        data = unfold(image.data, image.ndim - 1)
        sample_weight = unfold_weights(sample_weight, sample_template(image))
    else:
        data = open_data(X, storage_options)
    if sample_weight is not None:
        if is_open_table(data) and data.weighted:
            raise ValueError("Give either sample_weight or a column of weights, not both.")
        sample_weight = open_weights(sample_weight, matrix_shape(data)[0], storage_options)
    source = RowSource(data, sample_weight, image, screen, scratch_dir)
    source.feature_names = source.feature_names or feature_names_of(X if image is None else image)
    return source
