"""What the estimators share: reading rows and weights, and pickling."""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from sklearn import exceptions
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from mvnjax import errors
from mvnjax.data.checks import as_weights, is_count
from mvnjax.data.design import table_of
from mvnjax.data.frames import Labelled, check_row_order, is_pandas
from mvnjax.data.types import TableLike, WeightsLike
from mvnjax.display.wording import counted, issue, issued_as, named
from mvnjax.engines.arrays import unmasked
from mvnjax.engines.backend import Backend
from mvnjax.errors import MVNWarning, ValidationError
from mvnjax.likelihood.rows import Conditioner, RowTerms
from mvnjax.models.factors.counting import counting_sizes, most_factors
from mvnjax.models.factors.mlest import solve_factors
from mvnjax.models.factors.solution import FactorSolution
from mvnjax.models.normal.ridge import Ridge
from mvnjax.stored.state import FORMAT, check_format


class ConvergenceWarning(errors.ConvergenceWarning, exceptions.ConvergenceWarning):
    """What an estimator issues, so that a filter for either library's warning catches it."""


def with_shared_warning() -> AbstractContextManager[None]:
    return issued_as({errors.ConvergenceWarning: ConvergenceWarning})


class Estimator(BaseEstimator):
    def __init__(
        self, *, algorithm: str = "auto", ridge: Ridge = 0.0, tol: float | None = None, max_iter: int | None = None
    ) -> None:
        self.algorithm = algorithm
        self.ridge = ridge
        self.tol = tol
        self.max_iter = max_iter

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"format": FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state.pop("format", 1))
        state = {"nu_": np.inf} | state if "location_" in state else state
        super().__setstate__(type(self)().get_params() | state)  # a parameter newer than the pickle has its default

    def _terms(self, X: np.ndarray) -> RowTerms:
        with Backend().running() as engine:
            return Conditioner.of(engine, X).terms(self._mean, self._cov, X)

    def _expected(self, X: np.ndarray, means: np.ndarray) -> np.ndarray:
        """X with expectations in the holes of the used columns, and these means in those of the others."""
        missing = np.isnan(X)
        filled = np.where(missing, means, X)
        incomplete = missing[:, self._used].any(1)
        if incomplete.any():
            cells = np.ix_(incomplete, self._used)
            filled[cells] = self._terms(X[cells].astype(float)).filled
        return filled

    def _labels(self) -> list[Any]:
        return list(getattr(self, "feature_names_in_", range(self.n_features_in_)))

    def _solve(self, estimate: Any, X: np.ndarray, used: np.ndarray, **options: Any) -> Any:
        """Fit the `used` columns under their names, so that warnings and errors give those."""
        self._used, labels = used, self._labels()
        options |= {
            name: getattr(self, name)
            for name in ("algorithm", "ridge", "tol", "max_iter", "family")
            if name in vars(self)
        }
        with with_shared_warning():
            solution = estimate({labels[j]: X[:, j] for j in np.flatnonzero(used)}, **options)
        self.converged_ = solution.converged
        self.n_iter_ = max(solution.n_iter, 1)
        self._mean = solution.muhat
        self._cov = solution._usable_cov()
        self.ridge_ = solution.ridge
        return solution

    def _for_all_columns(self, matrices: np.ndarray) -> np.ndarray:
        """With zeros for the columns that were set aside."""
        whole = np.zeros(matrices.shape[:-2] + self._used.shape * 2)
        whole[..., np.outer(self._used, self._used)] = matrices.reshape(*matrices.shape[:-2], -1)
        return whole

    def _new_rows(self, X: Any, dtype: Any = np.float64) -> np.ndarray:
        check_is_fitted(self)
        return self._checked(X, dtype=dtype, reset=False)

    def _fit_factors(self, X: np.ndarray, weights: Any, k: Any, noise: str, **options: Any) -> FactorSolution:
        """Under the columns' names, and with no word of those that pass through."""
        options |= {name: value for name in ("tol", "max_iter") if (value := getattr(self, name)) is not None}
        with with_shared_warning():
            solution = solve_factors(
                Labelled(X, tuple(self._labels())), k, noise, weights=weights, is_quiet=True, **options
            )
        self.converged_ = solution.converged
        self.n_iter_ = max(solution.n_iter, 1)
        return solution

    def _fit_identified(self, X: np.ndarray, weights: Any, **options: Any) -> FactorSolution:
        """`n_components` factors with diagonal noise, or as many as a small fold identifies."""
        if X.shape[1] == 1:
            raise ValidationError("Found 1 feature(s), but a factor needs at least 2.")
        k = self.n_components
        most = most_factors(*counting_sizes(X), False)
        noise, most = ("diagonal", most) if most else ("equal", 1)  # for two columns that too fits any covariance
        if is_count(k) and k > most:
            issue([MVNWarning(f"The table identifies at most {counted(most, 'factor')}, so no more were fitted.")])
        return self._fit_factors(X, weights, most if k is None or is_count(k) and k > most else k, noise, **options)

    def _means_or_zeros(self, means: np.ndarray) -> np.ndarray:
        if empty := [self._labels()[j] for j in np.flatnonzero(np.isnan(means))]:
            issue([MVNWarning(f"No value is observed in {named(empty)}, so missing cells there become 0.")])
        return np.nan_to_num(means)

    def _checked(self, X: Any, *y: Any, dtype: Any = np.float64, reset: bool = True) -> Any:
        if isinstance(X, np.ma.MaskedArray) or (isinstance(X, list) and any(map(np.ma.isMaskedArray, X))):
            X = unmasked(X)
        if not is_pandas(X) and "Int128" in str(getattr(X, "dtypes", "")):  # scikit-learn cannot convert those
            table = table_of(X)
            X = type(X)(dict(zip(table.columns, table.values.T, strict=True)))
        if any(np.ma.is_masked(labels) for labels in y):
            raise ValidationError("Some labels are masked. Label every row, or drop those that have no class.")
        if is_pandas(X) and any(kind == np.dtype(object) for kind in X.dtypes):  # scikit-learn cannot convert pd.NA
            X = X.where(X.notna(), np.nan)
        options = {"dtype": dtype, "ensure_all_finite": "allow-nan", "ensure_min_samples": 1 + reset}
        return validate_data(self, X, *y, reset=reset, **options)


class Density(Estimator):
    """An estimator that gives the density of rows."""

    def score_samples(self, X: TableLike) -> np.ndarray:
        raise NotImplementedError

    def score(self, X: TableLike, y: None = None, sample_weight: WeightsLike | None = None) -> float:
        """The mean of `score_samples`."""
        weights, scores = weighted(X, sample_weight, self.score_samples(X))
        return float(np.average(scores, weights=weights))


def weighted(given: Any, sample_weight: Any, *arrays: np.ndarray) -> tuple[Any, ...]:
    """The weights and the arrays, less the rows of weight 0."""
    if sample_weight is None:
        return None, *arrays
    check_row_order(given, sample_weight, "sample_weight")
    weights = as_weights(sample_weight, len(arrays[0]))
    if not weights.any():
        raise ValidationError("Every sample weight is zero. Give some rows a positive one.")
    return tuple(array[weights > 0] for array in (weights, *arrays))


def varying_columns(X: np.ndarray) -> np.ndarray:
    varying = np.fmax.reduce(X) > np.fmin.reduce(X)
    if not varying.any():
        raise ValidationError("No column has two different values, so there is nothing to estimate.")
    return varying
