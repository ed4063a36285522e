"""Plain computations to hold a large run against."""

from pathlib import Path

import dask.array as da
import numpy as np
import zarr
from scipy.sparse import csc_array
from scipy.spatial.distance import cdist

from benchmarks.harness.results import Row

_CHECKED_CHUNKS, _CHECKED_ROWS_PER_CHUNK = 50, 400
_BLOCK_ROWS = 2048


def check_labels(points: da.Array, centers: np.ndarray, labels_path: Path) -> Row:
    """Compare a random sample of the stored labels with brute force in float64."""
    labels, rng = zarr.open_array(labels_path, mode="r"), np.random.default_rng(0)
    n_checked = n_wrong = 0
    for chunk in rng.permutation(points.numblocks[0])[:_CHECKED_CHUNKS]:
        rows, first = points.blocks[int(chunk)].compute(), sum(points.chunks[0][:chunk])
        chosen = rng.permutation(len(rows))[:_CHECKED_ROWS_PER_CHUNK]
        nearest = cdist(rows[chosen], centers, "sqeuclidean").argmin(axis=1)
        n_wrong += int((labels[first : first + len(rows)][chosen] != nearest).sum())
        n_checked += len(chosen)
    return {"n_checked": n_checked, "n_wrong": n_wrong}


def streamed_lloyd_pass(points: np.ndarray, centers: np.ndarray) -> np.ndarray:
    """One iteration in float32 on BLAS, a block of rows at a time. Returns the new centres."""
    centers = centers.astype(np.float32)
    half_norms = (centers**2).sum(axis=1) / 2
    sums, sizes = np.zeros(centers.shape), np.zeros(len(centers))
    scores = np.empty((_BLOCK_ROWS, len(centers)), np.float32)
    for first in range(0, len(points), _BLOCK_ROWS):
        block = points[first : first + _BLOCK_ROWS]
        n_rows = len(block)
        np.matmul(block, centers.T, out=scores[:n_rows])
        scores[:n_rows] -= half_norms
        labels = scores[:n_rows].argmax(axis=1)
        ones = (np.ones(n_rows, np.float32), labels, np.arange(n_rows + 1))
        sums += csc_array(ones, (len(centers), n_rows)) @ block
        sizes += np.bincount(labels, minlength=len(centers))
    return sums / np.maximum(sizes, 1)[:, None]
