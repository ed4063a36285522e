"""File locks, on filesystems that may have none.

Only locks that the system frees when their process dies count as locks.
"""

import contextlib
import inspect
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock

# Without flock, filelock may fall back on a marker file, which would outlive a kill.
_CAN_FORBID = "fallback_to_soft" in inspect.signature(FileLock.__init__).parameters
_NO_FALLBACK: dict = {"fallback_to_soft": False} if _CAN_FORBID else {}


def try_lock(path: Path, patience: float = 0) -> BaseFileLock | None:
    """The lock, now held. None if it stays taken for ``patience`` seconds, or cannot be had."""
    if not path.parent.is_dir():  # filelock would bring back a folder that was just removed
        return None
    lock = FileLock(path, thread_local=False, **_NO_FALLBACK)
    try:
        lock.acquire(timeout=patience)
    except (OSError, NotImplementedError):
        return None
    if isinstance(lock, SoftFileLock):
        lock.release()
        return None
    return lock


def is_free(path: Path) -> bool:
    """Whether nobody holds a lock. Unlike taking it, this never makes the file, which would keep
    its owner from removing the folder."""
    if sys.platform == "win32":
        lock = try_lock(path)
        if lock is not None:
            lock.release()
        return lock is not None
    import fcntl

    try:
        with open(path, "r+b") as file:
            fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


def drop_lock(lock: BaseFileLock | None, path: Path) -> None:
    if lock is not None:
        lock.release()  # first, since Windows deletes no open file
    with contextlib.suppress(OSError):
        path.unlink()


def locks_work(folder: Path) -> bool:
    path = folder / f"covermeans-{uuid.uuid4().hex}.lock"
    lock = try_lock(path)
    drop_lock(lock, path)
    return lock is not None


@contextlib.contextmanager
def taking_turns(path: Path, patience: float = -1) -> Iterator[None]:
    """Wait for whoever does the same work, for ever by default. Without locks, do not wait.

    This saves work and guards nothing: the block must be safe for two processes at once.
    """
    lock = try_lock(path, patience) if locks_work(path.parent) else None
    try:
        yield
    finally:
        if lock is not None:
            drop_lock(lock, path)
