"""What `MVNSolution.outliers` returns."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from mvnjax.data.frames import Labelled, is_pandas
from mvnjax.display.plain import plain
from mvnjax.display.report import Grid, Report, Reported, p_text
from mvnjax.display.wording import quoted
from mvnjax.errors import MVNWarning
from mvnjax.inference.outliers import Judged
from mvnjax.patterns.sample import Sample
from mvnjax.stored.state import Stored, public

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_SHOWN = 50


@public
@dataclass(frozen=True, eq=False)
class Outliers(Stored, Reported):
    """The rows that do not fit the bulk, the least likely first.

    Attributes:
        rows: Their positions in the table, from 0.
        column: For each, the name of the column whose cell is most at fault.
        value: That cell.
        distance: The squared Mahalanobis distance of the observed cells, as if the row had been left out of the fit.
            It is scaled so that the bulk follows χ² if rows are many.
        p_value: From an F distribution that allows for the error of the fit. It is not adjusted for the number of rows.
        level: The p-value below which rows are listed.
    """

    rows: np.ndarray
    column: np.ndarray
    value: np.ndarray
    distance: np.ndarray
    p_value: np.ndarray
    level: float
    _names: Sequence[Hashable] = field(repr=False)  # of the listed rows
    _distances: np.ndarray = field(repr=False)  # of all rows
    _warnings: tuple[str, ...] = field(default=(), repr=False)

    @classmethod
    def of(
        cls, judged: Judged, table: Labelled, columns: Sequence[Hashable], level: float, warnings: tuple[str, ...]
    ) -> "Outliers":
        rows = judged.rows
        cells = judged.cells
        names = list(table.source.index[rows]) if is_pandas(table.source) else rows.tolist()
        column = np.fromiter(columns, object)[cells]
        value = table.values[rows, cells]
        return cls(
            rows, column, value, judged.distance[rows], judged.p_value[rows], level, names, judged.distance, warnings
        )

    def __len__(self) -> int:
        return len(self.rows)

    def _table(self) -> dict[str, np.ndarray]:
        return {name: getattr(self, name) for name in ("column", "value", "distance", "p_value")}

    def to_frame(self) -> "DataFrame":
        """The list as a pandas frame. Its index is that of a pandas table, and else the positions."""
        import pandas as pd

        return pd.DataFrame({"row": self.rows} | self._table(), index=list(self._names))

    def to_dict(self) -> dict[str, Any]:
        """The list as plain JSON values."""
        return plain({"rows": self.rows, "names": self._names} | self._table() | {"level": self.level})

    def _report(self, most: int = _MOST_SHOWN) -> Report:
        n = len(self._distances)
        listed = zip(self._names[:most], *self._table().values(), strict=False)
        rows = [[name, column, f"{value:g}", f"{d:.1f}", p_text(p)] for name, column, value, d, p in listed]
        facts = {"Rows": f"{n:,}", f"Below p = {self.level:g}": f"{len(self):,}", "By chance": f"{self.level * n:,.1f}"}
        grids = [Grid("", ["Row", "Column", "Value", "Distance", "p"], rows)] * bool(rows)
        return Report("Outliers", facts, grids, [f"These are the first {most}: see to_frame()."] * (len(self) > most))


def doubts(judged: Judged, fitted: Sample, ridge: float) -> list[MVNWarning]:
    """Warnings that the list may miss errors, or be filled by a column that is no measurement."""
    notes = []
    if judged.is_short:
        remedy = "a larger ridge" if ridge else "ridge='auto'"
        notes.append(
            f"There are few rows for {fitted.p} columns, so a gross error may be missed and clean new rows listed. "
            f"Fit with {remedy}, or with fewer columns."
        )
    blamed = np.bincount(judged.cells, minlength=fitted.p)
    for j in np.flatnonzero(blamed > max(1, len(judged.rows) / 5)):
        column = fitted.table.values[:, j]
        _, ties = np.unique(column[~np.isnan(column)], return_counts=True)
        if len(ties) == 2 or (ties.max() > ties.sum() / 2 and len(ties) > 1):
            notes.append(
                f"Column {quoted(fitted.columns[j])} has one value in most rows, so its other values look like "
                f"errors: it is blamed for {blamed[j]} of the {len(judged.rows)} listed rows. Drop it."
            )
    return [MVNWarning(note) for note in notes]
