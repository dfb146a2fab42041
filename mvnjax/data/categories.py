"""Columns of categories: their levels, in order, and each row's position among them."""

import re
from collections.abc import Hashable
from datetime import datetime, timedelta
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from mvnjax.data.series import arrow_behind, as_numbers, cells, is_absent, is_arrow_dictionary

_NUMBER = re.compile(r"((?:(?<![\w-])-)?\d+(?:\.\d+)?)")


class Factor(NamedTuple):
    codes: np.ndarray  # −1 for a missing cell
    levels: list[Any]  # those that occur

    def numbers(self) -> np.ndarray:
        return np.where(self.codes < 0, np.nan, self.codes)

    def recoded(self, levels: list[Any]) -> np.ndarray:
        """Positions among other levels: −1 for a missing cell, and −2 for a level that is not there."""
        position = {level: number for number, level in enumerate(levels)}
        return np.array([*(position.get(level, -2) for level in self.levels), -1])[self.codes]


def is_categorical(column: Any) -> bool:
    """Whether its type says so: a Categorical, an Enum or an Arrow dictionary."""
    kind = type(getattr(column, "dtype", None)).__name__
    return kind in ("CategoricalDtype", "Categorical", "Enum") or is_arrow_dictionary(arrow_behind(column))


def holds_numbers(column: Any) -> bool:
    """And not categories or truth values."""
    values = cells(column)
    if is_categorical(column) or as_numbers(values) is None:
        return False
    truth = column.dtype if isinstance(column, np.ma.MaskedArray) else values.dtype
    return truth.kind != "b" and not (truth.kind == "O" and any(isinstance(cell, bool | np.bool_) for cell in values))


def is_ordered(column: Any) -> bool:
    column = arrow_behind(column)
    return bool(getattr(column.type if is_arrow_dictionary(column) else getattr(column, "dtype", None), "ordered", 0))


def declared_levels(column: Any) -> list[Any]:
    """The levels that a column's type lists, if that order was chosen and does not merely follow the rows."""
    if is_arrow_dictionary(column := arrow_behind(column)):
        whole = column.combine_chunks() if hasattr(column, "chunks") else column
        levels = whole.dictionary.to_pylist()
        return levels if is_ordered(column) or levels != whole.drop_null().unique().to_pylist() else []
    dtype: Any = getattr(column, "dtype", None)
    return dtype.categories.to_list() if type(dtype).__name__ in ("CategoricalDtype", "Enum") else []


def factor_of(column: Any) -> Factor:
    """Levels follow the column's declared order, and else a natural one."""
    values = cells(column)
    if values.ndim > 1:  # each cell is an array or a record
        values = np.array([str(cell) for cell in values.tolist()], object)
    if values.dtype.kind in "biufmM":
        seen = values == values
        codes = np.full(len(values), -1)
        distinct, codes[seen] = np.unique(values[seen], return_inverse=True)
        found = list(distinct) if values.dtype.kind in "mM" else distinct.tolist()
        if values.dtype.kind == "m":  # NumPy's durations pass for integers, and print in their storage unit
            found = distinct.astype("timedelta64[us]").tolist()
    else:
        keys = values.tolist()
        if not all(issubclass(kind, Hashable) for kind in set(map(type, keys))):
            keys = [cell if isinstance(cell, Hashable) else str(cell) for cell in keys]
        position = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        codes = np.fromiter(map(position.__getitem__, keys), int, len(keys))
        found = list(position)
    rank = {level: number for number, level in enumerate(declared_levels(column))}
    present = (level for level in found if not is_absent(level))
    levels = sorted(present, key=lambda level: (rank.get(level, len(rank)), natural_key(level)))
    return Factor(Factor(codes, found).recoded(levels).clip(-1), levels)


def natural_key(level: Any) -> tuple:
    """Numbers by size, also within text: "Day -7", "Day 2", "Day 12"."""
    if isinstance(level, Real | Decimal | timedelta):
        return 0, level
    parts = _NUMBER.split(str(level))
    return 1, [Decimal(part) if at % 2 else part.casefold() for at, part in enumerate(parts)], str(level)


def level_name(level: Any) -> str:
    """4 and not 4.0, since a column of whole numbers turns to floats once it has a hole. A day has no 00:00:00."""
    if isinstance(level, np.datetime64):
        level = level.astype("datetime64[us]").item()
    if isinstance(level, datetime):
        return str(level).removesuffix(" 00:00:00")
    return str(int(level)) if isinstance(level, float) and level.is_integer() else str(level)
