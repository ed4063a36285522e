"""Bounded memory: growth with the rows, a run beyond RAM, awkward inputs, and dask-ml.

`--only` takes the cases scaling, beyond_ram, identical, sorted, tiny_region and dask-ml.
"""

import json
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

from benchmarks import memory_data
from benchmarks.harness import REPOSITORY, Bench, Row
from benchmarks.memory_jobs import FINDINGS
from benchmarks.memory_meters import Peak, folder_bytes
from benchmarks.memory_report import report
from dask_covermeans.storage.scratch import ScratchDir

__all__ = ["report", "run"]

TRAFFIC_ROWS = 6_200_000
HARD_ROWS = 50_000_000
MIXTURE_ROWS = 450_000_000
MIXTURE_DISK_PER_ROW = 140  # the store, the bounds and the labels, with room to spare
QUICK_ROWS = 40_000
WARM_UP_ROWS = 400_000
TIGHT_LIMIT = "32MB"  # makes a warm-up take the paths of a large run


def run(bench: Bench) -> None:
    parts = {"scaling": _scaling, "dask-ml": _against_dask_ml}
    parts |= dict.fromkeys(memory_data.HARD_INPUTS, _hard_build) | {"beyond_ram": _beyond_ram}
    failures = []
    for case in bench.selected(parts):
        with ScratchDir() as scratch:
            try:
                parts[case](bench, case, scratch.path)
            except Exception as error:  # the other cases are still worth measuring
                failures.append(error)
    if failures:
        raise ExceptionGroup("Some memory benchmarks failed", failures)


def _scaling(bench: Bench, case: str, folder: Path) -> None:
    small = _traffic(bench, folder, WARM_UP_ROWS)
    warm_ups = [{"source": small, "limit": TIGHT_LIMIT}, {"source": small}]
    for factor in (1, 10):
        n_rows = factor * (QUICK_ROWS if bench.quick else TRAFFIC_ROWS)
        job = {"source": _traffic(bench, folder, n_rows), "limit": "256MB", "max_iter": 100}
        row = {"n_rows": n_rows, "limit": job["limit"]}
        for findings in _findings("traffic", folder / f"run-{factor}", job, warm_ups):
            row |= findings
        bench.save({"case": case, "factor": factor}, **row)


def _hard_build(bench: Bench, case: str, folder: Path) -> None:
    row = {"n_rows": QUICK_ROWS if bench.quick else HARD_ROWS, "limit": "256MB"}
    warm_ups = [{"n_rows": WARM_UP_ROWS, "limit": TIGHT_LIMIT}]
    for findings in _findings("hard_build", folder / "run", row | {"name": case}, warm_ups):
        row |= findings
    bench.save({"case": case}, **row)


def _beyond_ram(bench: Bench, case: str, folder: Path) -> None:
    ram = psutil.virtual_memory().total
    wanted = max(MIXTURE_ROWS, int(1.1 * ram / (4 * memory_data.MIXTURE_FEATURES)))
    room = shutil.disk_usage(folder).free // MIXTURE_DISK_PER_ROW
    n_rows = QUICK_ROWS if bench.quick else min(wanted, room)
    job = {"n_rows": n_rows, "limit": "2GB", "max_iter": 100 if bench.thorough else 10}
    row = job | {"ram_bytes": ram, "cut_by_disk": n_rows == room}
    warm_ups = [{"n_rows": WARM_UP_ROWS, "limit": TIGHT_LIMIT}]
    disk = Peak(lambda: folder_bytes(folder / "run"))
    for findings in _findings("beyond_ram", folder / "run", job, warm_ups):
        row |= findings | {"disk_bytes": disk.value()}
        bench.save({"case": case}, **row)
    disk.stop()
    (check,) = _findings("check_mixture", folder / "run", {"n_rows": n_rows}, [])
    bench.save({"case": case}, **row, n_checked=check["n_checked"], n_wrong=check["n_wrong"])


def _against_dask_ml(bench: Bench, case: str, folder: Path) -> None:
    n_rows = QUICK_ROWS if bench.quick else TRAFFIC_ROWS
    source = _traffic(bench, folder, n_rows)
    warm_up = {"source": _traffic(bench, folder, QUICK_ROWS)}
    # 100 iterations of dask-ml take many minutes; two short runs give its cost for each.
    lengths = [100] if bench.thorough else [1, 4]
    runs = [("ours", length) for length in sorted({lengths[-1], 100})]
    for method, max_iter in runs + [("dask-ml", length) for length in lengths]:
        job = {"method": method, "source": source, "max_iter": max_iter}
        warm_ups = [warm_up if method == "ours" else warm_up | {"max_iter": 1}]
        (row,) = _findings("rival", folder / f"{method}-{max_iter}", job, warm_ups, one_core=True)
        del row["growth_bytes"]  # it includes the check of the inertia
        bench.save({"case": case, "method": method, "max_iter": max_iter}, n_rows=n_rows, **row)


def _traffic(bench: Bench, folder: Path, n_rows: int) -> str:
    path = folder / f"traffic-{n_rows}.zarr"
    if not path.exists():
        memory_data.write_traffic(path, bench.data, n_rows)
    return str(path)


def _findings(
    job: str, folder: Path, arguments: Row, warm_ups: list[Row], one_core: bool = False
) -> Iterator[dict[str, Any]]:
    """Run a job in a fresh process, and yield what it finds as it goes."""
    request = {"job": job, "folder": str(folder), "arguments": arguments}
    request |= {"warm_ups": warm_ups, "one_core": one_core}
    command = [sys.executable, "-m", "benchmarks.memory_jobs", json.dumps(request)]
    with subprocess.Popen(command, cwd=REPOSITORY, stdout=subprocess.PIPE, text=True) as process:
        try:
            for line in process.stdout or ():
                if line.startswith(FINDINGS):
                    yield json.loads(line.removeprefix(FINDINGS))
        except BaseException:
            process.kill()
            raise
    if process.returncode:
        raise RuntimeError(f"The job {job} ended with status {process.returncode}.")
