"""The result of `mlest_batch`."""

import operator
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from mvnjax.display.plain import plain
from mvnjax.display.progress import Progress
from mvnjax.display.report import Grid, Report, Reported, number
from mvnjax.display.wording import issue
from mvnjax.engines.arrays import correlation, standard_deviations
from mvnjax.engines.backend import Backend
from mvnjax.engines.trees import map_arrays
from mvnjax.errors import MVNWarning, ValidationError
from mvnjax.inference.estimates import Coefficients, Estimates
from mvnjax.inference.little import NO_POWER, check_alpha, has_no_power
from mvnjax.inference.regression import Regression, regression
from mvnjax.inference.sampling import Sampling, floats_needed
from mvnjax.likelihood.information import check_kind
from mvnjax.likelihood.model import Model
from mvnjax.likelihood.normal import NormalModel
from mvnjax.likelihood.status import Status, status_name
from mvnjax.models.normal.algorithms import Automatic
from mvnjax.models.normal.correlations import correlation_table
from mvnjax.models.normal.estimation import estimate
from mvnjax.models.normal.many.estimation import Found, estimate_each
from mvnjax.models.normal.many.holes import Holes
from mvnjax.models.normal.many.little import MCARBatchResult
from mvnjax.models.normal.many.passes import Passes
from mvnjax.models.normal.many.tables import Tables
from mvnjax.models.normal.mlest import solution_of
from mvnjax.models.normal.regressions import Roles
from mvnjax.models.normal.request import Request
from mvnjax.models.normal.ridge import with_ridge
from mvnjax.models.normal.solution import MVNSolution
from mvnjax.models.normal.standard_errors import SHRUNK, StandardErrors, is_shrunk
from mvnjax.solvers.em import EM
from mvnjax.solvers.estimate import Estimate, from_texts, texts
from mvnjax.stored.state import State, Stored, public
from mvnjax.system.memory import require_memory

if TYPE_CHECKING:
    from pandas import DataFrame


@public
class BatchSolution(Stored, Reported):
    """The estimates of many tables. Every array has a first axis over them, and `fits[i]` is one `MVNSolution`.

    A table whose likelihood has no maximum, or that cannot be fitted at all, has NaN throughout. One that stopped
    short keeps its last estimate, and has NaN for its errors and tests.
    """

    def __init__(
        self, tables: Tables, model: NormalModel, solver: EM, backend: Backend, found: Found, notes: list[MVNWarning]
    ) -> None:
        self._tables = tables
        self._model = model
        self._solver = solver
        self._backend = backend
        self._found = found
        self._notes = notes
        self._passes = Passes(tables.batch, model, found, float(solver.tol))

    def _state(self) -> State:
        found = self._found
        return {
            "tables": self._tables.state(),
            "model": self._model.state(),
            "solver": self._solver,
            "backend": tuple(self._backend),
            "found": found._asdict() | {"parameters": found.parameters._asdict(), "holes": found.holes._asdict()},
            "notes": texts(self._notes),
        }

    def _restore(self, state: State) -> None:
        model = Model.from_state(state["model"])
        found = state["found"]
        found = Found(
            **found | {"parameters": model.estimate_type(**found["parameters"]), "holes": Holes(**found["holes"])}
        )
        tables, backend = Tables.from_state(state["tables"]), Backend(*state["backend"])
        BatchSolution.__init__(self, tables, model, state["solver"], backend, found, from_texts(state["notes"]))

    @property
    def muhat(self) -> np.ndarray:
        """(B, p): the means."""
        return np.array(self._found.parameters.mean[:, 0])

    @property
    def sigmahat(self) -> np.ndarray:
        """(B, p, p): the covariances. For a t with ν ≤ 2 there is none, and it is NaN."""
        return np.array(self._found.parameters.cov)

    @property
    def scatter(self) -> np.ndarray:
        """(B, p, p): a t family's scatter. For the normal it is `sigmahat`."""
        return np.array(self._found.parameters.scatter)

    @property
    def nu(self) -> np.ndarray:
        """(B,): a t family's degrees of freedom; infinite for the normal."""
        return np.where(self._found.has_estimate, self._found.parameters.nu, np.nan)

    @property
    def standard_deviations(self) -> np.ndarray:
        """(B, p): the roots of the variances."""
        return standard_deviations(self.sigmahat)

    @property
    def correlation_matrix(self) -> np.ndarray:
        """(B, p, p): the covariances scaled to a unit diagonal."""
        return np.where(self._found.has_estimate[:, None, None], correlation(self._found.parameters.scatter), np.nan)

    @property
    def loglik(self) -> np.ndarray:
        """(B,): the log likelihoods, without the 2π term."""
        return self._found.loglik.copy()

    @property
    def n(self) -> np.ndarray:
        """(B,): the rows that have a value, or their total weight."""
        n = self._found.holes.n
        return n.astype(int) if self._tables.batch.weights is None else n.copy()

    @property
    def n_iter(self) -> np.ndarray:
        """(B,): the solver's iterations; 0 for the closed form."""
        return self._found.n_iter.copy()

    @property
    def ridge(self) -> np.ndarray:
        """(B,): the weight of each table's prior, in rows; NaN where none could be chosen."""
        return np.array(self._model.ridge)

    @property
    def converged(self) -> np.ndarray:
        """(B,): whether each estimate is within the tolerance of a maximum."""
        return np.asarray(self._found.status == Status.converged)

    @property
    def status(self) -> Status:
        """Why each fit ended. `fits.status == "singular"` gives a truth value for each."""
        return self._found.status

    @property
    def columns(self) -> tuple[Hashable, ...]:
        """The column names, or 0, 1, 2, … for arrays."""
        return self._tables.columns

    @property
    def labels(self) -> tuple[Hashable, ...]:
        """The tables' names: the values of `by` in order of appearance, or 0, 1, 2, …"""
        return self._tables.labels

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings that were issued for this result."""
        return tuple(map(str, self._notes))

    def __len__(self) -> int:
        return len(self.labels)

    def __iter__(self) -> Iterator[MVNSolution]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, position: int) -> MVNSolution:
        """One table's result, with no second fit. A table with no estimate gives what `mlest` gives, or its error."""
        at = self._position(position)
        sample = self._tables.sample(at)
        model = map_arrays(lambda leaf: leaf.item(), self._model.select(at))
        if np.isnan(model.ridge):
            model = with_ridge(model, "auto", sample)
        request = Request(sample, model, Automatic(self._solver), Backend(), Progress(None))
        found = self._found
        is_formula = not found.n_iter[at]
        if not found.has_estimate[at] or (request.algorithm.has_formula(sample, model) and not is_formula):
            fit = solution_of(request, estimate(request))
            issue(fit._notes)
            return fit
        algorithm, method, engine = (
            ("monotone", "closed form", "numpy") if is_formula else ("em", "EM", self._backend.engine)
        )
        ended = Estimate(
            model,
            map_arrays(lambda part: part[at].copy(), found.parameters),
            {"algorithm": algorithm, "method": method, "engine": engine},
            loglik=float(found.loglik[at]),
            n_iter=int(found.n_iter[at]),
            status=status_name(Status(found.status.code[at])),
        )
        return solution_of(request, ended)

    def _position(self, position: Any) -> int:
        try:
            return range(len(self))[operator.index(position)]
        except TypeError:
            raise ValidationError(
                f"A batch is indexed by one position, but got {position!r}. For a label, use "
                "fits[fits.labels.index(label)]. To select tables, index the figures, as in fits.muhat[fits.converged]."
            ) from None
        except IndexError:
            raise IndexError(f"There is no table {position} among {len(self):,}. Positions count from 0.") from None

    def standard_errors(self, kind: str = "observed") -> StandardErrors:
        """As `MVNSolution.standard_errors`, with a first axis on each member and on the intervals."""
        p = len(self.columns)
        has_tails = bool(self._model.tails_size)

        def read(found: Sampling) -> tuple[Any, ...]:
            return found.errors() + ((found.errors_of_scatter(), found.error_of_nu()) if has_tails else ())

        vector, matrix = np.full((1, p), np.nan), np.full((p, p), np.nan)
        blank = (vector, matrix, matrix) + ((matrix, np.array(np.nan)) if has_tails else ())
        mean, cov, rho, *of_tails = self._of_sampling(kind, read, blank)
        scatter, nu = of_tails or (None, np.full(len(self), np.nan))
        sigmahat = np.where(np.isnan(self.sigmahat), self.scatter, self.sigmahat)
        return StandardErrors(
            kind, mean[:, 0], cov, rho, self.columns, self.muhat, sigmahat, self, nu, scatter, self._is_shrunk
        )

    def regress(
        self,
        outcome: Hashable,
        predictors: Sequence[Hashable] | None = None,
        *,
        kind: str = "observed",
        standardised: bool = False,
        level: float = 0.95,
    ) -> Coefficients:
        """As `MVNSolution.regress`, with (B, k) figures. Its `to_frame()` is long."""
        roles = Roles.of(self.columns, outcome, predictors)
        k = len(roles.names)

        def read(found: Sampling) -> Regression:
            mean, cov = np.asarray(found.mean[..., 0, :]), np.asarray(found.cov)
            return regression(mean, cov, found.root(), roles.y, roles.x, standardised).where_identified()

        found = self._of_sampling(kind, read, Regression(*(np.full(shape, np.nan) for shape in [k, (k, k), (), ()])))
        issue([MVNWarning(SHRUNK)] * self._is_shrunk)
        table = replace(roles.table(found, standardised, level), _tables=self.labels)
        df = self.n - k
        is_plain = self._model.is_least_squares and kind != "survey" and not standardised
        if is_plain and self._found.holes.is_complete.all() and (df > 0).all():
            return replace(table, _least_squares=(df, self.n / df))
        return table

    def correlations(self, *, kind: str = "observed", level: float = 0.95) -> Estimates:
        """As `MVNSolution.correlations`, with (B, k) figures. Its `to_frame()` is long."""
        rho = np.where(self._found.holes.is_unseen, np.nan, self.correlation_matrix)
        return replace(correlation_table(rho, self.standard_errors(kind), level), _tables=self.labels)

    def little_mcar_test(self, alpha: float = 0.05) -> MCARBatchResult:
        """Little's test of each table, with weights as frequencies.

        It rests on the plain normal maximum, so tables that were fitted with a ridge or the t are fitted again.
        """
        from scipy.special import chdtrc

        check_alpha(alpha)
        passes = self._passes
        if not self._model.is_least_squares:
            model = NormalModel().repeated(len(self))
            found = estimate_each(self._tables, model, self._solver, self._backend, progress=False)[0]
            passes = passes._replace(model=model, found=found)
        statistic, df, n_patterns, n_alone = passes.little()
        notes = []
        if (is_lost := np.isnan(statistic) & self.converged).any():
            notes.append(f"The plain normal fit of {self._tables.some(is_lost)} did not converge, so that test is NaN.")
        if (is_weak := (df > 0) & has_no_power(n_alone, self.n)).any():
            notes.append(f"This holds for {self._tables.some(is_weak)}. {NO_POWER}")
        issue(map(MVNWarning, notes))
        p_value = np.where(df == 0, 1.0, chdtrc(df, statistic))
        effect = np.sqrt(statistic / self.n)
        return MCARBatchResult(self.labels, statistic, df, p_value, p_value < alpha, effect, n_patterns, alpha)

    def impute(self) -> Any:
        """The tables with each hole filled by its expectation, as `MVNSolution.impute` fills them.

        Returns:
            A stack, a list, a dict or the long table, as it was given; a stack for one table under many weights. A
            table with no estimate keeps its holes.
        """
        batch = self._tables.batch
        require_memory(int(batch.lengths.sum()) * batch.p, f"Filling {len(self):,} tables", "Fit fewer at a time.")
        return self._tables.refilled(self._passes.filled())

    @property
    def _is_shrunk(self) -> bool:
        return is_shrunk(self.ridge[self.converged], self.n[self.converged])

    def _of_sampling(self, kind: str, read: Any, blank: Any) -> Any:
        check_kind(kind)
        p = len(self.columns)
        floats = floats_needed(p, 1) + len(self) * sum(map(np.size, blank))
        require_memory(floats, f"Finding the errors of {len(self):,} tables of {p:,} columns", "Use fewer of either.")
        return self._passes.of_sampling(kind, read, blank)

    def _roots(self, kind: str) -> np.ndarray:
        size = len(self.columns) * (len(self.columns) + 3) // 2
        blank = np.broadcast_to(np.nan, (size, size + self._model.tails_size))
        return self._of_sampling(kind, lambda found: (found.root(),), (blank,))[0]

    def to_frame(self) -> "DataFrame":
        """A row for each table: how its fit ended, and then its means, standard deviations and correlations."""
        import pandas as pd

        figures = {name: getattr(self, name) for name in ("n", "converged", "n_iter", "loglik")}
        figures["status"] = self._status_names()
        figures |= {"ridge": self.ridge} if self.ridge.any() else {}
        figures |= {"nu": self.nu} if self._model.tails_size else {}
        return pd.DataFrame(figures | self._estimates(), pd.Index(self.labels, name="table", tupleize_cols=False))

    def to_dict(self) -> dict[str, Any]:
        """The result as plain JSON values. A number that is not finite becomes None."""
        names = "labels columns muhat sigmahat correlation_matrix loglik n n_iter ridge converged nu scatter warnings"
        figures = {name: getattr(self, name) for name in names.split()}
        return plain(figures | {"status": self._status_names(), "family": self._model.name})

    def _status_names(self) -> list[str]:
        codes = np.asarray(self.status.code)
        names = {code: status_name(Status(code)) for code in np.unique(codes)}
        return [names[code] for code in codes]

    def _estimates(self) -> dict[str, np.ndarray]:
        mean, sd = self.muhat, self.standard_deviations
        rho = np.where(self._found.holes.is_unseen, np.nan, self.correlation_matrix)
        columns = list(enumerate(self.columns))
        return (
            {f"mean({name})": mean[:, j] for j, name in columns}
            | {f"sd({name})": sd[:, j] for j, name in columns}
            | {f"correlation({a}, {b})": rho[:, i, j] for (i, a), (j, b) in combinations(columns, 2)}
        )

    def _report(self) -> Report:
        converged = self.converged
        names, counts = np.unique(self._status_names(), return_counts=True)
        facts = {
            "Tables": f"{len(self):,}: " + ", ".join(f"{n:,} {name}" for name, n in zip(names, counts, strict=True)),
            "Rows of each": _span(self.n),
            "Columns": f"{len(self.columns):,}",
            "Family": self._model.name,
        }
        if converged.any():
            facts |= {"Iterations": _span(self.n_iter[converged])}
            facts |= {"Ridge": _span(self.ridge[converged])} if self.ridge.any() else {}
        grids = [_over_tables("Means", self.columns, self.muhat[converged])]
        grids += [_over_tables("Standard deviations", self.columns, self.standard_deviations[converged])]
        return Report(
            "Maximum likelihood estimates of many tables", facts, grids * bool(converged.any()), (), self.warnings
        )

    def __repr__(self) -> str:
        return f"BatchSolution(tables={len(self)}, p={len(self.columns)}, converged={self.converged.sum()})"


def _span(values: np.ndarray) -> str:
    least, most = (f"{value:,.6g}" for value in (values.min(), values.max()))
    return least if least == most else f"{least} to {most}"


def _over_tables(caption: str, columns: Sequence[Hashable], values: np.ndarray) -> Grid:
    figures = np.quantile(values, [0, 0.25, 0.5, 0.75, 1], axis=0).T if len(values) else np.empty((len(columns), 0))
    rows = [
        [name, *(number(value, abs(row).max()) for value in row)] for name, row in zip(columns, figures, strict=True)
    ]
    return Grid(f"{caption}, over the tables that converged", ["", "Least", "25%", "Median", "75%", "Most"], rows)
