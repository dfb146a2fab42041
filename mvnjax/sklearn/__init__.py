"""scikit-learn estimators that take NaN for missing cells. They need the `sklearn` extra.

A fold of a cross-validation can leave a column constant or empty, so the estimators
set such columns aside where `mlest` would refuse them. Fitted estimators keep no training rows.
"""

from mvnjax.system.extras import require

require("sklearn", "sklearn", "mvnjax.sklearn")

from mvnjax.sklearn.covariance import MissingCovariance  # noqa: E402
from mvnjax.sklearn.discriminants import LinearDiscriminant, QuadraticDiscriminant  # noqa: E402
from mvnjax.sklearn.factors import MissingFactorAnalysis  # noqa: E402
from mvnjax.sklearn.imputer import GaussianImputer  # noqa: E402
from mvnjax.sklearn.pca import MissingPCA  # noqa: E402

__all__ = [
    "GaussianImputer",
    "LinearDiscriminant",
    "MissingCovariance",
    "MissingFactorAnalysis",
    "MissingPCA",
    "QuadraticDiscriminant",
]
