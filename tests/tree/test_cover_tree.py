import copy
import pickle

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_covermeans import CoverTree
from dask_covermeans.runtime.mapping import is_mapped
from tests.tree.trees import assert_same_tree, clustered, names_in


@st.composite
def data_sets(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    shape = draw(st.integers(1, 300)), draw(st.sampled_from([1, 2, 3, 8, 13]))
    X = {
        "grid": rng.integers(3, size=shape).astype(float),
        "normal": rng.normal(size=shape),
        "skewed": rng.normal(size=shape) * 2.0 ** rng.integers(-40, 40, size=(shape[0], 1)),
    }[draw(st.sampled_from(["grid", "normal", "skewed"]))]
    X = X * draw(st.sampled_from([1, 1e-170, 1e-30, 1e100])) + draw(st.sampled_from([0, 1e9]))
    weights = rng.integers(3, size=shape[0]) * rng.random(shape[0])
    weights[0] = 1
    return X, draw(st.sampled_from([None, weights]))


def check_node(arrays, node, weights):
    span = slice(arrays.start[node], arrays.stop[node])
    points, weights = arrays.points[span].astype(np.float64), weights[span]
    gaps = points - arrays.routing[node]
    distances = np.sqrt((gaps**2).sum(axis=1))
    assert arrays.radius[node] == pytest.approx(distances.max(), rel=1e-12, abs=1e-150)
    if arrays.end[node] == node + 1:
        assert (arrays.point_distance[span] >= distances).all()
    total = weights.sum()
    assert arrays.sums[node, 0, -1] == pytest.approx(total, rel=1e-12)
    error = abs(arrays.sums[node, 0, :-1] - weights @ points)
    assert (error <= 1e-12 * (weights @ abs(points))).all()
    gaps = points - points[weights.argmax()]
    scatter = weights @ ((gaps - weights @ gaps / (total or 1)) ** 2).sum(axis=1)
    noise = 1e-300 + 1e-36 * total * abs(points).max() ** 2
    assert arrays.scatter[node] == pytest.approx(scatter, rel=1e-9, abs=noise)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(data_sets(), st.sampled_from([1.01, 1.2, 2, 1e200]), st.sampled_from([1, 3, 20, 100]))
def test_invariants_hold_by_numpy_and_by_validate(data, base, leaf_size):
    X, weights = data
    tree = CoverTree.build(X, sample_weight=weights, base=base, leaf_size=leaf_size)
    tree.validate()
    arrays = tree._tree.arrays
    assert (tree.n_samples, tree.n_features) == X.shape
    assert sorted(arrays.rows) == list(range(len(X)))
    np.testing.assert_array_equal(arrays.points, X[arrays.rows])
    for node in range(0, tree.n_nodes, 1 + tree.n_nodes // 40):
        check_node(arrays, node, np.ones(len(X)) if weights is None else weights[arrays.rows])


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("last", "dtype"),
    [(2**24, np.float32), (0.5, np.float32), (2**24 + 1, np.float64), (1e39, np.float64)],
)
def test_points_are_float32_exactly_when_that_loses_nothing(last, dtype, lazy):
    X = np.arange(3000, dtype=type(last)).reshape(-1, 2)
    X[-1, -1] = last
    arrays = CoverTree.build(da.from_array(X, 500) if lazy else X)._tree.arrays
    assert arrays.points.dtype == arrays.routing.dtype == dtype
    np.testing.assert_array_equal(arrays.points, X[arrays.rows])


def test_numpy_input_that_fits_needs_no_disk_and_is_not_kept(tmp_path):
    X = clustered(1000)
    tree = CoverTree.build(X, scratch_dir=tmp_path / "scratch")
    assert names_in(tmp_path) == []
    X[:] = 0
    assert_same_tree(tree, CoverTree.build(clustered(1000)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"base": base}, "base") for base in (1, 0.5, np.nan, np.inf, "2", None)),
        *(({"leaf_size": size}, "leaf_size") for size in (0, 2.5, True, None)),
        ({"memory_limit": "plenty"}, "memory_limit"),
        ({"sample_weight": np.zeros(20)}, "zero"),
        ({"sample_weight": np.full(20, 1e306)}, "overflow"),
    ],
)
def test_bad_options_are_named(options, message, tmp_path):
    for store in (None, tmp_path / "tree"):
        with pytest.raises(ValueError, match=message):
            CoverTree.build(clustered(20), store, **options)
    assert names_in(tmp_path) == []


def test_saving_keeps_the_tree(tmp_path):
    tree = CoverTree.build(clustered(1000))
    CoverTree.build(clustered(1000), tmp_path / "stored")
    saved = CoverTree.open(f"file://{tmp_path}/stored")
    saved.validate()
    assert_same_tree(saved, tree)
    assert "n_samples=1000" in repr(saved)


def test_fingerprints_tell_trees_apart():
    X = clustered(300)
    trees = [
        CoverTree.build(X),
        CoverTree.build(X[::-1]),
        CoverTree.build(X, leaf_size=5),
        CoverTree.build(X, sample_weight=np.full(300, 2.0)),
        CoverTree.build(np.r_[X, [[np.nan, 0]]], nan_policy="omit"),
    ]
    assert len({tree._tree.fingerprint for tree in trees}) == len(trees)


def test_a_tree_in_memory_is_pickled_whole():
    tree = CoverTree.build(clustered(1000))
    restored = pickle.loads(pickle.dumps(tree))
    assert_same_tree(restored, tree)
    assert not restored._tree.arrays.points.flags.writeable


def test_a_stored_tree_is_pickled_as_a_reference(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tree = CoverTree.build(clustered(5000), "tree")
    pickled = pickle.dumps(tree)
    assert len(pickled) < 1000
    monkeypatch.chdir(tmp_path.parent)
    assert is_mapped(pickle.loads(pickled)._tree.arrays.points)
    assert_same_tree(pickle.loads(pickled), tree)
    CoverTree.build(clustered(5000, seed=1), tmp_path / "tree", overwrite=True)
    with pytest.raises(ValueError, match="another tree"):
        pickle.loads(pickled)


def test_a_temporary_store_lasts_as_long_as_any_copy():
    tree = CoverTree.build(da.from_array(clustered(500), 100))
    pickled, twin = pickle.dumps(tree), copy.deepcopy(tree)
    del tree
    assert_same_tree(pickle.loads(pickled), twin)
    del twin
    with pytest.raises(FileNotFoundError, match="temporary"):
        pickle.loads(pickled)
