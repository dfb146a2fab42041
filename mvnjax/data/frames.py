"""Numbers out of arrays, mappings and data frames."""

import sys
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mvnjax.data.categories import factor_of
from mvnjax.data.series import as_numbers, cells, is_series
from mvnjax.display.wording import named
from mvnjax.errors import ValidationError
from mvnjax.system.threads import fill_strips


class Labelled(NamedTuple):
    """Numbers with NaN for missing cells, their column labels, and the container they came from."""

    values: np.ndarray  # float64, a copy that nothing else writes to
    columns: tuple[Hashable, ...]  # 0, 1, 2, … for an array
    source: Any = None  # a snapshot of the frame or mapping, or an empty masked array; None for an array

    @property
    def has_names(self) -> bool:
        return is_pandas(self.source) or isinstance(self.source, Mapping) or other_frame(self.source) is not None


def is_pandas(data: Any) -> bool:
    return "pandas" in sys.modules and isinstance(data, sys.modules["pandas"].DataFrame)


def other_frame(data: Any) -> Any:
    """A Polars, PyArrow or similar frame behind Narwhals' interface; None for anything else."""
    if data is None or isinstance(data, np.ndarray | list | tuple):
        return None
    import narwhals as nw

    frame = nw.from_native(data, pass_through=True)
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    return frame if isinstance(frame, nw.DataFrame) else None


def collected(data: Any) -> Any:
    """A lazy frame's rows, so that they are computed once; anything else as it is."""
    frame = None if is_pandas(data) or isinstance(data, Mapping) else other_frame(data)
    return data if frame is None else frame.to_native()


def column_labels(data: Any) -> list[Hashable] | None:
    """The labels of a frame or mapping; None for an array."""
    if is_pandas(data) or isinstance(data, Mapping):
        return list(data)
    frame = other_frame(data)
    return None if frame is None else list(frame.columns)


def column_of(data: Any, label: Hashable) -> Any:
    """One column of a frame or mapping, in its own type."""
    return columns_of(data, [label])[label]


def columns_of(data: Any, labels: Iterable[Hashable]) -> dict[Hashable, Any]:
    if is_pandas(data) or isinstance(data, Mapping):
        return {label: data[label] for label in labels}
    frame = other_frame(data)
    return {label: frame.get_column(label).to_native() for label in labels}


def is_plain_frame(data: Any) -> bool:
    """A pandas frame of NumPy's numbers alone. With thousands of columns it pays to treat those all at once."""
    return is_pandas(data) and all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in set(data.dtypes))


def labelled(data: Any, columns: Sequence[Hashable] | None = None, any_type: bool = False) -> Labelled:
    """The numbers of an array, a mapping of columns or a frame, or of the chosen columns of one.

    With `any_type`, a column of other things gives each cell's position among its levels.
    """
    labels = column_labels(data := collected(data))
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
        if is_plain_frame(data) and len(chosen) > len(data):
            position = {label: j for j, label in enumerate(labels)}
            values = data.to_numpy(float).take([position[label] for label in chosen], 1)
            return Labelled(np.ascontiguousarray(values), tuple(chosen), _snapshot(data))
        given = columns_of(data, chosen)
        check_indexes(given if isinstance(data, Mapping) else {}, "column")
        parts = list(map(cells, given.values()))
        source = _snapshot(data)
    if any(part.ndim != 1 or len(part) != len(parts[0]) for part in parts):
        raise ValidationError("The columns must be one-dimensional and equally long. Pad short ones with NaN.")
    numbers = [as_numbers(part) for part in parts]
    if any_type:
        numbers = [
            factor_of(part).numbers() if found is None else found for found, part in zip(numbers, parts, strict=True)
        ]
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
    have = Counter(labels)
    asked = Counter(chosen)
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
    if isinstance(data, list | tuple):
        check_indexes(dict(enumerate(data)), "row")
        data = [cells(row) if isinstance(row, np.ma.MaskedArray) else row for row in data]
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


def check_indexes(parts: Mapping[Any, Any], noun: str) -> None:
    """Series are read by position, which is right only if they have one index."""
    series = [(label, part) for label, part in parts.items() if is_series(part)]
    if others := [label for label, part in series[1:] if not part.index.equals(series[0][1].index)]:
        raise ValidationError(
            f"The index of {named(others, noun)} differs from that of {named([series[0][0]], noun)}. "
            "Make a pandas DataFrame of them to match by index, or use .to_numpy() to match by position."
        )


def check_row_order(data: Any, column: Any, name: str) -> None:
    """Refuse a Series that has a frame's row labels in another order."""
    if is_pandas(data) and is_series(column) and len(column) == len(data) and not column.index.equals(data.index):
        reordered = column.index.isin(data.index).all()
        if reordered:
            raise ValidationError(
                f"The index of {name} has the table's rows in another order. Use {name}.loc[table.index] to match "
                f"by index, or {name}.to_numpy() to match by position."
            )


def by_name(rows: Any, names: Sequence[Hashable]) -> Any:
    """Rows of numbers in the order of `names`, with 0 for a name that is left out. Unnamed rows stay as they are."""
    if isinstance(rows, list | tuple):
        return [by_name(row, names) for row in rows]
    if not isinstance(rows, Mapping) and (is_series(rows) or column_labels(rows) is not None):
        labels = list(rows.index) if is_series(rows) else column_labels(rows) or []
        if labels == list(range(len(labels))):
            return rows
        choose_columns(labels, labels)
        rows = dict(rows.items()) if is_series(rows) else {label: cells(column_of(rows, label)) for label in labels}
    if not isinstance(rows, Mapping):
        return rows
    choose_columns(list(names), list(rows))
    return np.stack(np.broadcast_arrays(*(rows.get(name, 0) for name in names)), -1)


def _is_plain_list(data: Any) -> bool:
    return isinstance(data, list | tuple) and np.asarray(data).dtype.kind in "biuf"


def _snapshot(data: Any) -> Any:
    if is_pandas(data):
        return data.copy()
    if isinstance(data, Mapping):
        return {label: np.array(column) if isinstance(column, np.ndarray) else column for label, column in data.items()}
    return other_frame(data).clone().to_native()
