"""The paper's Hybrid: Cover-means, then Shallot.

Invariant: the last walk of the tree leaves every point with true bounds (Eq. 15-18), so Shallot's
own invariant holds from its first iteration.
"""

import numpy as np

from ..assignment import Assignment, Strategy
from ..workspace import Workspace
from .cover_means import CoverMeans
from .two_bounds import SHALLOT, TwoBounds, new_point_bounds


class Hybrid:
    """Cover-means for ``switch_iter`` iterations, then Shallot from the tree's bounds."""

    def __init__(self, workspace: Workspace, state: Assignment, switch_iter: int) -> None:
        self._workspace, self._state, self._remaining = workspace, state, max(switch_iter, 1)
        self._tree_strategy = CoverMeans(workspace, state)
        self._shallot: Strategy | None = None

    def assign(self, centers: np.ndarray, movement: np.ndarray) -> None:
        self._remaining -= 1
        if self._shallot is not None:
            self._shallot.assign(centers, movement)
        elif self._remaining:
            self._tree_strategy.assign(centers, movement)
        else:
            bounds = new_point_bounds(self._workspace)
            self._tree_strategy.assign(centers, movement, bounds)
            self._shallot = TwoBounds(self._workspace, self._state, SHALLOT, bounds)
