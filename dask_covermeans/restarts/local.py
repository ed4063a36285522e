"""Runs on this machine's cores, through Dask's threaded scheduler."""

import contextlib
import ctypes
import queue
import threading
from collections import deque
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor

from ..kmeans.options import RunOptions, RunResult
from ..tree.arrays import TreeArrays
from .budget import SharedBudget

Jobs = dict[int, tuple[RunOptions, int]]  # index -> (options, seed), in the order they should start
Finished = Generator[tuple[int, RunResult], None, None]


def run_locally(tree: TreeArrays, jobs: Jobs, n_threads: int) -> Finished:
    """Yield each job's index and result as it finishes. Closing the generator stops the runs."""
    n_threads = min(n_threads, len(jobs))
    if n_threads == 1:
        budget = SharedBudget()
        for index, (options, seed) in jobs.items():
            yield index, budget.run(tree, options, seed, n_threads)
        return
    runs = _ThreadedRuns(tree, jobs, n_threads)
    # The scheduler returns only when all is done, so it gets a thread while results flow here.
    scheduler = threading.Thread(target=runs.compute, name="covermeans-scheduler")
    scheduler.start()
    try:
        for _ in jobs:
            outcome = runs.outcomes.get()
            if isinstance(outcome, BaseException):
                raise outcome
            yield outcome
    finally:
        runs.stop()
        scheduler.join()


class _Stopped(BaseException):
    """Ends a run whose result nobody waits for any more."""


class _ThreadedRuns:
    def __init__(self, tree: TreeArrays, jobs: Jobs, n_threads: int) -> None:
        self.outcomes: queue.SimpleQueue[tuple[int, RunResult] | BaseException]
        self.outcomes = queue.SimpleQueue()
        self._tree = tree
        self._n_threads = n_threads
        self._budget = SharedBudget()
        self._waiting = deque(jobs.items())
        self._busy_threads: set[int] = set()
        self._lock = threading.Lock()

    def compute(self) -> None:
        import dask.threaded

        graph = {("kmeans", number): (self._run_next,) for number in range(len(self._waiting))}
        with ThreadPoolExecutor(self._n_threads, "covermeans-run") as pool:
            try:
                dask.threaded.get(graph, list(graph), pool=pool)
            except BaseException as error:
                self.outcomes.put(error)

    def stop(self) -> None:
        """Start no more runs, and interrupt the current ones when their kernels next return."""
        with self._lock:
            self._waiting.clear()
            # Python delivers Ctrl-C to the main thread only; this is how to pass it on.
            for thread in self._busy_threads:
                ctypes.pythonapi.PyThreadState_SetAsyncExc(
                    ctypes.c_ulong(thread), ctypes.py_object(_Stopped)
                )

    def _run_next(self) -> None:
        # The threaded scheduler has no priorities, so a task takes whichever job is due.
        with contextlib.suppress(_Stopped):
            try:
                with self._lock:
                    if not self._waiting:
                        return
                    index, (options, seed) = self._waiting.popleft()
                    self._busy_threads.add(threading.get_ident())
                result = self._budget.run(self._tree, options, seed, self._n_threads)
            finally:
                with self._lock:
                    self._busy_threads.discard(threading.get_ident())
            self.outcomes.put((index, result))
