"""Whether default settings cluster as well as scikit-learn's. Nothing here is timed."""

import numpy as np
import sklearn.cluster

from benchmarks.datasets import REAL_SHAPES
from benchmarks.defaults import K
from benchmarks.harness import Bench, Row, find
from benchmarks.tables import Page, table, verdict
from dask_covermeans import CoverTree, KMeans

_N_SEEDS = 10
_TOLERANCE = 0.01

_METHOD = f"""\
The mean inertia of `KMeans({K}, random_state=seed)` over {_N_SEEDS} seeds, on all rows. The target
is at most {_TOLERANCE:.0%} above scikit-learn's; the standard error says how much of a difference
is the luck of the seeds. To save time, scikit-learn's side is its own `kmeans_plusplus` followed
by our exact iterations with the same stopping rule. `--thorough` runs its whole `fit`."""


def run(bench: Bench) -> None:
    """Measure a row for each data set."""
    seeds = range(2 if bench.quick else _N_SEEDS)
    for name in bench.selected(REAL_SHAPES):
        points = bench.load(name)
        tree = CoverTree.build(points)
        ours = [KMeans(K, random_state=seed).fit(tree).inertia_ for seed in seeds]
        theirs = [_sklearn_inertia(points, tree, seed, bench.thorough) for seed in seeds]
        bench.save({"data": name}, ours=ours, sklearn=theirs)


def _sklearn_inertia(points: np.ndarray, tree: CoverTree, seed: int, in_full: bool) -> float:
    if in_full:
        return sklearn.cluster.KMeans(K, random_state=seed).fit(points).inertia_
    centers, _ = sklearn.cluster.kmeans_plusplus(points, K, random_state=seed)
    return KMeans(K, init=centers).fit(tree).inertia_


def report(rows: list[Row], page: Page) -> str:
    """The section of the page."""
    lines = [_line(row) for name in REAL_SHAPES if (row := find(rows, data=name))]
    header = ["data", "ours", "scikit-learn", "difference", "standard error", "target"]
    return f"{_METHOD}\n\n{table(header, lines)}"


def _line(row: Row) -> list[str]:
    ours, theirs = np.array(row["ours"]), np.array(row["sklearn"])
    excess = ours.mean() / theirs.mean() - 1
    error = np.sqrt((ours.var(ddof=1) + theirs.var(ddof=1)) / len(ours)) / theirs.mean()
    means = [f"{ours.mean():.5g}", f"{theirs.mean():.5g}"]
    return [row["data"], *means, f"{excess:+.2%}", f"{error:.2%}", verdict(excess <= _TOLERANCE)]
