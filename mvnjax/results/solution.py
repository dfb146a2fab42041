"""What `mlest` returns."""

from typing import Any

import numpy as np

from mvnjax.data.frames import refill
from mvnjax.likelihood.rows import Conditioner
from mvnjax.report import Report
from mvnjax.results.base import Solution
from mvnjax.results.standard_errors import StandardErrors
from mvnjax.results.summaries import estimate_report
from mvnjax.stored import public


@public
class MVNSolution(Solution):
    """The result of `mlest`. Arrays are NumPy float64, in the order of `columns`."""

    def impute(self, data: Any = None, *, return_std: bool = False) -> Any:
        """A table with each missing cell replaced by its expectation given the row's observed cells.

        Observed cells, row order, labels and other columns stay as they were, and a row with no value
        gets the mean. Expectations vary less than real values: for inference use `multiple_impute`.

        Args:
            data: New rows, whose columns are matched by name if they have names. None is the fitted table.
            return_std: Also return a table of conditional standard deviations, 0 for observed cells.

        Returns:
            A table of the kind that was given, or a pair of them.
        """
        table = self._rows_like(data, "Imputing the fitted rows")
        x = filled = variance = table.values.copy()
        if len(x):
            with self._backend.running() as engine:
                terms = Conditioner.of(engine, x, not return_std).terms(self.muhat, self._usable_cov(), x, return_std)
            filled, variance = np.asarray(terms.filled), np.asarray(terms.variance)
        if not return_std:
            return refill(table, filled)
        return refill(table, filled), refill(table, np.sqrt(variance.clip(0)), every_column=True)

    def _report(self, errors: StandardErrors | None = None) -> Report:
        return estimate_report(self, errors)
