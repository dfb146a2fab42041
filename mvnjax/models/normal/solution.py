"""What `mlest` returns."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from numbers import Real

import numpy as np

from mvnjax.data.refill import refill
from mvnjax.data.types import GroupsLike, SameKind, TableLike
from mvnjax.display.report import Report
from mvnjax.display.wording import issue, named
from mvnjax.engines.backend import Backend
from mvnjax.errors import MVNWarning, ValidationError
from mvnjax.inference.estimates import Coefficients, Estimates
from mvnjax.inference.outliers import judge_rows
from mvnjax.inference.regression import regression
from mvnjax.likelihood.moments import StudentMoments
from mvnjax.likelihood.rows import Conditioner
from mvnjax.models.normal.base import Solution
from mvnjax.models.normal.correlations import correlation_table
from mvnjax.models.normal.outliers import Outliers, doubts
from mvnjax.models.normal.regressions import Roles
from mvnjax.models.normal.standard_errors import SHRUNK, StandardErrors
from mvnjax.models.normal.summaries import estimate_report
from mvnjax.patterns.relations import THIN
from mvnjax.stored.state import public


@public
class MVNSolution(Solution):
    """The result of `mlest`. Arrays are NumPy float64, in the order of `columns`."""

    def impute(self, data: TableLike | None = None, *, return_std: bool = False) -> SameKind:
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
            filled = np.asarray(terms.filled)
            variance = np.asarray(terms.variance)
            if return_std and self.nu < np.inf:  # given its observed cells, a row is t on ν + k df
                spare = self.nu + (~np.isnan(x)).sum(1) - 2
                factor = np.where(spare > 0, (self.nu + terms.distance) / np.where(spare > 0, spare, 1), np.inf)
                variance = np.where(np.isnan(x), factor[:, None], 0) * variance
        if not return_std:
            return refill(table, filled)
        return refill(table, filled), refill(table, np.sqrt(variance.clip(0)), every_column=True)

    def regress(
        self,
        outcome: Hashable,
        predictors: Sequence[Hashable] | None = None,
        *,
        kind: str = "observed",
        cluster: GroupsLike | None = None,
        standardised: bool = False,
        level: float = 0.95,
    ) -> Coefficients:
        """The linear regression of one column on others, any of which may have missing cells.

        The columns that are in neither role are auxiliary: they help to account for the holes.

        Args:
            outcome: A column.
            predictors: Other columns; all of them by default.
            kind: Of standard error, as in `standard_errors`.
            cluster: Likewise.
            standardised: With each column divided by its estimated standard deviation, whose error counts too.
            level: Of the intervals, which are normal ones.

        Returns:
            `Intercept`, and then the predictors, with `r_squared`.
        """
        roles = Roles.of(self.columns, outcome, predictors)
        names, y, x = roles
        if not self.converged and np.linalg.eigvalsh(self.correlation_matrix[np.ix_(x, x)])[0] < THIN:
            raise ValidationError(f"The predictors in {named(names[1:])} are collinear. Leave one of them out.")
        errors = self._errors(kind, cluster, at_limit=True)
        issue([MVNWarning(SHRUNK)] * errors._is_shrunk)
        found = regression(self.muhat, errors._sigmahat, errors._factor(), y, x, standardised)
        is_unseen = not self.ridge and not self.coverage[np.ix_([y, *x], [y, *x])].all()
        table = roles.table(found.where_identified() if self.converged or is_unseen else found, standardised, level)
        df = self.n - len(names)
        is_plain = self._result.model.is_least_squares and kind != "survey" and cluster is None
        is_complete = not self._sample.runs.widths.any()
        if is_plain and is_complete and df > 0 and not standardised:
            table = replace(table, _least_squares=(df, self.n / df))
        return table

    def correlations(
        self, *, kind: str = "observed", cluster: GroupsLike | None = None, level: float = 0.95
    ) -> Estimates:
        """A row for each pair of columns, named `(a, b)`. Intervals and p-values are from Fisher's z.

        Args:
            kind: Of standard error, as in `standard_errors`.
            cluster: Likewise.
            level: Of the intervals.
        """
        return correlation_table(self._observed_correlations(), self._errors(kind, cluster), level)

    def outliers(self, data: TableLike | None = None, level: float = 0.01) -> Outliers:
        """The rows that do not fit the bulk of the table, each with its cell that is most at fault.

        Gross errors distort a normal fit and so hide each other: fit with `family="t"` to look for them.

        Args:
            data: New rows, to judge by the fitted ones. None is the fitted table.
            level: The p-value below which a row is listed. About that share of clean normal rows is listed too.
        """
        if not isinstance(level, Real) or not 0 < level <= 1:
            raise ValidationError(f"level must be above 0 and at most 1, such as 0.01, but got {level!r}.")
        table = self._rows_like(data, "Finding outliers among the fitted rows")
        estimate = StudentMoments(self.muhat, self._usable_cov(), self.nu)
        with Backend().running():
            judged = judge_rows(estimate, self.ridge, self._sample, table.values, level)
        return Outliers.of(judged, table, self.columns, level, issue(doubts(judged, self._sample, self.ridge)))

    def _report(self, errors: StandardErrors | None = None) -> Report:
        return estimate_report(self, errors)
