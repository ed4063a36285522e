"""The time of a fit with default settings, seeding included, and of the seeding alone."""

import statistics
from collections.abc import Callable
from functools import partial

import numpy as np
import sklearn.cluster

from benchmarks.datasets import REAL_SHAPES, sample
from benchmarks.harness import Bench, Row, find, timed
from benchmarks.tables import Page, against, seconds, table
from dask_covermeans import CoverTree, KMeans
from dask_covermeans.kmeans.options import RunOptions
from dask_covermeans.kmeans.seeding.choice import seed_centers
from dask_covermeans.runtime.memory import resolve_memory_limit

K = 100
_SEEDING_DATA = "japan_accidents"
_SEEDING_TARGET = 20
_TARGET_2D = 20
_SHORT_SECONDS = 3.0
_WARM_UP_ROWS = 2_000

_METHOD = f"""\
`KMeans({K}, random_state=seed).fit(X)` in both libraries, so each seeds for itself and stops at
its default `tol`. Times are medians over the seeds. The number of iterations depends on the seed,
so a ratio from one seed of scikit-learn is rough. The last row is k-means++ alone: on a built
tree, against `sklearn.cluster.kmeans_plusplus`."""


def run(bench: Bench) -> None:
    """Measure a row for each data set, and one for the seeding."""
    for name in bench.selected(REAL_SHAPES):
        points = bench.load(name)
        for estimator in (KMeans, sklearn.cluster.KMeans):
            _fit(estimator, sample(points, _WARM_UP_ROWS), 0)
        ours = partial(_fit, KMeans, points)
        theirs = partial(_fit, sklearn.cluster.KMeans, points)
        bench.save({"data": name, "stage": "fit"}, **_compare(bench, ours, theirs))
        if name == _SEEDING_DATA:
            _time_seeding(bench, points)


def _fit(estimator: type, points: np.ndarray, seed: int) -> int:
    return estimator(K, random_state=seed).fit(points).n_iter_


def _time_seeding(bench: Bench, points: np.ndarray) -> None:
    tree = CoverTree.build(points)
    options = RunOptions(n_clusters=K, memory_limit=resolve_memory_limit("auto"))

    def ours(seed: int) -> None:
        seed_centers(tree._tree.arrays, options, seed)

    def theirs(seed: int) -> None:
        sklearn.cluster.kmeans_plusplus(points, K, random_state=seed)

    bench.save({"data": _SEEDING_DATA, "stage": "seeding"}, **_compare(bench, ours, theirs))


def _compare(bench: Bench, ours: Callable[[int], object], theirs: Callable[[int], object]) -> Row:
    """The (seconds, iterations) of each seed."""
    seeds = range(10 if bench.thorough else 3)
    our_runs = [timed(partial(ours, seed)) for seed in seeds]
    their_runs = [timed(partial(theirs, 0))]
    if bench.thorough or their_runs[0][0] < _SHORT_SECONDS:
        their_runs += [timed(partial(theirs, seed)) for seed in seeds[1:]]
    return {"ours": our_runs, "sklearn": their_runs}


def report(rows: list[Row], page: Page) -> str:
    """The section of the page."""
    lines = [
        _line(name, row, _TARGET_2D if shape[1] == 2 else 1)
        for name, shape in REAL_SHAPES.items()
        if (row := find(rows, data=name, stage="fit"))
    ]
    if row := find(rows, stage="seeding"):
        lines.append(_line(f"{row['data']}, seeding", row, _SEEDING_TARGET))
    header = ["data", "ours", "iterations", "scikit-learn", "iterations", "speed-up"]
    return f"{_METHOD}\n\n{table(header, lines)}"


def _line(title: str, row: Row, target: float) -> list[str]:
    line, medians = [title], []
    for runs in (row["ours"], row["sklearn"]):
        durations, iterations = zip(*runs, strict=True)
        medians.append(statistics.median(durations))
        line.append(seconds(medians[-1]) + (" ¹" if len(runs) == 1 else ""))
        line.append(", ".join(map(str, filter(None, iterations))))
    return [*line, against(medians[1] / medians[0], target)]
