"""A whole fit equals plain Lloyd, over shapes, dtypes, ties and chunkings."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from dask_covermeans import CoverTree, KMeans
from dask_covermeans.kmeans.options import ALGORITHMS
from tests.oracle import lloyd, squared_distances

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
seeded = settings(derandomize=True, database=None, deadline=None)


@st.composite
def problems(draw):
    """Rows, initial centres and weights. Few levels make duplicates, ties and empty clusters."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    n_rows = draw(st.integers(1, 30) | st.integers(100, 400))
    shape = n_rows, draw(st.sampled_from([1, 2, 3, 5, 8, 17, 40]))
    dtype = np.dtype(draw(st.sampled_from(["f8", "f4", ">f8", "f2", "u1", "i2", "i8", "?"])))
    if dtype.kind == "f" and draw(st.booleans()):
        values = rng.normal(size=shape) ** draw(st.sampled_from([1, 3]))
    else:
        values = rng.integers(draw(st.sampled_from([2, 4, 100])), size=shape)
    X = values.astype(dtype, order=draw(st.sampled_from("CF")))
    centers = X[rng.integers(n_rows, size=draw(st.integers(1, min(n_rows, 20))))]
    weights = rng.integers(4, size=n_rows) + (np.arange(n_rows) == 0)
    return X, centers.astype(float), draw(st.sampled_from([None, weights]))


def n_clear_iterations(X, history):
    """How many assignments come before one that rounding alone could decide.

    Ties count as clear where the arithmetic is exact: between equal centres, or on a coarse grid.
    """
    for count, (centers, labels) in enumerate(history):
        if not (np.any(centers * 256 % 1) or np.any(X.astype(float) * 256 % 1)):
            continue
        squared = squared_distances(X, centers)
        least = squared.min(axis=1)
        rivals = squared <= least[:, None] * (1 + 1e-12)
        if any((centers[j] != centers[labels[row]]).any() for row, j in np.argwhere(rivals)):
            return count
        if len(set(labels)) < len(centers):  # which row is the farthest must be clear too
            levels = np.unique(np.column_stack([least, X]), axis=0)[-len(centers) - 1 :, 0]
            if np.any((np.diff(levels) <= 1e-12 * levels[1:]) & (levels[1:] > 0)):
                return count
    return len(history)


@settings(seeded, max_examples=150)
@given(problems(), st.sampled_from(ALGORITHMS), st.sampled_from([1, 5, 100]), st.integers(1, 3))
def test_a_fit_equals_lloyd(problem, algorithm, leaf_size, switch_iter):
    X, centers, weights = problem
    history = lloyd(X, centers, weights, max_iter=31).history
    n_clear = n_clear_iterations(X, history)
    max_iter = 30 if n_clear == len(history) else max(n_clear - 1, 1)
    expected = lloyd(X, centers, weights, max_iter=max_iter)
    tree = CoverTree.build(X, sample_weight=weights, leaf_size=leaf_size)
    model = KMeans(len(centers), init=centers, tol=0, max_iter=max_iter)
    model.set_params(algorithm=algorithm, switch_iter=switch_iter).fit(tree)
    assert_array_equal(model.predict(X), model.labels_)
    if n_clear > 0:
        assert model.n_iter_ == expected.n_iter
        assert_allclose(model.cluster_centers_, expected.centers, rtol=1e-13, atol=1e-13)
        assert_allclose(model.inertia_, expected.inertia, rtol=1e-10, atol=1e-20)
    if n_clear > 1:
        assert_array_equal(model.labels_, expected.labels)


@settings(seeded, max_examples=30)
@given(problems(), st.sampled_from(ALGORITHMS), st.data())
def test_chunking_and_algorithm_change_no_bit(problem, algorithm, data):
    X, centers, weights = problem

    def chunks(length):
        cuts = sorted(data.draw(st.lists(st.integers(0, length), max_size=3)))
        return tuple(np.diff([0, *cuts, length]).tolist())

    options = {"n_clusters": len(centers), "random_state": data.draw(st.integers(0, 99))}
    expected = KMeans(**options, algorithm="lloyd").fit(X, sample_weight=weights)
    lazy = da.from_array(X, chunks=tuple(map(chunks, X.shape)))
    lazy_weights = None if weights is None else da.from_array(weights, chunks=(chunks(len(X)),))
    model = KMeans(**options, algorithm=algorithm).fit(lazy, sample_weight=lazy_weights)
    assert_array_equal(model.cluster_centers_, expected.cluster_centers_)
    assert (model.inertia_, model.n_iter_) == (expected.inertia_, expected.n_iter_)
    assert_array_equal(model.labels_.compute(), expected.labels_)
    assert_array_equal(model.predict(lazy).compute(), expected.labels_)
