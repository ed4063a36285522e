"""The files that a folder or a pattern stands for, in natural order."""

import posixpath
import re

from ...storage.locate import split_query, with_retries
from .place import ZARR_MARKERS, Place

# Writers keep their markers and unfinished parts under such names.
_HIDDEN = ("_", ".")


def files_within(folder: Place) -> list[Place]:
    """Every file below the folder. A Zarr store counts as one."""
    return sorted(_walk(folder), key=_natural_order)


def _walk(folder: Place) -> list[Place]:
    entries = with_retries(folder.filesystem.ls, folder.path, True)
    root = split_query(folder.path)[0].rstrip("/")
    named = {split_query(each["name"])[0].rstrip("/"): each for each in entries}
    named = {posixpath.basename(path): each for path, each in named.items() if path != root}
    if any(marker in named for marker in ZARR_MARKERS):
        folder.is_store = True
        return [folder]
    found = []
    for name, entry in named.items():
        if name.startswith(_HIDDEN):
            continue
        child = folder.child(name)
        if entry["type"] == "directory" or not (child.is_remote or child.is_file()):
            found += _walk(child)
            continue
        if child.is_remote:
            child.remote.known_size = entry.get("size")
        found.append(child)
    return found


def expand_pattern(pattern: Place) -> tuple[Place, list[Place]]:
    """The folder above the first wildcard, and the matches."""
    folder, way = next(
        ((above, way) for above, way in pattern.parents() if not re.search(r"[*?\[]", above.name)),
        (pattern, ""),
    )
    root = split_query(folder.path)[0]
    escaped = re.sub(r"[*?\[]", r"[\g<0>]", root)  # the working directory may hold such characters
    matches = with_retries(pattern.filesystem.glob, posixpath.join(escaped, way))
    names = [posixpath.relpath(match, root) for match in matches]
    if not any(part.startswith(_HIDDEN) for part in way.split("/")):
        names = [n for n in names if not any(part.startswith(_HIDDEN) for part in n.split("/"))]
    if not names:
        raise FileNotFoundError(f"No file matches {pattern}.")
    return folder, sorted(map(folder.child, names), key=_natural_order)


def _natural_order(place: Place) -> tuple[list[str | int], str]:
    """Sort part.2 before part.10, as Dask does."""
    parts = re.split(r"(\d+)", place.path)
    return [int(part) if part.isdecimal() else part for part in parts], place.path
