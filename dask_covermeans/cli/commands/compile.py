"""``covermeans compile``: small jobs that between them call every kernel that users reach."""

import warnings
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...estimator.model import KMeans
from ...kmeans.options import ALGORITHMS
from ...runtime import kernel_cache
from ...runtime.memory import BASE_MEMORY
from ...runtime.progress import progress_bar
from ...storage.scratch import ScratchDir
from ...sweeps.run import sweep
from ...tree.cover_tree import CoverTree
from ..reports import Report, Stopwatch

_DTYPES = ("float64", "float32", "float16", "uint8")
# Rows, features, those of them that vary much, and clusters. Each leads "auto" another way.
_SHAPES = [(4000, 2, 2, 20), (4000, 12, 12, 20), (3000, 96, 4, 20), (3000, 96, 96, 300)]
_STREAMED_SHAPES = [(1_000_000, 2, 2), (100_000, 96, 96)]  # too large for the least memory_limit


def run(arguments: Namespace) -> Report:
    folder, stopwatch = kernel_cache.writable_folder(), Stopwatch()
    if folder is None:
        places = " or ".join(map(str, kernel_cache.cache_folders()))
        raise OSError(
            f"Cannot keep kernels in {places}. Set NUMBA_CACHE_DIR to a folder that you can "
            "write and others cannot."
        )
    with stopwatch.stage("compile"), ScratchDir() as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about data that the user never sees
        n_steps = len(_DTYPES) * (len(_SHAPES) + len(_STREAMED_SHAPES))
        with progress_bar("Compiling", n_steps, None, "steps") as bar:
            for _ in _exercise(scratch.path / "tree.zarr"):
                if kernel_cache.unsaved:
                    raise OSError(f"Cannot save kernels in {folder}. Is its disk or quota full?")
                bar.update(1)
    return {"kind": "kernels", "path": str(folder), "seconds": stopwatch.seconds}


def _exercise(store: Path) -> Iterator[None]:
    for dtype in _DTYPES:
        for *shape, n_clusters in _SHAPES:
            _cluster(_rows(dtype, *shape), n_clusters)
            yield
        for sizes in _STREAMED_SHAPES:
            rows = _rows(dtype, *sizes)
            tree = CoverTree.build(rows, store, memory_limit=BASE_MEMORY, overwrite=True)
            KMeans(8, max_iter=2, random_state=0, memory_limit=BASE_MEMORY).fit(tree)
            yield


def _cluster(rows: np.ndarray, n_clusters: int) -> None:
    tree = CoverTree.build(rows)
    tree.validate()
    model = KMeans(n_clusters, max_iter=10, random_state=0).fit(tree)
    for method in (model.predict, model.transform, model.score):
        method(rows), method(tree)
    for algorithm in ALGORITHMS:
        KMeans(n_clusters, model.cluster_centers_ + 1, max_iter=2, algorithm=algorithm).fit(tree)
    options = {"n_init": 1, "max_iter": 2, "random_state": 0}
    weights = np.linspace(1, 2, len(rows))
    KMeans(n_clusters, init="coreset", metric="cosine", **options).fit(rows, sample_weight=weights)
    KMeans(8, init="coreset", refine=True, **options).fit(tree)
    sweep(tree, [n_clusters], init="random", n_init=1, max_iter=2, random_state=0)


def _rows(dtype: str, n_rows: int, n_features: int, n_main: int) -> np.ndarray:
    """Values from 1 to 255, which every dtype holds, and float64 alone in all its digits."""
    exact = np.float64 if dtype == "float64" else np.float32
    rows = np.random.default_rng(0).random((n_rows, n_features), exact)
    rows *= np.where(np.arange(n_features) < n_main, 254, 2)
    rows += 1
    return rows.astype(dtype, copy=False)
