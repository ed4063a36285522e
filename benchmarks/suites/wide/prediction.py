"""``predict`` and ``transform`` against scikit-learn's, and against a bare matrix product."""

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import sklearn.cluster

from benchmarks.harness.bench import Bench
from benchmarks.harness.clock import timed_warm
from benchmarks.harness.datasets import sample
from benchmarks.harness.results import Row
from dask_covermeans import KMeans

_SAMPLE_ROWS = 50_000
_PRODUCT_ROWS = 4096


def time_prediction(bench: Bench, name: str, k: int) -> None:
    points = bench.load(name, "float32")
    few = sample(points, _SAMPLE_ROWS)
    centers = KMeans(k, init="random", n_init=1, max_iter=5, random_state=0).fit(few)
    centers = centers.cluster_centers_.astype(np.float32)

    ours, theirs = _models(centers)
    row: Row = {"multiply_adds": points.size * k, "transform_rows": len(few)}
    row["predict"], labels = _median_of_three(partial(ours.predict, points))
    row["sklearn_predict"], their_labels = _median_of_three(partial(theirs.predict, points))
    row["equal_labels"] = np.mean(labels == their_labels)

    block = few[:_PRODUCT_ROWS]
    product = partial(np.matmul, block, centers.T, out=np.empty((len(block), k), np.float32))
    row["product_rate"] = block.size * k / min(timed_warm(product)[0] for _ in range(5))

    ours, theirs = _models(centers.astype(np.float64))
    few = few.astype(np.float64)
    # In turns, since a virtual machine charges whoever first touches the memory of a large result.
    turns = [
        [timed_warm(partial(model.transform, few))[0] for model in (ours, theirs)] for _ in range(4)
    ]
    row["transform"], row["sklearn_transform"] = np.median(turns[1:], axis=0)
    bench.save({"part": "predict", "data": name, "k": k}, **row)


def _models(centers: np.ndarray) -> list[Any]:
    """Ours and scikit-learn's with these centres, which a fit on themselves leaves in place."""
    options = {"n_clusters": len(centers), "init": centers, "n_init": 1, "max_iter": 1}
    return [estimator(**options).fit(centers) for estimator in (KMeans, sklearn.cluster.KMeans)]


def _median_of_three(function: Callable[[], np.ndarray]) -> tuple[float, np.ndarray]:
    durations = []
    for _ in range(3):
        seconds, value = timed_warm(function)
        durations.append(seconds)
    return statistics.median(durations), value
