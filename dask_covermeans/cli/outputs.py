"""Outputs that are checked before the work starts, and appear whole or not at all."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from ..inputs.tables import is_table
from ..storage.locate import is_url, local_path

_PICTURE_FORMATS = (".png", ".svg", ".pdf")
_CREATOR = "dask-covermeans"


def output_path(location: str) -> Path:
    if is_url(location):
        raise ValueError(f"This output must be a local path, not the URL {location}.")
    path = local_path(location)
    if blocking := next((parent for parent in path.parents if parent.is_file()), None):
        raise NotADirectoryError(f"Cannot write {location}: {blocking} is a file, not a folder.")
    return path


def store_path(location: str, advice: str = "") -> Path:
    """The path of a Zarr group to write, unless its name promises another format."""
    path = output_path(location)
    if not path.exists() and (is_table(path) or path.suffix.lower() == ".npy"):
        raise ValueError(f"{location} would be a Zarr group, so name it *.zarr. {advice}")
    return path


@contextmanager
def publish_file(
    target: Path, *, is_ours: Callable[[Path], bool], overwrite: bool, protected: Iterable[Path]
) -> Iterator[Path]:
    """Yield the path of a draft that becomes ``target`` if the block ends without an error."""
    for other in map(Path.resolve, protected):
        if target.is_relative_to(other) or other.is_relative_to(target):
            raise ValueError(f"The output {target} would overwrite or alter {other}.")
    _check_replaceable(target, is_ours, overwrite)
    target.parent.mkdir(parents=True, exist_ok=True)
    # Fixed names, so that the next run clears what a killed one left.
    draft, lock = (target.with_name(f".{target.name}.{end}") for end in ("partial", "lock"))
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(lock, timeout=0))
        except Timeout:
            raise FileExistsError(f"{target} is being written by another job.") from None
        stack.callback(lock.unlink, missing_ok=True)
        stack.callback(draft.unlink, missing_ok=True)
        yield draft
        with open(draft, "r+b") as file:
            os.fsync(file.fileno())
        _check_replaceable(target, is_ours, overwrite)  # much time may have passed
        draft.replace(target)


def _check_replaceable(target: Path, is_ours: Callable[[Path], bool], overwrite: bool) -> None:
    if target.exists() and not (target.is_file() and is_ours(target)):
        raise FileExistsError(
            f"{target} already exists and is not such an output of covermeans, so it is never "
            "overwritten. Choose another path."
        )
    if target.exists() and not overwrite:
        raise FileExistsError(
            f"{target} already exists. Choose another path, or replace it with --overwrite."
        )


@contextmanager
def publish_picture(
    location: str | None, *, overwrite: bool, protected: Iterable[Path]
) -> Iterator[Callable | None]:
    """Yield a function that saves a matplotlib figure, or None if no picture is wanted."""
    if location is None:
        yield None
        return
    target = output_path(location)
    suffix = target.suffix.lower()
    if suffix not in _PICTURE_FORMATS:
        raise ValueError(f"The picture {location} must end in {' or '.join(_PICTURE_FORMATS)}.")
    try:
        import matplotlib
    except ImportError:
        raise ImportError("--plot needs matplotlib: pip install matplotlib") from None
    matplotlib.use("agg")  # never open a window

    def is_ours(path: Path) -> bool:
        return _CREATOR.encode() in path.read_bytes()

    with publish_file(target, is_ours=is_ours, overwrite=overwrite, protected=protected) as draft:
        yield lambda figure: figure.savefig(
            draft, format=suffix[1:], bbox_inches="tight", metadata={"Creator": _CREATOR}
        )
