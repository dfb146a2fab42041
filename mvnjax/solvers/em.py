"""EM, accelerated by a limited-memory secant correction."""

from collections.abc import Callable
from dataclasses import field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mvnjax.engines.arrays import choose, dot, inner, larger, magnitude, namespace, norm, ratio, smaller
from mvnjax.engines.types import Array, Float, Number
from mvnjax.likelihood.problem import Moments, Move, Point, Problem, as_move, from_move
from mvnjax.likelihood.status import Status
from mvnjax.solvers.interface import Solver, State, as_limit, as_tolerance
from mvnjax.solvers.start import starting_point
from mvnjax.solvers.stopping import Monitor, damped, improves, is_finite
from mvnjax.stored import public

_MEMORY = 8
_LINEAR = 0.3  # a step with a larger entry says little about the curvature ahead
_RETREAT = 0.999  # the share to take of an EM step that ended on a singular matrix


class _History(NamedTuple):
    """L-BFGS's latest secant pairs, newest first, in a form that needs no loop. Rows of zeros do nothing.

    With the steps S and their changes Y as rows, `duals` is T⁻¹S, where T is the lower triangle of SYᵀ
    (Byrd, Nocedal and Schnabel 1994).
    """

    duals: Float[Array, "memory q"]
    changes: Float[Array, "memory q"]  # of the EM step, over each step
    curvatures: Float[Array, " memory"]  # ⟨step, change⟩

    def extended(self, step: Array, change: Array, curvature: Array) -> "_History":
        xp, (duals, changes, curvatures) = namespace(step), (part[:-1] for part in self)
        dual, change = step.ravel() / curvature, change.ravel()
        return _History(
            xp.concatenate([dual[None], duals - dot(duals, change)[:, None] * dual]),
            xp.concatenate([change[None], changes]),
            xp.concatenate([curvature[None], curvatures]),
        )

    def direction(self, descent: Array, guess: Callable[[Array], Array]) -> Array:
        """The inverse curvature times `descent`, with a `guess` at it for what the pairs leave open."""
        shares, shape = dot(self.duals, descent.ravel()), descent.shape
        rest = guess(descent - dot(shares, self.changes).reshape(shape))
        return rest + dot(self.curvatures * shares - dot(self.changes, rest.ravel()), self.duals).reshape(shape)


class _Memory(NamedTuple):
    trial: Moments  # where the next pass looks
    step: Move  # the whitened move to it
    descent: Move  # the plain EM step from the best point
    correction: Float[Array, ""]  # the length of what acceleration added
    radius: Float[Array, ""]
    history: _History
    failures: Array  # plain steps in a row that led nowhere
    monitor: Monitor


@public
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

    tol: Any = field(default=1e-8, metadata={"converter": as_tolerance})
    max_iter: Any = field(default=10_000, metadata={"converter": as_limit})

    def init(self, problem: Problem, start: Moments | None) -> State:
        dtype = problem.dtype
        start = starting_point(problem, start, self.tol)
        zeros = partial(namespace(start.cov).zeros, dtype=dtype)
        pairs, zero = zeros((_MEMORY, start.mean.size + start.cov.size)), zeros(())
        history = _History(pairs, pairs, zeros(_MEMORY))
        still = pairs[0].reshape(-1, problem.p)
        memory = _Memory(start, still, still, zero, zero + _longest(problem), history, zero, Monitor.start(dtype))
        return State.before(start, memory)

    def step(self, problem: Problem, state: State) -> State:
        old: _Memory = state.memory
        trial = problem.evaluate(*old.trial)
        descent, finite, plain = _em_step(trial), is_finite(trial), old.correction == 0
        slope = inner(old.step, old.descent + descent)
        accepted = choose(plain, finite, improves(state.point, trial, slope))
        change = old.descent - descent
        point, descent = choose(accepted, (trial, descent), (state.point, old.descent))

        pair = damped(old.step, change, old.descent)
        curvature = inner(old.step, pair)
        informative = finite & (magnitude(old.step).max() < _LINEAR) & (curvature > np.finfo(pair.dtype).tiny)
        history = choose(informative, old.history.extended(old.step, pair, curvature), old.history)

        direction = history.direction(descent, partial(_lengthened, problem.hidden_odds(point)))
        correction, size = direction - descent, norm(descent)
        wanted, longest = norm(correction), _longest(problem, point.inflation)
        radius = choose(accepted, smaller(2 * old.radius, longest), old.correction / 4)
        # Once the radius has shrunk to a sliver of the EM step, a plain step is as good and cannot fail.
        length = choose(accepted | (radius > 0.1 * size), smaller(wanted, radius), 0)
        failures = choose(plain & ~finite, old.failures + 1, 0)
        step = choose(failures > 0, _RETREAT, 1) * descent + ratio(length, wanted) * correction
        radius = larger(radius, smaller(0.1 * size, longest))

        n_iter = state.n_iter + 1
        monitor = old.monitor.observe(problem, point, old.step, change)
        status = monitor.verdict(problem, point, norm(direction), self.tol, n_iter >= self.max_iter)
        status = choose(failures > 1, Status.singular, status)
        ahead = problem.moved(point, *from_move(step))
        return State(
            point,
            n_iter,
            status,
            _Memory(ahead, step, descent, length, radius, history, failures, monitor),
        )


def _longest(problem: Problem, inflation: Number = 1.0) -> Array:
    """The longest correction. It is short, so that no step leaves the hill that plain EM would climb.

    A covariance that is already thin may have far to shrink.
    """
    return choose(inflation > 1e4, 0.5, min(max(problem.p / 40, 0.1), 0.5))


def _em_step(point: Point) -> Move:
    return as_move(point.shift, point.excess - dot(point.shift.T, point.shift))


def _lengthened(odds: Float[Array, "p p"], step: Move) -> Move:
    """An EM step, with what it falls short by as far as the shares of missing cells tell."""
    p = len(odds)
    more = dot(step, odds)
    return step + namespace(step).concatenate([more[:-p], more[-p:] + more[-p:].T])
