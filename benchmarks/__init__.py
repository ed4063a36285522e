"""The benchmarks behind docs/benchmarks.md. Run them with ``python -m benchmarks``."""

import os

# BLAS, OpenMP and Rayon read these as they load, so they are set before anything imports NumPy.
for _library in ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "VECLIB_MAXIMUM", "RAYON_NUM"):
    os.environ[f"{_library}_THREADS"] = "1"
