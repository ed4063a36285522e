"""A variable of a netCDF file, such as ocean.nc/temperature, or one that netCDF4 has open."""

import posixpath
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..features import describe_features, listed
from ..files.place import Place
from ..libraries import require
from ..reader import Reader, Request
from .groups import only_array
from .labelled import open_data_array
from .sliced import Box, Grid, Sliced

if TYPE_CHECKING:
    import netCDF4


def open_file(place: Place, request: Request, member: str = "") -> Reader:
    xarray = require("xarray", f"Reading {place}", "xarray netCDF4")
    if not (place.first_bytes().startswith(b"CDF") or find_spec("h5netcdf")):
        require("netCDF4", f"Reading {place}")
    path, scratch = place.local_copy(request.scratch_dir)
    group, name = posixpath.split(member)
    try:
        dataset = xarray.open_dataset(
            path, decode_coords="all", **{"group": group} if group else {}
        )
    except (OSError, ValueError) as error:
        raise ValueError(f"{place} cannot be read as netCDF: {error}") from error
    if not name:
        variables = {str(key): each for key, each in dataset.data_vars.items()}
        having = {key: each for key, each in variables.items() if request.feature_dim in each.dims}
        name = only_array(
            {key: each.shape for key, each in (having or variables).items()}, str(place)
        )
    if name not in dataset.variables:
        names = listed(list(map(str, dataset.data_vars)))
        raise FileNotFoundError(f"{place} has no variable {member}. It has {names}.")
    reader = open_data_array(dataset[name], request)
    reader.paths, reader.scratch = place.paths, scratch
    return reader


def open_variable(variable: "netCDF4.Variable", request: Request) -> Reader:
    def read(box: Box) -> np.ndarray:
        mask, scale = variable.mask, variable.scale
        variable.set_auto_maskandscale(True)
        try:
            return variable[box]
        finally:
            variable.set_auto_mask(mask)
            variable.set_auto_scale(scale)

    dtype = read((slice(0, 1),) * variable.ndim).dtype
    reader = Sliced(Grid(read, variable.shape, dtype), {}, request)
    reader.in_memory = True  # it cannot be sent to a worker, or even to another thread
    reader.paths = [Path(variable.group().filepath()).resolve()]
    coordinate = (
        variable.group().variables.get(variable.dimensions[-1]) if variable.ndim == 2 else None
    )
    if coordinate is not None and " since " not in getattr(coordinate, "units", ""):
        reader.features, _ = describe_features(np.asarray(coordinate[:]))
    return reader
