"""Calls in another process: a fresh one with its own environment, or a fork that can be killed."""

import multiprocessing
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from benchmarks.harness.results import REPOSITORY

T = TypeVar("T")


def in_fresh_process(function: Callable[[], T], environment: dict[str, str] | None = None) -> T:
    """Call a function that can be pickled, with `environment` added to this process's."""
    with tempfile.TemporaryDirectory() as folder:
        exchange = Path(folder, "call.pickle")
        exchange.write_bytes(pickle.dumps(function))
        command = [sys.executable, "-m", __name__, str(exchange)]
        subprocess.run(command, cwd=REPOSITORY, env=os.environ | (environment or {}), check=True)
        return pickle.loads(exchange.read_bytes())


def within(limit: float, function: Callable[[], T]) -> T | None:
    """Call it in a fork, which shares the data. None if it takes more than `limit` seconds."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def child() -> None:
        sender.send("started")
        sender.send(function())

    process = context.Process(target=child)
    process.start()
    sender.close()  # so that a child that dies raises EOFError here
    try:
        receiver.recv()
        return receiver.recv() if receiver.poll(limit) else None
    finally:
        process.kill()
        process.join()
        receiver.close()


if __name__ == "__main__":
    _exchange = Path(sys.argv[1])
    _exchange.write_bytes(pickle.dumps(pickle.loads(_exchange.read_bytes())()))
