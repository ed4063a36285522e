"""Independent k-means runs on one tree: on a cluster if there is one, else on the local cores."""

import sys
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING

from ..kmeans.options import RunOptions
from ..kmeans.workspace import check_memory
from ..runtime.progress import progress_bar
from ..tree.handle import Tree
from .local import Finished, Jobs, run_locally

if TYPE_CHECKING:
    from distributed import Client

CONNECT_SECONDS = 5


def run_restarts(
    tree: Tree,
    jobs: Sequence[tuple[RunOptions, int]],
    *,
    client: "Client | None" = None,
    memory_limit: int | str | None = None,
    progress: bool | None = False,
) -> Finished:
    """Run each (options, seed) as one single-core task, and yield (index, result) as they finish.

    The runs of one process share the options' memory limit. ``memory_limit`` is that limit as the
    user gave it: if it is "auto", each worker of a cluster finds its own.
    """
    ordered = _longest_first(jobs)
    if client is None:
        client = _current_client()
    worker_decides = client is not None and memory_limit == "auto"
    if ordered and not worker_decides:
        check_memory(tree.arrays, next(iter(ordered.values()))[0])
    if client is None:
        finished = run_locally(tree.arrays, ordered, _local_threads())
    else:
        from .cluster import run_on_cluster

        finished = run_on_cluster(tree, ordered, client, auto_memory=worker_decides)
    return _with_progress(finished, len(jobs), progress)


def check_client(client: object) -> None:
    """Raise unless ``client`` is None, or can take tasks and be waited for."""
    if client is None:
        return
    from distributed import Client

    if not isinstance(client, Client):
        raise TypeError(f"client must be a distributed.Client or None; got {client!r}")
    if client.asynchronous:
        raise ValueError("client is asynchronous; pass a Client made with asynchronous=False")
    deadline = time.monotonic() + CONNECT_SECONDS
    while client.status != "running":  # another thread may be connecting it just now
        if client.status in ("closing", "closed"):
            raise ValueError("client is closed")
        if time.monotonic() > deadline:
            raise ConnectionError(f"client has not reached its scheduler in {CONNECT_SECONDS} s")
        time.sleep(0.01)


def _with_progress(finished: Finished, n_jobs: int, progress: bool | None) -> Finished:
    if n_jobs == 0:
        return
    with closing(finished), progress_bar("Runs", n_jobs, progress, unit="runs") as bar:
        for outcome in finished:
            bar.update(1)
            yield outcome


def _longest_first(jobs: Sequence[tuple[RunOptions, int]]) -> Jobs:
    """Large k first, so that short runs fill the gaps at the end."""
    ranked = sorted(enumerate(jobs), key=lambda job: -job[1][0].n_clusters)
    return {index: (replace(options, progress=False), seed) for index, (options, seed) in ranked}


def _current_client() -> "Client | None":
    """The client that Dask would compute with, unless this is a task on one of its workers."""
    if "distributed" not in sys.modules or _inside_worker_task():
        return None
    from distributed import Client

    owner = getattr(_configured_scheduler(), "__self__", None)
    # A worker's own client is also current in threads that a task started, which cannot give way.
    is_usable = isinstance(owner, Client) and not owner.id.startswith("Client-worker-")
    return owner if is_usable else None


def _local_threads() -> int:
    import dask.local
    import dask.system

    # A task owns one core, and would deadlock a full cluster if it waited for other tasks.
    if _inside_worker_task() or _configured_scheduler() is dask.local.get_sync:
        return 1
    return int(dask.config.get("num_workers", None) or dask.system.CPU_COUNT)


def _configured_scheduler() -> object:
    import dask.base

    # With nothing configured there is no client, and asking would import `distributed`.
    return dask.base.get_scheduler() if dask.config.get("scheduler", None) else None


def _inside_worker_task() -> bool:
    if "distributed" not in sys.modules:
        return False
    try:
        sys.modules["distributed"].get_worker()
    except ValueError:
        return False
    return True
