"""EM, accelerated by a limited-memory secant correction."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from mvnjax.core.arrays import choose, dot, inner, namespace, ratio
from mvnjax.core.problem import Moments, Point, Problem, as_vector, from_vector
from mvnjax.core.result import Status
from mvnjax.solvers.interface import Solver, State, as_limit, as_tolerance
from mvnjax.solvers.monitor import Monitor, damped, improves, is_finite
from mvnjax.solvers.start import starting_point

_MEMORY = 8
_RADIUS = 0.5  # the longest correction, so that no step jumps past an interior maximum
_LINEAR = 0.3  # a step with a larger entry says little about the curvature ahead
_RETREAT = 0.999  # the share to take of an EM step that ended on a singular matrix


class _History(NamedTuple):
    """The latest secant pairs, newest first. Rows of zeros do nothing."""

    steps: Float[Array, "memory q"]
    changes: Float[Array, "memory q"]  # of the EM step, over each of them
    flatness: Float[Array, " memory"]  # 1 / ⟨step, change⟩


class _Memory(NamedTuple):
    trial: Moments  # where the next pass looks
    step: Float[Array, " q"]  # the whitened move to it
    descent: Float[Array, " q"]  # the plain EM step from the best point
    correction: Float[Array, ""]  # the length of what acceleration added
    radius: Float[Array, ""]
    history: _History
    failures: Array  # plain steps in a row that led nowhere
    monitor: Monitor


class EM(Solver):
    """The EM algorithm with safeguarded acceleration. The likelihood never falls.

    In whitened coordinates the EM step is the gradient, so L-BFGS can correct it. A corrected step
    stays within a trust radius and is kept only if the likelihood rises. Each iteration is one pass
    over the data.

    Attributes:
        tol: The estimated distance from the maximum at which to stop, in standard deviations.
            In float32 it is at least 1e-4.
        max_iter: The most iterations.
    """

    tol: Any = eqx.field(default=1e-8, converter=as_tolerance)
    max_iter: Any = eqx.field(default=10_000, converter=as_limit)

    def init(self, problem: Problem, start: Moments | None) -> State:
        dtype = problem.blocks.dtype
        start = starting_point(problem, start, self.tol)
        zeros = partial(namespace(start.cov).zeros, dtype=dtype)
        pairs, zero = zeros((_MEMORY, start.mean.size + start.cov.size)), zeros(())
        history = _History(pairs, pairs, zeros(_MEMORY))
        memory = _Memory(start, pairs[0], pairs[0], zero, zero + _RADIUS, history, zero, Monitor.start(dtype))
        return State.before(start, memory)

    def step(self, problem: Problem, state: State) -> State:
        old: _Memory = state.memory
        trial = problem.evaluate(*old.trial)
        descent, finite, plain = _em_step(trial), is_finite(trial), old.correction == 0
        slope = inner(old.step, old.descent + descent)
        accepted = jnp.where(plain, finite, improves(state.point, trial, slope))
        change = old.descent - descent
        point, descent = choose(accepted, (trial, descent), (state.point, old.descent))

        pair = damped(old.step, change, old.descent)
        curvature = inner(old.step, pair)
        informative = finite & (jnp.abs(old.step).max() < _LINEAR) & (curvature > np.finfo(pair.dtype).tiny)
        newest = _History(old.step, pair, 1 / curvature)
        longer = jax.tree.map(lambda new, rest: jnp.concatenate([new[None], rest[:-1]]), newest, old.history)
        history = choose(informative, longer, old.history)

        correction = _two_loop(history, descent) - descent
        wanted = jnp.linalg.norm(correction)
        radius = jnp.where(accepted, jnp.minimum(2 * old.radius, _RADIUS), old.correction / 4)
        # Once the radius has shrunk to a sliver of the EM step, a plain step is as good and cannot fail.
        length = jnp.where(accepted | (radius > 0.1 * jnp.linalg.norm(descent)), jnp.minimum(wanted, radius), 0)
        failures = jnp.where(plain & ~finite, old.failures + 1, 0)
        step = jnp.where(failures > 0, _RETREAT, 1) * descent + ratio(length, wanted) * correction
        radius = jnp.maximum(radius, jnp.minimum(0.1 * jnp.linalg.norm(descent), _RADIUS))

        n_iter = state.n_iter + 1
        monitor = old.monitor.observe(problem, point, old.step, change)
        proposal = jnp.linalg.norm(descent + correction)
        status = monitor.verdict(problem, point, proposal, self.tol, n_iter >= self.max_iter)
        status = Status.where(failures > 1, Status.singular, status)
        ahead = problem.moved(point, *from_vector(step, problem.blocks.p))
        return State(
            point,
            n_iter,
            status,
            _Memory(ahead, step, descent, length, radius, history, failures, monitor),
        )


def _em_step(point: Point) -> Float[Array, " q"]:
    return as_vector(point.shift, point.excess - dot(point.shift.T, point.shift))


def _two_loop(history: _History, descent: Array) -> Array:
    """The L-BFGS direction (Nocedal 1980)."""

    def remove(rest: Array, pair: _History) -> tuple[Array, Array]:
        product = inner(pair.steps, rest)
        return rest - product * pair.flatness * pair.changes, product

    def restore(direction: Array, pair_and_product: tuple[_History, Array]) -> tuple[Array, None]:
        pair, product = pair_and_product
        return direction + (product - inner(pair.changes, direction)) * pair.flatness * pair.steps, None

    rest, products = lax.scan(remove, descent, history)
    scale = jnp.clip(ratio(1, history.flatness[0] * inner(history.changes[0], history.changes[0])), 1, 100)
    return lax.scan(restore, scale * rest, (history, products), reverse=True)[0]
