"""Open what the arguments name as input."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from ..inputs.source import RowSource, open_source
from ..inputs.tables import CsvOptions, Table, is_table, open_table
from ..storage.locate import kind_at
from ..tree.handle import Tree, open_tree
from ..tree.store import KIND as TREE_KIND

_TABLE_OPTIONS = ("columns", *CsvOptions._fields)
_DECIMAL_MARKS = {"point": ".", "comma": ",", None: None}


def open_rows(
    arguments: Namespace, fitted_names: Sequence[str] | None = None, metric: str | None = None
) -> RowSource:
    """The input's rows, checked as far as is possible without reading them."""
    data, weights = arguments.input, arguments.weights
    if is_table(data):
        data, weights = _open_table(arguments, fitted_names), None
    source = open_source(
        data,
        sample_weight=weights,
        nan_policy=arguments.nan_policy or "raise",
        metric=metric or arguments.metric or "euclidean",
        scratch_dir=getattr(arguments, "scratch_dir", None),
    )
    if table_of(source) is None:
        _refuse(arguments, _TABLE_OPTIONS, "is not a table")
    return source


def open_rows_or_tree(arguments: Namespace) -> RowSource | Tree:
    """Also settles ``arguments.metric``, which by default is a tree's own."""
    if is_table(arguments.input) or kind_at(arguments.input) != TREE_KIND:
        source = open_rows(arguments)
        arguments.metric = source.metric
        return source
    options = (*_TABLE_OPTIONS, "weights", "nan_policy", "feature_dim")
    _refuse(arguments, options, "is a tree, whose rows were chosen when it was built")
    tree = open_tree(arguments.input, scratch_dir=arguments.scratch_dir)
    arguments.metric = arguments.metric or tree.origin.metric
    return tree


def table_of(data: RowSource | Tree) -> Table | None:
    """The table that the rows come from, if they come from one."""
    return data.data if isinstance(data, RowSource) and isinstance(data.data, Table) else None


def paths_of(data: RowSource | Tree) -> list[Path]:
    """The local files and folders that no output may touch."""
    if isinstance(data, RowSource):
        return data.paths
    return [] if data.path is None else [data.path]


def _open_table(arguments: Namespace, fitted_names: Sequence[str] | None) -> Table:
    decimal = _DECIMAL_MARKS[arguments.decimal]
    return open_table(
        arguments.input,
        columns=arguments.columns,
        weights=arguments.weights,
        fitted_names=fitted_names,
        allow_missing=arguments.nan_policy == "omit",
        csv_options=CsvOptions(arguments.delimiter, decimal, arguments.encoding, arguments.header),
    )


def _refuse(arguments: Namespace, options: Sequence[str], reason: str) -> None:
    for option in options:
        if getattr(arguments, option) is not None:
            flag = "--" + option.replace("_", "-")
            raise ValueError(f"{flag} does not apply: {arguments.input} {reason}.")
