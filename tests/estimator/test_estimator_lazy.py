"""KMeans on data that is not in memory, and on xarray."""

import gc
import os
import pickle
import subprocess
import sys

import dask
import dask.array as da
import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal

from dask_covermeans import CoverTree, KMeans
from tests.loopback import loopback_cluster
from tests.oracle import lloyd, squared_distances

RNG = np.random.default_rng(0)
X = RNG.normal(size=(600, 3))
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])
EXPECTED = lloyd(X, X[:5])
DISTANCES = np.sqrt(squared_distances(X, EXPECTED.centers))


def new_model(**options):
    return KMeans(5, init=X[:5], tol=0, **options)


def never_computing():
    def refuse(*arguments, **options):
        raise AssertionError("Something was computed.")

    return dask.config.set(scheduler=refuse)


def saved(path, save):
    save(path)
    return path


def unknown_sizes(folder):
    padded = da.from_array(np.vstack([np.full((150, 3), 99.0), X]), chunks=(100, 2))
    return padded[padded[:, 0] < 99]


LAZY_INPUTS = {
    "dask": lambda folder: da.from_array(X, chunks=(250, 3)),
    "split and empty chunks": lambda folder: da.from_array(X, chunks=((0, 200, 0, 400), (1, 2))),
    "unknown sizes": unknown_sizes,
    "dask frame": lambda folder: dd.from_pandas(FRAME.astype("Float64"), npartitions=3),
    "zarr": lambda folder: zarr.create_array(folder / "x.zarr", data=X, chunks=(64, 2)),
    "zarr path": lambda folder: saved(folder / "x.zarr", lambda path: zarr.save(path, X)),
    "npy path": lambda folder: saved(folder / "x.npy", lambda path: np.save(path, X)),
    "hdf5": lambda folder: h5py.File(folder / "x.h5", "w").create_dataset("x", data=X),
    "tree path": lambda folder: saved(folder / "tree", lambda path: CoverTree.build(X, path)),
    "tree URL": lambda folder: saved(f"memory://{folder}", lambda url: CoverTree.build(X, url)),
}


@pytest.mark.parametrize("kind", LAZY_INPUTS)
def test_results_are_lazy_and_right(kind, tmp_path):
    data = LAZY_INPUTS[kind](tmp_path)
    model = new_model().fit(data)
    with never_computing():
        results = model.labels_, model.predict(data), model.transform(data)
    assert all(isinstance(result, da.Array) for result in results)
    labels, predicted, distances = dask.compute(*results)
    assert results[1].dtype == predicted.dtype == labels.dtype == np.int32
    assert results[2].shape[1] == 5
    assert_array_equal(labels, EXPECTED.labels)
    assert_array_equal(predicted, EXPECTED.labels)
    assert_allclose(distances, DISTANCES)
    assert_allclose(model.score(data), -EXPECTED.inertia)


def test_a_table_is_clustered_by_its_path(tmp_path):
    path = tmp_path / "x.parquet"
    FRAME.to_parquet(path, row_group_size=250)
    model = new_model().fit(path)
    assert list(model.feature_names_in_) == ["a", "b", "c"]
    assert_array_equal(model.labels_.compute(), EXPECTED.labels)
    assert_array_equal(model.predict(path), EXPECTED.labels)
    assert_allclose(model.transform(path), DISTANCES)


def test_a_lazy_result_keeps_the_chunks_and_the_centres_of_its_time():
    data, model = da.from_array(X, chunks=(250, 2)), new_model().fit(X)
    labels = model.predict(data)
    model.cluster_centers_ *= -1
    assert labels.chunks == data.chunks[:1]
    before, after = dask.compute(labels, model.predict(-data))
    assert_array_equal(before, EXPECTED.labels)
    assert_array_equal(after, EXPECTED.labels)


def test_chunks_of_distances_stay_within_the_memory_limit():
    model = KMeans(200, memory_limit="32MB", max_iter=1).fit(X)
    distances = model.transform(da.zeros((10**6, 3), chunks=-1))
    assert distances.blocks[0].nbytes <= 32e6 / 4
    assert_array_equal(distances[-3:].compute(), model.transform(np.zeros((3, 3))))


def test_a_bad_value_is_located_when_computed():
    model, data = new_model().fit(X), X.copy()
    data[437, 1] = np.inf
    data = da.from_array(data, chunks=100)
    with pytest.raises(ValueError, match="infinity at row 437, column 1"):
        model.predict(data).compute()
    with pytest.raises(ValueError, match="infinity at row 37 of chunk 4, column 1"):
        model.predict(data[data[:, 0] < 99]).compute()
    with pytest.raises(ValueError, match="X has 2 features"):
        model.predict(data[:, :2])


def test_a_callable_init_gets_lazy_rows_in_input_order():
    def first_rows(rows, n_clusters, random_state):
        assert isinstance(rows, da.Array)
        assert rows.shape == X.shape
        return rows[:n_clusters]

    data = da.from_array(np.vstack([[np.nan] * 3, X]), chunks=100)
    model = KMeans(5, init=first_rows, n_init=1, tol=0, nan_policy="omit").fit(data)
    assert_array_equal(model.labels_.compute(), [-1, *EXPECTED.labels])


def test_labels_outlive_the_model_and_a_pickle_outlives_all_files(tmp_path):
    data = (da.arange(600_000, chunks=200_000) % 2).astype("f4")[:, None]
    model = KMeans(2, init=[[0], [1]], memory_limit="16MB", scratch_dir=tmp_path).fit(data)
    pickled, tail = pickle.dumps(model), model.labels_[-4:]
    del model
    gc.collect()
    assert any(tmp_path.iterdir())
    assert_array_equal(tail.compute(), [0, 1, 0, 1])
    del tail
    gc.collect()
    assert not any(tmp_path.iterdir())
    model = pickle.loads(pickled)
    assert_array_equal(model.labels_.compute(), np.arange(600_000) % 2)
    assert_array_equal(model.predict([[0.9], [0.1]]), [1, 0])


@pytest.mark.parametrize("chunks", [None, {"band": 2, "y": 7, "x": 11}])
def test_an_image_is_clustered_by_pixel(chunks, tmp_path):
    pixels = X.copy()
    pixels[[17, 599], 1] = np.nan
    image = xr.DataArray(
        pixels.T.reshape(3, 20, 30),
        dims=("band", "y", "x"),
        coords={"band": ["r", "g", "b"], "y": np.arange(20) / 4, "x": np.arange(30) + 5, "crs": 0},
    )
    image = image.chunk(chunks) if chunks else image
    flat = new_model(nan_policy="omit").fit(pixels)
    expected = image.isel(band=0, drop=True).copy(data=flat.labels_.reshape(20, 30))
    assert expected[0, 17] == -1

    model = new_model(feature_dim="band", nan_policy="omit").fit(image)
    with never_computing():
        labels, distances = model.predict(image), model.transform(image)
    assert (model.labels_.chunks is None) == (labels.chunks is None) == (chunks is None)
    for result in (model.labels_, labels, pickle.loads(pickle.dumps(model)).labels_):
        xr.testing.assert_equal(result, expected)
    xr.testing.assert_equal(model.predict(image.transpose("x", "band", "y")), expected.T)
    assert distances.dims == ("y", "x", "cluster")
    assert_array_equal(distances.values.reshape(600, 5), flat.transform(pixels))

    CoverTree.build(image, tmp_path / "tree", feature_dim="band", nan_policy="omit")
    xr.testing.assert_equal(new_model().fit_predict(tmp_path / "tree"), expected)
    xr.testing.assert_equal(model.transform(tmp_path / "tree"), distances)
    with pytest.raises(
        ValueError, match=r"NaN.* at (row 17|position \((0, 17|19, 29)\)), column 1"
    ):
        model.set_params(nan_policy="raise").predict(image).compute()


@pytest.mark.parametrize("init", ["k-means++", "random"])
def test_the_clustering_does_not_depend_on_how_it_is_computed(init, tmp_path):
    # Sorted, full of ties, and too large for the least memory limit.
    rng = np.random.default_rng(1)
    points = np.sort(np.round(rng.standard_t(3, size=(200_000, 3)) * 20) / 10, axis=0)
    points[:, 1:] = rng.permutation(points[:, 1:])
    weights = rng.uniform(size=len(points))

    def fit(data, weights=weights, **options):
        model = KMeans(12, init=init, n_init=2, max_iter=15, random_state=7, **options)
        model.fit(data, sample_weight=weights)
        assert_array_equal(model.predict(data), model.labels_)
        labels = np.asarray(model.labels_)
        return model.cluster_centers_.tobytes(), labels.tobytes(), model.inertia_, model.n_iter_

    def chunked(*chunks):
        return da.from_array(points, chunks=chunks)

    expected = fit(points)
    stored = zarr.create_array(tmp_path / "x.zarr", data=points, chunks=(33_333, 2))
    tree = CoverTree.build(stored, tmp_path / "tree", sample_weight=weights, memory_limit="24MB")
    outcomes = {
        "small limit": fit(points, memory_limit="16MB"),
        "stored tree": fit(tree, None),
        "threads": fit(chunked(9_001, 1), da.from_array(weights, 50_000), memory_limit="40MB"),
    }
    with dask.config.set(scheduler="synchronous"):
        outcomes["synchronous"] = fit(chunked(-1, 2))
    if init == "k-means++":
        with loopback_cluster(2) as cluster, Client(cluster):
            outcomes["distributed"] = fit(da.from_zarr(stored))
    assert [name for name, outcome in outcomes.items() if outcome != expected] == []


def test_query_planning_is_refused_before_any_work(tmp_path):
    np.save(tmp_path / "x.npy", X)
    code = "from dask_covermeans import KMeans; KMeans(2).fit('x.npy')"
    setting = {**os.environ, "DASK_ARRAY__QUERY_PLANNING": "True"}
    ended = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=setting, capture_output=True
    )
    assert b"array.query-planning is not supported" in ended.stderr
