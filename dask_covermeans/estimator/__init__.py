"""``KMeans``: its parameters, its predictions and its labels."""

from typing import Any


def __getattr__(name: str) -> Any:
    """The first pickles name the class by this package. Importing it loads scikit-learn."""
    if name != "KMeans":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .model import KMeans

    return KMeans
