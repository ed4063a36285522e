"""``covermeans predict``."""

from argparse import Namespace
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...estimator.opening import FeatureNotes, feature_notes
from ...estimator.prediction import block_bytes
from ...inputs.features import fold_name, require_fitted_features
from ...inputs.reader import Expected
from ...inputs.source import RowSource
from ...kmeans.nearest import Labeller
from ...runtime.memory import resolve_memory_limit
from ...runtime.progress import progress_bar
from ...storage.locate import Location, is_url, local_path
from ...sweeps.store import KIND as SWEEP
from ..label_outputs import describe_files, publish_labels
from ..opening import open_rows
from ..reports import Report, Stopwatch
from ..result_store import LABELS, RESULT, StoredGroup
from .info import require_kind

_MOST_BLOCK_TERMS = 2**31  # of all distances in a block; Ctrl-C waits for the end of one


class _Fit(NamedTuple):
    centers: np.ndarray
    metric: str
    feature_names: list[str] | None
    notes: FeatureNotes


def run(arguments: Namespace) -> Report:
    result = arguments.result if is_url(arguments.result) else local_path(arguments.result)
    fit = _read_fit(arguments, result)
    source = _open_like(fit, arguments)
    labels = _Labels(source, fit.centers, resolve_memory_limit(arguments.memory_limit))
    stopwatch = Stopwatch()
    with (
        stopwatch.stage("predict"),
        publish_labels(arguments, LABELS, source, [*source.paths, result]) as output,
    ):
        output.write(labels)
        if output.group is not None:
            output.group.add("cluster_sizes", "<i8", [labels.cluster_sizes])
            output.group.finish(labels.describe())
    return {
        "path": arguments.output,
        "kind": LABELS,
        **labels.describe(),
        "cluster_sizes": labels.cluster_sizes.tolist(),
        "seconds": stopwatch.seconds,
    }


def _read_fit(arguments: Namespace, result: Location) -> _Fit:
    if require_kind(arguments.result, [RESULT, SWEEP]) == RESULT:
        if arguments.k or arguments.criterion:
            raise ValueError(
                f"-k and --criterion choose in a sweep, but {arguments.result} is none."
            )
        stored = StoredGroup(result)
        known = stored.description
        metric, names = known.get("metric", "euclidean"), known["feature_names"]
        return _Fit(stored.read("centers"), metric, names, feature_notes(known))
    from ...estimator.model import fitted_features
    from ...sweeps.result import SweepResult, best_without_labels

    choice = {"criterion": arguments.criterion} if arguments.criterion else {"k": arguments.k}
    model = best_without_labels(SweepResult.open(arguments.result), **choice)
    return _Fit(model.cluster_centers_, model.metric, *fitted_features(model))


def _open_like(fit: _Fit, arguments: Namespace) -> RowSource:
    arguments.metric, n_features = fit.metric, fit.centers.shape[1]
    source = open_rows(arguments, Expected(n_features, fit.notes.get("columns", fit.feature_names)))
    if source.n_features != n_features:
        advice = "" if source.reader.columns is None else " Choose them with --columns."
        raise ValueError(
            f"The centres have {n_features} features, but {arguments.input[0]} has "
            f"{source.n_features}.{advice}"
        )
    both = fit.notes.get("features", fit.feature_names), source.reader.features
    if not arguments.columns:
        require_fitted_features(*(each and list(map(fold_name, each)) for each in both))
    return source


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
            **describe_files(self._source.notes),
            "n_clusters": len(self._centers),
        }
