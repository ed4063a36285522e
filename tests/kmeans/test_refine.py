import numpy as np
import pytest

from dask_covermeans.kmeans.options import RunOptions
from dask_covermeans.kmeans.run import run_kmeans
from tests.kmeans.cases import KINDS, in_input_order, tree_of
from tests.oracle import lloyd


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("d", "k", "metric"), [(2, 30, "euclidean"), (20, 11, "cosine")])
def test_never_worse_and_still_a_result_of_lloyd(kind, d, k, metric):
    random = np.random.default_rng(d)
    X, weights = KINDS[kind](random, 500, d), random.integers(3, size=500).astype(float)
    if metric == "cosine":
        X /= np.linalg.norm(X, axis=1, keepdims=True)
    tree, settings = tree_of(X, weights), {"tol": 0, "metric": metric}
    plain, _ = run_kmeans(tree, RunOptions(k, **settings), 1)
    refined, labels = run_kmeans(tree, RunOptions(k, refine=True, **settings), 1)
    assert refined.inertia <= plain.inertia
    assert refined.centers.shape == (k, d)
    if kind in ("blobs", "noise", "heavy tails"):
        settled = lloyd(X, refined.centers, weights, max_iter=1, spherical=metric == "cosine")
        np.testing.assert_allclose(refined.centers, settled.centers, atol=1e-9)
        np.testing.assert_array_equal(in_input_order(tree, labels), settled.labels)


def test_a_poor_start_is_mended_alike_by_every_algorithm_and_limit():
    random = np.random.default_rng(0)
    means = 20.0 * np.indices((6, 6)).reshape(2, -1).T
    X = means[random.integers(36, size=5000)] + random.normal(size=(5000, 2))
    tree, ideal = tree_of(X), lloyd(X, means).inertia
    assert run_kmeans(tree, RunOptions(36, init="random"), 0)[0].inertia > 2 * ideal
    first, second = (
        run_kmeans(tree, RunOptions(36, init="random", refine=True, **settings), 0)[0]
        for settings in ({}, {"algorithm": "hybrid", "memory_limit": 16_000_000})
    )
    assert first.inertia == pytest.approx(ideal)
    np.testing.assert_array_equal(first.centers, second.centers)


@pytest.mark.parametrize(("n", "k"), [(1, 1), (5, 5), (5, 4), (50, 1)])
def test_tiny_input(n, k):
    tree = tree_of(np.random.default_rng(0).random((n, 2)))
    plain, refined = (run_kmeans(tree, RunOptions(k, refine=flag), 0)[0] for flag in (False, True))
    assert refined.inertia <= plain.inertia
    assert np.count_nonzero(refined.cluster_sizes) == k
