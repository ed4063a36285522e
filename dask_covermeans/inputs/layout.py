"""Unfold an xarray DataArray into rows, and fold results for those rows back into its shape."""

import base64
import math
import zlib
from typing import Any

import numpy as np

from .kinds import is_dask_array, is_data_array

# A layout is kept in a store's attributes, which every reader parses whole.
_MOST_COORDINATE_VALUES = 2**20


def features_last(array: Any, feature_dim: Any) -> Any:
    if feature_dim not in array.dims:
        raise ValueError(f"feature_dim={feature_dim!r} is not among the dimensions {array.dims}.")
    if array.ndim < 2:
        raise ValueError(f"The DataArray needs a dimension besides feature_dim={feature_dim!r}.")
    if array.size == 0:
        raise ValueError(f"The input has no rows or no features: its shape is {array.shape}.")
    return array.copy(deep=False, data=backing_array(array)).transpose(..., feature_dim)


def backing_array(array: Any) -> Any:
    """The NumPy or Dask array of a DataArray. One that is still in its file is not loaded."""
    if array.chunks is None and not array.variable._in_memory:
        array = array.chunk("auto")
    return array.data


def sample_template(array: Any) -> Any:
    """A DataArray with the dimensions and coordinates of the samples; features are last."""
    feature_dim = array.dims[-1]
    along_features = [name for name, coord in array.coords.items() if feature_dim in coord.dims]
    return array.drop_vars(along_features).isel({feature_dim: 0})


def unfold(data: Any, n_sample_dims: int) -> Any:
    """Merge the leading dimensions into one, in C order."""
    shape = (math.prod(data.shape[:n_sample_dims]), *data.shape[n_sample_dims:])
    if n_sample_dims == 1:
        return data
    if is_dask_array(data) or _can_merge(data, n_sample_dims):
        return data.reshape(shape)
    return Unfolded(data, n_sample_dims, shape)


def _can_merge(data: np.ndarray, n_dims: int) -> bool:
    steps = data.strides
    return all(steps[i - 1] == steps[i] * data.shape[i] for i in range(1, n_dims))


class Unfolded:
    """Rows of a NumPy array that reshape would have to copy whole."""

    def __init__(self, data: np.ndarray, n_sample_dims: int, shape: tuple[int, ...]) -> None:
        self.shape, self.dtype = shape, data.dtype
        self._data, self._sample_shape = data, data.shape[:n_sample_dims]

    def __getitem__(self, rows: slice) -> np.ndarray:
        positions = np.arange(*rows.indices(self.shape[0]))
        return self._data[np.unravel_index(positions, self._sample_shape)]


def unfold_weights(weights: Any, template: Any) -> Any:
    """Weights in the shape of the samples, or over some of their dimensions, as one per row."""
    if is_data_array(weights):
        import xarray as xr

        if not set(weights.dims) <= set(template.dims):
            raise ValueError(
                f"sample_weight has the dimensions {weights.dims}, "
                f"but the samples have {template.dims}."
            )
        weights, _ = xr.align(weights, template, join="exact", copy=False)
        weights = backing_array(weights.broadcast_like(template).transpose(*template.dims))
    has_sample_shape = getattr(weights, "shape", None) == template.shape
    if has_sample_shape and (isinstance(weights, np.ndarray) or is_dask_array(weights)):
        return unfold(weights, template.ndim)
    return weights


def fold(values: Any, template: Any, name: str, extra_dim: str | None = None) -> Any:
    """A DataArray like `template` from values for its rows, or values already in its shape."""
    import xarray as xr

    dims = template.dims if extra_dim is None else (*template.dims, extra_dim)
    shape = template.shape if extra_dim is None else (*template.shape, values.shape[-1])
    if is_dask_array(values) and values.shape != shape:
        # Chunks of whole slabs reshape without moving data.
        slab = math.prod(template.shape[1:])
        values = values.rechunk({0: max(1, values.chunksize[0] // slab) * slab})
    return xr.DataArray(values.reshape(shape), coords=template.coords, dims=dims, name=name)


def encode_layout(template: Any) -> dict:
    """The template as JSON, without coordinates that are huge or neither numbers nor text."""
    coords = {str(name): _encode_coordinate(coord) for name, coord in template.coords.items()}
    return {
        "dims": [str(dim) for dim in template.dims],
        "shape": list(template.shape),
        "coords": {name: coord for name, coord in coords.items() if coord is not None},
    }


def _encode_coordinate(coord: Any) -> dict | None:
    if coord.size > _MOST_COORDINATE_VALUES:
        return None
    values = coord.to_numpy()
    if values.dtype.kind in "OT" and all(isinstance(value, str) for value in values.flat):
        values = np.array(values.tolist(), dtype=str)
    if values.dtype.kind not in "biufmMSU":
        return None
    attrs = {str(name): np.asarray(value, dtype=object) for name, value in coord.attrs.items()}
    return {
        "dims": [str(dim) for dim in coord.dims],
        "dtype": values.dtype.str,
        "data": base64.b64encode(zlib.compress(values.tobytes())).decode(),
        "attrs": {
            name: np.array(value.tolist()).tolist()
            for name, value in attrs.items()
            if all(map(_is_plain, value.flat))
        },
    }


def _is_plain(value: Any) -> bool:
    is_number = isinstance(value, int | float | np.integer | np.floating)
    return isinstance(value, str) or (is_number and math.isfinite(value))


def decode_layout(layout: dict) -> Any:
    """The template that `encode_layout` was given."""
    import xarray as xr

    sizes = dict(zip(layout["dims"], layout["shape"], strict=True))
    coords = {}
    for name, coord in layout["coords"].items():
        raw = bytearray(zlib.decompress(base64.b64decode(coord["data"])))
        values = np.frombuffer(raw, coord["dtype"]).reshape([sizes[dim] for dim in coord["dims"]])
        coords[name] = (coord["dims"], values, coord["attrs"])
    return xr.DataArray(np.broadcast_to(0, layout["shape"]), coords=coords, dims=layout["dims"])
