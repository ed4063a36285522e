"""The whole fit from random rows, against scikit-learn, faiss and SuperKMeans."""

import json
import math
import subprocess
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

from benchmarks.harness.bench import Bench
from benchmarks.harness.budget import Timing, extrapolate, measure
from benchmarks.harness.contenders import FITTERS, Fit, Problem, agreement
from benchmarks.harness.datasets import random_rows, sample
from benchmarks.harness.results import Row
from dask_covermeans.runtime.instruction_sets import instruction_set

MAX_ITER = 20
_FULL_K = 1000  # above it peers are extrapolated, and at it all but the fastest
_EXACT_PEERS = {"scikit-learn": "sklearn-lloyd", "faiss": "faiss"}
_REPEAT_SECONDS = 4.0
_WARM_UP_ROWS, _WARM_UP_K = 4_000, 256


def time_fits(bench: Bench, part: str, names: list[str], k: int) -> None:
    for name in names:
        points = bench.load(name, "float32")
        problem = Problem(points, random_rows(points, k), MAX_ITER)
        _contest(bench, {"part": part, "data": name, "k": k}, problem)


def _contest(bench: Bench, case: Row, problem: Problem) -> None:
    peers = [method for name, method in _EXACT_PEERS.items() if name not in bench.skip]
    small = Problem(sample(problem.points, _WARM_UP_ROWS), problem.centers[:_WARM_UP_K], 5)
    for method in ("auto", *peers):
        FITTERS[method](small)
    repeat_below = math.inf if bench.thorough else _REPEAT_SECONDS
    ours = measure(FITTERS["auto"], problem, repeat_below=repeat_below)
    assert ours.fit is not None
    bench.forget(lambda row: case.items() <= row.items())  # ratios are of one run
    kernels = {"instructions": instruction_set().name, "blas": _blas_kernels()}
    bench.save(case | {"method": "auto"}, **ours.as_row(), **kernels)

    def save(method: str, timing: Timing, **extra: object) -> None:
        check = agreement(problem.points, timing.fit, ours.fit) if timing.fit else {}
        bench.save(case | {"method": method}, **timing.as_row(), **check, **extra)

    problem = problem._replace(max_iter=ours.fit.n_iter)  # faiss does not stop when labels settle
    in_full = case["part"] == "fit" and (case["k"] <= _FULL_K or bench.quick or bench.thorough)
    estimates = {peer: extrapolate(FITTERS[peer], problem, ours.fit.n_iter) for peer in peers}
    for rank, peer in enumerate(sorted(peers, key=lambda peer: estimates[peer].seconds)):
        timing = estimates[peer]
        if in_full and (rank == 0 or case["k"] < _FULL_K or bench.thorough):
            timing = measure(FITTERS[peer], problem, repeat_below=0)
        save(peer, timing, estimate=estimates[peer].seconds)
    python = bench.superkmeans_python
    if case["part"] == "fit" and "superkmeans" not in bench.skip and _superkmeans_version(python):
        fitter = partial(_fit_superkmeans, python)
        if in_full:
            timing = measure(fitter, problem, repeat_below=0)
        else:
            timing = extrapolate(fitter, problem, problem.max_iter)
        save("superkmeans", timing, version=_superkmeans_version(python))


def _blas_kernels() -> list[str]:
    """The kernels that the loaded copies of OpenBLAS say they use."""
    return sorted({pool["architecture"] for pool in threadpool_info() if pool.get("architecture")})


@cache
def _superkmeans_version(python: str) -> str:
    command = [python, "-c", "import superkmeans; print(superkmeans.__version__)"]
    version = subprocess.run(command, capture_output=True, text=True).stdout.strip()
    if not version:
        print("  SuperKMeans is left out: --superkmeans names no interpreter that has it.")
    return version


def _fit_superkmeans(python: str, problem: Problem) -> Fit:
    script = Path(__file__).with_name("superkmeans_script.py")
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/points.npy", problem.points)
        arguments = json.dumps([folder, len(problem.centers), problem.max_iter])
        subprocess.run([python, "-P", str(script), arguments], check=True)
        with np.load(f"{folder}/fit.npz") as fit:
            return Fit(fit["centers"], None, problem.max_iter, float(fit["seconds"]))
