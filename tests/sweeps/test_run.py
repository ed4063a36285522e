import dask
import dask.array as da
import numpy as np
import pytest

from dask_covermeans import CoverTree, KMeans, sweep
from dask_covermeans.restarts import budget
from tests.sweeps.helpers import assert_same_sweep, blobs

X = blobs()


@pytest.fixture(scope="module")
def tree():
    return CoverTree.build(X)


@pytest.fixture(scope="module")
def result(tree):
    return sweep(tree, [2, 4, 9], n_init=3, random_state=0)


def test_one_row_for_each_k_and_restart(result):
    runs = result.runs
    assert list(zip(runs.k, runs.restart, strict=True)) == [
        (k, restart) for k in (2, 4, 9) for restart in range(3)
    ]
    assert runs.seed.is_unique
    assert runs[runs.best].inertia.tolist() == runs.groupby("k").inertia.min().tolist()


def test_kmeans_repeats_every_row(tree, result):
    for _, row in result.runs.iterrows():
        model = KMeans(row.k, random_state=row.seed).fit(tree)
        assert (model.inertia_, model.n_iter_) == (row.inertia, row.n_iter)


def test_order_and_duplicates_of_k_do_not_matter(tree, result):
    assert_same_sweep(sweep(tree, np.array([9, 2, 4, 2]), n_init=3, random_state=0), result)


def test_a_run_does_not_depend_on_the_others(tree, result):
    alone = sweep(tree, 9, n_init=2, random_state=0).runs
    assert alone.inertia.tolist() == result.runs.query("k == 9").inertia.tolist()[:2]


def test_data_a_tree_and_its_path_give_the_same_sweep(result, tmp_path):
    CoverTree.build(X, tmp_path / "tree")
    for source in (X, da.from_array(X, chunks=(250, 1)), tmp_path / "tree"):
        assert_same_sweep(sweep(source, [2, 4, 9], n_init=3, random_state=0), result)


def test_options_reach_the_runs_and_the_model(tree):
    result = sweep(tree, [9], n_init=2, random_state=0, init="random", max_iter=2, tol=0)
    assert (result.runs.n_iter == 2).all()
    model = result.best()
    centers = model.cluster_centers_
    np.testing.assert_array_equal(model.fit(tree).cluster_centers_, centers)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ks": []}, "no value"),
        ({"ks": [0, 3]}, "at least 1; got 0"),
        ({"ks": [2.5]}, "2.5"),
        ({"ks": [True]}, "True"),
        ({"ks": "2,3"}, "2,3"),
        ({"ks": [3, 1201]}, "1200.*1201"),
        ({"n_init": 0}, "n_init"),
        ({"random_state": -1}, "random_state"),
        ({"init": X[:3]}, "init"),
        ({"n_clusters": 3}, "ks"),
        ({"checkpoint": "saved"}, "Give it a store"),
        ({"metric": "manhattan"}, "metric"),
        ({"max_iter": 0}, "max_iter"),
        ({"algorithm": "fast"}, "algorithm"),
        ({"iterations": 3}, "iterations"),
        ({"client": "tcp://127.0.0.1:1"}, "distributed.Client"),
    ],
)
def test_bad_arguments_are_refused_before_the_data_is_read(arguments, message, tmp_path):
    def unreadable():
        raise AssertionError("the data was read")

    lazy = da.from_delayed(dask.delayed(unreadable)(), X.shape, X.dtype)
    with pytest.raises((ValueError, TypeError), match=message):
        sweep(lazy, **{"ks": [3], "store": tmp_path / "sweep", **arguments})
    assert not list(tmp_path.iterdir())


def test_k_is_checked_against_the_rows_that_remain(monkeypatch):
    monkeypatch.delattr(budget, "run_kmeans")
    masked = X[:10].copy()
    masked[:4] = np.nan
    with pytest.raises(ValueError, match=r"n_samples=6.*7"):
        sweep(masked, [2, 7], nan_policy="omit")
