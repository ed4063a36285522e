"""What every suite shares: the options of a run, its clock and its result files."""

import json
import os
import platform
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import psutil

from benchmarks import datasets

Row = dict[str, Any]
T = TypeVar("T")

REPOSITORY = Path(__file__).resolve().parent.parent
_PACKAGES = (
    "dask-covermeans",
    "numpy",
    "numba",
    "scikit-learn",
    "dask",
    "zarr",
    "dask-ml",
    "faiss-cpu",
    "pyfuel",
)


@dataclass(frozen=True)
class Bench:
    """One run of one suite, with the options of the command line."""

    results_file: Path
    data: Path | None = None
    quick: bool = False
    thorough: bool = False
    only: tuple[str, ...] = ()
    ks: tuple[int, ...] = ()
    methods: tuple[str, ...] = ()

    def load(self, name: str) -> np.ndarray:
        """A data set as C-contiguous float64."""
        return datasets.load(name, self.data, quick=self.quick)

    def selected(self, names: Iterable[str]) -> list[str]:
        """The data sets or cases among `names` that this run is to measure."""
        return [name for name in names if not self.only or name in self.only]

    def save(self, key: Row, **values: Any) -> None:
        """Write one row now. It replaces the row with the same `key`, and all others stay."""
        row = json.loads(json.dumps(key | values, default=lambda value: value.tolist()))
        rows, machines = read_results(self.results_file)
        if _machine() not in machines:
            machines.append(_machine())
        rows = [old for old in rows if any(old.get(name) != row[name] for name in key)]
        rows.append(row | {"machine": machines.index(_machine()), "thorough": self.thorough})
        _write_results(self.results_file, rows, machines)
        print(" ", *(_brief(*item) for item in row.items() if _is_short(item[1])), flush=True)


def timed(function: Callable[[], T]) -> tuple[float, T]:
    """The seconds that a call takes, and what it returns."""
    start = time.perf_counter()
    value = function()
    return time.perf_counter() - start, value


def find(rows: list[Row], **key: Any) -> Row | None:
    """The first row with these values."""
    return next((row for row in rows if key.items() <= row.items()), None)


def read_results(path: Path) -> tuple[list[Row], list[Row]]:
    """The rows of a suite, and the machines that their "machine" field indexes."""
    if not path.exists():
        return [], []
    results = json.loads(path.read_text(encoding="utf-8"))
    return results["rows"], results["machines"]


def _write_results(path: Path, rows: list[Row], machines: list[Row]) -> None:
    # One row to a line, so that the diff of a partial run shows what was measured again.
    machine_lines, row_lines = (",\n".join(map(json.dumps, part)) for part in (machines, rows))
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    text = f'{{"machines": [\n{machine_lines}\n],\n"rows": [\n{row_lines}\n]}}\n'
    partial.write_text(text, encoding="utf-8")
    partial.replace(path)


def _is_short(value: Any) -> bool:
    return not isinstance(value, list | dict)


def _brief(name: str, value: Any) -> str:
    return f"{name}={value:.5g}" if isinstance(value, float) else f"{name}={value}"


@cache
def _machine() -> Row:
    installed = {found.name.lower().replace("_", "-") for found in metadata.distributions()}
    versions = {name: metadata.version(name) for name in _PACKAGES if name in installed}
    return {
        "processor": _processor(),
        "cores": os.cpu_count(),
        "memory_gib": round(psutil.virtual_memory().total / 2**30),
        "system": f"{platform.system()} {platform.machine()}",
        "versions": {"Python": platform.python_version()} | versions,
    }


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    for line in cpuinfo.read_text().splitlines() if cpuinfo.exists() else ():
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
