import numpy as np
import pytest
from scipy.stats import norm
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import calinski_harabasz_score

from dask_covermeans import sweep
from dask_covermeans.sweeps import criteria
from tests.sweeps.helpers import blobs

COLUMNS = list(criteria.CRITERIA)


def best_run(X, k, **options):
    result = sweep(X, [k], n_init=4, random_state=0, **options)
    return result.runs.query("best").iloc[0], result.best().labels_


@pytest.mark.parametrize("options", [{}, {"tol": 0}, {"max_iter": 1}], ids=str)
@pytest.mark.parametrize("offset", [0, 1e6])
def test_calinski_harabasz_equals_scikit_learn(options, offset):
    X = blobs() + offset
    row, labels = best_run(X, 7, **options)
    assert row.calinski_harabasz == pytest.approx(calinski_harabasz_score(X, labels), rel=1e-9)


def test_bic_is_that_of_a_mixture_of_equal_spheres():
    X, k = blobs(), 6
    row, labels = best_run(X, k, max_iter=2)
    means = np.array([X[labels == j].mean(axis=0) for j in range(k)])
    sigma = np.sqrt(np.mean((X - means[labels]) ** 2))
    shares = np.bincount(labels) / len(X)
    log_likelihood = norm.logpdf(X, means[labels], sigma).sum() + np.log(shares[labels]).sum()
    n_parameters = means.size + (k - 1) + 1
    assert row.bic == pytest.approx(n_parameters * np.log(len(X)) - 2 * log_likelihood, rel=1e-10)


@pytest.mark.parametrize("block", [14, 2**18])
def test_davies_bouldin_uses_root_mean_square_distances(monkeypatch, block):
    monkeypatch.setattr(criteria, "_BLOCK_DISTANCES", block)
    X, k = blobs(), 7
    row, labels = best_run(X, k, max_iter=2)
    means = [X[labels == j].mean(axis=0) for j in range(k)]
    spread = [np.sqrt(X[labels == j].var(axis=0).sum()) for j in range(k)]

    def similarity(i, j):
        return (spread[i] + spread[j]) / np.linalg.norm(means[i] - means[j])

    expected = np.mean([max(similarity(i, j) for j in range(k) if j != i) for i in range(k)])
    assert row.davies_bouldin_rms == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("most", [1, 4])
def test_integer_weights_count_as_repeated_rows(most):
    X = blobs(300)
    weights = np.random.default_rng(1).integers(most + 1, size=len(X))
    weighted, _ = best_run(X, 4, sample_weight=weights)
    repeated, _ = best_run(np.repeat(X, weights, axis=0), 4)
    assert weighted[COLUMNS].tolist() == pytest.approx(repeated[COLUMNS].tolist(), rel=1e-10)


def test_weights_that_sum_to_one_are_rescaled():
    X = blobs(300)
    weighted, _ = best_run(X, 4, sample_weight=np.full(len(X), 1 / len(X)))
    plain, _ = best_run(X, 4)
    assert weighted[COLUMNS].tolist() == pytest.approx(plain[COLUMNS].tolist(), rel=1e-10)


def test_one_cluster_and_one_for_each_row_are_never_chosen():
    result = sweep(blobs(12), [1, 4, 12], n_init=1, random_state=0)
    undefined = result.runs.set_index("k")[COLUMNS].isna()
    assert undefined.loc[1].tolist() == [True, False, True, True]
    assert undefined.loc[12].all()
    assert [result.best(criterion=name).n_clusters for name in COLUMNS] == [4] * 4


def test_zero_inertia_is_the_best_score_and_the_smallest_such_k_wins():
    X = np.repeat([[0.0, 0], [1, 0], [0, 5]], 10, axis=0)
    with pytest.warns(ConvergenceWarning, match="k = 4"):
        result = sweep(X, [2, 3, 4], n_init=2, random_state=0)
    assert result.runs.query("k == 3").iloc[0][COLUMNS].tolist() == [np.inf, -np.inf, 0, 1]
    assert [result.best(criterion=name).n_clusters for name in COLUMNS] == [3] * 4
