"""What `mmrm` returns."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mvnjax.data.categories import Factor, level_name
from mvnjax.data.frames import by_name, choose_columns
from mvnjax.data.types import FrameLike
from mvnjax.display.plain import plain
from mvnjax.display.report import Grid, Report, Reported, number
from mvnjax.display.wording import counted, issue, named
from mvnjax.engines.arrays import unmasked
from mvnjax.errors import MVNWarning, ValidationError
from mvnjax.inference.estimates import Estimates, FTest, estimates, f_test
from mvnjax.models.trials.repeated.contrasts import Span, term_rows
from mvnjax.models.trials.repeated.formula import Columns, Design, outcome_design
from mvnjax.models.trials.repeated.means import differences, level_code, mean_names, mean_rows
from mvnjax.models.trials.repeated.predict import expected_residuals, recode
from mvnjax.models.trials.repeated.small_sample import Sampling
from mvnjax.models.trials.repeated.structures import TITLES
from mvnjax.models.trials.repeated.visits import Roles, check_repeats, design_of, factor, read_columns, root_weights
from mvnjax.stored.state import State, Stored, public

_METHODS = {
    "satterthwaite": "Satterthwaite",
    "kenward-roger": "Kenward-Roger",
    "sandwich": "sandwich errors, between-subject df",
}


class Figures(NamedTuple):
    """The numbers of a fit, in the outcome's units. The last four are a `Sampling`."""

    covariance: str
    reml: bool
    status: str
    n_iter: int
    deviance: float
    n_parameters: int  # of the covariances
    covs: np.ndarray  # (G, p, p)
    unknown: np.ndarray  # which of their entries are arbitrary
    estimate: np.ndarray  # on the design's orthonormal basis
    root: np.ndarray  # F, with FᵀF the model's covariance of that
    method: str
    cov: np.ndarray
    moves: np.ndarray
    df: float


@public
class MMRMSolution(Stored, Reported):
    """The result of `mmrm`. Its tables use the fit's `df` and `vcov`.

    Attributes:
        params: For a `Structure`, the estimate, as a pytree like its start; with a `group`, each array has a first
            axis for the groups. Otherwise None.
        errors: Their standard errors, likewise.
    """

    params: Any = None
    errors: Any = None

    _records = {"_roles": Roles, "_span": Span, "_figures": Figures}

    def __init__(
        self,
        roles: Roles,
        columns: Columns,
        design: Design,
        span: Span,
        figures: Figures,
        notes: list[tuple[str, str]],
        params: Any,
        errors: Any,
    ) -> None:
        self.params = params
        self.errors = errors
        self._roles = roles
        self._columns = columns
        self._span = span
        self._figures = figures
        self._notes = notes
        vars(self)["_design"] = design  # a pickle leaves it out, and it is then built again

    def _state(self) -> State:
        columns = {
            name: column._asdict() if isinstance(column, Factor) else column for name, column in self._columns.items()
        }
        return super()._state() | {"_columns": columns}

    def _restore(self, state: State) -> None:
        columns = {
            name: Factor(**column) if isinstance(column, dict) else column for name, column in state["_columns"].items()
        }
        super()._restore(state | {"_columns": columns})

    @cached_property
    def _design(self) -> Design:
        return design_of(self._columns, self._roles)

    @property
    def _sampling(self) -> Sampling:
        return Sampling(*self._figures[-4:])

    @property
    def converged(self) -> bool:
        """Whether the estimate is within 1e-6 standard deviations of a maximum. If not, `warnings` says why."""
        return self._figures.status == "converged"

    @property
    def n_iter(self) -> int:
        """The solver's passes over the data."""
        return self._figures.n_iter

    @property
    def deviance(self) -> float:
        """−2 log likelihood with its 2π term, restricted under `reml`, as SAS and R print it."""
        return self._figures.deviance

    @property
    def _n_parameters(self) -> int:
        return self._figures.n_parameters + (0 if self._figures.reml else len(self._span.kept))

    @property
    def aic(self) -> float:
        """`deviance` + 2 · parameters. As in SAS, the coefficients count only without `reml`."""
        return self.deviance + 2 * self._n_parameters

    @property
    def bic(self) -> float:
        """`deviance` + log(subjects) · parameters."""
        return self.deviance + float(np.log(self.n_subjects)) * self._n_parameters

    @property
    def sigmahat(self) -> np.ndarray:
        """The covariance of the visits: (p, p), or (G, p, p) with a `group`."""
        covs = np.where(self._figures.unknown, np.nan, self._figures.covs)
        return covs[0] if self._roles.group is None else covs

    @property
    def visits(self) -> tuple[Any, ...]:
        """In the order of `sigmahat`."""
        return tuple(self._levels(self._roles.visit))

    @property
    def groups(self) -> tuple[Any, ...]:
        """The levels of `group` in the order of `sigmahat`; empty without one."""
        return () if self._roles.group is None else tuple(self._levels(self._roles.group))

    @property
    def n_subjects(self) -> int:
        """Those with a row that was used."""
        return len(self._levels(self._roles.subject))

    @property
    def n(self) -> int:
        """The rows that were used."""
        return len(factor(self._columns, self._roles.subject).codes)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings that were issued for this result."""
        return tuple(text for _, text in self._notes)

    def _levels(self, name: Hashable) -> list[Any]:
        return factor(self._columns, name).levels

    def _arm(self) -> Hashable | None:
        """The first factor that the formula crosses with the visit."""
        visit = self._roles.visit
        factors = self._design.factors
        terms = ([c for part in term for c in part.columns if c in factors] for term in self._design.formula.terms)
        crossed = (names for names in terms if visit in names)
        return next((name for names in crossed for name in names if name != visit), None)

    @np.errstate(all="ignore")
    def _estimates(self, title: str, names: Sequence[Hashable], rows: np.ndarray, level: float) -> Estimates:
        """`rows` are on the basis."""
        whitened = rows @ self._figures.root.T
        sampling = self._sampling
        cov = whitened @ sampling.cov @ whitened.T
        return estimates(title, names, rows @ self._figures.estimate, cov, sampling.each(whitened), level)

    def coefficients(self, level: float = 0.95) -> Estimates:
        """One row for each column of the design. An aliased column has NaN."""
        rows = np.full((len(self._design.names), len(self._span.kept)), np.nan)
        rows[self._span.kept] = self._span.basis
        return self._estimates("Coefficients", self._design.names, rows, level)

    def contrast(self, matrix: Any, level: float = 0.95) -> Estimates:
        """Linear combinations of the coefficients.

        Args:
            matrix: One row or several, with a number for each of `coefficients()`, or mappings, Series or a frame
                with some of their names.
            level: Of the intervals.
        """
        names = list(self._design.names)
        matrix = by_name(matrix, names)
        try:
            rows = np.atleast_2d(np.asarray(unmasked(matrix), float))
        except (TypeError, ValueError):
            rows = np.empty(0)
        if rows.shape[1:] != (len(names),) or not np.isfinite(rows).all():
            raise ValidationError(f"A contrast needs {len(names)} finite numbers in each row, for {named(names)}.")
        return self._estimates("Contrasts", range(len(rows)), self._span.in_basis(rows), level)

    def lsmeans(
        self,
        factor: Hashable,
        by: Hashable | Sequence[Hashable] | None = None,
        *,
        margins: str = "equal",
        level: float = 0.95,
        at: Mapping[Hashable, Any] | None = None,
    ) -> Estimates:
        """Least-squares means, with each covariate at its mean over the rows used.

        Args:
            factor: Whose levels to give.
            by: Another factor, or a list of them. The rows go by its levels, and within each by those of `factor`.
            margins: The other factors' levels weigh `equal`, or by their `observed` shares of the rows.
            level: Of the intervals.
            at: Values for covariates and levels for factors, such as `{"baseline": 70, "visit": [24, 52]}`. Several
                are averaged over, but for `factor` and `by` they choose the rows.
        """
        cells, rows = mean_rows(self._design, _shown(factor, by), margins, self._roles.visit, at)
        return self._estimates("Least-squares means", mean_names(cells), self._span.in_basis(rows), level)

    def compare(
        self,
        factor: Hashable,
        by: Hashable | Sequence[Hashable] | None = None,
        *,
        reference: Hashable | None = None,
        margins: str = "equal",
        level: float = 0.95,
        at: Mapping[Hashable, Any] | None = None,
    ) -> Estimates:
        """Each other level's least-squares mean less that of the `reference`, by default the first level.

        If the formula orders the levels or names a reference, as in `C(arm, levels=[...])`, that is the default.
        The other arguments are those of `lsmeans`. The result's `test` adjusts the p-values for their number.
        """
        cells, rows = mean_rows(self._design, _shown(factor, by), margins, self._roles.visit, at)
        levels = list(dict.fromkeys(cell[-1] for cell in cells))
        base = level_code(levels, self._design.reference(factor) if reference is None else reference, factor)
        contrasts = differences(len(levels), base) @ rows.reshape(-1, len(levels), rows.shape[1])
        in_basis = self._span.in_basis(contrasts.reshape(-1, rows.shape[1]))
        return self._estimates("Differences of least-squares means", mean_names(cells, levels[base]), in_basis, level)

    @np.errstate(all="ignore")
    def anova(self) -> FTest:
        """The type III test of each term. With empty cells it covers what can be estimated, if anything."""
        terms = term_rows(self._design, self._span, root_weights(self._columns, self._roles))
        figures = self._figures
        tests = [self._sampling.joint(rows @ figures.root.T, rows @ figures.estimate) for rows in terms.values()]
        statistic, df = np.reshape(tests, (-1, 2)).T
        return f_test("Type III tests", list(terms), statistic, np.array([len(rows) for rows in terms.values()]), df)

    @np.errstate(all="ignore")
    def predict(self, data: FrameLike, *, conditional: bool = True) -> np.ndarray:
        """One number for each row of a long table; NaN where a covariate is missing or the mean cannot be estimated.

        An observed outcome stays as it is. A missing one gets its expectation given the subject's observed ones.

        Args:
            data: Rows like the fitted ones. The outcome's column may be absent.
            conditional: With False, every row gets the mean for its covariates.
        """
        roles = self._roles
        figures = self._figures
        given = read_columns(data, roles, False)
        formula = self._design.formula
        outcome = formula.outcome.columns
        needed = formula.covariates
        choose_columns(list(given), [*dict.fromkeys([*needed, roles.visit])])
        check_repeats(given, roles)
        if text := [
            name for name in needed if isinstance(given[name], Factor) > isinstance(self._columns[name], Factor)
        ]:
            raise ValidationError(f"The fit had numbers in {named(text)}, but these rows do not. Convert them.")
        columns, usable, strange = recode(given, self._columns, roles, [name for name in outcome if name not in needed])
        result = np.full(len(usable), np.nan)
        if usable.any():
            matrix = self._design.matrix({name: columns[name] for name in self._design.columns})
            result[usable] = mean = self._span.in_basis(matrix) @ figures.estimate
            coded = [name for name in self._design.factors if not isinstance(columns[name], Factor)]
            if np.isnan(matrix).any():
                strange += [name for name in coded if not np.isin(columns[name], self._columns[name]).all()]
        if strange:
            issue([MVNWarning(f"Some rows have a level of {named(strange)} that the fit did not have, and get NaN.")])
        if usable.any() and conditional and set(outcome) <= set(given):
            y = outcome_design(formula, self._columns).matrix({name: columns[name] for name in outcome})[:, 0]
            expected = mean + expected_residuals(columns, roles, y - mean, figures.covs, figures.unknown)
            result[usable] = np.where(np.isnan(y), expected, y)
        return result

    def to_dict(self) -> dict[str, Any]:
        """The result, with its coefficients and type III tests, as plain JSON values."""
        attributes = "converged n_iter n n_subjects visits groups deviance aic bic sigmahat warnings"
        figures = {name: getattr(self._figures, name) for name in ("covariance", "reml", "method")}
        tables = {"coefficients": self.coefficients().to_dict(), "anova": self.anova().to_dict()}
        return (
            plain(self._roles._asdict() | figures | {name: getattr(self, name) for name in attributes.split()}) | tables
        )

    def _report(self) -> Report:
        roles = self._roles
        figures = self._figures
        visits = list(map(level_name, self.visits))
        structure = TITLES.get(figures.covariance, "your own") + f" for each {roles.group}" * bool(self.groups)
        facts = {
            "Formula": roles.formula,
            "Data": f"{self.n:,} rows, {counted(self.n_subjects, 'subject')}, {counted(len(visits), 'visit')}",
            "Covariance": f"{structure}, {counted(figures.n_parameters, 'parameter')}",
            "Method": f"{'REML' if figures.reml else 'ML'}, {_METHODS[figures.method]}",
            "Fit": "converged" if self.converged else "NOT converged",
            "Deviance": f"{self.deviance:.4f}",
            "AIC, BIC": f"{self.aic:.2f}, {self.bic:.2f}",
        } | ({} if roles.weights is None else {"Weights": str(roles.weights)})
        grids = [table._grid(table._title) for table in (self.coefficients(), self.anova()) if table.names]
        for label, cov in zip(self.groups or [None], self.sigmahat.reshape(figures.covs.shape), strict=True):
            unit = np.fmin.reduce(np.diagonal(cov))
            rows = [[name, *(number(value, unit) for value in row)] for name, row in zip(visits, cov, strict=True)]
            grids.append(Grid("Covariance" + f" in {label}" * (label is not None), ["", *visits], rows))
        return Report("Mixed model for repeated measures", facts, grids, (), self.warnings)

    def __repr__(self) -> str:
        return f"MMRMSolution({self._roles.formula!r}, n_subjects={self.n_subjects}, converged={self.converged})"


def _shown(factor: Hashable, by: Any) -> list[Hashable]:
    return [*([] if by is None else by if isinstance(by, list | tuple) else [by]), factor]
