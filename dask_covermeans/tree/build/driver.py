"""From a source of rows to a tree: in memory if it fits, else through spools on disk.

A node too large for memory is split block by block into one spool for each child. One that fits
is built in memory and appended to the store. Both follow one rule, so the tree is the same.
"""

import itertools
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...inputs.source import RowSource
from ...runtime.memory import require_memory, trim_heap
from ...runtime.progress import progress_bar
from ...storage.disk import require_disk
from ...storage.locate import Location, is_url, local_path
from ...storage.publish import publish
from ...storage.scratch import ScratchDir
from ...storage.spool import Spool, distribute
from ..arrays import TreeArrays
from ..handle import Tree
from ..remote import RemoteStore
from ..store import FORMAT_VERSION, KIND, Origin, Store, StoreWriter, temporary_store
from .bucket import TooManyNodesError, build_arrays
from .budget import Budget
from .fill import merge_children
from .narrowing import narrowest_dtype
from .split import BlockSplitter, Node, TreeSettings, radius_around

Aggregates = tuple[np.ndarray, float]  # a node's sums and scatter


@dataclass(frozen=True)
class Build:
    """One build's input and options."""

    source: RowSource
    settings: TreeSettings
    memory_limit: int
    scratch_dir: Location | None
    progress: bool | None

    def tree(
        self,
        store: Location | None = None,
        storage_options: dict[str, Any] | None = None,
        overwrite: bool = False,
    ) -> Tree:
        """Build the tree at a path or URL, or else in memory or in a temporary store."""
        self.check_memory(self.source.n_rows)
        if store is None:
            built = self.in_memory()
            tree = Tree(*built) if built else self._temporary()
        elif is_url(store):
            tree = self._temporary(RemoteStore(str(store), storage_options), overwrite)
            tree.url, tree.storage_options = str(store), storage_options
        else:
            path, inputs = local_path(store), self.source.paths
            with publish(path, kind=KIND, overwrite=overwrite, protected=inputs) as folder:
                self.into(folder)
            tree = Tree.of_store(Store(path))
        tree.input_in_memory = self.source.in_memory
        return tree

    def _temporary(self, remote: RemoteStore | None = None, overwrite: bool = False) -> Tree:
        if remote:
            remote.check_writable(overwrite)
        with temporary_store(self.scratch_dir) as (scratch, folder):
            self.into(folder)
            if remote:
                remote.upload(folder, overwrite)
            return Tree.of_store(Store(folder), scratch)

    def check_memory(self, n_rows: int | None) -> None:
        task = (
            f"a tree of {self.source.n_features} features and leaf_size={self.settings.leaf_size}"
        )
        require_memory(self.memory_limit, self._budget.least_limit(n_rows), task)

    def in_memory(self) -> tuple[TreeArrays, Origin] | None:
        """Build without the disk. None if the input or its tree does not fit."""
        source, budget = self.source, self._budget
        if not (source.in_memory and source.n_rows is not None and budget.fits(source.n_rows)):
            return None
        with progress_bar("Building the tree", source.n_rows, self.progress) as bar:
            points, weights, rows = self._read_whole()
            dtype, max_nodes = narrowest_dtype(points), budget.max_nodes(len(points))
            try:
                arrays = build_arrays(points, weights, rows, self.settings, dtype, None, max_nodes)
            except TooManyNodesError:
                return None
            bar.update(source.n_rows)
        return arrays, self._origin(source.n_rows)

    def into(self, folder: Path) -> None:
        """Stream the rows into a store in an empty folder."""
        with ScratchDir(self.scratch_dir) as scratch:
            if self.source.n_rows is not None and self.source.nan_policy != "omit":
                self._check_disk(self.source.n_rows, folder, scratch.path)
            spool = Spool(scratch.path / "input", self._budget.block_rows)
            root, n_input_rows = self._read_into(spool)
            budget = replace(self._budget, dtype=spool.dtypes()[0])
            self.check_memory(root.n_rows)
            if folder.stat().st_dev != scratch.path.stat().st_dev:
                require_disk(folder, root.n_rows * (budget.spooled_row_bytes + 4))
            writer = StoreWriter(folder, budget.n_features, budget.dtype)
            with progress_bar("Building the tree", root.n_rows, self.progress) as bar:
                _Stream(writer, self.settings, budget, scratch.path, bar).add(root, spool)
            writer.finish(self._origin(n_input_rows))
        trim_heap()

    @property
    def _budget(self) -> Budget:
        source, leaf_size = self.source, self.settings.leaf_size
        dtype = np.dtype(source.dtype)
        return Budget(self.memory_limit, source.n_features, dtype, source.weighted, leaf_size)

    def _origin(self, n_input_rows: int) -> Origin:
        names, layout = self.source.feature_names, self.source.layout
        return Origin(
            *self.settings, int(n_input_rows), names, layout, format_version=FORMAT_VERSION
        )

    def _check_disk(self, n_rows: int, folder: Path, scratch: Path) -> None:
        """Count only what is certain: points as float32, and no nodes."""
        row_bytes = replace(self._budget, dtype=np.dtype(np.float32)).spooled_row_bytes
        require_disk(folder, n_rows * (row_bytes + 4))
        require_disk(scratch, n_rows * row_bytes)

    def _read_whole(self) -> tuple[Any, Any, Any]:
        blocks = [(b.points, b.weights, b.rows) for b in self.source.blocks(self.memory_limit)]
        if len(blocks) == 1:
            return blocks[0]
        points, weights, rows = (
            None if parts[0] is None else np.concatenate(parts)
            for parts in zip(*blocks, strict=True)
        )
        return points, weights, rows

    def _read_into(self, spool: Spool) -> tuple[Node, int]:
        """The one pass over the input. Returns the root and the number of input rows."""
        routing, radius, n_input_rows = np.empty(0), 0.0, 0
        with progress_bar("Reading rows", self.source.n_rows, self.progress) as bar:
            for block in self.source.blocks(self._budget.block_bytes):
                bar.update(block.n_input_rows - n_input_rows)
                n_input_rows = block.n_input_rows
                if len(block.points) == 0:
                    continue
                points = block.points.astype(narrowest_dtype(block.points), copy=False)
                if spool.n_rows == 0:
                    routing = points[0].astype(np.float64)
                radius = max(radius, radius_around(routing, points))
                weights = [] if block.weights is None else [block.weights]
                spool.append([points, block.rows, *weights])
        return Node(spool.n_rows, routing, radius), n_input_rows


class _Stream:
    """Writes spooled nodes to a store, depth first."""

    def __init__(
        self, writer: StoreWriter, settings: TreeSettings, budget: Budget, scratch: Path, bar: Any
    ):
        self._writer, self._settings, self._budget, self._bar = writer, settings, budget, bar
        self._spools = (Spool(scratch / str(n), budget.block_rows) for n in itertools.count())

    def add(self, node: Node, spool: Spool) -> Aggregates:
        """Write a node's subtree and empty its spool. The splitting rule bounds the depth."""
        trim_heap()
        if self._budget.is_bucket(node.n_rows) and (aggregates := self._add_bucket(node, spool)):
            return aggregates
        index = self._reserve(node)
        sums, scatter = _merged([self.add(*child) for child in self._split(node, spool)])
        self._writer.patch(index, end=self._writer.n_nodes, sums=sums, scatter=scatter)
        return sums, scatter

    def _add_bucket(self, node: Node, spool: Spool) -> Aggregates | None:
        """Build a subtree in memory. None if it turns out to have too many nodes for that."""
        points, rows, *weights = spool.load()
        max_nodes, dtype = self._budget.max_nodes(node.n_rows), self._budget.dtype
        try:
            tree = build_arrays(
                points, next(iter(weights), None), rows, self._settings, dtype, node, max_nodes
            )
        except TooManyNodesError:
            return None
        spool.clear()  # first, so that the disk never holds these rows twice
        first_point, first_node = self._writer.n_samples, self._writer.n_nodes
        placed = tree._replace(
            start=tree.start + first_point, stop=tree.stop + first_point, end=tree.end + first_node
        )
        self._writer.append(**placed._asdict())
        self._bar.update(node.n_rows)
        return tree.sums[0].copy(), float(tree.scatter[0])

    def _reserve(self, node: Node) -> int:
        """Write an inner node, with zeros for what only its subtree can tell."""
        index, start = self._writer.n_nodes, self._writer.n_samples
        values = {
            "routing": node.routing,
            "radius": node.radius,
            "parent_distance": node.parent_distance,
            "start": start,
            "stop": start + node.n_rows,
            "end": 0,
            "sums": np.zeros((2, len(node.routing) + 1)),
            "scatter": 0.0,
        }
        self._writer.append(**{name: np.array([value]) for name, value in values.items()})
        return index

    def _split(self, node: Node, spool: Spool) -> list[tuple[Node, Spool]]:
        splitter = BlockSplitter(node, spool.take, self._settings)
        spools = list(itertools.islice(self._spools, splitter.n_children))
        for columns in spool.drain():
            distribute(columns, splitter.route(columns[0]), spools)
        return [(child, spools[number]) for number, child in splitter.children().items()]


def _merged(children: list[Aggregates]) -> Aggregates:
    """A parent's aggregates, by the same arithmetic as in a bucket."""
    sums = np.array([children[0][0], *(child_sums for child_sums, _ in children)])
    scatter = np.array([0.0, *(child_scatter for _, child_scatter in children)])
    end = np.arange(1, len(sums) + 1)
    end[0] = len(sums)
    merge_children(sums, scatter, end, 0)
    return sums[0].copy(), float(scatter[0])
