"""What a solver is."""

import abc
from numbers import Integral, Real
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mvnjax.engines.arrays import namespace, on_host
from mvnjax.engines.trees import Tree
from mvnjax.engines.types import Array, Float, Int
from mvnjax.errors import ValidationError
from mvnjax.likelihood.problem import Moments, Point, Problem
from mvnjax.likelihood.status import Status
from mvnjax.stored import Stored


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


class Solver(Stored, Tree, abc.ABC):
    """A way to the maximum. `init`, `step` and `finish` are pure functions, which a driver runs on an engine.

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


def check_solver(solver: Any) -> None:
    if not isinstance(solver, Solver):
        raise ValidationError(
            f"solver must be a solver object such as mvnjax.EM() or mvnjax.BFGS(), but got {solver!r}."
        )


def as_ridge(ridge: Any) -> float:
    ridge = ridge.item() if getattr(ridge, "shape", None) == () else ridge
    if not isinstance(ridge, Real) or not 0 <= float(ridge) < np.inf:
        raise ValidationError(f"ridge is a number of prior rows, from 0 up, but got {ridge!r}.")
    return float(ridge)
