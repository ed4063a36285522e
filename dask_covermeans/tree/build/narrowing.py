"""Points are kept as float32 wherever that loses nothing."""

import numpy as np

from ...runtime.arithmetic import read_only
from ...runtime.jit import kernel

STRETCH = 1024  # values compared without a branch


def narrowest_dtype(points: np.ndarray) -> np.dtype:
    """float32 if it holds every value exactly, else float64."""
    exact = points.dtype == np.float32 or _fits_float32(read_only(points).reshape(-1))
    return np.dtype(np.float32 if exact else np.float64)


@kernel
def _fits_float32(values: np.ndarray) -> bool:
    for start in range(0, len(values), STRETCH):
        n_changed = 0
        for position in range(start, min(start + STRETCH, len(values))):
            value = values[np.uint64(position)]
            n_changed += np.float32(value) != value
        if n_changed:
            return False
    return True
