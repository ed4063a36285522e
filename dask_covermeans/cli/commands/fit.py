"""``covermeans fit``."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from ...estimator.model import KMeans
from ...estimator.opening import as_tree
from ...estimator.parameters import check_enough_rows, run_options
from ...inputs.kinds import is_data_array
from ...inputs.source import RowSource
from ...inputs.tables import Table
from ...runtime.progress import progress_bar
from ...storage.publish import publish
from ...tree.handle import Tree
from ..density import plot_density
from ..opening import open_rows_or_tree, paths_of, table_of
from ..outputs import publish_picture, store_path
from ..reports import Report, Stopwatch
from ..result_store import RESULT, GroupWriter, StoredGroup
from .info import describe_group


def run(arguments: Namespace) -> Report:
    output = store_path(arguments.output, "'covermeans predict' writes labels as a table.")
    data = open_rows_or_tree(arguments)
    model = KMeans(arguments.k, checkpoint=arguments.checkpoint, **kmeans_options(arguments))
    run_options(model, data.n_features)  # finds a bad option before the tree is built
    if isinstance(data, RowSource):
        check_enough_rows(data.n_rows, arguments.k)
    inputs, overwrite, stopwatch = paths_of(data), arguments.overwrite, Stopwatch()
    with publish_picture(arguments.plot, overwrite=overwrite, protected=[*inputs, output]) as save:
        with publish(output, kind=RESULT, overwrite=overwrite, protected=inputs) as folder:
            with stopwatch.stage("build") if isinstance(data, RowSource) else nullcontext():
                tree = as_tree(model, data)
            fit_into(folder, model, tree, table_of(data), stopwatch)
        if save:
            with stopwatch.stage("plot"):
                save(plot_density(tree, model))
    description = describe_group(StoredGroup(output))
    return {
        "path": arguments.output,
        **description,
        "seconds": stopwatch.seconds,
        "plot": arguments.plot,
    }


def kmeans_options(arguments: Namespace) -> dict[str, Any]:
    """The keywords that ``KMeans`` and ``sweep`` share."""
    return {
        "init": arguments.init,
        "metric": arguments.metric,
        "refine": arguments.refine,
        "n_init": arguments.restarts,
        "random_state": arguments.seed,
        "algorithm": arguments.algorithm,
        "max_iter": arguments.max_iter,
        "tol": arguments.tol,
        "memory_limit": arguments.memory_limit,
        "scratch_dir": arguments.scratch_dir,
        "progress": None,
    }


def fit_into(
    folder: Path, model: KMeans, tree: Tree, table: Table | None, stopwatch: Stopwatch
) -> None:
    """Fit the model, and write its result into an empty folder."""
    with stopwatch.stage("fit"):
        model.fit(tree)
    with stopwatch.stage("write labels"):
        writer = GroupWriter(folder, RESULT)
        writer.add("centers", "<f8", [model.cluster_centers_], tree.n_features)
        writer.add("cluster_sizes", "<i8", [model.cluster_sizes_])
        writer.add_labels(_chunks(model.labels_), table)
    writer.finish(
        {
            "n_rows": tree.origin.n_input_rows,
            "n_omitted": tree.origin.n_input_rows - tree.n_samples,
            "n_features": tree.n_features,
            "feature_names": tree.origin.feature_names,
            "weighted": len(tree.arrays.weights) > 0,
            "n_clusters": model.n_clusters,
            "inertia": float(model.inertia_),
            "n_iter": int(model.n_iter_),
            "n_distances": int(model.n_distances_),
            "metric": model.metric,
            "init": model.init,
            "refine": model.refine,
            "seed": model.random_state,
            "restarts": model.n_init,
            "algorithm": model.algorithm,
            "max_iter": model.max_iter,
            "tol": model.tol,
        }
    )


def _chunks(labels: Any) -> Iterator[np.ndarray]:
    """The chunks of a Dask array one at a time, which keeps within the memory limit."""
    if is_data_array(labels):  # from a tree of pixels
        labels = labels.data.ravel()
    with progress_bar("Writing labels", len(labels), None) as bar:
        for chunk in labels.blocks:
            yield chunk.compute(scheduler="synchronous")
            bar.update(len(chunk))
