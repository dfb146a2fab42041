"""When a step counts as progress and when to stop, for solvers that move in whitened coordinates."""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from mvnjax.core.arrays import choose, inner, larger, namespace, norm, ratio, standard_deviations, when
from mvnjax.core.problem import Point, Problem
from mvnjax.core.result import Status

_LOCAL = 1e-2  # steps shorter than this tell the curvature at the maximum
_PATIENCE = 10  # steps without a smaller gradient, once it is down to rounding


class Precision(NamedTuple):
    """What a dtype can reach."""

    tol: float  # the tightest tolerance to aim for
    promise: float  # the distance that counts as converged when rounding stops the solver
    singular: float  # the variance inflation at which a covariance counts as singular
    suspect: float  # the same, for a solver that rounding has stopped


@cache
def precision_of(dtype: np.dtype) -> Precision:
    return Precision(0.0, 1e-6, 1e13, 1e6) if dtype == np.float64 else Precision(1e-4, 1e-3, 1e5, 1e4)


def rounding(point: Point) -> Float[Array, ""]:
    """A generous size for the rounding error of the objective and of the whitened gradient."""
    return 4 * np.finfo(point.cov.dtype).eps * len(point.cov) * point.inflation


def improves(old: Point, new: Point, slope: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether `new` is no worse than `old`. `slope` is the mean rate of descent between them.

    Near the maximum the objective changes by less than its rounding error, but the slope is still
    accurate, and so decides.
    """
    rise = new.objective - old.objective
    unclear = abs(rise) <= rounding(new) * (1 + abs(new.objective))
    return is_finite(new) & choose(unclear, slope > 0, rise < 0)


def is_finite(point: Point) -> Bool[Array, ""]:
    return abs(point.objective + point.inflation) < np.inf


def damped(step: Array, change: Array, descent: Array) -> Array:
    """A change of gradient, mixed so that its curvature along the step is positive (Powell 1978)."""
    expected, seen = inner(step, descent), inner(step, change)
    mix = choose(seen < 0.1 * expected, ratio(0.9 * expected, expected - seen), 1)
    return mix * change + (1 - mix) * descent


class Monitor(NamedTuple):
    """A small gradient shows a short way to go only once multiplied by the inverse curvature.

    That is 1 / (1 − the rate of plain EM). `amplification` is the largest that any step has shown.
    """

    amplification: Float[Array, ""]
    smallest: Float[Array, ""]  # gradient so far
    idle: Float[Array, ""]  # steps since then
    jitter: Float[Array, ""]  # the largest entry of an EM step since then, in standard deviations

    @classmethod
    def start(cls, dtype: np.dtype) -> "Monitor":
        return cls(*np.array([1, np.inf, 0, 0], dtype))

    def observe(self, problem: Problem, point: Point, step: Array, change: Array) -> "Monitor":
        """Take in the latest step, the change of gradient over it, and the best point after it."""
        noise, length, response, size = rounding(point), norm(step), norm(change), point.gradient_norm()
        short, drowned = length < _LOCAL, size <= 10 * noise
        curvature = larger(inner(step, change), 0.1 * length * response)
        shown = choose((response > noise) | ~short, length**2 / curvature, 1)
        # A long step usually makes the past irrelevant. But where the likelihood levels off towards a
        # singular matrix, the gradient drowns in rounding, and only long steps show how flat it is.
        amplification = choose(short | drowned, choose(shown > self.amplification, shown, self.amplification), 1)

        stuck = drowned & (size >= 0.9 * self.smallest)
        jitter = when(stuck, lambda: larger(self.jitter, _largest_move(problem, point)), 0 * self.idle)
        return Monitor(amplification, choose(stuck, self.smallest, size), stuck * (self.idle + 1), jitter)

    def verdict(self, problem: Problem, point: Point, proposal: Array, tol: ArrayLike, out_of_steps: Array) -> Status:
        """The status at `point`, where `proposal` is the length of the solver's own next step."""
        dtype, reach = point.cov.dtype, precision_of(point.cov.dtype)
        amplification = larger(self.amplification, problem.slowest)
        distance = larger(proposal, amplification * point.gradient_norm())

        # Rounding stops a nearly singular fit along the thin directions, which hardly show in the
        # entries of μ and Σ. Those entries are what the promise is about.
        entries = amplification * larger(self.jitter, np.finfo(dtype).eps)
        stuck = choose(point.inflation > reach.suspect, Status.singular, Status.stalled)
        stuck = choose((entries <= reach.promise) & (distance <= _LOCAL), Status.converged, stuck)

        status = choose(out_of_steps, Status.max_iter, Status.running)
        status = choose(self.idle >= _PATIENCE, stuck, status)
        status = choose(distance <= larger(tol, reach.tol), Status.converged, status)
        status = choose(point.inflation > reach.singular, Status.singular, status)
        return choose(is_finite(point), status, Status.invalid_input)


def _largest_move(problem: Problem, point: Point) -> Float[Array, ""]:
    """The largest entry of an EM step, in standard deviations."""
    sd, (mean, cov) = standard_deviations(point.cov), problem.moved(point, point.shift, point.excess)
    return abs(namespace(sd).vstack([mean - point.mean, (cov - point.cov) / sd[:, None]]) / sd).max()
