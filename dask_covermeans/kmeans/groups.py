"""One lower bound for each group of centres: Elkan's method for groups of one, else Yinyang.

Bounds are stored plus the distance their centres had travelled by then, so an iteration rewrites
only those that fail. In front of them stands one margin for each point, as in Hamerly's method.
Lengths are in the screen's units.
"""

from typing import Any, NamedTuple

import numpy as np

from ..runtime import simd
from ..runtime.arithmetic import whole_vectors
from ..runtime.jit import inline, kernel, subroutine
from ..runtime.simd import LANES, at, load, splat, store
from ..tree.arrays import TreeArrays
from ..tree.split import read_only
from .assignment import DISTANCES, Assignment, nearest_among, set_label
from .screen import (
    BATCH,
    DATA_REACH,
    INFINITY,
    Screen,
    add_finalists,
    lower_bound,
    lower_bounds,
    nearest_screened,
    new_screen,
    place_centers,
    screen_batch,
    screen_block,
    screen_one,
    squared_reach,
    take_point,
    upper_bound,
)
from .workspace import MAX_TABLE_ENTRIES, Workspace

_DOWN = np.float32(1 - 2.0**-21)  # outweighs the rounding of a float32 sum and a later difference
_QUEUE = 512
_AHEAD = 4


class Bounds(NamedTuple):
    group_size: int  # 1, or a multiple of LANES
    n_groups: int
    margin: np.ndarray  # (n_samples,) least lower bound - upper bound + drift[label]
    upper: np.ndarray  # (n_samples,) upper bound - travel[label]
    lower: np.ndarray  # (n_samples, whole vectors) float32, lower bound + group_travel
    travel: np.ndarray  # (k,) total movement
    drift: np.ndarray  # (k,) total loss of margin
    group_travel: np.ndarray  # (whole vectors,) float32
    separation: np.ndarray  # (k or 0, whole vectors) float32, from each centre to each group
    queue: np.ndarray
    searched: np.ndarray  # the groups that one point had to search
    minima: np.ndarray


def bound_bytes(n_clusters: int, group_size: int) -> int:
    """Memory for each point."""
    return 16 + 4 * whole_vectors(-(-n_clusters // group_size))


class GroupBounds:
    def __init__(self, workspace: Workspace, state: Assignment, group_size: int) -> None:
        self._workspace, self._state = workspace, state
        n_samples, n_features = workspace.tree.points.shape
        n_clusters = len(state.sums)
        n_groups = -(-n_clusters // group_size)
        width = whole_vectors(n_groups)
        table_pays = n_clusters**2 * n_features <= 8 * n_samples * (width + n_features)
        has_table = table_pays and n_clusters * width <= 2 * MAX_TABLE_ENTRIES
        self._screen: Screen | None = None
        self._bounds = Bounds(
            group_size=group_size,
            n_groups=n_groups,
            margin=workspace.allocate((n_samples,), np.float64),
            upper=workspace.allocate((n_samples,), np.float64),
            lower=workspace.allocate((n_samples, width), np.float32),
            travel=np.zeros(n_clusters),
            drift=np.zeros(n_clusters),
            group_travel=np.zeros(width, np.float32),
            separation=np.empty((n_clusters if has_table else 0, width), np.float32),
            queue=np.empty(_QUEUE + 1, np.int64),
            searched=np.empty(width, np.int64),
            minima=np.full(width, np.inf, np.float32),
        )

    def assign(self, centers: np.ndarray, movement: np.ndarray) -> None:
        tree, state, bounds = self._workspace.tree, self._state, self._bounds
        # A jump from far outside the data would leave the float32 totals too coarse for good.
        if self._screen is None or float(movement.max()) * self._screen.scale > 16 * DATA_REACH:
            order = (
                None if bounds.group_size == 1 else _neighbourly_order(centers, bounds.group_size)
            )
            self._screen = new_screen(centers, float(tree.radius[0]), order)
            for totals in (bounds.travel, bounds.drift, bounds.group_travel):
                totals.fill(0)
            assign_window = _assign_afresh
        else:
            place_centers(self._screen, centers)
            _record_movement(self._screen, bounds, movement)
            if len(bounds.separation):
                _measure_separation(self._screen, bounds, read_only(centers))
                state.counters[DISTANCES] += len(centers) ** 2
            assign_window = _assign_by_bounds
        for start, stop in self._workspace.point_windows(bounds.lower[0].nbytes, len(centers)):
            assign_window(tree, state, self._screen, bounds, centers, start, stop)


def _neighbourly_order(centers: np.ndarray, group_size: int) -> np.ndarray:
    """Order the centres so that each group lies close together, by halving along the main axis."""
    if len(centers) <= group_size:
        return np.arange(len(centers))
    spread = centers - centers.mean(axis=0)
    spread /= np.abs(spread).max() or 1.0
    along = np.einsum("ij,j->i", spread, spread[np.einsum("ij,ij->i", spread, spread).argmax()])
    for _ in range(3):  # power iteration; einsum, because BLAS would start threads
        axis = np.einsum("ij,i->j", spread, along / (np.abs(along).max() or 1.0))
        along = np.einsum("ij,j->i", spread, axis)
    half = -(-len(centers) // group_size) // 2 * group_size
    sides = np.split(np.argsort(along, kind="stable"), [half])
    return np.concatenate([side[_neighbourly_order(centers[side], group_size)] for side in sides])


@kernel
def _record_movement(screen: Screen, bounds: Bounds, movement: np.ndarray) -> None:
    largest = runner_up = 0.0
    for step in movement:
        largest, runner_up = max(largest, step), max(runner_up, min(largest, step))
    for center in range(len(movement)):
        step = movement[center]
        others = runner_up if step == largest else largest
        bounds.travel[center] = _grown(bounds.travel[center], step * screen.scale, 2.0**-50)
        bounds.drift[center] = _grown(
            bounds.drift[center], (step + others) * screen.scale, 2.0**-50
        )
    for group in range(bounds.n_groups):
        step = 0.0
        first = group * bounds.group_size
        for slot in range(first, min(first + bounds.group_size, len(movement))):
            step = max(step, movement[screen.center_in_slot[slot]] * screen.scale)
        bounds.group_travel[group] = _grown(np.float64(bounds.group_travel[group]), step, 2.0**-22)


@inline
def _grown(total: float, step: float, rounding: float) -> float:
    return (total + step) * (1.0 + rounding) + 2.0**-100 if step else total


@inline
def _group_minimum(screen: Screen, bounds: Bounds, place: int, group: int) -> np.float32:
    n_slots = screen.squared.shape[1]
    first = group * bounds.group_size
    smallest = load(screen.squared, place * n_slots + first)
    for slot in range(first + LANES, min(first + bounds.group_size, n_slots), LANES):
        smallest = simd.minimum(smallest, load(screen.squared, place * n_slots + slot))
    return simd.least(smallest)


@subroutine
def _bound_every_group(
    screen: Screen, bounds: Bounds, place: int, own_slot: int, lower: np.ndarray, row: int
) -> np.float32:
    """Write a screened point's lower bounds to ``lower[row]``, and return the least."""
    width = lower.shape[1]
    screen.squared[place, own_slot] = INFINITY
    minima = screen.squared[place]
    if bounds.group_size > 1:
        minima = bounds.minima
        for group in range(bounds.n_groups):
            minima[group] = _group_minimum(screen, bounds, place, group)
    smallest = splat(INFINITY)
    for group in range(0, width, LANES):
        values = lower_bounds(screen, load(minima, group), screen.slack[place]) * splat(_DOWN)
        store(lower, row * width + group, values)
        smallest = simd.minimum(smallest, values)
    return simd.least(smallest)


@kernel
def _measure_separation(screen: Screen, bounds: Bounds, centers: np.ndarray) -> None:
    for first in range(0, len(centers), BATCH):
        count = min(BATCH, len(centers) - first)
        screen_batch(screen, centers, first, count)
        for place in range(count):
            own_slot = screen.slot_of_center[first + place]
            _bound_every_group(screen, bounds, place, own_slot, bounds.separation, first + place)


@kernel
def _assign_afresh(
    tree: TreeArrays,
    state: Assignment,
    screen: Screen,
    bounds: Bounds,
    centers: np.ndarray,
    start: int,
    stop: int,
) -> None:
    for first in range(start, stop, BATCH):
        count = min(BATCH, stop - first)
        screen_batch(screen, tree.points, first, count)
        for place in range(count):
            point = first + place
            label = nearest_screened(screen, place, tree.points, point, centers)
            slot = screen.slot_of_center[label]
            upper = upper_bound(screen, screen.squared[place, slot], screen.slack[place])
            lower = _bound_every_group(screen, bounds, place, slot, bounds.lower, point)
            _remember(bounds, point, label, upper, lower)
            set_label(tree, state, point, label)
    state.counters[DISTANCES] += (stop - start) * len(centers)


@inline
def _remember(bounds: Bounds, point: int, label: int, upper: np.float32, lower: np.float32) -> None:
    row = np.uint64(point)
    bounds.upper[row] = np.float64(upper) - at(bounds.travel, label)
    bounds.margin[row] = np.float64(lower) - np.float64(upper) + at(bounds.drift, label)


@inline
def _current_lower(bounds: Bounds, point: int, label: int, group: int, upper: np.float32) -> Any:
    """Eight groups' bounds: the stored ones, or what Eq. 4 gives from the point's own centre."""
    width = bounds.lower.shape[1]
    lower = load(bounds.lower, point * width + group) - load(bounds.group_travel, group)
    if len(bounds.separation):
        return simd.maximum(load(bounds.separation, label * width + group) - splat(upper), lower)
    return lower


@inline
def _store_lower(bounds: Bounds, point: int, group: int, lower: np.float32) -> None:
    stored = (lower + at(bounds.group_travel, group)) * _DOWN
    bounds.lower[np.uint64(point), np.uint64(group)] = stored


@inline
def _search_group(screen: Screen, bounds: Bounds, group: int, label: int) -> np.float32:
    """Screen a group, and return the least value of any centre but the point's own."""
    if bounds.group_size == 1:
        squared = screen_one(screen, group)
        screen.squared[0, np.uint64(group)] = squared
        return squared
    smallest = splat(INFINITY)
    slot = group * bounds.group_size
    stop = min(slot + bounds.group_size, len(screen.center_in_slot))
    while slot < stop:
        is_own = load(screen.center_in_slot, slot) == splat(np.int32(label))
        values = simd.select(is_own, splat(INFINITY), screen_block(screen, slot >> 3))
        store(screen.squared, slot, values)
        smallest = simd.minimum(smallest, values)
        slot += LANES
    return simd.least(smallest)


@subroutine
def _settle_contest(
    tree: TreeArrays,
    state: Assignment,
    screen: Screen,
    bounds: Bounds,
    centers: np.ndarray,
    point: int,
    n_searched: int,
    own: np.float32,
    rival: np.float32,
    slack: np.float32,
) -> None:
    """Another centre may be nearer: decide exactly, and mend the bounds if it is."""
    label, size = np.int64(state.labels[point]), bounds.group_size
    reach = squared_reach(screen, upper_bound(screen, min(own, rival), slack), slack)
    screen.finalists[0] = label
    count = np.int64(1)
    for group in bounds.searched[:n_searched]:
        for slot in range(group * size, min((group + 1) * size, len(centers))):
            if screen.squared[0, slot] <= reach and screen.center_in_slot[slot] != label:
                count = add_finalists(screen, slot, np.int64(1), count)
    winner = nearest_among(tree.points, point, centers, screen.finalists[:count])[0]
    if winner != label:
        slot = screen.slot_of_center[winner]
        upper = upper_bound(screen, screen.squared[0, slot], slack)
        screen.squared[0, slot] = INFINITY
        others = (
            INFINITY if size == 1 else _group_minimum(screen, bounds, np.int64(0), slot // size)
        )
        _store_lower(bounds, point, slot // size, lower_bound(screen, others, slack))
        old_group = screen.slot_of_center[label] // size
        kept = bounds.lower[point, old_group]
        _store_lower(bounds, point, old_group, lower_bound(screen, own, slack))
        bounds.lower[point, old_group] = min(kept, bounds.lower[point, old_group])
        _remember(bounds, point, winner, upper, np.float32(0))
        set_label(tree, state, point, winner)


@inline
def _reassign(
    tree: TreeArrays,
    state: Assignment,
    screen: Screen,
    bounds: Bounds,
    centers: np.ndarray,
    point: int,
) -> int:
    """Search the groups that the bounds cannot rule out. Returns the distances computed."""
    label = np.int64(at(state.labels, point))
    slack = take_point(screen, tree.points, point, np.int64(0))
    own = screen_one(screen, at(screen.slot_of_center, label))
    upper = upper_bound(screen, own, slack)

    n_searched = 0
    unsearched = splat(INFINITY)
    for stretch in range(0, bounds.n_groups, 64):
        failing = 0
        for group in range(stretch, min(stretch + 64, bounds.n_groups), LANES):
            lower = _current_lower(bounds, point, label, group, upper)
            fails = lower <= splat(upper)
            failing |= simd.bits(fails) << (group - stretch)
            unsearched = simd.minimum(unsearched, simd.select(fails, splat(INFINITY), lower))
        while failing:
            group = stretch + simd.lowest_bit(failing)
            bounds.searched[np.uint64(n_searched)] = group
            n_searched += group < bounds.n_groups
            failing &= failing - 1

    rival = INFINITY
    for i in range(n_searched):
        group = at(bounds.searched, i)
        squared = _search_group(screen, bounds, group, label)
        if bounds.group_size == 1 and group == label:  # only when the upper bound is infinite
            squared = INFINITY
        _store_lower(bounds, point, group, lower_bound(screen, squared, slack))
        rival = simd.minimum(rival, squared)
    nearest_other = lower_bound(screen, rival, slack)
    _remember(bounds, point, label, upper, simd.minimum(simd.least(unsearched), nearest_other))
    if nearest_other <= upper:
        _settle_contest(tree, state, screen, bounds, centers, point, n_searched, own, rival, slack)
    return 1 + n_searched * min(bounds.group_size, len(centers))


@inline
def _holds_by_groups(state: Assignment, bounds: Bounds, point: int) -> bool:
    """Try the groups' bounds against the stored upper bound, which needs no distance."""
    label = np.int64(at(state.labels, point))
    upper = np.float32((at(bounds.upper, point) + at(bounds.travel, label)) * (1.0 + 2.0**-22))
    smallest = splat(INFINITY)
    for group in range(0, bounds.n_groups, LANES):
        smallest = simd.minimum(smallest, _current_lower(bounds, point, label, group, upper))
    margin = np.float64(simd.least(smallest)) - np.float64(upper)
    bounds.margin[np.uint64(point)] = margin + at(bounds.drift, label)
    return margin > 0.0


@inline
def _prefetch_row(array: np.ndarray, row: int) -> None:
    width = array.shape[1]
    for column in range(0, min(width, 256), 64 // array.itemsize):
        simd.prefetch(array, row * width + column)
    simd.prefetch(array, row * width + width - 1)


@kernel
def _assign_by_bounds(
    tree: TreeArrays,
    state: Assignment,
    screen: Screen,
    bounds: Bounds,
    centers: np.ndarray,
    start: int,
    stop: int,
) -> None:
    # Each test runs over a queue of points: no branch to mispredict, and rows can be prefetched.
    queue = bounds.queue
    n_distances = 0
    for first in range(start, stop, _QUEUE):
        n_doubtful = 0
        for point in range(first, min(first + _QUEUE, stop)):
            queue[np.uint64(n_doubtful)] = point
            n_doubtful += not at(bounds.margin, point) > at(bounds.drift, at(state.labels, point))
        n_failed = 0
        for i in range(n_doubtful):
            _prefetch_row(bounds.lower, at(queue, min(i + 2 * _AHEAD, n_doubtful - 1)))
            point = at(queue, i)
            queue[np.uint64(n_failed)] = point
            n_failed += not _holds_by_groups(state, bounds, point)
        for i in range(n_failed):
            _prefetch_row(tree.points, at(queue, min(i + _AHEAD, n_failed - 1)))
            n_distances += _reassign(tree, state, screen, bounds, centers, at(queue, i))
    state.counters[DISTANCES] += n_distances
