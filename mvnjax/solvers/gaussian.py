"""A normal distribution in unconstrained parameters."""

from typing import Any
from weakref import WeakValueDictionary

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from mvnjax.engines.arrays import dot, symmetric
from mvnjax.engines.modes import in_any_mode
from mvnjax.engines.types import Array, ArrayLike, Float
from mvnjax.engines.xla import cholesky, float_dtype, invert_lower
from mvnjax.errors import ValidationError
from mvnjax.likelihood.normal import NormalProblem, Point
from mvnjax.stored.state import Stored, public


@public
class Gaussian(Stored, eqx.Module):
    """A mean and covariance to train: every value of the fields gives a valid distribution.

    The precision is Σ⁻¹ = ΔΔᵀ with Δ upper triangular.

    Attributes:
        mean: (p,), or (G, p) for one mean per class.
        log_diagonal: The logarithms of Δ's diagonal.
        off_diagonal: The entries above Δ's diagonal, column by column.
    """

    mean: Float[Array, "*G p"]
    log_diagonal: Float[Array, " p"]
    off_diagonal: Float[Array, " pairs"]

    @classmethod
    @in_any_mode()
    def from_moments(cls, mean: ArrayLike, cov: ArrayLike) -> "Gaussian":
        """The parameters of a mean and a positive definite covariance."""
        mean = jnp.asarray(mean)
        cov = jnp.asarray(cov)
        if mean.ndim not in (1, 2) or cov.shape != mean.shape[-1:] * 2:
            raise ValidationError(f"Need a (p,) mean and a (p, p) cov, but got {mean.shape} and {cov.shape}.")
        dtype = float_dtype(cov.dtype)
        whiten = cholesky(cov.astype(dtype))[1]
        return cls(mean.astype(dtype), jnp.log(jnp.diagonal(whiten)), whiten[np.tril_indices(len(cov), -1)])

    @property
    @in_any_mode()
    def cov(self) -> Float[Array, "p p"]:
        """The covariance, exactly symmetric."""
        if id(self) in _HOLDING_ERRORS:
            raise ValidationError(
                "This Gaussian holds the standard error of each field, and no covariance follows from those. For the "
                "errors of cov, apply the delta method to params_cov, or use mvnjax.standard_errors."
            )
        lower = invert_lower(inverse_factor(self.log_diagonal, self.off_diagonal).T)
        return symmetric(dot(lower, lower.T))


_HOLDING_ERRORS: WeakValueDictionary[int, Gaussian] = WeakValueDictionary()  # a field would change the pytree's shape


def mark_as_errors(tree: Any) -> None:
    """Make each `Gaussian` in a pytree of standard errors refuse to give a `cov`."""
    for node in jax.tree.leaves(tree, lambda node: isinstance(node, Gaussian)):
        if isinstance(node, Gaussian):
            _HOLDING_ERRORS[id(node)] = node


def inverse_factor(log_diagonal: Array, off_diagonal: Array) -> Float[Array, "p p"]:
    """Δ."""
    return jnp.diag(jnp.exp(log_diagonal)).at[np.tril_indices(len(log_diagonal), -1)].set(off_diagonal).T


def flatten(gaussian: Gaussian) -> Float[Array, " q"]:
    """θ = (μ, log diag Δ, the entries above Δ's diagonal)."""
    return jnp.concatenate([gaussian.mean.ravel(), gaussian.log_diagonal, gaussian.off_diagonal])


def unflatten(theta: Float[Array, " q"], p: int) -> Gaussian:
    """The inverse of `flatten`, with a (G, p) mean."""
    split = len(theta) - p * (p + 1) // 2
    return Gaussian(theta[:split].reshape(-1, p), theta[split : split + p], theta[split + p :])


def evaluate_parameters(problem: NormalProblem, theta: Float[Array, " q"]) -> tuple[Point, Float[Array, " q"]]:
    """One pass at a flattened `Gaussian`, and the gradient of the objective in it."""
    gaussian = unflatten(theta, problem.p)
    point = problem.evaluate(gaussian.mean, gaussian.cov)
    by_factor = dot(point.excess, point.lower.T)
    gradient = Gaussian(
        -dot(point.shift * problem.root_share, point.whiten),
        jnp.diagonal(by_factor * point.whiten),
        by_factor[np.tril_indices(len(by_factor), -1)],
    )
    return point, flatten(gradient)
