"""Linear and quadratic discriminant analysis."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import (
    ClassifierMixin,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.utils.multiclass import check_classification_targets

from mvnjax.data.series import as_numbers, cells
from mvnjax.data.types import ColumnLike, TableLike, WeightsLike
from mvnjax.display.wording import issue
from mvnjax.engines.arrays import correlation, standard_deviations
from mvnjax.engines.backend import Backend
from mvnjax.engines.types import ArrayLike
from mvnjax.errors import MVNWarning, ValidationError
from mvnjax.inference.classes import log_probabilities
from mvnjax.likelihood.rows import Conditioner
from mvnjax.models.normal.grouped import mlest_grouped
from mvnjax.models.normal.ridge import Ridge
from mvnjax.patterns.relations import THIN
from mvnjax.sklearn.base import Estimator, varying_columns, weighted
from mvnjax.stored.state import public


class _Discriminant(ClassifierMixin, Estimator):
    _equal_cov: ClassVar[bool]

    def __init__(
        self,
        *,
        algorithm: str = "auto",
        ridge: Ridge = 0.0,
        tol: float | None = None,
        max_iter: int | None = None,
        priors: ArrayLike | None = None,
    ) -> None:
        super().__init__(algorithm=algorithm, ridge=ridge, tol=tol, max_iter=max_iter)
        self.priors = priors

    def fit(self, X: TableLike, y: ColumnLike, sample_weight: WeightsLike | None = None) -> Self:
        """Estimate from the rows of X and their labels y. A weight is a frequency."""
        weights, X, y = weighted(X, sample_weight, *self._checked(X, y))
        check_classification_targets(y)
        solution = self._solve(
            mlest_grouped, X, varying_columns(X), groups=y, equal_cov=self._equal_cov, weights=weights
        )
        self.classes_, self.priors_ = solution.classes.astype(y.dtype), _as_priors(self.priors, solution.priors)
        self.means_ = np.tile(np.fmax.reduce(X), (len(self.classes_), 1))
        self.means_[:, self._used] = solution.muhat
        self.covariance_ = self._for_all_columns(solution.sigmahat)
        return self

    def predict_log_proba(self, X: TableLike) -> np.ndarray:
        """The log probability of each class, given each row's observed cells."""
        return self._log_probabilities(self._new_rows(X)[:, self._used])

    def _log_probabilities(self, X: np.ndarray) -> np.ndarray:
        with Backend().running() as engine:
            return np.array(log_probabilities(Conditioner.of(engine, X), self._mean, self._cov, self.priors_, X))

    def predict_proba(self, X: TableLike) -> np.ndarray:
        """The probability of each class."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: TableLike) -> np.ndarray:
        """The most probable class."""
        best = self.predict_log_proba(X).argmax(1)
        return self.classes_[best]


def _as_priors(given: Any, shares: np.ndarray) -> np.ndarray:
    priors = shares if given is None else as_numbers(cells(given))
    if priors is None or priors.shape != shares.shape or not ((priors >= 0).all() and 0 < priors.sum() < np.inf):
        raise ValidationError(f"priors must be {len(shares)} shares from 0 up, one for each class, but got {given!r}.")
    if not np.isclose(priors.sum(), 1):
        issue([MVNWarning("The priors do not sum to 1, so they were rescaled.")])
    return priors if given is None else priors / priors.sum()


@public
class LinearDiscriminant(ClassNamePrefixFeaturesOutMixin, TransformerMixin, _Discriminant):
    """Linear discriminant analysis with missing cells. The other parameters are those of `mlest_grouped`.

    scikit-learn's `solver`, `shrinkage`, `n_components` and `covariance_estimator` are absent: shrink with `ridge`. The
    covariance has the divisor n, as with its `lsqr` solver.

    Args:
        priors: The classes' shares, in sorted order, if they are not those of the rows.

    Attributes:
        classes_: The labels, sorted.
        priors_: Their shares.
        means_: (G, p).
        covariance_: (p, p).

    Examples:
        >>> from mvnjax.datasets import airquality as air
        >>> from mvnjax.sklearn import LinearDiscriminant
        >>> model = LinearDiscriminant().fit(air[:, :3], air[:, 3] > 80)
        >>> round(model.score(air[:, :3], air[:, 3] > 80), 2)
        0.73
    """

    _equal_cov = True

    @property
    def coef_(self) -> np.ndarray:
        """(G, p) weights of a complete row in each class's score; for two classes, the one row of their difference."""
        weights = np.zeros_like(self.means_)
        weights[:, self._used] = np.linalg.solve(self._cov, self._mean.T).T
        return _against_first(weights)

    @property
    def intercept_(self) -> np.ndarray:
        """The constant of each score in `coef_`."""
        with np.errstate(divide="ignore"):
            return _against_first(
                np.log(self.priors_) - (np.linalg.solve(self._cov, self._mean.T).T * self._mean).sum(1) / 2
            )

    @property
    def _n_features_out(self) -> int:
        return min(len(self.classes_) - 1, len(self._cov))

    def transform(self, X: TableLike) -> np.ndarray:
        """Each row's expected place on the axes that part the classes best, in within-class standard deviations."""
        X = self._new_rows(X)[:, self._used]
        with Backend().running() as engine:
            # An expectation is linear in the mean, so averaging the classes' means averages their expectations.
            means = np.exp(self._log_probabilities(X)) @ self._mean
            filled = np.asarray(Conditioner.of(engine, X).terms(means, self._cov, X).filled)
        centre = self.priors_ @ self._mean
        values, vectors = np.linalg.eigh(correlation(self._cov))
        whiten = vectors / np.sqrt(np.where(values > THIN, values, np.inf)) / standard_deviations(self._cov)[:, None]
        between = np.sqrt(self.priors_)[:, None] * (self._mean - centre) @ whiten
        classes, _, axes = np.linalg.svd(between, full_matrices=False)
        return ((filled - centre) @ whiten @ axes.T * np.where(classes[0] > 0, -1, 1))[:, : self._n_features_out]


def _against_first(scores: np.ndarray) -> np.ndarray:
    return scores[1:] - scores[:1] if len(scores) == 2 else scores


@public
class QuadraticDiscriminant(_Discriminant):
    """The same as `LinearDiscriminant` with a covariance for each class, so `covariance_` is (G, p, p).

    `ridge` stands for scikit-learn's `reg_param`, and counts prior rows. Each covariance has the divisor n.

    Examples:
        >>> from mvnjax.datasets import airquality as air
        >>> from mvnjax.sklearn import QuadraticDiscriminant
        >>> model = QuadraticDiscriminant().fit(air[:, :3], air[:, 3] > 80)
        >>> round(model.score(air[:, :3], air[:, 3] > 80), 2)
        0.75
    """

    _equal_cov = False
