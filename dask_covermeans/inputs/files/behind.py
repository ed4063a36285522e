"""The local files behind an open array, which no output may touch."""

from pathlib import Path
from typing import Any

import numpy as np

from ..libraries import is_instance


def paths_behind(array: Any) -> list[Path]:
    """As far as they can be told. Within a Dask graph, `array` may be anything."""
    if is_instance(array, "dask.array.Array"):
        # dask.array.from_array and from_zarr keep their argument in a layer of one entry.
        layers = [layer for layer in array.dask.layers.values() if layer.is_materialized()]
        held = [value for layer in layers if len(layer) == 1 for value in layer.values()]
        return [path for value in held for path in paths_behind(getattr(value, "value", value))]
    location = array.filename if isinstance(array, np.memmap) else None
    if is_instance(array, "h5py.Dataset"):
        location = array.file.filename
    elif is_instance(array, "zarr.Array"):
        store = array.store
        if is_instance(store, "zarr.storage.ZipStore"):
            location = store.path
        elif is_instance(store, "zarr.storage.LocalStore"):
            location = store.root / array.path
        elif is_instance(store, "zarr.storage.FsspecStore") and "file" in store.fs.protocol:
            location = f"{store.path}/{array.path}"
    return [Path(location).resolve()] if location else []
