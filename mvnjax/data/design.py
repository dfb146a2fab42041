"""`MVNDesign`: a checked, immutable table."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mvnjax.data.checks import check_finite, check_fittable
from mvnjax.data.frames import Labelled, labelled


@dataclass(frozen=True, eq=False, repr=False)
class MVNDesign:
    """A table that has been checked and copied. It is accepted wherever data are.

    Make one with `from_array` or `from_datasource`.
    """

    _table: Labelled

    def __post_init__(self) -> None:
        check_finite(self.data, self.columns)
        check_fittable(self.data, self.columns)
        self.data.flags.writeable = False

    @classmethod
    def from_array(cls, data: Any) -> "MVNDesign":
        """From an (n, p) array, masked array or data frame, with NaN for missing cells."""
        return data if isinstance(data, cls) else cls(labelled(data))

    @classmethod
    def from_datasource(cls, source: Any, *, columns: Sequence[Hashable] | None = None) -> "MVNDesign":
        """From a data frame, a mapping of names to columns, or the path of a CSV file."""
        if isinstance(source, str | os.PathLike):
            from mvnjax.data.files import read_file

            source = read_file(source)
        return cls(labelled(source, columns))

    @property
    def data(self) -> np.ndarray:
        """The (n, p) float64 values, read-only. Rows with no value are still here."""
        return self._table.values

    @property
    def columns(self) -> tuple[Hashable, ...]:
        """The column names; 0, 1, 2, … for an array."""
        return self._table.columns

    @property
    def n(self) -> int:
        """The number of rows."""
        return self.data.shape[0]

    @property
    def p(self) -> int:
        """The number of columns."""
        return self.data.shape[1]

    @cached_property
    def n_missing(self) -> int:
        """The number of missing cells."""
        return int(np.count_nonzero(np.isnan(self.data)))

    @property
    def missing_rate(self) -> float:
        """The share of cells that are missing."""
        return self.n_missing / self.data.size

    @property
    def has_missing(self) -> bool:
        """Whether any cell is missing."""
        return self.n_missing > 0

    def __repr__(self) -> str:
        return f"MVNDesign(n={self.n}, p={self.p}, missing_rate={self.missing_rate:.1%})"


def table_of(data: Any, columns: Sequence[Hashable] | None = None) -> Labelled:
    """The numbers of any accepted kind of data, without asking that they can be fitted."""
    if not isinstance(data, MVNDesign):
        return labelled(data, columns)
    table = data._table
    if columns is None:
        return table
    return labelled(table.source if table.has_names else table.values, columns)
