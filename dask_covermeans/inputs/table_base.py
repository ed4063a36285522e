"""What every kind of table shares: the interface, and the choice of columns."""

import unicodedata
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

_MOST_NAMES_SHOWN = 12


class TableWarning(UserWarning):
    """Something in a table was assumed, or left out."""


class CsvOptions(NamedTuple):
    """Answers to what a text file can leave ambiguous. None means detect."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None  # the line of the column names, from 1; 0 if there is none


class ColumnRequest(NamedTuple):
    """The columns that the caller asked for. See `open_table`."""

    columns: Sequence[str] | None
    weights: str | None
    fitted_names: Sequence[str] | None
    allow_missing: bool

    def names(self) -> list[str]:
        """Every name that the table is expected to hold."""
        features = list(self.columns or self.fitted_names or ())
        return features if self.weights is None else [*features, self.weights]


class Column(NamedTuple):
    """A column that a table offers."""

    name: str
    unsuitable: str | None  # why it is no feature unless it is asked for


class Table(ABC):
    """Numeric columns of a table, read a batch at a time.

    Attributes
    ----------
    path : str
    n_features : int
    feature_names : list of str, or None if the table has no header
    n_rows : int, or None if only reading it all would tell
    weighted : bool
    dtype : numpy.dtype
        float32 if every feature's type fits it exactly, else float64.
    has_lines : bool
        Whether this is a text file, whose rows stand at lines.
    files : dict or None
        For a folder, the number of rows in each of its files, in the order they are read.
    """

    n_rows: int | None = None
    dtype: np.dtype = np.dtype(np.float64)
    has_lines = False
    files: dict[str, int] | None = None

    def __init__(self, path: str, request: ColumnRequest) -> None:
        self.path = path
        self._request = request

    def batches(self) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        """Yield points and their weights, in row order. A missing cell is NaN."""
        for values in self._read_chosen():
            points = np.ascontiguousarray(values[:, : self.n_features], dtype=self.dtype)
            yield points, values[:, -1].copy() if self.weighted else None

    @abstractmethod
    def origins(self) -> Iterator[dict[str, np.ndarray]]:
        """Yield, for runs of consecutive rows, columns that say where each row stands.

        They are ``row`` (from 0), and ``line`` (from 1) in a text file or ``file`` in a folder.
        """

    @abstractmethod
    def _read_chosen(self) -> Iterator[np.ndarray]:
        """Yield the columns `_chosen` as float64 arrays."""

    def _note(self, message: str) -> None:
        warnings.warn(f"{self.path}: {message}", TableWarning, stacklevel=2)

    def _check_missing(self, values: np.ndarray, name_row: Callable[[int], str]) -> None:
        """Report a missing value here, where its line and its column's name are known."""
        if self._request.allow_missing or not np.isnan(values[:, : self.n_features]).any():
            return
        row, column = np.argwhere(np.isnan(values[:, : self.n_features]))[0]
        raise ValueError(
            f"{name_row(row)}, column {self._names[column]} is empty or NaN. Fill it in, or "
            "leave such rows out with --nan-policy omit."
        )

    def _choose(self, offered: list[Column], *, named: bool) -> None:
        """Set `_chosen` to the positions of the features and then of the weights."""
        request, names = self._request, [column.name for column in offered]
        weights = [] if request.weights is None else [self._find(request.weights, names)]
        if request.columns:
            features = [self._find(name, names) for name in request.columns]
        elif request.fitted_names and named:
            features = self._find_fitted(request.fitted_names, names)
        else:
            features = self._suitable(offered, weights)
        if len(set(features)) < len(features):
            raise ValueError(f"{self.path}: a column is chosen twice.")
        self._chosen = features + weights
        self._names = [names[position] for position in self._chosen]
        self.n_features = len(features)
        self.feature_names = self._names[: self.n_features] if named else None
        self.weighted = bool(weights)

    def _suitable(self, offered: list[Column], taken: list[int]) -> list[int]:
        free = [position for position in range(len(offered)) if position not in taken]
        features = [position for position in free if offered[position].unsuitable is None]
        reasons = [f"{name} ({why})" for name, why in (offered[p] for p in free) if why]
        if not features:
            raise ValueError(f"{self.path} has no numeric column to cluster: {listed(reasons)}.")
        if reasons:
            self._note(f"left out {listed(reasons)}. --columns chooses the columns.")
        return features

    def _find(self, wanted: str, names: list[str]) -> int:
        matches = _matches(wanted, names)
        if not matches and wanted.isdecimal() and 1 <= int(wanted) <= len(names):
            return int(wanted) - 1
        if not matches:
            raise ValueError(f"{self.path} has no column {wanted!r}. It has {listed(names)}.")
        if len(matches) > 1:
            positions = " or ".join(str(position + 1) for position in matches)
            raise ValueError(
                f"{self.path} has several columns named {wanted!r}. "
                f"Choose one by its position, {positions}."
            )
        return matches[0]

    def _find_fitted(self, fitted_names: Sequence[str], names: list[str]) -> list[int]:
        features: list[int] = []
        for wanted in fitted_names:
            matches = _matches(wanted, names)
            if len(matches) != fitted_names.count(wanted):
                raise ValueError(
                    f"The centres were fitted on the columns {listed(fitted_names)}, but "
                    f"{self.path} has {len(matches) or 'no'} columns named {wanted!r}. "
                    f"It has {listed(names)}. Give the ones to use, in order, with --columns."
                )
            features.append(next((m for m in matches if m not in features), matches[0]))
        return features


def listed(names: Sequence[str]) -> str:
    """The names for a one-line message, cut short if there are many."""
    shown = ", ".join(names[:_MOST_NAMES_SHOWN])
    more = len(names) - _MOST_NAMES_SHOWN
    return f"{shown} and {more} more" if more > 0 else shown or "none"


def fold_name(name: str) -> str:
    """The form in which names are equal whatever their case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _matches(wanted: str, names: list[str]) -> list[int]:
    exact = [position for position, name in enumerate(names) if name == wanted]
    folded = fold_name(wanted)
    return exact or [position for position, name in enumerate(names) if fold_name(name) == folded]
