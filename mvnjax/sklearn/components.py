"""What the estimators with components share."""

from typing import Any

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted

from mvnjax.data.checks import is_count
from mvnjax.data.types import TableLike
from mvnjax.errors import ValidationError
from mvnjax.models.factors.rows import FactorDistribution
from mvnjax.sklearn.base import Density


class Components(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Density):
    mean_: np.ndarray
    components_: np.ndarray
    n_components: Any

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _model(self) -> FactorDistribution:
        raise NotImplementedError

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def _scores(self, X: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _axes(self) -> np.ndarray:
        """(k, p): what one unit of each score adds to a row."""
        return self.components_

    def transform(self, X: TableLike) -> np.ndarray:
        """Each row's scores, given its observed cells. Float32 stays float32."""
        X = self._new_rows(X, (np.float64, np.float32))
        return self._scores(X).astype(X.dtype, copy=False)

    def inverse_transform(self, X: TableLike) -> np.ndarray:
        """The rows that these scores stand for."""
        check_is_fitted(self)
        return check_array(X) @ self._axes() + self.mean_

    def score_samples(self, X: TableLike) -> np.ndarray:
        """The log density of each row's observed cells."""
        X = self._new_rows(X)
        return self._model.log_densities(X)

    def get_covariance(self) -> np.ndarray:
        """The model's (p, p) covariance."""
        check_is_fitted(self)
        return self._model.covariance()

    def get_precision(self) -> np.ndarray:
        """Its inverse, with zeros for a constant column."""
        check_is_fitted(self)
        return self._model.precision()

    def _wanted(self, most: int) -> int:
        if self.n_components is not None and not (is_count(self.n_components) and self.n_components <= most):
            raise ValidationError(
                f"n_components={self.n_components!r} must be a whole number from 1 to {most}, 'auto' or None."
            )
        return self.n_components or most
