"""The chart for the derivative of the factor model."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from mvnjax.engines import xla
from mvnjax.engines.arrays import choose, dot
from mvnjax.engines.conjugate import solve_by_products
from mvnjax.engines.modes import varying
from mvnjax.engines.types import Array
from mvnjax.likelihood.model import Maximum, Move, Parameters


class FactorChart:
    """The solver's whitened moves, in which the information is near the identity.

    They have k (k + 1) more coordinates than the model, for the scores' moments and for rotations. A penalty on the
    part of a move that lies along the loadings removes just those, and changes no solution.
    """

    def __init__(self, top: Maximum, problem: Any, converged: Array) -> None:
        self._parameters = top.parameters
        self._problem = problem
        self._converged = converged
        self._fixed, parameters = lax.stop_gradient((problem, top.parameters))
        self._point = self._fixed.evaluate(*parameters)
        still = varying(jnp.zeros(problem.move_size, problem.dtype), converged)
        self._unwhiten = jax.linearize(lambda move: self._fixed.after(self._point, move), still)[1]
        self._whiten = jax.linear_transpose(self._unwhiten, still)

    def slope(self, problem: Any) -> tuple[Move, Array]:
        problem = choose(self._converged, problem, lax.stop_gradient(problem))  # 0 · NaN would spoil other fits
        objective, gradient = jax.value_and_grad(_objective)(self._parameters, problem)
        return -self._whiten(gradient)[0], -objective * problem.weight

    def response(self, push: Move, found: Array, change: Array) -> Maximum:
        hessian = jax.linearize(lambda at: jax.grad(_objective)(at, self._problem), self._parameters)[1]
        loadings = self._point.coefficients[:-1] / (self._point.noise * self._fixed.noise_unit) ** 0.5
        axes = dot(xla.cholesky(dot(loadings, loadings.T))[1], loadings)

        def information(move: Move) -> Move:
            along = dot(dot(self._fixed.split(move)[0], axes.T), axes).ravel()
            penalty = jnp.pad(along, (0, len(move) - len(along)))
            return self._whiten(hessian(self._unwhiten(move)))[0] + penalty

        move = solve_by_products(information, self._fixed.preconditioner(self._point), push, self._converged)
        return Maximum(self._unwhiten(move), change)


def _objective(parameters: Parameters, problem: Any) -> Array:
    return problem.objective(*parameters)[0]
