"""Refuse work that clearly cannot fit on the disk."""

import errno
import shutil
from pathlib import Path


def require_disk(folder: Path, n_bytes: int) -> None:
    """Raise unless the filesystem of ``folder`` has ``n_bytes`` free."""
    usage = shutil.disk_usage(folder)
    if usage.total and usage.free < n_bytes:  # some network filesystems report no size at all
        raise OSError(
            errno.ENOSPC,
            f"Not enough disk space in {folder.parent}: the tree needs at least "
            f"{n_bytes / 1e6:,.1f} MB, and {usage.free / 1e6:,.1f} MB are free. Free some space, "
            "or put the store or scratch_dir elsewhere",
        )
