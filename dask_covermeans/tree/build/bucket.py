"""Build a tree, or one subtree of a larger one, in memory."""

import numpy as np
from numpy.typing import DTypeLike

from ...runtime.arithmetic import read_only
from ..arrays import TreeArrays
from .arrange import INHERITED, VALUES_PER_CALL, Arrangement
from .fill import fill_inner_nodes, fill_leaves
from .split import Node, TreeSettings, radius_around
from .top import TopTree, plan_top


def build_arrays(
    points: np.ndarray,
    weights: np.ndarray | None,
    rows: np.ndarray,
    settings: TreeSettings,
    dtype: DTypeLike,
    root: Node | None = None,
    max_nodes: int | None = None,
) -> TreeArrays:
    """Build the tree over ``points``, which ``dtype`` must hold exactly.

    ``root`` describes the node of a larger tree that these rows belong to. Beside its input and
    its result the build takes 17 bytes for each row and at most 170 for each node.
    """
    points = read_only(points)
    settings = TreeSettings(float(settings.base), int(settings.leaf_size))
    top = None
    if root is None:
        root = Node(len(points), points[0], radius_around(points[0], points))
        root, top = plan_top(root, lambda positions: points[positions], settings)
    if top is None:
        arrangement = Arrangement(points, np.arange(len(points)), settings, max_nodes)
        arrangement.add_subtree(root)
    else:
        order = np.argsort(top.route(points).astype(np.uint16), kind="stable")  # a radix sort
        arrangement = Arrangement(points, order, settings, max_nodes)
        _add_planned(arrangement, top, 0, 0, -1)
    order, nodes = arrangement.order, arrangement.nodes

    n_nodes, n_features = len(nodes), points.shape[1]
    routing = points.take(nodes["routing_row"], axis=0).astype(dtype, copy=False)
    routing[nodes["routing_row"] == INHERITED] = root.routing
    tree = TreeArrays(
        points=np.empty(points.shape, dtype),
        rows=rows.take(order).astype(np.int64, copy=False),
        weights=np.empty(0) if weights is None else weights.take(order),
        point_distance=np.empty(len(points), np.float32),
        routing=routing,
        radius=nodes["radius"].copy(),
        parent_distance=nodes["parent_distance"].copy(),
        start=nodes["start"].copy(),
        stop=nodes["stop"].copy(),
        end=arrangement.ends(),
        sums=np.empty((n_nodes, 2, n_features + 1)),
        scatter=np.empty(n_nodes),
    )
    pauses = np.arange(0, len(points), max(1, VALUES_PER_CALL // n_features))
    firsts = np.searchsorted(tree.start, pauses).tolist()
    for first, stop in zip(firsts, [*firsts[1:], n_nodes], strict=True):
        fill_leaves(tree, points, order, first, stop, np.empty((1, n_features)))
    fill_inner_nodes(tree.sums, tree.scatter, tree.end)
    return tree.frozen()


def _add_planned(
    arrangement: Arrangement, top: TopTree, index: int, start: int, parent: int
) -> None:
    place = (start, parent, top.routing_rows[index])
    if not (children := top.children(index)):
        return arrangement.add_subtree(top.node(index), *place)
    parent = arrangement.add_node(top.node(index), *place)
    for child in children:
        _add_planned(arrangement, top, child, start, parent)
        start += top.node(child).n_rows
