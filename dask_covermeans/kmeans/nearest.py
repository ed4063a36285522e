"""Nearest centres and distances of plain rows, without a tree."""

import numpy as np

from ..runtime.arithmetic import aligned, distance, read_only, squared_distance
from ..runtime.jit import kernel
from .screening.float_scan import BATCH, Screen, nearest_screened, new_screen, screen_batch
from .screening.sketch import Float32, Sketch
from .screening.survey import middle_of

_CACHED_VALUES = 2**16  # rows are encoded a cacheful at a time


def nearest_centers(points: np.ndarray, centers: np.ndarray) -> np.ndarray:
    """Each row's label, decided exactly as a fit decides it."""
    centers = _own_copy(centers)
    _check_width(points, centers)
    origin = middle_of(centers)
    encoding = Float32(origin, float(np.abs(centers - origin).max()))
    screen = new_screen(encoding, centers)
    labels = np.empty(len(points), np.int32)
    step = max(BATCH, _CACHED_VALUES // encoding.width // BATCH * BATCH)
    sketch = encoding.empty_sketch(min(step, len(points)), aligned)
    for start in range(0, len(points), step):
        rows = read_only(points[start : start + step])
        encoding.encode(rows, sketch, 0)
        _label_rows(screen, sketch, rows, centers, labels[start : start + step])
    return labels


def squared_distances_to(points: np.ndarray, centers: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Each row's squared distance to the centre that labels it."""
    squared = np.empty(len(points))
    _own_distances(read_only(points), _own_copy(centers), read_only(labels), squared)
    return squared


def center_distances(points: np.ndarray, centers: np.ndarray) -> np.ndarray:
    """The distance from every row to every centre."""
    centers = _own_copy(centers)
    distances = np.empty((len(points), len(centers)))
    _check_width(points, centers)
    _all_distances(read_only(points), centers, distances)
    return distances


def _own_copy(centers: np.ndarray) -> np.ndarray:
    return np.array(centers, np.float64, order="C")


def _check_width(points: np.ndarray, centers: np.ndarray) -> None:
    if points.shape[1] != centers.shape[1]:
        raise ValueError(f"Rows have {points.shape[1]} features, centres {centers.shape[1]}.")


@kernel
def _label_rows(
    screen: Screen, sketch: Sketch, points: np.ndarray, centers: np.ndarray, labels: np.ndarray
) -> None:
    for first in range(0, len(points), BATCH):
        count = min(BATCH, len(points) - first)
        screen_batch(screen, sketch, first, count)
        for place in range(count):
            point = first + place
            labels[point] = nearest_screened(screen, sketch, place, points, point, centers)


@kernel
def _own_distances(
    points: np.ndarray, centers: np.ndarray, labels: np.ndarray, squared: np.ndarray
) -> None:
    for point in range(len(points)):
        squared[point] = squared_distance(points, point, centers, labels[point])


@kernel
def _all_distances(points: np.ndarray, centers: np.ndarray, distances: np.ndarray) -> None:
    for point in range(len(points)):
        for center in range(len(centers)):
            distances[point, center] = distance(points, point, centers, center)
