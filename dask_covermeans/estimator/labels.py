"""Labels and rows of a tree, in the order and shape that the input had."""

import uuid
import zlib
from importlib.util import find_spec
from typing import Any

import numpy as np

from ..inputs.kinds import is_dask_array, is_data_array
from ..inputs.layout import decode_layout, fold
from ..kmeans.options import RunOptions
from ..tree.handle import Tree
from ..tree.input_order import to_input_order

OMITTED = -1  # the label of a row with NaN


def labels_like_input(
    tree: Tree, labels: np.ndarray, options: RunOptions, template: Any = None
) -> Any:
    """Labels in tree order as the user gets them. `template` overrides the tree's layout."""
    ordered = _reorder(tree, labels, OMITTED, options)
    template = template_of(tree) if template is None else template
    return ordered if template is None else fold(ordered, template, "labels")


def template_of(tree: Tree) -> Any:
    """A DataArray shaped like the labels, if the tree was built from one and xarray is here."""
    if tree.origin.layout is None or find_spec("xarray") is None:
        return None
    return decode_layout(tree.origin.layout)


def rows_in_input_order(tree: Tree, options: RunOptions, *, keep_omitted: bool) -> Any:
    """The tree's points as a NumPy or Dask array. Omitted rows that are kept are all NaN."""
    rows = _reorder(tree, tree.arrays.points, np.nan, options)
    if keep_omitted or len(rows) == tree.n_samples:
        return rows
    if not is_dask_array(rows):
        return _without_omitted(rows)
    sizes = [len(_without_omitted(chunk)) for chunk in _computed_chunks(rows)]
    return rows.map_blocks(_without_omitted, chunks=(tuple(sizes), rows.chunks[1]), meta=rows._meta)


def _reorder(tree: Tree, values: np.ndarray, fill: float, options: RunOptions) -> Any:
    return to_input_order(
        tree,
        values,
        fill=fill,
        memory_limit=options.memory_limit,
        scratch_dir=options.scratch_dir,
        lazy=not tree.input_in_memory,
    )


def _without_omitted(rows: np.ndarray) -> np.ndarray:
    return rows[~np.isnan(rows[:, 0])]


def _computed_chunks(array: Any) -> Any:
    # Here and one at a time: the scratch files are this process's, and may outgrow its memory.
    return (chunk.compute(scheduler="synchronous") for chunk in array.blocks.ravel())


def self_contained(labels: Any) -> Any:
    """The same labels, compressed in memory if they are lazy and so may rest on scratch files."""
    if is_data_array(labels):
        return labels.copy(deep=False, data=self_contained(labels.data))
    if not is_dask_array(labels):
        return labels
    import dask.array as da

    name = f"labels-{uuid.uuid4().hex}"
    chunks = zip(np.ndindex(labels.numblocks), _computed_chunks(labels), strict=True)
    graph = {(name, *index): (CompressedChunk(chunk),) for index, chunk in chunks}
    return da.Array(graph, name, labels.chunks, dtype=labels.dtype)


class CompressedChunk:
    """Returns its array when called. Pickled models refer to this class by name."""

    def __init__(self, array: np.ndarray) -> None:
        self.shape, self.dtype = array.shape, array.dtype
        self.data = zlib.compress(array.tobytes(), level=1)

    def __call__(self) -> np.ndarray:
        return np.frombuffer(bytearray(zlib.decompress(self.data)), self.dtype).reshape(self.shape)
