"""The first pickles of models name a class by this path."""

from .estimator.labels import CompressedChunk as _Compressed

__all__ = ["_Compressed"]
