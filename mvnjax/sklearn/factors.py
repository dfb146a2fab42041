"""`MissingFactorAnalysis`."""

from typing import Any, Literal, Self

import numpy as np

from mvnjax.data.types import TableLike, WeightsLike
from mvnjax.models.factors.rows import FactorDistribution
from mvnjax.sklearn.base import weighted
from mvnjax.sklearn.components import Components
from mvnjax.solvers.interface import is_auto
from mvnjax.stored.state import public


@public
class MissingFactorAnalysis(Components):
    """Factor analysis with missing cells, in place of scikit-learn's `FactorAnalysis`.

    Its varimax has Kaiser's normalisation and works on standardised loadings, as in R and SPSS. scikit-learn's has
    neither, so rotated loadings differ. `quartimax`, `copy`, `noise_variance_init`, `svd_method` and `iterated_power`
    are absent, and `tol` is a distance from the maximum, not a gain in likelihood.

    Args:
        n_components: A whole number; `auto` for the lowest BIC; or None for one to each column. Those that the
            table does not identify are 0.
        rotation: As in `mlest_factors`.
        tol: As in `mlest_factors`.
        max_iter: As in `mlest_factors`.
        random_state: Unused, since the fit is not random.

    Attributes:
        components_: (k, p), the loadings.
        noise_variance_: (p,).
        mean_: The mean.
        loglike_: The log likelihood at each iteration, with the 2π term.
        converged_: Whether the estimate is a maximum.
        n_iter_: The solver's iterations.

    Examples:
        >>> from mvnjax.datasets import airquality as air
        >>> from mvnjax.sklearn import MissingFactorAnalysis
        >>> MissingFactorAnalysis(1).fit_transform(air[:, :4]).shape
        (153, 1)
    """

    def __init__(
        self,
        n_components: int | Literal["auto"] | None = None,
        *,
        rotation: str | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.rotation = rotation
        self.random_state = random_state
        self.tol = tol
        self.max_iter = max_iter

    def fit(self, X: TableLike, y: None = None, sample_weight: WeightsLike | None = None) -> Self:
        """Estimate from the rows of X. A weight is a frequency."""
        weights, X = weighted(X, sample_weight, self._checked(X))
        wanted = 1 if is_auto(self.n_components) else self._wanted(X.shape[1])
        solution = self._fit_identified(X, weights, rotation=self.rotation)
        self.mean_ = self._means_or_zeros(solution.muhat)
        self.noise_variance_ = solution.noise_variances
        self.components_ = np.pad(solution.loadings.T, [(0, max(wanted - solution.k, 0)), (0, 0)])
        self.loglike_ = list(solution.trace + (solution.loglik_full - solution.loglik))
        self._root = np.linalg.cholesky(solution.factor_correlations)
        return self

    @property
    def _model(self) -> FactorDistribution:
        return FactorDistribution(self.mean_, self.components_[: len(self._root)].T @ self._root, self.noise_variance_)

    def _scores(self, X: np.ndarray) -> np.ndarray:
        return np.pad(self._model.scores(X) @ self._root.T, [(0, 0), (0, len(self.components_) - len(self._root))])
