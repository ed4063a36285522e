"""What commit 94a63cd pickled still loads, and its seeded results stay the same."""

import json
import pickle
from pathlib import Path

import dask.array as da
import numpy as np
import pytest

from dask_covermeans import CoverTree, KMeans
from tests.fixtures.released_cases import SEEDED, rows
from tests.oracle import squared_distances

FIXTURES = Path(__file__).parent / "fixtures"
X = rows("narrow")[:300]


def load(name):
    return pickle.loads((FIXTURES / "pickles-v1" / f"{name}.pickle").read_bytes())


def test_a_model_with_lazy_labels():
    model = load("model")
    expected = squared_distances(X, model.cluster_centers_).argmin(axis=1)
    assert isinstance(model.labels_, da.Array)
    np.testing.assert_array_equal(model.labels_.compute(), expected)
    np.testing.assert_array_equal(model.predict(X), expected)
    assert model.score(X) == pytest.approx(-model.inertia_)
    assert model.get_params().keys() == KMeans().get_params().keys()
    np.testing.assert_array_equal(model.fit(X).labels_, expected)


def test_a_tree_in_memory():
    tree = load("tree-in-memory")
    tree.validate()
    old, new = (KMeans(5, random_state=0).fit(t) for t in (tree, CoverTree.build(X, leaf_size=20)))
    assert isinstance(old.labels_, np.ndarray)
    np.testing.assert_array_equal(old.labels_, new.labels_)


def test_a_tree_on_disk(monkeypatch):
    monkeypatch.chdir(FIXTURES)
    tree = load("tree-on-disk")
    tree.validate()
    old, new = (KMeans(2, random_state=0).fit(t) for t in (tree, "tree-v1.zarr"))
    np.testing.assert_array_equal(old.cluster_centers_, new.cluster_centers_)


def test_a_sweep():
    result = load("sweep")
    assert list(result.runs.k) == [2, 2, 3, 3]
    best = result.best(k=3)
    assert best.score(X) == pytest.approx(-result.runs.query("k == 3").inertia.min())
    assert result.best().n_clusters in (2, 3)


@pytest.mark.parametrize("name", SEEDED)
def test_seeded_results(name):
    pinned = json.loads((FIXTURES / "pickles-v1" / "seeded.json").read_text())[name]
    kind, options = SEEDED[name]
    model = KMeans(**options).fit(rows(kind))
    assert model.n_iter_ == pinned["n_iter"]
    assert model.labels_[::97].tolist() == pinned["labels"]
    assert model.cluster_centers_[:, 0].tolist() == pinned["first_feature"]
    assert model.inertia_ == pytest.approx(pinned["inertia"], rel=1e-12)
