"""The likelihood pass: −2 log likelihood and the expected sums, which give EM and the gradient."""

from typing import Any, NamedTuple

from mvnjax.engines import engine_of
from mvnjax.engines.arrays import choose, flat, inner, one_hot, symmetric
from mvnjax.engines.types import Array, Float, Int
from mvnjax.likelihood.conditioning import by_problem, condition
from mvnjax.likelihood.factored import Normal
from mvnjax.patterns.lanes import Kernel
from mvnjax.patterns.stack import Arrays, Block, Stack


class Sums(NamedTuple):
    """Weighted sums over the rows, with r = y − μ and expectations given the observed cells."""

    deviance: Float[Array, "*B"]  # −2 log likelihood, without the 2π term
    residual: Float[Array, "*B G p"]  # E[r], by class
    scatter: Float[Array, "*B p p"]  # E[rrᵀ]
    loglik: Float[Array, "*B"]  # minus half the deviance, unless the model has changed that to suit its prior
    profiled: Any = ()  # numbers that the pass has set to their best, such as the t's degrees of freedom


def expected_sums(normal: Normal, stack: Stack) -> Sums:
    """One pass over the blocks."""
    deviance, residual, scatter = stack.total(_block_sums, normal, [(), normal.mean.shape, normal.cov.shape])
    return Sums(deviance, residual, symmetric(scatter), -deviance / 2)


def _block_sums(normal: Normal, block: Block, kernels: tuple[Kernel, ...]) -> Arrays:
    engine = engine_of(normal.cov, block.values)
    *problems, n_classes, _ = normal.mean.shape
    given = condition(normal, block, kernels, "sum", distances=False)
    assert given.cov is not None
    by_row = (*problems, -1)
    weights, classes = block.weights.reshape(by_row), block.classes.reshape(by_row)
    total, scatter = weighted_sums(by_problem(given.residual, tuple(problems)), weights, classes, n_classes)
    # The rows' distances add up to tr Ω rrᵀ. Only the dense form gives them one by one.
    distances = inner(given.distance.reshape(by_row), weights)
    if kernels:
        distances = choose(normal.is_nearly_singular(), distances, inner(flat(normal.precision), flat(scatter)))
    logdets = inner(given.logdet.reshape(by_row), engine.add_up(block.weights).reshape(by_row))
    return logdets + distances, total, scatter + given.cov


def weighted_sums(
    residual: Float[Array, "*B p n"], weights: Float[Array, "*B n"], classes: Int[Array, "*B n"], n_classes: int
) -> tuple[Float[Array, "*B G p"], Float[Array, "*B p p"]]:
    """Of r by class, and of rrᵀ."""
    engine = engine_of(residual, weights)
    membership = weights[..., None, :]
    if n_classes > 1:
        membership = membership * one_hot(classes, n_classes)
    return engine.dot(residual, membership.mT).mT, engine.weighted_products(residual, weights)
