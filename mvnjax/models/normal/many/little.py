"""The result of Little's test on a batch."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from mvnjax.display.report import Grid, Report, p_text
from mvnjax.inference.estimates import SHOWN_TABLES, NamedRows, about_unshown
from mvnjax.stored.state import public


@public
@dataclass(frozen=True, eq=False)
class MCARBatchResult(NamedRows):
    """Little's test of each table. The figures are NaN for a table whose fit did not converge.

    Attributes:
        names: The tables' labels.
        statistic: (B,) d².
        df: (B,) Its degrees of freedom; 0 for a table with no holes.
        p_value: (B,) The chance of so large a statistic if cells are missing completely at random.
        rejected: (B,) Whether that is below `alpha`.
        effect_size: (B,) Cohen's w, the root of d² over the rows.
        n_patterns: (B,) Of holes.
        alpha: The level of the tests.
    """

    names: tuple[Hashable, ...]
    statistic: np.ndarray
    df: np.ndarray
    p_value: np.ndarray
    rejected: np.ndarray
    effect_size: np.ndarray
    n_patterns: np.ndarray
    alpha: float
    _title: str = field(default="Little's MCAR test of each table", repr=False)

    _figures = ("statistic", "df", "p_value", "rejected", "effect_size", "n_patterns")

    def _grid(self, caption: str = "") -> Grid:
        rows = [[name, f"{d:.3f}", f"{df:g}", p_text(p)] for name, d, df, p, *_ in self._rows()[:SHOWN_TABLES]]
        return Grid(caption, ["Table", "Chi-square", "df", "p"], rows)

    def _report(self) -> Report:
        tested = np.count_nonzero(~np.isnan(self.p_value))
        facts = {f"Rejected at {self.alpha:g}": f"{self.rejected.sum():,} of {tested:,}"}
        return Report(self._title, facts, [self._grid()], about_unshown(len(self.names)))
