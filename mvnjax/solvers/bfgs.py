"""BFGS on the inverse-Cholesky parameters."""

from dataclasses import field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from mvnjax.engines.arrays import choose, dot, inner, namespace, ratio, symmetric
from mvnjax.engines.types import Array, Float
from mvnjax.engines.xla import invert_lower
from mvnjax.likelihood.moments import Moments
from mvnjax.likelihood.normal import NormalProblem, Point
from mvnjax.solvers.interface import Solver, State, as_limit, as_tolerance
from mvnjax.solvers.stopping import Monitor, damped, improves, is_finite
from mvnjax.stored.state import public

_RADIUS = 0.5  # the longest step, per square root of a column, so that none jumps past a maximum
_LINEAR = 0.2  # a step with a larger entry says little about the curvature ahead
_ROOT2 = 2**0.5


class _Memory(NamedTuple):
    trial: Moments  # where the next pass looks
    step: Float[Array, " q"]  # the move to it
    radius: Float[Array, ""]
    inverse_hessian: Float[Array, "q q"]
    monitor: Monitor


@public
class BFGS(Solver[NormalProblem]):
    """BFGS with exact gradients on the mean and the inverse Cholesky factor Δ, where Σ⁻¹ = ΔΔᵀ.

    A step multiplies Δ by a triangular matrix with a log diagonal. Measuring each step against the
    current factor is the preconditioner: progress does not depend on how correlated the columns
    are. Each iteration is one pass over the data. Memory grows as p⁴.

    Attributes:
        tol: The estimated distance from the maximum at which to stop, in standard deviations.
            In float32 it is at least 1e-4.
        max_iter: The most iterations.
    """

    tol: Any = field(default=1e-8, metadata={"converter": as_tolerance})
    max_iter: Any = field(default=10_000, metadata={"converter": as_limit})

    @classmethod
    def floats_needed(cls, p: int, n_classes: int) -> int:
        return super().floats_needed(p, n_classes) + 4 * _size(p, n_classes) ** 2

    def init(self, problem: NormalProblem, start: Moments | None) -> State:
        dtype = problem.dtype
        start = problem.start(start, self.tol)
        size = _size(problem.p, len(start.mean))
        xp = namespace(start.cov)
        memory = _Memory(
            start, xp.zeros(size, dtype), xp.asarray(_RADIUS, dtype), xp.eye(size, dtype=dtype), Monitor.start(dtype)
        )
        return State.before(problem, start, memory)

    def step(self, problem: NormalProblem, state: State) -> State:
        old: _Memory = state.memory
        trial = problem.evaluate(*old.trial)
        before = _descent(state.point)
        after = _descent(trial)
        accepted = improves(problem, state.point, trial, inner(old.step, before + after))
        point, descent = choose(accepted, (trial, after), (state.point, before))

        change = damped(old.step, before - after, before)
        informative = is_finite(trial) & (jnp.abs(old.step).max() < _LINEAR) & (inner(old.step, change) > 0)
        inverse_hessian = bfgs_update(old.inverse_hessian, *choose(informative, (old.step, change), (0, 0)))
        direction = dot(inverse_hessian, descent)
        wanted = jnp.linalg.norm(direction)
        longest = _RADIUS * problem.p**0.5
        radius = jnp.where(accepted, jnp.minimum(2 * old.radius, longest), jnp.linalg.norm(old.step) / 3)
        step = direction * jnp.minimum(1, jnp.minimum(ratio(radius, wanted), ratio(_RADIUS, jnp.abs(direction).max())))

        n_iter = state.n_iter + 1
        gradient = point.gradient_norm()
        monitor = old.monitor.observe(problem, point, old.step, before - after, gradient)
        status = monitor.verdict(problem, point, gradient, wanted, self.tol, n_iter >= self.max_iter)
        return State(
            point,
            n_iter,
            status,
            _Memory(_moved(problem, point, step), step, radius, inverse_hessian, monitor),
        )


def _size(p: int, n_classes: int) -> int:
    return n_classes * p + p * (p + 1) // 2


def _descent(point: Point) -> Float[Array, " q"]:
    """Minus the gradient in the parameters of `_moved`, at a step of zero."""
    row, column = np.tril_indices(len(point.cov))
    entries = point.excess[row, column]
    return jnp.concatenate([point.shift.ravel(), -jnp.where(row == column, entries / _ROOT2, entries)])


def _moved(problem: NormalProblem, point: Point, step: Array) -> Moments:
    """Move the mean, and turn Δᵀ into U Δᵀ for the lower triangular U that the step describes."""
    p = len(point.cov)
    split = point.mean.size
    entries = jnp.zeros_like(point.cov).at[np.tril_indices(p)].set(step[split:])
    factor = jnp.where(np.eye(p, dtype=bool), jnp.exp(entries / _ROOT2), entries)
    lower = dot(point.lower, invert_lower(factor))
    mean = problem.moved(point, step[:split].reshape(point.mean.shape), entries).mean
    return Moments(mean, symmetric(dot(lower, lower.T)))


def bfgs_update(inverse_hessian: Array, step: Array, change: Array) -> Array:
    """The BFGS update; none for a step of zero."""
    curvature = inner(step, change)
    scaled = ratio(step, curvature)
    image = dot(inverse_hessian, change)
    other = (curvature + inner(change, image)) * scaled / 2 - image
    return inverse_hessian + scaled[:, None] * other + other[:, None] * scaled
