"""KMeans as a scikit-learn estimator, on data in memory."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import sklearn.cluster
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from dask_covermeans import CoverTree, KMeans
from dask_covermeans.restarts.seeds import restart_seeds
from tests.oracle import lloyd, squared_distances

RNG = np.random.default_rng(0)
X = RNG.normal(size=(600, 3)) + 4 * RNG.integers(3, size=(600, 1))
WEIGHTS = RNG.uniform(0.1, 3, size=600)
FRAME = pd.DataFrame(X, columns=["a", "b", "c"], index=np.arange(600) * 2)

# scikit-learn's own KMeans is excused from this one too.
SEEDING_IS_RANDOM = {"check_sample_weight_equivalence_on_dense_data": "seeding is random"}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("model", [KMeans(), KMeans(2, n_init=2, max_iter=5)], ids=repr)
def test_check_estimator(model):
    results = estimator_checks.check_estimator(
        model, expected_failed_checks=SEEDING_IS_RANDOM, on_skip=None
    )
    assert sum(result["status"] == "passed" for result in results) > 50


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize(
    "check",
    [
        "check_dataframe_column_names_consistency",
        "check_get_feature_names_out_error",
        "check_global_output_transform_pandas",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
    ],
)
def test_checks_that_scikit_learn_runs_besides(check):
    getattr(estimator_checks, check)("KMeans", KMeans(2))


@pytest.mark.parametrize("weights", [None, WEIGHTS])
@pytest.mark.parametrize(("tol", "max_iter"), [(0, 300), (1e-4, 300), (1e-2, 300), (0, 2)])
def test_agrees_with_scikit_learn(weights, tol, max_iter):
    options = {"init": X[:7], "tol": tol, "max_iter": max_iter}
    ours = KMeans(7, **options).fit(X, sample_weight=weights)
    theirs = sklearn.cluster.KMeans(7, **options).fit(X, sample_weight=weights)
    assert ours.n_iter_ == theirs.n_iter_
    assert_array_equal(ours.labels_, theirs.labels_, strict=True)
    assert_array_equal(ours.predict(X + 1), theirs.predict(X + 1), strict=True)
    assert_array_equal(ours.cluster_sizes_, np.bincount(theirs.labels_))
    assert_allclose(ours.cluster_centers_, theirs.cluster_centers_)
    assert_allclose(ours.inertia_, theirs.inertia_)
    assert_allclose(ours.transform(X), theirs.transform(X))
    assert_allclose(ours.score(X + 1, None, weights), theirs.score(X + 1, None, weights))


def test_pipeline_and_grid_search():
    pipeline = make_pipeline(StandardScaler(), KMeans(random_state=0))
    search = GridSearchCV(pipeline, {"kmeans__n_clusters": [1, 3]}, cv=2).fit(FRAME)
    assert search.best_params_ == {"kmeans__n_clusters": 3}
    best = search.best_estimator_.set_output(transform="pandas")
    distances = best.fit_transform(FRAME, kmeans__sample_weight=WEIGHTS)
    assert list(distances.columns) == ["kmeans0", "kmeans1", "kmeans2"]
    assert_array_equal(distances.index, FRAME.index)
    assert_array_equal(distances.to_numpy().argmin(axis=1), best[-1].labels_)


def test_the_signatures_of_both_other_libraries_work():
    expected = KMeans(3, random_state=5).fit(X).labels_
    dask_ml = KMeans(3, "k-means||", 2, 300, 1e-4, "auto", 5, True, 1, "full", None, "auto")
    assert_array_equal(dask_ml.fit(X, None).labels_, expected)
    assert dask_ml.transform(X, None).shape == (600, 3)
    theirs = sklearn.cluster.KMeans(3, random_state=5, copy_x=False, algorithm="elkan")
    assert_array_equal(KMeans(**theirs.get_params()).fit_predict(X), expected)


def test_feature_names_follow_the_latest_fit():
    model = KMeans(3).fit(FRAME)
    with pytest.raises(ValueError, match="same order"):
        model.predict(FRAME[["b", "a", "c"]])
    with pytest.raises(ValueError, match="same order"):
        model.predict(CoverTree.build(FRAME[["b", "a", "c"]]))
    assert not hasattr(model.fit(X), "feature_names_in_")


@pytest.mark.parametrize("init", ["k-means++", "random"])
def test_the_best_restart_wins(init):
    singles = [KMeans(9, init, n_init=1, random_state=s).fit(X) for s in restart_seeds(3, 6)]
    best = min(singles, key=lambda model: model.inertia_)
    assert best is not singles[0]
    model = KMeans(9, init, n_init=6, random_state=3).fit(X)
    assert (model.inertia_, model.n_iter_) == (best.inertia_, best.n_iter_)
    assert_array_equal(model.labels_, best.labels_)


def test_given_centres_run_once_and_stay_unchanged():
    init = X[:3].copy()
    with pytest.warns(RuntimeWarning, match="one run is made"):
        KMeans(3, init=init, n_init=4).fit(X)
    assert_array_equal(init, X[:3])


def test_a_callable_init_gets_the_rows_in_input_order():
    data, draws = np.vstack([[np.nan] * 3, X]), []

    def first_rows(rows, n_clusters, random_state):
        assert_array_equal(rows, X, strict=True)
        draws.append(random_state.rand())
        return rows[:n_clusters]

    model = KMeans(4, init=first_rows, tol=0, nan_policy="omit", random_state=0).fit(data)
    assert len(set(draws)) == 10
    assert_array_equal(model.labels_[1:], lloyd(X, X[:4]).labels)


def test_omitted_rows():
    data = np.ma.masked_greater(X, 10)
    kept = ~data.mask.any(axis=1)
    model = KMeans(3, nan_policy="omit", random_state=0).fit(data, sample_weight=WEIGHTS)
    expected = KMeans(3, random_state=0).fit(X[kept], sample_weight=WEIGHTS[kept])
    assert_array_equal(model.labels_[kept], expected.labels_)
    assert set(model.labels_[~kept]) == {-1}
    assert_array_equal(model.predict(data), model.labels_)
    assert_array_equal(model.predict(data[~kept]), model.labels_[~kept])
    assert_array_equal(np.isnan(model.transform(data)).all(axis=1), ~kept)
    assert_allclose(model.score(data, sample_weight=WEIGHTS), -expected.inertia_)
    with pytest.raises(ValueError, match=f"NaN.* at row {kept.argmin()}, column"):
        expected.predict(data)


def test_a_tree_stands_for_its_rows():
    data = np.vstack([X, [np.nan] * 3])
    weights = np.append(WEIGHTS, 1)
    tree = CoverTree.build(data, sample_weight=weights, nan_policy="omit")
    model = KMeans(5, random_state=0).fit(tree)
    direct = KMeans(5, random_state=0, nan_policy="omit").fit(data, sample_weight=weights)
    assert_array_equal(model.labels_, direct.labels_, strict=True)
    assert_array_equal(model.predict(tree), direct.labels_, strict=True)
    assert_array_equal(model.transform(tree), direct.transform(data), strict=True)
    assert_allclose(model.score(tree), -direct.inertia_)
    assert len(pickle.dumps(model)) < X.nbytes / 3
    with pytest.raises(ValueError, match="own weights"):
        model.fit(tree, sample_weight=weights)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_clusters": 0}, "n_clusters must be an integer of at least 1"),
        ({"n_clusters": 2.0}, "n_clusters must be"),
        ({"n_clusters": 601}, "n_samples=600 should be >= n_clusters=601"),
        ({"init": "best"}, "init must be"),
        ({"init": X[:3]}, r"initial centers \(3, 3\) does not match"),
        ({"init": X[:8] * np.inf}, "initial centers hold NaN, infinity"),
        ({"init": lambda rows, k, random_state: rows[:k, :1]}, "does not match"),
        ({"n_init": 0}, "n_init must be 'auto' or"),
        ({"max_iter": 0}, "max_iter must be"),
        ({"tol": -1}, "tol must be"),
        ({"tol": np.nan}, "tol must be"),
        ({"algorithm": "fast"}, "algorithm must be one of"),
        ({"switch_iter": -1}, "switch_iter must be"),
        ({"random_state": -1}, "random_state must be"),
        ({"memory_limit": "plenty"}, "memory_limit must be"),
        ({"memory_limit": "1kB"}, "needs at least"),
        ({"nan_policy": "ignore"}, "nan_policy must be"),
    ],
)
def test_bad_parameters_leave_the_model_unfitted(options, message):
    model = clone(KMeans(**options))
    with pytest.raises(ValueError, match=message):
        model.fit(X)
    with pytest.raises(NotFittedError):
        model.predict(X)


def test_a_failed_fit_keeps_the_earlier_one():
    model = KMeans(3).fit(X)
    with pytest.raises(ValueError, match="infinity at row 1, column 0"):
        model.fit([[0.0], [np.inf], [2.0]])
    assert_array_equal(model.predict(X), model.labels_)


def test_a_fit_is_silent_unless_verbose(capsys):
    KMeans(3).fit(X)
    assert capsys.readouterr() == ("", "")
    model = KMeans(3, verbose=True).fit(X)
    assert capsys.readouterr().out.count("Iteration") == model.n_iter_


def test_predict_converts_within_the_memory_limit():
    data = RNG.integers(100, size=(16, 600_000), dtype=np.int32).T  # 77 MB as float64
    model = KMeans(4, random_state=0, memory_limit="20MB").fit(data[:1000])
    model.score(data[:10])  # loads the kernels
    tracemalloc.start()
    try:
        labels, score = model.predict(data), model.score(data)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20e6
    assert score < model.score(data[:1000])
    expected = squared_distances(data[::97], model.cluster_centers_).argmin(axis=1)
    assert_array_equal(labels[::97], expected)
    with pytest.raises(ValueError, match="needs at least 16MB"):
        model.set_params(memory_limit="1MB").predict(data)
