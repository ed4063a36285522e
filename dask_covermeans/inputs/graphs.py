"""Run a Dask graph from its first output to its last: each task once, in bounded memory.

Computing output after output would repeat the tasks that they share, and computing all at once
would hold them all. So the graph is cut into waves. Each wave is an ordinary graph for the user's
scheduler, in which the results of earlier waves stand as values.
"""

import pickle
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import dask
import dask.threaded
from dask.base import get_scheduler
from dask.core import get_dependencies, istask, literal
from dask.sizeof import sizeof
from dask.system import CPU_COUNT

from ..runtime.scratch import ScratchDir
from .kinds import is_instance
from .reading import read_ahead

Key = Any

_MOST_LOCAL_THREADS = 4  # each holds input chunks
_SMALL_BYTES = 2**14  # not worth a file


class Wave(NamedTuple):
    tasks: list[Key]
    inputs: set[Key]  # results of earlier waves, and constants of the graph
    outputs: list[list[Key]]  # the groups that are complete after this wave


class Plan:
    """The waves of a graph, of about `width` groups of outputs each."""

    def __init__(self, graph: Mapping, groups: list[list[Key]], width: int) -> None:
        self.graph = graph
        self.needs: dict[Key, list[Key]] = {}
        self.constants: set[Key] = set()
        self.waves = self._cut([(self._unseen_tasks(group), group) for group in groups], width)
        self.uses: dict[Key, deque[int]] = {}
        for number, wave in enumerate(self.waves):
            for key in wave.inputs - self.constants:
                self.uses.setdefault(key, deque()).append(number)

    def _unseen_tasks(self, group: list[Key]) -> list[Key]:
        """The tasks that this group adds, depth first, each after those that it needs."""
        tasks = []
        stack = [(key, False) for key in reversed(group)]
        while stack:
            key, expanded = stack.pop()
            if expanded:
                tasks.append(key)
            elif key not in self.needs:
                # A future of a persisted collection stands under its own key.
                needs = (get_dependencies(self.graph, key) & self.graph.keys()) - {key}
                self.needs[key] = sorted(needs, key=_position)
                if needs or istask(self.graph[key]):
                    stack.append((key, True))
                    stack.extend((need, False) for need in reversed(self.needs[key]))
                else:
                    self.constants.add(key)
        return tasks

    def _cut(self, steps: list[tuple[list[Key], list[Key]]], width: int) -> list[Wave]:
        """End a wave when it has enough outputs, or takes in or leaves behind many values."""
        users = Counter(need for needs in self.needs.values() for need in needs)
        most_values = 2 * width * max(len(group) for _, group in steps)
        waves = [Wave([], set(), [])]
        made: set[Key] = set()
        awaited: set[Key] = set()
        for tasks, group in steps:
            for number, key in enumerate(tasks):
                wave = waves[-1]
                is_complete = number == 0 and len(wave.outputs) >= width
                if is_complete or max(len(awaited), len(wave.inputs)) >= most_values:
                    waves.append(wave := Wave([], set(), []))
                    made, awaited = set(), set()
                wave.tasks.append(key)
                wave.inputs.update(need for need in self.needs[key] if need not in made)
                users.subtract(self.needs[key])
                awaited.difference_update(need for need in self.needs[key] if not users[need])
                made.add(key)
                if users[key]:
                    awaited.add(key)
            if not tasks and len(waves[-1].outputs) >= width:
                waves.append(Wave([], set(), []))
                made, awaited = set(), set()
            waves[-1].inputs.update(key for key in group if key not in made)
            waves[-1].outputs.append(group)
        return waves

    def run(self, get: Callable, held: "Held") -> Iterator[deque[list]]:
        """For each wave, what `get` returns for its groups."""
        for number, wave in enumerate(self.waves):
            graph = {key: self.graph[key] for key in wave.tasks}
            for key in wave.inputs:
                graph[key] = self.graph[key] if key in self.constants else held.as_task(key)
            kept = [key for key in wave.tasks if key in self.uses]
            wanted = [*kept, *(key for group in wave.outputs for key in group)]
            results = dict(zip(wanted, get(graph, wanted), strict=True)) if wanted else {}
            for key in wave.inputs - self.constants:
                self.uses[key].popleft()
                if not self.uses[key]:
                    held.drop(key)
            for key in kept:
                held.keep(key, results[key], needed_soon=self.uses[key][0] <= number + 2)
            outputs = deque([results[key] for key in group] for group in wave.outputs)
            del graph, results
            yield outputs


def _position(key: Key) -> tuple:
    """Sorts chunks by their index, which is the order in which later groups need them."""
    parts = key if isinstance(key, tuple) else (key,)
    return [part for part in parts if isinstance(part, int)], str(key)


class Held:
    """Futures that later waves need. The workers spill their values as they see fit."""

    def __init__(self) -> None:
        self.values: dict[Key, Any] = {}

    def keep(self, key: Key, value: Any, needed_soon: bool) -> None:
        self.values[key] = value

    def as_task(self, key: Key) -> Any:
        return self.values[key]

    def drop(self, key: Key) -> None:
        del self.values[key]


class HeldLocally(Held):
    """Results that later waves need. Beyond `max_bytes`, those not needed soon wait on disk.

    ``X - X.mean(axis=0)`` needs every chunk before its first output, and again afterwards.
    """

    def __init__(self, max_bytes: int, scratch_dir: str | None) -> None:
        super().__init__()
        self._free_bytes = max_bytes
        self._sizes: dict[Key, int] = {}
        self._scratch_dir = scratch_dir
        self._scratch: ScratchDir | None = None
        self._n_files = 0

    def keep(self, key: Key, value: Any, needed_soon: bool) -> None:
        size = sizeof(value)
        is_data = hasattr(value, "shape") or isinstance(value, tuple | list | dict)
        if is_data and not needed_soon and size > max(self._free_bytes, _SMALL_BYTES):
            self.values[key] = self._spill(value)
        else:
            self.values[key] = literal(value)
            self._sizes[key] = size
            self._free_bytes -= size

    def _spill(self, value: Any) -> "_Spilled | literal":
        self._scratch = self._scratch or ScratchDir(self._scratch_dir)
        self._n_files += 1
        path = self._scratch.path / f"chunk-{self._n_files}"
        try:
            with path.open("wb") as file:
                pickle.dump(value, file, protocol=5)
        except (pickle.PicklingError, TypeError, AttributeError):  # an open file, for instance
            return literal(value)
        return _Spilled(path)

    def as_task(self, key: Key) -> Any:
        return (self.values[key],)

    def drop(self, key: Key) -> None:
        value = self.values.pop(key)
        self._free_bytes += self._sizes.pop(key, 0)
        if isinstance(value, _Spilled):
            value.path.unlink()

    def close(self) -> None:
        if self._scratch is not None:
            self._scratch.close()


class _Spilled:
    def __init__(self, path: Path) -> None:
        self.path = path

    def __call__(self) -> Any:
        with self.path.open("rb") as file:
            return pickle.load(file)


def stream_groups(
    graph: Mapping,
    groups: list[list[Key]],
    *,
    group_bytes: float,
    max_bytes: int,
    scratch_dir: str | None,
) -> Iterator[list]:
    """The values of each group of keys, in order, from the scheduler that Dask would use.

    `group_bytes` is the size of the largest group, or NaN if that is unknown.
    """
    get = get_scheduler() or dask.threaded.get
    # Small chunks share a wave, which spreads the scheduler's cost.
    n_small = min(int(max_bytes // (4 * group_bytes)), 64) if group_bytes > 0 else 0
    client: Any = getattr(get, "__self__", None)
    if is_instance(client, "distributed", "Client"):
        with _seat_given_up():
            width = max(sum(client.nthreads().values()), n_small, 2)
            yield from _stream_from_cluster(Plan(graph, groups, width), client, max(n_small, 1))
        return
    n_threads = min(dask.config.get("num_workers", None) or CPU_COUNT, _MOST_LOCAL_THREADS)
    plan = Plan(graph, groups, max(n_threads, n_small, 2))
    for outputs in read_ahead(_run_locally(plan, get, HeldLocally(max_bytes, scratch_dir))):
        while outputs:
            yield outputs.popleft()


def _run_locally(plan: Plan, get: Callable, held: HeldLocally) -> Iterator[deque[list]]:
    try:
        yield from plan.run(get, held)
    finally:
        held.close()


def _stream_from_cluster(plan: Plan, client: Any, n_per_fetch: int) -> Iterator[list]:
    def submit(graph: dict, keys: list[Key]) -> list:
        return client.get(graph, keys, sync=False)

    def fetch(futures: deque[list], n_left: int) -> Iterator[deque[list]]:
        while len(futures) > n_left:
            n_groups = min(n_per_fetch, len(futures) - n_left)
            yield deque(client.gather([futures.popleft() for _ in range(n_groups)]))

    def fetch_all() -> Iterator[deque[list]]:
        futures: deque[list] = deque()
        for submitted in plan.run(submit, Held()):
            n_newest = len(submitted)
            futures += submitted
            submitted.clear()
            # The workers compute the newest wave while the one before it is fetched.
            yield from fetch(futures, n_newest)
        yield from fetch(futures, 0)

    for outputs in read_ahead(fetch_all()):
        while outputs:
            yield outputs.popleft()


def _seat_given_up() -> AbstractContextManager:
    """Inside a task, free the worker's thread: the chunks may have nowhere else to run."""
    from distributed import get_worker, worker_client

    try:
        get_worker()
    except ValueError:
        return nullcontext()
    return worker_client()
