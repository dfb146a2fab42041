"""Results back into the kind of container that the table came in."""

import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from mvnjax.data.frames import Labelled, column_labels, columns_of, is_pandas, other_frame
from mvnjax.data.series import cells, has_long_integers, is_series

COUNTERS = "draw", "row"


def refill(table: Labelled, filled: np.ndarray, every_column: bool = False) -> Any:
    """The table's container with `filled` in its missing cells. Complete columns are not touched."""
    if not table.has_names:
        return filled if table.source is None else np.ma.MaskedArray(filled)
    source = table.source
    if is_pandas(source) and tuple(source) == table.columns and set(source.dtypes) == {np.dtype(float)}:
        # At once, since there may be thousands of columns.
        return type(source)(filled, index=source.index, columns=source.columns, copy=True).__finalize__(source)
    touched = np.flatnonzero(np.isnan(table.values).any(0) | every_column)
    return with_columns(table, {table.columns[j]: filled[:, j] for j in touched})


def with_columns(table: Labelled, changed: Mapping[Hashable, Any]) -> Any:
    """A copy of the table's container with other columns: arrays of floats, or what `taken` gives."""
    source = table.source
    if not table.has_names:
        values = table.values.copy()
        for j, column in changed.items():
            values[:, table.columns.index(j)] = cells(column)
        return refill(table, values)
    if isinstance(source, Mapping):
        return {**source, **changed}
    if is_pandas(source):
        result = source.copy()
        for label, column in changed.items():
            result[label] = _for_pandas(column, source[label])
        return result
    frame = other_frame(source)
    series = [_for_narwhals(column, frame, str(label)) for label, column in changed.items()]
    return (frame.with_columns(series) if series else frame.clone()).to_native()


def taken(column: Any, rows: np.ndarray) -> Any:
    """These rows of a column, in its own type."""
    if isinstance(column, list | tuple):
        return [column[row] for row in rows]
    if hasattr(column, "to_pylist"):
        return _with_gaps(column, rows)
    return column.take(rows) if is_series(column) else column[rows]


def rows_of(table: Labelled, rows: np.ndarray) -> Labelled:
    """These rows, in a container of the same kind."""
    source = table.source
    if is_pandas(source):
        source = source.iloc[rows]
    elif isinstance(source, Mapping):
        source = {label: taken(column, rows) for label, column in source.items()}
    elif table.has_names:
        source = other_frame(source)[rows].to_native()
    return Labelled(table.values[rows], table.columns, source)


def stacked(tables: Sequence[Any]) -> Any:
    """The tables one below another, with two first columns that number the tables and their rows from 1."""
    first = tables[0]
    labels = column_labels(tables[0])
    n = len(next(iter(first.values())) if isinstance(first, Mapping) else first)
    numbers = np.indices((len(tables), n)).reshape(2, -1) + 1
    if labels is None:
        return np.column_stack([*numbers, np.concatenate(tables)])
    added = {unused_name(name, labels): column for name, column in zip(COUNTERS, numbers, strict=True)}
    if isinstance(first, Mapping):
        return added | {label: np.concatenate([cells(table[label]) for table in tables]) for label in labels}
    if is_pandas(first):
        import pandas as pd

        return pd.concat([pd.DataFrame(added), pd.concat(tables, ignore_index=True)], axis=1)
    import narwhals as nw

    frame: Any = nw.concat(map(other_frame, tables))
    frame = frame.with_columns([_for_narwhals(column, frame, name) for name, column in added.items()])
    return frame.select([*added, *labels]).to_native()


def unused_name(name: str, labels: Sequence[Hashable]) -> str:
    return unused_name(f"_{name}", labels) if name in labels else name


def _for_pandas(column: Any, old: Any) -> Any:
    """Doubles join the family (NumPy, nullable or Arrow) of the column that they replace."""
    import pandas as pd

    if is_series(column):
        return column.set_axis(old.index)
    column = cells(column)
    if column.dtype.kind != "f" or isinstance(old.dtype, np.dtype):
        return column
    return pd.array(column, "double[pyarrow]" if isinstance(old.dtype, pd.ArrowDtype) else "Float64")


def _for_narwhals(column: Any, frame: Any, name: str) -> Any:
    import narwhals as nw

    series = nw.from_native(column, series_only=True, pass_through=True)
    if isinstance(series, nw.Series) and series.implementation == frame.implementation:
        return series.alias(name)
    values = cells(column)
    return nw.new_series(name, values.tolist() if values.dtype == object else values, backend=frame.implementation)


def gathered(data: Any, sources: Mapping[Hashable, np.ndarray], label: Hashable, numbers: np.ndarray) -> Any:
    """A table of the same kind, with the chosen rows of each column, and one column of `numbers`.

    Row −1 is a missing cell.
    """
    columns = {name: _with_gaps(column, sources[name]) for name, column in columns_of(data, sources).items()}
    columns[label] = numbers
    if isinstance(data, Mapping):
        return columns
    return type(data).from_pydict(columns) if hasattr(data, "from_pydict") else type(data)(columns)


def _with_gaps(column: Any, rows: np.ndarray) -> Any:
    is_gap = rows < 0
    if is_series(column):
        is_rounded = is_gap.any() and isinstance(column.dtype, np.dtype) and has_long_integers(column.to_numpy())
        return type(column)((column.convert_dtypes() if is_rounded else column).array.take(rows, allow_fill=True))
    if hasattr(column, "to_pylist"):  # Arrow, which cannot take from a view of strings or bytes
        arrow = sys.modules["pyarrow"]
        places = arrow.array(rows, mask=is_gap)
        try:
            return column.take(places)
        except NotImplementedError:
            return arrow.array([*map([*column.to_pylist(), None].__getitem__, rows)], column.type)
    if hasattr(column, "gather"):  # Polars
        return column.gather(type(column)([None if row < 0 else row for row in rows.tolist()]))
    if not is_gap.any():
        return taken(column, rows)
    values = cells(column)
    return cells(np.ma.MaskedArray(values[rows], np.broadcast_to(is_gap, values[rows].T.shape).T))
