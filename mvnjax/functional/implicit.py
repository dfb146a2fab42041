"""Derivatives of the estimate by the implicit function rule, for every solver.

At a maximum the slope F(θ, data) is zero, so θ moves by −H⁻¹ ∂F with H = ∂F/∂θ. How the solver got
there does not matter, and none of its iterations are stored.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import cg

from mvnjax.engines.arrays import choose, dot, ratio
from mvnjax.engines.types import Array, Bool, Float
from mvnjax.likelihood.normal import factor
from mvnjax.likelihood.problem import Moments, Point, Problem

Estimate = tuple[Array, Array, Array]  # mean, cov, loglik

_MOST_PRODUCTS = 2_000


@jax.custom_jvp
def with_derivative(problem: Problem, point: Point, converged: Bool[Array, ""]) -> Estimate:
    """The point's mean, covariance and log likelihood as functions of the problem.

    Their derivatives are 0 unless `converged`.
    """
    return point.mean, point.cov, point.loglik


@with_derivative.defjvp
def _implicit_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Estimate, Estimate]:
    problem, point, converged = primals
    estimate = with_derivative(*primals)  # through this call the rule also gives higher derivatives

    # A failed fit is swapped for a harmless one, because 0 · NaN would spoil what it shares with others.
    identity = jnp.eye(problem.p, dtype=point.cov.dtype)
    frame = choose(converged, point, point._replace(lower=identity, whiten=identity, cov=identity))
    moments = choose(converged, Moments(*estimate[:2]), Moments(0 * problem.columns.means, identity))
    fixed = lax.stop_gradient(problem)
    unseen = fixed.likelihood.pairs.counts == 0

    def slope_and_loglik(moments: Moments, problem: Problem) -> tuple[Moments, Array]:
        problem = Problem.of(problem.likelihood, jnp.where(converged, problem.ridge, 1))
        here = problem.evaluate(*moments)
        turn = dot(here.whiten, frame.lower)
        # Covariances that no row observes have no slope. A spring holds them, so that H is invertible.
        spring = dot(dot(frame.lower.T, jnp.where(unseen, moments.cov - frame.cov, 0)), frame.lower)
        return Moments(
            -dot(here.shift * problem.root_share / fixed.root_share, turn),
            (spring - dot(dot(turn.T, here.excess), turn)) / 2**0.5,
        ), here.loglik

    def unwhiten(move: Moments) -> Moments:
        origin = frame._replace(mean=jnp.zeros_like(frame.mean), cov=jnp.zeros_like(frame.cov))
        return fixed.moved(origin, move.mean, (move.cov + move.cov.T) / 2**0.5)

    def curvature(move: Moments) -> Moments:
        bend = jax.jvp(lambda at: slope_and_loglik(at, problem)[0], (moments,), (unwhiten(move),))[1]
        return Moments(bend.mean, (bend.cov + bend.cov.T + move.cov - move.cov.T) / 2)

    _, (push, direct) = jax.jvp(lambda data: slope_and_loglik(moments, data), (problem,), (tangents[0],))
    push = jax.tree.map(lambda part: jnp.where(converged, -part, 0), push)
    solve = partial(_conjugate_gradients, fixed.hidden_odds(frame))
    move = unwhiten(lax.custom_linear_solve(curvature, push, solve, symmetric=True))
    indirect = _prior_slope(problem, moments, move, converged)
    return estimate, choose(converged, (*move, direct + indirect), (0, 0, 0))


def _prior_slope(problem: Problem, moments: Moments, move: Moments, converged: Array) -> Float[Array, ""]:
    """How the log likelihood follows θ. At the maximum its slope is minus that of the log prior."""
    ridge = jnp.where(converged, problem.ridge, 0)
    return ridge / 2 * jax.jvp(lambda cov: problem.penalty(factor(moments.mean, cov)), (moments.cov,), (move.cov,))[1]


def _conjugate_gradients(odds: Float[Array, "p p"], product: Any, target: Moments) -> Moments:
    """Solve with a matrix known by its products, preconditioned by `Problem.hidden_odds`."""
    flat, unravel = ravel_pytree(target)

    def guess(vector: jax.Array) -> Array:
        mean, cov = unravel(vector)
        return vector + ravel_pytree(Moments(dot(mean, odds), dot(cov, odds) + dot(odds, cov)))[0]

    size = jnp.abs(flat).max()
    tol = np.finfo(flat.dtype).eps ** 0.6
    solution, _ = cg(
        lambda vector: ravel_pytree(product(unravel(vector)))[0],
        ratio(flat, size),
        tol=tol,
        maxiter=_MOST_PRODUCTS,
        M=guess,
    )
    return unravel(solution * size)
