"""The default strategy: the tree while it prunes, then bounds. It decides by counted work."""

import numpy as np

from ..runtime.simd import LANES
from .assignment import Assignment, Strategy
from .groups import GroupBounds, bound_bytes
from .lloyd import Lloyd
from .margins import NodeMargins
from .workspace import Workspace

# From here on, one distance costs more than the bound that may save it.
_FEATURES_FOR_ELKAN = 64


class Auto:
    """Stays on the tree until its excess cost over bounds would have paid for setting them up."""

    def __init__(self, workspace: Workspace, state: Assignment, only_once: bool = False) -> None:
        self._workspace, self._state, self._only_once = workspace, state, only_once
        self._strategy: NodeMargins | Strategy = NodeMargins(workspace, state)
        n_samples, n_features = workspace.tree.points.shape
        n_blocks = -(-len(state.sums) // LANES)
        # In the units of the tree's work counter, roughly processor cycles.
        self._bounds_work = n_samples * (20 + n_features + n_blocks // 2)
        self._full_credit = n_samples * n_blocks * (10 + n_features) // 8
        self._credit = self._full_credit

    def assign(self, centers: np.ndarray, movement: np.ndarray) -> None:
        if isinstance(self._strategy, NodeMargins):
            allowed = self._bounds_work + self._credit
            work = self._strategy.assign_within(centers, movement, allowed)
            if work is not None:
                self._credit = min(allowed - work, self._full_credit)
                return
            if self._only_once:
                self._strategy = Lloyd(self._workspace, self._state)
            else:
                self._strategy = GroupBounds(self._workspace, self._state, self._group_size())
        self._strategy.assign(centers, movement)

    def _group_size(self) -> int:
        """The smallest useful groups whose bounds fit in memory, or else take little scratch."""
        n_samples, n_features = self._workspace.tree.points.shape
        n_clusters = len(self._state.sums)
        row_bytes = self._workspace.tree.points[0].nbytes
        room = max(self._workspace.free_bytes // n_samples, row_bytes // 2, bound_bytes(1, 1))
        size = 1 if n_features >= _FEATURES_FOR_ELKAN else LANES
        while bound_bytes(n_clusters, size) > room:
            size = (size // LANES + 1) * LANES
        return size
