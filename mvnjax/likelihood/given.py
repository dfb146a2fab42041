"""Rows given their observed cells, under a covariance that is shared or each row's own. `low_rank.py` has the rest."""

from typing import NamedTuple

import numpy as np

from mvnjax.engines import engine_of
from mvnjax.engines.arrays import constant, diagonal, diagonal_matrix, dot, namespace
from mvnjax.engines.interface import Dense
from mvnjax.engines.trees import Tree
from mvnjax.engines.types import Array, Bool, Float
from mvnjax.likelihood.factored import beyond_rounding
from mvnjax.stored.state import Stored, public


@public
class LowRank(Stored, Tree):
    """The covariance WWᵀ + diag(ψ), as a pytree that serves as any `cov`. No p × p matrix is formed for a density.

    Attributes:
        loadings: W, (..., p, k).
        noise_variances: ψ, (..., p), each from 0 up.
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


def solve_rows(cov: Float[Array, "... p p"], residual: Float[Array, "n p"], observed: Bool[Array, "n p"]) -> Solved:
    """By the dense form. `residual` is 0 in the missing cells. The matrix is symmetric, and (p, p) or (n, p, p)."""
    found = engine_of(cov, residual).solve_observed(cov[None] if cov.ndim == 2 else cov, residual[:, None], observed)
    flaw = unless_singular(cov, found)
    return Solved(found.expected[:, 0] + flaw[:, None], found.distance[:, 0] + flaw, found.logdet)


def unless_singular(cov: Float[Array, "... p p"], found: Dense) -> Float[Array, " n"]:
    """0, or NaN where the observed part is singular to rounding, so that its inverse has no digits."""
    inflation = constant(found.diagonal * diagonal(cov)).max(-1)
    return namespace(inflation).where(inflation < 0.25 / np.finfo(cov.dtype).eps, 0, np.nan).astype(cov.dtype)


def conditional_covs(cov: Float[Array, "... p p"], observed: Bool[Array, "n p"]) -> Float[Array, "n p p"]:
    """0 wherever a cell is observed. A variance that rounding took below 0 is 0."""
    engine = engine_of(cov, observed)
    covs = engine.conditional_covs(cov[None] if cov.ndim == 2 else cov, observed)
    return covs - diagonal_matrix(constant(engine.xp.minimum(diagonal(covs), 0)))


def conditional_variances(cov: Float[Array, "... p p"], observed: Bool[Array, "n p"]) -> Float[Array, "n p"]:
    return diagonal(conditional_covs(cov, observed))


def is_semidefinite(cov: Covariance) -> Bool[Array, "..."]:
    """Of each covariance, up to rounding."""
    engine = engine_of(*_arrays(cov))
    xp = engine.xp
    if isinstance(cov, LowRank):
        return (cov.noise_variances >= 0).all(-1) & xp.isfinite(cov.loadings).all((-2, -1))
    return xp.isfinite(engine.log_determinants(beyond_rounding(engine.constant(cov))))


def variances_of(cov: Covariance) -> Float[Array, "... p"]:
    return (cov.loadings**2).sum(-1) + cov.noise_variances if isinstance(cov, LowRank) else diagonal(cov)


def _arrays(cov: Covariance) -> tuple[Array, ...]:
    return (cov.loadings, cov.noise_variances) if isinstance(cov, LowRank) else (cov,)
