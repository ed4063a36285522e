"""An ordinary build and fit, with the meter read after each stage."""

import io
import tempfile
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any
from unittest import mock

import dask.array as da
import numpy as np
from sklearn.base import clone

from benchmarks.harness.meters import StageMeter
from dask_covermeans import CoverTree, KMeans
from dask_covermeans.kmeans import run

_TIGHT_K = 100  # more clusters need a larger limit


def cluster(
    meter: StageMeter, X: da.Array | str, model: KMeans, folder: Path
) -> tuple[CoverTree, Path]:
    """From `X` to labels in Zarr. Returns the tree and the place of the labels."""
    tree = CoverTree.build(X, folder / "tree.zarr", memory_limit=model.memory_limit)
    meter.end("build")
    fit(meter, model, tree)
    model.labels_.to_zarr(folder / "labels.zarr")
    meter.end("labels")
    return tree, folder / "labels.zarr"


def warm_up(X: da.Array | str, model: KMeans, folder: Path, tight_limit: str = "32MB") -> None:
    """Run on a small input, so that imports and kernels belong to the idle process. The tight
    limit makes it take the paths of a large run."""
    tight = {"memory_limit": tight_limit, "init": "coreset", "n_clusters": _TIGHT_K}
    for changes in (tight, {}):
        small = clone(model).set_params(max_iter=10, **changes)
        with tempfile.TemporaryDirectory(dir=folder) as place, StageMeter(folder) as meter:
            cluster(meter, X, small, Path(place))


def fit(meter: StageMeter, model: KMeans, tree: CoverTree) -> None:
    """A verbose fit prints a line after each iteration. Only the seeding needs a hook."""
    seed_centers = run.seed_centers

    def watched_seeding(*args: Any, **kwargs: Any) -> np.ndarray:
        centers = seed_centers(*args, **kwargs)
        meter.end("seeding")
        return centers

    with (
        mock.patch.object(run, "seed_centers", watched_seeding),
        redirect_stdout(_IterationLines(meter.end)),
    ):
        model.set_params(verbose=1).fit(tree)
    meter.end("finish")


class _IterationLines(io.TextIOBase):
    def __init__(self, end_stage: Callable[[str], None]) -> None:
        self._end_stage = end_stage

    def write(self, text: str) -> int:
        if text.startswith("Iteration"):
            self._end_stage(text.partition(":")[0].lower())
        return len(text)
