"""Inputs for the memory benchmarks. All are made a chunk at a time."""

from collections.abc import Callable
from functools import cache
from pathlib import Path

import dask.array as da
import numpy as np
import zarr

from benchmarks import datasets
from dask_covermeans.cli import synthetic

CHUNK_ROWS = 250_000
N_GAUSSIANS = 1000
MIXTURE_FEATURES = 16
MIXTURE_SPREAD = 100  # means are uniform within this many standard deviations of the origin

Draw = Callable[[np.random.Generator, int, int], np.ndarray]  # generator, first row, rows


def write_traffic(path: Path, data: Path | None, n_rows: int) -> None:
    """A compressed Zarr array of traffic-like points."""
    if data is None:
        points = synthetic.traffic_like(n_rows)
    else:
        points = _lazy(lambda _, first, n: datasets.traffic_like(data, n, first), n_rows)
    array = zarr.create_array(path, shape=points.shape, chunks=points.chunksize, dtype="float64")
    points.store(array, lock=False)


def mixture(n_rows: int) -> da.Array:
    return _lazy(_draw_mixture, n_rows)


def hard_input(name: str, n_rows: int) -> da.Array:
    return _lazy(HARD_INPUTS[name], n_rows)


@cache
def _means() -> np.ndarray:
    shape = (N_GAUSSIANS, MIXTURE_FEATURES)
    return np.random.default_rng(0).uniform(-MIXTURE_SPREAD, MIXTURE_SPREAD, shape).astype("f4")


def _draw_mixture(rng: np.random.Generator, first: int, n_rows: int) -> np.ndarray:
    points = rng.standard_normal((n_rows, MIXTURE_FEATURES), dtype=np.float32)
    points += _means().take(rng.integers(N_GAUSSIANS, size=n_rows), axis=0)
    return points


def _draw_identical(rng: np.random.Generator, first: int, n_rows: int) -> np.ndarray:
    return np.full((n_rows, 2), 0.1)


def _draw_sorted(rng: np.random.Generator, first: int, n_rows: int) -> np.ndarray:
    return np.column_stack([np.arange(first, first + n_rows) * 1e-7, rng.random(n_rows)])


def _draw_tiny_region(rng: np.random.Generator, first: int, n_rows: int) -> np.ndarray:
    scale = np.where(rng.random((n_rows, 1)) < 0.9, 1e-9, 1.0)
    return 0.5 + scale * (rng.random((n_rows, 2)) - 0.5)


HARD_INPUTS: dict[str, Draw] = {
    "identical": _draw_identical,
    "sorted": _draw_sorted,
    "tiny_region": _draw_tiny_region,
}


def _lazy(draw: Draw, n_rows: int) -> da.Array:
    def chunk(block_info: dict) -> np.ndarray:
        first, stop = block_info[None]["array-location"][0]
        return draw(np.random.default_rng([1, first]), first, stop - first)

    example = draw(np.random.default_rng(0), 0, 1)
    chunks = da.core.normalize_chunks((CHUNK_ROWS, -1), (n_rows, example.shape[1]))
    return da.map_blocks(chunk, chunks=chunks, meta=example[:0], name=f"{draw.__name__}-{n_rows}")
