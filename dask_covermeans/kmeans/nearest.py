"""Nearest centres and distances of plain rows, without a tree."""

from collections.abc import Iterator

import numpy as np

from ..runtime.arithmetic import distance, squared_distance
from ..runtime.jit import kernel
from ..tree.split import read_only
from .screen import BATCH, Screen, middle_of, nearest_screened, new_screen, screen_batch


def nearest_centers(points: np.ndarray, centers: np.ndarray) -> np.ndarray:
    """Each row's label, decided exactly as a fit decides it."""
    centers = _own_copy(centers)
    screen = new_screen(centers, float(np.abs(centers - middle_of(centers)).max()))
    labels = np.empty(len(points), np.int32)
    for rows in _interruptible(points, centers):
        label_rows(screen, read_only(points[rows]), centers, labels[rows])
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
    for rows in _interruptible(points, centers):
        _all_distances(read_only(points[rows]), centers, distances[rows])
    return distances


def _own_copy(centers: np.ndarray) -> np.ndarray:
    return np.array(centers, np.float64, order="C")


def _interruptible(points: np.ndarray, centers: np.ndarray) -> Iterator[slice]:
    if points.shape[1] != centers.shape[1]:
        raise ValueError(f"Rows have {points.shape[1]} features, centres {centers.shape[1]}.")
    step = max(BATCH, 2**30 // (len(centers) * (centers.shape[1] + 8)))
    return (slice(start, start + step) for start in range(0, len(points), step))


@kernel
def label_rows(screen: Screen, points: np.ndarray, centers: np.ndarray, labels: np.ndarray) -> None:
    for first in range(0, len(points), BATCH):
        count = min(BATCH, len(points) - first)
        screen_batch(screen, points, first, count)
        for place in range(count):
            labels[first + place] = nearest_screened(screen, place, points, first + place, centers)


@kernel
def _own_distances(
    points: np.ndarray, centers: np.ndarray, labels: np.ndarray, squared: np.ndarray
) -> None:
    for point in range(len(points)):
        squared[point] = squared_distance(points, point, centers, np.int64(labels[point]))


@kernel
def _all_distances(points: np.ndarray, centers: np.ndarray, distances: np.ndarray) -> None:
    for point in range(len(points)):
        for center in range(len(centers)):
            distances[point, center] = distance(points, point, centers, center)
