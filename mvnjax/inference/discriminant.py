"""Discriminant analysis for rows with missing cells."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from mvnjax.core.rows import class_deviances
from mvnjax.errors import ValidationError


def class_log_probabilities(mean: ArrayLike, cov: ArrayLike, priors: ArrayLike, x: ArrayLike) -> Float[Array, "n G"]:
    """The log probability of each class for each row, given the row's observed cells.

    A row with no value gets the priors. Safe under `jit`, `vmap` and `grad`.

    Args:
        mean: (G, p).
        cov: Positive definite: (p, p) for the linear rule, or (G, p, p) for the quadratic one.
        priors: (G,) shares of the classes.
        x: An (n, p) array with NaN for missing cells.
    """
    parts: list[Any] = [jnp.asarray(part) for part in (mean, cov, priors)]
    means, covs, shares = parts
    square = means.shape[-1:] * 2
    if means.ndim != 2 or covs.shape not in (square, means.shape[:1] + square) or shares.shape != means.shape[:1]:
        raise ValidationError(
            "Need a (G, p) mean, a (p, p) or (G, p, p) cov and (G,) priors, "
            f"but got {means.shape}, {covs.shape} and {shares.shape}."
        )
    return _normalised(class_deviances(means, covs, x), shares)


@jax.jit
def _normalised(deviances: Array, priors: Array) -> Array:
    return jax.nn.log_softmax(jnp.log(priors).astype(deviances.dtype) - deviances / 2)
