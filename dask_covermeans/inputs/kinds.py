"""Recognise objects of other libraries without paying for their import."""

import sys
from typing import Any


def is_instance(value: Any, module: str, name: str) -> bool:
    """Whether `value` is a `module.name`. It cannot be if nobody has imported the module."""
    kind = getattr(sys.modules.get(module), name, None)
    return kind is not None and isinstance(value, kind)


def is_dask_array(value: Any) -> bool:
    return is_instance(value, "dask.array", "Array")


def is_dask_frame(value: Any) -> bool:
    return is_instance(value, "dask.dataframe", "DataFrame")


def is_dask_series(value: Any) -> bool:
    return is_instance(value, "dask.dataframe", "Series")


def is_pandas_frame(value: Any) -> bool:
    return is_instance(value, "pandas", "DataFrame")


def is_data_array(value: Any) -> bool:
    return is_instance(value, "xarray", "DataArray")


def is_stored_array(value: Any) -> bool:
    """Whether `value` is an array in a file, of which one can read a slice."""
    return is_instance(value, "zarr", "Array") or is_instance(value, "h5py", "Dataset")


def is_sparse(value: Any) -> bool:
    return (
        is_instance(value, "scipy.sparse", "sparray")
        or is_instance(value, "scipy.sparse", "spmatrix")
        or is_instance(value, "sparse", "SparseArray")
    )
