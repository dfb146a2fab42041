"""A fitted factor model applied to rows: their scores, filled cells and densities."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mvnjax.engines.arrays import ratio
from mvnjax.engines.packing import packing
from mvnjax.likelihood.scores import ColumnTerms, Scores, packed_products
from mvnjax.system.threads import strips

_FEWEST_ROWS = 16  # in a strip, since each strip reads all the columns' products


class FactorDistribution(NamedTuple):
    """In the data's own units, with uncorrelated factors. A column without noise says nothing of the scores."""

    mean: np.ndarray  # (p,)
    loadings: np.ndarray  # (p, k)
    noise: np.ndarray  # (p,)

    def covariance(self) -> np.ndarray:
        cov = self.loadings @ self.loadings.T
        cov[np.diag_indices_from(cov)] += self.noise
        return cov

    def precision(self) -> np.ndarray:
        """The inverse of the covariance of the columns that have noise, with zeros for the others."""
        gains = np.where(self.noise > 0, ratio(1.0, np.sqrt(self.noise)), 0)
        axes, lengths, _ = np.linalg.svd(self._factors.T * gains[:, None], full_matrices=False)
        root = axes * gains[:, None] * (lengths / np.sqrt(1 + lengths**2))
        return np.diag(gains**2) - root @ root.T

    @property
    def _factors(self) -> np.ndarray:
        """Wᵀ, with one row of zeros if there is no factor."""
        return self.loadings.T if self.loadings.size else np.zeros((1, len(self.mean)))

    def variances(self) -> np.ndarray:
        return (self.loadings**2).sum(1) + self.noise

    def scores(self, x: np.ndarray) -> np.ndarray:
        """(n, k): the factors' expectations given each row's observed cells."""
        scores = np.empty((len(x), self.loadings.shape[1]))
        for rows, _, found in self._conditioned(x):
            scores[rows] = found.mean.T[:, : scores.shape[1]]
        return scores

    def filled(self, x: np.ndarray) -> np.ndarray:
        filled = self.scores(x) @ self.loadings.T
        filled += self.mean
        np.copyto(filled, x, where=~np.isnan(x))
        return filled

    def conditional_sds(self, x: np.ndarray) -> np.ndarray:
        """The root of ψ_j + w_jᵀ A⁻¹ w_j in a missing cell, and 0 in an observed one."""
        row, column, _ = packing(len(self._factors))
        products = packed_products(self._factors, self._factors) * (1 + (row != column))[:, None]
        sds = np.empty(x.shape)
        noise = np.where(np.isnan(self.mean), np.nan, self.noise)
        for rows, _, found in self._conditioned(x):
            sds[rows] = np.where(np.isnan(x[rows]), np.sqrt(found.cov.T @ products + noise), 0)
        return sds

    def log_densities(self, x: np.ndarray) -> np.ndarray:
        """Of each row's observed cells, with the 2π term."""
        constants = np.log(2 * np.pi * self.noise, where=self.noise > 0, out=np.zeros(len(self.noise)))
        deviances = np.empty(len(x))
        factors = ratio(self._factors, np.sqrt(self.noise))
        for rows, residual, found in self._conditioned(x):
            observed = ~np.isnan(x[rows])
            unexplained = (residual - found.mean.T @ factors) * observed  # its squares do not cancel, as bᵀz would
            distance = (unexplained**2).sum(1) + (found.mean**2).sum(0)
            deviances[rows] = observed @ constants + found.logdet + distance
        return -deviances / 2

    def _conditioned(self, x: np.ndarray) -> Iterator[tuple[slice, np.ndarray, Scores]]:
        """Strip by strip: the residuals in standard deviations of the noise, and the scores."""
        p = len(self.mean)
        sd = np.sqrt(self.noise)
        terms = ColumnTerms.of(np.vstack([ratio(self._factors, sd), np.zeros(p)]), np.ones(p))
        for rows in strips(len(x), p, _FEWEST_ROWS):
            present = ~np.isnan(x[rows]) & (sd > 0)
            residual = np.where(present, ratio(x[rows] - self.mean, sd), 0)
            yield rows, residual, terms.scores(residual, present.astype(float))
