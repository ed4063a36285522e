"""From floats to the points that are clustered: scaled for the metric, and checked."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

NAN_POLICIES = ("raise", "omit")
METRICS = ("euclidean", "cosine")

_CACHED_BYTES = 2**19  # small enough to stay in the cache from one pass to the next
# Between these, a sum of squares has neither overflowed nor lost a term that matters.
_SAFE_SQUARES = (2.0**-900, 2.0**900)


@dataclass(frozen=True)
class RowScreen:
    nan_policy: str = "raise"
    metric: str = "euclidean"

    def __post_init__(self) -> None:
        if not (isinstance(self.nan_policy, str) and self.nan_policy in NAN_POLICIES):
            raise ValueError(f"nan_policy must be 'raise' or 'omit', not {self.nan_policy!r}.")
        if not (isinstance(self.metric, str) and self.metric in METRICS):
            raise ValueError(f"metric must be 'euclidean' or 'cosine', not {self.metric!r}.")

    def __call__(
        self, floats: np.ndarray, name_row: Callable[[int], str], first: int
    ) -> tuple[np.ndarray, np.ndarray | None, float]:
        """Check every value, and leave out the rows that `nan_policy` omits.

        Returns the points that stay, their positions in `floats` (None if all stay) and their
        largest absolute value. Errors call `name_row` with a row's number, counted from `first`.
        """
        points, kept = unit_rows(floats) if self.metric == "cosine" else floats, None
        largest = largest_magnitude(points)
        if math.isnan(largest) and self.nan_policy == "omit":
            kept = np.flatnonzero(~np.isnan(points).any(axis=1))
            points = points[kept]
            largest = largest_magnitude(points)
        limit = magnitude_limit(points.shape[1])
        if not largest <= limit:
            usable = np.abs(points) <= np.float64(limit)
            row, column = divmod(int(usable.argmin()), points.shape[1])
            row = row if kept is None else int(kept[row])
            raise ValueError(_describe_bad_row(floats[row], column, name_row(first + row), limit))
        return points, kept, largest


def unit_rows(floats: np.ndarray) -> np.ndarray:
    """Each row at unit length, in float64. Zeros become NaN, and NaN or infinity stays put."""
    units = np.empty(floats.shape)
    step = max(1, _CACHED_BYTES // (16 * floats.shape[1]))
    with np.errstate(all="ignore"):
        for start in range(0, len(floats), step):
            rows = units[start : start + step]
            rows[...] = floats[start : start + step]
            squares = np.square(rows).sum(axis=1)
            odd = np.flatnonzero(~((squares > _SAFE_SQUARES[0]) & (squares < _SAFE_SQUARES[1])))
            if len(odd):
                finite = np.isfinite(rows[odd]).all(axis=1)
                squares[odd[~finite]], odd = 1, odd[finite]
                _, exponents = np.frexp(np.abs(rows[odd]).max(axis=1, keepdims=True))
                rows[odd] = np.ldexp(rows[odd], -exponents)  # a power of two rounds nothing
                squares[odd] = np.square(rows[odd]).sum(axis=1)
            rows /= np.sqrt(squares)[:, None]
    return units


def largest_magnitude(floats: np.ndarray) -> float:
    """The largest absolute value, or NaN if there is one, in one pass with no temporary array."""
    flat = floats.reshape(-1)
    step = _CACHED_BYTES // flat.itemsize
    largest = 0.0
    for start in range(0, len(flat), step):
        part = flat[start : start + step]
        low, high = float(part.min()), float(part.max())
        if math.isnan(high):
            return high
        largest = max(largest, -low, high)
    return largest


def magnitude_limit(n_features: int) -> float:
    """Up to this absolute value, no squared distance overflows."""
    return 2.0**510 / math.sqrt(n_features)


def check_sums_fit(total_weight: float, largest: float, n_features: int) -> None:
    """Refuse data whose inertia could overflow although each squared distance is finite."""
    if not math.isfinite(total_weight * (4 * n_features * largest * largest)):
        raise ValueError(
            f"The values (up to {largest:.3g}) and their total weight ({total_weight:.3g}) are "
            "too large: sums of squared distances overflow float64. Scale the data or the "
            "weights down."
        )


def _describe_bad_row(row: np.ndarray, column: int, name: str, limit: float) -> str:
    value, place = float(row[column]), f"{name}, column {column}"
    advice = "Use nan_policy='omit' to leave such rows out."
    if not row.any():
        return f"The input is all zeros at {name}, and so has no direction for a cosine. {advice}"
    if math.isnan(value):
        return f"The input contains NaN (a missing value) at {place}. {advice}"
    if math.isinf(value):
        return f"The input contains infinity at {place}."
    return (
        f"The value {value:.3g} at {place} is too large: beyond {limit:.3g}, squared distances "
        "overflow float64. Scale the data down."
    )
