"""What a new process pays for a small fit: the first after installation, and later ones."""

import os
import pty
import select
import statistics
import subprocess
import sys
import tempfile

from benchmarks.harness import Bench, Row, timed
from benchmarks.tables import Page, seconds, table, verdict

_N_ROWS, _K = 10_000, 10
_N_FEATURES = (2, 32)
_COMPILE_TARGET, _START_TARGET = 30, 3
_SMALL_FIT = """
import numpy as np
from {package} import KMeans
points = np.random.default_rng(0).normal(size=({n_rows}, {n_features}))
KMeans({k}, random_state=0).fit(points)
"""

_METHOD = f"""\
A new Python process imports the package and fits {_N_ROWS:,} normal rows at k={_K}. The first
process starts with an empty kernel cache; compiling is its time less that of a later one. The
same script with scikit-learn's `KMeans` shows how much of a later process is that library's import,
which our estimator needs too."""


def run(bench: Bench) -> None:
    """Measure a row for each number of features, since they may need different kernels."""
    for n_features in _N_FEATURES[:1] if bench.quick else _N_FEATURES:
        ours, theirs = (
            _SMALL_FIT.format(package=package, n_rows=_N_ROWS, n_features=n_features, k=_K)
            for package in ("dask_covermeans", "sklearn.cluster")
        )
        later, sklearn = [], []
        with tempfile.TemporaryDirectory() as cache:
            first, shown = _run_on_terminal(ours, cache)
            for _ in range(3):
                later.append(_run_on_terminal(ours, cache)[0])
                sklearn.append(_run_on_terminal(theirs, cache)[0])
        key, announced = {"n_features": n_features}, "compiling" in shown.lower()
        bench.save(key, first=first, later=later, sklearn=sklearn, announced=announced)


def _run_on_terminal(script: str, cache: str) -> tuple[float, str]:
    """The seconds that a process takes, and the start of what it shows on its terminal."""
    screen, terminal = pty.openpty()
    command = [sys.executable, "-c", script]
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installation has its bytecode
    try:
        duration, finished = timed(
            lambda: subprocess.run(command, env=environment, stderr=terminal, timeout=600)
        )
        shown = os.read(screen, 4096) if select.select([screen], [], [], 0)[0] else b""
    finally:
        os.close(screen)
        os.close(terminal)
    if finished.returncode:
        raise RuntimeError(f"The small fit failed:\n{shown.decode(errors='replace')}")
    return duration, shown.decode(errors="replace")


def report(rows: list[Row], page: Page) -> str:
    """The section of the page."""
    lines = []
    for row in rows:
        later = statistics.median(row["later"])
        compiling = row["first"] - later
        lines.append(
            [
                row["n_features"],
                f"{seconds(compiling)} ({verdict(compiling <= _COMPILE_TARGET)})",
                verdict(row["announced"]),
                f"{seconds(later)} ({verdict(later <= _START_TARGET)})",
                seconds(statistics.median(row["sklearn"])),
            ]
        )
    header = [
        "features",
        f"compiling (≤ {_COMPILE_TARGET} s)",
        "says so on a terminal",
        f"later process (≤ {_START_TARGET} s)",
        "scikit-learn",
    ]
    return f"{_METHOD}\n\n{table(header, lines)}"
