"""The default strategy: the tree while it prunes, then bounds. It decides by counted work."""

import math

import numpy as np
import psutil

from ...runtime.simd import LANES
from ..assignment import Assignment, Strategy
from ..screening.sketch import choose_encoding
from ..screening.survey import project, take_survey
from ..workspace import Workspace
from .group_bounds.strategy import GroupBounds, bound_bytes
from .lloyd import Lloyd
from .node_margins import NodeMargins

# From this width of a sketch on, one distance costs more than the bound that may save it.
_WIDTH_FOR_ELKAN = 96
_MODEST_BOUNDS = 160  # bytes for each point, worth keeping even in a scratch file


class Auto:
    """Stays on the tree until its excess cost over bounds is a share of their set-up cost."""

    def __init__(
        self, workspace: Workspace, state: Assignment, centers: np.ndarray, only_once: bool = False
    ) -> None:
        self._workspace, self._state, self._only_once = workspace, state, only_once
        self._survey = take_survey(workspace, centers)
        projection = None if only_once else project(workspace, self._survey)
        self._strategy: NodeMargins | Strategy = NodeMargins(workspace, state, projection)
        n_samples, n_features = workspace.tree.points.shape
        n_blocks = -(-len(state.sums) // LANES)
        # In the units of the tree's work counter, roughly processor cycles.
        self._bounds_work = n_samples * (70 + self._survey.n_main // 2 + n_blocks // 2)
        if n_samples * (4 * n_features + bound_bytes(1, 1)) > psutil.virtual_memory().total:
            self._bounds_work *= 4  # they would come from the disk in every iteration
        self._full_credit = (
            n_samples * max(n_blocks, 16) * (10 + min(self._survey.n_main, 64)) // 16
        )
        self._credit = self._full_credit

    def assign(self, centers: np.ndarray, movement: np.ndarray) -> None:
        if isinstance(self._strategy, NodeMargins):
            allowed = self._bounds_work + self._credit
            work = self._strategy.assign_within(centers, movement, allowed)
            if work is not None:
                self._credit = min(allowed - work, self._full_credit)
                return
            self._strategy = self._without_the_tree(centers)
        self._strategy.assign(centers, movement)

    def _without_the_tree(self, centers: np.ndarray) -> Strategy:
        workspace, n_samples = self._workspace, len(self._state.labels)
        if self._only_once:
            return Lloyd(workspace, self._state)
        encoding = choose_encoding(workspace, self._survey, centers)
        # Larger groups cost more to scan, smaller ones more to check.
        size = LANES * max(1, round(math.sqrt(len(centers) / (6 * encoding.width))))
        if encoding.width >= _WIDTH_FOR_ELKAN:
            size = 1
        room = max(workspace.free_bytes // n_samples - 4 * encoding.width, _MODEST_BOUNDS)
        while bound_bytes(len(centers), size) > room:
            size = (size // LANES + 1) * LANES
        if not workspace.has_room(
            n_samples * (bound_bytes(len(centers), size) + 4 * encoding.width)
        ):
            return Lloyd(workspace, self._state)
        return GroupBounds(workspace, self._state, size, encoding)
