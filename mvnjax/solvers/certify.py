"""Checking a point against the maximum, for solvers that cannot judge their own distance from it."""

from typing import NamedTuple

import jax.numpy as jnp

from mvnjax.engines.types import Array, Float
from mvnjax.likelihood.moments import Moments
from mvnjax.likelihood.normal import NormalProblem, Point
from mvnjax.likelihood.status import Status
from mvnjax.solvers.drive import solve
from mvnjax.solvers.em import EM

PRECISE_EM = EM(tol=1e-10)


class Shortfall(NamedTuple):
    status: Status  # of the climb to the maximum
    loglik: Float[Array, ""]  # how far the penalised log likelihood is below it
    distance: Float[Array, ""]  # in standard deviations, over the entries that the data identify


def shortfall(problem: NormalProblem, point: Point, top: Point, status: Status) -> Shortfall:
    sd = jnp.sqrt(jnp.diagonal(top.cov))
    cov = jnp.where(problem.blocks.pairs.counts > 0, (point.cov - top.cov) / sd / sd[:, None], 0)
    distance = jnp.maximum(jnp.abs((point.mean - top.mean) / sd).max(), jnp.abs(cov).max())
    return Shortfall(status, (point.objective - top.objective) * problem.weight, distance)


def certify(problem: NormalProblem, point: Point) -> Shortfall:
    """Climb on from the point by EM, and measure the way."""
    top = solve(PRECISE_EM, problem, Moments(point.mean, point.cov))
    return shortfall(problem, point, top.point, top.status)
