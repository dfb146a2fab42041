"""Covariance matrices that are not positive definite, and their repair. Units play no part."""

import numpy as np

from mvnjax.engines.arrays import correlation, standard_deviations, symmetric

_SINGULAR = 1e-13  # the smallest eigenvalue of the correlation matrix
_NEAREST_FLOOR = 1e-8
_WORKING_FLOOR = 1e-6


def is_definite(cov: np.ndarray, eigenvalues: np.ndarray | None = None) -> bool:
    """Whether a matrix is positive definite beyond rounding. `eigenvalues` are its correlations', if known."""
    eigenvalues = np.linalg.eigvalsh(correlation(cov)) if eigenvalues is None else eigenvalues
    return bool((standard_deviations(cov) > 0).all() and eigenvalues[0] > _SINGULAR)


def repaired(cov: np.ndarray, spare_variances: np.ndarray, nearest: bool) -> np.ndarray:
    """The matrix, or each of a stack, with the low eigenvalues of its correlations raised.

    The `nearest` matrix in the Frobenius norm on that scale is all but singular, and its inverse would
    magnify the very directions that are noise. For working with, eigenvalues rise to the size of the
    most negative one, which measures that noise. `spare_variances` scale the columns that have none.
    """
    if cov.ndim == 3:
        return np.stack([repaired(one, spare_variances, nearest) for one in cov])
    if is_definite(cov):
        return cov.copy()
    variances = np.diagonal(cov)
    sd = np.sqrt(np.where(variances > _SINGULAR**1.5 * spare_variances, variances, spare_variances))
    values, vectors = np.linalg.eigh(cov / np.outer(sd, sd))
    floor = _NEAREST_FLOOR if nearest else max(_WORKING_FLOOR, -values[0])
    return symmetric((vectors * np.maximum(values, floor)) @ vectors.T * np.outer(sd, sd))
