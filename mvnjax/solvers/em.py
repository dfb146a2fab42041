"""EM, accelerated by a limited-memory secant correction."""

from collections.abc import Callable
from dataclasses import field
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mvnjax.engines import engine_of
from mvnjax.engines.arrays import (
    choose,
    inner,
    larger,
    lifted,
    magnitude,
    matvec,
    namespace,
    norm,
    ratio,
    smaller,
    vecmat,
)
from mvnjax.engines.precision import precision_of
from mvnjax.engines.types import Array, Float, Int, Number
from mvnjax.likelihood.model import Move, Parameters, Problem
from mvnjax.likelihood.status import Status
from mvnjax.solvers.interface import Solver, State, as_limit, as_tolerance
from mvnjax.solvers.stopping import Monitor, damped, improves, is_finite
from mvnjax.stored.state import public

_MEMORY = 8
_SLOTS = np.arange(_MEMORY, dtype=np.int32)
_LINEAR = 0.3  # a step with a larger entry says little about the curvature ahead
_RETREAT = 0.999  # the share to take of an EM step that ended on a singular matrix
_SHORTER = 0.3  # the same for a scoring step that did not gain, each time
_MOST_SHORTENINGS = 30


class _History(NamedTuple):
    """L-BFGS's latest secant pairs in a ring, in a form that needs no loop. Rows of zeros do nothing.

    With the steps S and their changes Y as rows, newest first, T is the lower triangle of SYᵀ (Byrd, Nocedal and
    Schnabel 1994).
    """

    steps: Float[Array, "*B memory q"]
    changes: Float[Array, "*B memory q"]  # of the EM step, over each step
    inverse: Float[Array, "*B memory memory"]  # T⁻¹
    curvatures: Float[Array, "*B memory"]  # ⟨step, change⟩
    added: Int[Array, "*B"]  # pairs so far

    def extended(self, wanted: Array, step: Move, change: Move, curvature: Float[Array, "*B"]) -> "_History":
        """With this pair in the place of the oldest, where it is wanted. The old history is given up."""
        engine = engine_of(step)
        place = choose(wanted, self.added % _MEMORY, -1)
        slot = lifted(place) == _SLOTS
        column = engine.xp.where(slot, -1, matvec(self.inverse, matvec(self.steps, change))) / -lifted(curvature)
        inverse = engine.with_row(self.inverse, place, 0 * self.curvatures)
        return _History(
            engine.with_row(self.steps, place, step),
            engine.with_row(self.changes, place, change),
            engine.with_row(inverse.mT, place, column).mT,
            engine.xp.where(slot, lifted(curvature), self.curvatures),
            choose(wanted, self.added + 1, self.added),
        )

    def direction(self, descent: Move, guess: Callable[[Move], Move]) -> Move:
        """The inverse curvature times `descent`, with a `guess` at it for what the pairs leave open."""
        shares = matvec(self.inverse, matvec(self.steps, descent))
        rest = guess(descent - vecmat(shares, self.changes))
        return rest + vecmat(vecmat(self.curvatures * shares - matvec(self.changes, rest), self.inverse), self.steps)


class _Memory(NamedTuple):
    trial: Parameters  # where the next pass looks
    step: Move  # the whitened move to it
    descent: Move  # the plain EM step from the best point
    correction: Float[Array, "*B"]  # the length of what acceleration added
    radius: Float[Array, "*B"]
    history: _History
    failures: Array  # plain steps in a row that led nowhere
    monitor: Monitor


@public
class EM(Solver[Problem]):
    """The EM algorithm with safeguarded acceleration.

    In whitened coordinates the EM step is the gradient, so L-BFGS can correct it. A corrected step
    stays within a trust radius and is kept only if the objective rises. Each iteration is one pass
    over the data. With a ridge the objective is the penalised likelihood, so `loglik` itself can fall.

    Attributes:
        tol: The estimated distance from the maximum at which to stop, in standard deviations.
            In float32 it is at least 1e-4.
        max_iter: The most iterations.
    """

    tol: Any = field(default=1e-8, metadata={"converter": as_tolerance})
    max_iter: Any = field(default=10_000, metadata={"converter": as_limit})

    runs_on_numpy: ClassVar[bool] = True
    algorithm: ClassVar[str] = "em"

    def init(self, problem: Problem, start: Parameters | None) -> State:
        start = problem.start(start, self.tol)
        problems = np.shape(problem.weight)
        zeros = partial(namespace(*start).zeros, dtype=problem.dtype)
        size = problem.move_size
        still = zeros((*problems, size))
        zero = zeros(problems)
        ring = (*problems, _MEMORY)
        pairs = zeros((*ring, size)), zeros((*ring, size))
        history = _History(*pairs, zeros((*ring, _MEMORY)), zeros(ring), zeros(problems, dtype=np.int32))
        monitor = Monitor.start(problem.dtype)
        return State.before(
            problem, start, _Memory(start, still, still, zero, zero + _longest(problem), history, zero, monitor)
        )

    def step(self, problem: Problem, state: State) -> State:
        old: _Memory = state.memory
        trial = problem.evaluate(*old.trial)
        descent = problem.em_step(trial)
        finite = is_finite(trial)
        plain = old.correction == 0
        slope = inner(old.step, old.descent + descent)
        accepted = choose(plain & problem.em_always_gains, finite, improves(problem, state.point, trial, slope))
        change = old.descent - descent
        point, descent = choose(accepted, (trial, descent), (state.point, old.descent))

        pair = damped(old.step, change, old.descent)
        curvature = inner(old.step, pair)
        informative = finite & (magnitude(old.step).max(-1) < _LINEAR) & (curvature > precision_of(pair.dtype).tiny)
        history = old.history.extended(informative, old.step, pair, curvature)

        direction = history.direction(descent, problem.preconditioner(point))
        correction = direction - descent
        size = norm(descent)
        wanted = norm(correction)
        longest = _longest(problem, point.inflation)
        radius = choose(accepted, smaller(2 * old.radius, longest), old.correction / 4)
        # Once the radius has shrunk to a sliver of the EM step, a plain step is as good and cannot fail.
        length = choose(accepted | (radius > 0.1 * size), smaller(wanted, radius), 0)
        failures = choose(plain & ~accepted, old.failures + 1, 0)
        share = choose(failures > 0, _RETREAT, 1) if problem.em_always_gains else _SHORTER**failures
        step = lifted(share) * descent + lifted(ratio(length, wanted)) * correction
        radius = larger(radius, smaller(0.1 * size, longest))

        n_iter = state.n_iter + 1
        gradient = point.gradient_norm()
        monitor = old.monitor.observe(problem, point, old.step, change, gradient)
        status = monitor.verdict(problem, point, gradient, norm(direction), self.tol, n_iter >= self.max_iter)
        most, reason = (1, Status.singular) if problem.em_always_gains else (_MOST_SHORTENINGS, Status.stalled)
        status = choose(failures > most, reason, status)
        ahead = problem.after(point, step)
        return State(
            point,
            n_iter,
            status,
            _Memory(ahead, step, descent, length, radius, history, failures, monitor),
        )


DEFAULT_SOLVER = EM()


def _longest(problem: Problem, inflation: Number = 1.0) -> Array:
    """The longest correction. It is short, so that no step leaves the hill that plain EM would climb.

    A covariance that is already thin may have far to shrink.
    """
    return choose(inflation > 1e4, 0.5, min(max(problem.p / 40, 0.1), 0.5))
