"""Whether the process that made a temporary folder has ended.

A free lock does not prove it: on some network filesystems each host has locks of its own, and
others have none. So the folder's name also says which process, under which running kernel, made
it. What another host made is never taken for dead.
"""

import contextlib
import enum
import hashlib
import os
import re
import socket
import uuid
from pathlib import Path

import psutil

from ..runtime.locks import is_free

# Hashes of the machine, its boot and the set of processes in view; a process; a random part.
TAG = re.compile(r"([0-9a-f]{8})-([0-9a-f]{8})-([0-9a-f]{8})-(\d+)-[0-9a-f]{12}")


class Owner(enum.Enum):
    ALIVE = enum.auto()
    DEAD = enum.auto()
    UNKNOWN = enum.auto()


def new_tag() -> str:
    """A part of a name that is unique, and says who made it."""
    return "-".join([*_place(), str(os.getpid()), uuid.uuid4().hex[:12]])


def owner_of(folder: Path, tag: re.Match[str], lock_file: Path, locks_work: bool) -> Owner:
    """The state of whoever made ``folder``, and locked ``lock_file`` if that was possible."""
    has_lock = locks_work and lock_file.exists()
    if has_lock and not is_free(lock_file):
        return Owner.ALIVE
    machine, boot, view = _place()
    if tag[2] != boot:
        with contextlib.suppress(OSError):
            if tag[1] == machine and folder.stat().st_mtime < psutil.boot_time():
                return Owner.DEAD
        return Owner.UNKNOWN
    if tag[3] != view:  # another container: its processes are hidden, but its locks are not
        return Owner.DEAD if has_lock else Owner.UNKNOWN
    if not _is_running(int(tag[4])):
        return Owner.DEAD
    return Owner.UNKNOWN if has_lock else Owner.ALIVE  # a process number can be used again


def _is_running(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.AccessDenied:
        return True
    except psutil.NoSuchProcess:
        return False


def _place() -> list[str]:
    machine = socket.gethostname() + _text("/etc/machine-id")
    boot, view = _text("/proc/sys/kernel/random/boot_id") or machine, ""
    with contextlib.suppress(OSError):
        view = os.readlink("/proc/self/ns/pid")
    return [hashlib.sha256(part.encode()).hexdigest()[:8] for part in (machine, boot, view)]


def _text(path: str) -> str:
    with contextlib.suppress(OSError):
        return Path(path).read_text()
    return ""
