"""The 8-bit screen: its bounds against true distances, and its labels at the margins."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from dask_covermeans.kmeans.assignment import DISTANCES, empty_assignment
from dask_covermeans.kmeans.distances import DistanceTable, middle_of
from dask_covermeans.kmeans.nearest import ByteLabeller, FloatLabeller, Labeller
from dask_covermeans.kmeans.options import RunOptions
from dask_covermeans.kmeans.screening.survey import survey_rows
from dask_covermeans.kmeans.strategies.byte_elkan import ByteElkan
from dask_covermeans.kmeans.workspace import Workspace
from dask_covermeans.runtime.instruction_sets import instruction_set
from dask_covermeans.tree.view import points_of
from tests.kmeans.cases import KINDS, blobs, tree_of
from tests.oracle import squared_distances

HARD = KINDS | {
    "bytes": lambda random, n, d: random.integers(256, size=(n, d)).astype(float),
    "signed bytes": lambda random, n, d: random.integers(-128, 128, size=(n, d)).astype(float),
    "bytes but for a few": lambda random, n, d: (
        random.integers(256, size=(n, d)) + 1000.5 * (np.arange(n) > n - 20)[:, None]
    ),
    "all at the limit": lambda random, n, d: random.choice([-1.0, 1.0], (n, d)),
    "outliers": lambda random, n, d: (
        blobs(random, n, d)
        * 10.0 ** (random.integers(100, size=(n, 1)) * (random.random((n, 1)) < 0.05))
    ),
    "tiny": lambda random, n, d: 1e-150 * blobs(random, n, d),
    "huge": lambda random, n, d: 1e140 * blobs(random, n, d),
}


def byte_labeller(X, centers):
    return ByteLabeller(centers, survey_rows(X[:64].astype(float), centers, middle_of(centers)))


def labels_by_bytes(X, centers):
    labeller, labels = byte_labeller(X, centers), np.full(len(X), -1, np.int32)
    for start in range(0, len(X), labeller.rows_at_once):
        rows = slice(start, start + labeller.rows_at_once)
        labeller.label(points_of(X[rows]), labels[rows])
    return labels


def near_bisectors(random, centers, n, nudge):
    a, b = centers[random.integers(len(centers), size=(2, n))]
    return (a + b) / 2 + nudge * random.normal(size=(n, 1)) * (a - b)


def check_labels(kind, d, k):
    random = np.random.default_rng([d, k])
    X = HARD[kind](random, 700, d)
    centers = X[random.integers(len(X), size=k)]
    X = np.vstack([X, *(near_bisectors(random, centers, 150, e) for e in (1e-2, 1e-5, 1e-11, 0))])
    expected = squared_distances(X, centers).argmin(axis=1)
    np.testing.assert_array_equal(labels_by_bytes(X, centers), expected, kind)


@pytest.mark.parametrize("kind", HARD)
@pytest.mark.parametrize(("d", "k"), [(1, 3), (17, 33), (50, 100), (127, 64)])
def test_labels_are_exact(kind, d, k):
    check_labels(kind, d, k)


@pytest.mark.parametrize("kind", HARD)
@pytest.mark.parametrize("d", [2, 33, 700])
def test_bounds_hold_and_are_not_idle(kind, d):
    random = np.random.default_rng(d)
    X = HARD[kind](random, 512, d)
    centers = (X[:40] + X[40:80]) / 2
    labeller = byte_labeller(X, centers)
    labeller.label(points_of(X), np.full(512, -1, np.int32))
    true = np.sort(np.sqrt(squared_distances(X, centers)), axis=1) * labeller._encoding.scale
    upper, lower = labeller._bounds.upper, labeller._bounds.lower[0, 0]
    assert np.all(upper >= true[:, 0])
    assert np.all(lower <= true[:, 1])
    if kind == "noise" and d > 2:
        assert np.all(upper <= 1.05 * true[:, 0])
        assert np.all(lower >= 0.95 * true[:, 1])


def check_pairs(kind, d, k):
    """Centres creep about, so that most bounds last and rows on bisectors change sides."""
    random = np.random.default_rng([d, k])
    X = HARD[kind](random, 512, d)
    centers = (X[:k] + X[k : 2 * k]) / 2
    X = np.vstack([X, *(near_bisectors(random, centers, 60, e) for e in (1e-2, 1e-5, 0))])
    workspace = Workspace(tree_of(X), RunOptions(k))
    points, state = workspace.tree.points, empty_assignment(workspace, k)
    survey = survey_rows(X[:64], centers, middle_of(centers))
    strategy, movement = ByteElkan(workspace, state, survey, centers), np.full(k, np.inf)
    for share in (0, 1e-9, 1e-3, 1e-2, 1e-2, 0.1, 1e-2, 0):
        strategy.assign(centers, movement)
        squared = squared_distances(points, centers)
        np.testing.assert_array_equal(state.labels, squared.argmin(axis=1), kind)
        lower, base, _, per_unit = strategy._bounds
        quanta = np.sqrt(squared) * strategy._encoding.scale * float(per_unit)
        assert np.all((lower[:, :k] == 0) | (lower[:, :k] + np.float64(base[:, None]) <= quanta))
        before, way = centers, points[random.integers(len(points), size=k)] - centers
        centers = centers + share * random.random((k, 1)) * way
        movement = np.hypot.reduce(centers - before, axis=1) * (1 + 1e-11)
    return state.counters[DISTANCES] / (8 * len(points) * k)


@pytest.mark.parametrize("kind", HARD)
@pytest.mark.parametrize(("d", "k"), [(9, 128), (70, 201)])
def test_byte_bounds_hold_and_are_not_idle(kind, d, k):
    share = check_pairs(kind, d, k)
    assert share < 0.4 or kind not in ("noise", "blobs", "bytes")


def test_the_screen_follows_the_kind_of_data():
    random = np.random.default_rng(0)
    for kind, expected in [("noise", ByteLabeller), ("many scales", FloatLabeller)]:
        X = KINDS[kind](random, 3000, 64)
        labeller = Labeller(X[:200])
        np.testing.assert_array_equal(labeller(X), squared_distances(X, X[:200]).argmin(axis=1))
        assert type(labeller._screen) is expected


def check_table(kind, d):
    X = HARD[kind](np.random.default_rng(d), 150, d)
    table, expected = DistanceTable(X[:37])(X), np.sqrt(squared_distances(X, X[:37]))
    np.testing.assert_allclose(table, expected, rtol=1e-11)
    np.testing.assert_array_equal(table.argmin(axis=1), expected.argmin(axis=1))


@pytest.mark.parametrize("kind", HARD)
@pytest.mark.parametrize("d", [3, 8, 100])
def test_distance_tables_lose_no_digits_to_cancellation(kind, d):
    check_table(kind, d)


@pytest.mark.skipif(instruction_set().name == "portable", reason="the other tests cover this one")
@pytest.mark.parametrize(("processor", "expected"), [("haswell", "AVX2"), ("generic", "portable")])
def test_every_instruction_set_gives_the_same_labels(processor, expected):
    environment = os.environ | {"NUMBA_CPU_NAME": processor, "NUMBA_CPU_FEATURES": ""}
    command = [sys.executable, "-m", "tests.kmeans.screening.test_bytes"]
    root = Path(__file__).parents[3]
    output = subprocess.check_output(command, env=environment, cwd=root, text=True)
    assert output.strip() == expected


if __name__ == "__main__":
    for name in HARD:
        check_labels(name, 50, 100)
        check_table(name, 20)
    # Rows that have a label take another dot product, to their own centre.
    from tests.kmeans.strategies.test_strategies import assert_equals_lloyd

    rows = HARD["all at the limit"](np.random.default_rng(0), 700, 70)
    assert_equals_lloyd(rows, rows[:70], names=["tiles", "pairs"])
    check_pairs("blobs", 70, 100)
    print(instruction_set().name)
