"""Where the iterative solvers begin, for a mean and covariance."""

from functools import cache

import numpy as np

from mvnjax.engines import engine_of
from mvnjax.engines.arrays import choose, diagonal, diagonal_matrix, dot, namespace, standard_deviations, symmetric
from mvnjax.engines.precision import precision_of
from mvnjax.engines.types import Array, Number
from mvnjax.likelihood.moments import Moments
from mvnjax.patterns.columns import Columns
from mvnjax.patterns.pattern_blocks import PatternBlocks

_SAFE_EIGENVALUE = 0.1


def starting_point(blocks: PatternBlocks, start: Moments | None, tol: Number) -> Moments:
    """The caller's start or one from the observed moments, moved a little off any symmetry.

    Symmetric data can hold a solver on a saddle point. After this nudge the way off the saddle is
    visible above `tol`, and a solver that only ever assumes positive curvature has to take it.
    """
    columns = blocks.columns
    xp = namespace(columns.means)
    dtype = columns.means.dtype
    n_classes, p = columns.means.shape[-2:]
    size = 0.01 / p**0.5
    if start is None:
        start = Moments(
            columns.means,
            safe_start(
                columns.without_dropped(blocks.pairs.products, 1),
                1e-4 * choose(columns.variances > 0, columns.variances, 1),
            ),
        )
    else:
        size = xp.clip(1e3 * xp.maximum(tol, precision_of(dtype).tol), 1e-7, size).astype(dtype)
    sd = standard_deviations(start.cov)[..., None, :]
    noise = _noise(n_classes, p).astype(dtype)
    mix = np.eye(p, dtype=dtype) + size * noise[:p] * sd.mT / sd
    return Moments(start.mean + size * sd * noise[p:], symmetric(dot(dot(mix, start.cov), mix.mT)))


def uncorrelated(columns: Columns) -> Moments:
    """The observed means and variances."""
    return Moments(columns.means, diagonal_matrix(columns.variances))


def safe_start(cov: Array, least_variance: Number = 1e-4) -> Array:
    """The pairwise covariance if it is far from singular, which saves passes, and else its diagonal.

    A start near a singular matrix could lie beyond the interior maximum.
    """
    xp = namespace(cov)
    cholesky = engine_of(cov).cholesky
    variances = diagonal_matrix(xp.maximum(diagonal(cov), least_variance))
    safe = xp.isfinite(cholesky(cov - _SAFE_EIGENVALUE * variances)[1][..., -1:, -1:])
    return xp.where(safe, cov, variances)


@cache
def _noise(n_classes: int, p: int) -> np.ndarray:
    """Fixed numbers between 1 and 2 in size: a lower triangle, then a row for each mean."""
    noise = np.random.default_rng(0).uniform(-1, 1, (p + n_classes, p))
    return np.tril(noise + np.sign(noise))
