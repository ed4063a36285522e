"""A sweep as a Zarr group that grows by one run at a time. docs/sweeps.md has the format."""

import json
import os
import re
import shutil
import uuid
import zlib
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..kmeans.options import RunResult
from ..storage.group import GROUP_FILE, group_document, parse_attributes, stored_kind
from ..storage.locate import is_url, local_path
from ..storage.publish import publish
from ..storage.shard import Shard, ShardWriter
from ..tree.handle import Tree
from .summary import DataSummary, RunKey, SweepSummary

KIND = "sweep"
RUN_KIND = "sweep-run"
FORMAT_VERSION = 1
_RUN_NAME = re.compile(r"k([1-9]\d*)-restart(0|[1-9]\d*)")
_STATISTICS = {
    "seed": int,
    "inertia": float,
    "n_iter": int,
    "n_distances": int,
    "seconds": float,
    "seeding_seconds": float,
}


class SweepStore:
    """The place of a sweep store, which need not exist yet."""

    def __init__(self, location: str | os.PathLike[str]) -> None:
        if is_url(location):
            raise ValueError(
                f"A sweep store must be a path on the client's machine, not the URL {location}."
            )
        self.path = local_path(location)

    def exists(self) -> bool:
        """Whether a sweep is here. Raises if something else is."""
        if stored_kind(self.path) == KIND:
            return True
        if self.path.exists() and (not self.path.is_dir() or any(self.path.iterdir())):
            raise FileExistsError(
                f"{self.path} already exists and is not a sweep store. Choose another path."
            )
        return False

    def read_summary(self) -> SweepSummary:
        if not self.path.exists():
            raise FileNotFoundError(f"The sweep store {self.path} does not exist.")
        if (kind := stored_kind(self.path)) != KIND:
            cause = f": it is a {kind} store" if kind else ""
            raise ValueError(f"{self.path} is not a sweep store{cause}.")
        attributes = parse_attributes((self.path / GROUP_FILE).read_bytes())
        try:
            if (version := attributes.pop("format_version")) > FORMAT_VERSION:
                raise ValueError(
                    f"The sweep store {self.path} has format version {version}, which is newer "
                    f"than the version {FORMAT_VERSION} that this release reads. "
                    "Upgrade dask-covermeans."
                )
            del attributes["kind"]
            return SweepSummary(**{**attributes, "data": DataSummary(**attributes["data"])})
        except (KeyError, TypeError) as error:
            raise ValueError(f"The attributes of the sweep {self.path} are damaged.") from error

    def write_summary(self, summary: SweepSummary, protected: Iterable[Path]) -> None:
        """Create the store, or replace its description in one step."""
        attributes = {"kind": KIND, "format_version": FORMAT_VERSION, **asdict(summary)}
        document = group_document(attributes)
        if not self.exists():
            with publish(self.path, kind=KIND, overwrite=False, protected=protected) as folder:
                (folder / GROUP_FILE).write_bytes(document)
        elif summary != self.read_summary():
            draft = self.path / f".{uuid.uuid4().hex}.json"
            with open(draft, "wb") as file:
                file.write(document)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.path / GROUP_FILE)

    def locations_of(self, tree: Tree) -> list[str]:
        """Where to look for a tree later, even if it and this store are moved together."""
        if tree.url is not None:
            return [tree.url]
        if tree.path is None or tree.scratch is not None:
            return []
        if tree.path.drive != self.path.drive:
            return [str(tree.path)]
        return [str(tree.path), os.path.relpath(tree.path, self.path)]

    def resolve(self, location: str) -> str:
        """A location of the tree, in a form that holds from any working directory."""
        return location if is_url(location) else os.path.normpath(self.path / location)

    def saved_keys(self) -> list[RunKey]:
        matches = (_RUN_NAME.fullmatch(entry.name) for entry in self.path.iterdir())
        return sorted((int(match[1]), int(match[2])) for match in matches if match)

    def write_run(self, key: RunKey, run: RunResult) -> None:
        """Add a run, whole or not at all."""
        with publish(self._run_path(key), kind=RUN_KIND, overwrite=True) as folder:
            checksums = {}
            for shard in _run_shards(*run.centers.shape):
                writer = ShardWriter(folder, shard.name, shard.dtype, shard.shape[1:])
                writer.append(getattr(run, shard.name))
                checksums[shard.name] = writer.finish()
            statistics = {name: cast(getattr(run, name)) for name, cast in _STATISTICS.items()}
            checksums["statistics"] = _checksum(statistics)
            attributes = {"kind": RUN_KIND, **statistics, "checksums": checksums}
            (folder / GROUP_FILE).write_bytes(group_document(attributes))

    def read_run(self, key: RunKey, n_features: int) -> RunResult:
        try:
            return _read_run(self._run_path(key), _run_shards(key[0], n_features))
        except (FileNotFoundError, KeyError, ValueError) as error:
            raise ValueError(
                f"The run {self._run_path(key)} is damaged. Repeat the sweep with this store to "
                "compute it again."
            ) from error

    def recover_runs(self, keys: Iterable[RunKey], n_features: int) -> dict[RunKey, RunResult]:
        """The saved runs among ``keys``. Damaged ones are removed, to be computed again."""
        runs = {}
        for key in set(keys).intersection(self.saved_keys()):
            try:
                runs[key] = self.read_run(key, n_features)
            except ValueError:
                shutil.rmtree(self._run_path(key))
        return runs

    def _run_path(self, key: RunKey) -> Path:
        return self.path / "k{}-restart{}".format(*key)


def _run_shards(k: int, n_features: int) -> list[Shard]:
    real = np.dtype("<f8")
    return [
        Shard("centers", real, (k, n_features)),
        Shard("cluster_means", real, (k, n_features)),
        Shard("cluster_sizes", np.dtype("<i8"), (k,)),
        Shard("cluster_weights", real, (k,)),
        Shard("cluster_inertia", real, (k,)),
    ]


def _read_run(folder: Path, shards: list[Shard]) -> RunResult:
    attributes = parse_attributes((folder / GROUP_FILE).read_bytes())
    fields = {name: attributes[name] for name in _STATISTICS}
    checksums = {"statistics": _checksum(fields)}
    for shard in shards:
        data = (folder / shard.key).read_bytes()[: shard.data_bytes]
        checksums[shard.name] = zlib.crc32(data)
        fields[shard.name] = np.frombuffer(data, shard.dtype).reshape(shard.shape).copy()
    if checksums != attributes["checksums"]:
        raise ValueError("the checksums differ")
    return RunResult(**fields)


def _checksum(statistics: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(statistics, sort_keys=True).encode())
