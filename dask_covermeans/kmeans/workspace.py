"""Keeps one run within its memory limit."""

import math
import shutil
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
import psutil

from ..runtime.arithmetic import aligned
from ..runtime.mapping import is_mapped, release_pages
from ..runtime.memory import BASE_MEMORY, require_memory
from ..storage.scratch import ScratchDir
from ..tree.arrays import POINT_FIELDS, TreeArrays
from .options import RunOptions

# No strategy holds more than this many centre-to-centre distances.
MAX_TABLE_ENTRIES = 2**20
_MAX_WINDOW_BYTES = 2**27
_STATE_BYTES = 48  # the most that a pass keeps or computes for one point or node


def _fixed_memory(tree: TreeArrays, n_clusters: int) -> int:
    """Centres, their sums and copies, candidate lists and tables: all that cannot go to a file."""
    per_center = 64 * tree.points.shape[1] + 1024
    table = 24 * min(n_clusters**2, MAX_TABLE_ENTRIES) if n_clusters > 256 else 0
    return n_clusters * per_center + table


def check_memory(tree: TreeArrays, options: RunOptions) -> None:
    growth = _fixed_memory(tree, options.n_clusters)
    least = max(BASE_MEMORY, BASE_MEMORY * 3 // 4 + growth)
    require_memory(options.memory_limit, least, f"a fit with {options.n_clusters} clusters")


class Workspace:
    """Hands out state, in memory while it fits and in scratch files after that, and cuts each
    pass over the tree into windows, between which mapped pages are released."""

    def __init__(self, tree: TreeArrays, options: RunOptions) -> None:
        check_memory(tree, options)
        self.tree = tree
        self._scratch_parent = options.scratch_dir
        self._scratch: ScratchDir | None = None
        self._files: list[weakref.ref[np.ndarray]] = []
        self._tree_maps = [array for array in tree if is_mapped(array)]
        held = sum(array.nbytes for array in tree if not is_mapped(array))
        budget = options.memory_limit - _fixed_memory(tree, options.n_clusters)
        budget = max(budget - held, budget // 4)
        self.free_bytes = budget * 2 // 5
        self._page_budget = budget // 5
        self._window_bytes = min(budget // 10, _MAX_WINDOW_BYTES)
        self._process = psutil.Process()
        self._idle_pages = self._mapped_bytes()
        self._node_stops = self._cut_nodes()

    def allocate(self, shape: tuple[int, ...], dtype: Any, fill: float = 0) -> np.ndarray:
        n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
        if n_bytes <= self.free_bytes:
            self.free_bytes -= n_bytes
            array = aligned(shape, dtype)
        else:
            array = self._scratch_folder().new_array(shape, dtype)
            self._files.append(weakref.ref(array))
        if fill:
            for start, stop in self._windows(len(array), n_bytes // len(array)):
                array[start:stop] = fill
        return array

    def has_room(self, n_bytes: int) -> bool:
        """Whether this much fits in memory, or comfortably on the scratch disk."""
        if n_bytes <= self.free_bytes:
            return True
        return 1.25 * n_bytes < shutil.disk_usage(self._scratch_folder().path).free

    def sample(self, count: int) -> np.ndarray:
        """Evenly spaced points, which in tree order cover every region."""
        points = self.tree.points
        rows = np.empty((count, points.shape[1]))
        for i in range(count):
            rows[i] = points[(2 * i + 1) * len(points) // (2 * count)]
            self._release_if_over_budget()
        return rows

    def point_windows(self, extra_bytes: int = 0, n_centers: int = 1) -> Iterator[tuple[int, int]]:
        """Ranges of points, small enough for memory and, against ``n_centers``, for Ctrl-C."""
        row_bytes = self.tree.points[0].nbytes + _STATE_BYTES + extra_bytes
        work = n_centers * (self.tree.points.shape[1] + 8) * self._window_bytes // 2**30
        return self._windows(len(self.tree.points), max(row_bytes, work))

    def node_windows(self, cursor: np.ndarray | None = None) -> Iterator[tuple[int, int]]:
        """Ranges of nodes, less those that a traversal at node ``cursor[0]`` has jumped over."""
        first = 0
        for stop in self._node_stops:
            if cursor is None or cursor[0] < stop:
                yield first, stop
                self._release_if_over_budget()
            first = stop

    def release(self) -> None:
        files = [array for file in self._files if (array := file()) is not None]
        release_pages(*self._tree_maps, *files)

    def _windows(self, n_rows: int, row_bytes: int) -> Iterator[tuple[int, int]]:
        step = max(1, self._window_bytes // max(row_bytes, 1))
        for start in range(0, n_rows, step):
            yield start, min(start + step, n_rows)
            self._release_if_over_budget()

    def _cut_nodes(self) -> list[int]:
        tree = self.tree
        point_bytes = sum(getattr(tree, name).nbytes for name in POINT_FIELDS)
        node_bytes = sum(array.nbytes for array in tree) - point_bytes
        n_points = self._window_bytes // (point_bytes // len(tree.points) + _STATE_BYTES)
        n_nodes = self._window_bytes // 2 // (node_bytes // len(tree.end) + _STATE_BYTES)
        stops = [0]
        while (first := stops[-1]) < len(tree.end):
            starts = tree.start[first : first + max(n_nodes, 1)]
            stops.append(first + int(np.searchsorted(starts, starts[0] + n_points, "right")))
            self._release_if_over_budget()
        return stops[1:]

    def _mapped_bytes(self) -> int:
        memory = self._process.memory_info()
        return int(getattr(memory, "shared", memory.rss))  # only Linux tells file pages apart

    def _release_if_over_budget(self) -> None:
        if not (self._tree_maps or self._files):
            return
        if self._mapped_bytes() - self._idle_pages > self._page_budget:
            self.release()
            self._idle_pages = self._mapped_bytes()

    def _scratch_folder(self) -> ScratchDir:
        if self._scratch is None:
            self._scratch = ScratchDir(self._scratch_parent)
        return self._scratch
