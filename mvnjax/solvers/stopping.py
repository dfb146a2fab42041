"""When a step counts as progress and when to stop, for solvers that move in whitened coordinates."""

from typing import NamedTuple

import numpy as np

from mvnjax.engines.arrays import choose, inner, larger, lifted, magnitude, norm, ratio, when
from mvnjax.engines.precision import Precision, precision_of
from mvnjax.engines.types import Array, Bool, Float, Number, Truth
from mvnjax.likelihood.model import Evaluated, Problem
from mvnjax.likelihood.status import Status, first_that_holds

_LOCAL = 1e-2  # steps shorter than this tell the curvature at the maximum
_PATIENCE = 10  # steps without a smaller gradient, once it is down to rounding
_NOISE_MARGIN = 10  # a gradient within this many rounding errors of zero says nothing
_PROGRESS = 0.9  # a gradient must fall below this share of the smallest so far to count as smaller
_LEAST_COSINE = 0.1  # between a step and its change of gradient; a smaller one would overstate the slowdown
_ADRIFT = 300  # long steps; of 1,300 small and holey tables, none with a maximum and few complete rows took 100
_THIN = 100  # an inflation from which such steps count as the way to a singular matrix


def rounding(problem: Problem, point: Evaluated) -> Float[Array, "*B"]:
    """A generous size for the rounding error of the objective and of the whitened gradient."""
    return 4 * precision_of(problem.dtype).eps * problem.p * point.inflation


def improves(problem: Problem, old: Evaluated, new: Evaluated, slope: Float[Array, "*B"]) -> Bool[Array, "*B"]:
    """Whether `new` is no worse than `old`. `slope` is the mean rate of descent between them.

    Near the maximum the objective changes by less than its rounding error, but the slope is still
    accurate, and so decides.
    """
    rise = new.objective - old.objective
    unclear = magnitude(rise) <= rounding(problem, new) * (1 + magnitude(new.objective))
    return is_finite(new) & choose(unclear, slope > 0, rise < 0)


def is_finite(point: Evaluated) -> Bool[Array, "*B"]:
    return magnitude(point.objective + point.inflation) < np.inf


def damped(step: Array, change: Array, descent: Array) -> Array:
    """A change of gradient, mixed so that its curvature along the step is positive (Powell 1978)."""
    expected = inner(step, descent)
    seen = inner(step, change)
    mix = choose(seen < 0.1 * expected, ratio(0.9 * expected, expected - seen), 1)
    return lifted(mix) * change + lifted(1 - mix) * descent


class Monitor(NamedTuple):
    """What the steps so far show about the distance to the maximum.

    A small gradient shows a short way to go only once multiplied by the inverse curvature, which is
    1 / (1 − the rate of plain EM).
    """

    slowdown: Float[Array, "*B"]  # the largest inverse curvature that a step has shown
    smallest: Float[Array, "*B"]  # gradient so far
    idle: Float[Array, "*B"]  # steps since then
    jitter: Float[Array, "*#B"]  # the largest entry of an EM step since then, in standard deviations
    long_steps: Float[Array, "*B"]  # so far

    @classmethod
    def start(cls, dtype: np.dtype) -> "Monitor":
        return cls(*np.array([1, np.inf, 0, 0, 0], dtype))

    def observe(self, problem: Problem, point: Evaluated, step: Array, change: Array, size: Array) -> "Monitor":
        """Take in the latest step, the change of gradient over it, and the best point with its gradient's `size`."""
        noise = rounding(problem, point)
        length = norm(step)
        response = norm(change)
        is_short = length < _LOCAL
        is_rounding = size <= _NOISE_MARGIN * noise
        curvature = larger(inner(step, change), _LEAST_COSINE * length * response)
        shown = choose((response > noise) | ~is_short, length**2 / curvature, 1)
        # A long step usually makes the past irrelevant. But where the likelihood levels off towards a
        # singular matrix, the gradient is mere rounding, and only long steps show how flat it is.
        slowdown = choose(is_short | is_rounding, choose(shown > self.slowdown, shown, self.slowdown), 1)

        is_idle = is_rounding & (size >= _PROGRESS * self.smallest)
        jitter = when(is_idle, lambda: larger(self.jitter, problem.largest_move(point)), 0 * self.idle)
        smallest = choose(is_idle, self.smallest, size)
        return Monitor(slowdown, smallest, is_idle * (self.idle + 1), jitter, self.long_steps + ~is_short)

    def verdict(
        self, problem: Problem, point: Evaluated, size: Array, proposal: Array, tol: Number, out_of_steps: Truth
    ) -> Status:
        """The status at `point`, where `proposal` is the length of the solver's own next step."""
        slowdown = larger(self.slowdown, problem.least_slowdown)
        precision = precision_of(problem.dtype)
        distance = larger(proposal, slowdown * size)
        entry_error = slowdown * larger(self.jitter, precision.eps)
        is_far = (self.long_steps >= _ADRIFT) & (point.inflation > _THIN) & (distance > _LOCAL)
        is_adrift = when(is_far, problem.may_be_unbounded, is_far)
        evidence = Evidence(is_finite(point), point.inflation, distance, entry_error, self.idle, is_adrift)
        return evidence.verdict(precision, tol, out_of_steps)


class Evidence(NamedTuple):
    """The numbers that decide a status. Distances are in standard deviations."""

    is_finite: Bool[Array, "*B"]
    inflation: Number  # the largest variance inflation factor
    distance: Number  # to the maximum, over all whitened directions
    entry_error: Number  # how far rounding leaves the entries of μ and Σ uncertain
    idle: Number  # steps in a row whose gradient was rounding and got no smaller
    is_adrift: Truth = False  # hundreds of long steps have thinned Σ, and too few rows are complete to stop that

    def verdict(self, precision: Precision, tol: Number, out_of_steps: Truth) -> Status:
        """The stopping rule."""
        stopped = self.is_stopped_by_rounding()
        return first_that_holds(
            (~self.is_finite, Status.invalid_input),
            (self.is_singular(precision) | self.is_adrift, Status.singular),
            (self.is_within_tolerance(precision, tol), Status.converged),
            (stopped & self.has_accurate_entries(precision), Status.converged),
            (stopped & self.is_nearly_singular(precision), Status.singular),
            (stopped, Status.stalled),
            (out_of_steps, Status.max_iter),
            otherwise=Status.running,
        )

    def is_singular(self, precision: Precision) -> Truth:
        """Σ has all but lost a dimension. The gradient then has no correct digits, so this is asked first."""
        return self.inflation > precision.singular

    def is_within_tolerance(self, precision: Precision, tol: Number) -> Truth:
        """The usual end. A tolerance that the dtype cannot reach is raised to one that it can."""
        return self.distance <= larger(tol, precision.tol)

    def is_stopped_by_rounding(self) -> Truth:
        """More steps would not help. One idle step is not enough, since an accelerated one may fail."""
        return self.idle >= _PATIENCE

    def has_accurate_entries(self, precision: Precision) -> Truth:
        """Rounding acts along Σ's thin directions, which hardly show in its entries. The promise is about those."""
        return (self.entry_error <= precision.promise) & (self.distance <= _LOCAL)

    def is_nearly_singular(self, precision: Precision) -> Truth:
        """A thin Σ that rounding holds up was on its way to a singular one, or is too near one to tell."""
        return self.inflation > precision.suspect
