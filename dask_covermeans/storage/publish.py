"""Make a folder appear whole or not at all.

It is written inside a hidden work folder beside its target and then renamed. The next writer
clears the work folder of one that is known to be dead.
"""

import ctypes
import glob
import os
import random
import shutil
import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ..runtime.locks import drop_lock, try_lock
from .folder import StorageOptions
from .group import stored_kind
from .locate import Location, is_url, local_path
from .overwriting import refuse_inputs, require_overwrite
from .owners import TAG, Owner, new_tag, owner_of
from .scratch import ScratchDir
from .upload import Upload

CLAIM_ATTEMPTS = 5
AT_FDCWD, RENAME_EXCHANGE = -100, 2  # from Linux's fcntl.h and fs.h


@contextmanager
def publish(
    location: Location,
    *,
    kind: str,
    overwrite: bool,
    protected: Iterable[Location] = (),
    scratch_dir: Location | None = None,
    storage_options: StorageOptions | None = None,
) -> Iterator[Path]:
    """Yield an empty folder that becomes ``location`` if the block ends without an error.

    Parameters
    ----------
    location : path or URL
        Where the folder is to appear.
    kind : str
        The only kind of store that may be replaced.
    overwrite : bool
        Whether an earlier store of that kind is replaced.
    protected : iterable of paths and URLs
        The inputs, which must not be touched.
    scratch_dir, storage_options
        For a URL: where the folder waits for its upload, and fsspec's options.
    """
    if is_url(location):
        refuse_inputs(str(location), protected)
        upload = Upload(str(location), kind, storage_options)
        upload.check_writable(overwrite)
        with ScratchDir(scratch_dir) as scratch:
            yield scratch.path
            upload.send(scratch.path, overwrite)
        return
    target = local_path(location)
    refuse_inputs(target, protected)
    with claim(target) as work:
        _check_replaceable(target, kind, overwrite)
        new = work / "new"
        new.mkdir()
        yield new
        _flush(*new.rglob("*"), new)
        _check_replaceable(target, kind, overwrite)  # much time may have passed
        _move_into_place(new, target, work / "old")
        _flush(target.parent)


def _check_replaceable(target: Path, kind: str, overwrite: bool) -> None:
    if not target.exists():
        return
    is_ours = stored_kind(target) == kind
    if is_ours or not _is_vacant(target):
        require_overwrite(target, kind, is_ours=is_ours, overwrite=overwrite)


def _is_vacant(folder: Path) -> bool:
    """Whether this is an empty folder that another one can take the place of."""
    if not folder.is_dir() or os.path.ismount(folder) or folder.samefile(os.curdir):
        return False
    return not any(folder.iterdir())


@contextmanager
def claim(target: Path) -> Iterator[Path]:
    """Yield a work folder beside ``target``, unless another writer is seen to be at work."""
    target.parent.mkdir(parents=True, exist_ok=True)
    for _ in range(CLAIM_ATTEMPTS):
        work = target.with_name(f".{target.name}.{new_tag()}.partial")
        with ExitStack() as stack:
            # Show up first and look second, so that of two writers at least one sees the other.
            stack.callback(shutil.rmtree, work, ignore_errors=True)
            work.mkdir()
            lock = try_lock(work / "lock")
            stack.callback(drop_lock, lock, work / "lock")
            if _clear_leftovers(target, work, locks_work=lock is not None):
                stack.callback(_restore, work, target)
                yield work
                return
        # Two that start together may both step back. Unequal waits let one of them through.
        time.sleep(random.SystemRandom().uniform(0.01, 0.1))
    raise FileExistsError(
        f"{target} is being written by another job. Wait for it, or choose another path."
    )


def _clear_leftovers(target: Path, own: Path, locks_work: bool) -> bool:
    """Remove the work folders of dead writers. False if one is alive."""
    prefix = f".{target.name}."
    for work in target.parent.glob(f"{glob.escape(prefix)}*.partial"):
        tag = TAG.fullmatch(work.stem.removeprefix(prefix))
        if work == own or tag is None:
            continue
        owner = owner_of(work, tag, work / "lock", locks_work)
        if owner is Owner.ALIVE:
            return False
        with suppress(FileNotFoundError):
            _restore(work, target)
        if owner is Owner.DEAD:
            shutil.rmtree(work, ignore_errors=True)
        elif work.exists():
            warnings.warn(
                f"{work} belongs to a job that may still run, perhaps on another host. "
                "Delete it if that job has ended.",
                stacklevel=2,
            )
    return True


def _restore(work: Path, target: Path) -> None:
    """Put back an earlier store that was moved aside and then not replaced."""
    if (work / "old").exists() and (work / "new").exists() and not target.exists():
        os.rename(work / "old", target)


def _move_into_place(new: Path, target: Path, old: Path) -> None:
    if target.exists():
        if _exchange(new, target):
            return
        os.rename(target, old)
    os.rename(new, target)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step, where the system can."""
    if sys.platform != "linux":
        return False
    rename = getattr(ctypes.CDLL(None), "renameat2", None)
    if rename is None:
        return False
    return rename(AT_FDCWD, bytes(first), AT_FDCWD, bytes(second), RENAME_EXCHANGE) == 0


def _flush(*paths: Path) -> None:
    """Have files and folders reach the disk, so that a power cut cannot publish hollow ones."""
    if os.name != "posix":
        return
    for path in paths:
        try:
            descriptor = os.open(path, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
        except OSError:
            if not path.is_dir():  # some network filesystems cannot sync a folder
                raise
