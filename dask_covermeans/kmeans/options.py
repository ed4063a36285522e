"""The settings and the outcome of one run."""

import os
from dataclasses import dataclass

import numpy as np

ALGORITHMS = ("auto", "hybrid", "cover", "shallot", "exponion", "hamerly", "elkan", "lloyd")


@dataclass(frozen=True, eq=False)
class RunOptions:
    """Validated settings. ``memory_limit`` is in bytes."""

    n_clusters: int
    init: str | np.ndarray = "k-means++"
    max_iter: int = 300
    tol: float = 1e-4
    algorithm: str = "auto"
    switch_iter: int = 7
    memory_limit: int = 2**32
    scratch_dir: str | os.PathLike[str] | None = None
    progress: bool | None = False
    verbose: int = 0


@dataclass(frozen=True, eq=False)
class RunResult:
    centers: np.ndarray
    inertia: float
    n_iter: int
    n_distances: int
    cluster_sizes: np.ndarray
    cluster_weights: np.ndarray
    cluster_inertia: np.ndarray
    cluster_means: np.ndarray  # differ from the centres if the run stopped before it settled
    seed: int
    seconds: float
    seeding_seconds: float
