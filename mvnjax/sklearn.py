"""scikit-learn estimators that take NaN for missing cells. They need the `sklearn` extra.

A fold of a cross-validation can leave a column constant or empty, so the imputer and the classifiers
set such columns aside where `mlest` would refuse them. Fitted estimators keep no training rows.
"""

from typing import Any, ClassVar, Self

import numpy as np

from mvnjax.analysis.grouped import mlest_grouped
from mvnjax.analysis.mlest import mlest
from mvnjax.data.checks import as_weights
from mvnjax.engines.backend import Backend
from mvnjax.errors import MVNWarning, ValidationError
from mvnjax.extras import require
from mvnjax.inference.classes import log_probabilities
from mvnjax.likelihood.rows import Conditioner, RowTerms
from mvnjax.stored import FORMAT, check_format
from mvnjax.wording import issue, named

require("sklearn", "sklearn", "mvnjax.sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, OneToOneFeatureMixin, TransformerMixin  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["GaussianImputer", "LinearDiscriminant", "MissingCovariance", "QuadraticDiscriminant"]

_CELLS: dict[str, Any] = {"dtype": np.float64, "ensure_all_finite": "allow-nan"}


class _Estimator(BaseEstimator):
    def __init__(
        self, *, algorithm: str = "auto", ridge: float = 0.0, tol: float | None = None, max_iter: int | None = None
    ) -> None:
        self.algorithm, self.ridge, self.tol, self.max_iter = algorithm, ridge, tol, max_iter

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"format": FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state.pop("format", 1))
        super().__setstate__(type(self)().get_params() | state)  # a parameter newer than the pickle has its default

    def _terms(self, X: np.ndarray) -> RowTerms:
        with Backend().running() as engine:
            return Conditioner.of(engine, X).terms(self._mean, self._cov, X)

    def _labels(self) -> list[Any]:
        return list(getattr(self, "feature_names_in_", range(self.n_features_in_)))

    def _solve(self, estimate: Any, X: np.ndarray, used: np.ndarray, **options: Any) -> Any:
        """Fit the `used` columns under their names, so that warnings and errors give those."""
        self._used, labels = used, self._labels()
        options |= {name: getattr(self, name) for name in ("algorithm", "ridge", "tol", "max_iter")}
        solution = estimate({labels[j]: X[:, j] for j in np.flatnonzero(used)}, **options)
        self.converged_, self.n_iter_ = solution.converged, max(solution.n_iter, 1)
        self._mean, self._cov = solution.muhat, solution._usable_cov()
        return solution

    def _new_rows(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **_CELLS)


def _weighted(sample_weight: Any, *arrays: np.ndarray) -> tuple[Any, ...]:
    """The weights and the arrays, less the rows of weight 0."""
    if sample_weight is None:
        return None, *arrays
    weights = as_weights(sample_weight, len(arrays[0]))
    if not weights.any():
        raise ValidationError("Every sample weight is zero. Give some rows a positive one.")
    return tuple(array[weights > 0] for array in (weights, *arrays))


def _varying(X: np.ndarray) -> np.ndarray:
    varying = np.fmax.reduce(X) > np.fmin.reduce(X)
    if not varying.any():
        raise ValidationError("No column has two different values, so there is nothing to estimate.")
    return varying


class MissingCovariance(_Estimator):
    """The maximum likelihood mean and covariance. The parameters are those of `mlest`.

    Attributes:
        location_: The mean.
        covariance_: The covariance.
        precision_: Its inverse, after repair if it is not positive definite.
        converged_: Whether the estimate is a maximum.
        n_iter_: The solver's iterations; 1 for a closed form.
    """

    def fit(self, X: Any, y: None = None, sample_weight: Any = None) -> Self:
        """Estimate from the rows of X. A weight is a frequency."""
        weights, X = _weighted(sample_weight, validate_data(self, X, ensure_min_samples=2, **_CELLS))
        solution = self._solve(mlest, X, np.ones(X.shape[1], bool), weights=weights)
        self.location_, self.covariance_ = solution.muhat, solution.sigmahat
        self.precision_ = np.linalg.inv(self._cov)
        return self

    def mahalanobis(self, X: Any) -> np.ndarray:
        """Each row's squared Mahalanobis distance, over its observed cells."""
        return np.asarray(self._terms(self._new_rows(X)).distance)

    def score_samples(self, X: Any) -> np.ndarray:
        """The log density of each row's observed cells."""
        X = self._new_rows(X)
        with Backend().running() as engine:
            return np.asarray(Conditioner.of(engine, X).log_densities(self._mean, self._cov, X))

    def score(self, X: Any, y: None = None, sample_weight: Any = None) -> float:
        """The mean of `score_samples`."""
        weights, scores = _weighted(sample_weight, self.score_samples(X))
        return float(np.average(scores, weights=weights))


class GaussianImputer(OneToOneFeatureMixin, TransformerMixin, _Estimator):
    """Fills each missing cell with its expectation given the row. The parameters are those of `mlest`.

    A column that was constant is filled with its value, and one that was empty with 0 and a warning.

    Attributes:
        location_: The mean.
        covariance_: The covariance.
        converged_: Whether the estimate is a maximum.
        n_iter_: The solver's iterations; 1 for a closed form.
    """

    def fit(self, X: Any, y: None = None, sample_weight: Any = None) -> Self:
        """Estimate from the rows of X. A weight is a frequency."""
        weights, X = _weighted(sample_weight, validate_data(self, X, ensure_min_samples=2, **_CELLS))
        solution, location = self._solve(mlest, X, _varying(X), weights=weights), np.fmax.reduce(X)
        if empty := [self._labels()[j] for j in np.flatnonzero(np.isnan(location))]:
            issue([MVNWarning(f"No value is observed in {named(empty)}, so missing cells there become 0.")])
        self.location_, self.covariance_ = np.nan_to_num(location), np.zeros((X.shape[1], X.shape[1]))
        self.location_[self._used], self.covariance_[np.ix_(self._used, self._used)] = solution.muhat, solution.sigmahat
        return self

    def transform(self, X: Any) -> np.ndarray:
        """A copy of X with no missing cell."""
        X = self._new_rows(X)
        filled, incomplete = np.where(np.isnan(X), self.location_, X), np.isnan(X[:, self._used]).any(1)
        if incomplete.any():
            cells = np.ix_(incomplete, self._used)
            filled[cells] = self._terms(X[cells]).filled
        return filled


class _Discriminant(ClassifierMixin, _Estimator):
    _equal_cov: ClassVar[bool]

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Estimate from the rows of X and their labels y. A weight is a frequency."""
        weights, X, y = _weighted(sample_weight, *validate_data(self, X, y, ensure_min_samples=2, **_CELLS))
        check_classification_targets(y)
        solution = self._solve(mlest_grouped, X, _varying(X), groups=y, equal_cov=self._equal_cov, weights=weights)
        self.classes_, self.priors_ = solution.classes.astype(y.dtype), solution.priors
        self.means_ = np.tile(np.fmax.reduce(X), (len(self.classes_), 1))
        self.covariance_ = np.zeros(solution.sigmahat.shape[:-2] + X.shape[1:] * 2)
        self.means_[:, self._used] = solution.muhat
        self.covariance_[..., np.outer(self._used, self._used)] = solution.sigmahat.reshape(
            *self.covariance_.shape[:-2], -1
        )
        return self

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The log probability of each class, given each row's observed cells."""
        X = self._new_rows(X)[:, self._used]
        with Backend().running() as engine:
            return np.array(log_probabilities(Conditioner.of(engine, X), self._mean, self._cov, self.priors_, X))

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each class."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> np.ndarray:
        """The most probable class."""
        best = self.predict_log_proba(X).argmax(1)
        return self.classes_[best]


class LinearDiscriminant(_Discriminant):
    """Linear discriminant analysis with missing cells. The parameters are those of `mlest_grouped`.

    Attributes:
        classes_: The labels, sorted.
        priors_: Their shares of the rows.
        means_: (G, p).
        covariance_: (p, p).
    """

    _equal_cov = True


class QuadraticDiscriminant(_Discriminant):
    """The same as `LinearDiscriminant` with a covariance for each class, so `covariance_` is (G, p, p)."""

    _equal_cov = False
