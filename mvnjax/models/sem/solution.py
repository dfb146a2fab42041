"""What `sem` returns."""

from collections.abc import Hashable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from mvnjax.data.checks import is_count
from mvnjax.data.design import MVNDesign, rows_like, table_of
from mvnjax.data.frames import collected, column_labels, is_pandas
from mvnjax.data.types import GroupsLike, SameKind, TableLike
from mvnjax.display.plain import plain
from mvnjax.display.report import Report, Reported
from mvnjax.display.wording import issue
from mvnjax.engines.arrays import diagonal
from mvnjax.errors import ConvergenceWarning, MVNWarning, ValidationError
from mvnjax.inference.estimates import Estimates, normal_quantile
from mvnjax.inference.measures import NO_CORRECTION, NO_FREE_MAXIMUM, NO_REFERENCE, chi_square_tail, fit_measures
from mvnjax.models.sem.bootstrap import bootstrap_doubts, resampled
from mvnjax.models.sem.comparison import LikelihoodRatioTest
from mvnjax.models.sem.fitted import FittedPaths
from mvnjax.models.sem.measures import beside_free, mean_residual, residual_correlations
from mvnjax.models.sem.modifications import ModificationIndices, equality_tests, modification_indices
from mvnjax.models.sem.reliability import reliability
from mvnjax.models.sem.report import report
from mvnjax.models.sem.reported import (
    Standardised,
    as_estimates,
    as_frame,
    delta_errors,
    percentile_estimates,
    row_names,
    rows_at,
    title_for,
)
from mvnjax.models.sem.scores import group_numbers, latent_scores
from mvnjax.models.sem.wald import WaldTest, wald_test
from mvnjax.stored.state import public

if TYPE_CHECKING:
    from pandas import DataFrame


@public
class SEMSolution(FittedPaths, Reported):
    """The result of `sem`. Arrays are NumPy float64, in the order of `columns`, with a first axis for any groups.

    Attributes:
        warnings: The warnings that were issued for the fit.
    """

    def estimates(
        self, standardised: Standardised = False, kind: str | None = None, *, level: float = 0.95
    ) -> Estimates:
        """Every term, named as `"f =~ a"` or with groups `("f =~ a", level)`, and then the definitions.

        A fixed term has the error 0 and no p-value. All errors are NaN if the fit did not converge.

        Args:
            standardised: On the scale where every variable has the variance 1, as lavaan's `std.all`. With
                `"latent"` only the latent variables have (`std.lv`), and `"outcomes"` leaves the observed predictors
                in their own units (`std.nox`).
            kind: Of standard error, as in `MVNSolution.standard_errors`. By default it is `observed`, or with
                `cluster` it is `sandwich`, which then allows for the clusters. The first two kinds never do.
            level: Of the intervals.
        """
        return self._estimates(standardised, kind, level, self._table.reported)

    @np.errstate(all="ignore")
    def _estimates(
        self, standardised: Standardised, kind: str | None, level: float = 0.95, rows: np.ndarray | slice = slice(None)
    ) -> Estimates:
        title = title_for(standardised)
        names = np.fromiter(row_names(self._table, self.groups), object)
        values = rows_at(self._table, self._theta[None], standardised)[0]
        errors = delta_errors(self._table, self._theta, self._theta_root(kind), standardised)
        return as_estimates(title, list(names[rows]), values[rows], errors[rows], level)

    def parameter_table(
        self, kind: str | None = None, *, standardised: Standardised = True, level: float = 0.95
    ) -> "DataFrame":
        """`estimates` as a pandas frame to filter and print, like lavaan's `parameterEstimates`.

        Its columns are `lhs`, `op`, `rhs`, `group`, `label`, `estimate`, `standard_error`, `z`, `p_value`, `lower`,
        `upper` and `standardised`. The argument `standardised` chooses the last, and the others are as in `estimates`.
        """
        tables = (self._estimates(way, kind, level) for way in (False, standardised))
        return as_frame(self._table, self.groups, *tables)

    def fit_measures(self) -> dict[str, float]:
        """By lavaan's keys, such as `chisq`, `df`, `pvalue`, `chisq.scaled`, `cfi`, `tli`, `rmsea`, `srmr` and `bic`.

        The manual lists them all. Those of the fit are NaN unless it converged.
        """
        return dict(self._measures)

    @cached_property
    @np.errstate(all="ignore")
    def _measures(self) -> dict[str, float]:
        study, table, free = self._study, self._table, self._free
        df = study.n_moments(table.has_means) - len(self._theta)
        reference, corrections, residuals = NO_REFERENCE, (NO_CORRECTION, NO_CORRECTION), [np.nan, np.nan]
        if self.converged and np.isfinite(free.loglik):
            reference, corrections = beside_free(study, table.roles, free, self._form, self._summit.phi, self._trace)
            implied = self._form.moments(self._summit.phi)
            residuals = [mean_residual(study, table.roles, free, implied, way) for way in (table.has_means, False)]
        found = fit_measures(self, self.converged, df, reference, residuals[0], corrections, len(study.groups))
        return found | {"srmr_bentler_nomean": residuals[1]}

    @np.errstate(all="ignore")
    def residuals(self) -> np.ndarray:
        """The free model's correlations less this one's, laid out like `sigmahat`. NaN for a pair that no row has."""
        self._require_maximum("A residual")
        if np.isnan(self._free.loglik):
            raise ValidationError(f"Residuals need the free model's estimate. {NO_FREE_MAXIMUM}")
        found = residual_correlations(self._study, self._free, self._form.moments(self._summit.phi))
        return found if self.groups else found[0]

    @property
    @np.errstate(all="ignore")
    def r_squared(self) -> dict[Hashable, float]:
        """The share of each indicator's and outcome's variance that is explained, by name or by `(name, group)`."""
        roles, form = self._table.roles, self._table.form()
        values = form.values(self._theta)
        shares = 1 - values[:, form.variances] / diagonal(form.solved(values).cov)
        return {
            (name, level) if self.groups else name: float(share)
            for level, of_group in zip(self.groups or [None], shares, strict=True)
            for name, share in zip(roles.variables, of_group, strict=True)
            if name in roles.indicators + roles.outcomes
        }

    @np.errstate(all="ignore")
    def reliability(self, kind: str | None = None, *, level: float = 0.95) -> Estimates:
        """The rows `(factor, "omega")` and `(factor, "ave")`, with any group as a third part. The errors are of `kind`.

        Omega is the factor's share of the variance of its indicators' plain sum, so turn reversed items round first.
        AVE is its share of the sum of their variances. For a factor of factors, both are of the columns beneath it.
        """
        return reliability(self._table, self.groups, self._theta, self._theta_root(kind), level)

    @np.errstate(all="ignore")
    def wald(self, constraints: str, kind: str | None = None) -> WaldTest:
        """A joint test of constraints such as `"a == b; c == 0"`, from the errors of that `kind`.

        They may use labels, definitions, and terms in backticks, and need not be linear. The text is never run.
        """
        self._require_maximum("A test")
        return wald_test(constraints, self._table, self._theta, self._theta_root(kind))

    @np.errstate(all="ignore")
    def compare(self, other: "SEMSolution") -> LikelihoodRatioTest:
        """The likelihood ratio test of two fits of the same rows and columns, in either order.

        One model must be the other with constraints added. That is not checked.
        """
        if not isinstance(other, SEMSolution):
            raise ValidationError(f"compare takes another result of sem, but got a {type(other).__name__}.")
        for fit in self, other:
            fit._require_maximum("A test")
        self._study.check_same(other._study)
        simpler, wider = sorted([self, other], key=lambda fit: len(fit.params))
        df = len(wider.params) - len(simpler.params)
        statistic = 2 * (wider.loglik - simpler.loglik)
        if not df or statistic < -1e-6:
            cause = "the one with fewer parameters fits better" if df else "they have equally many parameters"
            raise ValidationError(f"Neither model lies within the other, since {cause}. Compare their aic or bic.")
        statistic = max(statistic, 0.0)
        scaling = (wider._trace - simpler._trace) / df
        scaled = statistic / scaling if scaling > 0 else np.nan
        return LikelihoodRatioTest(statistic, df, chi_square_tail(statistic, df), scaled, chi_square_tail(scaled, df))

    @np.errstate(all="ignore")
    def modification_indices(self) -> ModificationIndices:
        """How far χ² would fall if one fixed or absent term were freed, for normal and independent rows."""
        self._require_maximum("A modification index")
        return modification_indices(self._study, self._table, self._theta, self._coordinates.sd)

    @np.errstate(all="ignore")
    def equality_tests(self) -> ModificationIndices:
        """How far χ² would fall if one term in one group left those it is equal to, as lavaan's `lavTestScore`.

        The first of a set of equal terms has no row. It assumes normal and independent rows.
        """
        self._require_maximum("A test")
        return equality_tests(self._study, self._table, self._theta, self._coordinates.sd)

    def bootstrap(
        self,
        resamples: int = 1000,
        seed: int = 0,
        *,
        standardised: Standardised = False,
        level: float = 0.95,
        progress: bool = False,
    ) -> Estimates:
        """`estimates` with the bootstrap's errors and percentile intervals, and p-values that agree with those.

        Rows, or with `cluster` whole clusters, are drawn within each group. A resample with no maximum is left
        out, and a warning counts those.

        Args:
            resamples: How many.
            seed: The same seed gives the same result.
            standardised: As in `estimates`.
            level: Of the intervals.
            progress: Show progress on standard error.
        """
        table, notes = self._bootstrap(resamples, seed, standardised, level, progress)
        issue(notes)
        return table

    @np.errstate(all="ignore")
    def _bootstrap(
        self, resamples: int, seed: int, standardised: Standardised, level: float, progress: bool
    ) -> tuple[Estimates, list[MVNWarning]]:
        for name, value, least in ("resamples", resamples, 2), ("seed", seed, 0):
            if not is_count(value, least):
                raise ValidationError(f"{name} must be a whole number from {least} up, but got {value!r}.")
        normal_quantile(level)
        title = title_for(standardised)
        self._study.require_rows("The bootstrap")
        self._require_maximum("The bootstrap")
        found = resampled(self._study, self._form, self._summit.phi, resamples, seed, progress)
        values = rows_at(self._table, self._theta[None], standardised)[0]
        draws = np.empty((0, len(values)))
        if len(found):
            draws = rows_at(self._table, self._coordinates.thetas(self._table, found), standardised)
        title += f" from {len(found):,} of {resamples:,} resamples"
        rows, names = self._table.reported, row_names(self._table, self.groups)
        table = percentile_estimates(title, [names[row] for row in rows], values[rows], draws[:, rows], level)
        return table, bootstrap_doubts(draws[:, rows], resamples, table.names)

    @np.errstate(all="ignore")
    def scores(self, data: TableLike | None = None, group: GroupsLike | None = None) -> SameKind:
        """Each row's expected latent variables given its observed cells: (n, k), or a frame for a pandas table.

        Args:
            data: New rows, laid out like the fitted table; or an array of `columns`, if that had names. None is the
                fitted table.
            group: Their groups, if the fit has groups and did not take them from a column of the same name.
        """
        if not self.latent:
            raise ValidationError("The model has no latent variable to score. Define one with =~.")
        self._study.require_rows("Scoring")
        if not self.converged:
            issue([ConvergenceWarning("The fit did not converge, so its scores cannot be trusted.")])
        if data is None and group is not None:
            raise ValidationError("group= is for new rows. Give those as data, or leave it out.")
        sample = self._study.sample
        rows = sample.require_rows("Scoring")
        classes = sample.row_classes
        own = self.columns[: len(self._table.roles.observed)]
        if data is not None:
            data = self._study.recipe.extended_if_needed(collected(data))
            is_named = rows.has_names and (isinstance(data, MVNDesign) or column_labels(data) is not None)
            chosen = data if rows.has_names else table_of(data, self.columns).values
            rows = rows_like(chosen, own if is_named else self.columns, is_named)
            classes = group_numbers(data, self._group_column if group is None else group, len(rows.values), self.groups)
        scores = latent_scores(self._table, self.params, rows.values[:, : len(own)], classes)
        return type(rows.source)(scores, rows.source.index, list(self.latent)) if is_pandas(rows.source) else scores

    def summary(self, kind: str | None = None) -> str:
        """The result as plain text, with standard errors of that kind."""
        return self._report(kind).text()

    def _report(self, kind: str | None = None) -> Report:
        tables = self._estimates(False, kind), self._estimates(True, kind)
        return report(self._study, self._table, self._summit, self._measures, *tables, self._kind(kind), self.warnings)

    def to_dict(self, kind: str | None = None) -> dict[str, Any]:
        """The result as plain JSON values, with standard errors of that kind. What is not finite becomes None."""
        names = "muhat sigmahat columns latent groups n loglik loglik_full aic bic converged n_iter warnings"
        tables = {"estimates": self.estimates(False, kind), "standardised": self.estimates(True, kind)}
        return plain(
            {name: getattr(self, name) for name in names.split()}
            | {"kind": self._kind(kind), "fit_measures": self._measures}
            | {"r_squared": {"names": list(self.r_squared), "estimate": list(self.r_squared.values())}}
            | {name: table.to_dict() for name, table in tables.items()}
        )

    def __repr__(self) -> str:
        return f"SEMSolution(n={self.n}, p={len(self.columns)}, q={len(self.params)}, converged={self.converged})"
