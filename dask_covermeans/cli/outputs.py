"""Outputs that are checked before the work starts, and appear whole or not at all."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from ..inputs.recognise import ZARR, format_named
from ..storage.folder import RemoteFolder
from ..storage.locate import Location, is_url, local_path
from ..storage.overwriting import refuse_inputs
from ..storage.publish import claim
from ..storage.scratch import ScratchDir

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURE_FORMATS = (".png", ".svg", ".pdf")
_CREATOR = "dask-covermeans"


def output_path(location: str) -> Path | str:
    """A URL as it is, or else a path that can be written."""
    if is_url(location):
        return location
    path = local_path(location)
    if blocking := next((parent for parent in path.parents if parent.is_file()), None):
        raise NotADirectoryError(f"Cannot write {location}: {blocking} is a file, not a folder.")
    return path


def store_path(location: str, advice: str = "") -> Path | str:
    """The place of a Zarr group to write, unless its name promises another format."""
    path = output_path(location)
    if not os.path.exists(path) and format_named(location) not in (None, ZARR):
        raise ValueError(f"{location} would be a Zarr group, so name it *.zarr. {advice}")
    return path


@contextmanager
def publish_file(
    target: Path | str,
    *,
    is_ours: Callable[[Path], bool],
    overwrite: bool,
    protected: Iterable[Location],
    scratch_dir: Location | None = None,
) -> Iterator[Path]:
    """Yield the path of a draft that becomes ``target`` if the block ends without an error."""
    if isinstance(target, str):
        refuse_inputs(target, protected)
        with ScratchDir(scratch_dir) as scratch:
            parent, _, name = target.rpartition("/")
            remote, draft = RemoteFolder(parent, None), scratch.path / "draft"
            earlier = scratch.path / f"earlier{Path(name).suffix}"
            if remote.size(name) is not None:
                with open(earlier, "wb") as copy:
                    copy.writelines(remote.pieces(name))
            elif remote.keys(name):
                earlier.mkdir()
            _check_replaceable(earlier, is_ours, overwrite, target)
            yield draft
            remote.upload(draft, name)
        return
    for other in (local_path(place) for place in protected if not is_url(place)):
        if target.is_relative_to(other) or other.is_relative_to(target):
            raise ValueError(f"The output {target} would overwrite or alter {other}.")
    _check_replaceable(target, is_ours, overwrite, target)
    with claim(target) as work:
        draft = work / "draft"
        yield draft
        with open(draft, "r+b") as file:
            os.fsync(file.fileno())
        _check_replaceable(target, is_ours, overwrite, target)  # much time may have passed
        draft.replace(target)


def _check_replaceable(
    file: Path, is_ours: Callable[[Path], bool], overwrite: bool, target: Path | str
) -> None:
    """``file`` is what stands at ``target``, or a copy of it."""
    if file.exists() and not (file.is_file() and is_ours(file)):
        raise FileExistsError(
            f"{target} already exists and is not such an output of covermeans, so it is never "
            "overwritten. Choose another path."
        )
    if file.exists() and not overwrite:
        raise FileExistsError(
            f"{target} already exists. Choose another path, or replace it with --overwrite."
        )


@contextmanager
def publish_picture(
    location: str | None, *, overwrite: bool, protected: Iterable[Location]
) -> Iterator[Callable[["Figure"], None] | None]:
    """Yield a function that saves a matplotlib figure, or None if no picture is wanted."""
    if location is None:
        yield None
        return
    target = output_path(location)
    suffix = Path(location).suffix.lower()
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
