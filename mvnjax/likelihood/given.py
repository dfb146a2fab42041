"""Rows given their observed cells, under a covariance that is shared, each row's own, or of low rank."""

from typing import NamedTuple

import numpy as np

from mvnjax.engines import engine_of
from mvnjax.engines.arrays import diagonal, dot, indicator, namespace
from mvnjax.engines.packing import packing
from mvnjax.engines.trees import Tree
from mvnjax.engines.types import Array, Bool, Float
from mvnjax.likelihood.scores import ColumnTerms, packed_products
from mvnjax.stored.state import Stored, public


@public
class LowRank(Stored, Tree):
    """The covariance WWᵀ + diag(ψ), as a pytree that serves as any `cov`. No p × p matrix is formed for a density.

    Attributes:
        loadings: W, (..., p, k).
        noise_variances: ψ, (..., p), each above 0.
    """

    loadings: Float[Array, "... p k"]
    noise_variances: Float[Array, "... p"]


Covariance = Float[Array, "... p p"] | LowRank


class Solved(NamedTuple):
    residual: Float[Array, "n p"]  # expected, in the missing cells
    distance: Float[Array, " n"]  # r_Oᵀ Σ_OO⁻¹ r_O
    logdet: Float[Array, " n"]  # log|Σ_OO|


def as_matrix(cov: Covariance) -> Float[Array, "... p p"]:
    if not isinstance(cov, LowRank):
        return cov
    identity = np.eye(cov.loadings.shape[-2], dtype=cov.loadings.dtype)
    return dot(cov.loadings, cov.loadings.mT) + cov.noise_variances[..., None] * identity


def solve_rows(cov: Covariance, residual: Float[Array, "n p"], observed: Bool[Array, "n p"]) -> Solved:
    """`residual` is 0 in the missing cells. A matrix is symmetric, and (p, p) or (n, p, p)."""
    if isinstance(cov, LowRank):
        return _by_scores(cov, residual, observed)
    found = engine_of(cov, residual).solve_observed(cov[None] if cov.ndim == 2 else cov, residual[:, None], observed)
    solved = found.solved[:, 0]
    expected = dot(solved, cov) if cov.ndim == 2 else (solved[..., None] * cov).sum(1)
    return Solved(expected, found.distance[:, 0], found.logdet)


def _by_scores(cov: LowRank, residual: Array, observed: Array) -> Solved:
    """The distance is a sum of squares, which does not cancel as rᵀΨ⁻¹r − bᵀz would."""
    xp = namespace(cov.loadings, residual)
    present = indicator(observed, residual.dtype)
    scores = _column_terms(cov).scores(residual, present)
    expected = dot(scores.mean.T, cov.loadings.T)
    distance = dot(((residual - expected) * present) ** 2, 1 / cov.noise_variances) + (scores.mean**2).sum(0)
    return Solved(expected, distance, scores.logdet + dot(present, xp.log(cov.noise_variances)))


def _column_terms(cov: LowRank) -> ColumnTerms:
    xp = namespace(cov.loadings, cov.noise_variances)
    return ColumnTerms.of(xp.pad(cov.loadings.T, [(0, 1), (0, 0)]), cov.noise_variances)


def conditional_covs(cov: Covariance, observed: Bool[Array, "n p"]) -> Float[Array, "n p p"]:
    """0 wherever a cell is observed."""
    xp = namespace(observed, *_arrays(cov))
    if isinstance(cov, LowRank):
        of_scores = _score_covs(cov, observed)[packing(cov.loadings.shape[1]).place].transpose(2, 0, 1)
        covs = dot(dot(cov.loadings, of_scores), cov.loadings.T) + xp.diag(cov.noise_variances)
    else:
        errors = prediction_errors(cov, observed)
        covs = dot(errors.mT, dot(cov, errors))
    return xp.where(observed[:, None] | observed[..., None], 0, (covs + covs.mT) / 2)


def conditional_variances(cov: Covariance, observed: Bool[Array, "n p"]) -> Float[Array, "n p"]:
    if isinstance(cov, LowRank):
        row, column, _ = packing(cov.loadings.shape[1])
        products = packed_products(cov.loadings.T, cov.loadings.T) * (1 + (row != column))[:, None].astype(np.float32)
        variances = dot(_score_covs(cov, observed).T, products) + cov.noise_variances
    else:
        errors = prediction_errors(cov, observed)
        variances = (errors * dot(cov, errors)).sum(1)
    return namespace(variances).where(observed, 0, variances)


def prediction_errors(cov: Float[Array, "... p p"], observed: Bool[Array, "n p"]) -> Float[Array, "n p p"]:
    """E = I − PΣ. The conditional covariance EᵀΣE feels E's rounding only to second order, unlike Σ − ΣPΣ."""
    engine = engine_of(cov, observed)
    n, p = observed.shape
    no_rows = engine.xp.zeros((n, 0, p), cov.dtype)
    precision = engine.solve_observed(cov[None] if cov.ndim == 2 else cov, no_rows, observed).precision
    return np.eye(p, dtype=cov.dtype) - dot(precision, cov)


def _score_covs(cov: LowRank, observed: Array) -> Float[Array, "entries n"]:
    present = indicator(observed, cov.loadings.dtype)
    return _column_terms(cov).scores(0 * present, present).cov


def is_definite(cov: Covariance) -> Bool[Array, "..."]:
    """Of each covariance. A `LowRank` must have positive noise."""
    engine = engine_of(*_arrays(cov))
    xp = engine.xp
    if isinstance(cov, LowRank):
        return (cov.noise_variances > 0).all(-1) & xp.isfinite(cov.loadings).all((-2, -1))
    return xp.isfinite(engine.log_determinants(engine.constant(cov)))


def variances_of(cov: Covariance) -> Float[Array, "... p"]:
    return (cov.loadings**2).sum(-1) + cov.noise_variances if isinstance(cov, LowRank) else diagonal(cov)


def _arrays(cov: Covariance) -> tuple[Array, ...]:
    return (cov.loadings, cov.noise_variances) if isinstance(cov, LowRank) else (cov,)
