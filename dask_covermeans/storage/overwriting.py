"""What an output may replace."""

from collections.abc import Iterable
from pathlib import Path

from .group import GROUP_FILE
from .locate import Location, is_url, local_path


def refuse_inputs(target: Path | str, protected: Iterable[Location]) -> None:
    """Raise if an output is an input, contains one, or lies inside a Zarr input."""
    for source in protected:
        if is_url(source) or is_url(target):
            first, second = (f"{str(place).rstrip('/')}/" for place in (source, target))
            overlaps = first.startswith(second) or second.startswith(first)
        else:
            source = local_path(source)
            is_zarr = any((source / name).exists() for name in (GROUP_FILE, ".zarray", ".zgroup"))
            inside = is_zarr and Path(target).is_relative_to(source)
            overlaps = inside or source.is_relative_to(target)
        if overlaps:
            raise ValueError(
                f"The output {target} would overwrite or alter the input {source}. "
                "Choose another path."
            )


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
