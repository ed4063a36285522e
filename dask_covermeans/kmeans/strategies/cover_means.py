"""The paper's Cover-means. Equation numbers are those of Lang and Schubert (2023).

Invariant: a node's candidates include the nearest centre of each of its points.
"""

from typing import NamedTuple

import numpy as np

from ...runtime import simd
from ...runtime.arithmetic import (
    ROUNDING,
    UNDERFLOW,
    aligned,
    distance,
    padded_down,
    padded_up,
    prefetch_row,
    squared_distance,
    squared_distances_to_lanes,
)
from ...runtime.jit import bundle, inline, kernel
from ...runtime.simd import LANES, at, splat
from ...tree.arrays import MAX_DEPTH
from ...tree.view import TreeView
from ..assignment import DISTANCES, UNASSIGNED, Assignment, beats, nearest_among, set_label
from ..subtrees import DEPTH, MIXED, NODE, bisector_clearance, check_depth, claim_node, take_tile
from ..workspace import Workspace
from .neighbours import separation_table
from .two_bounds import PointBounds

_FRAME = np.dtype(
    [
        *((name, np.int64) for name in ("end", "first", "stop")),  # first:stop, the candidates
        ("upper", np.float64),  # from any point of the node to the first candidate
        ("lower", np.float64),  # from any point of the node to any centre dropped so far
        ("runner_up", np.int64),  # the dropped centre with that bound
    ]
)
_NO_BOUNDS = PointBounds(np.empty(0), np.empty(0), np.empty(0, np.int32))


@bundle
class Walk(NamedTuple):
    cursor: np.ndarray
    frames: np.ndarray
    candidates: np.ndarray  # a stack of lists, each with its nearest centre first
    squared: np.ndarray  # from each list's routing object to its candidates
    owners: np.ndarray
    centers: np.ndarray
    separations: np.ndarray
    counters: np.ndarray
    tile: np.ndarray  # (1, n_features, LANES), eight points of a leaf


class CoverMeans:
    def __init__(self, workspace: Workspace, state: Assignment) -> None:
        self._workspace, self._state = workspace, state
        n_clusters = len(state.sums)
        self._owners = workspace.allocate(workspace.tree.end.shape, np.int32, fill=UNASSIGNED)
        self._candidates = np.empty((MAX_DEPTH + 1) * n_clusters, np.int32)
        self._squared = np.empty(len(self._candidates))
        self._candidates[:n_clusters], self._squared[:n_clusters] = np.arange(n_clusters), 0.0

    def assign(
        self, centers: np.ndarray, movement: np.ndarray, bounds: PointBounds = _NO_BOUNDS
    ) -> None:
        """Assign, and write every point's bounds (Eq. 15-18) if given arrays for them."""
        tree, state = self._workspace.view, self._state
        walk = Walk(
            cursor=np.zeros(2, np.int64),
            frames=np.zeros(MAX_DEPTH + 1, _FRAME),
            candidates=self._candidates,
            squared=self._squared,
            owners=self._owners,
            centers=centers,
            separations=separation_table(centers),
            counters=state.counters,
            tile=aligned((1, centers.shape[1], LANES), np.float64),
        )
        state.counters[DISTANCES] += walk.separations.size
        walk.frames[0] = (len(tree.end) + 1, 0, len(centers), np.inf, np.inf, 0)
        for _, stop in self._workspace.node_windows(walk.cursor):
            while walk.cursor[NODE] < stop:
                _walk(tree, state, walk, bounds, stop)


@inline
def _separation(walk: Walk, a: int, b: int) -> float:
    if len(walk.separations):
        return simd.at(walk.separations, a * len(walk.separations) + b)
    walk.counters[DISTANCES] += 1
    return distance(walk.centers, a, walk.centers, b)


@inline
def _measure(walk: Walk, points: np.ndarray, point: int, center: int) -> float:
    walk.counters[DISTANCES] += 1
    return squared_distance(points, point, walk.centers, center)


@inline
def _nearest_possible(squared: float, radius: float) -> float:
    """Eq. 6 and 8: how near a centre can be to a point within ``radius`` of the measured one."""
    return padded_down(simd.sqrt(squared)) - padded_up(radius)


@inline
def _beyond_neighbour(separation: float, upper: float) -> float:
    """Eq. 9: the same, from the centre's distance to another that is within ``upper``."""
    return padded_down(separation) - upper


@inline
def _drop(frame: np.void, center: int, lower: float) -> None:
    if lower < frame["lower"]:
        frame["lower"], frame["runner_up"] = lower, center


@inline
def _keep_near_bisector(walk: Walk, source: np.void, frame: np.void, radius: float) -> None:
    """Eq. 10-12: copy those candidates that may beat the first within ``radius``."""
    first, stop, kept = source["first"], source["stop"], frame["first"]
    best, best_squared = walk.candidates[first], walk.squared[first]
    for i in range(first, stop):
        center, squared = walk.candidates[i], walk.squared[i]
        if i > first:
            separation = _separation(walk, best, center)
            if bisector_clearance(best_squared, squared, separation, radius) > 0.0:
                past_bisector = padded_down(0.5 * separation)
                _drop(frame, center, max(_nearest_possible(squared, radius), past_bisector))
                continue
        walk.candidates[kept], walk.squared[kept] = center, squared
        kept += 1
    frame["stop"] = kept
    frame["upper"] = padded_up(simd.sqrt(best_squared) + radius)


@inline
def _remeasure(
    walk: Walk, frame: np.void, points: np.ndarray, point: int, radius: float, offset: float
) -> None:
    """Eq. 13-14: drop each candidate or measure it from a new middle, ``offset`` away."""
    first = frame["first"]
    best = walk.candidates[first]
    best_squared = walk.squared[first] = _measure(walk, points, point, best)
    upper = padded_up(simd.sqrt(best_squared) + radius)
    kept = first + 1
    for i in range(first + 1, frame["stop"]):
        center = walk.candidates[i]
        lower = max(
            _nearest_possible(walk.squared[i], offset + radius),
            _beyond_neighbour(_separation(walk, best, center), upper),
        )
        if lower > upper:
            _drop(frame, center, lower)
            continue
        squared = _measure(walk, points, point, center)
        if beats(squared, center, best_squared, best):
            best, best_squared, center, squared = center, squared, best, best_squared
            walk.candidates[first], walk.squared[first] = best, best_squared
            upper = padded_up(simd.sqrt(best_squared) + radius)
        walk.candidates[kept], walk.squared[kept] = center, squared
        kept += 1
    frame["stop"], frame["upper"] = kept, upper


@inline
def _inherit(walk: Walk, parent: np.void, frame: np.void, reach: float) -> bool:
    """Start a child from its parent's distances. True if it needs some of its own."""
    frame["first"] = parent["stop"]
    frame["lower"], frame["runner_up"] = parent["lower"], parent["runner_up"]
    if parent["stop"] - parent["first"] == 1:  # settled above, perhaps without measuring there
        walk.candidates[frame["first"]] = walk.candidates[parent["first"]]
        frame["stop"], frame["upper"] = frame["first"] + 1, parent["upper"]
        return False
    _keep_near_bisector(walk, parent, frame, reach)
    return frame["stop"] - frame["first"] > 1


@inline
def _hand_over(bounds: PointBounds, point: int, frame: np.void) -> None:
    bounds.upper[point], bounds.lower[point] = frame["upper"], frame["lower"]
    bounds.runner_up[point] = frame["runner_up"]


@inline
def _assign_leaf(
    tree: TreeView, state: Assignment, walk: Walk, bounds: PointBounds, leaf: int, frame: np.void
) -> None:
    """Each point is a child of radius 0. Eight at a time meet the candidates that Eq. 9 leaves."""
    candidates, stop = walk.candidates[frame["first"] : frame["stop"]], at(tree.stop, leaf)
    nearby, hands_over = candidates[0], len(bounds.upper) > 0
    for first in range(at(tree.start, leaf), stop, LANES):
        count = min(LANES, stop - first)
        for row in range(first + 2 * LANES, first + 3 * LANES):
            prefetch_row(tree.points.values, row)
        take_tile(tree.points, first, count, walk.tile)
        best, second = squared_distances_to_lanes(walk.centers, nearby, walk.tile, 0), splat(np.inf)
        nearest = runner_up = splat(nearby)
        upper = padded_up(simd.sqrt(simd.greatest(simd.keep_first(best, count))))
        walk.counters[DISTANCES] += count
        for center in candidates[1:]:
            if (
                _beyond_neighbour(_separation(walk, nearby, center), upper) > upper
                and not hands_over
            ):
                continue
            walk.counters[DISTANCES] += count
            squared = squared_distances_to_lanes(walk.centers, center, walk.tile, 0)
            runner_up = simd.select(squared < second, splat(center), runner_up)
            runner_up = simd.select(squared < best, nearest, runner_up)
            nearest = simd.select(squared < best, splat(center), nearest)
            second = simd.minimum(second, simd.maximum(squared, best))
            best = simd.minimum(squared, best)
        close = simd.bits(second - best <= best * splat(8.0 * ROUNDING) + splat(UNDERFLOW**2))
        unchanged = simd.bits(simd.load_first(state.labels, first, count) == nearest)
        pending = (close | ~unchanged | -int(hands_over)) & ((1 << count) - 1)
        while pending:
            lane = simd.lowest_bit(pending)
            point, label, rival = first + lane, simd.lane(nearest, lane), simd.lane(runner_up, lane)
            own, other = simd.lane(best, lane), simd.lane(second, lane)
            if close >> lane & 1:
                winner, squared_to_winner = nearest_among(
                    tree.points, point, walk.centers, candidates
                )
                rival = rival if winner == label else label
                label, own, other = winner, squared_to_winner, own
            set_label(tree, state, point, label)
            if hands_over:
                _hand_over(bounds, point, frame)
                bounds.upper[point], lower = (
                    padded_up(simd.sqrt(own)),
                    padded_down(simd.sqrt(other)),
                )
                if lower < frame["lower"]:
                    bounds.lower[point], bounds.runner_up[point] = lower, rival
            pending &= pending - 1


@kernel
def _walk(tree: TreeView, state: Assignment, walk: Walk, bounds: PointBounds, stop: int) -> None:
    node, depth = walk.cursor[NODE], walk.cursor[DEPTH]
    pause = walk.counters[DISTANCES] + 2**28 // (8 + tree.routing.shape[1])  # to hear Ctrl-C
    while node < stop and walk.counters[DISTANCES] < pause:
        while node == walk.frames[depth]["end"]:
            depth -= 1
        check_depth(depth + 1)
        parent, frame = walk.frames[depth], walk.frames[depth + 1]
        radius, is_leaf = tree.radius[node], tree.end[node] == node + 1
        offset = tree.parent_distance[node] if node else np.inf
        # A child on its parent's routing object has all its distances already.
        if _inherit(walk, parent, frame, offset + radius) and offset > 0.0:
            _remeasure(walk, frame, tree.routing, node, radius, offset)
            _keep_near_bisector(walk, frame, frame, radius)

        done = is_leaf
        if frame["stop"] - frame["first"] > 1:
            walk.owners[node] = MIXED
            if is_leaf:
                _assign_leaf(tree, state, walk, bounds, node, frame)
        else:
            label = walk.candidates[frame["first"]]
            claimed = claim_node(tree, state, walk.owners, node, label)
            if not len(bounds.upper):
                done = claimed
            elif is_leaf:
                for point in range(tree.start[node], tree.stop[node]):
                    _hand_over(bounds, point, frame)
        if done:
            node = tree.end[node]
        else:
            frame["end"] = tree.end[node]
            node, depth = node + 1, depth + 1
    walk.cursor[NODE], walk.cursor[DEPTH] = node, depth
