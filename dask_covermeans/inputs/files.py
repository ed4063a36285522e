"""Open an array from a path or URL, and find the files behind an open one."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ..runtime.mapping import release_pages
from .kinds import is_dask_array, is_instance

_MOST_LISTED = 20


class NpyFile:
    """A .npy file that is mapped only while it is read, and pickles as its path."""

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        mapped = self._map()
        self.shape, self.dtype, self.ndim = mapped.shape, mapped.dtype, mapped.ndim
        self._modified = self.path.stat().st_mtime_ns

    def _map(self) -> np.ndarray:
        try:
            return np.lib.format.open_memmap(self.path, mode="r")
        except (ValueError, EOFError) as error:
            raise ValueError(f"{self.path} is not a whole .npy file of numbers: {error}") from None

    def __getitem__(self, index: Any) -> np.ndarray:
        mapped = self._map()
        piece = np.array(mapped[index], order="C")
        release_pages(mapped)
        return piece

    def __dask_tokenize__(self) -> tuple:
        return str(self.path), self.shape, self.dtype.str, self._modified


def is_url(location: str) -> bool:
    return "://" in location


def open_location(location: str | os.PathLike, storage_options: dict | None) -> Any:
    """The table, .npy file, Zarr array or Zarr group at a path or URL."""
    from .tables import is_table, open_table

    location = os.path.expanduser(os.fspath(location))
    if not is_url(location) and not os.path.exists(location):
        raise FileNotFoundError(f"The input {location} does not exist.")
    if location.lower().endswith(".npy"):
        if is_url(location):
            raise ValueError(f"A .npy file must be local, so that it can be mapped: {location}")
        return NpyFile(Path(location))
    if is_table(location):
        return open_table(location, storage_options=storage_options)
    return _open_zarr(location, storage_options)


def _open_zarr(location: str, storage_options: dict | None) -> Any:
    import zipfile

    import zarr

    store: Any = location
    if os.path.isfile(location):
        if not zipfile.is_zipfile(location):
            raise ValueError(_unknown_format(location))
        store = zarr.storage.ZipStore(location, mode="r")
    elif not is_url(location):
        store = Path(location).resolve()  # lazy results outlive a change of working directory
    options = storage_options if is_url(location) else None
    try:
        return zarr.open(store, mode="r", storage_options=options or None)
    except FileNotFoundError:
        if is_url(location):
            raise FileNotFoundError(f"There is no Zarr array at {location}.") from None
        raise ValueError(_unknown_format(location)) from None


def _unknown_format(location: str) -> str:
    return (
        f"{location} is not a Zarr array, a .npy file, or a Parquet or CSV table. For HDF5 or "
        "netCDF, pass an open h5py dataset or xarray DataArray."
    )


def only_array(group: Any) -> Any:
    """The one array in a Zarr or HDF5 group."""
    if is_instance(group, "zarr", "Group"):
        where = str(group.store_path).removeprefix("file://")
        if "dask_covermeans" in group.attrs:
            kind = group.attrs["dask_covermeans"].get("kind")
            raise ValueError(f"{where} is a {kind} store, not an array of rows.")
        members = dict(group.members(max_depth=None))
    else:
        where, members = group.file.filename, {}
        group.visititems(members.__setitem__)
    arrays = {name: member for name, member in sorted(members.items()) if hasattr(member, "shape")}
    if len(arrays) == 1:
        return next(iter(arrays.values()))
    if not arrays:
        raise ValueError(f"The group {where} holds no array.")
    listed = [f"{name} {array.shape}" for name, array in arrays.items()]
    if len(listed) > _MOST_LISTED:
        listed[_MOST_LISTED:] = ["..."]
    raise ValueError(
        f"The group {where} holds {len(arrays)} arrays: {', '.join(listed)}. "
        "Name the one to use, as in GROUP/ARRAY."
    )


def local_paths(data: Any) -> list[Path]:
    """The local files and folders that `data` reads, as far as they can be told."""
    if is_dask_array(data):
        # dask.array.from_array and from_zarr keep their argument in a layer of one entry.
        layers = [layer for layer in data.dask.layers.values() if layer.is_materialized()]
        held = [value for layer in layers if len(layer) == 1 for value in layer.values()]
        return [path for value in held for path in local_paths(getattr(value, "value", value))]
    location = _location_of(data)
    if not isinstance(location, str | os.PathLike):
        return []
    location = os.fspath(location).removeprefix("file://")
    return [] if is_url(location) else [Path(location).resolve()]


def _location_of(data: Any) -> Any:
    if is_instance(data, "zarr", "Array"):
        if is_instance(data.store, "zarr.storage", "ZipStore"):
            return data.store.path
        if is_instance(data.store, "zarr.storage", "FsspecStore"):
            is_local = "file" in data.store.fs.protocol
            return f"{data.store.path}/{data.path}" if is_local else None
        return str(data.store_path)
    if is_instance(data, "h5py", "Dataset"):
        return data.file.filename
    if isinstance(data, np.memmap):
        return data.filename
    return data.path if isinstance(data, NpyFile) or hasattr(data, "batches") else None
