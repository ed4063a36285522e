import pickle
import sys

import matplotlib
import numpy as np
import pytest

from dask_covermeans import sweep
from tests.sweeps.helpers import assert_same_sweep, blobs

X = blobs()


@pytest.fixture(scope="module")
def result():
    return sweep(X, range(1, 8), n_init=3, random_state=0)


@pytest.fixture
def pyplot():
    matplotlib.use("agg")
    from matplotlib import pyplot

    yield pyplot
    pyplot.close("all")


@pytest.mark.parametrize(
    "criterion", ["calinski_harabasz", "bic", "davies_bouldin_rms", "davies_bouldin", "silhouette"]
)
def test_every_criterion_finds_the_four_blobs(result, criterion):
    assert result.best(criterion=criterion).n_clusters == 4


def test_best_at_a_given_k_is_the_fitted_run_of_lowest_inertia(result):
    model = result.best(7)
    assert model.inertia_ == result.runs.query("k == 7").inertia.min()
    squared = ((X[:, None] - model.cluster_centers_) ** 2).sum(axis=2)
    assert isinstance(model.labels_, np.ndarray)
    np.testing.assert_array_equal(model.labels_, squared.argmin(axis=1))
    assert model.inertia_ == pytest.approx(squared.min(axis=1).sum(), rel=1e-12)


def test_best_names_what_it_does_not_know(result):
    with pytest.raises(ValueError, match=r"k=9.*1, 2, 3"):
        result.best(9)
    with pytest.raises(ValueError, match=r"bic.*elbow"):
        result.best(criterion="elbow")


def test_best_where_the_criterion_is_undefined():
    assert sweep(X[:5], [1], n_init=1).best().n_clusters == 1
    with pytest.raises(ValueError, match="undefined"):
        sweep(X[:5], [1, 5], n_init=1).best()


def test_edits_to_a_model_or_the_table_leave_the_result_alone():
    result = sweep(X, [3, 4], n_init=1, random_state=0)
    centers = result.best().cluster_centers_.copy()
    result.best().cluster_centers_[:] = 0
    result.runs["best"] = False
    np.testing.assert_array_equal(result.best().cluster_centers_, centers)


def test_a_pickled_result_leaves_the_tree_behind(result):
    copy = pickle.loads(pickle.dumps(result))
    assert_same_sweep(copy, result)
    assert copy._tree is None
    np.testing.assert_array_equal(copy.best().predict(X), result.best().labels_)


def test_plot_shows_every_run_and_marks_the_choices(result, pyplot):
    inertia, spread, *criteria = result.plot().axes
    np.testing.assert_array_equal(inertia.lines[1].get_ydata(), result.runs.inertia)
    assert min(spread.lines[1].get_ydata()) == 0 < max(spread.lines[1].get_ydata())
    assert [axes.get_legend().get_texts()[0].get_text() for axes in criteria] == ["k = 4"] * 4


def test_plot_says_when_the_largest_k_is_chosen(pyplot):
    panels = sweep(X, [3, 4], n_init=2, random_state=0).plot().axes[2:]
    legends = [axes.get_legend().get_texts()[0].get_text() for axes in panels]
    assert [text.partition(":")[0] for text in legends] == ["k = 4, the largest tried"] * 4


@pytest.mark.filterwarnings("error")
def test_plot_of_undefined_and_infinite_values(pyplot, tmp_path):
    sweep(np.ones((5, 2)), [1], n_init=2).plot().savefig(tmp_path / "plot.png", dpi=20)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_plot_says_what_to_install(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        result.plot()
