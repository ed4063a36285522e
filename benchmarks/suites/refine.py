"""``refine=True`` against ten restarts, and against the bkmeans package."""

from typing import Any

import dask
import numpy as np

from benchmarks.harness.bench import Bench
from benchmarks.harness.clock import timed_warm
from benchmarks.harness.datasets import sample
from benchmarks.harness.processes import within
from benchmarks.harness.results import Row
from dask_covermeans import CoverTree, KMeans

BKMEANS_SECONDS = 75
# From cheap to dear, so that a run that is cut short has most of the rows.
_CASES = (
    *(("japan_accidents", 100), ("japan_accidents", 1000), ("aloi27", 100), ("gb_postcodes", 100)),
    *(("mnist_pca10", 100), ("mnist_pca30", 100), ("aloi27", 1000), ("mnist_pca10", 1000)),
    *(("gb_postcodes", 1000), ("sentinel2_12", 100), ("mnist_pca30", 1000), ("kdd04_bio", 100)),
    *(("covtype", 100), ("mnist784", 100), ("sentinel2_12", 1000), ("kdd04_bio", 1000)),
    *(("covtype", 1000), ("mnist784", 1000)),
)
# bkmeans holds all distances from rows to centres in each round. Elsewhere it takes many minutes.
_WITH_BKMEANS = {(n, 100) for n in ("japan_accidents", "aloi27", "mnist_pca10", "mnist_pca30")}
_SETTINGS: dict[str, Row] = {"restarts": {"n_init": 10}, "refine": {"refine": True}}


def run(bench: Bench) -> None:
    """Measure a row for each data set and k, which grows by one seed at a time."""
    trees: dict[str, CoverTree] = {}
    ks = bench.ks or ((100,) if bench.quick else (100, 1000))
    for name, k in _CASES:
        if k not in ks or not bench.selected([name]):
            continue
        points = bench.load_as_users_do(name)
        if name not in trees:
            trees[name] = CoverTree.build(points)
            _fit(KMeans(10, refine=True, random_state=0), sample(points, 1000))  # loads the kernels
        row: Row = {method: [] for method in _SETTINGS}
        for seed in bench.seeds(5):
            for method, settings in _SETTINGS.items():
                row[method].append(_fit(KMeans(k, random_state=seed, **settings), trees[name]))
            bench.save({"data": name, "k": k, "method": "ours"}, n_seeds=seed + 1, **row)
        if (name, k) in _WITH_BKMEANS and "bkmeans" not in bench.skip:
            bench.save({"data": name, "k": k, "method": "bkmeans"}, **_bkmeans(points, k))


def _fit(model: Any, X: Any) -> Row:
    with dask.config.set(scheduler="synchronous"):
        return {"seconds": timed_warm(lambda: model.fit(X))[0], "inertia": model.inertia_}


def _bkmeans(points: np.ndarray, k: int) -> Row:
    from bkmeans import BKMeans

    model = BKMeans(n_clusters=k, random_state=0)
    return within(BKMEANS_SECONDS, lambda: _fit(model, points)) or {"seconds": BKMEANS_SECONDS}
