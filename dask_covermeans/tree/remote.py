"""Tree stores in object storage, through fsspec. Kernels only ever map a local copy."""

import shutil
import uuid
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from ..storage.disk import require_disk
from ..storage.group import GROUP_FILE, parse_attributes
from ..storage.publish import require_overwrite
from .store import KIND, Manifest, Store, damaged, read_manifest

MARKER = "upload-in-progress"  # tells our own leftovers from somebody's files
PART_BYTES = 5 * 2**20  # the smallest part that S3 takes
MAX_PARTS = 9000  # S3 allows 10,000


class RemoteStore:
    """The place of a tree store behind a URL."""

    def __init__(self, url: str, storage_options: dict[str, Any] | None):
        import fsspec

        self.url = url
        self._fs, root = fsspec.url_to_fs(url, **(storage_options or {}))
        self._root = root.rstrip("/")

    def check_writable(self, overwrite: bool) -> None:
        """Raise now, rather than after a long build, unless a tree can be written here."""
        self._check_replaceable(overwrite)
        if self._read(MARKER) is None:
            self._fs.pipe_file(self._make_parent(MARKER), b"trial")
            self._fs.rm_file(f"{self._root}/{MARKER}")

    def _check_replaceable(self, overwrite: bool) -> None:
        document = self._read(GROUP_FILE)
        if document is not None:
            is_ours = parse_attributes(document).get("kind") == KIND
            require_overwrite(self.url, KIND, is_ours=is_ours, overwrite=overwrite)
        elif self._read(MARKER) is None and self._fs.find(self._root):
            require_overwrite(self.url, KIND, is_ours=False, overwrite=overwrite)

    def upload(self, folder: Path, overwrite: bool) -> None:
        """Copy a local store here. There is no renaming, so the group's metadata goes last."""
        self._check_replaceable(overwrite)
        manifest = read_manifest(folder)
        token = uuid.uuid4().hex.encode()
        self._fs.pipe_file(self._make_parent(MARKER), token)
        for key in [GROUP_FILE, *(shard.key for shard in manifest.shards())]:
            with suppress(FileNotFoundError):
                self._fs.rm_file(f"{self._root}/{key}")
        for key in [*manifest.array_keys(), GROUP_FILE]:
            if self._read(MARKER) != token:
                raise FileExistsError(f"{self.url} is being written by another job.")
            part = max(PART_BYTES, (folder / key).stat().st_size // MAX_PARTS)
            with self._fs.open(self._make_parent(key), "wb", block_size=part) as target:
                _send(folder / key, target)
        self._fs.rm_file(f"{self._root}/{MARKER}")

    def fetch(self, folder: Path) -> Store:
        """Copy the store into an empty local folder, and check every byte of the copy."""
        document = self._read(GROUP_FILE)
        if document is None:
            raise FileNotFoundError(f"The tree store {self.url} does not exist, or is incomplete.")
        manifest = Manifest.parse(document, self.url)
        require_disk(folder, sum(shard.data_bytes for shard in manifest.shards()))
        for key in manifest.array_keys():
            (folder / key).parent.mkdir(parents=True, exist_ok=True)
            try:
                self._receive(key, folder / key)
            except FileNotFoundError:
                raise damaged(self.url, f"{key} is missing") from None
        (folder / GROUP_FILE).write_bytes(document)
        store = Store(folder, self.url)
        store.verify()
        return store

    def _receive(self, key: str, file: Path) -> None:
        source = self._fs.open(f"{self._root}/{key}", "rb", block_size=PART_BYTES)
        with source, open(file, "wb") as target:
            shutil.copyfileobj(source, target, PART_BYTES)

    def _read(self, key: str) -> bytes | None:
        self._fs.invalidate_cache()  # another process may have written since the last listing
        try:
            return self._fs.cat_file(f"{self._root}/{key}")
        except FileNotFoundError:
            return None

    def _make_parent(self, key: str) -> str:
        path = f"{self._root}/{key}"
        if not self._fs.async_impl:  # object stores have no folders, and would create a bucket
            self._fs.makedirs(path.rpartition("/")[0], exist_ok=True)
        return path


def _send(file: Path, target: IO[bytes]) -> None:
    with open(file, "rb") as source:
        shutil.copyfileobj(source, target, PART_BYTES)
