"""Derivatives of the estimate by the implicit function rule, for every solver.

At a maximum EM's step F(θ, data) is zero, so θ moves by −H⁻¹ ∂F with H = ∂F/∂θ. Whitened by the estimate, −H is
the observed information, and so symmetric. How the solver got there does not matter, and none of its iterations
are stored.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from mvnjax.engines import xla
from mvnjax.engines.arrays import choose, dot, inner, ratio
from mvnjax.engines.modes import own_rules, varying
from mvnjax.engines.types import Array, Bool, Float
from mvnjax.likelihood.normal import Normal, factor
from mvnjax.likelihood.problem import Moments, Move, Point, Problem

Estimate = tuple[Array, Array, Array]  # mean, cov, loglik

MOST_PRODUCTS = 2_000


@jax.custom_jvp
def with_derivative(problem: Problem, point: Point, converged: Bool[Array, ""]) -> Estimate:
    """The point's mean, covariance and log likelihood as functions of the problem.

    Their derivatives are 0 unless `converged`, and NaN if the linear solve behind them does not finish.
    """
    return point.mean, point.cov, point.loglik


@partial(with_derivative.defjvp, symbolic_zeros=True)
@own_rules()
def _implicit_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Estimate, Estimate]:
    problem, point, converged = primals
    estimate = with_derivative(*primals)  # through this call the rule also gives higher derivatives
    p = problem.p

    # A failed fit is swapped for a harmless one, because 0 · NaN would spoil what it shares with others.
    identity = jnp.eye(p, dtype=point.cov.dtype)
    normal = factor(*choose(converged, Moments(*estimate[:2]), Moments(0 * problem.columns.means, identity)))
    # Without a prior, covariances that no row observes have no slope. A spring holds them, so that H is invertible.
    unseen = (problem.likelihood.pairs.counts == 0) & (problem.ridge == 0)

    def whitened(residual: Array, excess: Array) -> Move:
        half = dot(jnp.vstack([residual / problem.root_share, excess / 2**0.5]), normal.whiten.T)
        return jnp.vstack([half[:-p], dot(normal.whiten, half[-p:])]) / jnp.where(converged, problem.weight, 1)

    def unwhitened(move: Move) -> Moments:
        half = dot(jnp.vstack([move[:-p] / problem.root_share, (move[-p:] + move[-p:].T) / 2**0.5]), normal.lower.T)
        return Moments(half[:-p], dot(normal.lower, half[-p:]))

    @jax.jit
    def information(move: Move) -> Move:
        change = unwhitened(move)
        residual, excess, _ = jax.jvp(lambda at: _sums(problem, factor(*at)), (Moments(*normal[:2]),), (change,))[1]
        spring = dot(dot(normal.cov, jnp.where(unseen, change.cov, 0)), normal.cov) * problem.weight
        bend = whitened(-residual, spring - excess)
        square, skew = bend[-p:], move[-p:] - move[-p:].T
        return jnp.where(converged, jnp.vstack([bend[:-p], (square + square.T + skew) / 2]), move)

    residual, excess, direct = _jvp(lambda data: _sums(data, normal), problem, tangents[0])
    push = jnp.where(converged, whitened(residual, excess), 0)
    solve = partial(_conjugate_gradients, lax.stop_gradient(jnp.where(converged, problem.hidden_odds(point), 0)))
    move = unwhitened(lax.custom_linear_solve(information, push, solve, symmetric=True))
    # At the maximum, the slope of the log likelihood in θ is minus that of the log prior.
    prior_slope = normal.precision - dot(normal.precision * problem.columns.variances, normal.precision)
    indirect = jnp.where(converged, problem.ridge, 0) / 2 * inner(prior_slope, move.cov)
    return estimate, choose(converged, (*move, direct + indirect), (0, 0, 0))


def _sums(problem: Problem, normal: Normal) -> tuple[Array, Array, Array]:
    """The two parts of F, unwhitened and times the weight, and the log likelihood."""
    sums = problem.likelihood.sums(normal)
    return sums.residual, sums.scatter + problem.prior_scatter - problem.weight * normal.cov, -sums.deviance / 2


def _jvp(function: Callable, tree: Any, tangent: Any) -> Any:
    """`jax.jvp`'s tangent, with no work for the leaves that do not move."""
    (leaves, structure), moves = jax.tree.flatten(tree), jax.tree.leaves(tangent)
    moving = {i: move for i, move in enumerate(moves) if not isinstance(move, SymbolicZero)}

    def of_moving(own: dict[int, Array]) -> Any:
        return function(jax.tree.unflatten(structure, [own.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))[1]


class _Search(NamedTuple):
    solution: Move
    residual: Move
    direction: Move
    energy: Array  # of the last residual, in the preconditioner's metric
    products: Array


def _conjugate_gradients(odds: Float[Array, "p p"], product: Callable[[Move], Move], target: Move) -> Move:
    """Solve with a matrix known by its products, preconditioned by `Problem.hidden_odds`. NaN if that fails."""
    p, size, tol = len(odds), jnp.abs(target).max(), np.finfo(target.dtype).eps ** 0.6

    def is_open(search: _Search) -> Array:
        return jnp.abs(search.residual).max() > tol

    def step(search: _Search) -> _Search:
        more = dot(search.residual, odds)
        guess = search.residual + jnp.vstack([more[:-p], more[-p:] + dot(odds, search.residual[-p:])])
        energy = inner(search.residual, guess)
        direction = guess + energy / search.energy * search.direction
        image = product(direction)
        curvature = inner(direction, image)
        length = jnp.where(curvature > 0, energy / curvature, jnp.nan)  # else the point is no strict maximum
        solution, residual = search.solution + length * direction, search.residual - length * image
        return _Search(solution, residual, direction, energy, search.products + 1)

    zero = jnp.zeros_like(target)
    start = varying(_Search(zero, ratio(target, size), zero, jnp.ones_like(size), jnp.zeros((), np.int32)), odds)
    end = xla.repeat(lambda search: is_open(search) & (search.products < MOST_PRODUCTS), step, start)
    return jnp.where(is_open(end), jnp.nan, end.solution * size)
