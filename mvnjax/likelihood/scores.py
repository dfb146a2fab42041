"""Rows given their observed cells under the factor model Σ = WWᵀ + Ψ (Rubin and Thayer 1982).

Only the k scores of a row are latent, so no p × p matrix is needed. Over the row's observed columns j,

    A = I + Σ w_j w_jᵀ / ψ_j        b = Σ w_j (y_j − μ_j) / ψ_j

and the scores are normal with mean A⁻¹b and covariance A⁻¹.
"""

from typing import NamedTuple

import numpy as np

from mvnjax.engines import engine_of
from mvnjax.engines.packing import packing
from mvnjax.engines.types import Array, Float


class Scores(NamedTuple):
    mean: Float[Array, "k n"]  # z = A⁻¹b
    cov: Float[Array, "entries n"]  # A⁻¹, packed
    deviance: Float[Array, " n"]  # log|A| − bᵀz: what the factors add to a row's −2 log likelihood under Ψ alone
    logdet: Float[Array, " n"]  # log|A|


class ColumnTerms(NamedTuple):
    """What an observed cell of each column adds to A and b."""

    gains: Float[Array, "k p"]  # w / ψ
    products: Float[Array, "entries+k p"]  # wwᵀ / ψ, packed, and then wμ / ψ

    @classmethod
    def of(cls, coefficients: Float[Array, "k+1 p"], noise: Float[Array, " p"]) -> "ColumnTerms":
        """The coefficients are the rows of Wᵀ, and then μ."""
        gains = coefficients[:-1] / noise
        return cls(gains, packed_products(coefficients, gains))

    def scores(self, values: Float[Array, "n p"], present: Float[Array, "n p"]) -> Scores:
        """Where a cell is missing, both its value and `present` are 0."""
        engine = engine_of(values, present, *self)
        k = len(self.gains)
        row, column, _ = packing(k)
        sums = engine.dot(self.products, present.T)
        precision = sums[:-k] + (row == column)[:, None]
        evidence = engine.dot(self.gains, values.T) - sums[-k:]
        cov, (mean,), logdet = engine.invert(precision, evidence[None], engine.xp.full(values.shape[0], k, np.int32))
        return Scores(mean, cov, logdet - engine.add_products(evidence, mean), logdet)


def packed_products(a: Float[Array, "size lanes"], b: Float[Array, "k lanes"]) -> Float[Array, "entries lanes"]:
    """The lower triangle of each lane's abᵀ, by rows. `a` may be longer than `b`."""
    return engine_of(a, b).xp.concatenate([a[i] * b[: i + 1] for i in range(len(a))])
