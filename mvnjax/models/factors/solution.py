"""What `mlest_factors` returns."""

from collections.abc import Hashable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from mvnjax.data.design import rows_like
from mvnjax.data.frames import Labelled, is_pandas
from mvnjax.data.refill import refill
from mvnjax.data.types import SameKind, TableLike
from mvnjax.display.plain import plain
from mvnjax.display.report import Grid, Report, Reported, number
from mvnjax.display.wording import counted, issue
from mvnjax.engines.arrays import ratio
from mvnjax.errors import MVNWarning, ValidationError
from mvnjax.inference.scored import Scored, rows_and_weight
from mvnjax.models.factors.counting import count_parameters
from mvnjax.models.factors.measures import factor_measures
from mvnjax.models.factors.model import FactorModel
from mvnjax.models.factors.rotation import OBLIQUE, is_degenerate, rotation_matrix
from mvnjax.models.factors.rows import FactorDistribution
from mvnjax.solvers.estimate import Estimate
from mvnjax.stored.state import State, Stored, public
from mvnjax.system.memory import require_memory

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_SHOWN = 60  # columns


@public
class FactorSolution(Scored, Stored, Reported):
    """The result of `mlest_factors`. Arrays are NumPy float64, in the order of `columns`.

    Attributes:
        rotation: None, `varimax`, `promax` or `oblimin`.
        bic_by_k: If k was chosen, the BIC of each number that was tried.
        warnings: The warnings that were issued for this result.
    """

    _records = {"_rows": Labelled}
    _n_rows: int | None = None  # those with a weight, unless the result was stored without it
    _weights: np.ndarray | None = None  # likewise

    def __init__(
        self,
        rows: Labelled,
        estimate: Estimate[FactorModel],
        counts: np.ndarray,
        n: float,
        n_rows: int,
        rotation: str | None,
        bic_by_k: dict[int, float],
        warnings: tuple[str, ...],
        weights: np.ndarray | None = None,
    ) -> None:
        self._weights = weights
        self._rows = rows
        self._estimate = estimate
        self._counts = counts  # the weight of each column's observed cells
        self._n = n
        self._n_rows = n_rows
        self.rotation = rotation
        self.bic_by_k = bic_by_k
        self.warnings = warnings
        units = np.ones(self.p) if estimate.model.has_equal_noise else self.standard_deviations
        self._turn = rotation_matrix(self._model.loadings, units, rotation)
        if is_degenerate(self._turn):
            self._turn = rotation_matrix(self._model.loadings, self.standard_deviations, rotation)
            note = (
                f"The columns' units differ too widely for {rotation}, so it was found from the standardised loadings."
            )
            if is_degenerate(self._turn):
                note = f"After {rotation} some factors all but coincide. Take fewer factors, or varimax."
            self.warnings += issue([MVNWarning(note)])

    def _state(self) -> State:
        return super()._state() | {"_estimate": self._estimate.state()}

    def _restore(self, state: State) -> None:
        super()._restore(state | {"_estimate": Estimate.from_state(state["_estimate"])})

    @property
    def _model(self) -> FactorDistribution:
        """With unrotated loadings."""
        return self._estimate.parameters

    @property
    def k(self) -> int:
        """The number of factors."""
        return self._model.loadings.shape[1]

    @property
    def noise(self) -> str:
        """`diagonal` or `equal`."""
        return "equal" if self._estimate.model.has_equal_noise else "diagonal"

    @property
    def muhat(self) -> np.ndarray:
        """The mean; NaN for an empty column."""
        return self._model.mean

    @cached_property
    def loadings(self) -> np.ndarray:
        """W, (p, k), in the columns' units. Unrotated, WᵀΨ⁻¹W is diagonal and falling.

        Each factor's largest loading is positive: the largest standardised one, unless the noise is equal.
        """
        return self._model.loadings @ self._turn

    @property
    def standardised_loadings(self) -> np.ndarray:
        """The loadings over each column's standard deviation, as R's `factanal` gives them."""
        return np.asarray(ratio(self.loadings, self.standard_deviations[:, None]))

    @property
    def factor_correlations(self) -> np.ndarray:
        """Φ, (k, k), in Σ = WΦWᵀ + Ψ. It is the identity except after promax and oblimin."""
        return np.linalg.inv(self._turn.T @ self._turn) if self.rotation in OBLIQUE else np.eye(self.k)

    @property
    def noise_variances(self) -> np.ndarray:
        """The diagonal of Ψ. It and the loadings are 0 for a constant or empty column."""
        return self._model.noise

    @property
    def standard_deviations(self) -> np.ndarray:
        """Of each column, under the model."""
        return np.sqrt(self._model.variances())

    @cached_property
    def sigmahat(self) -> np.ndarray:
        """The (p, p) covariance, which is formed only when it is read."""
        require_memory(self.p**2, f"A covariance of {self.p:,} columns", "Use the loadings and noise_variances.")
        return self._model.covariance()

    @property
    def columns(self) -> tuple[Hashable, ...]:
        """The column names; 0, 1, 2, … for an array."""
        return self._rows.columns

    @property
    def p(self) -> int:
        """The number of columns."""
        return len(self.columns)

    @property
    def loglik(self) -> float:
        """The log likelihood of the columns that vary, without the 2π term."""
        return float(self.trace[-1])

    @property
    def trace(self) -> np.ndarray:
        """The log likelihood at each iteration."""
        return self._estimate.trace

    @property
    def n_iter(self) -> int:
        """The solver's iterations."""
        return self._estimate.n_iter

    @property
    def converged(self) -> bool:
        """Whether the estimate is a maximum, to the tolerance. If not, `warnings` says why."""
        return self._estimate.status == "converged"

    def _sizes(self) -> tuple[float, float, int]:
        varies = self.noise_variances > 0
        return self._n, float(self._counts @ varies), count_parameters(self.k, int(varies.sum()), self.noise == "equal")

    def fit_measures(self) -> dict[str, float]:
        """The test against a free covariance, with RMSEA, CFI and more, by the keys of `SEMSolution.fit_measures`.

        χ² has no Bartlett's correction, and there is no scaled one. It takes a fit of the free covariance, and is NaN
        with a warning if that has no maximum, as with more columns than rows.
        """
        if self._weights is None and not np.allclose(self._counts, (~np.isnan(self._rows.values)).sum(0), 1e-12):
            raise ValidationError("This result was stored without its weights, which the test needs. Fit again.")
        return factor_measures(self, self.converged, self._model, self._rows.values, self._weights)

    def scores(self, data: TableLike | None = None) -> SameKind:
        """Each row's expected factors given its observed cells: (n, k), or a frame for a pandas table.

        Args:
            data: New rows, whose columns are matched by name if they have names. None is the fitted table.
        """
        table = self._rows_like(data)
        scores = self._scores(table)
        return type(table.source)(scores, table.source.index, self._names) if is_pandas(table.source) else scores

    def _scores(self, table: Labelled) -> np.ndarray:
        return self._model.scores(table.values) @ np.linalg.inv(self._turn).T

    def impute(self, data: TableLike | None = None, *, return_std: bool = False) -> SameKind:
        """A table with each missing cell replaced by its expectation, as `MVNSolution.impute` gives it."""
        table = self._rows_like(data)
        filled = refill(table, self._model.filled(table.values))
        if not return_std:
            return filled
        return filled, refill(table, self._model.conditional_sds(table.values), every_column=True)

    def _rows_like(self, data: Any) -> Labelled:
        return self._rows if data is None else rows_like(data, self.columns, self._rows.has_names)

    @property
    def _names(self) -> list[str]:
        return [f"Factor {number + 1}" for number in range(self.k)]

    def _shares(self) -> np.ndarray:
        """Of the total variance that each factor explains; of the standardised columns' for diagonal noise."""
        if self.noise == "equal":
            loadings = self.loadings
            total = self._model.variances().sum()
        else:
            loadings = self.standardised_loadings
            total = np.count_nonzero(self.noise_variances)
        return np.diagonal(self.factor_correlations @ loadings.T @ loadings) / total

    def to_frame(self, standardised: bool = False) -> "DataFrame":
        """The loadings as a pandas frame: in the columns' units, or `standardised`, as `summary` prints them."""
        import pandas as pd

        return pd.DataFrame(
            self.standardised_loadings if standardised else self.loadings, list(self.columns), self._names
        )

    def to_dict(self) -> dict[str, Any]:
        """The result as plain JSON values, without `sigmahat`. A number that is not finite becomes None."""
        names = (
            "k noise rotation muhat loadings noise_variances factor_correlations standard_deviations columns n p "
            "loglik loglik_full aic bic bic_by_k converged n_iter warnings"
        )
        return plain({name: getattr(self, name) for name in names.split()})

    def _report(self) -> Report:
        facts = {
            "Rows": rows_and_weight(self._n_rows, self.n),
            "Variables": f"{self.p:,}",
            "Missing cells": f"{max(0, 1 - self._counts.mean() / self.n):.1%}",
            "Factors": f"{self.k}" + ", chosen by BIC" * bool(self.bic_by_k) + f", {self.rotation or 'unrotated'}",
            "Algorithm": f"EM, {counted(self.n_iter, 'iteration')}, {'' if self.converged else 'NOT '}converged",
        }
        shares = self._shares()
        explained = {"Share": shares, "Cumulative": shares.cumsum()}
        rows = [[name, *(f"{share:.1%}" for share in line)] for name, line in explained.items()]
        grids = [self._loadings_grid(), Grid("Variance explained", ["", *self._names], rows)][: 1 + bool(self.k)]
        if self.rotation in OBLIQUE and self.k:
            lines = zip(self._names, self.factor_correlations, strict=True)
            rows = [[name, *(f"{value:.3f}" for value in line)] for name, line in lines]
            grids.append(Grid("Correlations of the factors", ["", *self._names], rows))
        notes = [f"These are the {_MOST_SHOWN} columns that the factors explain best: see loadings for all."]
        notes *= self.p > _MOST_SHOWN
        notes += ["These loadings are standardised. loadings and to_frame() are in the columns' units."] * bool(self.k)
        title = "Probabilistic PCA" if self.noise == "equal" else "Factor analysis"
        return Report(title, facts | self._fit_facts(), grids, notes, self.warnings)

    def _loadings_grid(self) -> Grid:
        sd = self.standard_deviations
        loadings = self.standardised_loadings
        uniqueness = np.where(sd > 0, ratio(self.noise_variances, sd**2), np.nan)
        rows = [
            [self.columns[j], number(self.muhat[j], sd[j]), number(sd[j])]
            + [f"{value:.3f}" for value in (*loadings[j], uniqueness[j])]
            for j in np.sort(np.argsort(uniqueness, kind="stable")[:_MOST_SHOWN])
        ]
        return Grid("Standardised loadings", ["Variable", "Mean", "SD", *self._names, "Uniqueness"], rows)

    def __repr__(self) -> str:
        return f"FactorSolution(n={self.n}, p={self.p}, k={self.k}, noise={self.noise!r}, converged={self.converged})"
