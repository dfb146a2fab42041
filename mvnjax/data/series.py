"""One column of any library as NumPy cells."""

import sys
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np


def is_series(column: Any) -> bool:
    return "pandas" in sys.modules and isinstance(column, sys.modules["pandas"].Series)


def is_arrow_dictionary(column: Any) -> bool:
    return hasattr(getattr(column, "type", None), "index_type")


def arrow_behind(column: Any) -> Any:
    """The Arrow array of a pandas column that holds a dictionary; any other column as it is."""
    held = getattr(getattr(column, "dtype", None), "pyarrow_dtype", None)
    return column.array.__arrow_array__() if hasattr(held, "index_type") else column


def cells(column: Any) -> np.ndarray:
    """A series, array or list as a NumPy array: numeric with NaN if it can be, else of objects."""
    if isinstance(column, np.ma.MaskedArray):
        fits_floats = column.dtype.kind in "biuf" and not has_long_integers(column.data)
        return np.where(column.mask, np.array(np.nan if fits_floats else None), column.data)
    if isinstance(column, list | tuple):
        return np.array(column, object)
    if getattr(getattr(column, "dtype", None), "kind", "O") in "iuf" and hasattr(column, "isna"):
        return _unrounded(column.to_numpy(float, na_value=np.nan), column) if column.hasnans else column.to_numpy()
    if type(getattr(column, "dtype", None)).__name__ in ("Int128", "UInt128"):  # Polars cannot give these to NumPy
        return np.array(column.to_list(), object)
    column = arrow_behind(column)
    if is_arrow_dictionary(column):  # NumPy would give its holes the first value
        column = column.cast(column.type.value_type)
    if getattr(getattr(column, "type", None), "num_fields", 0):  # Arrow's lists and records
        return np.fromiter(column.to_pylist(), object)
    return _unrounded(np.asarray(column), column)


def has_long_integers(values: np.ndarray) -> bool:
    """Whether floats would round them."""
    return values.dtype.kind in "iu" and max(int(values.max(initial=0)), -int(values.min(initial=0))) > 2**53


def _unrounded(values: np.ndarray, column: Any) -> np.ndarray:
    """Integers with holes have become floats. Where that has rounded them, they are read again as objects."""
    if values is column or values.dtype.kind != "f" or values.ndim != 1:
        return values
    is_whole = "int64" in str(getattr(column, "dtype", getattr(column, "type", ""))).lower()
    if not is_whole or not (abs(values) >= 2**53).any():
        return values
    return np.array(column.to_pylist() if hasattr(column, "to_pylist") else column.to_list(), object)


def is_absent(cell: Any) -> bool:
    if cell is None or type(cell).__name__ in ("NAType", "NaTType", "MaskedConstant"):
        return True
    return not isinstance(cell, np.ndarray) and bool(cell != cell)


def as_numbers(column: np.ndarray) -> np.ndarray | None:
    """The cells as floats; None if any is text, a date or another thing that is no real number."""
    if column.dtype.kind in "biuf" or column.dtype.name == "bfloat16":
        return column.astype(float, copy=False)
    if column.dtype.kind != "O":
        return None
    if not all(isinstance(cell, Real | Decimal | np.bool_) or is_absent(cell) for cell in column.flat):
        return None
    return np.array([np.nan if is_absent(cell) else float(cell) for cell in column.flat]).reshape(column.shape)
