"""Bring whatever a user holds into one of a few forms, without reading its values."""

import math
import numbers
import os
from typing import Any

import numpy as np

from .files import NpyFile, only_array, open_location
from .kinds import (
    is_dask_array,
    is_dask_frame,
    is_dask_series,
    is_data_array,
    is_instance,
    is_pandas_frame,
    is_stored_array,
)
from .layout import Unfolded, backing_array
from .values import float_dtype, refuse_sparse


def is_open_table(data: Any) -> bool:
    return hasattr(type(data), "batches")


def open_data(data: Any, storage_options: dict | None, name: str = "X") -> Any:
    """A table, a DataFrame or Series, or a NumPy, Dask, Zarr, HDF5 or .npy array."""
    if isinstance(data, str | os.PathLike):
        data = open_location(data, storage_options)
    if is_instance(data, "zarr", "Group") or is_instance(data, "h5py", "Group"):
        return only_array(data)
    if is_instance(data, "xarray", "Dataset"):
        raise TypeError(
            "Pass a DataArray, not a Dataset. To use the variables as features, pass "
            "dataset.to_dataarray('feature') with feature_dim='feature'."
        )
    if is_data_array(data):
        data = backing_array(data)
    refuse_sparse(data._meta if is_dask_array(data) else data)
    if _is_readable(data):
        return data
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    if array.ndim == 0 and array.dtype == object:
        raise TypeError(f"{name} must be an array, a DataFrame or a path, not {type(data)}.")
    return array


def _is_readable(data: Any) -> bool:
    kinds = (is_dask_array, is_dask_frame, is_dask_series, is_pandas_frame, is_stored_array)
    return (
        isinstance(data, np.memmap | np.ma.MaskedArray | NpyFile | Unfolded)
        or is_instance(data, "pandas", "Series")
        or is_open_table(data)
        or any(is_kind(data) for is_kind in kinds)
    )


def shape_of(data: Any) -> tuple[int | None, ...]:
    """The shape, with None for a length that only reading would tell."""
    if is_open_table(data):
        return data.n_rows, data.n_features
    if is_dask_frame(data):
        return None, len(data.columns)
    if is_dask_series(data):
        return (None,)
    return tuple(None if math.isnan(length) else int(length) for length in data.shape)


def matrix_shape(data: Any) -> tuple[int | None, int]:
    """The numbers of rows and of features, or an error if `data` is no matrix."""
    shape = shape_of(data)
    if len(shape) != 2:
        advice = (
            "Reshape your data: X.reshape(-1, 1) is one feature, X.reshape(1, -1) one sample."
            if len(shape) < 2
            else "Reshape your data, or pass an xarray DataArray and name its feature_dim."
        )
        raise ValueError(
            f"Expected a 2D array (n_samples, n_features), but the input is {len(shape)}D with "
            f"shape {shape}. {advice}"
        )
    n_rows, n_features = shape
    if n_features is None:
        raise ValueError("The number of columns is unknown. Call X.compute_chunk_sizes() first.")
    if n_features == 0:
        raise ValueError(
            f"The input has 0 feature(s) (shape={shape}) while a minimum of 1 is required."
        )
    return n_rows, n_features


def feature_names_of(data: Any) -> list[str] | None:
    """The names of the columns, if they are distinct texts."""
    if is_open_table(data):
        names = data.feature_names or []
    elif is_data_array(data):
        names = data[data.dims[-1]].to_numpy().tolist()
    else:
        names = list(getattr(data, "columns", []))
    texts = [str(name) for name in names if isinstance(name, str)]
    return texts if 0 < len(names) == len(set(texts)) else None


def open_weights(weights: Any, n_rows: int | None, storage_options: dict | None) -> Any:
    """A float for all rows, or a 1-D array or Series whose length may not be known yet."""
    if isinstance(weights, numbers.Real):
        return float(weights)
    weights = open_data(weights, storage_options, "sample_weight")
    shape = shape_of(weights)
    if len(shape) != 1:
        raise ValueError(f"sample_weight must be 1D, one for each row, but its shape is {shape}.")
    if None not in (n_rows, shape[0]) and shape[0] != n_rows:
        raise ValueError(f"sample_weight has {shape[0]} values, but the input has {n_rows} rows.")
    if isinstance(weights.dtype, np.dtype):
        float_dtype(weights.dtype, "sample_weight")
    return weights
