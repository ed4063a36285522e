"""Run a Dask graph from its first output to its last: each task once, in bounded memory."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import dask
import dask.multiprocessing
import dask.threaded
from dask.base import get_scheduler
from dask.system import CPU_COUNT
from dask.typing import Key

from ...storage.locate import Location
from ..libraries import is_instance
from ..reading import read_ahead
from .held import Held, HeldLocally
from .waves import Plan

if TYPE_CHECKING:
    from distributed import Client

_MOST_LOCAL_THREADS = 4  # each holds input chunks


def stream_groups(
    graph: Mapping,
    groups: list[list[Key]],
    group_bytes: float,
    max_bytes: int,
    scratch_dir: Location | None,
) -> Iterator[list]:
    """The values of each group of keys, in order, from the scheduler that Dask would use.

    `group_bytes` is the size of the largest group, or NaN if that is unknown.
    """
    get = get_scheduler() or dask.threaded.get
    # Small chunks share a wave, which spreads the scheduler's cost.
    n_small = min(int(max_bytes // (4 * group_bytes)), 64) if group_bytes > 0 else 0
    client: Any = getattr(get, "__self__", None)
    if is_instance(client, "distributed.Client"):
        with _SEAT.given_up():
            plan = Plan(graph, groups, 1, on_cluster=True)
            yield from _stream_from_cluster(plan, client, max(n_small, 1))
        return
    n_threads = min(dask.config.get("num_workers", None) or CPU_COUNT, _MOST_LOCAL_THREADS)
    plan = Plan(graph, groups, max(n_threads, n_small, 2), on_cluster=False)
    held = HeldLocally(max_bytes, scratch_dir)
    for outputs in read_ahead(_run_locally(plan, get, n_threads, held)):
        while outputs:
            yield outputs.popleft()


def _run_locally(plan: Plan, get: Callable, n_workers: int, held: HeldLocally) -> Iterator[deque]:
    with ExitStack() as stack:
        stack.callback(held.close)
        if get is dask.multiprocessing.get and not dask.config.get("pool", None):
            # Left to itself, this scheduler would start new processes for every wave.
            start = partial(
                dask.multiprocessing.initialize_worker_process,
                dask.config.get("multiprocessing.initializer", None),
            )
            pool = ProcessPoolExecutor(n_workers, dask.multiprocessing.get_context(), start)
            get = partial(get, pool=stack.enter_context(pool))
        yield from plan.run(get, held)


def _stream_from_cluster(plan: Plan, client: "Client", n_per_fetch: int) -> Iterator[list]:
    def submit(graph: dict, keys: list[Key]) -> list:
        return client.get(graph, keys, sync=False)

    def width() -> int:
        # Asked anew for each wave: adaptive and batch-queue clusters start empty.
        return max(sum(client.nthreads().values()), n_per_fetch, 2)

    def fetch(futures: deque[list], n_left: int) -> Iterator[deque[list]]:
        while len(futures) > n_left:
            n_groups = min(n_per_fetch, len(futures) - n_left)
            yield deque(client.gather([futures.popleft() for _ in range(n_groups)]))

    def fetch_all() -> Iterator[deque[list]]:
        futures: deque[list] = deque()
        for submitted in plan.run(submit, Held(), width):
            n_newest = len(submitted)
            futures += submitted
            submitted.clear()
            # The workers compute the newest wave while the one before it is fetched.
            yield from fetch(futures, n_newest)
        yield from fetch(futures, 0)

    for outputs in read_ahead(fetch_all()):
        while outputs:
            yield outputs.popleft()


class _Seat(threading.local):
    """Inside a task, the worker's thread must be freed: the chunks may have nowhere else to run.

    That can be done only once, though rows and weights may be two streams that end in any order.
    """

    def __init__(self) -> None:
        self.streams: set[object] = set()
        self.stack = ExitStack()

    @contextmanager
    def given_up(self) -> Iterator[None]:
        from distributed import worker_client
        from distributed.threadpoolexecutor import thread_state

        streams, stack = self.streams, self.stack  # another thread may collect this stream
        if _is_inside_task() and getattr(thread_state, "proceed", True):  # false once it is freed
            stack.enter_context(worker_client())
        streams.add(token := object())
        try:
            yield
        finally:
            streams.remove(token)
            if not streams:
                stack.close()


_SEAT = _Seat()


def _is_inside_task() -> bool:
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True
