"""Distances in float32, with a proven error, to screen centres before an exact decision.

Points and centres are shifted and scaled in float64, rounded to float32, and then subtracted.
With e = 2**-24, the rounding moves a distance D by at most e * (|x| + |c|) <= e * (2|x| + D), and
the arithmetic by less than e * (n_features + 3) * D. `lower_bound` and `upper_bound` allow more
than that, which also covers their own rounding. All their lengths are in scaled units.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..runtime import simd
from ..runtime.arithmetic import UNDERFLOW, load_features, whole_vectors
from ..runtime.jit import inline, kernel, subroutine
from ..runtime.simd import LANES, at, load, multiply_add, splat, store
from .assignment import nearest_among

BATCH = 16  # points that meet each block of centres while it is in the cache
DATA_REACH = 2.0**20  # what the extent of the data is scaled to
# A farther centre is drawn in to here, so that squares stay finite. Lower bounds stay true.
_FAR = 2.0**50
_TRUSTED = 2.0**45  # a distance below this, from a point below this, is to no such centre
INFINITY = np.float32(np.inf)


class Screen(NamedTuple):
    """Centres in float32. They sit in slots, in any order, padded with far-away spare slots."""

    origin: np.ndarray  # (whole vectors,) float64
    scale: float
    tolerance: np.float32  # relative error
    center_in_slot: np.ndarray  # (n_slots,) int32, -1 for a spare
    slot_of_center: np.ndarray
    rows: np.ndarray  # (n_slots, whole vectors)
    lanes: np.ndarray  # (n_slots / LANES, n_features, LANES)
    batch: np.ndarray  # (BATCH, whole vectors), the points in hand
    slack: np.ndarray  # (BATCH,) their absolute errors
    squared: np.ndarray  # (BATCH, n_slots)
    finalists: np.ndarray  # (n_slots,) int32


def new_screen(centers: np.ndarray, extent: float, order: np.ndarray | None = None) -> Screen:
    """A screen for points within about ``extent`` of the centres. Others are only slower."""
    n_clusters, n_features = centers.shape
    width, n_slots = whole_vectors(n_features), whole_vectors(n_clusters)
    order = np.arange(n_clusters) if order is None else order
    origin = np.zeros(width)
    origin[:n_features] = middle_of(centers)
    center_in_slot = np.full(n_slots, -1, np.int32)
    center_in_slot[:n_clusters] = order
    screen = Screen(
        origin=origin,
        scale=math.ldexp(DATA_REACH, -max(math.frexp(extent)[1], -480)),
        tolerance=np.float32((n_features + 16) * 2.0**-24),
        center_in_slot=center_in_slot,
        slot_of_center=np.argsort(order),
        rows=np.zeros((n_slots, width), np.float32),
        lanes=np.full((n_slots // LANES, n_features, LANES), _FAR, np.float32),
        batch=np.zeros((BATCH, width), np.float32),
        slack=np.zeros(BATCH, np.float32),
        squared=np.zeros((BATCH, n_slots), np.float32),
        finalists=np.empty(n_slots + 1, np.int32),
    )
    place_centers(screen, centers)
    return screen


def middle_of(centers: np.ndarray) -> np.ndarray:
    """A median, which a stray centre cannot drag away."""
    some = np.sort(centers[:: max(1, len(centers) // 32)], axis=0)
    return some[len(some) // 2]


@kernel
def place_centers(screen: Screen, centers: np.ndarray) -> None:
    for center in range(len(centers)):
        slot = screen.slot_of_center[center]
        for feature in range(centers.shape[1]):
            value = (centers[center, feature] - screen.origin[feature]) * screen.scale
            value = min(max(value, -_FAR), _FAR)
            screen.rows[slot, feature] = screen.lanes[slot // LANES, feature, slot % LANES] = value


@inline
def take_point(screen: Screen, points: np.ndarray, point: int, place: int) -> np.float32:
    """Put a point into the batch, and return the absolute error of its distances."""
    n_features = points.shape[1]
    squares = splat(np.float32(0))
    for feature in range(0, n_features, LANES):
        values = load_features(points, point * n_features, feature, n_features)
        scaled = simd.narrow((values - load(screen.origin, feature)) * splat(screen.scale))
        store(screen.batch, place * screen.batch.shape[1] + feature, scaled)
        squares = multiply_add(scaled, scaled, squares)
    length = simd.sqrt(simd.total(squares))
    underflow = np.float32(2.0**-50 + UNDERFLOW * screen.scale)
    return length * np.float32(2.0**-22) + underflow if length < _TRUSTED else INFINITY


@inline
def lower_bound(screen: Screen, squared: np.float32, slack: np.float32) -> np.float32:
    bound = simd.sqrt(squared) * (np.float32(1) - screen.tolerance) - slack
    return simd.maximum(bound, np.float32(0))


@inline
def lower_bounds(screen: Screen, squared: Any, slack: np.float32) -> Any:
    bounds = simd.sqrt(squared) * splat(np.float32(1) - screen.tolerance) - splat(slack)
    return simd.maximum(bounds, splat(np.float32(0)))


@inline
def upper_bound(screen: Screen, squared: np.float32, slack: np.float32) -> np.float32:
    bound = simd.sqrt(squared) * (np.float32(1) + screen.tolerance) + slack
    return bound if bound < np.float32(_TRUSTED) else INFINITY


@inline
def squared_reach(screen: Screen, upper: np.float32, slack: np.float32) -> np.float32:
    """The largest screened value of a centre that may truly be within ``upper``."""
    reach = (upper + slack) * (np.float32(1) + np.float32(2) * screen.tolerance)
    return reach * reach


@inline
def _add_square(total: Any, a: Any, b: Any) -> Any:
    gaps = a - b
    return multiply_add(gaps, gaps, total)


@inline
def screen_one(screen: Screen, slot: int) -> np.float32:
    """From the first point in the batch to one centre."""
    batch, rows, width = screen.batch, screen.rows, screen.rows.shape[1]
    first = slot * width
    a = b = c = d = splat(np.float32(0))
    i = 0
    while i + 4 * LANES <= width:
        a = _add_square(a, load(batch, i), load(rows, first + i))
        b = _add_square(b, load(batch, i + LANES), load(rows, first + i + LANES))
        c = _add_square(c, load(batch, i + 2 * LANES), load(rows, first + i + 2 * LANES))
        d = _add_square(d, load(batch, i + 3 * LANES), load(rows, first + i + 3 * LANES))
        i += 4 * LANES
    for _ in range(3):
        if i == width:
            break
        a = _add_square(a, load(batch, i), load(rows, first + i))
        i += LANES
    return simd.total((a + b) + (c + d))


@inline
def screen_block(screen: Screen, block: int) -> Any:
    """From the first point in the batch to the eight centres of a block."""
    batch, lanes, n_features = screen.batch, screen.lanes, screen.lanes.shape[1]
    j = block * n_features * LANES
    a = b = c = d = splat(np.float32(0))
    i = 0
    while i + 4 <= n_features:
        a = _add_square(a, splat(at(batch, i)), load(lanes, j))
        b = _add_square(b, splat(at(batch, i + 1)), load(lanes, j + LANES))
        c = _add_square(c, splat(at(batch, i + 2)), load(lanes, j + 2 * LANES))
        d = _add_square(d, splat(at(batch, i + 3)), load(lanes, j + 3 * LANES))
        i += 4
        j += 4 * LANES
    for _ in range(3):
        if i == n_features:
            break
        a = _add_square(a, splat(at(batch, i)), load(lanes, j))
        i += 1
        j += LANES
    return (a + b) + (c + d)


@inline
def _screen_tile(screen: Screen, place: int, block: int) -> None:
    """Eight points against eight centres, with every running sum in a register."""
    batch, width, n_features = screen.batch, screen.batch.shape[1], screen.lanes.shape[1]
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat(np.float32(0))
    for feature in range(n_features):
        column = load(screen.lanes, (block * n_features + feature) * LANES)
        i = place * width + feature
        s0 = _add_square(s0, splat(at(batch, i)), column)
        s1 = _add_square(s1, splat(at(batch, i + width)), column)
        s2 = _add_square(s2, splat(at(batch, i + 2 * width)), column)
        s3 = _add_square(s3, splat(at(batch, i + 3 * width)), column)
        s4 = _add_square(s4, splat(at(batch, i + 4 * width)), column)
        s5 = _add_square(s5, splat(at(batch, i + 5 * width)), column)
        s6 = _add_square(s6, splat(at(batch, i + 6 * width)), column)
        s7 = _add_square(s7, splat(at(batch, i + 7 * width)), column)
    n_slots = screen.squared.shape[1]
    for row, sums in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
        store(screen.squared, (place + row) * n_slots + block * LANES, sums)


@subroutine
def _screen_taken(screen: Screen, count: int) -> None:
    for block in range(len(screen.lanes)):
        for place in range(0, count, LANES):
            _screen_tile(screen, place, block)


@inline
def screen_batch(screen: Screen, points: np.ndarray, first: int, count: int) -> None:
    """Fill ``screen.squared`` for up to BATCH points against every centre."""
    for place in range(count):
        screen.slack[place] = take_point(screen, points, first + place, place)
    _screen_taken(screen, count)


@inline
def add_finalists(screen: Screen, slot: int, within: int, count: int) -> int:
    """Append the centres at ``slot`` plus each bit set in ``within``."""
    while within:
        center = at(screen.center_in_slot, slot + simd.lowest_bit(within))
        screen.finalists[np.uint64(count)] = center
        count += center >= 0
        within &= within - 1
    return count


@inline
def nearest_screened(
    screen: Screen, place: int, points: np.ndarray, point: int, centers: np.ndarray
) -> int:
    """The exact nearest centre of a screened point. Most have only one finalist."""
    n_slots = screen.squared.shape[1]
    first, slack = place * n_slots, screen.slack[place]
    smallest = splat(INFINITY)
    for slot in range(0, n_slots, LANES):
        smallest = simd.minimum(load(screen.squared, first + slot), smallest)
    reach = splat(squared_reach(screen, upper_bound(screen, simd.least(smallest), slack), slack))
    count = 0
    for stretch in range(0, n_slots, 64):
        within = 0
        for slot in range(stretch, min(stretch + 64, n_slots), LANES):
            within |= simd.bits(load(screen.squared, first + slot) <= reach) << (slot - stretch)
        count = add_finalists(screen, stretch, within, count)
    if count == 1:
        return np.int64(screen.finalists[0])
    return nearest_among(points, point, centers, screen.finalists[:count])[0]
