"""Every k-means that the speed suite times, behind one signature."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import dask
import numpy as np
import sklearn.cluster

from dask_covermeans import KMeans


class Problem(NamedTuple):
    """Points, the centres to start from, and the most iterations to run."""

    points: np.ndarray
    centers: np.ndarray
    max_iter: int


class Fit(NamedTuple):
    """A result. It has no labels if the library does not compute those of its final centres."""

    centers: np.ndarray
    labels: np.ndarray | None
    n_iter: int


Fitter = Callable[[Problem], Fit]


def _fit_estimator(estimator: type, algorithm: str, problem: Problem) -> Fit:
    points, centers, max_iter = problem
    options = {"init": centers, "n_init": 1, "max_iter": max_iter, "tol": 0}
    model = estimator(len(centers), algorithm=algorithm, **options).fit(points)
    return Fit(model.cluster_centers_, model.labels_, model.n_iter_)


def _fit_dask_ml(problem: Problem) -> Fit:
    import dask_ml.cluster

    points, centers, max_iter = problem
    with dask.config.set(scheduler="synchronous"):
        model = dask_ml.cluster.KMeans(len(centers), init=centers, max_iter=max_iter, tol=0)
        model.fit(points)
    return Fit(model.cluster_centers_, None, model.n_iter_)


def _fit_faiss(problem: Problem) -> Fit:
    import faiss

    points, centers, max_iter = problem
    model = faiss.Kmeans(
        points.shape[1],
        len(centers),
        niter=max_iter,
        min_points_per_centroid=1,
        max_points_per_centroid=len(points),  # no subsampling
    )
    model.train(points.astype(np.float32), init_centroids=centers.astype(np.float32))
    return Fit(np.array(model.centroids, np.float64), None, max_iter)


def _fit_pyfuel(problem: Problem) -> Fit:
    import fuel.cluster

    points, centers, max_iter = problem
    # It counts assignments, and the last one is not followed by an update.
    result = fuel.cluster.kmeans(
        points, k=len(centers), variant="shallot", max_iter=max_iter + 1, tol=0, init=centers
    )
    return Fit(result.centers, None, result.n_iter)


FIXED = ("hybrid", "cover", "shallot", "exponion", "hamerly", "elkan", "lloyd")
SKLEARN = ("sklearn-lloyd", "sklearn-elkan")
RIVALS = {
    "sklearn-lloyd": "scikit-learn Lloyd",
    "sklearn-elkan": "scikit-learn Elkan",
    "pyfuel": "pyfuel Shallot",
    "dask-ml": "dask-ml",
    "faiss": "faiss",
}
FITTERS: dict[str, Fitter] = {
    **{name: partial(_fit_estimator, KMeans, name) for name in ("auto", *FIXED)},
    "sklearn-lloyd": partial(_fit_estimator, sklearn.cluster.KMeans, "lloyd"),
    "sklearn-elkan": partial(_fit_estimator, sklearn.cluster.KMeans, "elkan"),
    "pyfuel": _fit_pyfuel,
    "dask-ml": _fit_dask_ml,
    "faiss": _fit_faiss,
}
