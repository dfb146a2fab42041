"""The chart for the derivative of a structured model: its own parameters, in which the Hessian is formed."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from mvnjax.engines import xla
from mvnjax.engines.arrays import choose, dot
from mvnjax.engines.types import Array
from mvnjax.likelihood.model import Maximum


class StructuredChart:
    """The problem is a `StructuredProblem`."""

    def __init__(self, top: Maximum, problem: Any, converged: Array) -> None:
        self._parameters = top.parameters
        self._problem = problem
        self._converged = converged

    def slope(self, problem: Any) -> tuple[Array, Any]:
        problem = choose(self._converged, problem, lax.stop_gradient(problem))  # 0 · NaN would spoil other fits
        found = problem.scored(self._parameters.vector)
        return found.gradient, found

    def response(self, push: Array, found: Any, change: Any) -> Maximum:
        root = xla.cholesky(self._problem.hessian(self._parameters.vector, found))[1]
        root = jnp.where(self._converged & jnp.isfinite(root).all(), root, 0)
        return Maximum(self._parameters._replace(vector=dot(dot(root, push), root)), change.loglik)
