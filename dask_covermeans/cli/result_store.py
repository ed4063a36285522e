"""The Zarr groups that fit and predict write. docs/command-line.md has their format."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ..storage.group import GROUP_FILE, Attributes, StoreFormat, parse_attributes
from ..storage.integrity import content_fault, layout_fault
from ..storage.locate import Location
from ..storage.shard import Shard, ShardWriter
from ..storage.upload import open_store

RESULT, LABELS = "result", "labels"
_FORMATS = {kind: StoreFormat(kind, version=2) for kind in (RESULT, LABELS)}
_DIMENSIONS = {
    "centers": ("cluster", "feature"),
    "cluster_sizes": ("cluster",),
    "labels": ("row",),
    "lines": ("row",),
}


class GroupWriter:
    """Writes a result or labels into an empty folder."""

    def __init__(self, folder: Path, kind: str) -> None:
        self._folder = folder
        self._format = _FORMATS[kind]
        self._arrays: dict[str, Attributes] = {}

    def add(self, name: str, dtype: str, blocks: Iterable[np.ndarray], *row_shape: int) -> None:
        writer = ShardWriter(self._folder, name, np.dtype(dtype), row_shape, _DIMENSIONS[name])
        for block in blocks:
            writer.append(block)
        checksum = writer.finish()
        self._arrays[name] = {"dtype": dtype, "shape": writer.shard.shape, "crc32": checksum}

    def finish(self, description: Attributes) -> None:
        attributes = {**description, "arrays": self._arrays}
        (self._folder / GROUP_FILE).write_bytes(self._format.document(attributes))


class StoredGroup:
    """An open result or labels store, whose arrays are all there and of the right size."""

    def __init__(self, location: Location) -> None:
        self._where = str(location)
        self._folder, document = open_store(location)
        kind = LABELS if parse_attributes(document).get("kind") == LABELS else RESULT
        self._format = _FORMATS[kind]
        attributes = self._format.parse(document, self._where)
        self._has_dimension_names = attributes.pop("format_version") > 1
        self._arrays = attributes.pop("arrays")
        self.description: Attributes = {"kind": kind, **attributes}
        if kind == RESULT:
            self.description.setdefault("metric", "euclidean")
        for name in self._arrays:
            self._refuse(layout_fault(self._folder, self._shard(name)))

    def read(self, name: str) -> np.ndarray:
        """A small array, whole."""
        shard = self._shard(name)
        data = self._folder.read(shard.key) or b""
        self._refuse(content_fault(shard, [data], self._arrays[name]["crc32"]))
        return np.frombuffer(data[: shard.data_bytes], shard.dtype).reshape(shard.shape).copy()

    def verify(self) -> None:
        """Read every byte, and raise if one differs from what was written."""
        for name, entry in self._arrays.items():
            shard = self._shard(name)
            pieces = self._folder.pieces(shard.key) if shard.data_bytes else []
            self._refuse(content_fault(shard, pieces, entry["crc32"]))

    def _shard(self, name: str) -> Shard:
        entry = self._arrays[name]
        dimensions = _DIMENSIONS[name] if self._has_dimension_names else None
        return Shard(name, np.dtype(entry["dtype"]), tuple(entry["shape"]), dimensions)

    def _refuse(self, fault: str | None) -> None:
        if fault:
            raise self._format.damaged(self._where, fault)
