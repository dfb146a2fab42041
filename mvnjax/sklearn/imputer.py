"""`GaussianImputer`."""

from typing import Any, Literal, Self

import numpy as np
from sklearn.base import (
    OneToOneFeatureMixin,
    TransformerMixin,
)

from mvnjax.data.types import ColumnLike, TableLike, WeightsLike
from mvnjax.engines.types import ArrayLike
from mvnjax.errors import ValidationError
from mvnjax.likelihood.student import StudentT
from mvnjax.models.factors.rows import FactorDistribution
from mvnjax.models.normal.mlest import mlest
from mvnjax.models.normal.ridge import Ridge
from mvnjax.sklearn.base import Estimator, varying_columns, weighted
from mvnjax.stored.state import public


@public
class GaussianImputer(OneToOneFeatureMixin, TransformerMixin, Estimator):
    """Fills each missing cell with its expectation given the row. Other parameters are those of `mlest`.

    A column that was constant is filled with its value, and one that was empty with 0 and a warning.

    Args:
        add_indicator: Append a column of 0 and 1 for each column that had missing cells in `fit`.
        min_value: The least value to fill in: one number, or one for each column.
        max_value: The greatest.
        n_components: Fill from a model with so many factors, or `auto`, as `mlest_factors` fits it. That suits
            thousands of columns: `covariance_` is then formed only when it is read.

    Attributes:
        location_: The mean.
        covariance_: The covariance.
        converged_: Whether the estimate is a maximum.
        n_iter_: The solver's iterations; 1 for a closed form.

    Examples:
        >>> from mvnjax.datasets import airquality as air
        >>> from mvnjax.sklearn import GaussianImputer
        >>> GaussianImputer().fit_transform(air)[5].round()
        array([ 28., 206.,  15.,  66.,   5.,   6.])
    """

    _marked: Any = ()  # the columns that get an indicator
    _limits: Any = (-np.inf, np.inf)
    _factors: tuple[np.ndarray, ...] = ()  # the loadings and the noise variances

    def __init__(
        self,
        *,
        algorithm: str = "auto",
        ridge: Ridge = 0.0,
        tol: float | None = None,
        max_iter: int | None = None,
        add_indicator: bool = False,
        min_value: ArrayLike = -np.inf,
        max_value: ArrayLike = np.inf,
        family: str | StudentT = "normal",
        n_components: int | Literal["auto"] | None = None,
    ) -> None:
        super().__init__(algorithm=algorithm, ridge=ridge, tol=tol, max_iter=max_iter)
        self.add_indicator = add_indicator
        self.min_value = min_value
        self.max_value = max_value
        self.family = family
        self.n_components = n_components

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def fit(self, X: TableLike, y: None = None, sample_weight: WeightsLike | None = None) -> Self:
        """Estimate from the rows of X. A weight is a frequency."""
        weights, X = weighted(X, sample_weight, self._checked(X))
        self._limits = _as_limits(self.min_value, self.max_value, X.shape[1])
        self._marked = tuple(np.flatnonzero(np.isnan(X).any(0) & self.add_indicator))
        self._factors = ()
        self.__dict__.pop("covariance_", None)
        location = self._fit_covariance(X, weights) if self.n_components is None else self._fit_few(X, weights)
        self.location_ = self._means_or_zeros(location)
        return self

    def _fit_covariance(self, X: np.ndarray, weights: Any) -> np.ndarray:
        solution = self._solve(mlest, X, varying_columns(X), weights=weights)
        location = np.fmax.reduce(X)
        self.covariance_ = self._for_all_columns(solution.sigmahat)
        self.nu_ = solution.nu
        location[self._used] = solution.muhat
        return location

    def _fit_few(self, X: np.ndarray, weights: Any) -> np.ndarray:
        if (self.algorithm, self.ridge, self.family) not in (("auto", 0, "normal"), ("em", 0, "normal")):
            raise ValidationError("With n_components the model is normal and has no ridge. Leave those options out.")
        solution = self._fit_identified(X, weights)
        self._factors = (solution.loadings, solution.noise_variances)
        self.nu_ = np.inf
        self.ridge_ = 0.0
        return solution.muhat

    def __getattr__(self, name: str) -> Any:
        """With `n_components`, `covariance_` is formed when it is first read. A notebook would read any property."""
        if name != "covariance_" or not vars(self).get("_factors"):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        self.covariance_ = FactorDistribution(self.location_, *self._factors).covariance()
        return self.covariance_

    def _filled(self, X: np.ndarray) -> np.ndarray:
        if self._factors:
            return FactorDistribution(self.location_, *self._factors).filled(X)
        return self._expected(X, self.location_)

    def transform(self, X: TableLike) -> np.ndarray:
        """A copy of X with no missing cell. Float32 stays float32."""
        X = self._new_rows(X, (np.float64, np.float32))
        missing = np.isnan(X)
        filled = self._filled(X)
        return np.hstack([np.where(missing, filled.clip(*self._limits), X), missing[:, self._marked]], dtype=X.dtype)

    def get_feature_names_out(self, input_features: ColumnLike | None = None) -> np.ndarray:
        """The input's names, and then `missingindicator_` before the name of each marked column."""
        names = super().get_feature_names_out(input_features)
        return np.array([*names, *(f"missingindicator_{names[j]}" for j in self._marked)], object)


def _as_limits(lower: Any, upper: Any, p: int) -> tuple[np.ndarray, np.ndarray]:
    given = (-np.inf if lower is None else lower, np.inf if upper is None else upper)
    try:
        lower, upper = (np.broadcast_to(np.array(limit, float), p) for limit in given)
    except (TypeError, ValueError) as error:
        raise ValidationError(f"min_value and max_value must each be one number, or {p} of them.") from error
    if not (lower < upper).all():
        raise ValidationError("min_value must be below max_value in every column.")
    return lower, upper
