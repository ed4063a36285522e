"""Temporary folders that go away, even after the process that made them was killed."""

import contextlib
import errno
import math
import os
import shutil
import tempfile
import uuid
import weakref
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..runtime.mapping import map_file

_PREFIX = "covermeans-scratch-"


def scratch_parent(parent: str | os.PathLike[str] | None = None) -> Path:
    if parent is None:
        import dask

        parent = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
    return Path(parent).expanduser().absolute()


class ScratchDir:
    """A folder that lasts until it is closed or collected.

    Its owner holds a lock on a file beside it. The system frees the lock when the owner dies,
    which is how a later process tells leftovers from folders in use.
    """

    def __init__(self, parent: str | os.PathLike[str] | None = None) -> None:
        folder = scratch_parent(parent)
        folder.mkdir(parents=True, exist_ok=True)
        _clear_leftovers(folder)
        self.path = folder / f"{_PREFIX}{uuid.uuid4().hex}"
        lock = _lock_of(self.path)
        lock.acquire()
        self._finalizer = weakref.finalize(self, _remove, self.path, lock, os.getpid())
        self.path.mkdir(mode=0o700)

    def new_array(self, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        """A mapped array of zeros. It keeps the folder alive, and its file goes when it does."""
        n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
        path = self.path / uuid.uuid4().hex
        # Claim the space now: a write to a map on a full disk kills the process.
        if n_bytes > (free := shutil.disk_usage(self.path).free):
            raise OSError(
                errno.ENOSPC,
                f"{n_bytes / 1e6:,.0f}MB of scratch space is needed in {self.path.parent}, which "
                f"has {free / 1e6:,.0f}MB free. Set scratch_dir to a larger disk.",
            )
        with open(path, "wb") as file:
            file.truncate(n_bytes)
            if n_bytes and hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, n_bytes)
        array = map_file(path, dtype, shape, writable=True)
        weakref.finalize(array, self._delete, path)
        return array

    def _delete(self, path: Path) -> None:
        with contextlib.suppress(OSError):
            path.unlink()

    def close(self) -> None:
        self._finalizer()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


def _lock_of(path: Path) -> Any:
    from filelock import FileLock

    return FileLock(path.with_suffix(".lock"), thread_local=False)


def _remove(path: Path, lock: Any, owner: int) -> None:
    if os.getpid() != owner:  # a forked child must leave its parent's files alone
        return
    shutil.rmtree(path, ignore_errors=True)
    lock.release()
    with contextlib.suppress(OSError):
        path.with_suffix(".lock").unlink()


def _clear_leftovers(folder: Path) -> None:
    for path in folder.glob(_PREFIX + "[0-9a-f]" * 32):
        lock = _lock_of(path)
        with contextlib.suppress(OSError):  # in use (a Timeout), or another user's
            lock.acquire(timeout=0)
            _remove(path, lock, os.getpid())
