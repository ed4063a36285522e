"""Spherical k-means through the public interface."""

import pickle

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dask_covermeans import CoverTree, KMeans
from tests.inputs.reading import read
from tests.oracle import lloyd

RNG = np.random.default_rng(0)
X = RNG.normal(size=(500, 5)) * RNG.lognormal(size=(500, 1))
UNITS = X / np.linalg.norm(X, axis=1, keepdims=True)
WEIGHTS = RNG.uniform(0.1, 2, 500)


def new_model(**options):
    return KMeans(6, init=UNITS[:6], tol=0, metric="cosine", **options)


@pytest.mark.parametrize("wrap", [np.asarray, lambda rows: da.from_array(rows, (170, 2))])
def test_it_is_spherical_lloyd(wrap):
    expected = lloyd(UNITS, UNITS[:6], WEIGHTS, spherical=True)
    dissimilarity = 1 - UNITS @ expected.centers.T
    model = new_model().fit(wrap(X), sample_weight=WEIGHTS)
    assert_array_equal(model.labels_, expected.labels)
    assert_allclose(model.cluster_centers_, expected.centers, atol=1e-13)
    assert_allclose(model.inertia_, WEIGHTS @ dissimilarity.min(axis=1))
    model = pickle.loads(pickle.dumps(model.set_params(metric="euclidean")))  # the fit's holds
    tree = CoverTree.build(X, metric="cosine", sample_weight=WEIGHTS)
    for data, weights in ((wrap(X), WEIGHTS), (tree, None)):
        assert_array_equal(model.predict(data), expected.labels)
        assert_allclose(model.transform(data), dissimilarity, atol=1e-14)
        assert_allclose(model.score(data, sample_weight=weights), -model.inertia_)


def test_no_length_and_no_cut_changes_a_unit_row():
    expected = read(X, metric="cosine")[0]
    assert_allclose(expected, UNITS, atol=1e-15)
    scales = 2.0 ** RNG.integers(-1000, 1000, size=(500, 1))
    assert_array_equal(read(X * scales, 300, metric="cosine")[0], expected)
    assert read([[5e-324, 0], [0, -1.7e308]], metric="cosine")[0].tolist() == [[1, 0], [0, -1]]
    with pytest.raises(ValueError, match="infinity at row 0, column 1"):
        read([[1, np.inf]], metric="cosine", nan_policy="omit")


def test_a_row_of_zeros_is_missing():
    data = np.vstack([X, np.zeros(5)])
    with pytest.raises(ValueError, match=r"all zeros at row 500.*nan_policy"):
        new_model().fit(data)
    model = new_model(nan_policy="omit").fit(data)
    assert model.labels_[-1] == model.predict(data)[-1] == -1


def test_a_tree_refuses_the_other_metric():
    with pytest.raises(ValueError, match="built with metric='euclidean'"):
        new_model().fit(CoverTree.build(X))
    with pytest.raises(ValueError, match="built with metric='cosine'"):
        KMeans(2).fit(X).predict(CoverTree.build(X, metric="cosine"))
