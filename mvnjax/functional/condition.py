"""`condition` and `expected_moments`: the parts from which mixtures, filters and EM are built."""

from collections.abc import Callable
from dataclasses import field
from functools import partial
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mvnjax.engines import xla
from mvnjax.engines.arrays import constant, dot, on_host, outer, ratio, standard_deviations, symmetric
from mvnjax.engines.modes import in_any_mode
from mvnjax.engines.preferences import in_strips
from mvnjax.engines.trees import Tree
from mvnjax.engines.types import Array, ArrayLike, Bool, Float
from mvnjax.errors import ValidationError
from mvnjax.functional.broadcast import Given, described, per_covariance, takes_kernels
from mvnjax.functional.prepare import as_floats
from mvnjax.likelihood import low_rank
from mvnjax.likelihood.factored import Normal, factor_any
from mvnjax.likelihood.given import (
    Covariance,
    LowRank,
    as_matrix,
    conditional_covs,
    conditional_variances,
    is_semidefinite,
    unless_singular,
)
from mvnjax.likelihood.t_density import log_densities
from mvnjax.solvers.interface import as_ridge
from mvnjax.stored.state import Stored, public


@public
class Conditional(Stored, Tree):
    """The result of `condition`: each row's distribution given its observed cells. A pytree.

    Attributes:
        mean: (..., p): the observed cells as they were, and expectations in the others.
        log_prob: (...): the log density of the observed cells, as from `log_prob`.
    """

    mean: Float[Array, "... p"]
    log_prob: Float[Array, "..."]
    _cov: Covariance = field(repr=False)
    _observed: Bool[Array, "... p"] = field(repr=False)

    @property
    @in_any_mode("rows")
    def variance(self) -> Float[Array, "... p"]:
        """(..., p); 0 in an observed cell. It is computed when it is read."""
        return xla.compile(_spread, ("is_whole",))(self._cov, self._observed, is_whole=False)

    @property
    @in_any_mode("rows")
    def cov(self) -> Float[Array, "... p p"]:
        """(..., p, p); 0 in an observed cell's row and column. It too is computed when it is read."""
        return xla.compile(_spread, ("is_whole",))(self._cov, self._observed, is_whole=True)


def _spread(cov: Covariance, observed: Array, is_whole: bool) -> Array:
    if isinstance(cov, LowRank):
        return per_covariance(low_rank.conditional_covs if is_whole else low_rank.conditional_variances, cov, observed)
    spread = conditional_covs if is_whole else conditional_variances

    def of_rows(cov: Array, observed: Array) -> Array:
        return spread(cov, observed) if cov.ndim > 2 else in_strips(lambda seen: (spread(cov, seen), ()), observed)[0]

    return per_covariance(of_rows, cov, observed)


@in_any_mode("rows")
def condition(mean: ArrayLike, cov: ArrayLike | LowRank, x: ArrayLike, mask: ArrayLike | None = None) -> Conditional:
    """Each row's normal distribution given its observed cells. The arguments are those of `log_prob`.

    Examples:
        >>> import numpy as np
        >>> import mvnjax
        >>> found = mvnjax.condition(np.zeros(2), np.array([[1.0, 0.5], [0.5, 1.0]]), np.array([2.0, np.nan]))
        >>> print(found.mean.round(2), found.variance.round(2))
        [2. 1.] [0.   0.75]
    """
    given = Given.of("condition", mean, cov, x, mask)
    solved = given.solved()
    densities = log_densities(solved.distance, solved.logdet, given.counts(), given.values.shape[-1])
    # The covariance gets all the rows' axes, of length 1 if need be, so that those of a `vmap` line up with theirs.
    rank = given.values.ndim
    parts = given.cov

    def lifted(array: Array, ndim: int) -> Array:
        return jnp.asarray(array)[(None,) * (ndim - array.ndim)]

    if isinstance(parts, LowRank):
        parts = LowRank(lifted(parts.loadings, rank + 1), lifted(parts.noise_variances, rank))
    else:
        parts = lifted(parts, rank + 1)
    return Conditional(given.filled(solved), densities, parts, jnp.asarray(given.observed))


@in_any_mode()
def expected_moments(
    mean: ArrayLike,
    cov: ArrayLike | LowRank,
    x: ArrayLike,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    *,
    ridge: ArrayLike = 0.0,
    prior: ArrayLike | None = None,
) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
    """The mean and covariance of the rows, with expectations for what is missing: one step of plain EM.

    A row with no value counts, and expects `mean` and `cov`. If all weights are 0, those come back.

    Args:
        mean: (p,). For the components of a mixture, use `vmap`.
        cov: (p, p), or a `LowRank`.
        x: An (n, p) array with NaN for missing cells.
        weights: (n,), from 0 up, such as a component's responsibilities.
        mask: As in `log_prob`.
        ridge: As in `fit`: the weight, in rows, of a prior with uncorrelated columns.
        prior: (p,), its variances. By default they are those of the observed cells under the weights, or `cov`'s for a
            column that has none. A mixture should give the whole table's, since a component's own can shrink to 0.

    Examples:
        >>> import numpy as np
        >>> import mvnjax
        >>> x = np.array([[2.0, np.nan], [0.0, 1.0]])
        >>> mean, cov = mvnjax.expected_moments(np.zeros(2), np.array([[1.0, 0.5], [0.5, 1.0]]), x)
        >>> print(mean.round(2), np.diag(cov).round(3))
        [1. 1.] [1.    0.375]
    """
    given = Given.of("expected_moments", mean, cov, x, mask)
    matrix = as_matrix(given.cov)
    shape = given.values.shape
    weights = jnp.ones(shape[:1], given.dtype) if weights is None else as_floats(weights, given.dtype)
    if (given.mean.ndim, matrix.ndim, len(shape), weights.shape) != (1, 2, 2, shape[:1]):
        raise ValidationError(
            f"Need a (p,) mean, a (p, p) covariance, an (n, p) table and (n,) weights, but got {given.mean.shape}, "
            f"{described(given.cov)}, {shape} and {weights.shape}. Use vmap for several."
        )
    weights = jnp.where(weights >= 0, weights, np.nan)
    shares = ratio(weights, weights.sum())

    matrix = jnp.asarray((matrix + matrix.T) / 2)
    observed = given.observed

    def by_elimination() -> tuple[Array, Array]:
        return xla.compile(_by_elimination)(matrix, given.residual(), observed, shares)

    if takes_kernels(*shape):
        normal = factor_any(given.mean[None], matrix)
        branches: list[Callable[[], tuple[Array, Array]]] = [
            partial(_by_kernels, given._replace(cov=matrix), normal, shares),
            by_elimination,
        ]
        is_thin = normal.is_nearly_singular()
        residuals, spread = branches[int(is_thin)]() if on_host(is_thin) else xla.switch(xla.largest(is_thin), branches)
    else:
        residuals, spread = by_elimination()
    shift = dot(shares, residuals)
    centred = residuals - shift
    moved = symmetric(dot(centred.T * shares, centred) + spread)
    if prior is None and isinstance(ridge, Real) and ridge == 0:
        return given.mean + shift, moved
    ridge, prior = _checked_prior(given, matrix, shares, ridge, prior)
    return given.mean + shift, moved + ratio(ridge, ridge + weights.sum()) * (jnp.diag(prior) - moved)


def _checked_prior(given: Given, cov: Array, shares: Array, ridge: Any, prior: Any) -> tuple[Array, Array]:
    """Inside a trace, a ridge or a variance below 0 becomes NaN."""
    ridge = as_floats(as_ridge(ridge) if on_host(ridge) else ridge, given.dtype)
    if prior is None:
        present = given.observed * shares[:, None]
        residual = given.residual()
        center = ratio((present * residual).sum(0), present.sum(0))
        prior = ratio((present * (residual - center) ** 2).sum(0), present.sum(0))
        prior = jnp.where(prior > (4 * np.finfo(given.dtype).eps * center) ** 2, prior, jnp.diagonal(cov))
    prior = as_floats(prior, given.dtype)
    if (ridge.shape, prior.shape) != ((), given.mean.shape):
        raise ValidationError(
            f"ridge must be one number and prior {len(cov)} variances, "
            f"but they have shapes {ridge.shape} and {prior.shape}."
        )
    if on_host(prior) and (prior < 0).any():
        raise ValidationError("prior holds variances, so none may be below 0.")
    return jnp.where(ridge >= 0, ridge, np.nan), jnp.where(prior >= 0, prior, np.nan)


def _by_elimination(cov: Array, residual: Array, observed: Array, shares: Array) -> tuple[Array, Array]:
    """The rows' expected residuals, and the mean of their conditional covariances."""
    sd = constant(standard_deviations(cov))
    sd = jnp.where(sd > 0, sd, 1)
    rho = cov / outer(sd)

    def of_strip(residual: Array, observed: Array, shares: Array) -> tuple[Array, Any]:
        found = xla.solve_observed(rho[None], (residual / sd)[:, None], observed, shares)
        expected = jnp.where(observed, residual, found.expected[:, 0] * sd)
        return expected + unless_singular(rho, found)[:, None], found.unknown

    expected, unknown = in_strips(of_strip, residual, observed, shares)
    flaw = jnp.where(is_semidefinite(cov[None]), 0, np.nan).astype(cov.dtype)
    return expected + flaw, unknown[0] * outer(sd) + (shares.sum() == 0) * cov


def _by_kernels(given: Given, normal: Normal, shares: Array) -> tuple[Array, Array]:
    """The same for a heavy table. The slope of log|Σ_OO| is P, so whichever kernel serves the density adds up the P."""
    of_incomplete = shares * ~given.observed.all(1)

    def mean_logdet(matrix: Array) -> tuple[Array, Array]:
        solved = given._replace(cov=matrix).solved()
        return dot(of_incomplete, solved.logdet), given.filled(solved) - given.mean

    precision, residuals = jax.grad(mean_logdet, has_aux=True)(given.cov)
    lower = normal.lower
    incomplete = 1 - dot(shares, given.observed.all(1).astype(given.dtype))
    # Σ − ΣPΣ would lose the thin directions. In whitened coordinates there are none.
    unknown = incomplete * jnp.eye(len(lower), dtype=lower.dtype) - dot(dot(lower.T, precision), lower)
    return residuals, dot(dot(lower, unknown), lower.T)
