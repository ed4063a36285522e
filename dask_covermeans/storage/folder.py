"""The files of a store, by keys such as ``labels/c/0``, at a path or behind a URL."""

import os
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Protocol

from .group import GROUP_FILE
from .locate import (
    Location,
    child_url,
    filesystem_at,
    is_http,
    is_url,
    local_path,
    refusal_status,
    with_retries,
)
from .shard import IO_BYTES

PART_BYTES = 5 * 2**20  # the smallest part that S3 takes
MAX_PARTS = 9000  # S3 allows 10,000
_ABSENT = (FileNotFoundError, NotADirectoryError, IsADirectoryError)

StorageOptions = Mapping[str, object]


class Folder(Protocol):
    def read(self, key: str) -> bytes | None:
        """A small file, or None if there is none."""

    def pieces(self, key: str) -> Iterator[bytes]:
        """A file of any size, from front to back."""

    def size(self, key: str) -> int | None: ...

    def write(self, key: str, data: bytes) -> None:
        """Create or replace a small file in one step."""

    def subgroups(self) -> list[str]:
        """The names of the groups directly in here, except those still being written."""

    def remove(self, key: str) -> None:
        """Remove a folder with all that is in it, if it is there."""

    def is_empty(self) -> bool: ...


def open_folder(location: Location, storage_options: StorageOptions | None = None) -> Folder:
    if is_url(location):
        return RemoteFolder(str(location), storage_options)
    return LocalFolder(local_path(location))


class LocalFolder:
    def __init__(self, path: Path) -> None:
        self.path = path

    def read(self, key: str) -> bytes | None:
        with suppress(*_ABSENT):
            return (self.path / key).read_bytes()
        return None

    def pieces(self, key: str) -> Iterator[bytes]:
        with open(self.path / key, "rb") as file:
            while piece := file.read(IO_BYTES):
                yield piece

    def size(self, key: str) -> int | None:
        file = self.path / key
        return file.stat().st_size if file.is_file() else None

    def write(self, key: str, data: bytes) -> None:
        target = self.path / key
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(f".{uuid.uuid4().hex}.partial")
        try:
            with open(draft, "wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)

    def subgroups(self) -> list[str]:
        return [entry.name for entry in self.path.iterdir() if not entry.name.startswith(".")]

    def remove(self, key: str) -> None:
        with suppress(FileNotFoundError):
            shutil.rmtree(self.path / key)

    def is_empty(self) -> bool:
        return not self.path.exists() or (self.path.is_dir() and not any(self.path.iterdir()))


class RemoteFolder:
    """Objects behind an fsspec URL."""

    def __init__(self, url: str, storage_options: StorageOptions | None) -> None:
        self.url = url
        self._fs, root = filesystem_at(url, dict(storage_options or {}))
        self._root, self._is_web = root.rstrip("/"), is_http(url)

    def read(self, key: str) -> bytes | None:
        self._fs.invalidate_cache()  # another process may have written since the last listing
        try:
            return with_retries(self._fs.cat_file, self._path(key))
        except Exception as error:  # each fsspec backend has errors of its own
            status = refusal_status(error)
            if status == 404 or (status and self._is_web):  # where 403 often means the same
                return None
            raise

    def pieces(self, key: str) -> Iterator[bytes]:
        """After a transient error, this goes on where it was."""
        position, stream = 0, self._pieces_from(key, 0)

        def next_piece() -> bytes:
            nonlocal stream
            try:
                return next(stream, b"")
            except Exception as error:
                stream = self._pieces_from(key, position)
                # For the web, fsspec reports any failure to open as a missing file.
                if self._is_web and error.__cause__ and not refusal_status(error.__cause__):
                    raise ConnectionError(f"{self.url}: {error.__cause__}") from error
                raise

        while piece := with_retries(next_piece):
            position += len(piece)
            yield piece

    def _pieces_from(self, key: str, position: int) -> Iterator[bytes]:
        # A web server may know no ranges, so its file is one stream from the start.
        block_size = 0 if self._is_web else PART_BYTES
        with self._fs.open(self._path(key), "rb", block_size=block_size) as file:
            if not self._is_web:
                file.seek(position)
            while piece := file.read(PART_BYTES):
                seen = max(position - (file.tell() - len(piece)), 0)
                if piece := piece[seen:]:
                    yield piece

    def size(self, key: str) -> int | None:
        self._fs.invalidate_cache()
        with suppress(*_ABSENT):
            details = self._fs.info(self._path(key))
            return details["size"] if details["type"] == "file" else None
        return None

    def write(self, key: str, data: bytes) -> None:
        if self._has_objects:
            self._fs.pipe_file(self._path(key), data)
        else:  # a file would be seen half written
            draft = self._with_parent(f"{key}.{uuid.uuid4().hex}.partial")
            self._fs.pipe_file(draft, data)
            self._fs.mv(draft, self._path(key))

    def upload(self, file: Path, key: str) -> None:
        part = max(PART_BYTES, file.stat().st_size // MAX_PARTS)
        with open(file, "rb") as source:
            target = self._fs.open(self._with_parent(key), "wb", block_size=part)
            try:
                shutil.copyfileobj(source, target, PART_BYTES)
            except BaseException:
                if hasattr(target, "discard"):  # closing would publish the parts sent so far
                    with suppress(Exception):
                        target.discard()
                        target.closed = True
                raise
            target.close()

    def copy(self, source: str, key: str) -> None:
        """On the server, where the backend can."""
        try:
            self._fs.cp_file(self._path(source), self._with_parent(key))
        except NotImplementedError:
            part = max(PART_BYTES, (self.size(source) or 0) // MAX_PARTS)
            with self._fs.open(self._path(key), "wb", block_size=part) as target:
                for piece in self.pieces(source):
                    target.write(piece)

    def keys(self, under: str = "") -> list[str]:
        self._fs.invalidate_cache()
        return [path[len(self._root) + 1 :] for path in self._fs.find(self._path(under))]

    def subgroups(self) -> list[str]:
        splits = (key.partition("/") for key in self.keys())
        return [folder for folder, _, rest in splits if rest == GROUP_FILE]

    def remove(self, key: str) -> None:
        for found in self.keys(key):
            self.delete(found)
        if not self._has_objects:
            with suppress(FileNotFoundError):
                self._fs.rm(self._path(key), recursive=True)

    def delete(self, key: str) -> None:
        with suppress(FileNotFoundError):
            self._fs.rm(self._path(key))

    def is_empty(self) -> bool:
        return not self.keys()

    @property
    def _has_objects(self) -> bool:
        """Object stores have no folders, and asking for one would create a bucket."""
        return self._fs.async_impl or self.url.startswith(("s3://", "s3a://"))

    def _path(self, key: str) -> str:
        return child_url(self._root, key) if key else self._root

    def _with_parent(self, key: str) -> str:
        if not self._has_objects:
            self._fs.makedirs(self._path(key).rpartition("/")[0], exist_ok=True)
        return self._path(key)
