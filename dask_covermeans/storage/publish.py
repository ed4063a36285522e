"""Make a folder appear whole or not at all.

It is written inside a locked, hidden work folder beside its target and then renamed. The operating
system drops the lock of a killed process, which is how the next writer knows a leftover.
"""

import ctypes
import glob
import os
import random
import shutil
import sys
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from .group import GROUP_FILE, stored_kind

TOKEN_LENGTH = 12
CLAIM_ATTEMPTS = 5
AT_FDCWD, RENAME_EXCHANGE = -100, 2  # from Linux's fcntl.h and fs.h


@contextmanager
def publish(
    path: str | os.PathLike[str], *, kind: str, overwrite: bool, protected: Iterable[Path] = ()
) -> Iterator[Path]:
    """Yield an empty folder that becomes ``path`` if the block ends without an error.

    Parameters
    ----------
    path : path-like
        Where the folder is to appear.
    kind : str
        The only kind of store that may be replaced.
    overwrite : bool
        Whether an earlier store of that kind is replaced.
    protected : iterable of Path
        The inputs, which must not be touched.
    """
    target = Path(path).expanduser().resolve()
    _refuse_inputs(target, protected)
    target.parent.mkdir(parents=True, exist_ok=True)
    with _claim(target) as work:
        _check_replaceable(target, kind, overwrite)
        new = work / "new"
        new.mkdir()
        yield new
        _flush(*new.rglob("*"), new)
        _check_replaceable(target, kind, overwrite)  # much time may have passed
        _move_into_place(new, target, work / "old")
        _flush(target.parent)


def _refuse_inputs(target: Path, protected: Iterable[Path]) -> None:
    for source in (Path(path).resolve() for path in protected):
        is_zarr = any((source / name).exists() for name in (GROUP_FILE, ".zarray", ".zgroup"))
        if source.is_relative_to(target) or (is_zarr and target.is_relative_to(source)):
            raise ValueError(
                f"The output {target} would overwrite or alter the input {source}. "
                "Choose another path."
            )


def _check_replaceable(target: Path, kind: str, overwrite: bool) -> None:
    if not target.exists():
        return
    is_ours = stored_kind(target) == kind
    if is_ours or not _is_vacant(target):
        require_overwrite(target, kind, is_ours=is_ours, overwrite=overwrite)


def require_overwrite(target: Path | str, kind: str, *, is_ours: bool, overwrite: bool) -> None:
    """Raise unless what exists at ``target`` may be replaced."""
    if not is_ours:
        raise FileExistsError(
            f"{target} already exists and is not a {kind} store, so it is never overwritten. "
            "Choose another path."
        )
    if not overwrite:
        raise FileExistsError(
            f"{target} already exists. Choose another path, or replace it with "
            "overwrite=True (--overwrite)."
        )


def _is_vacant(folder: Path) -> bool:
    """Whether this is an empty folder that another one can take the place of."""
    if not folder.is_dir() or os.path.ismount(folder) or folder.samefile(os.curdir):
        return False
    return not any(folder.iterdir())


@contextmanager
def _claim(target: Path) -> Iterator[Path]:
    """Become the only writer of ``target``, and yield a work folder."""
    for _ in range(CLAIM_ATTEMPTS):
        work = target.with_name(f".{target.name}.{uuid.uuid4().hex[:TOKEN_LENGTH]}.partial")
        work.mkdir()
        with ExitStack() as stack:
            stack.callback(shutil.rmtree, work, ignore_errors=True)
            try:
                # Lock first and look second, so that of two writers at least one sees the other.
                stack.enter_context(FileLock(work / "lock", timeout=0))
                _clear_leftovers(target, work)
            except (Timeout, FileNotFoundError):
                pass
            else:
                stack.callback(_restore, work, target)
                yield work
                return
        # Two that start together may both step back. Unequal waits let one of them through.
        time.sleep(random.SystemRandom().uniform(0.01, 0.1))
    raise FileExistsError(
        f"{target} is being written by another job. Wait for it, or choose another path."
    )


def _clear_leftovers(target: Path, own: Path) -> None:
    """Remove the work folders of dead writers; raise ``Timeout`` if one is alive."""
    token = "[0-9a-f]" * TOKEN_LENGTH
    for work in target.parent.glob(f".{glob.escape(target.name)}.{token}.partial"):
        if work != own:
            with FileLock(work / "lock", timeout=0):
                _restore(work, target)
            shutil.rmtree(work, ignore_errors=True)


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
