"""From what a model is given as ``X`` to rows or a tree."""

import os
from typing import Any

from ..inputs.source import RowSource, open_source
from ..runtime.memory import resolve_memory_limit
from ..storage.locate import kind_at
from ..tree.build.driver import Build
from ..tree.build.split import TreeSettings
from ..tree.cover_tree import CoverTree, plain_tree
from ..tree.handle import Tree, open_tree
from ..tree.store import KIND as TREE_KIND


def open_data(model: Any, X: Any, sample_weight: Any = None) -> RowSource | Tree:
    """The tree that ``X`` is or names, or else its rows, still unread."""
    places = {"storage_options": model.storage_options, "scratch_dir": model.scratch_dir}
    is_place = isinstance(X, str | os.PathLike)
    is_stored_tree = is_place and kind_at(X, model.storage_options) == TREE_KIND
    if not (is_stored_tree or isinstance(X, CoverTree | Tree)):
        return open_source(
            X,
            sample_weight=sample_weight,
            nan_policy=model.nan_policy,
            feature_dim=model.feature_dim,
            **places,
        )
    if sample_weight is not None:
        raise ValueError("A tree has its own weights. Give sample_weight to CoverTree.build.")
    if is_stored_tree:
        return open_tree(X, **places)
    return plain_tree(X) if isinstance(X, CoverTree) else X


def as_tree(model: Any, data: RowSource | Tree) -> Tree:
    if isinstance(data, Tree):
        return data
    limit = resolve_memory_limit(model.memory_limit)
    return Build(data, TreeSettings(), limit, model.scratch_dir, model.progress).tree()
