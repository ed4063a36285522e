"""Peak memory of this process, peak disk of a folder, and bytes read from the disk."""

import gc
import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import psutil

from dask_covermeans.runtime.memory import trim_heap

_PROC = Path("/proc/self")


class Peak:
    """The largest value that a function returns while a thread polls it."""

    def __init__(self, measure: Callable[[], int]):
        self._measure = measure
        self._largest = 0
        self._stopped = threading.Event()
        threading.Thread(target=self._poll, daemon=True).start()

    def value(self) -> int:
        return max(self._largest, self._measure())

    def stop(self) -> None:
        self._stopped.set()

    def _poll(self) -> None:
        pause = 0.0
        while not self._stopped.wait(pause):
            start = time.thread_time()
            self._largest = self.value()
            pause = max(0.02, 20 * (time.thread_time() - start))  # at most 5% of a core


def watch_memory() -> Callable[[], int]:
    """A function that tells how far resident memory has risen at most, mapped pages included."""
    gc.collect()
    trim_heap()  # or the warm-up's freed memory would hide growth
    process = psutil.Process()
    idle = process.memory_info().rss
    try:
        (_PROC / "clear_refs").write_text("5")  # resets Linux's exact high-water mark
    except OSError:
        sampled = Peak(lambda: process.memory_info().rss)
        return lambda: sampled.value() - idle
    return lambda: _high_water_mark() - idle


def _high_water_mark() -> int:
    return 1024 * int((_PROC / "status").read_text().partition("VmHWM:")[2].split()[0])


def folder_bytes(folder: Path) -> int:
    """The size of all files below a folder, which may be changing."""
    sizes = {}
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):
                status = os.stat(os.path.join(parent, name))
                sizes[status.st_ino] = status.st_size  # a renamed file counts once
    return sum(sizes.values())


def bytes_read() -> int:
    """What this process has had the disk read, not what the file cache held. 0 if unknown."""
    process = psutil.Process()
    return process.io_counters().read_bytes if hasattr(process, "io_counters") else 0
