"""Paths and URLs, and telling a store of ours from other data."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from .group import GROUP_FILE, parse_attributes, stored_kind

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

Location = str | os.PathLike[str]
Result = TypeVar("Result")

_PAUSES = (0.1, 0.4, 1.5, 4.0)  # seconds between attempts
_TRY_LATER = (408, 429)  # the only client errors of HTTP that pass by themselves
_PACKAGES = {"http": "aiohttp requests", "s3": "s3fs", "gs": "gcsfs", "gcs": "gcsfs"}


def kind_at(location: Location, storage_options: dict[str, Any] | None = None) -> str | None:
    """What kind of store of ours is at a path or URL, if one is."""
    if not is_url(location):
        return stored_kind(local_path(location))
    filesystem, root = filesystem_at(str(location), storage_options)
    try:
        document = with_retries(filesystem.cat_file, child_url(root, GROUP_FILE))
    except Exception as error:
        if refusal_status(error):  # many servers answer 403 or 400 for what they do not have
            return None
        raise
    return parse_attributes(document).get("kind")


def filesystem_at(url: str, options: dict[str, Any] | None) -> tuple["AbstractFileSystem", str]:
    import fsspec

    try:
        return fsspec.url_to_fs(url, **(options or {}))
    except ImportError as error:
        scheme = url.partition("://")[0]
        if (packages := _PACKAGES.get("http" if is_http(url) else scheme)) is None:
            raise
        command = f"python -m pip install {packages}"
        raise ImportError(f"{scheme}:// needs {packages}. Install with: {command}") from error


def with_retries(request: Callable[..., Result], *arguments: object) -> Result:
    """Repeat a request that may have failed for a passing reason."""
    for pause in _PAUSES:
        try:
            return request(*arguments)
        except Exception as error:
            is_final = isinstance(error, ValueError | TypeError | NotImplementedError)
            if is_final or refusal_status(error) or "Credentials" in type(error).__name__:
                raise
        time.sleep(pause)
    return request(*arguments)


def refusal_status(error: BaseException) -> int:
    """The HTTP status for an error that says "not here" or "not for you", and else 0."""
    if isinstance(error, FileNotFoundError | NotADirectoryError | IsADirectoryError):
        return 404
    if isinstance(error, PermissionError):
        return 403
    status = getattr(error, "status", 0)
    return status if status in range(400, 500) and status not in _TRY_LATER else 0


def is_http(url: str) -> bool:
    return url.lower().startswith(("http://", "https://"))


def split_query(url: str) -> tuple[str, str]:
    """A web address, and its query with the question mark. Elsewhere that is a wildcard."""
    address, mark, query = url.partition("?") if is_http(url) else (url, "", "")
    return address, mark + query


def child_url(url: str, key: str) -> str:
    address, query = split_query(url)
    return f"{address.rstrip('/')}/{key}{query}"


def is_url(location: Location) -> bool:
    return isinstance(location, str) and "://" in location and not location.startswith("file://")


def local_path(location: Location) -> Path:
    if not isinstance(location, str | os.PathLike):
        raise TypeError(f"store must be a path or a URL, not {type(location).__name__}.")
    return Path(os.fspath(location).removeprefix("file://")).expanduser().resolve()
