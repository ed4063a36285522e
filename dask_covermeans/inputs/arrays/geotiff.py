"""A GeoTIFF, whose bands are the features."""

from dataclasses import replace

import numpy as np

from ..files.place import Place
from ..libraries import require
from ..reader import Reader, Request
from .labelled import open_data_array


def open_file(place: Place, request: Request) -> Reader:
    rioxarray = require("rioxarray", f"Reading {place}")
    import rasterio

    path, scratch = place.local_copy(request.scratch_dir)
    try:
        with rasterio.open(path) as file:
            is_scaled = set(file.scales) != {1} or set(file.offsets) != {0}
            own_dtype = np.result_type(*file.dtypes)
            roles = [role.name for role in file.colorinterp]
        image = rioxarray.open_rasterio(path, mask_and_scale=True, cache=False)
    except rasterio.RasterioIOError as error:
        raise ValueError(f"{place} cannot be read as GeoTIFF: {error}") from error
    bands = [band for band, role in enumerate(roles) if role != "alpha"]  # that one is the mask
    image = image if len(bands) == len(roles) else image.isel(band=bands)
    reader = open_data_array(image, replace(request, feature_dim=request.feature_dim or "band"))
    reader.paths, reader.scratch = place.paths, scratch
    reader.own_dtype = None if is_scaled else own_dtype
    return reader
