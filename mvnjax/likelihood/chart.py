"""The chart for the derivative of a mean and covariance: coordinates whitened by the estimate."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from mvnjax.engines import xla
from mvnjax.engines.arrays import choose, dot
from mvnjax.engines.conjugate import solve_by_products
from mvnjax.engines.packing import packing
from mvnjax.engines.types import Array
from mvnjax.likelihood.factored import Normal, factor
from mvnjax.likelihood.information import holding_unseen, information_at
from mvnjax.likelihood.model import Maximum, Move
from mvnjax.likelihood.moments import Moments, as_move
from mvnjax.likelihood.tails import Tails
from mvnjax.likelihood.whitened import basis_scale


class WhitenedChart:
    """F is EM's step, so the information is symmetric here, and near the identity. The problem is a `NormalProblem`."""

    def __init__(self, top: Maximum, problem: Any, converged: Array) -> None:
        # A failed fit is swapped for a harmless one, because 0 · NaN would spoil what it shares with others.
        harmless = Moments(0 * problem.columns.means, jnp.eye(problem.p, dtype=problem.dtype))
        self._normal = factor(*choose(converged, top.parameters, harmless))
        self._problem = problem
        self._converged = converged
        self._profiled = top.profiled

    def slope(self, problem: Any) -> tuple[Move, Any]:
        residual, excess, *others = _unwhitened_slope(problem, self._normal)
        return self._whitened(residual, excess), others

    def response(self, push: Move, found: Any, change: Any) -> Maximum:
        problem = self._problem
        normal = self._normal
        # The linearised pass keeps each pattern's inverse, so a product with the information inverts nothing.
        tangent = jax.linearize(lambda at: _unwhitened_slope(problem, factor(*at)), Moments(normal.mean, normal.cov))[1]
        # Without a prior, covariances that no row observes have no slope. A penalty holds them where they are.
        unseen = (problem.blocks.pairs.counts == 0) & (problem.ridge == 0)

        def information(move: Move) -> Move:
            step = self._unwhitened(move)
            residual, excess, *_ = tangent(step)
            penalty = dot(dot(normal.cov, jnp.where(unseen, step.cov, 0)), normal.cov) * problem.weight
            return self._whitened(-residual, penalty - excess)

        point = problem.unevaluated(Moments(normal.mean, normal.cov))._replace(
            whiten=normal.whiten, profiled=self._profiled
        )
        preconditioner = lax.stop_gradient(problem).preconditioner(lax.stop_gradient(point))
        step = self._unwhitened(solve_by_products(information, preconditioner, push, self._converged))
        loglik, profiled = change
        *_, more_loglik, more_profiled = tangent(step)
        loglik += jnp.where(problem.ridge > 0, more_loglik, 0)  # without a prior it has no slope in the parameters
        return Maximum(step, loglik, jax.tree.map(jnp.add, profiled, more_profiled))

    def _whitened(self, residual: Array, excess: Array) -> Move:
        problem = self._problem
        whiten = self._normal.whiten
        half = dot(jnp.vstack([residual / problem.root_share, excess]), whiten.T)
        move = as_move(half[: -problem.p], dot(whiten, half[-problem.p :]))
        return move / jnp.where(self._converged, problem.weight, 1)

    def _unwhitened(self, move: Move) -> Moments:
        problem = self._problem
        lower = self._normal.lower
        shift, change = problem.split(move)
        half = dot(jnp.vstack([shift / problem.root_share, (change + change.T) / 2]), lower.T)
        return Moments(half[: -problem.p], dot(lower, half[-problem.p :]))


class FormedChart(WhitenedChart):
    """For the normal with few columns. The information is formed by one pass, and factored."""

    def response(self, push: Move, found: Any, change: Any) -> Maximum:
        problem = self._problem
        normal = self._normal
        row, column, place = packing(problem.p)
        scale = basis_scale(problem.p).astype(problem.dtype)
        matrix = information_at(normal, problem.blocks, problem.ridge, Tails())
        matrix += holding_unseen(normal.lower, problem.blocks, problem.ridge)
        root = xla.cholesky(jnp.where(self._converged, matrix, jnp.eye(len(matrix), dtype=matrix.dtype)))[1]

        shift, excess = problem.split(push * problem.weight)
        slope = jnp.concatenate([(shift * problem.root_share).ravel(), excess[row, column] * scale])
        means, entries = jnp.split(dot(dot(root, slope), root), [shift.size])
        whitened = (entries * scale * (1 + (row == column)).astype(problem.dtype))[place]
        step = Moments(
            dot(means.reshape(shift.shape), normal.lower.T), dot(dot(normal.lower, whitened), normal.lower.T)
        )
        # At the maximum, the log likelihood's slope balances the prior's.
        by_prior = problem.ridge * normal.precision - dot(
            dot(normal.precision, problem.prior_scatter), normal.precision
        )
        return Maximum(step, change[0] + (by_prior * step.cov).sum() / 2, change[1])


def _unwhitened_slope(problem: Any, normal: Normal) -> tuple[Array, Array, Array, Any]:
    """The two parts of F, times the weight, the log likelihood and what the pass has profiled."""
    sums = problem.sums(normal)
    return (
        sums.residual,
        sums.scatter + problem.prior_scatter - problem.weight * normal.cov,
        sums.loglik,
        sums.profiled,
    )
