"""A given normal distribution at rows with missing cells: densities, expectations, draws and classes."""

import jax
import jax.numpy as jnp

from mvnjax.engines import xla, xla_engine
from mvnjax.engines.arrays import namespace, on_host
from mvnjax.engines.modes import in_any_mode
from mvnjax.engines.types import Array, ArrayLike, Float, Number
from mvnjax.errors import ValidationError
from mvnjax.functional.broadcast import Given
from mvnjax.functional.prepare import as_blocks, as_floats, as_table, check_moments
from mvnjax.inference.classes import log_probabilities
from mvnjax.likelihood.factored import beyond_rounding, factor_any
from mvnjax.likelihood.given import LowRank, as_matrix, is_semidefinite
from mvnjax.likelihood.rows import Conditioner
from mvnjax.likelihood.student import as_nu
from mvnjax.likelihood.sums import expected_sums
from mvnjax.likelihood.t_density import log_densities
from mvnjax.patterns.build import Reading
from mvnjax.patterns.pattern_blocks import PatternBlocks
from mvnjax.patterns.placement import place


@in_any_mode()
def neg2_loglik(
    mean: ArrayLike, cov: ArrayLike | LowRank, x: ArrayLike | PatternBlocks, *, mask: ArrayLike | None = None
) -> Float[Array, ""]:
    """−2 log likelihood of the observed cells, without the 2π term.

    The sum over rows of log|Σ_OO| + r_Oᵀ Σ_OO⁻¹ r_O. It is differentiable in `mean`, `cov` and `x`,
    and NaN if `cov` is indefinite, a row's observed part of it is singular, or a cell is infinite.

    Args:
        mean: As in `log_prob`; for blocks (p,), or (G, p) if they have groups.
        cov: As in `log_prob`; for blocks one covariance.
        x: An (n, p) array with NaN for missing cells, or blocks from `prepare`.
        mask: (n, p), True where a cell is observed. It may be traced.

    Examples:
        >>> import numpy as np
        >>> import mvnjax
        >>> mean, cov = np.zeros(2), np.array([[1.0, 0.5], [0.5, 1.0]])
        >>> x = np.array([[2.0, np.nan], [0.0, 1.0]])
        >>> print(f"{mvnjax.neg2_loglik(mean, cov, x):.2f}")
        5.05
    """
    if not isinstance(x, PatternBlocks):
        given = Given.of("neg2_loglik", mean, cov, x, mask)
        is_one_normal = not isinstance(given.cov, LowRank) and (given.mean.ndim, given.cov.ndim) == (1, 2)
        if not (is_one_normal and given.values.ndim == 2 and on_host(given.observed)):  # else patterns can be summed
            solved = given.solved()
            return (solved.distance + solved.logdet).sum()
    blocks = as_blocks(x, Reading(), mask=mask)
    return _neg2_loglik(*check_moments(mean, as_matrix(cov) if isinstance(cov, LowRank) else cov, blocks), blocks)


@xla.compile
def _neg2_loglik(mean: Array, cov: Array, blocks: PatternBlocks) -> Array:
    mean, cov = (part.astype(blocks.dtype) for part in blocks.columns.standardise(mean, (cov + cov.T) / 2))
    normal = factor_any(mean, cov)
    value = expected_sums(normal, blocks.stack).deviance + 2 * blocks.columns.log_jacobian()
    return jnp.where(blocks.columns.valid & is_semidefinite(cov[None])[0], value, jnp.nan)


@in_any_mode("rows")
def log_prob(
    mean: ArrayLike, cov: ArrayLike | LowRank, x: ArrayLike, *, mask: ArrayLike | None = None, nu: Number | None = None
) -> Float[Array, "..."]:
    """The log density of each row's observed cells, with the 2π term. A row with no value gets 0.

    The leading axes of the arguments broadcast, and the result has them all.

    Args:
        mean: (..., p).
        cov: (..., p, p), or a `LowRank`. It may be singular, but a row whose observed part of it is gets NaN. So do the
            rows of one that is indefinite.
        x: (..., p), with NaN for missing cells.
        mask: (..., p), True where a cell is observed. It may be traced, and the other cells may hold anything.
        nu: The degrees of freedom of a t distribution, of which `cov` is then the scatter.

    Examples:
        >>> import numpy as np
        >>> import mvnjax
        >>> mean, cov = np.zeros(2), np.array([[1.0, 0.5], [0.5, 1.0]])
        >>> x = np.array([[2.0, np.nan], [0.0, 1.0]])
        >>> [round(value, 2) for value in mvnjax.log_prob(mean, cov, x).tolist()]
        [-2.92, -2.36]
    """
    given = Given.of("log_prob", mean, cov, x, mask)
    solved = given.solved()
    return log_densities(solved.distance, solved.logdet, given.counts(), given.values.shape[-1], as_nu(nu))


@in_any_mode("rows")
def conditional_mean(
    mean: ArrayLike, cov: ArrayLike | LowRank, x: ArrayLike, *, mask: ArrayLike | None = None
) -> Float[Array, "... p"]:
    """`x` with each missing cell replaced by its expectation given the row's observed cells.

    Observed cells are returned as they are, and a row with no value gets the mean. The arguments are
    those of `log_prob`.

    Examples:
        >>> import numpy as np
        >>> import mvnjax
        >>> mean, cov = np.zeros(2), np.array([[1.0, 0.5], [0.5, 1.0]])
        >>> x = np.array([[2.0, np.nan], [0.0, 1.0]])
        >>> print(mvnjax.conditional_mean(mean, cov, x)[0].round(2))
        [2. 1.]
    """
    given = Given.of("conditional_mean", mean, cov, x, mask)
    return given.filled(given.solved())


@in_any_mode("rows")
def conditional_sample(
    key: jax.Array,
    mean: ArrayLike,
    cov: ArrayLike | LowRank,
    x: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    nu: Number | None = None,
) -> Float[Array, "... p"]:
    """`x` with each row's missing cells drawn jointly, given its observed ones.

    For a fixed `key` the draw is differentiable in `mean`, `cov` and `x`. For many draws, `vmap` over
    keys. The other arguments are those of `log_prob`.

    Examples:
        >>> import jax
        >>> import numpy as np
        >>> import mvnjax
        >>> mean, cov = np.zeros(2), np.array([[1.0, 0.5], [0.5, 1.0]])
        >>> x = np.array([[2.0, np.nan], [0.0, 1.0]])
        >>> drawn = mvnjax.conditional_sample(jax.random.key(0), mean, cov, x)
        >>> float(drawn[0, 0]), bool(np.isfinite(drawn).all())
        (2.0, True)
    """
    given = Given.of("conditional_sample", mean, cov, x, mask)
    # Matheron's rule: an unconditional draw, corrected to agree with the observed cells.
    moved = given._replace(mean=given.mean + _unconditional(key, given))
    drawn = moved.filled(moved.solved())
    if (nu := as_nu(nu)) is None:
        return drawn
    # Given its observed cells a row is t on ν + k df: the normal's spread times the root of (ν + d) / χ².
    solved = given.solved()
    filled = given.filled(solved)
    is_normal = jnp.isinf(nu)
    finite = jnp.where(is_normal, 1, nu).astype(given.dtype)
    squares = jax.random.chisquare(jax.random.fold_in(key, 1), finite + given.counts(), dtype=given.dtype)
    spread = jnp.where(is_normal, 1, jnp.sqrt((finite + solved.distance) / squares))
    return filled + (drawn - filled) * spread[..., None]


def _unconditional(key: jax.Array, given: Given) -> Array:
    """A draw around 0 for each row."""
    shape = given.values.shape
    normals = jax.random.normal(key, shape, given.dtype)
    if isinstance(given.cov, LowRank):
        loadings, noise = given.cov.loadings, given.cov.noise_variances
        scores = jax.random.normal(jax.random.fold_in(key, 2), (*shape[:-1], loadings.shape[-1]), given.dtype)
        return _times(loadings, scores) + normals * jnp.where(noise == 0, 0, jnp.sqrt(jnp.where(noise == 0, 1, noise)))
    return _times(jnp.vectorize(_root, signature="(p,p)->(p,p)")(given.cov), normals)


def _root(cov: Array) -> Array:
    """The Cholesky factor. A singular matrix is first moved by its rounding."""
    cov = (cov + cov.T) / 2
    is_definite = jnp.isfinite(xla.cholesky(xla.constant(cov))[1][-1, -1])
    return xla.cholesky(jnp.where(is_definite, cov, beyond_rounding(cov)))[0]


def _times(matrices: Array, vectors: Array) -> Array:
    return jnp.einsum("...ij,...j->...i", matrices, vectors, precision="highest")


@in_any_mode("rows")
def class_log_probabilities(mean: ArrayLike, cov: ArrayLike, priors: ArrayLike, x: ArrayLike) -> Float[Array, "n G"]:
    """The log probability of each class for each row, given the row's observed cells.

    A row with no value gets the priors. Safe under `jit`, `vmap` and `grad`.

    Args:
        mean: (G, p).
        cov: Positive definite: (p, p) for the linear rule, or (G, p, p) for the quadratic one.
        priors: (G,) shares of the classes.
        x: An (n, p) array with NaN for missing cells.

    Examples:
        >>> import numpy as np
        >>> import mvnjax
        >>> means, x = np.array([[0.0, 0.0], [2.0, 2.0]]), np.array([[2.0, np.nan]])
        >>> print(np.exp(mvnjax.class_log_probabilities(means, np.eye(2), np.array([0.5, 0.5]), x)).round(2))
        [[0.12 0.88]]
    """
    if isinstance(x, PatternBlocks):
        raise ValidationError("class_log_probabilities needs the (n, p) array itself. Blocks do not keep its rows.")
    table, observed, dtype = as_table(x)
    means, covs, shares = (as_floats(array, dtype) for array in (mean, cov, priors))
    count = shares.shape
    p = observed.shape[1]
    if len(count) != 1 or means.shape != (*count, p) or covs.shape not in ((p, p), (*count, p, p)):
        raise ValidationError(
            f"These data need a (G, {p}) mean, a ({p}, {p}) or (G, {p}, {p}) cov and (G,) priors, "
            f"but got {means.shape}, {covs.shape} and {shares.shape}."
        )
    conditioner = Conditioner(xla_engine(), observed, place(xla_engine(), observed), dtype)
    values = namespace(observed, table.values).where(observed, table.values, 0)
    return jnp.asarray(log_probabilities(conditioner, means, covs, shares, values))
