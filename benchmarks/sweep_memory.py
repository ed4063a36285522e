"""Workers limited to 1 GB, with Dask's default memory policy, on a tree of more than 3 GB."""

import os
from pathlib import Path

import dask.array as da
import numpy as np
from distributed import Client

from benchmarks.harness import Bench, Row, timed
from benchmarks.sweep_cluster import N_WORKERS, warm_cluster
from benchmarks.tables import seconds, table, verdict
from dask_covermeans import CoverTree, sweep
from dask_covermeans.cli.synthetic import traffic_like
from dask_covermeans.storage.scratch import ScratchDir

WORKER_LIMIT = "1GB"
LEAST_TREE_BYTES = 3e9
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
        tree_bytes = sum(file.stat().st_size for file in store.rglob("*") if file.is_file())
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
    peaks = [peak for peak in client.run(_peak_resident_bytes).values() if peak]
    return {
        "options": options,
        "n_runs": len(result.runs),
        "seconds": elapsed,
        "peak_bytes": max(peaks, default=None),
        "pauses": sum(event.get("status") == "paused" for event in events),
        "restarts": len(set(before.values()) - set(after.values())),
    }


def _peak_resident_bytes() -> int | None:
    """The high-water mark since this worker started, where Linux tells it."""
    status = Path("/proc/self/status")
    for line in status.read_text().splitlines() if status.exists() else ():
        if line.startswith("VmHWM:"):
            return int(line.split()[1]) * 1024
    return None


def report(rows: list[Row]) -> list[str]:
    """The paragraph and table, if there are rows."""
    sweeps = [row for row in rows if row["case"] == "large tree"]
    if not sweeps:
        return []
    tree = sweeps[0]
    undisturbed = not any(row["pauses"] or row["restarts"] for row in sweeps)
    met = undisturbed and tree["tree_bytes"] >= LEAST_TREE_BYTES and len(sweeps) == len(_SWEEPS)
    header = ["sweep", "arguments", "runs", "time", "a worker's peak", "pauses", "restarts"]
    return [
        "### A tree larger than the workers' memory",
        f"{N_WORKERS} workers, each limited to {WORKER_LIMIT} with Dask's default memory policy, "
        f"sweep a tree of {tree['tree_bytes'] / 1e9:.2f} GB: {tree['n_rows']:,} generated "
        f"traffic-like rows, laid on a plane in {N_FEATURES} dimensions, built in "
        f"{seconds(tree['build_seconds'])}. The peak is resident memory, mapped pages included. "
        "It and the pauses count from the workers' start. "
        f"No worker may pause or restart on a tree of {LEAST_TREE_BYTES / 1e9:g} GB or more: "
        f"{verdict(met)}.",
        table(header, map(_table_row, sweeps)),
    ]


def _table_row(row: Row) -> list[object]:
    arguments = ", ".join(f"{name}={value!r}" for name, value in row["options"].items())
    peak = f"{row['peak_bytes'] / 1e6:.0f} MB" if row["peak_bytes"] else "unknown"
    work = [row["n_runs"], seconds(row["seconds"])]
    return [row["sweep"], f"`{arguments}`", *work, peak, row["pauses"], row["restarts"]]
