"""Runs as tasks on a ``distributed`` cluster."""

import os
import uuid
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

from distributed import Client, Worker, as_completed, get_worker, rejoin, secede

from ..kmeans.options import RunOptions, RunResult
from ..tree.handle import Tree
from .budget import SharedBudget
from .local import Finished, Jobs
from .staging import TreeReference, stage_tree
from .transfer import TreeSender

_budgets: WeakKeyDictionary[Worker, SharedBudget] = WeakKeyDictionary()


def run_on_cluster(tree: Tree, jobs: Jobs, client: Client, *, auto_memory: bool) -> Finished:
    """Yield each job's index and result as it finishes. Closing the generator cancels the rest."""
    # One name makes one task group, which the scheduler queues and hands out by priority.
    name = f"kmeans-{uuid.uuid4().hex}"
    path = None if tree.path is None else str(tree.path)
    reference = TreeReference(tree.manifest, path, tree.url, tree.storage_options, topic=name)
    task = partial(_run_task, reference, len(jobs), auto_memory)
    pending = {}
    with TreeSender(tree.arrays, reference.manifest, client, topic=name), _giving_way():
        try:
            for rank, (index, (options, seed)) in enumerate(jobs.items()):
                key = (name, f"k={options.n_clusters}", f"seed={seed}", index)
                pending[client.submit(task, options, seed, key=key, priority=-rank)] = index
            for future in as_completed(list(pending), loop=client.loop):
                result = future.result()
                future.release()
                yield pending.pop(future), result
        except CancelledError as error:
            if client.status == "running":
                raise
            raise ConnectionError(
                "The connection to the Dask scheduler ended before the runs did."
            ) from error
        finally:
            for future in pending:
                future.release()


@contextmanager
def _giving_way() -> Iterator[None]:
    """Inside a task, free its thread for the runs, which on a full cluster would never start."""
    try:
        secede()
        has_seceded = True
    except (ValueError, KeyError, AttributeError):  # no task, or one that holds no pool thread
        has_seceded = False
    try:
        yield
    finally:
        if has_seceded:
            rejoin()


def _run_task(
    reference: TreeReference, n_jobs: int, auto_memory: bool, options: RunOptions, seed: int
) -> RunResult:
    worker = get_worker()
    if options.scratch_dir is not None and not os.path.isdir(options.scratch_dir):
        options = replace(options, scratch_dir=None)  # a folder of the client's machine only
    budget = _budgets.setdefault(worker, SharedBudget())
    with stage_tree(reference, options.scratch_dir) as tree:
        if auto_memory:
            options = replace(options, memory_limit=budget.automatic_limit())
        return budget.run(tree, options, seed, min(worker.state.nthreads, n_jobs))
