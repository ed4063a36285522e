"""Timing one call."""

import time
from collections.abc import Callable
from typing import TypeVar

from numba.core import event

T = TypeVar("T")


def timed(function: Callable[[], T]) -> tuple[float, T]:
    """The seconds that a call takes, and what it returns."""
    start = time.perf_counter()
    value = function()
    return time.perf_counter() - start, value


def timed_warm(function: Callable[[], T]) -> tuple[float, T]:
    """Like `timed`, but a call that compiled a kernel is made again."""
    with event.install_recorder("numba:compile") as compilations:
        outcome = timed(function)
    return timed(function) if compilations.buffer else outcome
