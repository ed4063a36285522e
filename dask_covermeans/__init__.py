"""Exact k-means on data larger than memory."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .estimator import KMeans
    from .sweeps.result import SweepResult
    from .sweeps.run import sweep
    from .tree.cover_tree import CoverTree

__all__ = ["CoverTree", "KMeans", "SweepResult", "sweep"]

# Imported on first use, so that `covermeans --help` loads neither numba nor scikit-learn.
_HOMES = {
    "CoverTree": ".tree.cover_tree",
    "KMeans": ".estimator",
    "SweepResult": ".sweeps.result",
    "sweep": ".sweeps.run",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
