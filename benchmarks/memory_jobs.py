"""The measured side of the memory benchmarks. Each job runs in a process of its own.

A job first runs on a small input, so that imports and compiled kernels belong to the idle process.
It prints its findings as lines of JSON, so that a run that is cut short keeps its earlier stages.
"""

import json
import os
import sys
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import zarr

from benchmarks import memory_data
from benchmarks.harness import Row, timed
from benchmarks.memory_meters import Peak, bytes_read, folder_bytes, watch_memory
from dask_covermeans import CoverTree, KMeans
from dask_covermeans.kmeans.options import RunOptions
from dask_covermeans.kmeans.run import iterate
from dask_covermeans.kmeans.seeding.choice import seed_centers
from dask_covermeans.runtime.memory import resolve_memory_limit
from dask_covermeans.tree.input_order import to_input_order

N_CLUSTERS = 100
CHECKED_CHUNKS, CHECKED_ROWS_PER_CHUNK = 50, 2000
FINDINGS = "findings: "


def traffic(folder: Path, source: str, limit: str, max_iter: int) -> Iterator[Row]:
    """From a Zarr array to labels in Zarr, through the public interface."""
    tree, built = _build(source, folder, limit)
    yield built
    model = KMeans(N_CLUSTERS, max_iter=max_iter, tol=0, random_state=0, memory_limit=limit)
    fit_seconds, _ = timed(lambda: model.fit(tree))
    yield {"fit_seconds": fit_seconds, "n_iter": model.n_iter_}
    yield {"labels_seconds": timed(lambda: model.labels_.to_zarr(folder / "labels.zarr"))[0]}


def beyond_ram(folder: Path, n_rows: int, limit: str, max_iter: int) -> Iterator[Row]:
    """The stages of a fit one at a time, to see what each iteration reads."""
    points, memory_limit = memory_data.mixture(n_rows), resolve_memory_limit(limit)
    tree, built = _build(points, folder, limit)
    yield built | {"points_bytes": points.nbytes}
    options = RunOptions(N_CLUSTERS, max_iter=max_iter, tol=0, memory_limit=memory_limit)
    read = bytes_read()
    seconds, centers = timed(lambda: seed_centers(tree._tree.arrays, options, 0))
    yield {"seeding_seconds": seconds, "seeding_bytes_read": bytes_read() - read}

    iterations, read, start = [], bytes_read(), time.perf_counter()
    for step in islice(iterate(tree._tree.arrays, centers, options), max_iter):
        iterations.append({"seconds": time.perf_counter() - start, "read": bytes_read() - read})
        centers, labels = step.centers.copy(), step.labels
        yield {"iterations": iterations}
        read, start = bytes_read(), time.perf_counter()

    in_order = to_input_order(tree._tree, labels, fill=-1, memory_limit=memory_limit, lazy=True)
    in_order.to_zarr(folder / "labels.zarr")
    yield {"labels_seconds": time.perf_counter() - start}
    np.save(folder / "centers.npy", centers)


def check_mixture(folder: Path, n_rows: int) -> Iterator[Row]:
    """Compare a random sample of the labels that `beyond_ram` wrote with brute force."""
    points, labels = memory_data.mixture(n_rows), zarr.open_array(folder / "labels.zarr", mode="r")
    centers, rng = np.load(folder / "centers.npy"), np.random.default_rng(0)
    n_checked = n_wrong = 0
    for chunk in rng.permutation(points.numblocks[0])[:CHECKED_CHUNKS]:
        rows, first = points.blocks[int(chunk)].compute(), chunk * memory_data.CHUNK_ROWS
        chosen = rng.permutation(len(rows))[:CHECKED_ROWS_PER_CHUNK]
        nearest = ((rows[chosen, None] - centers) ** 2).sum(axis=2).argmin(axis=1)
        n_wrong += int((labels[first : first + len(rows)][chosen] != nearest).sum())
        n_checked += len(chosen)
    yield {"n_checked": n_checked, "n_wrong": n_wrong}


def hard_build(folder: Path, name: str, n_rows: int, limit: str) -> Iterator[Row]:
    tree, built = _build(memory_data.hard_input(name, n_rows), folder, limit)
    yield built
    yield {"validate_seconds": timed(tree.validate)[0]}


def rival(folder: Path, method: str, source: str, max_iter: int) -> Iterator[Row]:
    """From Zarr to labels in Zarr, from the same centres for either method."""
    stored = zarr.open_array(source, mode="r")
    init = stored.oindex[np.linspace(0, stored.shape[0] - 1, N_CLUSTERS).astype(int)]
    options = {"n_clusters": N_CLUSTERS, "init": init, "max_iter": max_iter, "tol": 0}
    if method == "dask-ml":
        from dask_ml.cluster import KMeans as DaskMLKMeans
    with dask.config.set(scheduler="synchronous"):
        start = time.perf_counter()
        if method == "dask-ml":
            model = DaskMLKMeans(**options).fit(da.from_zarr(source).persist())
        else:
            model = KMeans(**options).fit(source)
        model.labels_.to_zarr(folder / "labels.zarr")
        seconds = time.perf_counter() - start
    labels = zarr.open_array(folder / "labels.zarr", mode="r")[:]
    inertia = ((stored[:] - np.asarray(model.cluster_centers_)[labels]) ** 2).sum()
    yield {"seconds": seconds, "n_iter": int(model.n_iter_), "inertia": float(inertia)}


def _build(X: Any, folder: Path, limit: str) -> tuple[CoverTree, Row]:
    disk = Peak(lambda: folder_bytes(folder))
    seconds, tree = timed(lambda: CoverTree.build(X, folder / "tree.zarr", memory_limit=limit))
    disk.stop()
    sizes = {"store_bytes": folder_bytes(folder / "tree.zarr"), "build_disk_bytes": disk.value()}
    return tree, {"build_seconds": seconds, "n_nodes": tree.n_nodes, **sizes}


def _run(job: str, folder: Path, arguments: Row) -> Iterator[Row]:
    folder.mkdir(exist_ok=True)
    with dask.config.set({"temporary-directory": str(folder)}):
        yield from JOBS[job](folder, **arguments)


def main(job: str, folder: str, arguments: Row, warm_ups: list[Row], one_core: bool) -> None:
    if one_core and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    for number, changes in enumerate(warm_ups):
        list(_run(job, Path(f"{folder}-warm-up-{number}"), arguments | changes))
    growth = watch_memory()
    for findings in _run(job, Path(folder), arguments):
        print(FINDINGS + json.dumps(findings | {"growth_bytes": growth()}), flush=True)


JOBS: dict[str, Any] = {
    job.__name__: job for job in (traffic, beyond_ram, check_mixture, hard_build, rival)
}

if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
