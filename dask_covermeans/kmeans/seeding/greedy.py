"""Greedy k-means++: the draws and the choice among them. potentials.py does the measuring."""

import math

import numpy as np

from ...runtime.arithmetic import aligned
from ...runtime.progress import progress_bar
from ...runtime.simd import LANES
from ...tree.arrays import MAX_DEPTH
from ..screening.byte_sketch import place_centers
from ..subtrees import MIXED
from ..workspace import Workspace
from .potentials import DRAW, FRAME, NO_SEED, NODE_STATE, Potentials, descend, visit
from .trial_screen import trial_screen


class GreedySeeding:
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
            screen=trial_screen(workspace, n_clusters, n_trials),
            cursor=np.zeros(2, np.int64),
            frames=np.zeros(MAX_DEPTH + 1, FRAME),
        )

    @property
    def potential(self) -> float:
        """The weighted sum of squared distances to the seeds so far."""
        return float(self._field.nodes[0]["potential"])

    def run(self, progress: bool | None) -> np.ndarray:
        field, seeds = self._field, self._field.seeds
        self._draw(self._workspace.tree.sums[0, 0, -1], 1, NO_SEED)
        seeds[1:] = field.trials[0]  # repeats of it remain if the distinct rows run out
        self._visit(block=0, trials=0, seed=0, root_owner=1)
        with progress_bar("Seeding", len(seeds) - 1, progress, unit="centres") as bar:
            bar.update(1)
            for seed in range(2, len(seeds)):
                if not self._draw(self.potential, len(field.trials), MIXED):
                    break
                best = self._best_trial()
                seeds[seed] = field.trials[best]
                self._visit(best // LANES, 1 << best % LANES, seed)
                bar.update(1)
        return seeds[1:].copy()

    def _draw(self, potential: float, n_trials: int, root_owner: int) -> bool:
        """Draw trials in proportion to potential. False if none is left."""
        tree, field = self._workspace.view, self._field
        if not math.isfinite(potential):
            raise ValueError("The squared distances of the data overflow float64; scale it down.")
        draws = np.empty(n_trials, DRAW)
        draws[:] = (0, len(tree.end), root_owner, -1, -1, 0.0)
        draws["target"] = self._random.random(n_trials) * potential
        field.cursor.fill(0)
        for _, stop in self._workspace.node_windows(field.cursor):
            descend(tree, field, draws, stop)
        return bool(draws["point"].max() < len(tree.rows))

    def _best_trial(self) -> int:
        field, n_trials = self._field, len(self._field.trials)
        field.gains.fill(0.0)
        if len(field.screen.sketch.codes):
            place_centers(field.screen.panels, field.trials)
        for block in range(len(field.lanes)):
            self._visit(block, (1 << min(LANES, n_trials - block * LANES)) - 1, seed=0)
        return int(field.gains[:n_trials].argmax())

    def _visit(self, block: int, trials: int, seed: int, root_owner: int = MIXED) -> None:
        tree, field = self._workspace.view, self._field
        field.cursor.fill(0)
        field.frames[0] = (0, len(tree.end) + 1, root_owner, trials, 0, 0.0, 0.0, 0.0)
        for _, stop in self._workspace.node_windows(field.cursor):
            visit(tree, field, block, seed, stop)
