"""The k-d tree filtering algorithm of Kanungo et al. (2002), a baseline of the paper.

It gets what the package's own methods get: compiled and vectorised loops, points in tree order,
sums in the nodes, and no work on the labels of a node that keeps its centre.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numba
import numpy as np

_LEAF_SIZE = 32
_ROUNDING_MARGIN = 1 + 1e-12
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
_compiled = numba.njit(cache=True, **_OPTIONS)
# Helpers do not allocate, so they need no reference counts on the arrays that they are passed.
_BARE: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_inlined = numba.njit(forceinline=True, **_BARE, **_OPTIONS)


class KdTree(NamedTuple):
    """Points in tree order, and nodes with tight boxes. Node 0 is the root."""

    points: np.ndarray
    rows: np.ndarray  # each point's row in the input
    start: np.ndarray
    stop: np.ndarray
    left: np.ndarray  # 0 for a leaf; the right child is the node after the left one
    depth: np.ndarray
    low: np.ndarray
    high: np.ndarray
    total: np.ndarray


class FilterStep(NamedTuple):
    """One assignment. The labels are in tree order, and the next step overwrites them."""

    centers: np.ndarray
    labels: np.ndarray
    n_distances: int  # so far; the test of one centre against a corner of a box counts as one


class _Assignment(NamedTuple):
    labels: np.ndarray
    owner: np.ndarray  # per node, the centre that last took it whole
    owned_at: np.ndarray  # per node, the iteration in which that happened
    sums: np.ndarray
    sizes: np.ndarray


def build(points: np.ndarray, leaf_size: int = _LEAF_SIZE) -> KdTree:
    """Split boxes at the middle of their longest side."""
    n_rows, n_features = points.shape
    # Room for the most lopsided tree. Pages that stay unused cost nothing.
    indices = [np.zeros(2 * n_rows, np.int64) for _ in range(4)]
    vectors = [np.empty((2 * n_rows, n_features)) for _ in range(3)]
    tree = KdTree(np.array(points, np.float64, order="C"), np.arange(n_rows), *indices, *vectors)
    n_nodes = _grow(tree, leaf_size)
    return KdTree(tree.points, tree.rows, *(array[:n_nodes] for array in tree[2:]))


def iterate(tree: KdTree, centers: np.ndarray, max_iter: int) -> Iterator[FilterStep]:
    """Lloyd's assignments, until one changes no label or `max_iter` updates are done."""
    centers = np.array(centers, np.float64, order="C")
    state = _Assignment(
        labels=np.full(len(tree.points), -1, np.int32),
        owner=np.full(len(tree.start), -1, np.int32),
        owned_at=np.zeros(len(tree.start), np.int64),
        sums=np.empty_like(centers),
        sizes=np.empty(len(centers), np.int64),
    )
    n_levels = int(tree.depth.max()) + 2
    n_distances = 0
    for iteration in range(max_iter + 1):
        state.sums.fill(0)
        state.sizes.fill(0)
        n_changed, n_computed = _filter(tree, centers, state, iteration, n_levels)
        n_distances += n_computed
        yield FilterStep(centers, state.labels, n_distances)
        if n_changed == 0:
            return
        _refill_empty_clusters(tree, centers, state)
        sizes = state.sizes[:, None]
        centers = np.where(sizes > 0, state.sums / np.maximum(sizes, 1), centers)


def _refill_empty_clusters(tree: KdTree, centers: np.ndarray, state: _Assignment) -> None:
    empty = np.flatnonzero(state.sizes == 0)
    if len(empty) == 0:
        return
    squared = ((tree.points - centers[state.labels]) ** 2).sum(axis=1)
    for cluster, point in zip(empty, np.lexsort((tree.rows, -squared)), strict=False):
        if squared[point] == 0:
            break
        state.sums[state.labels[point]] -= tree.points[point]
        state.sizes[state.labels[point]] -= 1
        state.sums[cluster] = tree.points[point]
        state.sizes[cluster] = 1


@_compiled
def _grow(tree: KdTree, leaf_size: int) -> int:
    tree.stop[0] = len(tree.points)
    n_nodes = 1
    pending = [0]
    while pending:
        node = pending.pop()
        start, stop = tree.start[node], tree.stop[node]
        low, high = tree.low[node], tree.high[node]
        _summarise(tree.points[start:stop], low, high, tree.total[node])
        axis = _longest_side(low, high)
        cut = (low[axis] + high[axis]) / 2
        if stop - start <= leaf_size or cut >= high[axis]:
            continue
        middle = start + _partition(tree.points[start:stop], tree.rows[start:stop], axis, cut)
        tree.left[node] = n_nodes
        for first, last in ((start, middle), (middle, stop)):
            tree.start[n_nodes], tree.stop[n_nodes] = first, last
            tree.depth[n_nodes] = tree.depth[node] + 1
            pending.append(n_nodes)
            n_nodes += 1
    return n_nodes


@_inlined
def _summarise(points: np.ndarray, low: np.ndarray, high: np.ndarray, total: np.ndarray) -> None:
    for j in range(len(low)):
        low[j], high[j], total[j] = np.inf, -np.inf, 0.0
    for i in range(len(points)):
        for j in range(len(low)):
            low[j] = min(low[j], points[i, j])
            high[j] = max(high[j], points[i, j])
            total[j] += points[i, j]


@_inlined
def _longest_side(low: np.ndarray, high: np.ndarray) -> int:
    axis = 0
    for j in range(len(low)):
        if high[j] - low[j] > high[axis] - low[axis]:
            axis = j
    return axis


@_inlined
def _partition(points: np.ndarray, rows: np.ndarray, axis: int, cut: float) -> int:
    """Move the points up to `cut` to the front, and count them."""
    front, back = 0, len(points) - 1
    while front <= back:
        if points[front, axis] <= cut:
            front += 1
        elif points[back, axis] > cut:
            back -= 1
        else:
            rows[front], rows[back] = rows[back], rows[front]
            for j in range(points.shape[1]):
                points[front, j], points[back, j] = points[back, j], points[front, j]
    return front


@_compiled
def _filter(
    tree: KdTree, centers: np.ndarray, state: _Assignment, iteration: int, n_levels: int
) -> tuple[int, int]:
    """Assign all points. Returns the numbers of changed labels and of distances."""
    # Row t holds the candidates for the nodes at depth t of the current path, lowest index first.
    candidates = np.empty((n_levels, len(centers)), np.int64)
    n_candidates = np.full(n_levels, len(centers))
    for center in range(len(centers)):
        candidates[0, center] = center
    middle = np.empty(centers.shape[1])
    n_changed = n_distances = 0
    pending = [0]
    while pending:
        node = pending.pop()
        depth = tree.depth[node]
        given, kept = candidates[depth, : n_candidates[depth]], candidates[depth + 1]
        n_kept = _prune(tree.low[node], tree.high[node], centers, given, kept, middle)
        n_candidates[depth + 1] = n_kept
        n_distances += 2 * len(given) - 1
        if n_kept == 1:
            n_changed += _assign_node(tree, node, kept[0], state, iteration)
        elif tree.left[node] == 0:
            n_changed += _assign_points(tree, node, centers, kept[:n_kept], state)
            n_distances += n_kept * (tree.stop[node] - tree.start[node])
        else:
            pending.append(tree.left[node] + 1)
            pending.append(tree.left[node])
    return n_changed, n_distances


@_inlined
def _prune(
    low: np.ndarray,
    high: np.ndarray,
    centers: np.ndarray,
    given: np.ndarray,
    kept: np.ndarray,
    middle: np.ndarray,
) -> int:
    """Drop each centre that loses, in the whole box, to the one nearest to the box's middle."""
    for j in range(len(low)):
        middle[j] = (low[j] + high[j]) / 2
    best = _nearest(middle, centers, given)
    n_kept = 0
    for center in given:
        to_center = to_best = 0.0
        if center != best:
            for j in range(len(low)):
                top, bottom = high[j], low[j]
                corner = top if centers[center, j] > centers[best, j] else bottom
                to_center += (centers[center, j] - corner) ** 2
                to_best += (centers[best, j] - corner) ** 2
        if to_center <= to_best * _ROUNDING_MARGIN:
            kept[n_kept] = center
            n_kept += 1
    return n_kept


@_inlined
def _nearest(point: np.ndarray, centers: np.ndarray, candidates: np.ndarray) -> int:
    best, least = 0, np.inf
    for center in candidates:
        squared = 0.0
        for j in range(len(point)):
            squared += (point[j] - centers[center, j]) ** 2
        if squared < least:
            best, least = center, squared
    return best


@_inlined
def _assign_node(tree: KdTree, node: int, center: int, state: _Assignment, iteration: int) -> int:
    for j in range(tree.total.shape[1]):
        state.sums[center, j] += tree.total[node, j]
    state.sizes[center] += tree.stop[node] - tree.start[node]
    n_changed = 0
    if state.owner[node] != center or state.owned_at[node] != iteration - 1:
        for point in range(tree.start[node], tree.stop[node]):
            n_changed += state.labels[point] != center
            state.labels[point] = center
    state.owner[node], state.owned_at[node] = center, iteration
    return n_changed


@_inlined
def _assign_points(
    tree: KdTree, node: int, centers: np.ndarray, candidates: np.ndarray, state: _Assignment
) -> int:
    n_changed = 0
    for point in range(tree.start[node], tree.stop[node]):
        center = _nearest(tree.points[point], centers, candidates)
        for j in range(centers.shape[1]):
            state.sums[center, j] += tree.points[point, j]
        state.sizes[center] += 1
        n_changed += state.labels[point] != center
        state.labels[point] = center
    return n_changed
