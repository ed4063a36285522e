"""Runs the paper's methods to convergence, with the distances and time of every iteration."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.cluster import kmeans_plusplus

from benchmarks.harness.clock import timed, timed_warm
from benchmarks.suites.paper import kanungo
from dask_covermeans import CoverTree
from dask_covermeans.kmeans.options import RunOptions
from dask_covermeans.kmeans.run import iterate
from dask_covermeans.runtime.memory import resolve_memory_limit

# The paper's name for each method of the package, and ours.
ALGORITHMS = {
    "Elkan": "elkan",
    "Hamerly": "hamerly",
    "Exponion": "exponion",
    "Shallot": "shallot",
    "Cover-means": "cover",
    "Hybrid": "hybrid",
    "lloyd": "lloyd",
    "auto": "auto",
}
METHODS = ("Standard", "Kanungo", *ALGORITHMS)
MAX_ITER = 10_000
# These keep nothing between iterations, so each of their iterations costs about the same. The
# paper's own method gets more patience.
_STATELESS = {"Standard": 1, "Kanungo": 1, "Cover-means": 6, "lloyd": 1}
_ON_COVER_TREE = ("Cover-means", "Hybrid", "auto")
_LEAST_STEPS = 4


@dataclass(frozen=True)
class Trace:
    """Running totals after each assignment of one run."""

    distances: np.ndarray
    seconds: np.ndarray
    extrapolated: bool
    agrees: bool


def paper_tree(points: np.ndarray) -> CoverTree:
    """A cover tree with the paper's parameters."""
    return CoverTree.build(points, base=1.2, leaf_size=100)


def plain_start(points: np.ndarray, k: int, seed: int) -> np.ndarray:
    """k-means++ with one draw for each centre, as in the paper."""
    return kmeans_plusplus(points, k, random_state=seed, n_local_trials=1)[0]


class LineUp:
    """All methods on one data set, with their trees built once."""

    def __init__(self, points: np.ndarray) -> None:
        cover_seconds, self._cover_tree = timed(lambda: paper_tree(points))
        kd_seconds, kd_tree = timed(lambda: kanungo.build(points))
        # A single leaf prunes nothing, which leaves the plain loop over all points and centres.
        self._kd_trees = {"Kanungo": kd_tree, "Standard": kanungo.build(points, len(points))}
        self.build_seconds = dict.fromkeys(METHODS, 0.0) | {"Kanungo": kd_seconds}
        self.build_seconds |= dict.fromkeys(_ON_COVER_TREE, cover_seconds)

    def run(self, centers: np.ndarray, patience: float = math.inf) -> dict[str, Trace]:
        """Trace each method. Stateless ones are extrapolated after `patience` seconds."""
        history: list[np.ndarray] = []
        traces: dict[str, Trace] = {}
        for method in sorted(METHODS, key=lambda method: method != "auto"):
            limit = patience * _STATELESS.get(method, math.inf)
            traces[method] = timed_warm(partial(self._trace, method, centers, history, limit))[1]
        return {method: traces[method] for method in METHODS}

    def _steps(self, method: str, centers: np.ndarray) -> Iterator[Any]:
        if method in self._kd_trees:
            return kanungo.iterate(self._kd_trees[method], centers, MAX_ITER)
        options = RunOptions(
            n_clusters=len(centers),
            max_iter=MAX_ITER,
            tol=0,
            algorithm=ALGORITHMS[method],
            memory_limit=resolve_memory_limit("auto"),
        )
        return iterate(self._cover_tree._tree.arrays, centers.copy(), options)

    def _trace(
        self, method: str, centers: np.ndarray, history: list[np.ndarray], limit: float
    ) -> Trace:
        """The first method fills `history` with its centres, and the others must repeat them."""
        is_first = not history
        take_step = partial(next, self._steps(method, centers), None)
        distances, seconds, agrees = [0], [0.0], True
        while len(seconds) <= _LEAST_STEPS or seconds[-1] < limit:
            duration, step = timed(take_step)
            if step is None:
                agrees &= len(seconds) - 1 == len(history)
                return Trace(np.array(distances[1:]), np.array(seconds[1:]), False, agrees)
            if is_first:
                history.append(step.centers.copy())
            expected = history[min(len(seconds), len(history)) - 1]
            agrees &= bool(np.abs(step.centers - expected).max() <= 1e-9 * np.abs(expected).max())
            distances.append(step.n_distances)
            seconds.append(seconds[-1] + duration)
        n_steps = len(history)
        return Trace(_extend(distances[1:], n_steps), _extend(seconds[1:], n_steps), True, agrees)


def _extend(totals: list[Any], n_steps: int) -> np.ndarray:
    """Continue running totals at the median rate of their second half."""
    rate = np.median(np.diff(totals)[len(totals) // 2 - 1 :])
    return np.concatenate([totals, totals[-1] + rate * np.arange(1, n_steps - len(totals) + 1)])
