"""From ``init`` to centres."""

import numpy as np

from ...tree.arrays import TreeArrays
from ..options import RunOptions
from ..workspace import Workspace
from .greedy import GreedySeeding
from .random_rows import random_rows


def init_for_tree(init: str | np.ndarray, format_version: int) -> str | np.ndarray:
    """On a tree of format 1, "auto" keeps the seeds that the default always had there."""
    return "k-means++" if format_version == 1 and isinstance(init, str) and init == "auto" else init


def seed_centers(tree: TreeArrays, options: RunOptions, seed: int) -> np.ndarray:
    if not isinstance(options.init, str):
        centers = np.array(options.init, np.float64, order="C")
        if centers.shape != (options.n_clusters, tree.points.shape[1]):
            raise ValueError(
                f"init has shape {centers.shape}, but {options.n_clusters} centres of "
                f"{tree.points.shape[1]} features are needed."
            )
        return centers
    workspace, random = Workspace(tree, options), np.random.default_rng(seed)
    try:
        if options.init == "random":
            return random_rows(workspace, options.n_clusters, random)
        return GreedySeeding(workspace, options.n_clusters, random).run(options.progress)
    finally:
        workspace.release()
