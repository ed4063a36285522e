"""The paper's best case, 16 values of k times 10 restarts, against a loop over scikit-learn."""

import heapq
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
from distributed import Client
from sklearn.cluster import KMeans as SklearnKMeans

from benchmarks.harness import Bench, Row, find, timed
from benchmarks.sweep_cluster import N_WORKERS, load_kernels, warm_cluster
from benchmarks.tables import against, rounded, seconds, table, times, verdict
from dask_covermeans import CoverTree, KMeans, sweep
from dask_covermeans.restarts.runner import run_restarts
from dask_covermeans.storage.scratch import ScratchDir

KS = [round(k) for k in np.geomspace(10, 1000, 16)]
SKLEARN_KS = [KS[0], KS[4], KS[7]]
SPEED_TARGET = 100
SCALING_TARGET = 0.9
MANY_WORKERS = 100
_SAMPLE_ROWS = 5_000
# Dask's own monitoring shares the cores with the runs.
_CONFIGS: dict[str, dict[str, Any]] = {
    "default": {},
    "quiet": {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "1s"},
}


def run(bench: Bench) -> None:
    """Time the sweep, the scheduler, two processes without one, and scikit-learn."""
    points = bench.load("traffic_like")
    sample = points[:_SAMPLE_ROWS].copy()
    with ScratchDir() as scratch:
        store = scratch.path / "tree.zarr"
        with warm_cluster(sample) as client:
            CoverTree.build(sample, scratch.path / "warm-up.zarr")
            build_seconds, tree = timed(lambda: CoverTree.build(points, store))
            _time_sweep(bench, tree, client, build_seconds)
            _time_tasks(bench, sample, client, scratch.path / "small.zarr")
        _time_scaling(bench, store, sample)
    for k in KS if bench.thorough else SKLEARN_KS:
        model = SklearnKMeans(k, n_init=1, random_state=0)
        elapsed, _ = timed(lambda model=model: model.fit(points))
        bench.save({"case": "scikit-learn", "k": k}, seconds=elapsed, inertia=model.inertia_)


def _n_init(bench: Bench) -> int:
    return 2 if bench.quick else 10


def _time_sweep(bench: Bench, tree: CoverTree, client: Client, build_seconds: float) -> None:
    n_init = _n_init(bench)
    elapsed, result = timed(lambda: sweep(tree, KS, n_init=n_init, random_state=0, client=client))
    bench.save(
        {"case": "sweep"},
        n_rows=tree.n_samples,
        n_init=n_init,
        build_seconds=build_seconds,
        sweep_seconds=elapsed,
        run_ks=result.runs["k"].to_numpy(),
        run_seconds=result.runs["seconds"].to_numpy().round(5),
        mean_inertia=result.runs.groupby("k")["inertia"].mean().to_numpy(),
    )


def _time_tasks(bench: Bench, sample: np.ndarray, client: Client, store: Path) -> None:
    """The scheduler shares this process with the client, so its CPU time covers both."""
    tree = CoverTree.build(sample[:100], store)
    n_tasks = 20 if bench.quick else 400
    start = time.process_time()
    sweep(tree, [2], n_init=n_tasks, random_state=0, client=client)
    cost = (time.process_time() - start) / n_tasks
    bench.save({"case": "tasks"}, n_tasks=n_tasks, seconds_per_task=cost)


def _time_scaling(bench: Bench, store: Path, sample: np.ndarray) -> None:
    """The contenders take turns, so that a slow minute of the machine hits them alike."""
    run_sweep = partial(sweep, CoverTree.open(store), KS, n_init=_n_init(bench), random_state=0)
    rounds: dict[str, list[float]] = {name: [] for name in (*_CONFIGS, "processes")}
    for _ in range(1 if bench.quick else 3):
        for name, config in _CONFIGS.items():
            with dask.config.set(config), warm_cluster(sample) as client:
                elapsed, result = timed(partial(run_sweep, client=client))
            rounds[name].append(elapsed)
        rounds["processes"].append(np.mean(_time_processes(store, result.runs, sample)))
    bench.save({"case": "scaling"}, n_runs=len(result.runs), **rounds)


def _time_processes(store: Path, runs: Any, sample: np.ndarray) -> list[float]:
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


def _start_together(sample: np.ndarray, barrier: Any) -> None:
    dask.config.set(scheduler="synchronous")
    load_kernels(sample)
    barrier.wait(timeout=300)


def _run_alone(store: Path, runs: list[tuple[int, int]]) -> tuple[float, list[float]]:
    tree = CoverTree.open(store)
    jobs = [(KMeans(k)._run_options(tree.n_features), seed) for k, seed in runs]
    elapsed, results = timed(lambda: dict(run_restarts(tree._tree, jobs)))
    return elapsed, [results[index].inertia for index in range(len(jobs))]


def report(rows: list[Row]) -> list[str]:
    """The paragraphs and tables for which there are rows."""
    ours = find(rows, case="sweep")
    if ours is None:
        return []
    parts = [
        "### Many values of k on one tree",
        f"{len(KS)} values of k from {KS[0]} to {KS[-1]}, evenly spaced on a log scale, times "
        f"{ours['n_init']} restarts, on {ours['n_rows']:,} traffic-like rows with default "
        f"settings. Building the tree into a store took {seconds(ours['build_seconds'])}. The "
        f"sweep, seeding included, took {seconds(ours['sweep_seconds'])} on {N_WORKERS} running "
        f"single-threaded workers. Together that is {seconds(_core_seconds(ours))} of one core.",
    ]
    theirs = sorted((row for row in rows if row["case"] == "scikit-learn"), key=lambda r: r["k"])
    if len(theirs) > 1:
        parts += _report_sklearn(ours, theirs)
    if scaling := find(rows, case="scaling"):
        parts += _report_scaling(scaling)
    if tasks := find(rows, case="tasks"):
        parts.append(_report_tasks(ours, tasks))
    return parts


def _core_seconds(ours: Row) -> float:
    return ours["build_seconds"] + N_WORKERS * ours["sweep_seconds"]


def _report_sklearn(ours: Row, theirs: list[Row]) -> list[str]:
    run_ks, run_seconds = np.array(ours["run_ks"]), np.array(ours["run_seconds"])
    overhead = (_core_seconds(ours) - run_seconds.sum()) / len(run_seconds)
    lines = []
    for row in theirs:
        own = run_seconds[run_ks == row["k"]].mean() + overhead
        inertia = ours["mean_inertia"][KS.index(row["k"])] / row["inertia"]
        speed_up = times(row["seconds"] / own)
        lines.append([row["k"], seconds(row["seconds"]), seconds(own), speed_up, f"{inertia:.3f}"])
    line = np.polyfit([row["k"] for row in theirs], [row["seconds"] for row in theirs], 1)
    loop = ours["n_init"] * np.polyval(line, KS).sum()
    return [
        "Only a subset of the loop over scikit-learn's `KMeans` was timed: one fit on one core at "
        "each k below. Our time is the mean of the restarts at that k, plus an equal share of the "
        "tree build and of the time that workers spent outside runs.",
        table(["k", "scikit-learn", "ours", "speed-up", "our mean inertia over its"], lines),
        f"A straight line in k through those times gives an **estimate** of {seconds(loop)} for "
        f"the whole loop. By that estimate the speed-up for each core is "
        f"{against(loop / _core_seconds(ours), SPEED_TARGET)}.",
    ]


def _report_scaling(row: Row) -> list[str]:
    alone = float(np.median(row["processes"]))
    lines = []
    for name, settings in (("default", "Dask's defaults"), ("quiet", "less monitoring")):
        elapsed = float(np.median(row[name]))
        share = f"{alone / elapsed:.0%} ({verdict(alone / elapsed >= SCALING_TARGET)})"
        spread = f"{seconds(min(row[name]))} to {seconds(max(row[name]))}"
        lines.append([settings, seconds(elapsed), spread, share])
    target = f"of the processes' throughput (≥ {SCALING_TARGET:.0%})"
    return [
        f"**Scaling.** A sweep of {row['n_runs']} runs over the same values of k, on {N_WORKERS} "
        f"workers. {N_WORKERS} independent processes that shared the same runs took "
        f"{seconds(alone)} on average, which credits them with perfect balance. The scheduler has "
        "no core of its own here, so its and the workers' "
        "[monitoring](sweeps.md#where-the-runs-execute) takes time from the runs.",
        table(["cluster", "time", "range of the runs", target], lines),
    ]


def _report_tasks(ours: Row, row: Row) -> str:
    cost, runs = row["seconds_per_task"], ours["run_seconds"]
    estimate = _makespan(runs, MANY_WORKERS) + cost * len(runs)
    return (
        f"**Cost of a task.** Over {row['n_tasks']} trivial runs, the scheduler and the client "
        f"together used {rounded(1000 * cost)} ms of CPU for each task. From that follows an "
        f"**estimate**, not a measurement, for {MANY_WORKERS} workers that see the tree: "
        f"{seconds(estimate)} for the sweep, after the build. It deals the {len(runs)} measured "
        "runs out longest first and adds the cost of every task. No number of workers can beat "
        f"the longest run, {seconds(max(runs))}."
    )


def _makespan(durations: list[float], n_workers: int) -> float:
    busy_until = [0.0] * n_workers
    for duration in sorted(durations, reverse=True):
        heapq.heapreplace(busy_until, busy_until[0] + duration)
    return max(busy_until)
