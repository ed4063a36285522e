import numpy as np
import pytest

from benchmarks.suites.paper import kanungo
from tests.oracle import lloyd


@pytest.mark.parametrize("n_features", [1, 2, 12])
def test_kanungo_repeats_lloyd_at_every_iteration(n_features):
    rng = np.random.default_rng(n_features)
    X = rng.normal(size=(600, n_features)) + 6 * rng.integers(3, size=(600, 1))
    X[100:160] = X[100]  # more equal rows than a leaf holds
    centers = X[:10].copy()
    centers[7] = centers[2]  # ties, and so an empty cluster
    expected = lloyd(X, centers).history

    tree = kanungo.build(X, leaf_size=8)
    steps = kanungo.iterate(tree, centers, max_iter=300)

    for step, (centers, labels) in zip(steps, expected, strict=True):
        np.testing.assert_array_equal(step.labels, labels[tree.rows])
        np.testing.assert_allclose(step.centers, centers, rtol=0, atol=1e-12)
    assert step.n_distances < len(expected) * len(X) * len(centers)
