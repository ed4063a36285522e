import os
import threading
import weakref

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal

from dask_covermeans.inputs.source import open_source
from tests.inputs.reading import read
from tests.loopback import loopback_cluster

X = np.random.default_rng(0).normal(size=(240, 4))
FRAME = pd.DataFrame(np.abs(X), columns=list("abcw"))


@pytest.fixture(scope="module")
def cluster():
    with loopback_cluster(1) as cluster:
        yield cluster


@pytest.fixture(params=["synchronous", "threads", "distributed"])
def scheduler(request):
    if request.param == "distributed":
        with Client(request.getfixturevalue("cluster")):
            yield
    else:
        with dask.config.set(scheduler=request.param):
            yield


@pytest.fixture
def logged(tmp_path):
    """An identity function, and one that counts its calls in any process."""
    path = tmp_path / "calls"
    path.touch()

    def identity(chunk):
        with open(path, "a") as file:
            file.write(".")
        return chunk

    return identity, lambda: len(path.read_text())


@pytest.mark.parametrize("chunks", [(240, 4), (7, 4), (50, 3), ((0, 100, 0, 0, 140, 0), (1, 3))])
def test_any_chunking(scheduler, chunks):
    data = da.from_array(X, chunks=chunks)
    assert_array_equal(read(data, 1000)[0], X)
    assert_array_equal(read(data.persist(), 1000)[0], X)
    assert_array_equal(read(data.persist() + 1, 1000)[0], X + 1)
    selected = data[data[:, 0] > 0.5]
    assert open_source(selected).n_rows is None
    assert_array_equal(read(selected, 1000)[0], X[X[:, 0] > 0.5])


@pytest.mark.parametrize(
    "derive",
    [
        lambda x: x + 1,
        lambda x: x - x.mean(axis=0),
        lambda x: (x - x.min(axis=0)) / x.std(axis=0),
        lambda x: x.cumsum(axis=0),
        lambda x: x[1:] - x[:-1],
        lambda x: x[::-1] + x,
        lambda x: x.T.ravel().reshape(240, 4),
    ],
)
def test_each_task_runs_once(scheduler, logged, derive):
    identity, n_calls = logged
    base = da.from_array(X, chunks=(30, 2)).map_blocks(identity, meta=X[:0])
    data = derive(base)
    weights = abs(base[: len(data), 0]).rechunk(100)
    points, read_weights, _ = read(data, 1000, sample_weight=weights)
    assert n_calls() == base.npartitions
    assert_allclose(points, derive(X), atol=1e-12)
    assert_array_equal(read_weights, abs(X[: len(data), 0]))


def test_frames_and_their_weights_are_computed_once(scheduler, logged):
    identity, n_calls = logged
    frame = dd.from_pandas(FRAME, npartitions=6).map_partitions(identity, meta=FRAME)
    frame, expected = frame[frame.a > 0.3], FRAME[FRAME.a > 0.3]
    assert open_source(frame).feature_names == list("abcw")
    points, weights, _ = read(frame[["a", "b"]], 1000, sample_weight=frame.w)
    assert n_calls() == 6
    assert_array_equal(points, expected[["a", "b"]])
    assert_array_equal(weights, expected.w)
    assert_array_equal(read(frame.persist())[0], expected)


def test_rows_and_weights_may_be_cut_differently():
    frame = dd.from_pandas(FRAME, npartitions=4)
    weights = FRAME.w.to_numpy()
    uneven = da.from_array(weights, chunks=((1, 0, 200, 39),))
    for data in (frame, frame.values, da.from_array(FRAME.values, chunks=33), FRAME):
        for given in (weights, uneven, uneven[uneven > 0], frame.w.repartition(npartitions=3)):
            points, read_weights, _ = read(data, 1000, sample_weight=given)
            assert_array_equal(points, FRAME)
            assert_array_equal(read_weights, weights)
    with pytest.raises(ValueError, match="fewer values"):
        read(frame, sample_weight=weights[1:])
    with pytest.raises(ValueError, match="more values"):
        read(frame[frame.a > 1], sample_weight=frame.w)


def test_shuffled_collections(scheduler):
    frame = dd.from_pandas(FRAME, npartitions=5).sort_values("a")
    assert_array_equal(read(frame, 1000)[0], FRAME.sort_values("a"))


def test_an_array_rechunked_between_workers(cluster):
    with Client(cluster):
        data = da.from_array(X, chunks=(-1, 1)).rechunk((40, -1), method="p2p")
        assert_array_equal(read(data, 1000)[0], X)


@pytest.mark.parametrize(
    "derive",
    [lambda x: x, lambda x: x - x.mean(axis=0), lambda x: x - (x[1:] - x[:-1]).max(axis=0)],
)
def test_few_chunks_are_alive_at_once(tmp_path, derive):
    made, most_alive = [], 0

    def make(block_id=None):
        nonlocal most_alive
        chunk = np.full((2000, 2), float(block_id[0]))
        made.append(weakref.ref(chunk))
        most_alive = max(most_alive, sum(ref() is not None for ref in made))
        return chunk

    data = da.map_blocks(make, chunks=((2000,) * 60, (2,)), meta=X[:0, :2])
    source = open_source(derive(data), scratch_dir=tmp_path)
    with dask.config.set(num_workers=2):
        firsts = [block.points[0, 0] for block in source.blocks(48_000)]
    assert_array_equal(firsts, derive(np.arange(60)))
    assert len(made) == 60
    assert most_alive <= 12
    assert list(tmp_path.iterdir()) == []


def test_reading_runs_ahead_of_the_consumer_and_stops_with_it():
    started = [threading.Event() for _ in range(20)]

    def make(block_id=None):
        started[block_id[0]].set()
        return X

    data = da.map_blocks(make, chunks=((240,) * 20, (4,)), meta=X[:0], name="make")
    with dask.config.set(num_workers=2):
        blocks = open_source(data).blocks(X.nbytes)
        next(blocks)
    assert started[3].wait(30)
    readers = [thread for thread in threading.enumerate() if thread.name == "covermeans-read"]
    blocks.close()
    for thread in readers:
        thread.join(30)
    assert not any(thread.is_alive() for thread in readers)
    assert not started[4].is_set()


def test_a_cluster_is_not_asked_for_everything_at_once(cluster, logged):
    identity, n_calls = logged
    with Client(cluster) as client:
        data = da.from_array(X, chunks=(6, 4)).map_blocks(identity, meta=X[:0])
        blocks = open_source(data).blocks(300)
        next(blocks)
        client.submit(int, priority=-100, pure=False).result()
        assert 2 < n_calls() <= 8
        assert sum(len(block.rows) for block in blocks) == 234


def test_streaming_inside_a_task_does_not_wait_for_its_own_thread(cluster):
    def count_rows():
        source = open_source(da.ones((100, 2), chunks=10))
        return sum(len(block.rows) for block in source.blocks(1000))

    with Client(cluster) as client:
        assert client.submit(count_rows).result(timeout=60) == 100


def test_errors_of_the_graph_reach_the_caller(scheduler):
    data = da.from_array(X, chunks=50).map_blocks(lambda chunk: 1 // 0, meta=X[:0])
    with pytest.raises(ZeroDivisionError):
        read(data)


def test_the_process_scheduler_starts_its_processes_once():
    data = da.zeros((240, 1), chunks=40).map_blocks(lambda x: x + os.getpid(), meta=X[:0])
    with dask.config.set(scheduler="processes", num_workers=1):
        (pid,) = np.unique(read(data, 1000)[0])
    assert pid != os.getpid()


def test_masked_chunks():
    data = da.ma.masked_greater(da.from_array(X, chunks=(50, 2)), 2)
    assert_array_equal(read(data, nan_policy="omit")[0], X[(X <= 2).all(axis=1)])


def test_unusable_collections():
    data = da.from_array(X, chunks=50)
    for unusable, error, message in [
        (data[data[:, 0] > 99], ValueError, "no rows"),
        (data[:, data[0] > 0], ValueError, "compute_chunk_sizes"),
        (data.map_blocks(scipy.sparse.csr_matrix), TypeError, "sparse"),
        (data.map_blocks(lambda x: x[:, :2], meta=X[:0]), ValueError, "claims to have 4 columns"),
        (dd.from_pandas(FRAME).a, ValueError, "Reshape"),
    ]:
        with pytest.raises(error, match=message):
            read(unusable)


def test_the_store_behind_a_dask_array_is_known(tmp_path):
    zarr.create_array(tmp_path / "x.zarr", data=X)
    assert open_source(da.from_zarr(tmp_path / "x.zarr") * 2).paths == [tmp_path / "x.zarr"]


def test_rows_and_weights_as_two_streams_inside_a_task(cluster):
    def total_weight():
        frame = dd.from_pandas(FRAME, npartitions=4)
        return read(frame, 1000, sample_weight=frame.w.repartition(npartitions=3))[1].sum()

    with Client(cluster) as client:
        assert client.submit(total_weight).result(timeout=60) == pytest.approx(FRAME.w.sum())


def test_waves_widen_as_the_cluster_grows(cluster, monkeypatch):
    with Client(cluster) as client:
        threads, widths, get = iter([{}, {"late": 9}]), [], client.get

        def recording_get(self, graph, keys, **options):
            widths.append(len(keys))
            return get(graph, keys, **options)

        monkeypatch.setattr(client, "nthreads", lambda: next(threads, {"late": 9}))
        with dask.config.set(scheduler=recording_get.__get__(client)):
            monkeypatch.setattr(client, "get", recording_get.__get__(client))
            assert_array_equal(read(da.from_array(X, chunks=(12, 4)) + 0, 400)[0], X)
    assert widths == [2, 9, 9]
