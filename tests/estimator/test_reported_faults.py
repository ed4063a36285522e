"""Faults that users report of other k-means libraries, with the right value for each."""

import math
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from dask_covermeans import CoverTree, KMeans
from dask_covermeans.kmeans.options import ALGORITHMS
from tests.oracle import lloyd, squared_distances

pytestmark = pytest.mark.parametrize("algorithm", ALGORITHMS)


def randn(*shape):
    return np.random.default_rng(0).normal(size=shape)


def assert_consistent(model, X):
    """The labels and the inertia belong to the final centres."""
    squared = squared_distances(X, model.cluster_centers_)
    assert np.isfinite(model.cluster_centers_).all()
    assert_array_equal(model.labels_, squared.argmin(axis=1))
    assert_array_equal(model.predict(X), model.labels_)
    assert_allclose(model.inertia_, squared.min(axis=1).sum(), rtol=1e-9)


def fit_like_lloyd(X, centers, algorithm, weights=None, max_iter=300):
    expected = lloyd(X, centers, weights, max_iter=max_iter)
    model = KMeans(len(centers), init=centers, tol=0, max_iter=max_iter, algorithm=algorithm)
    model.fit(X, sample_weight=weights)
    assert model.n_iter_ == expected.n_iter
    assert_array_equal(model.labels_, expected.labels)
    assert_array_equal(model.predict(X), expected.labels)
    assert_allclose(model.cluster_centers_, expected.centers, rtol=1e-12)
    assert_allclose(model.inertia_, expected.inertia, rtol=1e-9)
    return model, expected


@pytest.mark.parametrize(("offset", "dtype"), [(1e4, "float32"), (1e8, "float64")])
def test_data_far_from_the_origin(algorithm, offset, dtype):
    X = (offset + randn(2000, 2)).astype(dtype)
    fit_like_lloyd(X, X[:5], algorithm)
    model = KMeans(5, random_state=0, algorithm=algorithm).fit(X)
    assert_consistent(model, X)
    assert_allclose(model.score(X), -model.inertia_, rtol=1e-9)
    assert_array_equal(model.transform(X).argmin(axis=1), model.labels_)


def test_heavy_tails_through_empty_clusters(algorithm):
    X = np.random.default_rng(8).normal(size=(1200, 2)) ** 7  # a seed that empties a cluster
    _, expected = fit_like_lloyd(X, X[:100], algorithm)
    assert any(len(set(labels)) < 100 for _, labels in expected.history)


DEGENERATE = {
    "9 of 17 rows distinct": (randn(9, 2)[np.arange(17) % 9], 10),
    "all rows equal": (np.full((500, 3), 0.1), 4),
    "as many clusters as rows": (randn(150, 2), 150),
    "one cluster": (randn(300, 2), 1),
    "one row": (randn(1, 2), 1),
    "one feature": (randn(300, 1), 6),
    "a constant column": (np.column_stack([randn(300), np.full(300, 0.7)]), 6),
}


@pytest.mark.parametrize("init", ["k-means++", "random"])
@pytest.mark.parametrize("case", DEGENERATE)
def test_degenerate_data(algorithm, case, init):
    X, k = DEGENERATE[case]
    n_distinct = len(np.unique(X, axis=0))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = KMeans(k, init=init, n_init=1, tol=0, random_state=0, algorithm=algorithm).fit(X)
    assert [warning.category for warning in caught] == [ConvergenceWarning] * (n_distinct < k)
    assert model.n_iter_ < (10 if n_distinct <= k else 100)
    assert len(set(model.labels_)) == min(k, n_distinct)
    assert_consistent(model, X)


@pytest.mark.parametrize("max_iter", [1, 2, 300])
@pytest.mark.parametrize("stray", [1e3, 1e30, 1e150])
def test_a_stray_centre_and_two_that_coincide(algorithm, stray, max_iter):
    X = randn(1000, 2)
    centers = np.vstack([[stray, -stray], X[0], X[1], X[1], X[2]])
    model, _ = fit_like_lloyd(X, centers, algorithm, max_iter=max_iter)
    assert np.abs(model.cluster_centers_).max() <= np.abs(X).max()
    assert_consistent(model, X)


@pytest.mark.parametrize("seed", range(5))
def test_weights_of_very_different_sizes(algorithm, seed):
    X, weights = np.c_[[1, 1, 5, 5, 100, 100]], [1e8] * 4 + [1e-8] * 2
    model = KMeans(2, random_state=seed, algorithm=algorithm).fit(X, sample_weight=weights)
    assert_allclose(np.sort(model.cluster_centers_.ravel()), [1, 5], rtol=1e-12)


def test_integer_weights_equal_repeated_rows(algorithm):
    X, weights = randn(800, 3), np.arange(800) % 4
    weighted, _ = fit_like_lloyd(X, X[:8], algorithm, weights)
    repeated, _ = fit_like_lloyd(np.repeat(X, weights, axis=0), X[:8], algorithm)
    assert_array_equal(np.repeat(weighted.labels_, weights), repeated.labels_)
    assert_allclose(weighted.cluster_centers_, repeated.cluster_centers_, rtol=1e-12)
    assert_allclose(weighted.inertia_, repeated.inertia_, rtol=1e-12)


@pytest.mark.parametrize("init", ["k-means++", "random"])
def test_rows_of_weight_zero_get_labels_but_are_never_seeds(algorithm, init):
    X, weights = 100 * randn(400, 2), np.zeros(400)
    weights[[3, 150, 399]] = 1
    for seed in range(5):
        model = KMeans(3, init=init, n_init=1, tol=0, random_state=seed, algorithm=algorithm)
        model.fit(X, sample_weight=weights)
        assert model.n_iter_ == 1  # the seeds were the three rows already
        assert model.inertia_ == 0
        nearest = squared_distances(X, model.cluster_centers_).argmin(axis=1)
        assert_array_equal(model.labels_, nearest)


@pytest.fixture(scope="module")
def many_float32_rows():
    """The tree of more rows than float32 can count, and their mean."""
    values, repeats = np.float32([0.1, 0.7, 1.3]), 2**24 // 3 + 1000
    return CoverTree.build(np.repeat(values, repeats)[:, None]), math.fsum(values) / 3


def test_a_huge_float32_cluster_keeps_an_exact_mean(algorithm, many_float32_rows):
    tree, mean = many_float32_rows
    model = KMeans(1, init=[[0.0]], max_iter=1, algorithm=algorithm).fit(tree)
    assert model.cluster_sizes_[0] == tree.n_samples > 2**24
    assert_allclose(model.cluster_centers_, mean, rtol=1e-15)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("scale", [2.0**-100, 2.0**100])
def test_scaling_changes_no_label(algorithm, scale, dtype):
    X = randn(1500, 3).astype(dtype)
    plain, scaled = (
        KMeans(10, random_state=0, algorithm=algorithm).fit(data) for data in (X, X * scale)
    )
    assert_array_equal(scaled.labels_, plain.labels_)
    assert_array_equal(scaled.predict(X * scale), plain.labels_)
    assert_array_equal(scaled.cluster_centers_, plain.cluster_centers_ * scale)


def test_values_whose_squares_overflow(algorithm):
    model = KMeans(3, algorithm=algorithm).fit(randn(50, 2))
    for method in (model.fit, model.predict, model.transform, model.score):
        with pytest.raises(ValueError, match=r"row 0, column 0 is too large.*overflow"):
            method(randn(50, 2) * 1e160)


@pytest.mark.parametrize("leaf_size", [1, 100])
def test_rows_spaced_as_powers_of_two(algorithm, leaf_size):
    X = np.c_[2.0 ** np.arange(-450, 450)]
    centers = X[-1:-200:-25]
    expected = lloyd(X, centers)
    model = KMeans(len(centers), init=centers, tol=0, algorithm=algorithm)
    model.fit(CoverTree.build(X, leaf_size=leaf_size))
    assert_array_equal(model.labels_, expected.labels)
    assert_allclose(model.cluster_centers_, expected.centers, rtol=1e-12)
    assert_consistent(KMeans(8, random_state=0, algorithm=algorithm).fit(X), X)
