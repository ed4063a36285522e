"""Read the input in pieces of whole rows, ahead of whoever consumes them."""

import math
import threading
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from queue import SimpleQueue
from typing import Any, TypeVar

import numpy as np

from ..runtime.mapping import release_pages
from .kinds import is_instance, is_pandas_frame

Item = TypeVar("Item")

# Larger reads from a file are no faster, and delay the consumer's start.
READ_BYTES = 2**24


def read_ahead(items: Iterable[Item]) -> Iterator[Item]:
    """Yield `items`, while a thread prepares the next one and no more."""
    wanted: SimpleQueue[bool] = SimpleQueue()
    ready: SimpleQueue[list | BaseException] = SimpleQueue()

    def produce() -> None:
        iterator = iter(items)
        try:
            while wanted.get():
                ready.put([next(iterator)])
        except BaseException as error:
            ready.put(error)
        finally:
            if isinstance(iterator, Generator):
                iterator.close()

    # A daemon that nobody joins, so that Ctrl-C does not wait for a slow read.
    threading.Thread(target=produce, name="covermeans-read", daemon=True).start()
    wanted.put(True)
    try:
        while not isinstance(box := ready.get(), StopIteration):
            if isinstance(box, BaseException):
                raise box
            wanted.put(True)
            yield box.pop()
    finally:
        wanted.put(False)


def take_rows(data: Any, start: int, stop: int) -> Any:
    if is_pandas_frame(data) or is_instance(data, "pandas", "Series"):
        return data.iloc[start:stop]
    return data[start:stop]


def slices(data: Any, n_rows: int) -> Iterator[Any]:
    """Consecutive pieces of `data`. The pages of a mapped one are released after use."""
    for start in range(0, data.shape[0], n_rows):
        yield take_rows(data, start, start + n_rows)
        if isinstance(data, np.ndarray):
            release_pages(data)


def rows_per_read(stored: Any, max_bytes: int) -> int:
    """How many rows to read at once from an array in a file, so as to decode each chunk once."""
    row_bytes = stored.dtype.itemsize * math.prod(stored.shape[1:])
    wanted = max(1, min(max_bytes, READ_BYTES) // row_bytes)
    chunk = getattr(stored, "chunks", None)
    if chunk is None:
        return wanted
    # With one tall chunk for each column, a band of whole chunks is the whole array. Decoding
    # those chunks several times is the price of bounded memory.
    most_bytes = max(max_bytes, 4 * READ_BYTES, 4 * stored.dtype.itemsize * math.prod(chunk))
    n_parts = math.ceil(chunk[0] * row_bytes / most_bytes)
    if n_parts > 1:
        return math.ceil(chunk[0] / n_parts)
    return max(1, wanted // chunk[0]) * chunk[0]


def unzip(pairs: Iterator[tuple[Any, Any]]) -> tuple[Iterator[Any], Iterator[Any]]:
    """Like itertools.tee, which however holds dozens of items after both sides have used them."""
    firsts: deque = deque()
    seconds: deque = deque()

    def refill() -> bool:
        for first, second in pairs:
            firsts.append(first)
            seconds.append(second)
            return True
        return False

    def drain(queue: deque) -> Iterator[Any]:
        while queue or refill():
            yield queue.popleft()

    return drain(firsts), drain(seconds)
