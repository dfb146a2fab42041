"""Numbers out of arrays, mappings and data frames, and back into the same kind of container."""

import sys
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from mvnjax.errors import ValidationError
from mvnjax.threads import fill_strips
from mvnjax.wording import named


class Labelled(NamedTuple):
    """Numbers with NaN for missing cells, their column labels, and the container they came from."""

    values: np.ndarray  # float64, a copy that nothing else writes to
    columns: tuple[Hashable, ...]  # 0, 1, 2, … for an array
    source: Any = None  # a snapshot of the frame or mapping, or an empty masked array; None for an array

    @property
    def has_names(self) -> bool:
        return column_labels(self.source) is not None


def is_pandas(data: Any) -> bool:
    return "pandas" in sys.modules and isinstance(data, sys.modules["pandas"].DataFrame)


def _other_frame(data: Any) -> Any:
    """A Polars, PyArrow or similar frame behind Narwhals' interface; None for anything else."""
    if data is None or isinstance(data, np.ndarray | list | tuple):
        return None
    import narwhals as nw

    frame = nw.from_native(data, pass_through=True)
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    return frame if isinstance(frame, nw.DataFrame) else None


def column_labels(data: Any) -> list[Hashable] | None:
    """The labels of a frame or mapping; None for an array."""
    if is_pandas(data) or isinstance(data, Mapping):
        return list(data)
    frame = _other_frame(data)
    return None if frame is None else list(frame.columns)


def column_cells(data: Any, label: Hashable) -> np.ndarray:
    """One column of a frame or mapping, as `cells` gives it."""
    return cells((data if is_pandas(data) or isinstance(data, Mapping) else _other_frame(data))[label])


def cells(column: Any) -> np.ndarray:
    """A series, array or list as a NumPy array: numeric with NaN if it can be, else of objects."""
    if isinstance(column, np.ma.MaskedArray):
        return np.where(column.mask, np.nan if column.dtype.kind in "biuf" else None, column.data)  # type: ignore[arg-type]
    if isinstance(column, list | tuple):
        return np.array(column, object)
    if getattr(getattr(column, "dtype", None), "kind", "O") in "iuf" and hasattr(column, "isna"):
        return column.to_numpy(float, na_value=np.nan) if column.hasnans else column.to_numpy()
    return np.asarray(column.to_numpy() if type(column).__module__.startswith("narwhals") else column)


def is_absent(cell: Any) -> bool:
    return cell is None or type(cell).__name__ in ("NAType", "NaTType", "MaskedConstant") or bool(cell != cell)


def as_numbers(column: np.ndarray) -> np.ndarray | None:
    """The cells as floats; None if any is text, a date or another thing that is no real number."""
    if column.dtype.kind in "biuf" or column.dtype.name == "bfloat16":
        return column.astype(float, copy=False)
    if column.dtype.kind != "O" or any(np.ndim(cell) for cell in column.flat if not isinstance(cell, Real)):
        return None
    if not all(isinstance(cell, Real | Decimal | np.bool_) or is_absent(cell) for cell in column.flat):
        return None
    return np.array([np.nan if is_absent(cell) else float(cell) for cell in column.flat]).reshape(column.shape)


def labelled(data: Any, columns: Sequence[Hashable] | None = None) -> Labelled:
    """The numbers of an array, a mapping of columns or a frame, or of the chosen columns of one."""
    if not (is_pandas(data) or isinstance(data, Mapping)) and (frame := _other_frame(data)) is not None:
        data = frame.to_native()  # a lazy frame is collected once
    labels = column_labels(data)
    if labels is None:
        array = _two_dimensional(data)
        source = np.ma.empty(0) if isinstance(data, np.ma.MaskedArray) else None
        if columns is None and array.dtype.kind in "biuf":
            values = fill_strips(np.empty(array.shape), array.__getitem__, array.shape[1])
            return Labelled(values, tuple(range(array.shape[1])), source)
        chosen = choose_columns(list(range(array.shape[1])), columns)
        parts = [array[:, j] for j in chosen]
    else:
        chosen = choose_columns(labels, columns)
        parts = [column_cells(data, label) for label in chosen]
        source = _snapshot(data)
    if any(part.ndim != 1 or len(part) != len(parts[0]) for part in parts):
        raise ValidationError("The columns must be one-dimensional and equally long. Pad short ones with NaN.")
    numbers = [as_numbers(part) for part in parts]
    if text := [label for label, part in zip(chosen, numbers, strict=True) if part is None]:
        raise ValidationError(
            f"Found text or other non-numeric values in {named(text)}. "
            "Leave such columns out, or convert them to numbers with NaN for missing cells."
        )
    return Labelled(as_rows(numbers), tuple(chosen), source)


def as_rows(columns: Sequence[Any]) -> np.ndarray:
    """Columns as one row-major table, filled strip by strip so that no second copy is needed."""
    table = np.empty((len(columns[0]), len(columns)))
    # A strip is at least 1024 rows, since each costs a call for every column.
    return fill_strips(table, lambda rows: np.array([column[rows] for column in columns]).T, min(len(columns), 128))


def choose_columns(labels: list[Hashable], wanted: Sequence[Hashable] | None) -> list[Any]:
    chosen = labels if wanted is None else [wanted] if isinstance(wanted, str) else list(wanted)
    have, asked = Counter(labels), Counter(chosen)
    if unknown := [label for label in asked if label not in have]:
        raise ValidationError(f"The table has no {named(unknown)}. It has {named(labels)}.")
    if repeated := [label for label in asked if max(have[label], asked[label]) > 1]:
        raise ValidationError(f"Found {named(repeated)} more than once. Give each column its own name.")
    if not chosen:
        raise ValidationError("The table has no columns. Give at least one column of numbers.")
    return chosen


def _two_dimensional(data: Any) -> np.ndarray:
    if isinstance(data, str | bytes) or hasattr(data, "__fspath__"):
        raise ValidationError("Got text in place of a table. Read a file with MVNDesign.from_datasource(path).")
    try:
        array = np.array(data, float) if _is_plain_list(data) else cells(data)
    except ValueError as error:
        raise ValidationError("The rows must be equally long. Pad short ones with NaN.") from error
    if array.ndim != 2 or not array.shape[1]:
        raise ValidationError(
            f"The data must be 2-D, with rows of equal length and one column per variable, but have shape "
            f"{array.shape}. For a single variable use data.reshape(-1, 1)."
        )
    return array


def _is_plain_list(data: Any) -> bool:
    return isinstance(data, list | tuple) and np.asarray(data).dtype.kind in "biuf"


def _snapshot(data: Any) -> Any:
    if is_pandas(data):
        return data.copy()
    if isinstance(data, Mapping):
        return {label: np.array(column) if isinstance(column, np.ndarray) else column for label, column in data.items()}
    return _other_frame(data).clone().to_native()


def refill(table: Labelled, filled: np.ndarray, every_column: bool = False) -> Any:
    """The table's container with `filled` in its missing cells. Complete columns are not touched."""
    source = table.source
    if not table.has_names:
        return filled if source is None else np.ma.MaskedArray(filled)
    touched = np.flatnonzero(np.isnan(table.values).any(0) | every_column)
    changed = {table.columns[j]: filled[:, j] for j in touched}
    if isinstance(source, Mapping):
        return {**source, **changed}
    if is_pandas(source):
        result = source.copy()
        for label, column in changed.items():
            result[label] = _pandas_floats(column, source[label].dtype)
        return result
    import narwhals as nw

    frame = _other_frame(source)
    series = [nw.new_series(str(label), column, backend=frame.implementation) for label, column in changed.items()]
    return (frame.with_columns(series) if series else frame.clone()).to_native()


def _pandas_floats(column: np.ndarray, old: Any) -> Any:
    """Doubles of the same family (NumPy, nullable or Arrow) as the column they replace."""
    import pandas as pd

    if isinstance(old, pd.ArrowDtype):
        return pd.array(column, "double[pyarrow]")
    return column if isinstance(old, np.dtype) else pd.array(column, "Float64")
