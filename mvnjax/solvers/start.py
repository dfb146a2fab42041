"""Where the iterative solvers begin."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from mvnjax.core.arrays import dot, ratio, symmetric
from mvnjax.core.problem import Moments, Problem


def starting_point(problem: Problem, start: Moments | None, tol: ArrayLike) -> Moments:
    """The caller's start, or the observed means and variances, moved a little off any symmetry.

    Symmetric data can hold a solver on a saddle point. After this nudge the way off the saddle is
    visible above `tol`, and a solver that only ever assumes positive curvature has to take it.
    """
    columns = problem.blocks.columns
    n_classes, p = columns.means.shape
    noise = np.random.default_rng(0).uniform(-1, 1, (n_classes + p, p))
    noise = (noise + np.sign(noise)).astype(problem.blocks.dtype)
    largest = 0.01 / p**0.5
    if start is None:
        between = ratio((columns.counts * columns.means**2).sum(0), columns.counts.sum(0))
        start, size = Moments(columns.means, jnp.diag(jnp.maximum(1 - between, 1e-4))), jnp.asarray(largest)
    else:
        size = jnp.clip(1e3 * jnp.asarray(tol), 1e-7, largest)
    sd = jnp.sqrt(jnp.diagonal(start.cov))
    size = size.astype(sd.dtype)
    mix = jnp.eye(p, dtype=sd.dtype) + size * jnp.tril(noise[:p]) * sd[:, None] / sd
    return Moments(start.mean + size * sd * noise[p:], symmetric(dot(dot(mix, start.cov), mix.T)))
