"""The numba options of every kernel, set in one place."""

import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event

# Kernels never allocate. That spares them numba's reference counting on every array they pass
# on, and leaves all memory with the drivers, which answer for the limit.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper that only kernels call."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)


def subroutine(function: Callable[..., Any]) -> Any:
    """Compile a helper that is too large or too rarely run to be copied into its callers."""
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point, and keep it on disk if any cache folder is writable."""
    # numba names cache files after the function and misses edits to callees in other files.
    function.__qualname__ += f"_{_source_digest()}"
    try:
        return numba.njit(function, cache=True, **_OPTIONS)
    except RuntimeError:
        return numba.njit(function, **_OPTIONS)


@cache
def _source_digest() -> str:
    digest = hashlib.sha256(str(getattr(numba.config, "BOUNDSCHECK", None)).encode())
    for path in sorted(Path(__file__).parent.parent.glob("*/*.py")):
        source = path.read_bytes()
        if b"jit import" in source or b"import numba" in source or b"from numba" in source:
            digest.update(source)
    return digest.hexdigest()[:10]


class _CompileNotice(event.Listener):
    """Explains the wait once, to a person at a terminal."""

    shown = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if self.shown or not module.startswith("dask_covermeans."):
            return
        self.shown = True
        if sys.stderr is not None and sys.stderr.isatty():
            print("\rCompiling kernels for this machine; later runs reuse them.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
