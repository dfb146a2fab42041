"""`MissingCovariance`."""

from typing import Self

import numpy as np

from mvnjax.data.types import TableLike, WeightsLike
from mvnjax.engines.backend import Backend
from mvnjax.likelihood.rows import Conditioner
from mvnjax.likelihood.student import StudentT
from mvnjax.models.normal.mlest import mlest
from mvnjax.models.normal.ridge import Ridge
from mvnjax.sklearn.base import Density, varying_columns, weighted
from mvnjax.stored.state import public


@public
class MissingCovariance(Density):
    """The maximum likelihood mean and covariance. The parameters are those of `mlest`.

    Of `EmpiricalCovariance` it lacks `assume_centered`, `store_precision`, `get_precision` and `error_norm`.

    Attributes:
        location_: The mean.
        covariance_: The covariance.
        precision_: Its inverse, after repair if it is not positive definite. Both are 0 for a constant column.
        converged_: Whether the estimate is a maximum.
        n_iter_: The solver's iterations; 1 for a closed form.
        ridge_: The number of prior rows, also if it was chosen.
        nu_: The degrees of freedom; infinite for the normal. With 2 or fewer, `covariance_` is NaN.
        scatter_: The t's matrix.

    Examples:
        >>> from mvnjax.datasets import airquality as air
        >>> from mvnjax.sklearn import MissingCovariance
        >>> MissingCovariance(ridge="auto").fit(air).covariance_.shape
        (6, 6)
    """

    def __init__(
        self,
        *,
        algorithm: str = "auto",
        ridge: Ridge = 0.0,
        tol: float | None = None,
        max_iter: int | None = None,
        family: str | StudentT = "normal",
    ) -> None:
        super().__init__(algorithm=algorithm, ridge=ridge, tol=tol, max_iter=max_iter)
        self.family = family

    def fit(self, X: TableLike, y: None = None, sample_weight: WeightsLike | None = None) -> Self:
        """Estimate from the rows of X. A weight is a frequency."""
        weights, X = weighted(X, sample_weight, self._checked(X))
        solution = self._solve(mlest, X, varying_columns(X) | np.isnan(X).all(0), weights=weights)
        self.location_, self.covariance_ = np.fmax.reduce(X), self._for_all_columns(solution.sigmahat)
        self.location_[self._used] = solution.muhat
        self.nu_ = solution.nu
        self.scatter_ = self._for_all_columns(solution.scatter)
        self.precision_ = self._for_all_columns(np.linalg.inv(self._cov)) * self._scatter_share()
        return self

    def _scatter_share(self) -> float:
        """The scatter over the covariance. Where there is no covariance, the scatter stands for it."""
        return 1 - 2 / self.nu_ if self.nu_ > 2 else 1

    def mahalanobis(self, X: TableLike) -> np.ndarray:
        """Each row's squared Mahalanobis distance, over its observed cells."""
        return np.asarray(self._terms(self._new_rows(X)[:, self._used]).distance) * self._scatter_share()

    def score_samples(self, X: TableLike) -> np.ndarray:
        """The log density of each row's observed cells."""
        X = self._new_rows(X)[:, self._used]
        with Backend().running() as engine:
            nu = self.nu_ if self.nu_ < np.inf else None
            return np.asarray(Conditioner.of(engine, X).log_densities(self._mean, self._cov, X, nu))
