"""What a solver is."""

import abc
from numbers import Integral, Real
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from mvnjax.core.arrays import namespace, on_host
from mvnjax.core.problem import Moments, Point, Problem
from mvnjax.core.result import Status
from mvnjax.errors import ValidationError


class State(NamedTuple):
    """A solver between two steps: its best estimate so far, and whatever else it remembers."""

    point: Point
    n_iter: Int[Array, ""]
    status: Status
    memory: Any = None

    @classmethod
    def before(cls, start: Moments, memory: Any = None) -> "State":
        """The state before a first step that evaluates the start, and so is iteration 0."""
        mean, cov = start
        xp = namespace(cov)
        zero, nothing = xp.zeros((), cov.dtype), xp.zeros_like(cov)
        point = Point(mean, cov, nothing, nothing, zero + np.inf, zero - np.inf, mean * 0, nothing, zero + 1)
        return cls(point, xp.asarray(-1, np.int32), Status.running, memory)


class Solver(eqx.Module):
    """A way to the maximum. `init`, `step` and `finish` are pure and are traced by their driver.

    Options are pytree leaves, so a new tolerance or limit compiles nothing.
    """

    finds_maximum: ClassVar[bool] = True
    """If not, the solver takes one step, and derivatives go through it instead of the implicit rule."""

    @abc.abstractmethod
    def init(self, problem: Problem, start: Moments | None) -> State:
        """The first state, from the caller's standardised start if there is one."""

    @abc.abstractmethod
    def step(self, problem: Problem, state: State) -> State:
        """One iteration. The driver repeats it while the status is `running`."""

    def finish(self, problem: Problem, state: State) -> State:
        """The last word on the state, after the last step."""
        return state

    @classmethod
    def floats_needed(cls, p: int, n_classes: int) -> int:
        """Roughly the floats that the solver holds at once, beyond the data."""
        return 64 * p * (p + n_classes)


def as_tolerance(tol: Any) -> Float[Array, ""] | float:
    if not on_host(tol):
        return tol
    tol = tol.item() if getattr(tol, "shape", None) == () else tol
    if not isinstance(tol, Real) or not 0 <= float(tol) < np.inf:
        raise ValidationError(f"A tolerance must be a number from 0 up, such as 1e-8, but got {tol!r}.")
    return float(tol)


def as_limit(limit: Any) -> Int[Array, ""] | int:
    if not on_host(limit):
        return limit
    limit = limit.item() if getattr(limit, "shape", None) == () else limit
    whole = isinstance(limit, Integral) or (isinstance(limit, float) and limit.is_integer())
    if not whole or limit < 1:
        raise ValidationError(f"An iteration limit must be a whole number from 1 up, but got {limit!r}.")
    return min(int(limit), 2**31 - 2)
