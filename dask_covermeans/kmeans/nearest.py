"""Nearest centres and distances of plain rows, without a tree."""

import numpy as np

from ..runtime.arithmetic import aligned, read_only
from ..runtime.jit import kernel
from .distances import check_width, own_copy
from .screening.float_scan import BATCH, Screen, nearest_screened, new_screen, screen_batch
from .screening.sketch import Float32, Sketch
from .screening.survey import middle_of

_CACHED_VALUES = 2**16  # rows are encoded a cacheful at a time


class Labeller:
    """Labels block after block of rows with the same centres. One thread at a time may use it."""

    def __init__(self, centers: np.ndarray) -> None:
        self._centers = own_copy(centers)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return nearest_centers(points, self._centers)


def nearest_centers(points: np.ndarray, centers: np.ndarray) -> np.ndarray:
    """Each row's label, decided exactly as a fit decides it."""
    centers = own_copy(centers)
    check_width(points, centers)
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
