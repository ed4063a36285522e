"""Squared distances from eight rows at once, one in each lane, to a node's routing objects.

The order of these operations decides the shape of a tree, and so must never change: even and odd
features have a sum each, which are added last.
"""

from typing import Any

import numpy as np
from numba import types

from ...runtime import simd
from ...runtime.jit import inline, inline_reader
from ...runtime.simd import LANES, Vector, at, load, multiply_add, splat

GROUP = 4  # objects measured together: with two sums each, enough to hide a multiply-add's latency


@simd.intrinsic
def _vector_of(_: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_constant_null(signature.return_type)
        for lane in range(LANES):
            value = builder.extract_value(arguments[0], lane)
            vector = builder.insert_element(vector, value, context.get_constant(types.int32, lane))
        return vector

    return Vector(values.dtype)(values), generate


@inline
def fill_tile(tile: np.ndarray, points: np.ndarray, rows: np.ndarray, first: int) -> None:
    """Set ``tile[feature, lane]`` to ``points[rows[first + lane], feature]``, or the last row's."""
    width, last = points.shape[1], len(rows) - 1
    a, b = at(rows, first) * width, at(rows, min(first + 1, last)) * width
    c, d = at(rows, min(first + 2, last)) * width, at(rows, min(first + 3, last)) * width
    e, f = at(rows, min(first + 4, last)) * width, at(rows, min(first + 5, last)) * width
    g, h = at(rows, min(first + 6, last)) * width, at(rows, min(first + 7, last)) * width
    for i in range(width):
        low = at(points, a + i), at(points, b + i), at(points, c + i), at(points, d + i)
        high = at(points, e + i), at(points, f + i), at(points, g + i), at(points, h + i)
        simd.store(tile, i * LANES, simd.widen(_vector_of(low + high)))


@inline_reader
def _add_squares(
    sums: tuple, tile: np.ndarray, objects: np.ndarray, starts: tuple, feature: int
) -> tuple:
    values = load(tile, feature * LANES)
    a = values - splat(at(objects, starts[0] + feature))
    b = values - splat(at(objects, starts[1] + feature))
    c = values - splat(at(objects, starts[2] + feature))
    d = values - splat(at(objects, starts[3] + feature))
    return (
        multiply_add(a, a, sums[0]),
        multiply_add(b, b, sums[1]),
        multiply_add(c, c, sums[2]),
        multiply_add(d, d, sums[3]),
    )


@inline_reader
def measure_group(tile: np.ndarray, objects: np.ndarray, chosen: np.ndarray, first: int) -> tuple:
    """From the tile's rows to each of ``objects[chosen[first : first + GROUP]]``."""
    width = objects.shape[1]
    a, b, c, d = (
        at(chosen, first),
        at(chosen, first + 1),
        at(chosen, first + 2),
        at(chosen, first + 3),
    )
    starts = a * width, b * width, c * width, d * width
    even = odd = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
    feature = 0
    while feature + 2 <= width:
        even = _add_squares(even, tile, objects, starts, feature)
        odd = _add_squares(odd, tile, objects, starts, feature + 1)
        if width == 2:  # has LLVM make a copy without the loop
            break
        feature += 2
    if width % 2:
        even = _add_squares(even, tile, objects, starts, feature)
    return even[0] + odd[0], even[1] + odd[1], even[2] + odd[2], even[3] + odd[3]


@inline
def keep_nearer(least: Vector, nearest: Vector, squared: Vector, number: int) -> tuple:
    """A tie goes to the object that came first."""
    is_nearer = squared < least
    return simd.minimum(squared, least), simd.select(is_nearer, splat(float(number)), nearest)
