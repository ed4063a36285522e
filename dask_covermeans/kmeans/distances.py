"""Distances from plain rows to centres."""

import numpy as np

from ..runtime.arithmetic import distance, read_only, squared_distance
from ..runtime.jit import kernel


class DistanceTable:
    """The distances from block after block of rows to every centre, for one thread at a time."""

    def __init__(self, centers: np.ndarray) -> None:
        self._centers = own_copy(centers)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return center_distances(points, self._centers)


def squared_distances_to(points: np.ndarray, centers: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Each row's squared distance to the centre that labels it."""
    squared = np.empty(len(points))
    _own_distances(read_only(points), own_copy(centers), read_only(labels), squared)
    return squared


def center_distances(points: np.ndarray, centers: np.ndarray) -> np.ndarray:
    """The distance from every row to every centre."""
    centers = own_copy(centers)
    distances = np.empty((len(points), len(centers)))
    check_width(points, centers)
    _all_distances(read_only(points), centers, distances)
    return distances


def own_copy(centers: np.ndarray) -> np.ndarray:
    return np.array(centers, np.float64, order="C")


def check_width(points: np.ndarray, centers: np.ndarray) -> None:
    if points.shape[1] != centers.shape[1]:
        raise ValueError(f"Rows have {points.shape[1]} features, centres {centers.shape[1]}.")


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
