"""Criteria for choosing k, from per-cluster statistics alone. docs/sweeps.md has the formulas."""

import math
from typing import NamedTuple

import numpy as np

from ..kmeans.distances import center_distances
from ..kmeans.options import RunResult

# Column name -> whether larger is better.
CRITERIA = {
    "calinski_harabasz": True,
    "bic": False,
    "davies_bouldin_rms": False,
    "silhouette": True,
}
_ALIASES = {"davies_bouldin": "davies_bouldin_rms"}
_BLOCK_DISTANCES = 2**18


class _Clusters(NamedTuple):
    """The clusters that are not empty."""

    means: np.ndarray
    counts: np.ndarray  # weights, scaled so that they add up to the number of observations
    scatter: np.ndarray  # squared distances to the mean, weighted in the same scale


def criterion_column(criterion: str) -> str:
    """The column of ``SweepResult.runs`` that holds a criterion."""
    column = _ALIASES.get(criterion, criterion)
    if column not in CRITERIA:
        raise ValueError(f"criterion must be one of {[*CRITERIA, *_ALIASES]}; got {criterion!r}")
    return column


def compute_criteria(run: RunResult, n_observations: float) -> dict[str, float]:
    """Every criterion but the silhouette, which needs rows. NaN stands for undefined."""
    clusters = _describe(run, n_observations)
    if len(clusters.counts) >= n_observations:
        return dict.fromkeys(CRITERIA.keys() - {"silhouette"}, math.nan)
    return {
        "calinski_harabasz": _calinski_harabasz(clusters, n_observations),
        "bic": _bic(clusters, n_observations),
        "davies_bouldin_rms": _davies_bouldin_rms(clusters),
    }


def _describe(run: RunResult, n_observations: float) -> _Clusters:
    filled = run.cluster_weights > 0
    weights, means = run.cluster_weights[filled], run.cluster_means[filled]
    # A run that stops before its labels settle leaves centres beside their clusters' means.
    offsets = np.square(means - run.centers[filled]).sum(axis=1)
    variances = np.maximum(run.cluster_inertia[filled] / weights - offsets, 0)
    counts = weights / weights.sum() * n_observations
    return _Clusters(means, counts, counts * variances)


def _calinski_harabasz(clusters: _Clusters, n: float) -> float:
    k = len(clusters.counts)
    if k == 1:
        return math.nan
    within = float(clusters.scatter.sum())
    if within == 0:
        return math.inf
    means = clusters.means - clusters.means[0]  # keeps the digits of data far from the origin
    means -= np.average(means, axis=0, weights=clusters.counts)
    between = float((clusters.counts * np.square(means).sum(axis=1)).sum())
    return between / within * (n - k) / (k - 1)


def _bic(clusters: _Clusters, n: float) -> float:
    k, n_features = clusters.means.shape
    variance = float(clusters.scatter.sum()) / (n * n_features)
    if variance == 0:
        return -math.inf
    mixing = float((clusters.counts * np.log(clusters.counts / n)).sum())
    log_likelihood = mixing - n * n_features / 2 * (math.log(2 * math.pi * variance) + 1)
    return k * (n_features + 1) * math.log(n) - 2 * log_likelihood


def _davies_bouldin_rms(clusters: _Clusters) -> float:
    k = len(clusters.counts)
    if k == 1:
        return math.nan
    spread = np.sqrt(clusters.scatter / clusters.counts)
    worst = np.empty(k)
    step = max(1, _BLOCK_DISTANCES // k)  # a whole k x k table may not fit
    for start in range(0, k, step):
        block = slice(start, start + step)
        distances = center_distances(clusters.means[block], clusters.means)
        distances[distances == 0] = np.inf  # no cluster is its own rival
        worst[block] = ((spread[block, None] + spread) / distances).max(axis=1)
    return float(worst.mean())
