"""A path or URL, and what is there."""

import io
import os
import posixpath
import re
import shutil
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import IO, TYPE_CHECKING, Any

from ...storage.locate import (
    Location,
    child_url,
    filesystem_at,
    is_http,
    is_url,
    refusal_status,
    split_query,
    with_retries,
)
from ...storage.scratch import ScratchDir
from .remote import FIRST_BYTES, RemoteFile, RemoteStream, Stash

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")
_COMPRESSION_SUFFIXES = (".gz", ".bz2", ".xz", ".zip")
_LOOK_BYTES, _STREAM_BYTES = 2**13, 2**21  # fetched at a time


class Place:
    """`name` is for messages, and so lacks a URL's query, which may hold a secret."""

    def __init__(
        self, name: str, path: str, filesystem: "AbstractFileSystem | None", stash: Stash
    ) -> None:
        self.name, self.path, self._stash = name, path, stash
        self._filesystem = filesystem  # None if it is local
        self.is_remote = filesystem is not None
        self.is_store = False  # a listing found it to be a Zarr store
        self.refusal = 0  # the status with which a server denied having it

    @classmethod
    def of(cls, location: Location, options: dict[str, Any] | None, stash: Stash) -> "Place":
        text = os.fspath(location)
        if is_url(text):
            filesystem, path = filesystem_at(text, options)
            return cls(cls.shown(text), path, filesystem, stash)
        # Absolute, since lazy results outlive a change of working directory.
        path = Path(text.removeprefix("file://")).expanduser().absolute().as_posix()
        return cls(text, path, None, stash)

    @staticmethod
    def shown(location: Location) -> str:
        return split_query(os.fspath(location))[0]

    @staticmethod
    def suffix_of(location: Location) -> str:
        """The suffix in lower case, or the one before it if it only tells a compression."""
        name = PurePosixPath(Place.shown(location).lower())
        return (name.with_suffix("") if name.suffix in _COMPRESSION_SUFFIXES else name).suffix

    def __str__(self) -> str:
        return self.name

    @cached_property
    def filesystem(self) -> "AbstractFileSystem":
        return self._filesystem or filesystem_at("file://", None)[0]

    @cached_property
    def remote(self) -> RemoteFile:
        return RemoteFile(self.filesystem, self.path, self._stash)

    @property
    def paths(self) -> list[Path]:
        return [] if self.is_remote else [Path(self.path).resolve()]

    def child(self, key: str) -> "Place":
        name = f"{self.name.rstrip('/')}/{key}" if self.name else key
        return Place(name, child_url(self.path, key), self._filesystem, self._stash)

    def name_within(self, folder: "Place") -> str:
        return posixpath.relpath(self.shown(self.path), self.shown(folder.path))

    def parents(self) -> Iterator[tuple["Place", str]]:
        """Each folder above, nearest first, with the way from there to here."""
        path, query = split_query(self.path)
        parts = path.rstrip("/").split("/")
        for n_kept in range(len(parts) - 1, 2 if "://" in path else 0, -1):
            way = "/".join(parts[n_kept:])
            name = self.name.rstrip("/").removesuffix(way).rstrip("/")
            above = "/".join(parts[:n_kept]) or "/"
            yield Place(name, above + query, self._filesystem, self._stash), way

    def containers(self) -> Iterator[tuple["Place", str]]:
        """The places above that could be a file with this as its member."""
        if self.is_remote or not os.path.exists(self.path):
            yield from self.parents()

    def is_pattern(self) -> bool:
        if is_http(self.path):
            return "*" in self.name
        return bool(re.search(r"[*?\[]", self.name)) and not (self.is_file() or self.is_folder())

    def is_file(self) -> bool:
        return self._is_remote_file if self.is_remote else os.path.isfile(self.path)

    @cached_property
    def _is_remote_file(self) -> bool:
        try:
            if is_http(self.path):  # where a folder is a page of links
                is_page = self.remote.size >= 0 and self.remote.is_web_page
                return not (is_page and self.first_bytes().lstrip().startswith(b"<"))
            if self.remote.known_size is None:
                entry = with_retries(self.filesystem.info, self.path)
                if entry["type"] == "directory":
                    return False
                self.remote.known_size = entry["size"]
        except Exception as error:
            if not (status := refusal_status(error)):
                raise
            self.refusal = status
            return False
        return True

    def is_folder(self) -> bool:
        if not self.is_remote:
            return os.path.isdir(self.path)
        if is_http(self.path):
            return not self.is_file() and self.remote.is_web_page
        return with_retries(self.filesystem.isdir, self.path)

    def is_zarr(self) -> bool:
        return self.is_store or self._has_zarr_marker

    @cached_property
    def _has_zarr_marker(self) -> bool:
        for marker in map(self.child, ZARR_MARKERS):
            # Some servers answer any address with a page, or with the file that it starts with.
            if marker.is_file() and marker.first_bytes().lstrip().startswith(b"{"):
                return True
        return False

    def not_found(self) -> OSError:
        if self.refusal in (401, 403):
            return PermissionError(
                f"{self} does not exist, or may not be read with these credentials: the server "
                f"answers {self.refusal}."
            )
        if self.is_remote:
            return FileNotFoundError(f"There is no Zarr array, file or folder at {self}.")
        return FileNotFoundError(f"The input {self} does not exist.")

    def first_bytes(self) -> bytes:
        return self.read(0, FIRST_BYTES, keep=True)

    def read(self, start: int, stop: int, *, keep: bool = False) -> bytes:
        if self.is_remote:
            return self.remote.read(start, stop, keep=keep)
        with open(self.path, "rb") as file:
            file.seek(start)
            return file.read(stop - start)

    def open(self, *, looking: bool = False, buffered: bool = True) -> IO[bytes]:
        """The file. What is read while `looking` into a remote one need not be fetched again."""
        if not self.is_remote:
            return open(self.path, "rb")
        stream: Any = RemoteStream(self.remote, keep=looking)
        size = _LOOK_BYTES if looking else _STREAM_BYTES
        return io.BufferedReader(stream, size) if buffered else stream

    def local_copy(self, scratch_dir: Location | None) -> tuple[str, ScratchDir | None]:
        """A path for libraries that need one, and the folder to hold on to while it is used."""
        if not self.is_remote:
            return self.path, None
        scratch = ScratchDir(scratch_dir)
        path = scratch.path / f"input{self.suffix_of(self.name)}"
        with self.open() as remote, open(path, "wb") as local:
            shutil.copyfileobj(remote, local)
        return str(path), scratch
