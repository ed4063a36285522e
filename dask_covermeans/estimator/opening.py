"""From what a model is given as ``X`` to rows or a tree."""

import os
from pathlib import Path
from typing import Any

from ..inputs.source import RowSource, open_source
from ..runtime.memory import resolve_memory_limit
from ..storage.locate import kind_at
from ..tree.build.driver import Build
from ..tree.build.split import TreeSettings
from ..tree.cover_tree import CoverTree, plain_tree
from ..tree.handle import Tree, open_tree
from ..tree.store import KIND as TREE_KIND


def open_data(
    model: Any, X: Any, sample_weight: Any = None, metric: str | None = None
) -> RowSource | Tree:
    """The tree that ``X`` is or names, or else its rows, still unread."""
    metric = metric or model.metric
    places = {"storage_options": model.storage_options, "scratch_dir": model.scratch_dir}
    is_place = isinstance(X, str | os.PathLike)
    is_stored_tree = is_place and kind_at(X, model.storage_options) == TREE_KIND
    if not (is_stored_tree or isinstance(X, CoverTree | Tree)):
        return open_source(
            X,
            sample_weight=sample_weight,
            nan_policy=model.nan_policy,
            metric=metric,
            columns=model.columns,
            feature_dim=model.feature_dim,
            **places,
        )
    if sample_weight is not None:
        raise ValueError("A tree has its own weights. Give sample_weight to CoverTree.build.")
    if is_stored_tree:
        tree = open_tree(X, **places)
    else:
        tree = plain_tree(X) if isinstance(X, CoverTree) else X
    require_metric(tree, metric)
    return tree


def require_metric(tree: Tree, metric: str) -> None:
    if tree.origin.metric != metric:
        raise ValueError(
            f"The tree was built with metric={tree.origin.metric!r}, so it cannot serve "
            f"metric={metric!r}. Use the tree's metric, or build another tree."
        )


def paths_of(data: RowSource | Tree) -> list[Path]:
    """The local files and folders that no output may touch."""
    if isinstance(data, RowSource):
        return data.paths
    return [] if data.path is None else [data.path]


def as_tree(model: Any, data: RowSource | Tree) -> Tree:
    if isinstance(data, Tree):
        return data
    limit = resolve_memory_limit(model.memory_limit)
    return Build(data, TreeSettings(), limit, model.scratch_dir, model.progress).tree()
