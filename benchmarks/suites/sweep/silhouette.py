"""The part of a sweep's time that goes to the silhouette, clocked within a single sweep."""

from functools import partial
from typing import Any
from unittest import mock

import dask

from benchmarks.harness.bench import Bench
from benchmarks.harness.clock import timed, timed_warm
from benchmarks.suites.sweep.cluster import load_kernels
from benchmarks.suites.sweep.many_runs import SAMPLE_ROWS, settings
from dask_covermeans import CoverTree, sweep
from dask_covermeans.sweeps import result as sweep_result


def run(bench: Bench) -> None:
    points = bench.load("traffic_like")
    load_kernels(points[:SAMPLE_ROWS].copy())
    run_sweep = partial(sweep, CoverTree.build(points), **settings(bench))
    silhouettes, durations = sweep_result.silhouettes, []

    def clocked(*args: Any, **kwargs: Any) -> list[float]:
        seconds, scores = timed(lambda: silhouettes(*args, **kwargs))
        durations.append(seconds)
        return scores

    with (
        dask.config.set(scheduler="synchronous"),
        mock.patch.object(sweep_result, "silhouettes", clocked),
    ):
        seconds, result = timed_warm(run_sweep)
    times = {"seconds": seconds, "silhouette_seconds": durations[-1]}  # one call scores all runs
    bench.save({"case": "silhouette"}, n_rows=len(points), n_runs=len(result.runs), **times)
