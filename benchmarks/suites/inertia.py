"""Whether default settings cluster as well as scikit-learn's. Nothing here is timed."""

import numpy as np
import sklearn.cluster

from benchmarks.harness.bench import Bench
from benchmarks.harness.datasets import GENERAL
from dask_covermeans import CoverTree, KMeans


def run(bench: Bench) -> None:
    """Measure a row for each data set."""
    seeds = bench.seeds(10)
    for name in bench.selected(GENERAL):
        points = bench.load(name)
        tree = CoverTree.build(points)
        for k in bench.chosen_ks(100):
            ours = [KMeans(k, random_state=seed).fit(tree).inertia_ for seed in seeds]
            theirs = [_sklearn_inertia(points, tree, k, seed) for seed in seeds]
            bench.save({"data": name, "k": k}, ours=ours, sklearn=theirs)


def _sklearn_inertia(points: np.ndarray, tree: CoverTree, k: int, seed: int) -> float:
    centers, _ = sklearn.cluster.kmeans_plusplus(points, k, random_state=seed)
    return KMeans(k, init=centers).fit(tree).inertia_
