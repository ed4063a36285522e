"""The paper's best case, 16 values of k times 10 restarts, against a loop over scikit-learn."""

import multiprocessing
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing.synchronize import Barrier
from pathlib import Path

import dask
import numpy as np
import pandas as pd
from distributed import Client
from sklearn.cluster import KMeans as SklearnKMeans

from benchmarks.harness.bench import Bench
from benchmarks.harness.clock import timed
from benchmarks.harness.results import Row
from benchmarks.suites.sweep.cluster import N_WORKERS, load_kernels, warm_cluster
from dask_covermeans import CoverTree, KMeans, sweep
from dask_covermeans.estimator.parameters import run_options
from dask_covermeans.restarts.runner import run_restarts
from dask_covermeans.storage.scratch import ScratchDir

SAMPLE_ROWS = 5_000
_KS = [round(k) for k in np.geomspace(10, 1000, 16)]
# Dask's own monitoring shares the cores with the runs.
_CONFIGS: dict[str, Row] = {
    "default": {},
    "quiet": {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "1s"},
}


def settings(bench: Bench) -> Row:
    """The arguments of the sweep."""
    ks = sorted(bench.ks) or _KS[: 8 if bench.quick else None]
    return {"ks": ks, "n_init": len(bench.seeds(10)), "random_state": 0}


def run(bench: Bench) -> None:
    """Time the sweep on clusters and on plain processes, the scheduler, and scikit-learn."""
    points, arguments = bench.load("traffic_like"), settings(bench)
    sample = points[:SAMPLE_ROWS].copy()
    rounds: dict[str, list[float]] = {name: [] for name in (*_CONFIGS, "processes")}
    with ScratchDir() as scratch:
        store = scratch.path / "tree.zarr"
        CoverTree.build(sample, scratch.path / "warm-up.zarr")
        build_seconds, tree = timed(lambda: CoverTree.build(points, store))
        # The contenders take turns, so that a slow minute of the machine hits them alike.
        for _ in range(3 if bench.thorough else 1):
            for name, config in _CONFIGS.items():
                with dask.config.set(config), warm_cluster(sample) as client:
                    elapsed, result = timed(partial(sweep, tree, client=client, **arguments))
                    if name == "default":
                        runs, task_cost = result.runs, _cost_of_a_task(bench, sample, client)
                rounds[name].append(elapsed)
            rounds["processes"].append(np.mean(_time_processes(store, runs, sample)))
    bench.forget(lambda row: row["case"] == "scikit-learn")  # ratios are of one run
    bench.save(
        {"case": "sweep"},
        n_rows=len(points),
        n_init=arguments["n_init"],
        build_seconds=build_seconds,
        sweep_seconds=rounds["default"][-1],  # the round that the runs below are from
        run_ks=runs["k"].to_numpy(),
        run_seconds=runs["seconds"].to_numpy().round(5),
        mean_inertia=runs.groupby("k")["inertia"].mean().to_numpy(),
        **task_cost,
        **rounds,
    )
    if "scikit-learn" not in bench.skip:
        ks = arguments["ks"]
        _time_sklearn(bench, points, ks if bench.thorough else sorted({*ks[:8:4], ks[:8][-1]}))


def _time_sklearn(bench: Bench, points: np.ndarray, ks: Sequence[int]) -> None:
    for k in ks:
        elapsed, model = timed(partial(SklearnKMeans(k, n_init=1, random_state=0).fit, points))
        bench.save({"case": "scikit-learn", "k": k}, seconds=elapsed, inertia=model.inertia_)


def _cost_of_a_task(bench: Bench, sample: np.ndarray, client: Client) -> Row:
    """The scheduler shares this process with the client, so its CPU time covers both."""
    n_tasks = 20 if bench.quick else 400
    with ScratchDir() as scratch:
        tree = CoverTree.build(sample[:100], scratch.path / "small.zarr")
        start = time.process_time()
        sweep(tree, [2], n_init=n_tasks, random_state=0, client=client)
        return {"n_tasks": n_tasks, "seconds_per_task": (time.process_time() - start) / n_tasks}


def _time_processes(store: Path, runs: pd.DataFrame, sample: np.ndarray) -> list[float]:
    """The same runs as the cluster's, dealt out in advance to processes that start together."""
    context = multiprocessing.get_context("spawn")
    jobs = [(row.k, row.seed) for row in runs.itertuples()]
    barrier = context.Barrier(N_WORKERS)
    with ProcessPoolExecutor(N_WORKERS, context, _start_together, (sample, barrier)) as pool:
        shares = [pool.submit(_run_alone, store, jobs[i::N_WORKERS]) for i in range(N_WORKERS)]
        outcomes = [share.result() for share in shares]
    for i, (_, inertia) in enumerate(outcomes):
        if inertia != runs["inertia"].tolist()[i::N_WORKERS]:
            raise AssertionError("the cluster and the independent processes disagree")
    return [elapsed for elapsed, _ in outcomes]


def _start_together(sample: np.ndarray, barrier: Barrier) -> None:
    dask.config.set(scheduler="synchronous")
    load_kernels(sample)
    barrier.wait(timeout=300)


def _run_alone(store: Path, runs: list[tuple[int, int]]) -> tuple[float, list[float]]:
    tree = CoverTree.open(store)
    jobs = [(run_options(KMeans(k), tree.n_features), seed) for k, seed in runs]
    elapsed, results = timed(lambda: dict(run_restarts(tree._tree, jobs)))
    return elapsed, [results[index].inertia for index in range(len(jobs))]
