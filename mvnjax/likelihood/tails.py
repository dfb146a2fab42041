"""What a distribution's tails add to its information. The normal's add nothing, and the t's the parameter τ = 1/ν."""

from typing import ClassVar

import numpy as np

from mvnjax.engines import engine_of
from mvnjax.engines.arrays import dot, flat, inner, lifted, matvec, namespace, ratio
from mvnjax.engines.packed import packed
from mvnjax.engines.trees import Tree, static
from mvnjax.engines.types import Array, Float, Number, Truth
from mvnjax.likelihood.t_density import Expansion, log_constants, log_kernels, row_weight
from mvnjax.likelihood.whitened import WhitenedRows
from mvnjax.patterns.stack import Arrays


class Tails(Tree):
    """The normal's."""

    size: ClassVar[int] = 0  # parameters, which follow those of the means and Σ

    @property
    def has_covariance(self) -> Truth:
        return True

    @property
    def variance_factor(self) -> Number:
        """The covariance over the scatter; 1 where there is no covariance."""
        return 1.0

    def row_weights(self, rows: WhitenedRows, expected: bool = False) -> Array:
        """The weight u of each row in the expected sums."""
        return np.ones((1, 1), rows.distance.dtype)

    def information(self, rows: WhitenedRows, expected: bool) -> Arrays:
        """What these rows add to the information beyond their weights: one matrix for each parameter of the tails."""
        return ()

    def scores(self, rows: WhitenedRows) -> Float[Array, "*B size rows"]:
        """Each row's score for each parameter of the tails."""
        return flat(rows.residual[..., :0, :, :])

    def holding(self, matrix: Float[Array, "*B q q"], diagonal: Number) -> Float[Array, "*B q q"]:
        """The information, with any parameter of the tails that is held or on a bound cut loose from the others."""
        return matrix

    def for_covariance(
        self, moves: Float[Array, "*B q k"], by_tails: Array, rho: Float[Array, "*B p p"]
    ) -> Float[Array, "*B q k"]:
        """Changes of the means, the scatter and the tails, as changes of the means and the covariance."""
        return moves

    def error_of_nu(self, of_tails: Float[np.ndarray, "*B size"]) -> Float[np.ndarray, "*B"]:
        """The standard error of ν, from those of the tails' parameters."""
        return np.full(of_tails.shape[:-1], np.nan)


class StudentTails(Tails):
    tail: Array  # τ
    offset: Array  # λ, which standard errors take as given, as they do the ridge
    is_held: bool = static()

    size: ClassVar[int] = 1

    @property
    def is_free(self) -> Truth:
        return (self.tail > 0) & (self.tail < 1) & (not self.is_held)

    @property
    def has_covariance(self) -> Truth:
        return self.tail < 0.5

    @property
    def variance_factor(self) -> Array:
        return 1 / namespace(self.tail).where(self.has_covariance, 1 - 2 * self.tail, 1)

    def row_weights(self, rows: WhitenedRows, expected: bool = False) -> Array:
        distance = rows.n_cells + 2 if expected else rows.distance + lifted(self.offset, 2)
        return row_weight(distance, rows.n_cells, lifted(self.tail, 2))

    def information(self, rows: WhitenedRows, expected: bool) -> Arrays:
        """Each row adds [[α vvᵀ, βv], [βvᵀ, γ]] (Lange, Little and Taylor 1989), where

            observed   v = (z, zzᵀ)   α = −2τu / (1 + τd)       β = (d − k) / (1 + τd)²
            expected   v = (0, Π)     α = −2τ / (1 + (k + 2)τ)  β = 2 / ((1 + kτ)(1 + (k + 2)τ))

        and γ is minus the second derivative of the row's log density in τ, or its expectation.
        """
        tail = lifted(self.tail)
        k = flat(rows.n_cells)
        d = flat(rows.distance) + lifted(self.offset)
        weights = flat(rows.weights)
        constants, kernels = self._log_density(rows)
        if expected:
            vectors = rows.as_parameters(0 * rows.residual, rows.projectors() + 0 * rows.distance[..., None, :, :])
            at_k = 1 + k * tail
            at_k_plus_2 = 1 + (k + 2) * tail
            alpha = -2 * tail / at_k_plus_2
            beta = 2 / (at_k * at_k_plus_2)
            of_kernel = k * (k - 2 + k * (k + 2) * tail) / (2 * at_k * at_k_plus_2) - 2 * constants[1]
            gamma = ratio(of_kernel, tail) - constants[2]
        else:
            vectors = rows.as_parameters(rows.residual, rows.squares())
            alpha = -2 * tail * row_weight(d, k, tail) / (1 + tail * d)
            beta = (d - k) / (1 + tail * d) ** 2
            gamma = -(constants[2] + kernels[2])
        main = dot(vectors * (weights * alpha)[..., None, :], vectors.mT)
        cross = matvec(vectors, weights * beta)[..., None]
        corner = inner(weights, gamma)[..., None, None]
        return (engine_of(weights, tail).xp.block([[main, cross], [cross.mT, corner]]),)

    def scores(self, rows: WhitenedRows) -> Array:
        constants, kernels = self._log_density(rows)
        return (constants[1] + kernels[1])[..., None, :]

    def holding(self, matrix: Array, diagonal: Number) -> Array:
        xp = engine_of(matrix, self.tail).xp
        is_last = np.arange(matrix.shape[-1]) == matrix.shape[-1] - 1
        is_cut = (is_last | is_last[:, None]) & ~lifted(xp.asarray(self.is_free), 2)
        return xp.where(is_cut, np.diag(is_last) * lifted(diagonal, 2), matrix)

    def for_covariance(self, moves: Array, by_tails: Array, rho: Array) -> Array:
        """Each is in its own standard deviations, so S / (1 − 2τ) changes by dS + 2ρ dτ / (1 − 2τ)."""
        correlations = packed(rho)[..., None]
        n_means = moves.shape[-2] - correlations.shape[-2]
        factor = lifted(self.variance_factor, 2)
        by_tail = by_tails * lifted(self.is_free & self.has_covariance, 2)
        means = moves[..., :n_means, :] / factor**0.5
        covs = moves[..., n_means:, :] + 2 * factor * correlations * by_tail
        return engine_of(moves, self.tail).xp.concatenate([means, covs], -2)

    def error_of_nu(self, of_tails: np.ndarray) -> np.ndarray:
        return np.where(self.is_free, ratio(of_tails[..., 0], self.tail**2), 0.0 if self.is_held else np.nan)

    def _log_density(self, rows: WhitenedRows) -> tuple[Expansion, Expansion]:
        """The two terms of each row's log density that hold τ."""
        counts = flat(rows.n_cells)
        by_count = log_constants(self.tail, rows.residual.shape[-3])
        constants = engine_of(counts, self.tail).xp.take_along_axis(by_count, counts.astype(np.int32)[None], -1)
        return constants, log_kernels(flat(rows.distance) + lifted(self.offset), counts, self.tail)
