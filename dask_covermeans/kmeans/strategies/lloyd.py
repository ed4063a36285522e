"""Lloyd's assignment: every point against every centre.

Invariant: nothing is kept between iterations, and the screens rule out only proven losers.
"""

import numpy as np

from ...runtime.jit import kernel
from ...tree.arrays import TreeArrays
from ..assignment import DISTANCES, Assignment, set_label
from ..nearest import nearest_centers
from ..workspace import Workspace


class Lloyd:
    def __init__(self, workspace: Workspace, state: Assignment) -> None:
        self._workspace, self._state = workspace, state

    def assign(self, centers: np.ndarray, movement: np.ndarray) -> None:
        tree = self._workspace.tree
        for start, stop in self._workspace.point_windows(n_centers=len(centers)):
            labels = nearest_centers(tree.points[start:stop], centers)
            _adopt(tree, self._state, start, labels)
        self._state.counters[DISTANCES] += len(tree.points) * len(centers)


@kernel
def _adopt(tree: TreeArrays, state: Assignment, start: int, labels: np.ndarray) -> None:
    for i in range(len(labels)):
        set_label(tree, state, start + i, labels[i])
