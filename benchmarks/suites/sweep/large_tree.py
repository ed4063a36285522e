"""Workers limited to 1 GB, with Dask's default memory policy, on a tree of more than 3 GB."""

import os

import dask.array as da
import numpy as np
from distributed import Client

from benchmarks.harness.bench import Bench
from benchmarks.harness.clock import timed
from benchmarks.harness.meters import folder_bytes, peak_resident_bytes
from benchmarks.harness.results import Row
from benchmarks.suites.sweep.cluster import warm_cluster
from dask_covermeans import CoverTree, sweep
from dask_covermeans.cli.synthetic import traffic_like
from dask_covermeans.storage.scratch import ScratchDir

WORKER_LIMIT = "1GB"
N_FEATURES = 64
N_RESTARTS = 2
# The default prunes, and so may leave most of the tree unread. Lloyd maps every page of it.
_SWEEPS = {
    "default settings": {"ks": [10, 30, 100]},
    "every point read": {"ks": [10], "algorithm": "lloyd", "max_iter": 2},
}


def run(bench: Bench) -> None:
    """Build the tree, sweep it, and record how the workers fared."""
    points = _wide_points(20_000 if bench.quick else 6_000_000)
    with ScratchDir() as scratch:
        store = scratch.path / "tree.zarr"
        build_seconds, tree = timed(lambda: CoverTree.build(points, store, memory_limit="4GB"))
        tree_bytes = folder_bytes(store)
        with warm_cluster(_wide_points(2_000).compute(), WORKER_LIMIT) as client:
            for name, options in _SWEEPS.items():
                bench.save(
                    {"case": "large tree", "sweep": name},
                    n_rows=tree.n_samples,
                    tree_bytes=tree_bytes,
                    build_seconds=build_seconds,
                    **_watch_sweep(tree, client, options),
                )


def _wide_points(n_rows: int) -> da.Array:
    """Traffic-like rows on a plane in many dimensions: a large tree that is quick to build."""
    plane = np.random.default_rng(0).standard_normal((2, N_FEATURES))
    rows = traffic_like(n_rows).rechunk((100_000, 2))
    return rows.map_blocks(np.dot, plane, chunks=(rows.chunks[0], N_FEATURES), dtype=float)


def _watch_sweep(tree: CoverTree, client: Client, options: Row) -> Row:
    before = client.run(os.getpid)
    elapsed, result = timed(
        lambda: sweep(tree, n_init=N_RESTARTS, random_state=0, client=client, **options)
    )
    after = client.run(os.getpid)
    events = [event for worker in before for _, event in client.get_events(worker)]
    return {
        "options": options,
        "n_runs": len(result.runs),
        "seconds": elapsed,
        "peak_bytes": max(client.run(peak_resident_bytes).values()),
        "pauses": sum(event.get("status") == "paused" for event in events),
        "restarts": len(set(before.values()) - set(after.values())),
    }
