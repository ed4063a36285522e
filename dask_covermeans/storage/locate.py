"""Paths and URLs, and telling a store of ours from other data."""

import os
from pathlib import Path
from typing import Any

from .group import GROUP_FILE, parse_attributes, stored_kind

Location = str | os.PathLike[str]


def kind_at(location: Location, storage_options: dict[str, Any] | None = None) -> str | None:
    """What kind of store of ours is at a path or URL, if one is."""
    if not is_url(location):
        return stored_kind(local_path(location))
    import fsspec

    filesystem, root = fsspec.url_to_fs(location, **(storage_options or {}))
    try:
        document = filesystem.cat_file(f"{root.rstrip('/')}/{GROUP_FILE}")
    except (FileNotFoundError, NotADirectoryError):
        return None
    return parse_attributes(document).get("kind")


def is_url(location: Location) -> bool:
    return isinstance(location, str) and "://" in location and not location.startswith("file://")


def local_path(location: Location) -> Path:
    if not isinstance(location, str | os.PathLike):
        raise TypeError(f"store must be a path or a URL, not {type(location).__name__}.")
    return Path(os.fspath(location).removeprefix("file://")).expanduser().resolve()
