"""``covermeans predict``."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...estimator.prediction import block_bytes
from ...inputs.source import RowSource
from ...kmeans.nearest import Labeller
from ...runtime.memory import resolve_memory_limit
from ...runtime.progress import progress_bar
from ...storage.locate import local_path
from ...storage.publish import publish
from ...sweeps.store import KIND as SWEEP
from ..label_tables import SUFFIXES, is_label_table, write_label_table
from ..opening import open_rows, table_of
from ..outputs import output_path, publish_file, store_path
from ..reports import Report, Stopwatch
from ..result_store import LABELS, RESULT, GroupWriter, StoredGroup
from .info import require_kind

_MOST_BLOCK_TERMS = 2**31  # of all distances in a block; Ctrl-C waits for the end of one


def run(arguments: Namespace) -> Report:
    centers, fitted_names, metric = _read_centers(arguments)
    source = open_rows(arguments, fitted_names, metric)
    if source.n_features != centers.shape[1]:
        advice = " Choose them with --columns." if table_of(source) else ""
        raise ValueError(
            f"The centres have {centers.shape[1]} features, but {arguments.input} has "
            f"{source.n_features}.{advice}"
        )
    labels = _Labels(source, centers, resolve_memory_limit(arguments.memory_limit))
    inputs, stopwatch = [*source.paths, local_path(arguments.result)], Stopwatch()
    with stopwatch.stage("predict"):
        if (suffix := Path(arguments.output).suffix.lower()) in SUFFIXES:
            with publish_file(
                output_path(arguments.output),
                is_ours=is_label_table,
                overwrite=arguments.overwrite,
                protected=inputs,
            ) as draft:
                write_label_table(draft, suffix, labels, table_of(source))
        else:
            path = store_path(arguments.output, "Labels can also be .csv or .parquet.")
            with publish(
                path, kind=LABELS, overwrite=arguments.overwrite, protected=inputs
            ) as folder:
                writer = GroupWriter(folder, LABELS)
                writer.add_labels(labels, table_of(source))
                writer.add("cluster_sizes", "<i8", [labels.cluster_sizes])
                writer.finish(labels.describe())
    return {
        "path": arguments.output,
        "kind": LABELS,
        **labels.describe(),
        "cluster_sizes": labels.cluster_sizes.tolist(),
        "seconds": stopwatch.seconds,
    }


def _read_centers(arguments: Namespace) -> tuple[np.ndarray, list[str] | None, str]:
    """The centres, the names of their columns, and their metric."""
    if require_kind(arguments.result, [RESULT, SWEEP]) == RESULT:
        if arguments.k or arguments.criterion:
            raise ValueError(
                f"-k and --criterion choose in a sweep, but {arguments.result} is none."
            )
        result = StoredGroup(local_path(arguments.result))
        return (
            result.read("centers"),
            result.description["feature_names"],
            result.description.get("metric", "euclidean"),
        )
    from ...sweeps.result import SweepResult, best_without_labels, summary_of

    sweep = SweepResult.open(arguments.result)
    choice = {"criterion": arguments.criterion} if arguments.criterion else {"k": arguments.k}
    model = best_without_labels(sweep, **choice)
    return model.cluster_centers_, summary_of(sweep).data.feature_names, model.metric


class _Labels:
    """Yields the label of every input row, -1 for an omitted one, and counts as it goes."""

    def __init__(self, source: RowSource, centers: np.ndarray, memory_limit: int) -> None:
        self._source, self._centers = source, centers
        self._block_bytes = min(
            block_bytes(centers, memory_limit), 4 * _MOST_BLOCK_TERMS // len(centers)
        )
        self._n_rows = 0
        self.cluster_sizes = np.zeros(len(centers), np.int64)

    def __iter__(self) -> Iterator[np.ndarray]:
        label = Labeller(self._centers)
        with progress_bar("Labelling rows", self._source.n_rows, None) as bar:
            for block in self._source.blocks(self._block_bytes):
                nearest = label(block.points)
                labels = np.full(block.n_input_rows - self._n_rows, -1, np.int32)
                labels[block.rows - self._n_rows] = nearest
                self.cluster_sizes += np.bincount(nearest, minlength=len(self._centers))
                self._n_rows = block.n_input_rows
                bar.update(len(labels))
                yield labels

    def describe(self) -> Report:
        return {
            "n_rows": self._n_rows,
            "n_omitted": self._n_rows - int(self.cluster_sizes.sum()),
            "n_features": self._source.n_features,
            "feature_names": self._source.feature_names,
            "n_clusters": len(self._centers),
        }
