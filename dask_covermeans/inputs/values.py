"""Turn a piece of the input into floats, and refuse the values that k-means cannot use."""

from typing import Any

import numpy as np

from .kinds import is_instance, is_pandas_frame, is_sparse
from .screening import largest_magnitude

FLOAT64 = np.dtype(np.float64)


def refuse_sparse(data: Any) -> None:
    if is_sparse(data):
        raise TypeError(
            "Cannot cluster sparse input. Make it dense with X.toarray(), or first reduce it "
            "to a few dense columns, for instance with sklearn.decomposition.TruncatedSVD."
        )


def float_dtype(dtype: np.dtype, name: str = "X") -> np.dtype:
    """float32 if that holds every value of `dtype` exactly, else float64."""
    if dtype.kind == "c":
        raise ValueError(
            f"Complex data not supported: {name} has dtype {dtype}. "
            "Put the real and imaginary parts in columns of their own."
        )
    if dtype.kind not in "biufO":
        raise ValueError(f"{name} must hold real numbers, but its dtype is {dtype}.")
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)


def frame_dtype(frame: Any) -> np.dtype:
    """The float dtype that holds every column of a pandas or Dask DataFrame."""
    dtypes = [_column_dtype(dtype, f"Column {name!r}") for name, dtype in frame.dtypes.items()]
    return np.result_type(np.float32, *dtypes)


def _column_dtype(dtype: Any, name: str) -> np.dtype:
    if is_instance(dtype, "pandas", "CategoricalDtype"):
        return _column_dtype(dtype.categories.dtype, name)
    if is_instance(dtype, "pandas", "SparseDtype"):
        return _column_dtype(dtype.subtype, name)
    plain = getattr(dtype, "numpy_dtype", dtype)  # nullable and Arrow dtypes have one
    if not isinstance(plain, np.dtype) or plain.kind in "mMSUT":
        raise ValueError(
            f"{name} must hold real numbers, but its dtype is {dtype}. Leave it out or convert it."
        )
    return float_dtype(plain, name)


def as_floats(piece: Any, dtype: np.dtype, name: str = "X") -> np.ndarray:
    """A C-contiguous, native array in which missing values are NaN. Copies only if it must."""
    refuse_sparse(piece)
    if is_pandas_frame(piece):
        return _frame_as_floats(piece, dtype)
    if is_instance(piece, "pandas", "Series"):
        return _series_as_floats(piece, dtype, name)
    if isinstance(piece, np.ma.MaskedArray):
        floats = as_floats(piece.filled(0), dtype, name)
        return np.where(np.ma.getmaskarray(piece), np.nan, floats)
    piece = np.asarray(piece)
    float_dtype(piece.dtype, name)
    try:
        with np.errstate(over="ignore"):  # a long double that overflows is reported as infinite
            floats = np.require(piece, dtype, ["C_CONTIGUOUS", "ALIGNED"])
    except TypeError as error:
        raise TypeError(f"{name} must hold real numbers: {error}") from None
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from None
    if piece.dtype.kind in "iu" and piece.dtype.itemsize == 8:
        _refuse_rounded_integers(piece, floats, name)
    return floats


def _frame_as_floats(frame: Any, dtype: np.dtype) -> np.ndarray:
    if all(isinstance(each, np.dtype) and each.kind == "f" for each in frame.dtypes):
        return as_floats(frame.to_numpy(), dtype)
    floats = np.empty(frame.shape, dtype)
    for index, (name, column) in enumerate(frame.items()):
        floats[:, index] = _series_as_floats(column, dtype, f"Column {name!r}")
    return floats


def _series_as_floats(series: Any, dtype: np.dtype, name: str) -> np.ndarray:
    # Without the missing cells, a nullable column converts to its own NumPy dtype, unrounded.
    present = series.notna().to_numpy()
    if present.all():
        return as_floats(series.to_numpy(), dtype, name)
    floats = np.full(len(series), np.nan, dtype)
    floats[present] = as_floats(series[present].to_numpy(), dtype, name)
    return floats


def _refuse_rounded_integers(integers: np.ndarray, floats: np.ndarray, name: str) -> None:
    if largest_magnitude(floats) < 2**53:
        return
    fits = floats < float(np.iinfo(integers.dtype).max)
    rounded = np.where(fits, floats, 0).astype(integers.dtype) != integers
    if rounded.any():
        raise ValueError(
            f"{name} holds the integer {integers[rounded][0]}, which float64 would round. "
            "Subtract an offset, or accept the rounding with .astype('float64')."
        )


def check_weights(weights: np.ndarray, rows: np.ndarray) -> None:
    usable = (weights >= 0) & (weights < np.inf)
    if not usable.all():
        first = usable.argmin()
        raise ValueError(
            "sample_weight must be finite and not negative, "
            f"but it is {weights[first]} at row {rows[first]}."
        )
