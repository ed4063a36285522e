"""The Zarr groups that fit and predict write. docs/command-line.md has their format."""

import json
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..inputs.tables import Table
from ..storage.group import GROUP_FILE, group_document, parse_attributes
from ..storage.shard import IO_BYTES, Shard, ShardWriter

RESULT, LABELS = "result", "labels"
FORMAT_VERSION = 1


class GroupWriter:
    """Writes a result or labels into an empty folder."""

    def __init__(self, folder: Path, kind: str) -> None:
        self._folder = folder
        self._attributes: dict[str, Any] = {"kind": kind, "format_version": FORMAT_VERSION}
        self._arrays: dict[str, dict[str, Any]] = {}

    def add(self, name: str, dtype: str, blocks: Iterable[np.ndarray], *row_shape: int) -> None:
        writer = ShardWriter(self._folder, name, np.dtype(dtype), row_shape)
        for block in blocks:
            writer.append(block)
        checksum = writer.finish()
        self._arrays[name] = {"dtype": dtype, "shape": writer.shard.shape, "crc32": checksum}

    def add_labels(self, labels: Iterable[np.ndarray], table: Table | None) -> None:
        """Add the labels, and what leads from each back to its place in a table."""
        self.add("labels", "<i4", labels)
        if table is not None and table.has_lines:
            self.add("lines", "<i8", (origin["line"] for origin in table.origins()))
        if table is not None and table.files is not None:
            self._attributes["files"] = [
                {"name": name, "n_rows": n_rows} for name, n_rows in table.files.items()
            ]

    def finish(self, description: dict[str, Any]) -> None:
        attributes = {**self._attributes, **description, "arrays": self._arrays}
        attributes["crc32"] = _checksum(attributes)
        (self._folder / GROUP_FILE).write_bytes(group_document(attributes))


class StoredGroup:
    """An open result or labels store, whose arrays are all there and of the right size."""

    def __init__(self, path: Path) -> None:
        self.path = path
        attributes = parse_attributes((path / GROUP_FILE).read_bytes())
        version = attributes.get("format_version")
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {version}, which is newer than the version "
                f"{FORMAT_VERSION} that this release reads. Upgrade dask-covermeans."
            )
        if attributes.pop("crc32", None) != _checksum(attributes):
            raise self._damaged(f"the attributes in {GROUP_FILE} do not match their checksum")
        self._arrays = attributes.pop("arrays")
        self.description = attributes
        for name in self._arrays:
            self._check_files(self._shard(name))

    def read(self, name: str) -> np.ndarray:
        """A small array, whole."""
        shard = self._shard(name)
        return np.frombuffer(b"".join(self._pieces(shard)), shard.dtype).reshape(shard.shape).copy()

    def verify(self) -> None:
        """Read every byte, and raise if one differs from what was written."""
        for name in self._arrays:
            for _ in self._pieces(self._shard(name)):
                pass

    def _shard(self, name: str) -> Shard:
        entry = self._arrays[name]
        return Shard(name, np.dtype(entry["dtype"]), tuple(entry["shape"]))

    def _check_files(self, shard: Shard) -> None:
        try:
            size = (self.path / shard.key).stat().st_size
            metadata = json.loads((self.path / shard.metadata_key).read_bytes())
            unchanged = all(metadata[key] == value for key, value in shard.metadata().items())
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            raise self._damaged(f"the array '{shard.name}' is missing or unreadable") from None
        if not unchanged or size != shard.data_bytes + len(shard.footer()):
            raise self._damaged(f"the array '{shard.name}' is truncated or was changed")

    def _pieces(self, shard: Shard) -> Iterator[bytes]:
        checksum = 0
        with open(self.path / shard.key, "rb") as file:
            for start in range(0, shard.data_bytes, IO_BYTES):
                piece = file.read(min(IO_BYTES, shard.data_bytes - start))
                checksum = zlib.crc32(piece, checksum)
                yield piece
            if checksum != self._arrays[shard.name]["crc32"] or file.read() != shard.footer():
                raise self._damaged(f"the array '{shard.name}' does not match its checksum")

    def _damaged(self, cause: str) -> ValueError:
        return ValueError(f"{self.path} is damaged: {cause}. Restore it or compute it again.")


def _checksum(attributes: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(attributes, sort_keys=True).encode())
