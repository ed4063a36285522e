"""faiss at its best. Its own copy of OpenBLAS may not know a new processor's fastest kernel."""

import importlib
import os
import timeit
from functools import cache
from types import ModuleType
from unittest import mock

import numpy as np

from benchmarks.harness.processes import in_fresh_process
from benchmarks.harness.results import cpu_info

_AVX512 = {"OPENBLAS_CORETYPE": "SkylakeX"}


@cache
def fastest_faiss() -> ModuleType:
    """Import faiss with the faster kernel, unless the environment already names one."""
    chosen: dict[str, str] = {}
    if "OPENBLAS_CORETYPE" not in os.environ and "avx512vl" in cpu_info("flags"):
        chosen = min({}, _AVX512, key=lambda setting: in_fresh_process(_trial_seconds, setting))
    with mock.patch.dict(os.environ, chosen):
        return importlib.import_module("faiss")


def _trial_seconds() -> float:
    import faiss

    points = np.random.default_rng(0).random((10_000, 256), np.float32)
    index = faiss.IndexFlatL2(points.shape[1])
    index.add(points[:1000])
    return min(timeit.repeat(lambda: index.search(points, 1), number=1, repeat=4))
