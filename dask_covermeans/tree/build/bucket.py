"""Build a tree, or one subtree of a larger one, in memory."""

from typing import Any

import numpy as np

from ...runtime import simd
from ...runtime.arithmetic import read_only
from ...runtime.jit import inline, kernel
from ...runtime.simd import at
from ..arrays import MAX_DEPTH, TreeArrays
from .fill import fill_inner_nodes, fill_leaves
from .split import (
    MAX_CHILDREN,
    Node,
    Split,
    TreeSettings,
    choose_children,
    empty_split,
    is_leaf,
    parent_distance_of_child,
    radius_around,
    route_rows,
    sample_position,
    sample_size,
    stalls_of_child,
)

_NODE = np.dtype(
    [
        *((name, np.int64) for name in ("start", "stop", "parent", "routing_row", "stalls")),
        ("radius", np.float64),
        ("parent_distance", np.float64),
    ]
)
_ROOT_ROUTING = -1  # the root's routing object need not be one of these rows
_VALUES_PER_CALL = 2**26  # kernels return this often, so that Ctrl-C is heard


class TooManyNodesError(Exception):
    """The tree would have more nodes than the caller has memory for."""


def build_arrays(
    points: np.ndarray,
    weights: np.ndarray | None,
    rows: np.ndarray,
    settings: TreeSettings,
    dtype: Any,
    root: Node | None = None,
    max_nodes: int | None = None,
) -> TreeArrays:
    """Build the tree over ``points``, which ``dtype`` must hold exactly.

    ``root`` describes the node of a larger tree that these rows belong to. Beside its input and
    its result the build takes 17 bytes for each row and at most 170 for each node.
    """
    points = read_only(points)
    settings = TreeSettings(float(settings.base), int(settings.leaf_size))
    if root is None:
        root = Node(len(points), points[0], radius_around(points[0], points))
    order, nodes = _arrange(points, root, settings, max_nodes)

    n_nodes, n_features = len(nodes), points.shape[1]
    routing = points.take(nodes["routing_row"], axis=0).astype(dtype, copy=False)
    routing[nodes["routing_row"] == _ROOT_ROUTING] = root.routing
    tree = TreeArrays(
        points=np.empty(points.shape, dtype),
        rows=rows.take(order),
        weights=np.empty(0) if weights is None else weights.take(order),
        point_distance=np.empty(len(points), np.float32),
        routing=routing,
        radius=nodes["radius"].copy(),
        parent_distance=nodes["parent_distance"].copy(),
        start=nodes["start"].copy(),
        stop=nodes["stop"].copy(),
        end=np.arange(1, n_nodes + 1),
        sums=np.empty((n_nodes, 2, n_features + 1)),
        scatter=np.empty(n_nodes),
    )
    _find_subtree_ends(nodes, tree.end)
    pauses = np.arange(0, len(points), max(1, _VALUES_PER_CALL // n_features))
    firsts = np.searchsorted(tree.start, pauses).tolist()
    for first, stop in zip(firsts, [*firsts[1:], n_nodes], strict=True):
        fill_leaves(tree, points, order, first, stop, np.empty((1, n_features)))
    fill_inner_nodes(tree.sums, tree.scatter, tree.end)
    return tree.frozen()


def _arrange(
    points: np.ndarray, root: Node, settings: TreeSettings, max_nodes: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The tree order of the rows, and the nodes in depth-first order."""
    n_rows = len(points)
    order = np.arange(n_rows)
    buffers = (np.empty(n_rows, np.int64), np.empty(n_rows, np.uint8))
    split = empty_split(points.shape[1])
    root_routing = np.array(root.routing, np.float64)
    pending = np.empty(MAX_DEPTH * MAX_CHILDREN, _NODE)
    pending[0] = (0, n_rows, -1, _ROOT_ROUTING, root.stalls, root.radius, root.parent_distance)
    nodes = np.empty(16 + 4 * n_rows // max(settings.leaf_size, 16), _NODE)
    n_pending, n_nodes = 1, 0
    while n_pending:
        if n_nodes == len(nodes):
            nodes = np.concatenate([nodes, np.empty(n_nodes // 2, _NODE)])
        n_pending, n_nodes = _grow(
            points,
            root_routing,
            order,
            buffers,
            split,
            settings,
            pending,
            n_pending,
            nodes,
            n_nodes,
        )
        if max_nodes is not None and n_nodes > max_nodes:
            raise TooManyNodesError
    return order, nodes[:n_nodes]


@inline
def _take_sample(
    points: np.ndarray, rows: np.ndarray, settings: TreeSettings, sample: np.ndarray
) -> None:
    n_sampled = sample_size(len(rows), settings)
    for slot in range(n_sampled):
        row = rows[sample_position(len(rows), n_sampled, slot)]
        for feature in range(points.shape[1]):
            sample[slot + 1, feature] = points[row, feature]


@inline
def _sort_by_child(
    rows: np.ndarray, children: np.ndarray, next_place: np.ndarray, spare: np.ndarray
) -> None:
    for i in range(len(rows)):
        child = at(children, i)
        spare[np.uint64(next_place[child])] = at(rows, i)
        next_place[child] += 1
    for i in range(len(rows)):
        rows[i] = spare[i]


@kernel
def _grow(
    points: np.ndarray,
    root_routing: np.ndarray,
    order: np.ndarray,
    buffers: tuple[np.ndarray, np.ndarray],
    split: Split,
    settings: TreeSettings,
    pending: np.ndarray,
    n_pending: int,
    nodes: np.ndarray,
    n_nodes: int,
) -> tuple[int, int]:
    """Move nodes from the ``pending`` stack to ``nodes``, and push their children."""
    spare, children = buffers
    n_features = points.shape[1]
    work = 0
    while n_pending and n_nodes < len(nodes) and work < _VALUES_PER_CALL:
        n_pending -= 1
        nodes[n_nodes] = pending[n_pending]
        node = nodes[n_nodes]
        n_nodes += 1
        rows = order[node.start : node.stop]
        n_rows = len(rows)
        if is_leaf(n_rows, node.radius, node.stalls, n_features, settings):
            continue
        work += n_rows * n_features

        for feature in range(n_features):
            inherited = node.routing_row == _ROOT_ROUTING
            value = root_routing[feature] if inherited else points[node.routing_row, feature]
            split.sample[0, feature] = value
        _take_sample(points, rows, settings, split.sample)
        method, n_children = choose_children(split, n_rows, node.radius, node.stalls, settings)
        route_rows(split, method, n_children, points, rows, np.int64(0), n_rows, children)

        place = n_rows
        for child in range(n_children - 1, -1, -1):
            count = split.counts[child]
            place -= count
            split.counts[child] = place
            if count == 0:
                continue
            pushed = pending[n_pending]
            n_pending += 1
            pushed.start, pushed.stop = node.start + place, node.start + place + count
            pushed.parent = n_nodes - 1
            pushed.routing_row = node.routing_row
            if split.chosen[child] > 0:
                slot = split.chosen[child] - 1
                n_sampled = sample_size(n_rows, settings)
                pushed.routing_row = rows[sample_position(n_rows, n_sampled, slot)]
            pushed.stalls = stalls_of_child(node.stalls, n_rows, count)
            pushed.radius = simd.sqrt(split.squared_radii[child])
            pushed.parent_distance = parent_distance_of_child(split, child)
        _sort_by_child(rows, children, split.counts, spare)
    return n_pending, n_nodes


@kernel
def _find_subtree_ends(nodes: np.ndarray, end: np.ndarray) -> None:
    for node in range(len(nodes) - 1, 0, -1):
        parent = nodes[node].parent
        end[parent] = max(end[parent], end[node])
