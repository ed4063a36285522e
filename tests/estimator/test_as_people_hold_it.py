"""Labels fit back into what they came from, and features are never paired by mistake."""

import pickle
import sys
import types

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.base import tokenize
from numpy.testing import assert_array_equal

from dask_covermeans import CoverTree, KMeans, sweep

X = np.random.default_rng(0).normal(size=(120, 3))
FRAME = pd.DataFrame(X, columns=list("abc"), index=np.arange(120) % 7)
LABELS = KMeans(3, init=X[:3]).fit(X).labels_
TIMES = pd.date_range("2020", periods=3)


def new_model(**options):
    return KMeans(3, init=X[:3], **options)


@pytest.mark.parametrize("labels", [[1, 2, 3], [0, 1, 2], np.float32([0.49, 0.56, 0.66]), TIMES])
def test_features_in_another_order_are_refused(labels):
    image = xr.DataArray(X, dims=("pixel", "band"), coords={"band": labels})
    for data, swapped in [
        (image, image[:, ::-1]),
        (image.to_pandas(), image.to_pandas().iloc[:, ::-1]),
        (image, CoverTree.build(image[:, ::-1])),
    ]:
        model = new_model(feature_dim="band").fit(CoverTree.build(data))
        for same in (image.T, image.to_pandas(), X):
            assert_array_equal(model.predict(same), LABELS)
        with pytest.raises(ValueError, match="same order"):
            model.predict(swapped)


def test_a_file_is_realigned_and_a_vector_column_found_again(tmp_path):
    FRAME[["c", "a", "b"]].to_parquet(tmp_path / "x.parquet")
    assert_array_equal(new_model().fit(FRAME).predict(tmp_path / "x.parquet"), LABELS)
    frame = pd.DataFrame({"score": X[:, 0], "e": list(X)})
    model = new_model().fit(CoverTree.build(frame, columns="e"))
    for data in (frame, X, frame.e):
        assert_array_equal(model.predict(data), LABELS)
    with pytest.raises(ValueError, match="own columns, here e"):
        new_model(columns="score").fit(CoverTree.build(frame, columns="e"))


def test_labels_are_a_column_of_a_dask_frame(tmp_path):
    parts = [FRAME[:50], FRAME[:0], FRAME[50:51], FRAME[51:]]
    for number, part in enumerate(parts):
        part.assign(**dict.fromkeys("defghijk", 0.0)).to_parquet(tmp_path / f"{number}.parquet")
    for frame in (dd.from_map(lambda i: parts[i], range(4)), dd.read_parquet(tmp_path)):
        features = frame[["a", "b", "c"]]
        model = new_model().fit(features)
        of_tree = new_model().fit_predict(CoverTree.build(features))
        assert model.labels_.chunks == ((50, 0, 1, 69),)
        for labels in (model.labels_, of_tree, model.predict(features)):
            assert_array_equal(frame.assign(cluster=labels).compute().cluster, LABELS)
        labelled = features.map_partitions(lambda part, fit=model: part.assign(n=fit.predict(part)))
        assert_array_equal(labelled.compute().n, LABELS)


def test_equal_fits_have_equal_pickles_and_tokens():
    first, second = (new_model().fit(da.from_array(X, (50, 3))) for _ in range(2))
    assert first.labels_.chunks == ((50, 50, 20),)
    assert pickle.dumps(first) == pickle.dumps(second)
    assert tokenize(first, ensure_deterministic=True) == tokenize(second)
    assert tokenize(first) != tokenize(new_model().fit(da.from_array(-X, (50, 3))))


def test_labels_keep_indexes_and_chunks_by_every_route(tmp_path):
    coords = {
        "time": xr.date_range("2000", periods=2, calendar="360_day", use_cftime=True),
        "zoned": pd.date_range("2020", periods=3, tz="Asia/Tokyo"),
        "bin": pd.interval_range(0, 2),
        "y": [9.5, 8.5],
        "x": list("edcba"),
    }
    image = xr.DataArray(X.reshape(2, 3, 2, 2, 5, 3), coords, (*coords, "band"))
    image = image.stack(pixel=("y", "x")).chunk(zoned=2, pixel=4)
    CoverTree.build(image, tmp_path / "tree", feature_dim="band")
    for labels in (
        new_model(feature_dim="band").fit_predict(image),
        new_model().fit_predict(tmp_path / "tree"),
        sweep(image, 3, n_init=1, feature_dim="band").best().labels_,
    ):
        assert labels.indexes.keys() == image.indexes.keys()
        assert all(index.equals(labels.indexes[name]) for name, index in image.indexes.items())
        assert labels.chunks == image.isel(band=0).chunks
        assert labels.attrs["_FillValue"] == -1


def test_weights_that_are_negative_by_rounding_count_as_zero():
    weights = np.cos(np.deg2rad(np.linspace(90, -90, 120, dtype="f4"))) * 7e8
    assert weights[0] < 0
    model, exact = (new_model().fit(X, sample_weight=w) for w in (weights, weights.clip(0)))
    assert_array_equal(model.cluster_centers_, exact.cluster_centers_)
    with pytest.raises(ValueError, match=r"not negative, but it is -0\.001 at row 119"):
        new_model().fit(X, sample_weight=[1] * 119 + [-0.001])


def test_an_unknown_array_is_sliced_and_an_unknown_object_refused(monkeypatch):
    class Sliceable:
        shape = X.shape

        def __getitem__(self, rows):
            return X[rows]

        def __array__(self, *arguments, **options):
            raise AssertionError("It was loaded whole.")

    class AnnData:
        shape = X.shape

        def __getitem__(self, rows):
            return self

    assert_array_equal(new_model().fit_predict(Sliceable()), LABELS)
    for unknown in (AnnData(), iter(X), {"a": X}):
        with pytest.raises(TypeError, match="must be an array, a DataFrame or a path"):
            new_model().fit(unknown)
    monkeypatch.setitem(sys.modules, "anndata", types.SimpleNamespace(AnnData=AnnData))
    with pytest.raises(TypeError, match="obsm"):
        new_model().fit(AnnData())
