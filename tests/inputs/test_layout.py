import json

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from dask_covermeans.inputs.layout import decode_layout, fold
from dask_covermeans.inputs.source import open_source
from tests.inputs.reading import read

IMAGE = xr.DataArray(
    np.random.default_rng(0).normal(size=(3, 6, 10)),
    dims=("band", "y", "x"),
    coords={
        "band": ["red", "green", "blue"],
        "y": ("y", np.linspace(50, 51, 6), {"units": "degrees", "step": np.float32(0.5)}),
        "x": pd.Index(list("abcdefghij")),
        "height": (("y", "x"), np.arange(60).reshape(6, 10)),
        "time": np.datetime64("2020-01-02", "ns"),
    },
)
PIXELS = IMAGE.to_numpy().reshape(3, 60).T


@pytest.mark.parametrize("dims", [("band", "y", "x"), ("y", "band", "x"), ("y", "x", "band")])
@pytest.mark.parametrize("chunks", [None, {"band": 1, "y": 4, "x": 3}])
def test_pixels_come_in_the_same_order_however_they_are_held(dims, chunks):
    image = IMAGE.transpose(*dims)
    image = image.copy(data=np.ascontiguousarray(image))
    image = image.chunk(chunks) if chunks else image
    source = open_source(image, feature_dim="band")
    assert source.in_memory == (chunks is None)
    assert source.feature_names == ["red", "green", "blue"]
    assert_array_equal(read(image, 500, feature_dim="band")[0], PIXELS)


def test_weights_are_matched_by_dimension():
    def weights_from(given):
        return read(IMAGE, feature_dim="band", sample_weight=given)[1]

    for given in (IMAGE.height.T, IMAGE.height.chunk(4), IMAGE.height.values, np.arange(60)):
        assert_array_equal(weights_from(given), np.arange(60))
    assert_array_equal(weights_from(IMAGE.y), np.repeat(IMAGE.y.values, 10))
    with pytest.raises(ValueError, match="sample_weight has the dimensions"):
        weights_from(IMAGE)
    with pytest.raises(ValueError, match="align"):
        weights_from(IMAGE.y[::-1])


@pytest.mark.parametrize("values", [np.arange(60), da.arange(60, chunks=23)])
def test_a_layout_survives_json(values):
    layout = json.loads(json.dumps(open_source(IMAGE, feature_dim="band").layout))
    folded = fold(values, decode_layout(layout), "height")
    assert type(folded.data) is type(values)
    xr.testing.assert_identical(folded, IMAGE.height)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_an_array_in_a_file_is_not_loaded(tmp_path):
    IMAGE.drop_vars(["band", "x"]).to_dataset(name="image").to_zarr(tmp_path / "x.zarr")
    image = xr.open_dataset(tmp_path / "x.zarr", engine="zarr").image
    assert not open_source(image, feature_dim="band").in_memory
    assert_array_equal(read(image, feature_dim="band")[0], PIXELS)
    assert not image.variable._in_memory


def test_without_feature_dim_a_data_array_is_a_plain_matrix():
    assert open_source(IMAGE[0]).layout is None
    assert_array_equal(read(IMAGE[0])[0], IMAGE[0])
    with pytest.raises(ValueError, match="feature_dim"):
        read(IMAGE)


def test_wrong_objects_and_dimensions():
    with pytest.raises(ValueError, match=r"'colour' is not among .*'band', 'y', 'x'"):
        read(IMAGE, feature_dim="colour")
    with pytest.raises(TypeError, match="to_dataarray"):
        read(IMAGE.to_dataset("band"), feature_dim="band")
