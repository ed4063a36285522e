"""Shared by the tests of inputs."""

import numpy as np

from dask_covermeans.inputs.reader import Request
from dask_covermeans.inputs.recognise import open_reader
from dask_covermeans.inputs.source import open_source


def read(X, max_bytes=2**20, **options):
    """The points, weights and rows of all blocks, which must keep their promises."""
    source = open_source(X, **options)
    blocks = list(source.blocks(max_bytes))
    for block in blocks:
        assert type(block.points) is np.ndarray
        assert block.points.dtype == source.dtype
        assert block.points.flags.c_contiguous
        assert block.points.nbytes <= max_bytes
        assert block.rows.dtype == np.int64
        assert (block.weights is not None) == source.weighted
    weights = np.concatenate([block.weights for block in blocks]) if source.weighted else None
    points = np.concatenate([block.points for block in blocks])
    return points, weights, np.concatenate([block.rows for block in blocks])


def open_table(path, **request):
    return open_reader(path, Request(**request))


def points_of(reader):
    return np.concatenate(list(reader.pieces(2**20)))
