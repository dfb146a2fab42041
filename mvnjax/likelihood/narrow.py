"""Many rows under one covariance, with holes that are not known until the program runs.

Each row takes the dense form on the narrower side of its pattern: Σ on its observed columns, or Ω on its missing ones.
That is at most an eighth of the work for any share of holes, and needs no sorting.
"""

import jax
import jax.numpy as jnp
import numpy as np

from mvnjax.engines import xla
from mvnjax.engines.arrays import dot
from mvnjax.engines.types import Array, Bool, Float
from mvnjax.likelihood.factored import factor_any
from mvnjax.likelihood.given import Solved, solve_rows
from mvnjax.patterns.traced import marked_columns


def solve_by_narrow_sides(
    cov: Float[Array, "p p"], residual: Float[Array, "n p"], observed: Bool[Array, "n p"]
) -> Solved:
    """As `solve_rows`, which takes over near a singular matrix."""
    normal = factor_any(residual[:1], cov)
    is_thin = xla.largest(normal.is_nearly_singular())

    def quick() -> Solved:
        return _by_sides(cov, normal.precision, normal.logdet, residual, observed)

    # Without the checkpoint, a derivative would make room for the dense form's inverses in either branch.
    return xla.switch(is_thin, [quick, lambda: jax.checkpoint(solve_rows)(cov, residual, observed)])


def _by_sides(cov: Array, precision: Array, logdet: Array, residual: Array, observed: Array) -> Solved:
    p = observed.shape[1]
    slots = np.arange(p // 2, dtype=np.int32)
    from_observed = 2 * observed.sum(1, np.int32, keepdims=True) <= p
    is_chosen = observed == from_observed
    so_far = jnp.cumsum(is_chosen, 1, np.int32)
    columns = marked_columns(so_far, len(slots))
    is_used = slots < so_far[:, -1:]

    entries = ((from_observed * np.int32(p) + columns) * p)[..., None] + columns[:, None]
    matrices = xla.take(jnp.stack([precision, cov]).ravel(), entries)
    vectors = _along_rows(jnp.where(from_observed, residual, dot(residual, precision)), columns, is_used)
    found = xla.solve_observed(matrices, vectors[:, None], is_used)
    solved = _along_rows(found.solved[:, 0], jnp.maximum(so_far - 1, 0), is_chosen)

    filled = residual - solved  # from the missing side. It minimises rᵀΩr, so that form hardly feels its rounding
    distance = jnp.where(from_observed[:, 0], found.distance[:, 0], (dot(filled, precision) * filled).sum(1))
    expected = jnp.where(from_observed, dot(solved, cov), filled)
    return Solved(expected, distance, found.logdet + jnp.where(from_observed[:, 0], 0, logdet))


def _along_rows(values: Array, columns: Array, is_wanted: Array) -> Array:
    return jnp.where(is_wanted, jnp.take_along_axis(values, columns, 1, mode="promise_in_bounds"), 0)
