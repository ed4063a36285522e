"""Tell a store of ours from other data, by path or URL."""

import os
from typing import Any

from .group import GROUP_FILE, parse_attributes, stored_kind
from .remote import is_url, local_path


def kind_at(
    location: str | os.PathLike[str], storage_options: dict[str, Any] | None = None
) -> str | None:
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
