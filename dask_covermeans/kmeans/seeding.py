"""Initial centres."""

import math

import numpy as np

from ..runtime.arithmetic import aligned
from ..runtime.progress import progress_bar
from ..runtime.simd import LANES
from ..tree.arrays import TreeArrays
from ..tree.split import MAX_DEPTH
from .options import RunOptions
from .potentials import DRAW, FRAME, NO_SEED, NODE_STATE, Potentials, descend, visit
from .subtrees import MIXED
from .workspace import Workspace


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
            return _random_rows(workspace, options.n_clusters, random)
        return _GreedySeeding(workspace, options.n_clusters, random).run(options.progress)
    finally:
        workspace.release()


def _random_rows(workspace: Workspace, n_clusters: int, random: np.random.Generator) -> np.ndarray:
    """Different rows, drawn by weight: the winners of a race with exponential finishing times."""
    tree = workspace.tree
    times, centers = np.empty(0), np.empty((0, tree.points.shape[1]))
    for start, stop in workspace.point_windows():
        finish = random.standard_exponential(stop - start)
        if len(tree.weights):
            with np.errstate(divide="ignore"):
                finish = np.log(finish) - np.log(tree.weights[start:stop])
        early = np.argpartition(finish, min(n_clusters, len(finish)) - 1)[:n_clusters]
        early = early[finish[early] < np.inf]
        times = np.concatenate([times, finish[early]])
        winners = np.argsort(times, kind="stable")[:n_clusters]
        times = times[winners]
        centers = np.concatenate([centers, tree.points[start + early]])[winners]
    return centers[np.arange(n_clusters) % len(centers)]


class _GreedySeeding:
    """k-means++ with scikit-learn's distribution: each seed is the best of 2 + ln k draws."""

    def __init__(self, workspace: Workspace, n_clusters: int, random: np.random.Generator) -> None:
        self._workspace, self._random = workspace, random
        n_samples, n_features = workspace.tree.points.shape
        n_trials = 2 + int(math.log(n_clusters))
        n_blocks = -(-n_trials // LANES)
        self._field = Potentials(
            seeds=np.empty((1 + n_clusters, n_features)),
            nodes=workspace.allocate(workspace.tree.end.shape, NODE_STATE),
            squared=workspace.allocate((n_samples,), np.float64),
            takers=workspace.allocate((n_samples, n_blocks), np.uint8),
            trials=np.empty((n_trials, n_features)),
            lanes=aligned((n_blocks, n_features, LANES), np.float64),
            gains=np.empty(n_blocks * LANES),
            cursor=np.zeros(2, np.int64),
            frames=np.zeros(MAX_DEPTH + 1, FRAME),
        )

    def run(self, progress: bool | None) -> np.ndarray:
        field, seeds = self._field, self._field.seeds
        self._draw(self._workspace.tree.sums[0, 0, -1], 1, NO_SEED)
        seeds[1:] = field.trials[0]  # repeats of it remain if the distinct rows run out
        self._visit(block=0, trials=0, seed=0, root_owner=1)
        with progress_bar("Seeding", len(seeds) - 1, progress, unit="centres") as bar:
            bar.update(1)
            for seed in range(2, len(seeds)):
                if not self._draw(field.nodes[0]["potential"], len(field.trials), MIXED):
                    break
                best = self._best_trial()
                seeds[seed] = field.trials[best]
                self._visit(best // LANES, 1 << best % LANES, seed)
                bar.update(1)
        return seeds[1:].copy()

    def _draw(self, potential: float, n_trials: int, root_owner: int) -> bool:
        """Draw trials in proportion to potential. False if none is left."""
        tree, field = self._workspace.tree, self._field
        if not math.isfinite(potential):
            raise ValueError("The squared distances of the data overflow float64; scale it down.")
        draws = np.empty(n_trials, DRAW)
        draws[:] = (0, len(tree.end), root_owner, -1, -1, 0.0)
        draws["target"] = self._random.random(n_trials) * potential
        field.cursor.fill(0)
        for _, stop in self._workspace.node_windows(field.cursor):
            descend(tree, field, draws, stop)
        return bool(draws["point"].max() < len(tree.points))

    def _best_trial(self) -> int:
        field, n_trials = self._field, len(self._field.trials)
        field.gains.fill(0.0)
        for block in range(len(field.lanes)):
            self._visit(block, (1 << min(LANES, n_trials - block * LANES)) - 1, seed=0)
        return int(field.gains[:n_trials].argmax())

    def _visit(self, block: int, trials: int, seed: int, root_owner: int = MIXED) -> None:
        tree, field = self._workspace.tree, self._field
        field.cursor.fill(0)
        field.frames[0] = (0, len(tree.end) + 1, root_owner, trials, 0, 0.0, 0.0, 0.0)
        for _, stop in self._workspace.node_windows(field.cursor):
            visit(tree, field, block, seed, stop)
