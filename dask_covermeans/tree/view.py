"""A tree as the kernels of a run see it: with float32 or float64 points, whatever is stored.

Points of 8 or 16 bits stay packed, and a kernel widens each row as it comes to it. So one
compiled float32 kernel serves every such dtype.
"""

from typing import NamedTuple

import numpy as np

from ..runtime import simd
from ..runtime.arithmetic import aligned, read_only
from ..runtime.jit import bundle, inline, kernel, subroutine
from ..runtime.simd import LANES
from .arrays import TreeArrays

PACKED_DTYPES = tuple(map(np.dtype, ("uint8", "int8", "uint16", "int16", "float16")))
_PLAIN = -1
_UINT8, _INT8, _UINT16, _INT16, _FLOAT16 = range(len(PACKED_DTYPES))


@bundle
class Points(NamedTuple):
    """Read a point as ``values[point_row(points, point)]``."""

    values: np.ndarray  # all the points or, if they are packed, the few last widened
    widened: np.ndarray  # those few again, flat and writable
    packed: np.ndarray  # (n_samples, bytes in a row) uint8, or empty
    packing: int  # a position in PACKED_DTYPES, or _PLAIN


@bundle
class TreeView(NamedTuple):
    """The fields of `TreeArrays`. It has a buffer, so each thread needs its own."""

    points: Points
    rows: np.ndarray
    weights: np.ndarray
    point_distance: np.ndarray
    routing: np.ndarray  # in the dtype of points.values
    radius: np.ndarray
    parent_distance: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    end: np.ndarray
    sums: np.ndarray
    scatter: np.ndarray


def points_of(rows: np.ndarray) -> Points:
    if rows.dtype not in PACKED_DTYPES:
        nothing = read_only(np.empty((0, 0), np.uint8))
        return Points(read_only(rows), np.empty(0, np.float32), nothing, _PLAIN)
    values = aligned((LANES + 1, rows.shape[1]), np.float32)
    packed, packing = read_only(rows).view(np.uint8), PACKED_DTYPES.index(rows.dtype)
    return Points(read_only(values), values.reshape(-1), packed, packing)


def view_of(tree: TreeArrays, routing: np.ndarray) -> TreeView:
    """``routing`` is the tree's own, as float32 if that is packed."""
    return TreeView(points_of(tree.points), *tree._replace(routing=routing)[1:])


def as_floats(rows: np.ndarray) -> np.ndarray:
    """Some rows of a tree, as float32 if they are packed."""
    if rows.dtype not in PACKED_DTYPES:
        return rows
    values = np.empty(rows.shape, np.float32)
    _widen_all(points_of(rows)._replace(widened=values.reshape(-1)), len(rows))
    return read_only(values)


@inline
def point_rows(points: Points, first: int, count: int) -> int:
    """Where up to LANES points are in ``points.values``, until the next such call."""
    if points.packing == _PLAIN:
        return first
    _widen(points, first, count)
    return 0


@inline
def point_row(points: Points, point: int) -> int:
    return point_rows(points, point, 1)


@subroutine
def _widen(points: Points, first: int, count: int) -> None:
    packed, packing, target = points.packed, points.packing, points.widened
    start, n_values = first * packed.shape[1], count * points.values.shape[1]
    if packing <= _INT8:
        flip = 128 if packing == _INT8 else 0  # which makes signed values unsigned
        for i in range(n_values):
            target[np.uint64(i)] = np.int32((simd.at(packed, start + i) ^ flip) - flip)
    elif packing <= _INT16:
        flip = 32768 if packing == _INT16 else 0
        for i in range(n_values):
            target[np.uint64(i)] = np.int32((simd.two_bytes(packed, start + 2 * i) ^ flip) - flip)
    else:
        for i in range(n_values):
            target[np.uint64(i)] = _from_half(simd.two_bytes(packed, start + 2 * i))


@inline
def _from_half(bits: int) -> np.float32:
    """A finite float16. Processors without an instruction for this vectorise it too."""
    size = bits & 0x7FFF
    normal = np.int32((size << 13) + ((127 - 15) << 23)).view(np.float32)
    value = normal if size >= 0x400 else np.float32(np.int32(size)) * np.float32(2.0**-24)
    return -value if bits & 0x8000 else value


@kernel
def _widen_all(points: Points, count: int) -> None:
    _widen(points, 0, count)
