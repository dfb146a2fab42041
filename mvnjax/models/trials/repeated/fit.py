"""`fit_regression`: the model for repeated measures as a pure function."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from mvnjax.engines import xla
from mvnjax.engines.arrays import choose, dot
from mvnjax.engines.modes import in_any_mode, varying
from mvnjax.engines.types import Array, ArrayLike, Bool, Float, Int
from mvnjax.errors import ValidationError
from mvnjax.functional.implicit import at_maximum
from mvnjax.functional.prepare import as_floats
from mvnjax.functional.result import Fits
from mvnjax.likelihood.status import Status
from mvnjax.models.trials.repeated import newton
from mvnjax.models.trials.repeated.custom import CustomForm
from mvnjax.models.trials.repeated.likelihood import Pass, evaluate
from mvnjax.models.trials.repeated.standardise import standardise
from mvnjax.models.trials.repeated.structures import Form, Structure, built_in, check_covariance
from mvnjax.models.trials.repeated.subjects import Subjects
from mvnjax.stored.state import public

_ALIASED = 100  # roundings; a column with less of its square outside the earlier ones cannot be told from them


@public
class RegressionFit(Fits):
    """The result of `fit_regression`. Under `vmap` each field gains a first axis, and `fits[i]` is one fit.

    Attributes:
        coefficients: (k,).
        coefficient_cov: (k, k): their covariance under the model.
        cov: (p, p): that of the visits.
        deviance: −2 log likelihood with its 2π term, restricted under `reml`.
        n_iter: The solver's passes over the data.
        converged: Whether the estimate is within the tolerance of a maximum.
        status: Why the solver stopped. A design with aliased columns is `invalid_input`.
        params: For a `Structure`, the estimate, as a pytree like its start. Otherwise None.
        errors: Their standard errors, likewise.
    """

    coefficients: Float[Array, "*B k"]
    coefficient_cov: Float[Array, "*B k k"]
    cov: Float[Array, "*B p p"]
    deviance: Float[Array, "*B"]
    n_iter: Int[Array, "*B"]
    converged: Bool[Array, "*B"]
    status: Status
    params: Any = None
    errors: Any = None


@in_any_mode()
def fit_regression(
    y: ArrayLike, design: ArrayLike, covariance: str | Structure = "us", *, reml: bool = True
) -> RegressionFit:
    """Regress each subject's outcomes at p visits on its design, safe under `jit`, `vmap` and `grad`.

    It computes in the dtype of `y`, and raises only for a malformed call. The derivatives in `y` and `design` are
    implicit, and 0 for a fit that did not converge.

    Args:
        y: (n, p), with NaN for a missed visit.
        design: (n, p, k). It may hold anything at a missed visit.
        covariance: As in `mmrm`, but for `sp_exp`. Under `jit` a name is static.
        reml: Whether to maximise the restricted likelihood; static too.

    Examples:
        >>> import numpy as np
        >>> import mvnjax
        >>> y = mvnjax.datasets.apple
        >>> design = np.tile(np.eye(2), (len(y), 1, 1))  # a mean for each of two visits
        >>> print(mvnjax.fit_regression(y, design).coefficients.round(1))
        [14.7 49.3]
    """
    check_covariance(covariance)
    y = as_floats(y)
    design = as_floats(design, y.dtype)
    if y.ndim != 2 or design.shape[:-1] != y.shape or not design.size:
        raise ValidationError(
            f"Need y of shape (n, p) and a design of shape (n, p, k), but got {y.shape} and {design.shape}. "
            "Use vmap for a stack of trials."
        )
    name, structure = (covariance, None) if isinstance(covariance, str) else (None, covariance)
    return xla.compile(_fit, ("name", "reml"))(y, design, structure, name=name, reml=bool(reml))


def _fit(y: Array, design: Array, structure: Structure | None, name: str | None, reml: bool) -> RegressionFit:
    _, p, k = design.shape
    observed = ~jnp.isnan(y).T

    def flat(y: Array, design: Array) -> tuple[Array, Array]:
        return jnp.where(observed, y.T, 0).ravel(), jnp.where(observed, design.T, 0).reshape(k, -1)

    def prepared(y: Array, design: Array) -> tuple[Subjects, Any]:
        values, standard = standardise(*flat(y, design), basis, observed.sum(dtype=y.dtype))
        return Subjects(values.reshape(k + 1, p, -1), observed, None), standard

    def form_of(structure: Structure | None, scale: Array) -> Form:
        return built_in(name, p) if structure is None else CustomForm(structure, p, scale)

    fixed = lax.stop_gradient((y, design))
    structure = lax.stop_gradient(structure)
    basis = _orthonormal_basis(flat(*fixed)[1])
    subjects, standard = prepared(*fixed)
    search = newton.solve((subjects,), form_of(structure, standard.scale), reml)
    converged = search.status == Status.converged

    def at(theta: Array, subjects: Subjects, structure: Structure | None, scale: Array) -> Pass:
        return evaluate((subjects,), form_of(structure, scale), reml, theta)

    # A failed fit is cut off on both sides, because 0 · NaN would spoil what it shares with others.
    subjects, standard = prepared(*choose(converged, (y, design), fixed))
    arguments = varying((subjects, structure, standard.scale))
    theta = at_maximum(partial(_NewtonChart, at), search.theta, arguments, converged)
    found = at(theta, *arguments)
    estimate, root = standard.coefficients(found.root)
    root = dot(root, basis.T)
    cov = found.covs[0] * standard.scale**2
    deviance = standard.deviance(found.deviance, reml)
    own = map(form_of(structure, standard.scale).params, (theta, newton.parameter_errors(found, converged)))
    result = RegressionFit(
        dot(basis, estimate), dot(root.T, root), cov, deviance, search.n_iter, converged, search.status, *own
    )
    return choose(converged, result, lax.stop_gradient(result))


def _orthonormal_basis(design: Float[Array, "k N"]) -> Float[Array, "k k"]:
    """NaN if the columns are aliased."""
    products = dot(design, design.T)
    lower, whiten = xla.cholesky(products)
    shares = jnp.diagonal(lower) ** 2 / jnp.diagonal(products)
    return jnp.where(shares.min() > _ALIASED * np.finfo(design.dtype).eps, whiten.T, np.nan)


class _NewtonChart(NamedTuple):
    """The structure's own parameters, in which the pass gives the Hessian."""

    at: Callable[..., Pass]
    theta: Array
    arguments: Any
    converged: Array

    def slope(self, arguments: Any) -> tuple[Array, Pass]:
        found = self.at(self.theta, *arguments)
        return -found.gradient, found

    def response(self, push: Array, found: Pass, change: Pass) -> Array:
        root = jnp.where(self.converged, newton.inverse_root(found), 0)
        return dot(dot(root, push), root)
