"""The errors of a free mean and covariance, normal or t, on either engine and on an axis of problems."""

from functools import partial
from typing import NamedTuple

import numpy as np

from mvnjax.engines import Engine, engine_of
from mvnjax.engines.arrays import correlation, lifted, namespace, outer, standard_deviations
from mvnjax.engines.packed import packed
from mvnjax.engines.types import Array, Float, Number
from mvnjax.inference.coordinates import class_scale, in_units, of_correlations, unwhiten
from mvnjax.inference.spread import Spread
from mvnjax.likelihood.information import WEIGHT_POWERS, information, score_products
from mvnjax.likelihood.moments import Distribution
from mvnjax.likelihood.normal import NormalModel
from mvnjax.likelihood.tails import Tails
from mvnjax.patterns.build import Reading
from mvnjax.patterns.pattern_blocks import PatternBlocks


def floats_needed(p: int, n_classes: int) -> int:
    return 12 * (n_classes * p + p * (p + 1) // 2) ** 2


def reading_for(model: NormalModel, reads_scores: bool) -> Reading:
    """How the information needs a table read."""
    return model.reading._replace(needs_rows=reads_scores or model.reading.needs_rows, both_sides=False)


class Sampling(NamedTuple):
    """An estimate with its spread: that of the means and the scatter in standard deviations, and then of the tails."""

    mean: Float[Array, "*G p"]  # after any axis of problems; `standard_errors` has no axis for a single class
    scatter: Float[Array, "*B p p"]
    tails: Tails
    spread: Spread

    @classmethod
    def of(cls, estimate: Distribution, tails: Tails, whitened: Spread) -> "Sampling":
        """From the spread of the information's own parameters."""
        engine = engine_of(estimate.scatter, whitened.root)
        lower = engine.cholesky(correlation(estimate.scatter))[0]
        size = whitened.root.shape[-2] - tails.size

        def unwhitened(moves: Array) -> Array:
            of_moments = unwhiten(moves[..., :size, :], lower)
            return engine.xp.concatenate([of_moments, moves[..., size:, :]], -2) if tails.size else of_moments

        return cls(estimate.mean, estimate.scatter, tails, whitened.mapped(unwhitened))

    @property
    def cov(self) -> Float[Array, "*B p p"]:
        """The scatter where there is no covariance."""
        return self.scatter * lifted(self.tails.variance_factor, 2)

    def errors(self) -> tuple[Array, Array, Array]:
        """Of the means, the covariance and the correlations, each shaped like its estimate."""
        of_mean, of_cov, of_rho = self._errors(self._of_covariance(), self.cov)
        return of_mean, namespace(of_cov).where(lifted(self.tails.has_covariance, 2), of_cov, np.nan), of_rho

    def errors_of_scatter(self) -> Array:
        return self._errors(self.spread.mapped(lambda moves: self._split(moves)[0]), self.scatter)[1]

    def error_of_nu(self) -> np.ndarray:
        by_tails = self.spread._replace(flat=None).mapped(lambda moves: self._split(moves)[1])
        return self.tails.error_of_nu(np.asarray(by_tails.errors()))

    def root(self) -> Float[np.ndarray, "*B q k"]:
        """On the host: R, with RRᵀ the covariance of the means and of `cov`'s lower triangle in the data's units."""
        sd = standard_deviations(np.asarray(self.cov))
        units = np.concatenate([np.tile(sd, self.mean.shape[-2]), packed(outer(sd))], -1)
        return self._of_covariance().factor() * units[..., None]

    def _split(self, moves: Array) -> tuple[Array, Array]:
        size = moves.shape[-2] - self.tails.size
        return moves[..., :size, :], moves[..., size:, :]

    def _of_covariance(self) -> Spread:
        rho = correlation(self.scatter)
        return self.spread.mapped(lambda moves: self.tails.for_covariance(*self._split(moves), rho))

    def _errors(self, spread: Spread, cov: Array) -> tuple[Array, Array, Array]:
        of_rho = spread.mapped(partial(of_correlations, rho=correlation(cov)))
        return in_units(spread.errors(), of_rho.errors(), self.mean, cov)


def sampling_on_host(
    engine: Engine,
    kind: str,
    blocks: PatternBlocks,
    model: NormalModel,
    estimate: Distribution,
    slope: Number,
    cluster_products: np.ndarray | None = None,
) -> Sampling:
    """It finds every flat direction. `slope` is the gradient norm, below which a curvature cannot be told from zero."""
    tails = model.tails(estimate, blocks.columns)
    at = estimate.mean, estimate.scatter, tails
    matrix = engine.compile(information, ("expected",))(blocks, model.ridge, *at, expected=kind == "expected")
    weight = np.asarray(blocks.columns.class_weights).sum(-1) + model.ridge
    least = weight * np.clip(3 * slope, 1e-10, 1e-6)
    if estimate.mean.shape[-2] == 1 and not np.any(model.ridge):
        spread = Spread.of(np.asarray(matrix), least)
    else:
        scale = np.asarray(class_scale(blocks, model.ridge, matrix.shape[-1]))
        spread = Spread.of(np.asarray(matrix) * outer(scale), least).mapped(lambda moves: scale[..., None] * moves)
    if cluster_products is not None:
        spread = spread.sandwich(cluster_products)
    elif kind in WEIGHT_POWERS:
        products = engine.compile(score_products, ("power",))(blocks, *at, power=WEIGHT_POWERS[kind])
        spread = spread.sandwich(np.asarray(products))
    return Sampling.of(estimate, engine.to_host(tails), spread)
