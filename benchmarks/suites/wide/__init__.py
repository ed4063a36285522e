"""Wide float32 rows with many clusters and few iterations, as for a vector index.

`--only` takes data sets, and the parts fit, predict and avx2.
"""

import warnings
from dataclasses import replace
from functools import partial

from sklearn.exceptions import ConvergenceWarning

from benchmarks.harness.bench import Bench
from benchmarks.harness.datasets import WIDE
from benchmarks.harness.processes import in_fresh_process
from benchmarks.harness.results import cpu_info
from benchmarks.suites.wide.fits import time_fits
from benchmarks.suites.wide.prediction import time_prediction

_PARTS = ("fit", "predict", "avx2")
_AVX2_ONLY = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "",
    "OPENBLAS_CORETYPE": "Haswell",
    "FAISS_OPT_LEVEL": "avx2",
    "FAISS_SIMD_LEVEL": "AVX2",
}


def run(bench: Bench) -> None:
    """All parts at the first k, and then only the fits at the others."""
    parts = [part for part in _PARTS if part in bench.only] or _PARTS
    bench = replace(bench, only=tuple(name for name in bench.only if name not in _PARTS))
    first, *others = bench.chosen_ks(1000, 100, 8192)
    names = bench.selected(WIDE)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # a probe's sample may empty a cluster
        if "fit" in parts:
            time_fits(bench, "fit", names, first)
        for name in names if "predict" in parts else ():
            time_prediction(bench, name, first)
        if "avx2" in parts and "avx2" in cpu_info("flags"):
            in_fresh_process(partial(time_fits, bench, "avx2", names, first), _AVX2_ONLY)
        for k in others if "fit" in parts else ():
            time_fits(bench, "fit", names, k)
