"""What `sem` returns."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np

from mvnjax.data.checks import is_count
from mvnjax.data.design import MVNDesign, rows_like, table_of
from mvnjax.data.frames import collected, column_labels, is_pandas
from mvnjax.data.types import GroupsLike, SameKind, TableLike
from mvnjax.display.plain import plain
from mvnjax.display.report import Report, Reported
from mvnjax.display.wording import issue
from mvnjax.engines.arrays import namespace
from mvnjax.engines.types import Array, Float
from mvnjax.errors import ConvergenceWarning, MVNWarning, ValidationError
from mvnjax.inference.estimates import Estimates, normal_quantile
from mvnjax.inference.measures import NO_REFERENCE, chi_square_tail, fit_measures
from mvnjax.inference.scored import Scored
from mvnjax.inference.spread import Spread
from mvnjax.likelihood.information import WEIGHT_POWERS, check_kind
from mvnjax.models.sem.bootstrap import bootstrap_doubts, resampled
from mvnjax.models.sem.comparison import LikelihoodRatioTest
from mvnjax.models.sem.coordinates import Coordinates
from mvnjax.models.sem.form import PathForm
from mvnjax.models.sem.free import FreeFit
from mvnjax.models.sem.measures import beside_free
from mvnjax.models.sem.modifications import ModificationIndices, modification_indices
from mvnjax.models.sem.report import report
from mvnjax.models.sem.reported import as_estimates, delta_errors, percentile_estimates, rows_at, title_for
from mvnjax.models.sem.sandwich import free_trace, model_products
from mvnjax.models.sem.scores import group_numbers, latent_scores
from mvnjax.models.sem.search import Summit
from mvnjax.models.sem.study import Study
from mvnjax.models.sem.table import ParameterTable
from mvnjax.stored.state import State, Stored, public


@public
class SEMSolution(Scored, Stored, Reported):
    """The result of `sem`. Arrays are NumPy float64, in the order of `columns`, with a first axis for any groups.

    Attributes:
        warnings: The warnings that were issued for the fit.
    """

    _records = {"_coordinates": Coordinates, "_summit": Summit, "_free": FreeFit}

    def __init__(
        self,
        study: Study,
        table: ParameterTable,
        coordinates: Coordinates,
        summit: Summit,
        free: FreeFit,
        group_column: Hashable | None,
        warnings: tuple[str, ...],
    ) -> None:
        self._study = study
        self._table = table
        self._coordinates = coordinates
        self._summit = summit
        self._free = free
        self._group_column = group_column
        self.warnings = warnings

    def _state(self) -> State:
        return super()._state() | {"_study": self._study.state(), "_table": self._table.state()}

    def _restore(self, state: State) -> None:
        parts = {"_study": Study.from_state(state["_study"]), "_table": ParameterTable.from_state(state["_table"])}
        super()._restore(state | parts)

    @property
    def converged(self) -> bool:
        """Whether the estimate is a strict maximum, to the tolerance. If not, `warnings` says why."""
        return self._summit.status == "converged"

    @property
    def n_iter(self) -> int:
        """The solver's iterations."""
        return self._summit.n_iter

    @property
    def columns(self) -> tuple[Hashable, ...]:
        """The observed variables, in lavaan's order, and then the auxiliary ones."""
        return self._study.sample.columns

    @property
    def latent(self) -> tuple[str, ...]:
        """The names of the latent variables."""
        return tuple(self._table.roles.latent)

    @property
    def groups(self) -> tuple[Hashable, ...]:
        """The groups in order of appearance; empty without `group`."""
        return self._study.levels

    @property
    def loglik(self) -> float:
        """The log likelihood without the 2π term. `aic` and `bic` rest on it, and `fit_measures` on `loglik_full`."""
        return self._summit.loglik

    def _sizes(self) -> tuple[float, float, int]:
        return self._study.sample.n, self._study.sample.counts.sum(), len(self._table.leading)

    @property
    def params(self) -> np.ndarray:
        """The free parameters as one vector, which `moments` takes."""
        return self._theta.copy()

    @cached_property
    @np.errstate(all="ignore")
    def _theta(self) -> np.ndarray:
        return self._coordinates.thetas(self._table, self._summit.phi[None])[0]

    @property
    def param_names(self) -> tuple[Hashable, ...]:
        """The name of each entry of `params`. Equal parameters go by the first one's."""
        names = self._table.names(self.groups)
        return tuple(names[row] for row in self._table.leading)

    def moments(self, params: Float[Array, " q"], args: Any = None) -> tuple[Array, Array]:
        """The model's mean and covariance, in NumPy or JAX. So `fit_model(fit.moments, fit.params, x)` fits it again.

        There `x` has the fit's `columns`, and any `groups` are numbered in the fit's order.
        """
        mean, cov = self._table.form().moments(namespace(params).asarray(params) * 1.0)
        return (mean, cov) if self.groups else (mean[0], cov[0])

    @property
    @np.errstate(all="ignore")
    def muhat(self) -> np.ndarray:
        """The mean that the model implies."""
        return np.asarray(self.moments(self.params)[0])

    @property
    @np.errstate(all="ignore")
    def sigmahat(self) -> np.ndarray:
        """The covariance that the model implies."""
        return np.asarray(self.moments(self.params)[1])

    @cached_property
    def _form(self) -> PathForm:
        """That of the centred variables, in which the fit was found."""
        return self._coordinates.form(self._table)

    @cached_property
    def _products(self) -> np.ndarray:
        return model_products(self._study, self._form, self._summit.phi)

    @property
    def _trace(self) -> float:
        """tr H⁻¹B, which for normal and independent rows is about the number of parameters."""
        return float(np.vdot(self._summit.root, self._products @ self._summit.root))

    def _kind(self, kind: str | None) -> str:
        kind = kind or ("observed" if self._study.clusters is None else "sandwich")
        check_kind(kind)
        return kind

    @np.errstate(all="ignore")
    def estimates(self, standardised: bool = False, kind: str | None = None, *, level: float = 0.95) -> Estimates:
        """Every term, named as `"f =~ a"` or with groups `("f =~ a", level)`, and then the definitions.

        A fixed term has the error 0 and no p-value. All errors are NaN if the fit did not converge.

        Args:
            standardised: On the scale where every variable has the variance 1, as lavaan's `std.all`.
            kind: Of standard error, as in `MVNSolution.standard_errors`. By default it is `observed`, or with
                `cluster` it is `sandwich`, which then allows for the clusters. The first two kinds never do.
            level: Of the intervals.
        """
        title = title_for(standardised)
        root = self._coordinates.derivative(self._table, self._summit.phi) @ self._root(self._kind(kind))
        values = rows_at(self._table, self._theta[None], standardised)[0]
        errors = delta_errors(self._table, self._theta, root, standardised)
        return as_estimates(title, self._table, self.groups, values, errors, level)

    def _root(self, kind: str) -> np.ndarray:
        """R, with RRᵀ the covariance of φ."""
        phi, _, root = self._summit[:3]
        if kind == "observed" or not self.converged:
            return root
        if kind == "expected":
            return Spread.of_definite(self._study.problem(self._form).information(phi, kind)).factor()
        power = WEIGHT_POWERS[kind]
        products = self._products if power == 1 else model_products(self._study, self._form, phi, power)
        return Spread(root).sandwich(products).factor()

    def fit_measures(self) -> dict[str, float]:
        """By lavaan's keys, such as `chisq`, `df`, `pvalue`, `chisq.scaled`, `cfi`, `tli`, `rmsea`, `srmr` and `bic`.

        The manual lists them all. Those of the fit are NaN unless it converged.
        """
        return dict(self._measures)

    @cached_property
    @np.errstate(all="ignore")
    def _measures(self) -> dict[str, float]:
        study = self._study
        df = study.n_moments - len(self._theta)
        if not self.converged or np.isnan(self._free.loglik):
            return fit_measures(self, self.converged, df, NO_REFERENCE, np.nan, np.nan)
        reference, residual = beside_free(study, self._table.roles, self._free, self._form.moments(self._summit.phi))
        scaling = (free_trace(study, self._free) - self._trace) / df if df else 1.0
        return fit_measures(self, self.converged, df, reference, residual, scaling, len(study.groups))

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

    def bootstrap(
        self,
        resamples: int = 1000,
        seed: int = 0,
        *,
        standardised: bool = False,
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
        self, resamples: int, seed: int, standardised: bool, level: float, progress: bool
    ) -> tuple[Estimates, list[MVNWarning]]:
        for name, value, least in ("resamples", resamples, 2), ("seed", seed, 0):
            if not is_count(value, least):
                raise ValidationError(f"{name} must be a whole number from {least} up, but got {value!r}.")
        normal_quantile(level)
        title = title_for(standardised)
        self._require_maximum("The bootstrap")
        found = resampled(self._study, self._form, self._summit.phi, resamples, seed, progress)
        values = rows_at(self._table, self._theta[None], standardised)[0]
        draws = np.empty((0, len(values)))
        if len(found):
            draws = rows_at(self._table, self._coordinates.thetas(self._table, found), standardised)
        title += f" from {len(found):,} of {resamples:,} resamples"
        table = percentile_estimates(title, self._table, self.groups, values, draws, level)
        return table, bootstrap_doubts(draws, resamples, table.names)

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
        if not self.converged:
            issue([ConvergenceWarning("The fit did not converge, so its scores cannot be trusted.")])
        if data is None and group is not None:
            raise ValidationError("group= is for new rows. Give those as data, or leave it out.")
        sample = self._study.sample
        rows = sample.require_rows("Scoring")
        classes = sample.row_classes
        own = self.columns[: len(self._table.roles.observed)]
        if data is not None:
            data = collected(data)
            is_named = rows.has_names and (isinstance(data, MVNDesign) or column_labels(data) is not None)
            chosen = data if rows.has_names else table_of(data, self.columns).values
            rows = rows_like(chosen, own if is_named else self.columns, is_named)
            classes = group_numbers(data, self._group_column if group is None else group, len(rows.values), self.groups)
        scores = latent_scores(self._table, self.params, rows.values[:, : len(own)], classes)
        return type(rows.source)(scores, rows.source.index, list(self.latent)) if is_pandas(rows.source) else scores

    def _require_maximum(self, task: str) -> None:
        if not self.converged:
            raise ValidationError(f"{task} needs a fit that converged. {self.warnings[-1]}")

    def summary(self, kind: str | None = None) -> str:
        """The result as plain text, with standard errors of that kind."""
        return self._report(kind).text()

    def _report(self, kind: str | None = None) -> Report:
        tables = self.estimates(False, kind), self.estimates(True, kind)
        return report(self._study, self._table, self._summit, self._measures, *tables, self._kind(kind), self.warnings)

    def to_dict(self, kind: str | None = None) -> dict[str, Any]:
        """The result as plain JSON values, with standard errors of that kind. What is not finite becomes None."""
        names = "muhat sigmahat columns latent groups n loglik loglik_full aic bic converged n_iter warnings"
        tables = {"estimates": self.estimates(False, kind), "standardised": self.estimates(True, kind)}
        return plain(
            {name: getattr(self, name) for name in names.split()}
            | {"kind": self._kind(kind), "fit_measures": self._measures}
            | {name: table.to_dict() for name, table in tables.items()}
        )

    def __repr__(self) -> str:
        return f"SEMSolution(n={self.n}, p={len(self.columns)}, q={len(self.params)}, converged={self.converged})"
